"""Kernels for ellipses and rectangles, and for the scatter from points in them."""

import math

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import index, kernel


@kernel
def chords(round_: bool, numbers: Array, rays: Array) -> Array:
    """The length inside one body of each ray (x, y) → (x, y). `numbers` are its centre, half-sizes and angle."""
    x, y, a, b, angle = numbers
    cosine, sine, out = math.cos(angle), math.sin(angle), np.zeros(len(rays))
    for ray in range(len(rays)):
        px, py = rays[ray, 0] - x, rays[ray, 1] - y
        dx, dy = rays[ray, 2] - rays[ray, 0], rays[ray, 3] - rays[ray, 1]
        u, v = (px * cosine + py * sine) / a, (py * cosine - px * sine) / b
        du, dv = (dx * cosine + dy * sine) / a, (dy * cosine - dx * sine) / b
        if round_:
            square, along = du * du + dv * dv, u * du + v * dv
            gap = along * along - square * (u * u + v * v - 1.0)
            if gap <= 0.0:
                continue
            first, last = (-along - math.sqrt(gap)) / square, (-along + math.sqrt(gap)) / square
        else:
            per_u, per_v = 1.0 / math.copysign(max(abs(du), 1e-12), du), 1.0 / math.copysign(max(abs(dv), 1e-12), dv)
            first = max(-u * per_u - abs(per_u), -v * per_v - abs(per_v))
            last = min(-u * per_u + abs(per_u), -v * per_v + abs(per_v))
        out[ray] = max(min(last, 1.0) - max(first, 0.0), 0.0) * math.sqrt(dx * dx + dy * dy)
    return out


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
