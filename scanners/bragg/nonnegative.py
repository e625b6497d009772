"""Least squares without negative values, for thousands of unknowns of which few are used."""

import numpy as np
from scipy import linalg

from twin.kit import Array

_MOST_ROUNDS = 300


def nonnegative(normal: Array, right: Array, start: Array) -> Array:
    """The x ≥ 0 that minimises ½ x·normal·x − right·x, for a normal matrix with a diagonal of about one.

    It is Lawson and Hanson's method, but frees many unknowns in a round: each that pulls harder than its neighbours.
    That and the start make it far quicker than scipy's `nnls`.
    """
    values, free = start.copy(), start > 0
    for _ in range(_MOST_ROUNDS):
        while len(used := np.flatnonzero(free)):
            wanted = linalg.cho_solve(linalg.cho_factor(normal[np.ix_(used, used)], check_finite=False), right[used])
            if not (falling := wanted <= 0).any():
                values[used] = wanted
                break
            reaches = np.where(falling, values[used] / np.maximum(values[used] - wanted, 1e-300), np.inf)
            values[used] += reaches.min() * (wanted - values[used])
            free[used[reaches == reaches.min()]] = False
            values[~free] = 0
        pull = np.pad(np.where(free, 0, right - values[free] @ normal[free]), 1)
        if not (freed := pull[1:-1] > np.maximum(np.maximum(pull[:-2], pull[2:]) * (1 - 1e-9), 1e-3)).any():
            break
        free |= freed
    return values
