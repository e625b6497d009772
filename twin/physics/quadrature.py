"""A few energies that stand in for a whole spectrum."""

import numpy as np

from twin.base.arrays import Array


def gauss_rules(energies: Array, spectra: Array, count: int) -> tuple[Array, Array]:
    """For spectra (…, energies): `count` energies each, and their weights, which sum to one.

    These are Gauss rules in log E with the spectrum itself as the measure, found by the Lanczos recurrence.
    """
    flat = spectra.reshape(-1, len(energies))
    logs = np.log(energies)
    middle, half = (logs.max() + logs.min()) / 2, max(np.ptp(logs) / 2, 1e-9)
    place = (logs - middle) / half
    vectors, tridiagonal = np.zeros((len(flat), count, len(energies))), np.zeros((len(flat), count, count))
    vectors[:, 0] = np.sqrt(flat / np.maximum(flat.sum(axis=1, keepdims=True), 1e-300))
    for order in range(count):
        following = place * vectors[:, order]
        tridiagonal[:, order, order] = (following * vectors[:, order]).sum(axis=1)
        if order + 1 < count:
            for _ in range(2):  # twice, or rounding leaves the vectors skew
                following -= ((vectors @ following[..., None]) * vectors).sum(axis=1)
            norm = np.linalg.norm(following, axis=1)
            norm[norm < 1e-10] = 0  # a spectrum of few lines is already exact
            tridiagonal[:, order + 1, order] = norm
            vectors[:, order + 1] = following / np.where(norm > 0, norm, np.inf)[:, None]
    nodes, rotation = np.linalg.eigh(tridiagonal)
    weights = np.where(rotation[:, 0] ** 2 > 1e-28, rotation[:, 0] ** 2, 0)
    shape = (*spectra.shape[:-1], count)
    return np.exp(middle + half * nodes).reshape(shape), weights.reshape(shape)
