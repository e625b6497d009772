"""Joseph's projector for rays in a plane, applied to several images at once.

A ray steps from row to row and interpolates between two neighbours. Steep rays read the image, and shallow ones its
transpose; both lie padded in one flat buffer, with the images (the lanes) innermost. One vector load then fetches both
neighbours in every image. Positions in that buffer are 32.32 fixed-point numbers, so a step is one integer addition,
and forward and back projection see identical weights.
"""

import math
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import inline, kernel
from twin.base.simd import load, multiply_add, splat, store

PAD = 2
_BUNDLE = 512
_ONE = 2**32


class Walks(NamedTuple):
    """For each ray: its position at row 0, the change from row to row, its rows, and its length per row."""

    position: Array
    step: Array
    first: Array
    stop: Array
    length: Array


@kernel
def row_length(pixels: int) -> int:
    """Of a padded row. An odd length spreads a column over all the cache's sets."""
    return (pixels + 2 * PAD) | 1


@inline
def clip_steps(place: float, slope: float, low: float, high: float, first: float, last: float) -> tuple[float, float]:
    """Narrow first…last to the steps at which place + slope·step lies between low and high."""
    if abs(slope) < 1e-13:
        return (first, last) if low <= place <= high else (1.0, 0.0)
    one, other = (low - place) / slope, (high - place) / slope
    return max(first, min(one, other)), min(last, max(one, other))


@kernel
def plan(
    start: int, stop: int, starts: Array, ends: Array, corner: Array, spacing: Array, counts: Array, walks: Walks
) -> None:
    for ray in range(start, stop):
        run_x, run_y = (ends[ray, 0] - starts[ray, 0]) / spacing[0], (ends[ray, 1] - starts[ray, 1]) / spacing[1]
        major = 1 if abs(run_y) >= abs(run_x) * (1 - 1e-9) else 0
        minor, run = 1 - major, run_y if major else run_x
        if run == 0.0:
            continue
        slope = (run_x if major else run_y) / run
        row = (starts[ray, major] - corner[major]) / spacing[major]
        place = (starts[ray, minor] - corner[minor]) / spacing[minor] - slope * row
        first, last = max(0.0, min(row, row + run)), min(counts[major] - 1.0, max(row, row + run))
        first, last = clip_steps(place, slope, -1.0, counts[minor], first, last)
        if first > last:
            continue
        base = PAD + (0 if major else counts[1] * row_length(counts[0]))
        walks.position[ray] = base * _ONE + round(place * _ONE)
        walks.step[ray] = row_length(counts[minor]) * _ONE + round(slope * _ONE)
        walks.first[ray], walks.stop[ray] = math.ceil(first), math.floor(last) + 1
        squares = 0.0
        for axis in range(3):
            squares += (ends[ray, axis] - starts[ray, axis]) ** 2
        walks.length[ray] = math.sqrt(squares) / abs(run)


@inline
def _band(lanes: int) -> int:
    """Rows walked at a time, so that neighbouring rays find them in the cache."""
    return 32 if lanes <= 4 else 8


@kernel
def _weight_terms(like: Array, lanes: int) -> Array:
    """The weights of the two neighbours are terms[0] + terms[1] · (the position's fractional bits)."""
    terms = np.zeros((2, 2 * lanes), like.dtype)
    terms[0, :lanes], terms[1, :lanes], terms[1, lanes:] = 1.0, -1.0 / _ONE, 1.0 / _ONE
    return terms.ravel()


@kernel
def forward(start: int, stop: int, walks: Walks, rows: int, buffer: Array, out: Array, width: tuple[int, ...]) -> None:
    """Set out[ray, lane]. `width` has two items for each lane."""
    lanes = len(width) // 2
    terms = _weight_terms(buffer, lanes)
    constant, slope = load(terms, 0, width), load(terms, 2 * lanes, width)
    one, sums = splat(1.0, slope), np.empty(_BUNDLE * 2 * lanes, buffer.dtype)
    positions, steps, firsts, stops, lengths = walks
    for bundle in range(start, stop, _BUNDLE):
        count = min(_BUNDLE, stop - bundle)
        sums[:] = 0.0
        for band in range(0, rows, _band(lanes)):
            for member in range(count):
                ray = bundle + member
                first, step = max(band, firsts[ray]), steps[ray]
                left = min(band + _band(lanes), stops[ray]) - first
                if left <= 0:
                    continue
                position = positions[ray] + first * step
                even, odd = load(sums, member * 2 * lanes, width), splat(0.0, slope)  # two sums hide the adder's delay
                for _ in range(left // 2):
                    weights = multiply_add(splat(position & (_ONE - 1), slope), slope, constant)
                    even = multiply_add(load(buffer, (position >> 32) * lanes, width), weights, even)
                    position += step
                    weights = multiply_add(splat(position & (_ONE - 1), slope), slope, constant)
                    odd = multiply_add(load(buffer, (position >> 32) * lanes, width), weights, odd)
                    position += step
                if left % 2:
                    weights = multiply_add(splat(position & (_ONE - 1), slope), slope, constant)
                    odd = multiply_add(load(buffer, (position >> 32) * lanes, width), weights, odd)
                store(sums, member * 2 * lanes, multiply_add(odd, one, even))
        for member in range(count):
            for lane in range(lanes):
                both = sums[member * 2 * lanes + lane] + sums[(member * 2 + 1) * lanes + lane]
                out[bundle + member, lane] = both * lengths[bundle + member]


@kernel
def backward(start: int, stop: int, walks: Walks, values: Array, buffer: Array, width: tuple[int, ...]) -> None:
    """Add values[ray, lane] along the rays, in the rows from `start` to `stop` only."""
    lanes = len(width) // 2
    terms = _weight_terms(buffer, lanes)
    constant, slope = load(terms, 0, width), load(terms, 2 * lanes, width)
    zero, doubled = splat(0.0, slope), np.empty(_BUNDLE * 2 * lanes, buffer.dtype)
    positions, steps, firsts, stops, lengths = walks
    for bundle in range(0, len(positions), _BUNDLE):
        count = min(_BUNDLE, len(positions) - bundle)
        for member in range(count):
            for lane in range(lanes):
                value = values[bundle + member, lane] * lengths[bundle + member]
                doubled[member * 2 * lanes + lane] = doubled[(member * 2 + 1) * lanes + lane] = value
        for band in range(start, stop, _band(lanes)):
            for member in range(count):
                ray = bundle + member
                first, step = max(band, firsts[ray]), steps[ray]
                position, value_pair = positions[ray] + first * step, load(doubled, member * 2 * lanes, width)
                level, rise = multiply_add(value_pair, constant, zero), multiply_add(value_pair, slope, zero)
                for _ in range(min(band + _band(lanes), stop, stops[ray]) - first):
                    at, share = (position >> 32) * lanes, multiply_add(splat(position & (_ONE - 1), slope), rise, level)
                    store(buffer, at, multiply_add(share, splat(1.0, slope), load(buffer, at, width)))
                    position += step


@kernel
def entries(walks: Walks, pixel_at: Array, pointers: Array, columns: Array, values: Array) -> None:
    """The same weights in CSR form. `pixel_at` gives the pixel at each place of the buffer, or −1 for padding."""
    count = 0
    for ray in range(len(walks.position)):
        for row in range(walks.first[ray], walks.stop[ray]):
            position = walks.position[ray] + row * walks.step[ray]
            fraction = (position & (_ONE - 1)) / _ONE
            for side in range(2):
                pixel, weight = pixel_at[(position >> 32) + side], fraction if side else 1.0 - fraction
                if pixel >= 0 and weight > 0.0:
                    columns[count], values[count] = pixel, weight * walks.length[ray]
                    count += 1
        pointers[ray + 1] = count


@kernel
def gather(start: int, stop: int, index: Array, source: Array, out: Array) -> None:
    for row in range(start, stop):
        for column in range(out.shape[1]):
            out[row, column] = source[index[row], column] if index[row] >= 0 else 0.0


@kernel
def scatter(index: Array, values: Array, out: Array) -> None:
    for row in range(len(index)):
        if index[row] >= 0:
            for column in range(out.shape[1]):
                out[index[row], column] += values[row, column]
