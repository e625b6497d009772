"""A radiograph's effective atomic number, from the standard pixel's transmission and hardening.

Hardening is a small difference, which noise and edges upset. So it is first put as a grade that hardly depends on the
thickness: 0 for water, and 1 for iron. A pixel that is unsure of its grade is averaged with the neighbours that may
hold the same matter, ever farther off, until it is sure.
"""

from itertools import product

import numpy as np
from scipy import ndimage

from twin.base.arrays import Array, ratio
from twin.models.radiography.standard import THICKNESSES, Standard, Standardised
from twin.physics.attenuation_basis import TWO_EFFECTS
from twin.physics.materials import Material
from twin.physics.two_effects import atomic_number_and_electrons

_SURE, _UNKNOWN = 0.01, 0.07  # relative deviations of Z: enough, and too much
_DISTANCES = (1, 3, 9)  # pixels. Each round's neighbours hold none of the same readings
_EDGE_REACH = 3  # pixels
_LASTING = 0.1  # of the doubt from parallax. It has either sign at an object's two edges, so averaging takes most off
_ALIKE = 2.5  # deviations by which the grades of two pixels may differ
_THICKER = 0.25  # and the share by which their line integrals may
_DEPTHS = np.geomspace(0.01, 12, 128)  # the line integrals at which Z is told
_RATIOS = np.geomspace(1e-3, 300, 160)  # p/c
_GRADES = np.linspace(-1.5, 3, 1801)


class _Chart:
    """How the standard pixel's readings go with the kind and the thickness of matter."""

    def __init__(self, standard: Standard) -> None:
        self._standard = standard
        self._water, iron = (self._hardening(TWO_EFFECTS.coefficients(Material(each))) for each in ("water", "iron"))
        self._span = iron - self._water
        numbers = atomic_number_and_electrons(_RATIOS, np.ones(len(_RATIOS)))[0]
        told = (numbers > numbers[0]) & (numbers < numbers[-1])  # beyond the lightest and heaviest, all give one Z
        grades = (np.array([self._hardening(np.array([p, 1])) for p in _RATIOS[told]]) - self._water) / self._span
        self._numbers = np.empty((len(_DEPTHS), len(_GRADES)), np.float32)
        for row, own in zip(self._numbers, grades.T, strict=True):
            # Behind much matter the grade stops rising with Z. Beyond that there is no answer.
            rising = 1 + np.argmin(np.append(np.diff(own) > 0, False))
            row[:] = np.interp(_GRADES, own[:rising], numbers[told][:rising], np.nan, np.nan)

    def _hardening(self, coefficients: Array) -> Array:
        """Of one kind of matter, at each of the depths."""
        halves = np.maximum(
            self._standard.modelled(np.outer(THICKNESSES, coefficients / coefficients.sum()))[0], 1e-300
        )
        depths, hardening = -np.log(halves[1:] @ self._standard.shares), np.log(halves[1:, 1] / halves[1:, 0])
        return np.interp(np.log(_DEPTHS), np.log(depths), hardening / depths) * _DEPTHS

    def grades(self, depth: Array, hardening: Array) -> tuple[Array, Array]:
        """The grades, and by how much they change with the hardening."""
        water, span = (np.interp(depth, _DEPTHS, each) for each in (self._water, self._span))
        return (hardening - water) / span, 1 / np.abs(span)

    def atomic_numbers(self, depth: Array, grade: Array, variance: Array, bias: Array) -> tuple[Array, Array]:
        """Z and its relative deviation. That is infinite if the grade may be that of no element."""
        spread, row = np.sqrt(variance + bias**2), np.interp(depth, _DEPTHS, np.arange(len(_DEPTHS)))
        low, found, high = (
            ndimage.map_coordinates(
                self._numbers, [row, (each - _GRADES[0]) / (_GRADES[1] - _GRADES[0])], order=1, cval=np.nan
            )
            for each in (grade - spread, grade, grade + spread)
        )
        return found, np.nan_to_num((high - low) / (2 * found), nan=np.inf)


def atomic_numbers(images: Standardised, standard: Standard, readings: Array, spans: Array) -> Array:
    """NaN where the readings do not tell it.

    readings: how many make each pixel. spans: a detector's pixel, in steps along each axis of the images.
    """
    chart, depth = _Chart(standard), -np.log(np.maximum(np.nan_to_num(images.transmission, nan=1.0), 1e-9))
    known = (np.minimum(depth, _nearby(depth)) > _DEPTHS[0]) & (depth < _DEPTHS[-1]) & (images.variance > 0)
    # A reading's own estimate of its variance goes with its noise, so its neighbours have a say.
    of_one = np.exp(_nearby(np.log(np.where(known, images.variance, 1))) / np.maximum(_nearby(known * 1.0), 0.1))
    variance = of_one * known / np.maximum(readings, 1)
    jump, at_edges, by_parallax = _edges(depth, np.sqrt(variance) / 2, images.parallax, spans)
    grade, gain = chart.grades(depth, images.hardening)
    # The logarithm of a noisy reading is off by about its variance, and no averaging takes that away.
    state = np.where(known, [grade, variance * gain**2, (at_edges + by_parallax + of_one) * gain], 0).astype(np.float32)
    unsure = np.nonzero(known)
    for distance in _DISTANCES:
        still = chart.atomic_numbers(depth[unsure], *state[:, unsure[0], unsure[1]])[1] > _SURE
        unsure = unsure[0][still], unsure[1][still]
        state[:, unsure[0], unsure[1]] = _averaged(state, depth, jump[unsure], unsure, distance)
    # Rays that graze a sensor smear an edge more widely. Its outermost pixels take after those that are now known.
    grade, variance, bias = state[:, unsure[0], unsure[1]]
    left = (chart.atomic_numbers(depth[unsure], grade, variance, bias)[1] > _UNKNOWN) & (bias**2 > variance)
    outermost = unsure[0][left], unsure[1][left]
    state[:, outermost[0], outermost[1]] = _averaged(state, depth, jump[outermost], outermost, _EDGE_REACH)
    state[2] *= 1 - (1 - _LASTING) * by_parallax / (at_edges + by_parallax + of_one)
    found, deviation = chart.atomic_numbers(depth[known], *state[:, known])
    image = np.full(depth.shape, np.nan)
    image[known] = np.where(deviation < _UNKNOWN, found, np.nan)
    return image


def _nearby(image: Array) -> Array:
    return ndimage.uniform_filter(image, 3, mode="nearest")


def _edges(depth: Array, noise: Array, parallax: Array, spans: Array) -> tuple[Array, Array, Array]:
    """The jump of the line integral round each pixel, beyond noise, and two errors that the hardening may have there.

    A pixel that is partly covered, and so differs from both its neighbours, reads the mean of the shares that pass and
    not of the line integrals. And bands with parallax are not blurred alike. The factors are rough.
    """
    window, (partly, bend) = tuple(2 * spans + 1), np.zeros((2, *depth.shape))
    for axis, span in enumerate(spans):
        index = np.arange(depth.shape[axis])
        before, after = (depth.take(index + each, axis, mode="clip") - depth for each in (-span, span))
        partly += np.maximum(np.abs(before) - 2 * noise, 0) * np.maximum(np.abs(after) - 2 * noise, 0)
        bend += np.maximum(np.abs(before + after) - 6 * noise, 0)
    highest, lowest, bend_nearby = (
        ndimage.maximum_filter(each, window, mode="nearest") for each in (depth, -depth, bend)
    )
    jump = np.maximum(highest + lowest - 5 * noise, 0)
    return jump, 0.75 * partly + bend / 80, np.minimum(parallax, 1.5) * (jump / 12 + bend_nearby / 3)


def _averaged(state: Array, depth: Array, jump: Array, pixels: tuple[Array, ...], distance: int) -> Array:
    """The state (grade, variance, bias) of some pixels, after a weighted mean over 3 × 3 that are so far apart."""
    padded = np.pad(np.array([*state, depth], np.float32), ((0, 0), (distance, distance), (distance, distance)))
    flat = np.ravel_multi_index(tuple(each + distance for each in pixels), padded.shape[1:])
    table = padded.reshape(len(padded), -1)
    own_grade, own_variance, own_bias, own_depth = table[:, flat]
    own_error, sums = own_variance + own_bias**2, np.zeros((4, len(flat)))
    for down, right in product((-1, 0, 1), repeat=2):
        stride = down * padded.shape[2] + right
        grade, variance, bias, other_depth = table.take(flat + stride * distance, axis=1)
        # From far off, or beyond a thin place, a neighbour can lower the noise, but says nothing of an edge.
        apart = np.full(len(flat), distance > _EDGE_REACH)
        for between in range(1, min(distance, _EDGE_REACH)):
            apart |= table[-1, flat + stride * between] < (1 - _THICKER) * own_depth
        bias = np.where(apart & (variance > 0), np.maximum(bias, own_bias), bias)
        error, deeper = variance + bias**2, other_depth - own_depth
        # A pixel on an edge takes after the thing whose edge it is.
        tolerance = _THICKER * own_depth + _DEPTHS[0] + jump * (deeper > 0)
        unlike = (grade - own_grade) ** 2 / (2 * _ALIKE**2 * (own_error + error)) + (deeper / tolerance) ** 2
        weight = ratio(np.exp(-unlike), error.astype(float))
        sums += weight * grade, weight**2 * variance, weight * bias, weight
    return sums[:3] / sums[3] ** np.array([1, 2, 1])[:, None]
