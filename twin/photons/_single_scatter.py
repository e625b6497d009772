"""The kernels of single scatter in exact shapes."""

import math
from typing import NamedTuple

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import index, inline, kernel
from twin.base.sequences import FOUR_STEPS, GOLDEN
from twin.hardware.detectors import _solid_angle
from twin.hardware.detectors._acceptance import accepted
from twin.hardware.detectors._response_table import EnergyCells, cell_of
from twin.hardware.detectors._slant import gain
from twin.physics._lookup import (
    COHERENT,
    COMPTON,
    Tables,
    at_energy,
    compton_ratio,
    doppler_energy,
    optical_depth,
    per_steradian,
)
from twin.physics.constants import LOWEST_ENERGY
from twin.scene._solids import Solids, path_lengths, paths_to_depth, workspace


class Points(NamedTuple):
    """Where the beam is sampled, in the scanner's frame."""

    places: Array
    headings: Array
    material: Array
    photons: Array  # (points, energies): arriving photons times the length of the material that the point stands for


class Seen(NamedTuple):
    """A detector."""

    centers: Array
    across: Array
    upward: Array
    axes: Array
    plates: Array
    walls: Array  # (1, energies, 1)
    cells: EnergyCells
    slant: Array  # `DetectionChain.slant_tables`, by cell


@kernel
def ray_depths(
    start: int, stop: int, solids: Solids, starts: Array, headings: Array, lengths: Array, guide: Array, out: Array
) -> None:
    """Each ray's optical depth, with the attenuation coefficients `guide`."""
    paths, work = np.empty(len(guide)), workspace(solids)
    for ray in range(start, stop):
        origin, heading = (
            (starts[ray, 0], starts[ray, 1], starts[ray, 2]),
            (headings[ray, 0], headings[ray, 1], headings[ray, 2]),
        )
        path_lengths(solids, origin, heading, lengths[ray], work, paths)
        out[ray] = (paths * guide).sum()


@kernel
def place_points(
    start: int,
    stop: int,
    solids: Solids,
    length: float,
    guide: Array,
    depths: Array,
    attenuation: Array,
    points: Points,
) -> None:
    """Move each point along its ray to its optical depth, and attenuate its photons on the way."""
    paths, work = np.empty(len(guide)), workspace(solids)
    places, headings, materials, photons = points
    for point in range(start, stop):
        origin, heading = (
            (places[point, 0], places[point, 1], places[point, 2]),
            (headings[point, 0], headings[point, 1], headings[point, 2]),
        )
        distance, material = paths_to_depth(solids, origin, heading, length, guide, depths[point], work, paths)
        for axis in range(3):
            places[point, axis] += distance * heading[axis]
        materials[point] = max(material, 0)
        for energy in range(photons.shape[1]):
            depth = 0.0
            for crossed in range(len(paths)):
                depth += paths[crossed] * attenuation[crossed, energy]
            photons[point, energy] *= simd.exp(-depth) / guide[material] if material >= 0 else 0.0


@inline
def _add(
    tables: Tables,
    seen: Seen,
    paths: Array,
    pixel: int,
    x: float,
    y: float,
    z: float,
    energy: float,
    photons: float,
    secant: float,
    out: Array,
) -> None:
    if energy >= LOWEST_ENERGY:
        passing = accepted(seen.axes, pixel, seen.plates, -x, -y, -z, at_energy(seen.walls, 0, energy, 0))
        cell, slant = cell_of(seen.cells, energy), seen.slant
        photons *= passing * simd.exp(-optical_depth(tables.sections, paths, energy))
        if len(slant) == 0:
            out[index(cell)] += photons
        for layer in range(len(slant)):
            out[index(layer * slant.shape[1] + cell)] += photons * gain(slant, layer, cell, secant)


@kernel
def gather(
    start: int,
    stop: int,
    solids: Solids,
    tables: Tables,
    points: Points,
    energies: Array,
    seen: Seen,
    stride: int,
    electrons: int,
    out: Array,
) -> None:
    """Add to out[process, pixel, layer of the sensor and energy cell].

    Each point sends one in `stride` of its energies to a spot of its own on the pixel. Compton photons are spread over
    so many `electrons` for Doppler broadening, or none.
    """
    paths, work = np.empty(len(tables.sections)), workspace(solids)
    places, headings, materials, photons = points
    for pixel in range(start, stop):
        face = np.cross(seen.across[pixel], seen.upward[pixel])
        area = math.sqrt(face[0] ** 2 + face[1] ** 2 + face[2] ** 2)
        hardest, drawn, count = at_energy(seen.walls, 0, energies[-1], 0), pixel * FOUR_STEPS[3], 0
        for point in range(len(materials)):
            a, b = (point * FOUR_STEPS[0]) % 1.0 - 0.5, (point * FOUR_STEPS[1]) % 1.0 - 0.5
            x = seen.centers[pixel, 0] + a * seen.across[pixel, 0] + b * seen.upward[pixel, 0] - places[point, 0]
            y = seen.centers[pixel, 1] + a * seen.across[pixel, 1] + b * seen.upward[pixel, 1] - places[point, 1]
            z = seen.centers[pixel, 2] + a * seen.across[pixel, 2] + b * seen.upward[pixel, 2] - places[point, 2]
            facing = -(x * face[0] + y * face[1] + z * face[2])
            distance = math.sqrt(x * x + y * y + z * z)
            x, y, z = x / distance, y / distance, z / distance
            if facing <= 0.0 or accepted(seen.axes, pixel, seen.plates, -x, -y, -z, hardest) < 1e-9:
                continue
            path_lengths(
                solids, (places[point, 0], places[point, 1], places[point, 2]), (x, y, z), distance, work, paths
            )
            cosine, material = (
                x * headings[point, 0] + y * headings[point, 1] + z * headings[point, 2],
                materials[point],
            )
            secant = area * distance / facing
            solid_angle, count = _solid_angle.bounded(facing, distance), count + 1
            for line in range(int((count * FOUR_STEPS[2]) % 1.0 * stride), len(energies), stride):
                energy, arriving = energies[line], photons[point, line] * solid_angle * stride
                coherent = arriving * per_steradian(tables, COHERENT, material, energy, cosine)
                _add(tables, seen, paths, pixel, x, y, z, energy, coherent, secant, out[1, pixel])
                compton = arriving * per_steradian(tables, COMPTON, material, energy, cosine) / max(electrons, 1)
                for _ in range(max(electrons, 1)):
                    after = energy * compton_ratio(energy, cosine)
                    for _attempt in range(12 if electrons else 0):
                        drawn = (drawn + GOLDEN) % 1.0
                        shifted = doppler_energy(tables.electrons, material, drawn, energy, cosine)
                        if shifted > 0.0:
                            after = shifted
                            break
                    _add(tables, seen, paths, pixel, x, y, z, after, compton, secant, out[0, pixel])
