"""The kernel of per-ray decomposition."""

import math

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import inline, kernel

NODES = 16
_TOLERANCE = 1e-4  # on the last step's change of a line integral; Newton's error is about its square
_MOST_STEPS = 40


@inline
def _evaluate(rules: Array, spectrum: int, photoelectric: float, compton: float, model: Array) -> None:
    """Set model[channel] to the line integral and its two derivatives."""
    for channel in range(rules.shape[1]):
        total = by_photoelectric = by_compton = 0.0
        for node in range(rules.shape[3]):
            f_p, f_c = rules[spectrum, channel, 1, node], rules[spectrum, channel, 2, node]
            term = rules[spectrum, channel, 0, node] * simd.exp(-photoelectric * f_p - compton * f_c)
            total += term
            by_photoelectric += term * f_p
            by_compton += term * f_c
        total = max(total, 1e-300)
        model[channel, 0], model[channel, 1], model[channel, 2] = (
            -math.log(total),
            by_photoelectric / total,
            by_compton / total,
        )


@kernel
def decompose(start: int, stop: int, depths: Array, weights: Array, spectra: Array, rules: Array, out: Array) -> None:
    """Gauss-Newton steps, each an exact non-negative least-squares solve in the two unknowns.

    depths, weights: (views, pixels, channels). spectra: (views, pixels), into the rules.
    rules: (spectra, channels, 3, nodes), each node's weight and basis functions.
    out: (views, pixels, 4), the two coefficients and their variances.
    """
    model = np.empty((rules.shape[1], 3))
    for view in range(start, stop):
        at_p, at_c, evaluated = 0.0, 0.0, -1  # a ray starts from its neighbour's last evaluation, which is free
        for pixel in range(depths.shape[1]):
            spectrum = spectra[view, pixel]
            for step in range(_MOST_STEPS if spectrum >= 0 else 0):
                if step or spectrum != evaluated:
                    _evaluate(rules, spectrum, at_p, at_c, model)
                    evaluated = spectrum
                pp = pc = cc = on_p = on_c = 0.0
                for channel in range(len(model)):
                    weight, d_p, d_c = weights[view, pixel, channel], model[channel, 1], model[channel, 2]
                    target = depths[view, pixel, channel] - model[channel, 0] + d_p * at_p + d_c * at_c
                    pp, pc, cc = pp + weight * d_p * d_p, pc + weight * d_p * d_c, cc + weight * d_c * d_c
                    on_p, on_c = on_p + weight * d_p * target, on_c + weight * d_c * target
                determinant = pp * cc - pc * pc
                if not determinant > 1e-14 * pp * cc:  # fewer than two usable channels
                    out[view, pixel, :] = 0.0
                    at_p, at_c, evaluated = 0.0, 0.0, -1
                    break
                p, c = (cc * on_p - pc * on_c) / determinant, (pp * on_c - pc * on_p) / determinant
                if p < 0.0 or c < 0.0:
                    p, c = max(on_p / pp, 0.0), max(on_c / cc, 0.0)
                    p, c = (p, 0.0) if p * on_p > c * on_c else (0.0, c)
                out[view, pixel, 0], out[view, pixel, 1] = p, c
                out[view, pixel, 2], out[view, pixel, 3] = cc / determinant, pp / determinant
                if pp * (p - at_p) ** 2 + cc * (c - at_c) ** 2 < _TOLERANCE**2 * cc:
                    break
                damping = 1.0 if step < 8 else 0.5  # ends the rare cycle between the two boundaries
                at_p, at_c = at_p + damping * (p - at_p), at_c + damping * (c - at_c)
            else:
                evaluated = -1
