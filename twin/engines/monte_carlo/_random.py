"""Random numbers and vectors for the transport kernels.

Each history has its own 64-bit congruential stream, started from a SplitMix64 hash of the run's seed and the history's
number. So a result does not depend on how histories are shared among threads, processes or runs.
"""

import math
from typing import Any

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import index, inline
from twin.base.simd import Lanes
from twin.scene._solids import Triple

LANES = 8
WIDTH = (0,) * LANES
Stream = tuple[Array, int]  # the states of some streams, and which of them is meant
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIER = np.uint64(0xD1342543DE82EF95)  # Steele and Vigna's best in the spectral test
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@inline
def mixed(bits: Any) -> Any:
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


@inline
def start_stream(stream: Stream, seed: int, history: int) -> None:
    stream[0][stream[1]] = mixed(mixed(np.uint64(seed) + _GOLDEN) + np.uint64(history) * _GOLDEN)


@inline
def branch_stream(stream: Stream, state: np.uint64) -> None:
    """Start one that has nothing in common with the stream in that state."""
    stream[0][stream[1]] = mixed(state + _GOLDEN)


@inline
def uniform(stream: Stream) -> float:
    """Strictly between 0 and 1."""
    states, at = stream[0], index(stream[1])
    states[at] = states[at] * _MULTIPLIER + np.uint64(1)
    return (np.int64(states[at] >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def uniforms(states: Lanes) -> tuple[Lanes, Lanes]:
    """The next states, and the same numbers as `uniform` gives."""
    states = states * _MULTIPLIER + np.uint64(1)
    from_one_to_two = simd.viewed((states >> 12) | np.uint64(0x3FF << 52), np.float64)
    return states, simd.larger(from_one_to_two - (1.0 - 2.0**-53), 2.0**-53)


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
def deflected(heading: tuple[Lanes, ...], versine: Lanes, draw: Lanes) -> tuple[Lanes, ...]:
    """Directions at an angle to `heading`, given as 1 − its cosine, and at the azimuths 2π · draw."""
    # A series for a quarter of the azimuth, which is then doubled twice.
    quarter = (draw - 0.5) * (math.pi / 2)
    square = quarter * quarter
    sin = quarter * (
        1.0
        + square
        * (
            -1 / 6
            + square
            * (
                1 / 120
                + square * (-1 / 5040 + square * (1 / 362880 + square * (-1 / 39916800 + square * (1 / 6227020800))))
            )
        )
    )
    half_sine_squared = 4.0 * sin * sin * (1.0 - sin * sin)
    a, sine_squared = 1.0 - 2.0 * half_sine_squared, simd.larger(versine * (2.0 - versine), 0.0)
    b = simd.sqrt(simd.larger((1.0 - a * a) * sine_squared, 0.0))
    a, b = a * simd.sqrt(sine_squared), simd.where(draw < 0.5, -b, b)
    # Two perpendiculars without a branch (Duff et al., 2017).
    x, y, z = heading
    sign = simd.where(z < 0.0, simd.splat(-1.0, z), 1.0)
    k = -1.0 / (sign + z)
    one, other = (1.0 + sign * x * x * k, sign * x * y * k, -sign * x), (x * y * k, sign + y * y * k, -y)
    return plus(plus(scaled(heading, 1.0 - versine), a, one), b, other)
