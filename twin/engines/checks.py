"""Warnings of set-ups that are likely slips, before any engine scans them."""

import numpy as np

from twin.base import frames
from twin.base.arrays import Array
from twin.base.errors import warn
from twin.hardware.detectors.collimators import AntiScatterGrid, Slit
from twin.hardware.detectors.detector import Detector
from twin.hardware.detectors.layouts import Arc
from twin.hardware.rig import Rig
from twin.photons.lighting import light
from twin.scene.matter import GAS, lying_beneath
from twin.scene.phantom import Phantom
from twin.scene.shapes import Voxels


def check_scene(scanner: Rig, phantom: Phantom) -> None:
    _warn_of_collisions(scanner, phantom)
    _warn_of_overlaps(scanner, phantom)
    _warn_of_erased_parts(phantom)
    _warn_of_overload(scanner)
    for detector in scanner.detectors:
        _warn_of_wide_pixels(detector)
        _warn_of_narrow_slit(scanner, detector)
    scanner.purpose.inspect(phantom)


def _warn_of_wide_pixels(detector: Detector) -> None:
    """A pixel, or a group of them, is one flat plate, and the septa in front of it are parallel."""
    layout, grid, (centers, across, upward) = detector.layout, detector.collimator, detector.layout.pixels
    losses = [0.0]
    if isinstance(layout, Arc):
        half = np.linalg.norm(across, axis=1).max() / (2 * layout.radius)
        losses.append(1 - np.arctan(half) / half)
    if isinstance(grid, AntiScatterGrid) and grid.focus is not None and grid.focus.ndim == 1:
        edges = [edge for edge, other in ((across, "rows"), (upward, "columns")) if grid.between != other]
        widths = sum(np.linalg.norm(edge, axis=1) for edge in edges)
        losses.append((widths / np.linalg.norm(grid.focus - centers, axis=1)).max() / 4 * grid.height / grid.gap)
    if max(losses) > 0.02:
        warn(
            f"A pixel or group of detector {detector.name!r} is modelled as flat, behind parallel septa. At its width "
            f"that loses about {min(max(losses), 1):.0%} of the rays from the focus. Use more, and sum their counts."
        )


def _warn_of_narrow_slit(rig: Rig, detector: Detector) -> None:
    """A slit's shadow is averaged over the pixel, which holds only if the pixel's whole height is lit."""
    slit, (centers, _, upward) = detector.collimator, detector.layout.pixels
    if not isinstance(slit, Slit) or slit.width >= 0.98 * (height := float(np.linalg.norm(upward[0]))):
        return
    for beam in range(len(rig.exposures.beam_source)):
        if len((lit := light(rig, beam, detector, 16)).pixels):
            places = np.einsum("psi,pi->ps", lit.ends - centers[lit.pixels, None], upward[lit.pixels]) / height**2
            if np.ptp(places, axis=1).max() < 0.8:
                warn(
                    f"The direct beam lights only part of the height of detector {detector.name!r}, and its Slit is "
                    f"averaged over all of it. So direct counts may be {height / slit.width:.2g} times too low. Make "
                    "the pixels no taller than the slit is wide."
                )
                return


def _warn_of_collisions(scanner: Rig, phantom: Phantom) -> None:
    """Hardware inside solid matter is nearly always a slip of units or position. A sample of points is tried."""
    count = len(scanner.exposures.beam)
    exposures = np.arange(0, count, 1 + count // 200)[:, None]
    parts = {
        f"Source {name!r}": np.array([source.position])
        for name, source in zip(scanner.source_names, scanner.sources, strict=True)
    }
    for detector in scanner.detectors:
        pixels = detector.layout.pixels
        # A hair behind the face, so that a detector which only touches the phantom passes.
        parts[f"Detector {detector.name!r}"] = (pixels.centers - 1e-6 * pixels.normals)[
            :: 1 + len(pixels.centers) // 200
        ]
    for name, points in parts.items():
        if ((shapes := _solid_shapes(phantom, scanner.to_phantom(exposures, points).reshape(-1, 3))) >= 0).any():
            index = shapes[shapes >= 0][0]
            warn(f"{name} lies inside the phantom's shape {phantom.shapes[index].label or int(index)!r}. Use mm.")


def _warn_of_overlaps(scanner: Rig, phantom: Phantom) -> None:
    """Where the two overlap, the direct rays are dimmed by both, and scatter meets only the one on top."""
    if not scanner.fixtures or not phantom.shapes:
        return
    each, poses = max(2048 // len(scanner.fixtures), 8), scanner.swept_poses
    points = np.concatenate([shape.points_in_box(each) for shape in scanner.fixtures])
    fixture = _solid_shapes(Phantom(scanner.fixtures), points)
    points, fixture, poses = points[fixture >= 0], fixture[fixture >= 0], poses[:: 1 + len(poses) // 64]
    if scanner.moves_on and len(scanner.exposures.beam) < 32:
        count = len(scanner.exposures.beam)
        poses = scanner.schedule.poses(np.arange(count)[:, None], np.linspace(-0.5, 0.5, 96 // count)).reshape(-1, 3, 4)
    moved, fixture = frames.moved(poses[:, None], points).reshape(-1, 3), np.tile(fixture, len(poses))
    solid, erasing = (
        _solid_shapes(phantom, moved),
        np.where(fixture < lying_beneath(scanner.fixtures), phantom.locate(moved)[0], -1),
    )
    for shapes, remedy in (
        (solid, "Move one of them."),
        (erasing, "Its empty part erases that fixture for scatter, so crop it."),
    ):
        if (shapes >= 0).any():
            own, other = (int(each[np.argmax(shapes >= 0)]) for each in (fixture, shapes))
            warn(
                f"Fixture {scanner.fixtures[own].label or own!r} runs into the phantom's shape "
                f"{phantom.shapes[other].label or other!r}. {remedy}"
            )
            return


def _solid_shapes(phantom: Phantom, points: Array) -> Array:
    """The shape at each point, or −1 where there is no more than a gas."""
    shapes, materials, relative = phantom.locate(points)
    densities = np.array([0, *(material.density for material in phantom.materials)])
    return np.where(densities[materials] * relative > GAS, shapes, -1)


def _warn_of_erased_parts(phantom: Phantom) -> None:
    """A mesh that is loaded as voxels fills its box with vacuum."""
    for index, shape in enumerate(phantom.shapes):
        if index and isinstance(shape, Voxels) and len(shape.materials) == 2 and not shape.materials[0].density:
            earlier = phantom.shapes[:index]
            points = np.concatenate([each.points_in_box(max(2**14 // index, 16)) for each in (shape, *earlier)])
            top, material, _ = (alone := Phantom((shape,))).locate(points)
            emptied = (top == 0) & (material == 1 + alone.materials.index(shape.materials[0]))
            if (erased := _solid_shapes(Phantom(earlier), points[emptied]).max(initial=-1)) >= 0:
                warn(
                    f"The empty voxels of shape {shape.label or index!r} erase part of shape "
                    f"{earlier[erased].label or int(erased)!r}. Read parts with twin.Mesh.read, which erases nothing."
                )


def _warn_of_overload(scanner: Rig) -> None:
    for name, source in zip(scanner.source_names, scanner.sources, strict=True):
        if scanner.duration and (share := source.power_share(scanner.duration)) > 1.001:
            warn(
                f"Source {name!r} runs at {share:.3g} times its power limit. Lower its output, or give it a longer "
                "exposure_time or a larger focal_spot."
            )
