"""Loops over circles: their lengths inside discs, and the back projection along them."""

import math

import numpy as np

from twin.kit import Array, kernel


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
