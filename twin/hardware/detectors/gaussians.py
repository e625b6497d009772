"""Point spread functions as sums of Gaussians of fixed widths, and what those are on a grid of pixels."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from twin.base.arrays import Array
from twin.hardware.detectors.coupling import MATCHED_AT

WIDTHS = np.geomspace(2e-4, 40, 56)  # standard deviations in mm. The first stands for none
_FARTHEST = 400  # pixels
_NEGLIGIBLE = 2e-4  # of a sum: its widest terms, which would only make the kernels large


def on_widths(sigmas: Array, weights: Array) -> Array:
    """The sum of Gaussians of any widths, as weights of `WIDTHS`."""
    sigmas, weights = (each.ravel() for each in np.broadcast_arrays(sigmas, weights))
    place = np.interp(np.log(np.maximum(sigmas, 1e-9)), np.log(WIDTHS), np.arange(len(WIDTHS)))
    low = np.minimum(place.astype(int), len(WIDTHS) - 2)
    return sum(np.bincount(low + up, weights * (1 - np.abs(place - low - up)), len(WIDTHS)) for up in (0, 1))  # type: ignore[return-value]


def transfer(weights: Array, frequencies: Array) -> Array:
    return weights @ np.exp(-2 * (np.pi * np.outer(WIDTHS, frequencies)) ** 2)


def blur_kernel(weights: Array, pitch: tuple[float, float], shape: tuple[int, int]) -> Array:
    """What blurs an image of pixels as the sum blurs the scene."""
    return _assembled(weights, pitch, shape, between_pixels=False)


def covariance_kernel(weights: Array, pitch: tuple[float, float], shape: tuple[int, int]) -> Array:
    """The chance of each offset between the pixels of two quanta, which are apart as the sum says."""
    return _assembled(weights, pitch, shape, between_pixels=True)


def _assembled(weights: Array, pitch: tuple[float, float], shape: tuple[int, int], *, between_pixels: bool) -> Array:
    used = np.flatnonzero((weights > 0) & (weights[::-1].cumsum()[::-1] > _NEGLIGIBLE * weights.sum()))
    axes = []
    for step, count in zip(pitch, shape, strict=True):
        # Light is reflected at the sensor's edges, so along an axis of one pixel it all stays.
        reach = 0 if count == 1 else min(int(5 * WIDTHS[used[-1]] / step) + 1, 2 * count, _FARTHEST)
        axes.append(np.array([_taps(WIDTHS[each] / step, reach, between_pixels) for each in used]))
    return (axes[0].T * weights[used]) @ axes[1] * (weights.sum() / weights[used].sum())


@lru_cache(maxsize=1024)
def _taps(sigma: float, reach: int, between_pixels: bool) -> Array:
    steps = np.arange(-reach, reach + 1)
    if between_pixels:  # the Gaussian under both pixels' apertures, which together are a triangle
        gaps = -np.abs(steps) + np.array([[-1], [0], [1]])
        ramps = gaps * ndtr(gaps / sigma) + sigma * np.exp(-0.5 * (gaps / sigma) ** 2) / np.sqrt(2 * np.pi)
        taps = np.maximum(ramps[0] - 2 * ramps[1] + ramps[2], 0)
    else:
        taps = np.exp(-0.5 * (steps / sigma) ** 2)
        if sigma < 0.6 and reach:  # too narrow to sample, so three taps are given the right transfer
            side = -np.expm1(-2 * (np.pi * sigma * MATCHED_AT) ** 2) / (2 - 2 * np.cos(2 * np.pi * MATCHED_AT))
            taps = np.where(steps == 0, 1 - 2 * side, side * (np.abs(steps) == 1))
    return taps / taps.sum()
