"""How a pixel's rays are spread over its face, the focal spot and the exposure."""

import math
from functools import cache, lru_cache

import numpy as np

from twin.base.arrays import Array
from twin.hardware.sources.source import Source

PLACE, SPOT, SHARE, INSTANT = slice(0, 2), slice(2, 4), 4, 5
_FEWEST_IN_HALO = 16
_BENT_FROM, _BEND = 256, 0.1


@lru_cache(maxsize=256)
def ray_pattern(source: Source, samples: int) -> Array:
    """A row for each ray: its place on the pixel, its offset on the anode, its share of the photons, and its instant.

    Places and instants run from 0 to 1.
    """
    spot, pattern = source.emitter, _rows(samples, 1.0)
    pattern[:, SPOT] = spot.core(pattern[:, SPOT]) if samples > 1 else 0
    if samples > 1 and spot.off_focus:  # the halo gets rays of its own, however faint it is
        halo = _rows(max(samples, _FEWEST_IN_HALO), spot.off_focus)
        halo[:, SPOT] = spot.in_halo(halo[:, SPOT])
        pattern[:, SHARE] *= 1 - spot.off_focus
        pattern = np.vstack([pattern, halo])
    return pattern


def _rows(count: int, share: float) -> Array:
    return np.insert(lattice(count), SHARE, share / count, axis=1)


@cache
def lattice(count: int) -> Array:
    """Points in the unit cube of five axes: two for the pixel, two for the focal spot, and time.

    On each axis they take every step once. They are spread evenly, and axes whose effects add up are uncorrelated.
    """
    steps = np.arange(count)
    if count == 4:  # no lattice of four is uncorrelated, and these are not in time
        return (np.column_stack([steps, (1, 3, 0, 2), (1, 3, 0, 2), steps, steps]) + 0.5) / count
    strides = np.array([stride for stride in range(1, count + 1) if math.gcd(stride, count) == 1])
    rises = np.outer(strides, steps) % count / count
    roughness = 1 + 2 * np.pi**2 * (rises**2 - rises + 1 / 6)
    columns, so_far = [steps], roughness[0].copy()
    for partners in [0], [0], [1], [0, 1, 2, 3]:
        # Axis by axis, the stride with the least worst error for functions of square-integrable slope (Sloan's P₂).
        best = (roughness @ so_far).round(9).argmin()
        so_far *= roughness[best]
        shifted = (steps * strides[best] + steps[:, None]) % count
        alike = shifted @ (np.array(columns)[partners] - steps.mean()).T
        columns.append(shifted[np.abs(alike).sum(axis=1).argmin()])
    points = (np.column_stack(columns) + 0.5) / count
    if count >= _BENT_FROM:  # an edge that runs along a lattice's rows would be off by five times the usual
        for axis in 1, 0:
            bent = (points[:, axis] + _BEND * points[:, 1 - axis] ** 2) % 1
            points[:, axis] = (bent.argsort().argsort() + 0.5) / count
    return points
