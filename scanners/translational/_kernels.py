"""The loops of the double-arc transform."""

import math

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import inline, kernel


@inline
def _crossings(
    radius: float, depths: Array, step: float, weights: Array, now: Array, before: Array, twice_cosine: Array
) -> int:
    """Set up the rows that a circle reaches, and return their number.

    Row j spans depths[j] to depths[j + 1], and the circle crosses it between the offsets b[j] and b[j + 1] from its
    centre. `now` and `before` start the recurrence for sin(k·step·b); weights[j] is arc length over b[j] − b[j + 1].
    """
    rows = 0
    while rows < len(weights) and depths[rows] < radius:
        rows += 1
    offset = angle = 0.0
    for edge in range(rows + 1):
        depth = min(depths[edge], radius)
        last_offset, last_angle = offset, angle
        offset, angle = (
            math.sqrt(max(radius**2 - depth**2, 0.0) * (depth < radius)),
            math.asin(min(depth / radius, 1.0)),
        )
        if edge:
            weights[edge - 1] = radius * (angle - last_angle) / max(last_offset - offset, 1e-300)
        now[edge], before[edge], twice_cosine[edge] = offset, math.sin(step * offset), 2 * math.cos(step * offset)
    return rows


@inline
def _advance(frequency: int, count: int, now: Array, before: Array, twice_cosine: Array) -> None:
    """`now` starts as the offsets themselves, the limit of sin(ξb)/ξ; from frequency 1 on it is the sine."""
    if frequency == 0:
        for edge in range(count):
            now[edge], before[edge] = before[edge], 0.0
    else:
        for edge in range(count):
            now[edge], before[edge] = twice_cosine[edge] * now[edge] - before[edge], now[edge]


@kernel
def rows_to_arcs(
    start: int, stop: int, radii: Array, depths: Array, step: float, real: Array, imaginary: Array, out: Array
) -> None:
    """From the rows' spectra (frequency, row) to out[radius, frequency]."""
    weights, (now, before, twice_cosine) = np.empty(len(depths) - 1), np.empty((3, len(depths)))
    for arc in range(start, stop):
        rows = _crossings(radii[arc], depths, step, weights, now, before, twice_cosine)
        following = now[1:]
        for frequency in range(len(real) if rows else 0):
            a = b = 0.0
            for row in range(rows):
                weight = weights[row] * (now[row] - following[row])
                a, b = a + weight * real[frequency, row], b + weight * imaginary[frequency, row]
            out[arc, frequency] = complex(a, b)
            _advance(frequency, rows + 1, now, before, twice_cosine)


@kernel
def arcs_to_rows(radii: Array, depths: Array, step: float, values: Array, real: Array, imaginary: Array) -> None:
    """The adjoint, for any run of rows."""
    weights, (now, before, twice_cosine) = np.empty(len(depths) - 1), np.empty((3, len(depths)))
    for arc in range(len(radii)):
        rows = _crossings(radii[arc], depths, step, weights, now, before, twice_cosine)
        following = now[1:]
        for frequency in range(len(real) if rows else 0):
            a, b = values[arc, frequency].real, values[arc, frequency].imag
            for row in range(rows):
                weight = weights[row] * (now[row] - following[row])
                real[frequency, row] += weight * a
                imaginary[frequency, row] += weight * b
            _advance(frequency, rows + 1, now, before, twice_cosine)


@kernel
def through_discs(
    start: int, stop: int, positions: Array, radii: Array, half_spacing: float, discs: Array, out: Array
) -> None:
    """Add to out[position, radius] the arc lengths inside discs (x, depth, radius, value), times their values."""
    for position in range(start, stop):
        for arc, radius in enumerate(radii):
            for side in (-1.0, 1.0):
                center = positions[position] + side * math.sqrt(radius**2 - half_spacing**2)
                for disc in range(len(discs)):
                    square, size = (discs[disc, 0] - center) ** 2 + discs[disc, 1] ** 2, discs[disc, 2]
                    if (radius - size) ** 2 < square < (radius + size) ** 2:
                        cosine = (radius**2 + square - size**2) / (2 * radius * math.sqrt(square))
                        out[position, arc] += discs[disc, 3] * 2 * radius * math.acos(min(cosine, 1.0))


@kernel
def back_project(
    start: int,
    stop: int,
    data: Array,
    positions: Array,
    first: float,
    step: float,
    xs: Array,
    depths: Array,
    out: Array,
) -> None:
    """Equation 4.3: out[x, depth] sums data[position, radius] over the circles through each point."""
    for column in range(start, stop):
        for position in range(len(positions)):
            across = (xs[column] - positions[position]) ** 2
            for row in range(len(depths)):
                place = (math.sqrt(across + depths[row] ** 2) - first) / step
                if place >= data.shape[1] - 1:
                    break
                if place >= 0.0:
                    node = np.uint64(place)
                    low = data[position, node]
                    out[column, row] += low + (place - node) * (data[position, node + np.uint64(1)] - low)
