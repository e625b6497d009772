"""The loops of `SineSums`. Complex numbers are pairs of doubles here."""

from typing import Any

import numpy as np

from twin.kit import Array, index, inline, kernel, simd

LANES = 4  # sums in a tile, which are made at once
BLOCK = 4  # frequencies whose sums stay in registers together
CHUNK = 64  # terms whose recurrences stay in the first cache together
_VECTOR = (0,) * LANES
_SINE = 3 * LANES  # a recurrence for sin kθ holds its value, the one before, and 2 cos θ


@inline
def _minus(a: Any, b: Any) -> Any:
    return simd.multiply_add(b, simd.splat(-1.0, b), a)


@inline
def _pair(array: Array, at: int) -> Any:
    return simd.load(array, at, _VECTOR), simd.load(array, at + LANES, _VECTOR)


@inline
def _store_pair(array: Array, at: int, pair: Any) -> None:
    simd.store(array, at, pair[0])
    simd.store(array, at + LANES, pair[1])


@inline
def _sine(state: Array, at: int) -> Any:
    now, before = _pair(state, at)
    return now, before, simd.load(state, at + 2 * LANES, _VECTOR)


@inline
def _advanced(sine: Any) -> Any:
    now, before, twice_cosine = sine
    return _minus(simd.multiply(twice_cosine, now), before), now, twice_cosine


@inline
def _one_frequency(sums: Any, near: Any, far: Any, values: Array, at: int) -> Any:
    """The real and imaginary sums with one more term, and both sines at the next frequency."""
    weight = _minus(near[0], far[0])
    real = simd.multiply_add(weight, simd.splat(values[index(at)], weight), sums[0])
    imaginary = simd.multiply_add(weight, simd.splat(values[index(at + 1)], weight), sums[1])
    return (real, imaginary), _advanced(near), _advanced(far)


@kernel
def add_up(start: int, stop: int, table: Array, spans: Array, values: Array, out: Array) -> None:
    """table[tile, term] starts two recurrences, and is zero outside the tile's span of terms.

    `values` is (chunks, blocks, CHUNK, BLOCK, 2) and `out` is (tiles, blocks, BLOCK, 2, LANES), flat after one axis.
    """
    state = np.empty(CHUNK * 2 * _SINE)
    for chunk in range(len(values)):
        given, origin = values[chunk], chunk * CHUNK
        for tile in range(start, stop):
            first, last = max(spans[tile, 0] - origin, 0), min(spans[tile, 1] - origin, CHUNK)
            if first >= last:
                continue
            sums, starts = out[tile], table[tile]
            for at in range(first * 2 * _SINE, last * 2 * _SINE):
                state[index(at)] = starts[index(origin * 2 * _SINE + at)]
            for block in range(len(sums) // (BLOCK * 2 * LANES)):
                place = block * BLOCK * 2 * LANES
                a, b = _pair(sums, place), _pair(sums, place + 2 * LANES)
                c, d = _pair(sums, place + 4 * LANES), _pair(sums, place + 6 * LANES)
                for term in range(first, last):
                    own, at = term * 2 * _SINE, (block * CHUNK + term) * BLOCK * 2
                    near, far = _sine(state, own), _sine(state, own + _SINE)
                    a, near, far = _one_frequency(a, near, far, given, at)
                    b, near, far = _one_frequency(b, near, far, given, at + 2)
                    c, near, far = _one_frequency(c, near, far, given, at + 4)
                    d, near, far = _one_frequency(d, near, far, given, at + 6)
                    _store_pair(state, own, near)
                    _store_pair(state, own + _SINE, far)
                _store_pair(sums, place, a)
                _store_pair(sums, place + 2 * LANES, b)
                _store_pair(sums, place + 4 * LANES, c)
                _store_pair(sums, place + 6 * LANES, d)


@kernel
def pack(start: int, stop: int, values: Array, out: Array) -> None:
    """From values[term, frequency] to the order in which `add_up` reads them."""
    for chunk in range(start, stop):
        for block in range(out.shape[1]):
            for term in range(min(CHUNK, len(values) - chunk * CHUNK)):
                for step in range(min(BLOCK, values.shape[1] - block * BLOCK)):
                    out[chunk, block, term, step] = values[index(chunk * CHUNK + term), index(block * BLOCK + step)]


@kernel
def unpack(start: int, stop: int, sums: Array, out: Array) -> None:
    """From the order in which `add_up` writes to out[sum, frequency]."""
    for row in range(start, stop):
        tile, lane = index(row // LANES), index(row % LANES)
        for frequency in range(out.shape[1]):
            out[row, frequency] = complex(sums[tile, frequency, 0, lane], sums[tile, frequency, 1, lane])
