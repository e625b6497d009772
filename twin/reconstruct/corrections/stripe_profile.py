"""Parting what stays through a scan's views into the object's own profile and the pixels' errors."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.linalg import solveh_banded

from twin.base.arrays import Array, ratio
from twin.reconstruct.corrections.single_stripes import (
    BY_THE_AXIS,
    MIRRORED,
    STANDS_OUT,
    Quiet,
    beside_centred_edges,
    in_clutter,
)

# Columns before a lone stripe, in it, and after it. Lopsided ones fit beside an edge, or at the detector's end.
_WINDOWS = (3, 1, 3), (3, 2, 3), (3, 3, 3), (2, 1, 4), (4, 1, 2), (1, 1, 4), (4, 1, 1), (0, 1, 4), (4, 1, 0)
_NEAR = 0.75  # columns by which that side may be off
_REAL = 4.0  # deviations of the gains' unevenness, past which roughness is the object's
_STIFFNESS = 20.0  # halves a ripple in the object's profile that is 10 columns long
_MARGIN = 3  # columns round such a place that are left as they are
_BLURS = [np.array([math.comb(order, at) for at in range(order + 1)], float) for order in (0, 4, 12)]
_THIRD = np.array([-1.0, 3.0, -3.0, 1.0])
_ROUNDING = 1e-5


def stripes_in(bends: Array, quiet: Quiet, mirrors: Array) -> Array:
    """What each pixel adds to its line integrals, as (lines, columns).

    bends: their second differences as (parts of the scan, lines, columns − 2), with NaN where they are not known.
    mirrors: for each pixel, the column that is as far from the axis on its other side.
    """
    quarter, ordered = len(bends) // 4, np.sort(bends.astype(float), axis=0)
    known = np.isfinite(ordered[-quarter - 1])
    middle = np.where(known, ordered[quarter:-quarter], 0)
    bend = middle.mean(axis=0)
    error = np.ptp(middle, axis=0) / len(bends) ** 0.5  # the middle half spans about one deviation
    profile = np.pad(bend, ((0, 0), (2, 0))).cumsum(axis=1).cumsum(axis=1)
    floor = _roughness(profile, known) + _ROUNDING
    lone = in_clutter(bends, bend, error, quiet, floor, mirrors)
    taken = ndimage.maximum_filter1d(lone != 0, 3, axis=1)
    for _ in range(3):  # stripes that lie close hide each other
        found = _lone(profile - lone, bends, known, error, mirrors) * ~taken
        if not found.any():
            break
        lone += found
    lone += beside_centred_edges(profile - lone, known, error, floor, mirrors)
    return lone + _uneven(profile - lone, known, error, mirrors)


def _roughness(profile: Array, known: Array) -> Array:
    """For each line, the deviation of independent errors that would make it as rough as it typically is."""
    sixths = np.ma.masked_array(np.abs(np.diff(profile, 6)), ~sliding_window_view(known, 5, axis=1).all(axis=-1))
    return np.ma.median(sixths, axis=1).filled(0)[:, None] / 0.6745 / math.comb(12, 6) ** 0.5


def _lone(profile: Array, bends: Array, known: Array, error: Array, mirrors: Array) -> Array:
    """Narrow stripes that stand out from a curve through their neighbours, and have no mirror image."""
    found, taken, floor = np.zeros_like(profile), np.zeros(profile.shape, bool), _roughness(profile, known) + _ROUNDING
    for before, width, after in _WINDOWS:
        size, inner, at_end = before + width + after, slice(before, before + width), min(before, after) < 2
        outer, powers = np.r_[:before, before + width : size], np.vander(np.linspace(-1, 1, size), 2 if at_end else 4)
        leaves = np.eye(size)
        leaves[:, outer] -= powers @ np.linalg.pinv(powers[outer])
        windows = sliding_window_view(profile, size, axis=1)
        left = windows @ leaves.T
        excess, misfit = left[..., inner], np.linalg.norm(left[..., outer], axis=-1) / 2**0.5
        noise = sliding_window_view(error, size - 2, axis=1).mean(axis=-1) / 2
        whole = sliding_window_view(known, size - 2, axis=1).all(axis=-1)
        if at_end:
            whole &= np.arange(whole.shape[1]) == (0 if before < after else whole.shape[1] - 1)
        ends = np.minimum(np.abs(excess[..., 0]), np.abs(excess[..., -1]))
        score = whole * ends / np.maximum(np.maximum(misfit, noise), floor)
        best = (score > STANDS_OUT) & (score == ndimage.maximum_filter1d(score, 2 * width + 3, axis=1))
        for line, start in zip(*np.nonzero(best), strict=True):
            own, values = slice(start + before, start + before + width), excess[line, start]
            opposite = mirrors[line, own].mean() - (width - 1) / 2
            near = np.flatnonzero(np.abs(np.arange(windows.shape[1]) + after - opposite) <= _NEAR)
            is_real = (windows[line, near, ::-1] @ leaves[inner].T @ values > MIRRORED * values @ values).any()
            if abs(opposite - own.start) < 2 * BY_THE_AXIS:
                # What lies just off the axis moves little, but it does leave its columns in some part of the turn.
                shape = np.diff(np.pad(values, (before, after)), 2)
                is_real |= (bends[:, line, start : start + size - 2] @ shape < MIRRORED * shape @ shape).any()
            if not (is_real or taken[line, start : start + size].any()):
                found[line, own] = values
            taken[line, own] = True
    return found


def _uneven(profile: Array, known: Array, error: Array, mirrors: Array) -> Array:
    """Small errors in all pixels: the least ones g that leave a smooth profile, by min Σ g² + Σ λ·(Δ³(profile − g))².

    λ falls where the profile is ill known, and is zero where it is rougher than such errors make it.
    """
    thirds, rough = np.diff(profile, 3), _roughness(profile, known)
    noise = np.maximum(error[:, 1:], error[:, :-1]) ** 2 * (_THIRD @ _THIRD) / 6
    noise = ndimage.uniform_filter1d(noise, 5, axis=1).clip(0)
    spread = np.maximum(rough**2 - np.median(noise, axis=1, keepdims=True) / (_THIRD @ _THIRD), 0)
    whole = known[:, 1:] & known[:, :-1]
    smooth = whole & ~_real(thirds, whole, rough, mirrors)
    stiffness = smooth * ratio(spread, 0.05 * noise + spread / _STIFFNESS)
    # All lines are one banded system, in which nothing ties a line's end to the next one's start.
    weights, pulls = (np.pad(each, ((0, 0), (0, 3))).ravel() for each in (stiffness, stiffness * thirds))
    bands = np.array([np.convolve(weights, _THIRD[: 4 - lag] * _THIRD[lag:])[: len(weights)] for lag in range(4)])
    bands[0] += 1
    return solveh_banded(bands, np.convolve(pulls, _THIRD)[: len(pulls)], lower=True).reshape(profile.shape)


def _real(thirds: Array, known: Array, rough: Array, mirrors: Array) -> Array:
    """Where the profile is rougher than uneven gains make it, on both sides of the axis."""
    found = np.zeros(thirds.shape, bool)
    for blur in _BLURS:  # an edge that the errors drown at one scale stands out at another
        limit = _REAL * np.linalg.norm(np.convolve(_THIRD, blur)) * rough
        whole = ndimage.minimum_filter1d(known, len(blur), axis=1, mode="constant")
        found |= whole & (np.abs(ndimage.convolve1d(thirds, blur, axis=1)) > limit)
    found = ndimage.maximum_filter1d(found, _MARGIN, axis=1)
    opposite = (mirrors[:, 1:-2] + mirrors[:, 2:-1]) / 2 - 1.5  # a third difference lies between two columns
    places = np.nan_to_num(opposite).round().astype(int).clip(0, found.shape[1] - 1)
    return found & (np.take_along_axis(found, places, axis=1) | np.isnan(opposite))
