"""Which pixels a beam reaches directly, with what share of its photons, and along which rays."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array, unit
from twin.base.kernels import in_parallel
from twin.hardware.detectors import _solid_angle
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.hardware.sources.collimators import Collimator
from twin.hardware.sources.source import Source
from twin.photons import _clip


class Lighting(NamedTuple):
    """Rays from the focal spot to each lit pixel, in the scanner's frame. Arrays are (lit pixels, samples, …)."""

    pixels: Array  # (lit pixels,), rising
    starts: Array
    ends: Array
    shares: Array  # of the photons in the collimator's openings
    bow_tie: Array  # path through it, in mm


def light(rig: Rig, beam: int, detector: Detector, samples: int = 1) -> Lighting:
    """The shares are exact overlaps. The rays sample the lit part of each pixel; a single ray goes to its middle."""
    source, frame = rig.sources[rig.exposures.beam_source[beam]], rig.exposures.beam_frame[beam]
    collimator, (centers, across, upward) = source.collimator, detector.layout.pixels
    local = np.stack([centers - source.position, across, upward], axis=1) @ frame.T
    lattice = _lattice(samples)
    spots = np.column_stack([(lattice[:, 2:] - 0.5) * source.spot, np.zeros(samples)])
    planes, bounds = _bounding_planes(collimator)
    near = np.flatnonzero(_may_be_lit(local, source))
    local, found = local[near], np.zeros((samples, len(near), 3))
    for sample, (spot, (s, t)) in enumerate(zip(spots, lattice[:, :2], strict=True) if len(near) else ()):
        seen = _from_spot(local, spot, source)
        in_parallel(_clip.overlap, len(seen), seen, planes, bounds, collimator.parallel, s, t, found[sample], grain=512)
    # The threshold drops slivers that rounding leaves where a beam's edge meets a pixel's.
    lit = found[..., 0].sum(axis=0) > 1e-9 * found[..., 0].max(initial=0)
    sizes, a, b = found[:, lit].transpose(2, 1, 0)
    local = local[lit, None]
    ends = local[:, :, 0] + a[..., None] * local[:, :, 1] + b[..., None] * local[:, :, 2]
    if collimator.parallel:
        in_opening = (ends - spots * (1 - ends[..., 2:] / (source.distance or 1))) * (1, 1, 0)
        starts = in_opening + spots
    else:
        in_opening, starts = ends - spots, np.broadcast_to(spots, ends.shape)
        # The points are uniform over the pixel, and the flux is not.
        facing = np.abs((in_opening * np.cross(local[:, :, 1], local[:, :, 2])).sum(axis=2))
        tilted = sizes * _solid_angle.at_spot.py_func(facing, np.linalg.norm(in_opening, axis=2))
        sizes = tilted * (sizes.sum(axis=1) / tilted.sum(axis=1))[:, None]
    return Lighting(
        near[lit],
        starts @ frame + source.position,
        ends @ frame + source.position,
        np.ascontiguousarray(sizes / (samples * collimator.size)),
        np.ascontiguousarray(source.bow_tie_path(in_opening)),
    )


def arriving_spectra(rig: Rig, source: Source, detector: Detector, lighting: Lighting) -> tuple[Array, Array]:
    """The distinct spectra that reach pixels when there is no phantom, and the one for each lit pixel.

    They are relative, and go by each pixel's first ray.
    """
    energies, towards = source.spectrum.energies, lighting.starts[:, 0] - lighting.ends[:, 0]
    features = [lighting.bow_tie[:, 0].round(2), np.linalg.norm(towards, axis=1).round(-1) * (rig.world == "air")]
    if detector.collimator is not None:
        probes = detector.chain.acceptance(lighting.pixels, unit(towards), energies[[0, -1]])
        features.append((probes[:, 0] / np.maximum(probes[:, 1], 1e-300)).round(3))
    _, first, which = np.unique(np.column_stack(features), axis=0, return_index=True, return_inverse=True)
    depth = np.outer(features[1][first], rig.medium.attenuation(energies))
    if source.bow_tie is not None:
        depth += np.outer(lighting.bow_tie[first, 0], source.bow_tie.material.attenuation(energies))
    accepted = detector.chain.acceptance(lighting.pixels[first], unit(towards[first]), energies)
    return source.spectrum.weights * np.exp(-depth) * accepted, which.ravel()


def _may_be_lit(local: Array, source: Source) -> Array:
    """A quick, generous test that spares the exact one for most pixels of a narrow beam."""
    corners = source.collimator.triangles[0].reshape(-1, 3)
    size = np.abs(local[:, 1:, :2]).sum(axis=1) + source.spot
    depth = np.abs(local[:, 0, 2:]) + np.abs(local[:, 1:, 2:]).sum(axis=1)
    if source.collimator.parallel:
        reach = np.abs(corners[:, :2]).max(axis=0) + source.spot * depth / (source.distance or 1)
    elif corners[:, 2].min() > 0.01:
        reach = np.abs(corners[:, :2] / corners[:, 2:]).max(axis=0) * depth
    else:
        return np.ones(len(local), bool)
    return (np.abs(local[:, 0, :2]) <= reach + size).all(axis=1)


def _from_spot(local: Array, spot: Array, source: Source) -> Array:
    """Pixels as one point of the focal spot sees them.

    A spreading beam moves with that point. A parallel one pivots about its aperture, which shears the frame.
    """
    if not spot.any():
        return local
    seen = local + local[..., 2:] * spot / source.distance if source.collimator.parallel else local.copy()
    seen[:, 0] -= spot
    return seen


@lru_cache(maxsize=32)
def _bounding_planes(collimator: Collimator) -> tuple[Array, Array]:
    """Planes (normal, offset) that are positive inside, and where each opening's planes start."""
    planes = []
    for corners in collimator.openings():
        edges = np.roll(corners, -1, axis=0) - corners
        real = np.linalg.norm(edges, axis=1) > 1e-9 * np.abs(edges).max()
        normals = unit(np.cross((0, 0, 1) if collimator.parallel else corners[real], edges[real]))
        sides = np.column_stack([normals, -(normals * corners[real]).sum(axis=1) * collimator.parallel])
        planes.append(np.vstack([sides, (0, 0, 1, 0)]) if collimator.parallel else sides)
    return np.concatenate(planes), np.cumsum([0, *map(len, planes)])


@cache
def _lattice(count: int) -> Array:
    """Points in the unit cube of four axes: two for the pixel, then two for the focal spot.

    On each axis they take every step once. They are spread evenly, and a pixel's axis is uncorrelated with the spot's.
    """
    steps = np.arange(count)
    if count == 4:  # no lattice of four is uncorrelated
        return (np.column_stack([steps, (1, 3, 0, 2), (1, 3, 0, 2), steps]) + 0.5) / count
    strides = np.array([stride for stride in range(1, count + 1) if math.gcd(stride, count) == 1])
    rises = np.outer(strides, steps[1:]) % count
    apart = np.minimum(rises, count - rises) ** 2
    columns, squares = [steps], apart[0].copy()
    for partner in 0, 0, 1:
        # The sum of inverse distances is least when no two points are near each other.
        best = (1.0 / (squares + apart) ** 3).sum(axis=1).argmin()
        squares += apart[best]
        shifted = (steps * strides[best] + steps[:, None]) % count
        columns.append(shifted[np.abs(shifted @ (columns[partner] - steps.mean())).argmin()])
    return (np.column_stack(columns) + 0.5) / count
