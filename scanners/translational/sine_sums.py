"""The double-arc transform's matrix at each frequency. They are too big to store, so a recurrence makes them."""

import numpy as np

from scanners.translational import _sine_sums
from scanners.translational._sine_sums import BLOCK, CHUNK, LANES
from twin.kit import Array, in_parallel


class SineSums:
    """out[i, k] = Σ_j weights[i, j] · (sin k·near[i, j] − sin k·far[i, j]) · values[j, k], for k = 0, 1, 2, …

    The transposed arrays give the adjoint. It runs the very same recurrences, so it shares their rounding errors.
    """

    def __init__(self, weights: Array, near: Array, far: Array) -> None:
        self._count, terms = weights.shape
        tiles = -(-self._count // LANES)
        table = np.zeros((2, 3, tiles * LANES, terms))
        for starts, angles in zip(table[:, :, : self._count], (near, far), strict=True):
            starts[1], starts[2] = -weights * np.sin(angles), 2 * np.cos(angles)
        self._table = table.reshape(6, tiles, LANES, terms).transpose(1, 3, 0, 2).copy().reshape(tiles, -1)
        used = np.count_nonzero(table[:, 1].reshape(2, tiles, LANES, terms), axis=(0, 2)) > 0
        self._spans = np.column_stack([used.argmax(axis=1), (terms - used[:, ::-1].argmax(axis=1)) * used.any(axis=1)])

    def __call__(self, values: Array) -> Array:
        """Complex values keep their type, but the sums are always made in double precision."""
        chunks, blocks, tiles = -(-len(values) // CHUNK), -(-values.shape[1] // BLOCK), len(self._table)
        packed, sums = np.zeros((chunks, blocks, CHUNK, BLOCK), complex), np.zeros((tiles, blocks * BLOCK, 2, LANES))
        in_parallel(_sine_sums.pack, chunks, values, packed)
        flat = packed.reshape(chunks, -1).view(float)
        in_parallel(_sine_sums.add_up, tiles, self._table, self._spans, flat, sums.reshape(tiles, -1))
        out = np.empty((self._count, values.shape[1]), values.dtype)
        in_parallel(_sine_sums.unpack, self._count, sums, out)
        return out
