"""Per-ray decomposition into photoelectric and Compton line integrals (Desmal et al., Appendix B).

For each ray it finds the p, c ≥ 0 that minimise Σ_k w_k (z_k + ln Σ_E s_k(E) exp(−p f_p(E) − c f_c(E)))², where z_k is
channel k's line integral, s_k its detected spectrum in air, and w_k the inverse variance of z_k. For a counter
that is its counts.
"""

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import in_parallel
from twin.physics import basis
from twin.reconstruct import _decompose
from twin.reconstruct._decompose import NODES


def quadrature(energies: Array, spectra: Array) -> Array:
    """For spectra (…, energies), rules (…, 3, nodes) that stand in for sums over them: weights, then f_p and f_c.

    These are Gauss rules in log E with the spectrum itself as the measure, found by the Lanczos recurrence.
    """
    flat = spectra.reshape(-1, len(energies))
    logs = np.log(energies)
    middle, half = (logs.max() + logs.min()) / 2, max(np.ptp(logs) / 2, 1e-9)
    place = (logs - middle) / half
    vectors, tridiagonal = np.zeros((len(flat), NODES, len(energies))), np.zeros((len(flat), NODES, NODES))
    vectors[:, 0] = np.sqrt(flat / np.maximum(flat.sum(axis=1, keepdims=True), 1e-300))
    for order in range(NODES):
        following = place * vectors[:, order]
        tridiagonal[:, order, order] = (following * vectors[:, order]).sum(axis=1)
        if order + 1 < NODES:
            for _ in range(2):  # twice, or rounding leaves the vectors skew
                following -= ((vectors @ following[..., None]) * vectors).sum(axis=1)
            norm = np.linalg.norm(following, axis=1)
            norm[norm < 1e-10] = 0  # a spectrum of few lines is already exact
            tridiagonal[:, order + 1, order] = norm
            vectors[:, order + 1] = following / np.where(norm > 0, norm, np.inf)[:, None]
    nodes, rotation = np.linalg.eigh(tridiagonal)
    weights = np.where(rotation[:, 0] ** 2 > 1e-28, rotation[:, 0] ** 2, 0)
    rules = np.stack([weights, *basis.functions(np.exp(middle + half * nodes))], axis=1)
    return rules.reshape(*spectra.shape[:-1], 3, NODES)


def decompose(depths: Array, weights: Array, spectra: Array, rules: Array) -> tuple[Array, Array]:
    """Coefficients and their variances, both (rays, 2). The variance is zero for a ray that cannot be solved."""
    out = np.zeros((*spectra.shape, 4), np.float32)
    in_parallel(_decompose.decompose, len(depths), depths, weights, spectra, rules, out)
    return out[..., :2].reshape(-1, 2), out[..., 2:].reshape(-1, 2)
