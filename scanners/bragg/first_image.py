"""A first image of one slice from the transmission row: coarse all over, and fine in windows round dense matter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from scanners.bragg.patches import Patch
from scanners.bragg.shadows import Depths
from twin.kit import Array

_COARSE = 5.0  # mm
_FINE, _MOST_FINE_CELLS = 2.0, 80  # in rays' spacings; along a window's side
_MARGIN = 6.0  # mm round what stands out
_NARROW = 75.0  # mm: what is narrower than this can stand out
_COARSE_STRENGTH, _FINE_STRENGTH = 40.0, 60.0  # of the total variation
_ROUNDS, _ITERATIONS = 3, 250  # in the windows
_USUAL = 0.02  # 1/mm: about the size of the values, which balances the solver's steps


class Image(NamedTuple):
    patch: Patch
    values: Array  # in 1/mm


def _total_variation(
    patches: Sequence[Patch],
    matrix: sparse.csr_array,
    data: tuple[Array, Array, Array],
    strengths: Sequence[Array | float],
    start: Sequence[Array],
    iterations: int,
) -> list[Array]:
    """Images u ≥ 0 that minimise Σ ½((Au − depth)/deviation)² + Σ strength·|∇u|·step, by Chambolle and Pock's method.

    data: the depths, their deviations, and whether each is only a least value.
    """
    depths, deviations, at_least = data
    used = np.flatnonzero(np.isfinite(deviations) & (np.diff(matrix.indptr) > 0))
    forward = sparse.csr_array(sparse.diags_array((1 / deviations[used]).astype(np.float32)) @ matrix[used])
    backward, targets, most = forward.T.tocsr(), (depths / deviations)[used], np.where(at_least[used], 0, np.inf)
    ends, sums = np.cumsum([each.size for each in patches])[:-1], backward.sum(axis=1)
    # The steps follow Pock and Chambolle's diagonal rule.
    balance, coupling = _USUAL, float(np.median(sums[sums > 0])) / 4
    dual_step, step = 1 / (balance * forward.sum(axis=1) + 1e-9), balance / (sums + 4 * coupling)
    values, duals = np.concatenate([each.ravel() for each in start]).astype(np.float32), np.zeros(len(used))
    ahead, slopes = values.copy(), [np.zeros((2, *each.shape), np.float32) for each in patches]
    for _ in range(iterations):
        duals = np.minimum((duals + dual_step * (forward @ ahead - targets)) / (1 + dual_step), most)
        pull = backward @ duals.astype(np.float32)
        for patch, slope, image, part, strength in zip(
            patches, slopes, np.split(ahead, ends), np.split(pull, ends), strengths, strict=True
        ):
            image, part = image.reshape(patch.shape) * (coupling / balance / 2), part.reshape(patch.shape)
            slope[0, :-1] += image[1:] - image[:-1]
            slope[1, :, :-1] += image[:, 1:] - image[:, :-1]
            slope /= np.maximum(np.sqrt(slope[0] ** 2 + slope[1] ** 2) / (strength * patch.step), 1)
            part -= slope[0] + slope[1]
            part[1:] += slope[0, :-1]
            part[:, 1:] += slope[1, :, :-1]
        following = np.maximum(values - step * pull, 0).astype(np.float32)
        ahead, values = 2 * following - values, following
    return [each.reshape(patch.shape) for patch, each in zip(patches, np.split(values, ends), strict=True)]


class Surroundings:
    """The coarse image, over all that the fans cross."""

    def __init__(self, depths: Depths) -> None:
        rays = depths.middles
        (near, far), across = rays[0, 0, 1::2], rays[..., ::2]
        low, high = (across.min(), near + 0.1 * (far - near)), (across.max(), near + 0.9 * (far - near))
        self.depths, self.patch = depths, Patch.over(low, high, max(_COARSE, 4 * depths.spacing))
        self._every = max(int(self.patch.step / depths.spacing / 2.5), 1)
        self._matrix = self.patch.matrix(self._binned(rays))
        self.values = np.zeros(self.patch.shape, np.float32)

    def _binned(self, values: Array) -> Array:
        whole = values[:, : values.shape[1] // self._every * self._every]
        return whole.reshape(len(values), -1, self._every, *values.shape[2:]).mean(axis=2)

    def fit(self, known: Array | float, doubt: Array | float, iterations: int) -> None:
        """known: what the objects add to each ray's depth; doubt: its deviation."""
        rest = self._binned(self.depths.values - known)
        # Coarse cells cannot follow a steep shadow, and would answer it with streaks.
        steepest = ndimage.maximum_filter1d(np.abs(np.gradient(rest, axis=1)), 3, axis=1)
        deviations = self._binned(np.hypot(self.depths.deviations, doubt)) + steepest
        data = rest.ravel(), deviations.ravel(), self._binned(self.depths.opaque).ravel() > 0
        [self.values] = _total_variation(
            [self.patch], self._matrix, data, [_COARSE_STRENGTH], [self.values], iterations
        )

    def integrals(self) -> Array:
        return self.patch.integrals(self.values, self.depths.middles)


def first_image(depths: Depths, least: float) -> tuple[Surroundings, list[Image]]:
    """The surroundings without the objects, and what those add. least: the attenuation that makes an object."""
    around = Surroundings(depths)
    around.fit(0.0, 0.0, 400)
    patch, rays = around.patch, depths.middles
    broad = ndimage.grey_opening(around.values, (1, int(_NARROW / patch.step)))
    # The fans smear an object along y, so the bar is low, and more so far from anything dense.
    smear = 0.1 * ndimage.maximum_filter(around.values, (int(_NARROW / patch.step), 5))
    dense = (around.values - broad > np.maximum(least / 3, smear)) | (broad > least)
    if not dense.any():
        return around, []
    windows = [
        Patch.over(box[0], box[1], max(_FINE * depths.spacing, np.ptp(box, axis=0).max() / _MOST_FINE_CELLS))
        for box in _boxes(patch, dense)
    ]
    start = [patch.at(around.values - broad * (broad <= least), *each.axes) for each in windows]
    around.values = np.minimum(broad, least)
    around.fit(0.0, np.where(patch.integrals(dense * 1.0, rays) > 0, np.inf, 0), 300)
    return around, _windows_fitted(depths, around, [Image(*each) for each in zip(windows, start, strict=True)], least)


def _windows_fitted(depths: Depths, around: Surroundings, images: list[Image], least: float) -> list[Image]:
    patches, values = [each.patch for each in images], [each.values for each in images]
    rays = depths.middles
    matrix, rest = sparse.hstack([each.matrix(rays) for each in patches], "csr"), depths.values - around.integrals()
    deviations = depths.deviations + 0.5 * np.abs(np.gradient(rest, axis=1))
    strengths: list[Array | float] = [_FINE_STRENGTH] * len(patches)
    for _ in range(_ROUNDS):
        data = rest.ravel(), deviations.ravel(), depths.opaque.ravel()
        values = _total_variation(patches, matrix, data, strengths, values, _ITERATIONS)
        # An edge that is there costs less next time, which sharpens it and gives dense and faint objects one measure.
        edges = (ndimage.gaussian_gradient_magnitude(each, 0.7) for each in values)
        strengths = [3 * _FINE_STRENGTH / (1 + each / (least / 3)) for each in edges]
    return [Image(*each) for each in zip(patches, values, strict=True)]


def _boxes(patch: Patch, dense: Array) -> list[Array]:
    """Round each piece, with those that overlap as one."""
    labels, count = ndimage.label(dense)
    waiting = [patch.box(labels == each + 1, _MARGIN) for each in range(count)]
    boxes: list[Array] = []
    while waiting:
        box = waiting.pop()
        meeting = [(box[0] < other[1]).all() and (other[0] < box[1]).all() for other in boxes]
        if any(meeting):
            other = boxes.pop(meeting.index(True))
            waiting.append(np.array([np.minimum(box[0], other[0]), np.maximum(box[1], other[1])]))
        else:
            boxes.append(box)
    return boxes
