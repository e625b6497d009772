"""Fitting all objects' profiles to the scatter readings, with every weight taken from the data."""

from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, sparse
from scipy.optimize import nnls

from scanners.bragg import _bodies
from scanners.bragg.nonnegative import nonnegative
from scanners.bragg.poisson import smooth_floor, splines
from scanners.bragg.portal import local_mean
from twin.kit import Array, map_threads

_KNOT_SPACING = 60.0  # mm
_SMOOTHING = 12.0  # columns
_FEW = 0.3  # counts: added to variances, so that empty readings do not rule the fit
_FIRST_DOUBT = 0.5  # the relative error of the modelled background, until the data have shown it
_STRONG_PEAK = 30.0  # times the scatter of independent atoms
_CHANCE = 1.5  # times the noise: so much disagreement among a few dozen sources may be chance
_PEDESTAL_STEP = 24  # cells of q
_TOGETHER = 16  # readings whose equations one thread sums
_SMOOTH_FROM = 0.35  # 1/Å: from here on, loose matter's scatter is mostly Compton's and has no peaks
_GLOWING = 3.0  # times the usual ratio of a channel's counts to those of independent atoms


class Readings(NamedTuple):
    """One source, row and belt position. The arrays are (columns, channels)."""

    counts: Array
    usable: Array
    matrix: sparse.csr_array  # (channels × columns, cells)
    cells: Array  # the places of the matrix's cells among all objects' cells
    air: Array | float = 0.0  # the counts that the air round the objects scatters


class Unknown(NamedTuple):
    """One object's profile."""

    sharp: bool  # whether it may have peaks
    q: Array
    level: Array  # about what its atoms scatter coherently at each cell, which tells which cells can be measured
    compton: Array  # its Compton scatter, which the transmission has given


class Evidence(NamedTuple):
    """What the readings say of one object's peaks, with any pedestal allowed and the other objects as fitted.

    A profile p lowers the sum of squares by 2 p·right − p·normal·p.
    """

    normal: Array
    right: Array
    fitted: Array

    def gain(self, profile: Array) -> float:
        """By how much the best multiple of a profile lowers it."""
        return max(float(profile @ self.right), 0) ** 2 / max(float(profile @ self.normal @ profile), 1e-300)


class ProfileFit:
    """Weighted least squares for profiles that are a smooth pedestal and sparse peaks, none negative.

    What the model leaves of the background (multiple scatter, Compton's shift, uneven clutter) is a spline along the
    columns for each source and channel, with a Gaussian prior. It is eliminated from the normal equations.
    """

    def __init__(self, readings: list[Readings], unknowns: list[Unknown], pixel_x: Array) -> None:
        self.readings, self.unknowns, self._splines = readings, unknowns, splines(pixel_x, _KNOT_SPACING)
        self._compton = np.concatenate([each.compton for each in unknowns])
        scattered = self._scatter_channels()
        self.readings = readings = [each._replace(usable=each.usable & scattered) for each in readings]
        self._variances = [local_mean(each.counts, each.usable, _SMOOTHING) + _FEW for each in readings]
        self._floors = [smooth_floor(each.counts[None], each.usable[None], pixel_x)[0] + _FEW for each in readings]
        self.doubt, self.dispersion = _FIRST_DOUBT, 1.0
        self.measurable = np.zeros(len(self._compton), bool)
        self.precision = np.zeros(len(self._compton))  # 1 over each cell's deviation, were the others known
        self._fitted: Array | None = None
        self._equations = np.zeros((0, 0)), np.zeros(0)
        self._excess = np.ones(len(self._compton))  # of that deviation over the modelled one

    def _scatter_channels(self) -> Array:
        """Not those that hold far more than any scatter, as K lines do. An opaque object lets out next to no soft
        scatter, so its profile could explain them only by growing without bound."""
        level = np.concatenate([each.level for each in self.unknowns])
        counted = sum((each.usable * each.counts).sum(axis=0) for each in self.readings)
        expected = sum((each.usable * self._modelled(at, level)).sum(axis=0) for at, each in enumerate(self.readings))
        return counted * np.sum(expected) <= _GLOWING * expected * np.sum(counted)

    def _counts(self, index: int, profiles: Array) -> Array:
        each = self.readings[index]
        return (each.matrix @ profiles[each.cells].astype(np.float32)).reshape(each.counts.shape[::-1]).T

    def _modelled(self, index: int, profiles: Array | float) -> Array:
        return self._counts(index, profiles + self._compton) + self.readings[index].air

    def _background(self, index: int, channel: int) -> tuple[Array, Array, Array]:
        """Roots of the weights, the weighted splines, and the Cholesky factor of their normal equations."""
        roots = self.readings[index].usable[:, channel] / np.sqrt(self._variances[index][:, channel])
        basis = self._splines * (roots * self._floors[index][:, channel])[:, None]
        return roots, basis, np.linalg.cholesky(basis.T @ basis + np.eye(basis.shape[1]) / self.doubt**2)

    def _normal_equations(self, indices: list[int]) -> tuple[Array, Array, Array, Array]:
        """For some readings with the same cells: those, the matrix, the right side, and the sources' disagreement."""
        cells = self.readings[indices[0]].cells
        normal, (right, disagreement), explained = np.zeros((len(cells),) * 2), np.zeros((2, len(cells))), []
        for index in indices:
            each, target = self.readings[index], self.readings[index].counts - self._modelled(index, 0.0)
            matrix, weights, columns = each.matrix, (each.usable / self._variances[index]).T.ravel(), len(target)
            _bodies.add_products(matrix.indptr, matrix.indices, matrix.data, weights, normal)
            whitened = [
                linalg.solve_triangular(factor, basis.T * roots, lower=True)
                for roots, basis, factor in (self._background(index, at) for at in range(target.shape[1]))
            ]
            explained.append(
                np.vstack([own @ matrix[at * columns : (at + 1) * columns] for at, own in enumerate(whitened)])
            )
            targets = np.stack([target, target - (0 if self._fitted is None else self._counts(index, self._fitted))])
            pulls = (weights * targets.transpose(0, 2, 1).reshape(2, -1)) @ matrix
            pulls -= np.einsum("ckp,tpc->tck", whitened, targets).reshape(2, -1) @ explained[-1]
            right += pulls[0]
            disagreement += pulls[1] ** 2 * (self._fitted is not None)
        every = np.vstack(explained)
        return cells, normal + np.tril(normal, -1).T - every.T @ every, right, disagreement

    def solve(self, threshold: float | None) -> Array:
        """All profiles, end to end. A peak must stand `threshold` deviations above the noise."""
        size = len(self._compton)
        normal, right, disagreement = np.zeros((size, size)), np.zeros(size), np.zeros(size)
        alike = [
            list(run) for _, run in groupby(range(len(self.readings)), lambda at: self.readings[at].cells.tobytes())
        ]
        for cells, *parts in map_threads(
            self._normal_equations, [run[at : at + _TOGETHER] for run in alike for at in range(0, len(run), _TOGETHER)]
        ):
            normal[np.ix_(cells, cells)] += parts[0]
            right[cells] += parts[1]
            disagreement[cells] += parts[2]
        # A real peak shows from every source. Where they disagree by more than the noise, the deviation is that large.
        information = np.maximum(np.diag(normal), 0)
        self._excess = np.maximum(
            self._excess,
            np.sqrt(np.divide(disagreement, information, out=0 * information, where=information > 1e-300)) / _CHANCE,
        )
        # Where not even a strong peak would stand out from the noise, a fit could only invent some.
        level = np.concatenate([each.level for each in self.unknowns])
        height = np.concatenate([each.level * (_STRONG_PEAK if each.sharp else 3) for each in self.unknowns])
        self.precision = np.sqrt(information) / self._excess
        self.measurable = np.sqrt(information) * height > 3
        self._equations = normal, right
        shapes, peak = self._shapes()
        if not len(peak):
            return np.zeros(size)
        normal, right = shapes.T @ (shapes.T @ normal).T, shapes.T @ right
        # A pedestal is seldom as high as the atoms' own scatter. Saying so keeps it down where little is measured.
        normal += np.diag(~peak / (0.5 * (shapes.T @ level) / shapes.sum(axis=0)) ** 2)
        units = 1 / np.sqrt(np.diag(normal))
        normal, right = normal * units * units[:, None] + 1e-6 * np.eye(len(units)), right * units
        threshold = np.sqrt(2 * np.log(peak.sum() + 2)) if threshold is None else threshold
        penalty = least = threshold * peak * (shapes.T @ self._excess)
        amounts = np.zeros(len(units))
        for _ in range(2):  # reweighting lifts the penalty from peaks that are surely there
            amounts = nonnegative(normal, right - penalty, amounts)
            penalty = least / (1 + amounts / np.maximum(least, 1e-9))
        # The penalty has chosen the peaks. Without it they get their full height, and may lean into the next cell.
        kept = ~peak | ndimage.binary_dilation(peak & (amounts > 0))
        amounts[kept] = nonnegative(normal[np.ix_(kept, kept)], right[kept], amounts[kept])
        self._fitted = shapes @ (amounts * units)
        return self._fitted

    def clutter_ratio(self, profiles: Array) -> float:
        """The clutter's Compton counts over what its shadows predict; 1 if it gives too few, or others give more."""
        sharp = np.concatenate([np.full(len(each.q), each.sharp) for each in self.unknowns])
        q, level = (np.concatenate([getattr(each, name) for each in self.unknowns]) for name in ("q", "level"))
        sums = np.zeros(2)
        for at, each in enumerate(self.readings):
            expected, others = self._counts(at, level * ~sharp), self._modelled(at, profiles * sharp)
            chosen = each.usable & (self._counts(at, level * ~sharp * (q - _SMOOTH_FROM)) > 0) & (expected > others)
            sums += (each.counts - others)[chosen].sum(), expected[chosen].sum()
        return max(float(sums[0] / sums[1]), 0.0) if sums[1] > 1000 else 1.0

    def evidence(self, at: int, profiles: Array) -> Evidence:
        """From the last `solve`, which gave these profiles."""
        start = sum(len(each.level) for each in self.unknowns[:at])
        own, (normal, right) = slice(start, start + len(self.unknowns[at].level)), self._equations
        trust = self.measurable[own] / np.sqrt(np.mean(self._excess[own] ** 2))
        right = trust**2 * (right[own] - normal[own] @ profiles + normal[own, own] @ profiles[own])
        normal = normal[own, own] * trust * trust[:, None]
        smooth = _triangles(len(right), _PEDESTAL_STEP if self.unknowns[at].sharp else len(right) // 3 + 1)
        crossed = normal @ smooth
        following = linalg.lstsq(smooth.T @ crossed, crossed.T, cond=1e-10)[0]
        return Evidence(normal - crossed @ following, right - following.T @ (smooth.T @ right), profiles[own])

    def _shapes(self) -> tuple[sparse.csc_array, Array]:
        """Columns for single cells and for the pedestals' triangles, and which of them are peaks."""
        blocks, peak = [], []
        for each in self.unknowns:
            cells = len(each.level)
            triangles = _triangles(cells, _PEDESTAL_STEP)[:, : cells * each.sharp]
            blocks.append(sparse.hstack([sparse.eye_array(cells), sparse.csr_array(triangles)]))
            peak += [each.sharp] * cells + [False] * triangles.shape[1]
        shapes = sparse.csc_array(sparse.diags_array(self.measurable * 1.0) @ sparse.block_diag(blocks))
        kept = np.flatnonzero(shapes.sum(axis=0))
        return shapes[:, kept], np.array(peak)[kept]

    def learn_noise(self, profiles: Array) -> None:
        """Set the variances and the background's prior from what these profiles leave unexplained.

        Both follow the model and not the readings, since weights that follow the noise would bias the next fit low.
        The variance is a multiple of the mean, plus one of each object's own signal.
        """
        owner = np.repeat(np.arange(len(self.unknowns)), [len(each.level) for each in self.unknowns])
        alone = [profiles * (owner == at) for at, each in enumerate(self.unknowns) if each.sharp]
        terms, squares, models, sums = [], [], [], np.zeros(4)
        for index, each in enumerate(self.readings):
            models.append(self._modelled(index, profiles))
            residual = each.counts - models[-1]
            for channel in range(residual.shape[1]):
                roots, basis, factor = self._background(index, channel)
                amounts = linalg.cho_solve((factor, True), basis.T @ (roots * residual[:, channel]))
                residual[:, channel] -= self._floors[index][:, channel] * (self._splines @ amounts)
            sums[:2] += (
                (each.usable * (each.counts - residual - models[-1]) ** 2).sum(),
                (each.usable * models[-1] ** 2).sum(),
            )
            sums[2:] += (each.usable * each.counts).sum(), (each.usable * models[-1]).sum()
            mean = np.maximum(each.counts - residual, 0) + _FEW
            terms.append(np.stack([mean, *(self._counts(index, own) for own in alone)], axis=-1).astype(np.float32))
            squares.append((residual**2 / mean)[each.usable])
        shares = np.concatenate(
            [(own / own[..., :1])[each.usable] for own, each in zip(terms, self.readings, strict=True)]
        )
        factors = nnls(shares, np.concatenate(squares))[0]
        factors[0] = max(factors[0], 1)  # no less than Poisson's
        self._variances, self.dispersion = [own @ factors for own in terms], float(np.concatenate(squares).mean())
        gain = sums[2] / max(sums[3], 1e-300)
        self._floors = [gain * local_mean(model, np.ones(model.shape), _KNOT_SPACING / 2) + _FEW for model in models]
        self.doubt = float(np.clip(np.sqrt(sums[0] / max(sums[1], 1e-300)), 0.05, 1))


def _triangles(cells: int, step: int) -> Array:
    return np.maximum(1 - np.abs(np.arange(cells)[:, None] - np.arange(0, cells + step, step)) / step, 0)
