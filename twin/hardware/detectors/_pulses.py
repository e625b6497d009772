"""The kernel that shares clouds of charge among pixels."""

import math

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import inline, kernel

_MOST_PIXELS = 400  # that one photon reaches
_REACH = 4.0  # standard deviations of a cloud
_FAINTEST = 0.005  # keV that are worth following to a pixel


@inline
def _share(pixel: int, center: float, sigma: float) -> float:
    """Of a Gaussian, in the pixel that spans pixel to pixel + 1."""
    scale = 0.7071067811865476 / sigma
    return 0.5 * (math.erf((pixel + 1 - center) * scale) - math.erf((pixel - center) * scale))


@kernel
def _sum_clusters(rows: Array, columns: Array, charges: Array, count: int) -> None:
    """From the largest charge down, each pixel takes that of the best block of 2 × 2 that it is in."""
    done = np.zeros(count, np.bool_)
    for _ in range(count):
        top = -1
        for each in range(count):
            if not done[each] and (top < 0 or charges[each] > charges[top]):
                top = each
        if top < 0:
            return
        best, best_corner = -1.0, 0
        for corner in range(5):  # four to try, and a last turn that takes the best
            chosen = corner if corner < 4 else best_corner
            row, column, total = rows[top] - chosen // 2, columns[top] - chosen % 2, 0.0
            for each in range(count):
                if not done[each] and 0 <= rows[each] - row <= 1 and 0 <= columns[each] - column <= 1:
                    total += charges[each]
                    if corner == 4:
                        done[each], charges[each] = True, 0.0
            if corner == 4:
                charges[top] = total
            elif total > best:
                best, best_corner = total, corner


@kernel
def pulses(photon: Array, centers: Array, sigmas: Array, energies: Array, alone: Array, summing: bool) -> Array:
    """Rows of photon, row, column and height, from deposits whose `centers` and `sigmas` (…, 2) are in pixels.

    Along an axis on which a pixel is `alone`, charge outside it is lost.
    """
    rows, columns = np.empty(_MOST_PIXELS, np.int64), np.empty(_MOST_PIXELS, np.int64)
    charges, out, made, count = np.empty(_MOST_PIXELS), np.empty((4 * len(photon), 4)), 0, 0
    for at in range(len(photon)):
        y, x, tall, wide = centers[at, 0], centers[at, 1], max(sigmas[at, 0], 1e-9), max(sigmas[at, 1], 1e-9)
        for row in range(math.floor(y - _REACH * tall), math.floor(y + _REACH * tall) + 1):
            in_row = 0.0 if alone[0] and row else energies[at] * _share(row, y, tall)
            for column in range(math.floor(x - _REACH * wide), math.floor(x + _REACH * wide) + 1):
                if in_row < _FAINTEST or (alone[1] and column):
                    continue
                charge, slot = in_row * _share(column, x, wide), 0
                while slot < count and (rows[slot] != row or columns[slot] != column):
                    slot += 1
                if slot < count:
                    charges[slot] += charge
                elif charge >= _FAINTEST and count < _MOST_PIXELS:
                    rows[slot], columns[slot], charges[slot], count = row, column, charge, count + 1
        if at + 1 < len(photon) and photon[at + 1] == photon[at]:
            continue
        if summing:
            _sum_clusters(rows, columns, charges, count)
        if made + count > len(out):
            out = np.concatenate((out, np.empty((len(out) + count, 4))))
        for slot in range(count):
            out[made, 0], out[made, 1], out[made, 2], out[made, 3] = (
                photon[at],
                rows[slot],
                columns[slot],
                charges[slot],
            )
            made += 1
        count = 0
    return out[:made]
