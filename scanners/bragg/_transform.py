"""The Bragg transform's kernels.

At one x, a table holds the profile as each energy sees it at each angle. A reading then adds one row of that table,
for all its energies at once.
"""

import math

import numpy as np

from twin.kit import Array, index, inline, kernel, simd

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


@kernel
def products(
    chosen: Array,
    shares: Array,
    incoming: Array,
    outgoing: Array,
    lowest: float,
    per_step: float,
    table: tuple[Array, Array, Array],
    weights: Array,
    curves: Array,
    square: Array,
    crossed: Array,
) -> None:
    """Add MᵀWM to the lower triangle of `square`, and curvesᵀWM to `crossed` (sources, channels, curves, q).

    M takes one profile, spread over the `chosen` x by `shares`, to the readings. `table` is a CSR matrix from the cells
    of q to (angles × channels), and `curves` are (columns, curves). The cells come in whole multiples of LANES.
    """
    (sources, pixels, channels), (starts, cells, values) = weights.shape, table
    nodes, strengths = np.empty((len(chosen), pixels), np.int32), np.empty((len(chosen), pixels), np.float32)
    size, flat_square, flat_crossed = len(square), square.reshape(-1), crossed.reshape(-1)
    row = np.zeros(size, np.float32)
    for source in range(sources):
        for at, x in enumerate(chosen):
            _nodes_and_weights(incoming, outgoing, x, source, lowest, per_step, nodes[at], strengths[at])
        for channel in range(channels):
            for pixel in range(pixels):
                weight, low, high = weights[source, pixel, channel], len(row), 0
                for at in range(len(chosen) if weight else 0):
                    entry, strength = index(nodes[at, pixel] * channels + channel), strengths[at, pixel] * shares[at]
                    for each in range(starts[entry], starts[entry + 1]):
                        cell = index(cells[index(each)])
                        row[cell] += strength * values[index(each)]
                        low, high = min(low, cell), max(high, cell + 1)
                low -= low % len(LANES)
                for one in range(low, high):
                    if row[index(one)]:
                        _add_row(flat_square, one * size + low, weight * row[index(one)], row, low, one + 1 - low)
                for curve in range(curves.shape[1]):
                    if curves[pixel, curve]:
                        to = ((source * channels + channel) * curves.shape[1] + curve) * size + low
                        _add_row(flat_crossed, to, weight * curves[pixel, curve], row, low, high - low)
                row[low:high] = 0
