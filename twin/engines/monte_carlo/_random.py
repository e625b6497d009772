"""Random numbers and vectors for the transport kernels.

Each history has its own 64-bit congruential stream, started from a SplitMix64 hash of the run's seed and the history's
number. So a result does not depend on how histories are shared among threads, processes or runs.
"""

import math
from typing import Any

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import index, inline
from twin.scene._solids import Triple

Photon = Any  # a record of the type `_state.PHOTON`, which holds its own random stream
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIER = np.uint64(0xD1342543DE82EF95)  # Steele and Vigna's best in the spectral test
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_CIRCLE = np.exp(np.linspace(0, 2j * np.pi, 257))[:, None].view(float)  # cosines and sines, to start a series from


@inline
def _mixed(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


@inline
def start_stream(photon: Photon, seed: int, history: int) -> None:
    photon.stream = _mixed(_mixed(np.uint64(seed) + _GOLDEN) + np.uint64(history) * _GOLDEN)


@inline
def uniform(photon: Photon) -> float:
    """Strictly between 0 and 1."""
    photon.stream = photon.stream * _MULTIPLIER + np.uint64(1)
    return (np.int64(photon.stream >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def drawn(cumulative: Array, first: int, stop: int, value: float) -> int:
    """The first index in first…stop − 1 at which a rising array exceeds `value`, or the last."""
    left = stop - first
    while left > 1:  # no branch depends on the value
        half = left >> 1
        first += half * (cumulative[index(first + half - 1)] <= value)
        left -= half
    return index(first)


@inline
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def plus(point: Triple, times: float, vector: Triple) -> Triple:
    return point[0] + times * vector[0], point[1] + times * vector[1], point[2] + times * vector[2]


@inline
def scaled(vector: Triple, factor: float) -> Triple:
    return vector[0] * factor, vector[1] * factor, vector[2] * factor


@inline
def row(vectors: Array, item: int, which: int) -> Triple:
    item = index(item)
    return vectors[item, which, 0], vectors[item, which, 1], vectors[item, which, 2]


@inline
def deflected(photon: Photon, heading: Triple, cosine: float) -> Triple:
    """A direction at the given angle to `heading`, at a random azimuth."""
    turn = uniform(photon) * (len(_CIRCLE) - 1)
    node = index(int(turn + 0.5))
    rest = (turn - node) * (2 * math.pi / (len(_CIRCLE) - 1))
    cos, sin = 1.0 - rest * rest * (0.5 - rest * rest / 24), rest * (1.0 - rest * rest / 6)
    a, b = _CIRCLE[node, 0] * cos - _CIRCLE[node, 1] * sin, _CIRCLE[node, 1] * cos + _CIRCLE[node, 0] * sin
    factor = math.sqrt(max(1.0 - cosine * cosine, 0.0))
    # Two perpendiculars without a branch (Duff et al., 2017).
    x, y, z = heading
    sign = math.copysign(1.0, z)
    k = -1.0 / (sign + z)
    one, other = (1.0 + sign * x * x * k, sign * x * y * k, -sign * x), (x * y * k, sign + y * y * k, -y)
    return plus(plus(scaled(heading, cosine), a * factor, one), b * factor, other)


@inline
def boxes_meet(boxes: Array, box: int, start: Triple, end: Triple) -> bool:
    """Whether the box round a flight meets boxes[box]: a cheap test that most flights fail."""
    meet = True
    for axis in range(3):
        low, high = min(start[axis], end[axis]), max(start[axis], end[axis])
        meet &= (high >= boxes[box, 0, axis]) & (low <= boxes[box, 1, axis])
    return meet
