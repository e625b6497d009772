"""Random numbers and vectors for the transport kernels.

Each history has its own SplitMix64 stream, seeded by the run's seed and the history's number. So a result does not
depend on how histories are shared among threads, processes or runs.
"""

import math

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import inline
from twin.scene._solids import Triple

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@inline
def _mixed(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


@inline
def start_stream(state: Array, seed: int, history: int) -> None:
    state[0] = _mixed(_mixed(np.uint64(seed) + _GOLDEN) + np.uint64(history) * _GOLDEN)


@inline
def uniform(state: Array) -> float:
    """Strictly between 0 and 1."""
    state[0] += _GOLDEN
    return (np.int64(_mixed(state[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def drawn(cumulative: Array, first: int, stop: int, value: float) -> int:
    """The first index in first…stop − 1 at which a rising array exceeds `value`, or the last."""
    stop -= 1
    while first < stop:
        middle = (first + stop) >> 1
        first, stop = (first, middle) if cumulative[middle] > value else (middle + 1, stop)
    return first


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
def row(vectors: Array, index: int, which: int) -> Triple:
    return vectors[index, which, 0], vectors[index, which, 1], vectors[index, which, 2]


@inline
def deflected(state: Array, heading: Triple, cosine: float) -> Triple:
    """A direction at the given angle to `heading`, at a random azimuth."""
    a = b = square = 2.0
    while square > 1.0:
        a, b = 2.0 * uniform(state) - 1.0, 2.0 * uniform(state) - 1.0
        square = a * a + b * b
    factor = math.sqrt(max(1.0 - cosine * cosine, 0.0) / square)
    # Two perpendiculars without a branch (Duff et al., 2017).
    x, y, z = heading
    sign = math.copysign(1.0, z)
    k = -1.0 / (sign + z)
    one, other = (1.0 + sign * x * x * k, sign * x * y * k, -sign * x), (x * y * k, sign + y * y * k, -y)
    return plus(plus(scaled(heading, cosine), a * factor, one), b * factor, other)
