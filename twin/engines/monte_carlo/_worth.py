"""A survey of one beam: what a first collision would give the pixels, in each direction and at each depth.

It only guides where histories go. Its errors cost precision, and never bias a result.
"""

import math
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import index, inline, kernel
from twin.engines.monte_carlo._detection import CENTER, FACE, PixelTable, let_through
from twin.engines.monte_carlo._random import dot, plus, row, scaled
from twin.hardware.detectors import _solid_angle
from twin.physics.constants import HC
from twin.scene._solids import Solids, Triple, Workspace, path_lengths

GROUP = 32  # neighbouring rays, which share their steps and what the pixels see of those
_TRIED, _KEPT, _TRACED = 128, 8, 2  # pixels: for a group's step; of those that see it; for one ray's step
_GOLDEN = 0.6180339887498949


class Substances(NamedTuple):
    """The materials at a few energies."""

    energies: Array
    attenuation: Array  # (materials, energies)
    moments: Array  # (materials, bins of √q, 2): the mean and the mean square of the scatter per mm and sr
    root_step: float


@inline
def _towards(pixels: PixelTable, pixel: int, place: Triple) -> tuple[Triple, float]:
    offset = plus(row(pixels.geometry, pixel, CENTER), -1.0, place)
    distance = math.sqrt(dot(offset, offset)) + 1e-9
    return scaled(offset, 1.0 / distance), distance


@inline
def _on_ray(rays: Array, ray: int, distance: float) -> Triple:
    return plus(row(rays, ray, 0), distance, row(rays, ray, 1))


@inline
def _sight(
    pixels: PixelTable, read: Array, rays: Array, first: int, near: float, far: float, energy: float, kept: Array
) -> tuple[float, float, int]:
    """For one step of a group: the solid angle of all pixels, the sum of their squares, and how many are `kept`."""
    total = square = 0.0
    seeing, tried = 0, min(_TRIED, 4 * len(read))
    for each in range(tried):
        pixel = read[int((each + (near * _GOLDEN) % 1.0) / tried * len(read))]
        place = _on_ray(rays, min(first + each * 13 % GROUP, len(rays) - 1), near + (far - near) * (each * _GOLDEN % 1))
        towards, distance = _towards(pixels, pixel, place)
        facing = -dot(towards, row(pixels.geometry, pixel, FACE)) * distance
        seen = _solid_angle.bounded(facing, distance) * let_through(pixels, pixel, towards, energy)
        if facing > 0.0 and seen > 0.0:
            total, square = total + seen, square + seen * seen * pixels.stride[pixels.detector[pixel]]
            # Each of those that see it has the same chance to be kept.
            slot = seeing if seeing < _KEPT else int((seeing + 1) * ((seeing * seeing + near) * _GOLDEN % 1.0))
            if slot < _KEPT:
                kept[slot] = pixel
            seeing += 1
    return total * len(read) / tried, square * len(read) / tried, min(seeing, _KEPT)


@kernel
def survey(
    solids: Solids, work: Workspace, pixels: PixelTable, read: Array, matter: Substances, rays: Array, edges: Array
) -> Array:
    """For one emitted photon: its chance to collide, its score, and its scores' squares, as (3, rays, steps, energies).

    rays: (rays, 2, 3), the starts and the headings. edges: (groups, steps + 1), distances along them.
    read: the pixels whose scores count.
    """
    (materials, energies), steps = matter.attenuation.shape, edges.shape[1] - 1
    out = np.zeros((3, len(rays), steps, energies), np.float32)
    inside, leaving, kept = np.empty(materials), np.empty(materials), np.empty(_KEPT, np.int64)
    arriving, depths = np.empty((GROUP, energies)), np.empty(energies)
    for group in range(len(edges)):
        arriving[:] = 1.0
        for step in range(steps):
            near, far = edges[group, step], edges[group, step + 1]
            total, square, seeing = 0.0, 0.0, -1
            for ray in range(group * GROUP, min((group + 1) * GROUP, len(rays)) if far > near else 0):
                heading = row(rays, ray, 1)
                path_lengths(solids, _on_ray(rays, ray, near), heading, far - near, work, inside)
                depths[:] = 0.0
                for material in range(materials):
                    for energy in range(energies if inside[material] > 0.0 else 0):
                        depths[energy] += inside[material] * matter.attenuation[material, energy]
                if depths[0] <= 0.0:
                    continue
                for energy in range(energies):
                    out[0, ray, step, energy] = -arriving[ray % GROUP, energy] * math.expm1(-depths[energy])
                    arriving[ray % GROUP, energy] -= out[0, ray, step, energy]
                if seeing < 0:
                    total, square, seeing = _sight(
                        pixels, read, rays, group * GROUP, near, far, matter.energies[-1], kept
                    )
                place = _on_ray(rays, ray, (near + far) / 2)
                for each in range(_TRACED if seeing else 0):
                    towards, distance = _towards(pixels, kept[(ray * 3 + each * 4) % seeing], place)
                    path_lengths(solids, place, towards, distance, work, leaving)
                    half_sine = math.sqrt(max(0.5 - 0.5 * dot(towards, heading), 0.0))
                    for energy in range(energies):
                        root = math.sqrt(matter.energies[energy] / HC * half_sine)
                        cell = index(min(int(root / matter.root_step), matter.moments.shape[1] - 1))
                        depth = mean = mean_square = 0.0
                        for material in range(materials):
                            own = matter.attenuation[material, energy]
                            depth += leaving[material] * own
                            mean += inside[material] * matter.moments[material, cell, 0]
                            mean_square += inside[material] * matter.moments[material, cell, 1] / (own + 1e-300)
                        passing = math.exp(-min(depth, 30.0))
                        share = out[0, ray, step, energy] / depths[energy] * passing / _TRACED
                        out[1, ray, step, energy] += share * mean * total
                        out[2, ray, step, energy] += share * mean_square * square * passing
    return out
