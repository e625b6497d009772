"""A detector's noise: drawing it, and weighing signals against it. Both use one covariance, so they cannot differ.

In units of each reading's own deviation, the covariance is A·(S·R·S + 1 − S²)·A.

- R is the coupling's correlation between pixels and bands, in an even field. In an uneven one, an integrator's photon
  noise is blurred as its signal is. A counter's pixel keeps the covariance that darker neighbours cannot carry.
- S² is the share of a reading's variance that comes from the photons, and is correlated so.
- A takes out what dead time does: it makes each pixel's total steadier than Poisson.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array, ratio
from twin.base.kernels import in_parallel
from twin.hardware.detectors import _counts
from twin.hardware.detectors.coupling import Coupling, bands_of, filtered, from_spectra

_LARGEST_POISSON = 1e15  # numpy refuses means near 2⁶³; long before that a Gaussian is exact
_SOLVED = 1e-4  # the share of the information that a last step may add
_MOST_STEPS = 60
_EVEN = 0.005  # the isolation up to which a pixel is taken to lie in an even field

_Map = Callable[[Array], Array]


class Statistics(NamedTuple):
    """Of readings (…, channels). `live` and `steadying` are for each pixel, (…, 1), and None without dead time."""

    mean: Array
    variance: Array  # from the photons, as if each reading were alone and counted freely
    live: Array | None = None  # the share of the time
    steadying: Array | None = None  # κ, by which dead time adds −κ·mean·meanᵀ to a pixel's covariance
    unblurred: Array | None = None  # an integrator's means and then variances, by where the photons were stopped


def poisson(mean: Array, random: np.random.Generator) -> Array:
    """Poisson draws as floats, for means of any size."""
    drawn = random.poisson(np.clip(mean, 0, _LARGEST_POISSON)).astype(float)
    huge = mean > _LARGEST_POISSON
    drawn[huge] = random.normal(mean[huge], np.sqrt(mean[huge]))
    return drawn


def drawn_signal(statistics: Statistics, coupling: Coupling | None, random: np.random.Generator) -> Array:
    """A Poisson number of equal quanta, of the size that gives the true mean and variance, and then shared out."""
    if coupling is None or statistics.unblurred is None:
        return _in_quanta(statistics.mean, statistics.variance, random)
    (mean, variance), (blur, rest) = (
        np.split(statistics.unblurred, 2, axis=-1),
        coupling.blur_spectra(statistics.mean.shape[1:3]),
    )
    photons = filtered(_in_quanta(mean, variance, random) - mean, blur) * _per_deviation(filtered(variance, blur))
    others = from_spectra(random.standard_normal(mean.shape) * np.sqrt(rest))
    return statistics.mean + np.sqrt(statistics.variance) * (photons + others)


def _in_quanta(mean: Array, variance: Array, random: np.random.Generator) -> Array:
    quantum = np.divide(variance, mean, out=np.ones_like(mean), where=(mean > 0) & (variance > 0))
    return poisson(mean / quantum, random) * quantum


def drawn_counts(statistics: Statistics, coupling: Coupling | None, random: np.random.Generator) -> Array:
    """Whole counts (exposures, rows, columns, channels). Each band's total is drawn, and then dealt to its channels."""
    fine, _, live, steadying, _ = statistics
    if coupling is None and live is None:
        return poisson(fine, random)
    starts = bands_of(fine.shape[-1])
    mean = np.add.reduceat(fine, starts, axis=-1)
    dispersion = np.ones_like(mean)
    if coupling is None:
        normal = random.standard_normal(mean.shape)
    else:
        normal, shared = _gaussian_field(coupling, mean.shape, random), 1.0 if live is None else live
        dispersion += shared * (coupling.own_variance(mean.shape[1:3]) - 1)
        isolation, root = coupling.isolation(np.sqrt(mean.sum(axis=-1, keepdims=True))), coupling.with_neighbours
        if (isolated := isolation[..., 0] > _EVEN).any():
            normal[isolated] += np.sqrt(isolation[isolated]) * (random.standard_normal(normal[isolated].shape) @ root.T)
            dispersion += shared * isolation * isolated[..., None] * (root**2).sum(axis=1)
        if live is not None:
            normal = np.sqrt(live) * normal + np.sqrt(1 - live) * random.standard_normal(mean.shape)
    if steadying is not None:
        normal = _steadied(normal, mean, steadying, 0.5)
        dispersion *= np.maximum(1 - steadying * mean, 1e-6)
    totals: Array = np.empty(mean.size)
    flat = ((normal / np.sqrt(dispersion)).ravel(), mean.ravel(), dispersion.ravel())
    in_parallel(_counts.quantiles, mean.size, *flat, totals, grain=8192)
    totals = totals.reshape(mean.shape)
    if len(starts) == fine.shape[-1]:
        return totals
    dealt = []
    for band, own in enumerate(np.split(fine, starts[1:], axis=-1)):
        whole = np.minimum(totals[..., band], _LARGEST_POISSON)
        shares = ratio(own, mean[..., band, None] * (1 + 1e-12))
        dealt.append(
            random.multinomial(whole.astype(np.int64), shares) + shares * (totals[..., band] - whole)[..., None]
        )
    return np.concatenate(dealt, axis=-1)


def _gaussian_field(coupling: Coupling, shape: tuple[int, ...], random: np.random.Generator) -> Array:
    """It is drawn with a margin, since a mirror would raise the variance of the pixels at the edge."""
    top, left = (
        size // 2 * (count > 1) for size, count in zip(coupling.correlation.shape[2:], shape[1:3], strict=True)
    )
    field = random.standard_normal((shape[0], shape[1] + 2 * top, shape[2] + 2 * left, shape[3]))
    return coupling.correlated(field, 0.5)[:, top : top + shape[1], left : left + shape[2]]


def _steadied(values: Array, mean: Array, steadying: Array, power: float) -> Array:
    """Values in units of the deviations, times a power of 1 − κ·√mean·√meanᵀ."""
    total = mean.sum(axis=-1, keepdims=True)
    along = np.sqrt(ratio(mean, total))
    change = np.maximum(1 - steadying * total, 1e-12) ** power - 1
    return values + change * along * (along * values).sum(axis=-1, keepdims=True)


def gram(changes: Array, statistics: Statistics, white: Array, coupling: Coupling | None) -> Array:
    """Δᵀ·C⁻¹·Δ for changes (count, exposures, rows, columns, channels) of the readings.

    `white` is the variance that the electronics and hot pixels add.
    """
    mean, photons, live, steadying, unblurred = statistics
    variance = photons + white
    scaled = np.divide(changes, np.sqrt(variance), out=np.zeros_like(changes), where=variance > 1e-200)
    if steadying is not None:
        scaled = _steadied(scaled, mean * ratio(photons, variance), steadying, -0.5)
    found = _dots(scaled, scaled)
    if coupling is None:
        return found
    # Within a band, only the part that goes with its mean is correlated.
    starts = bands_of(mean.shape[-1])
    totals = np.add.reduceat(variance, starts, axis=-1)
    by_band = ratio(np.add.reduceat(scaled * np.sqrt(variance), starts, axis=-1), np.sqrt(totals))
    shared = ratio(np.add.reduceat(photons, starts, axis=-1), totals) * (1 if live is None else live)
    links = _counters_links(coupling, totals) if unblurred is None else _integrators_links(coupling, unblurred)
    root = np.sqrt(shared)

    def covariance(values: Array) -> Array:
        return root * links(root * values) + (1 - shared) * values

    solved = np.array([_solved(covariance, coupling, shared, each) for each in by_band])
    product = _dots(by_band, solved)
    # This form errs only by the square of the solutions' error.
    applied = np.array([covariance(each) for each in solved])
    return found - _dots(by_band, by_band) + product + product.T - _dots(solved, applied)


def _dots(one: Array, other: Array) -> Array:
    return np.einsum("jr,kr->jk", one.reshape(len(one), -1), other.reshape(len(other), -1))


def _counters_links(coupling: Coupling, variances: Array) -> _Map:
    isolation, root = coupling.isolation(np.sqrt(variances.sum(axis=-1, keepdims=True))), coupling.with_neighbours
    isolation *= isolation > _EVEN
    return lambda values: coupling.correlated(values, 1.0) + isolation * (values @ (root @ root.T))


def _integrators_links(coupling: Coupling, unblurred: Array) -> _Map:
    (blur, rest), before = coupling.blur_spectra(unblurred.shape[1:3]), np.split(unblurred, 2, axis=-1)[1]
    scale = _per_deviation(filtered(before, blur))
    return lambda values: scale * filtered(before * filtered(scale * values, blur), blur) + filtered(values, rest)


def _per_deviation(variances: Array) -> Array:
    """Zero where a transform's rounding is all that is there."""
    real = variances > 1e-12 * variances.max(axis=(1, 2), keepdims=True)
    return real / np.sqrt(np.where(real, variances, 1))


def _solved(covariance: _Map, coupling: Coupling, shared: Array, target: Array) -> Array:
    """Conjugate gradients, steered by the covariance that the typical share would give everywhere."""
    solution, residual, direction, previous = np.zeros_like(target), target, np.zeros_like(target), np.inf
    if not target.any():
        return solution
    white = 1 - np.average(shared, weights=target**2 + 1e-300)
    typical, gained = 1 - (2.0 ** np.round(np.log2(white)) if white > 1e-4 else 0.0), 0.0
    for _ in range(_MOST_STEPS):
        downhill = coupling.correlated(residual, -1.0, typical)
        size = float((residual * downhill).sum())
        if size <= _SOLVED * gained:
            break
        direction, previous = downhill + size / previous * direction, size
        applied = covariance(direction)
        length = size / float((direction * applied).sum())
        solution, residual, gained = solution + length * direction, residual - length * applied, gained + length * size
    return solution
