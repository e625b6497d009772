"""Iterative coordinate descent (Bouman and Sauer) on a data term plus a q-GGMRF prior, over images ≥ 0.

    mean[event] = background + Σ_centres Σ_components η[centre, event, component] · Σ_voxels H[centre, voxel] · image

A Poisson data term needs only the events that hold counts, since the empty ones add up to a term that is linear in the
image. A plain matrix is the case of one event for each centre, one component, and η = 1.
"""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from scipy import ndimage, sparse

from twin.base.arrays import Array
from twin.base.kernels import map_threads
from twin.reconstruct import _descent
from twin.reconstruct.prior import QGGMRF

_RELAXATION = 1.85  # any value below 2 lowers the cost
_COARSE_SWEEPS = 20
_REFRESH = 10  # sweeps, after which the means are rid of their updates' rounding
_SMALLEST = 500  # voxels of an image that is worth starting on a coarser grid


@attrs.frozen(eq=False)
class DataTerm:
    """Σ (mean − y·ln mean) for photon counts, or ½ Σ w·(mean − y)². Build one with `poisson` or `gaussian`."""

    spread: sparse.csc_array
    events: _descent.Events
    linear: Array
    background: float

    @classmethod
    def poisson(
        cls, spread: Any, counts: sparse.csr_array, reading: Array, gains: Array, totals: Array, background: float
    ) -> "DataTerm":
        """Counts are (readings, bins), and `reading` is each centre's, in rising order.

        gains: η for each centre's counted bins in turn, as (rows, components). totals: its sums over all bins.
        """
        first_gain = np.concatenate([[0], np.diff(counts.indptr)[reading].cumsum()])
        first, values = counts.indptr[reading].astype(np.int64), counts.data.astype(float)
        events = _descent.Events(first, first_gain, _by_component(gains), values, np.empty(0))
        spread = _by_voxel(spread)
        return cls(spread, events, np.ascontiguousarray(spread.T @ totals, float), background)

    @classmethod
    def gaussian(cls, matrix: Any, data: Array, weights: Array) -> "DataTerm":
        rows, ones = np.arange(len(data) + 1), _by_component(np.ones((len(data), 1)))
        events = _descent.Events(rows[:-1], rows, ones, np.array(data, float), np.array(weights, float))
        return cls(_by_voxel(matrix), events, np.zeros((matrix.shape[1], 1)), 0.0)

    def means(self, image: Array) -> Array:
        means = np.full(len(self.events.values), self.background)
        _descent.add_means(self.events, self.spread @ image, means)
        return means

    def cost(self, image: Array, means: Array) -> float:
        values, weights = self.events.values, self.events.weights
        if len(weights):
            return float((weights * (means - values) ** 2).sum() / 2)
        return float((self.linear * image).sum() - (values * np.log(means)).sum())

    def cost_and_gradient(self, image: Array) -> tuple[float, Array]:
        means, values, weights = self.means(image), self.events.values, self.events.weights
        at_centers = np.zeros((self.spread.shape[0], image.shape[1]))
        _descent.to_centers(self.events, weights * (means - values) if len(weights) else -values / means, at_centers)
        return self.cost(image, means), self.linear + self.spread.T @ at_centers

    def level_image(self) -> Array:
        """The uniform image that explains the data's total, and zero where nothing is measured."""
        seen = np.repeat((np.diff(self.spread.indptr) > 0)[:, None], self.linear.shape[1], axis=1).astype(float)
        if not len(weights := self.events.weights):
            return seen * self.events.values.sum() / self.linear.sum()
        means = self.means(seen)
        return seen * max((weights * means * self.events.values).sum() / max((weights * means**2).sum(), 1e-300), 0)


def _by_component(gains: Array) -> Array:
    padded = np.zeros((gains.shape[1], len(gains) + _descent.LANES), np.float32)
    padded[:, : len(gains)] = gains.T
    return padded


def _by_voxel(matrix: Any) -> sparse.csc_array:
    columns = sparse.csc_array(matrix, dtype=np.float32)
    columns.sort_indices()
    return columns


def coordinate_descent(data: DataTerm, prior: QGGMRF, start: Array | None = None) -> Iterator[tuple[Array, float]]:
    """Yields the image (voxels, components) and its cost: at the start, then after each sweep, without end.

    The image is updated in place. By default it starts from the same problem's solution on coarser grids.
    """
    image = _coarse_start(data, prior) if start is None else np.maximum(start, 0, dtype=float, order="C")
    means = data.means(image)
    yield image, data.cost(image, means) + prior.cost(image)
    for number, _ in enumerate(_sweeps(data, prior, image, means), 1):
        if number % _REFRESH == 0:
            means[:] = data.means(image)
        yield image, data.cost(image, means) + prior.cost(image)


def _sweeps(data: DataTerm, prior: QGGMRF, image: Array, means: Array) -> Iterator[None]:
    spread, field, slabs = data.spread, prior.field, _slabs(data, prior)
    columns = _descent.Columns(
        spread.indptr.astype(np.int64), spread.indices.astype(np.int32), spread.data, data.linear
    )
    touched = np.concatenate([[0], np.diff(data.events.first_gain)[spread.indices].cumsum()])
    most_events = int(np.diff(touched[spread.indptr]).max())
    del touched

    def sweep(slab: tuple[int, int]) -> None:
        scratch = _descent.scratch(data.events, field, image, most_events)
        _descent.sweep(*slab, columns, data.events, field, _RELAXATION, image, means, scratch)

    while True:
        for apart in slabs[::2], slabs[1::2]:
            list(map_threads(sweep, apart))
        yield


def _slabs(data: DataTerm, prior: QGGMRF) -> list[tuple[int, int]]:
    """Runs of slices so thick that every other one shares no reading and no neighbour, as rows of voxels."""
    spread, area = data.spread, prior.shape[1] * prior.shape[2]
    slices, first = spread.shape[1] // area, data.events.first
    lowest, highest = np.full(first.max() + 1, slices), np.zeros(first.max() + 1, int)
    counted = np.diff(data.events.first_gain) > 0
    for z in range(slices):
        centers = spread.indices[spread.indptr[z * area] : spread.indptr[(z + 1) * area]]
        touched = first[centers[counted[centers]]]
        lowest[touched], highest[touched] = np.minimum(lowest[touched], z), z
    thickness = max(int((highest - lowest).max()), 4)
    return [(z * prior.shape[1], min(z + thickness, slices) * prior.shape[1]) for z in range(0, slices, thickness)]


def _coarse_start(data: DataTerm, prior: QGGMRF) -> Array:
    """Single voxels move wide areas slowly, and voxels twice as large do that at a fraction of the cost."""
    voxels = len(data.linear)
    if np.prod(prior.shape) < _SMALLEST:
        return data.level_image()
    halved = np.array(prior.shape) > 1
    shape = tuple(int(count + 1) // 2 for count in prior.shape)
    volumes = voxels // int(np.prod(prior.shape))
    volume, *place = np.indices((volumes, *prior.shape), np.int32, sparse=True)
    parent = np.ravel_multi_index((volume, *(each // 2 for each in place)), (volumes, *shape)).ravel()
    merging = sparse.csc_array((np.ones(voxels, np.float32), (np.arange(voxels), parent)))
    coarse = DataTerm(_by_voxel(data.spread @ merging), data.events, merging.T @ data.linear, data.background)
    # Differences are twice as large there, and each stands for as many pairs as a voxel has children.
    children = 2.0 ** halved.sum()
    coarse_prior = attrs.evolve(
        prior, shape=shape, unit=2 * prior.unit, sigma=prior.sigma / children, coupling=prior.coupling * children
    )
    image = _coarse_start(coarse, coarse_prior)
    for _ in zip(range(_COARSE_SWEEPS), _sweeps(coarse, coarse_prior, image, coarse.means(image)), strict=False):
        pass
    # Linear interpolation, since steps between the large voxels would cost sweeps to wear down.
    fine = image[parent].reshape(volumes, *prior.shape, -1)
    for axis in 1 + np.flatnonzero(halved):
        fine = ndimage.correlate1d(fine, (0.25, 0.5, 0.25), axis, mode="nearest")
    return np.ascontiguousarray(fine.reshape(voxels, -1))
