"""The Bragg transform's kernels.

At one x, a table holds the profile as each energy sees it at each angle. A reading then adds one row of that table,
for all its energies at once.
"""

import math

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import index, inline, kernel

LANES = (0,) * 8  # energies come in whole multiples of this many
TAPS = 4  # and so do the cells of q that an entry of the table reads


@inline
def _add_row(to: Array, at: int, weight: float, row: Array, start: int, count: int) -> None:
    for lane in range(0, count, len(LANES)):
        values = simd.load(row, start + lane, LANES)
        simd.store(
            to, at + lane, simd.multiply_add(simd.splat(weight, values), values, simd.load(to, at + lane, LANES))
        )


@inline
def _nodes_and_weights(
    incoming: Array, outgoing: Array, x: int, source: int, lowest: float, per_step: float, nodes: Array, weights: Array
) -> None:
    across, along, photons = incoming[0, x, source], incoming[1, x, source], incoming[2, x, source]
    for pixel in range(len(nodes)):
        cosine = across * outgoing[0, x, pixel] + along * outgoing[1, x, pixel]
        nodes[pixel] = np.int32((math.sqrt(0.5 - 0.5 * cosine) - lowest) * per_step + 0.5)
        weights[pixel] = photons * outgoing[2, x, pixel] * (0.5 + 0.5 * cosine * cosine)


@kernel
def forward(
    chosen: Array,
    profiles: Array,
    incoming: Array,
    outgoing: Array,
    lowest: float,
    per_step: float,
    cells: Array,
    shares: Array,
    out: Array,
) -> None:
    """Add the `chosen` rows of profiles (x, q) to out (sources, columns, energies)."""
    sources, pixels, energies = out.shape
    table, nodes, weights = np.empty(len(cells), out.dtype), np.empty(pixels, np.int32), np.empty(pixels, out.dtype)
    flat = out.reshape(-1)
    for x in chosen:
        table[:] = 0
        for tap in range(0, len(shares), TAPS):
            profile, block = profiles[x, tap:], shares[tap : tap + TAPS]
            for entry in range(len(cells)):
                cell, total = index(cells[entry]), table[entry]
                for each in range(TAPS):
                    total += block[each, entry] * profile[cell + each]
                table[entry] = total
        for source in range(sources):
            _nodes_and_weights(incoming, outgoing, x, source, lowest, per_step, nodes, weights)
            for pixel in range(pixels):
                _add_row(
                    flat, (source * pixels + pixel) * energies, weights[pixel], table, nodes[pixel] * energies, energies
                )


@kernel
def backward(
    chosen: Array,
    readings: Array,
    incoming: Array,
    outgoing: Array,
    lowest: float,
    per_step: float,
    cells: Array,
    shares: Array,
    out: Array,
) -> None:
    """The adjoint: add to the `chosen` rows of out (x, q)."""
    sources, pixels, energies = readings.shape
    table, nodes, weights = np.empty(len(cells), out.dtype), np.empty(pixels, np.int32), np.empty(pixels, out.dtype)
    flat = readings.reshape(-1)
    for x in chosen:
        table[:] = 0
        for source in range(sources):
            _nodes_and_weights(incoming, outgoing, x, source, lowest, per_step, nodes, weights)
            for pixel in range(pixels):
                _add_row(
                    table, nodes[pixel] * energies, weights[pixel], flat, (source * pixels + pixel) * energies, energies
                )
        for tap in range(0, len(shares), TAPS):
            profile, block = out[x, tap:], shares[tap : tap + TAPS]
            for entry in range(len(cells)):
                cell, value = index(cells[entry]), table[entry]
                if value != 0:
                    for each in range(TAPS):
                        profile[cell + each] += block[each, entry] * value
