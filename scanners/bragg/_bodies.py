"""Kernels for the scatter from points in ellipses and rectangles."""

import math

import numpy as np

from twin.kit import Array, index, kernel


@kernel
def deposit(incoming: Array, arriving: Array, outgoing: Array, leaving: Array, per_cell: Array, out: Array) -> None:
    """Add each point's scatter to out[column, energy, cell of q], per unit of the profile in that cell.

    incoming (points, 2) and outgoing (columns, points, 2) are the rays' x and y. arriving (points, energies) and
    leaving (columns, points, energies) are the weights of the two legs.
    """
    last = out.shape[2] - 1
    for pixel in range(len(outgoing)):
        for point in range(len(incoming)):
            if arriving[point, -1] == 0.0:
                continue
            cosine = incoming[point, 0] * outgoing[pixel, point, 0] + incoming[point, 1] * outgoing[pixel, point, 1]
            half_sine, polarised = math.sqrt(0.5 - 0.5 * cosine), np.float32(0.5 + 0.5 * cosine * cosine)
            for energy in range(len(per_cell)):
                cell = index(min(int(half_sine * per_cell[energy] + 0.5), last))
                out[pixel, energy, cell] += polarised * arriving[point, energy] * leaving[pixel, point, energy]


@kernel
def add_products(starts: Array, cells: Array, values: Array, weights: Array, out: Array) -> None:
    """Add the lower triangle of MᵀWM to `out`, for a CSR matrix M with rising cells in each row."""
    for row in range(len(weights)):
        own_cells, own_values = cells[starts[row] : starts[row + 1]], values[starts[row] : starts[row + 1]]
        for one in range(len(own_cells)):
            weighted, line = weights[row] * own_values[one], out[own_cells[one]]
            for other in range(one + 1):
                line[index(own_cells[other])] += weighted * own_values[other]
