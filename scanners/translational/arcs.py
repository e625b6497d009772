"""The double arcs that a scanner's parts define.

Photons counted at one energy were scattered through one angle ω, so on two circles through the source and the detector,
of radius r = h/sin ω, where 2h is the distance between the two. Only the arcs beyond the detector's line count.
"""

from typing import Any, NamedTuple, NoReturn

import numpy as np

import twin
from twin.kit import ELECTRON_ENERGY, Array, Rig, compton_shift


class Arcs(NamedTuple):
    """In the frame of a pass, x runs along the travel, and depth from midway between source and detector outwards."""

    half_spacing: float
    radii: Array  # of the energy bins, in their order, so falling
    positions: Array  # evenly spaced
    passes: Array  # (passes, 3, 4): from (x, depth, 0) to the phantom's frame
    exposures: Array  # (passes, positions)


def energy_of_radius(radius: Any, half_spacing: float, energy: float) -> Array:
    return energy * compton_shift(np.asarray(energy), -np.sqrt(1 - (half_spacing / radius) ** 2))


def arcs(scanner: Rig, *, exact_bins: bool = True) -> Arcs:
    """Without `exact_bins`, a bin outside the Compton range gets the radius NaN in place of an error."""
    (source, *other_sources), (detector, *other_detectors) = scanner.sources, scanner.detectors
    if (
        other_sources
        or other_detectors
        or detector.layout.count > 1
        or detector.collimator
        or (edges := detector.chain.thresholds) is None
    ):
        _refuse("one source, and one uncollimated pixel with energy bins")
    if source.spectrum.weights.max() < 0.95:
        _refuse("a source of one energy")
    energy = source.spectrum.energies[source.spectrum.weights.argmax()]
    chord = detector.layout.pixels.centers[0] - source.position
    half, exposures = float(np.linalg.norm(chord) / 2), scanner.exposures
    lowest, highest = energy * compton_shift(energy, np.array([-1.0, 0.0]))
    inside = (edges > lowest) & (edges <= highest * (1 + 1e-12))
    if not (inside.all() if exact_bins else inside.sum() > 2):
        raise twin.SettingError(
            f"The energy bins span {edges[0]:.6g} to {edges[-1]:.6g} keV, but photons of {energy:.6g} keV that scatter "
            f"beyond the detector's line, through 90° to 180°, have {lowest:.6g} to {highest:.6g} keV. Move the bins "
            "into that Compton range."
        )
    cosines = 1 - ELECTRON_ENERGY * (1 / np.where(inside, edges, np.nan) - 1 / energy)
    at_edges = half / np.sqrt((1 - cosines) * (1 + cosines))

    for axis, steps in enumerate(exposures.axes.values()):
        run = np.zeros(3) if steps.poses is None else steps.poses[-1, :, 3] - steps.poses[0, :, 3]
        if run.any() and abs(run @ chord) + abs(run[2]) + abs(chord[2]) < 1e-6:
            table = np.moveaxis(np.arange(len(exposures.beam)).reshape(exposures.shape), axis, -1).reshape(
                -1, len(steps.coordinates)
            )
            break
    else:
        _refuse("travel in the x–y plane, at right angles to the line from source to detector")
    poses, middle = exposures.poses[table], source.position + chord / 2
    along = poses[:, -1, :, 3] - poses[:, 0, :, 3]
    length, outward = float(np.linalg.norm(along[0])), poses[:, 0, :, :3] @ (chord / (2 * half))
    even = poses[:, :1, :, 3] + np.linspace(0, 1, table.shape[1])[:, None] * along[:, None]
    turning = (
        np.abs(poses[..., :3] - poses[:, :1, :, :3]).max()
        + np.abs((along * outward).sum(axis=1)).max()
        + np.abs(outward[:, 2]).max()
    )
    if np.abs(poses[..., 3] - even).max() + turning > 1e-6 or len(exposures.beam_source) > 1:
        _refuse("even steps along a straight line, with any rotation about z as an outer loop")
    origins = scanner.to_phantom(table[:, 0], middle) + along / 2
    passes = np.stack([along / length, outward, np.cross(along / length, outward), origins], axis=2)
    return Arcs(
        half, (at_edges[1:] + at_edges[:-1]) / 2, np.linspace(-0.5, 0.5, table.shape[1]) * length, passes, table
    )


def in_pass(frame: Array, points: Array) -> Array:
    """Points of the phantom as (x, depth, height) in the frame of a pass."""
    return (points - frame[:, 3]) @ frame[:, :3]


def _refuse(need: str) -> NoReturn:
    raise twin.SettingError(
        f"The double-arc transform needs {need}. For other hardware use model=twin.ComptonScatter()."
    )
