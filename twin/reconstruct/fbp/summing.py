"""Filtering and back-projecting a scan a few views at a time, so that it is never held twice."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import in_parallel, map_threads, thread_count
from twin.base.limits import memory_limit
from twin.models.problem import Problem
from twin.photons.rays import direct_rays
from twin.reconstruct.fbp import _backproject
from twin.reconstruct.fbp.circle import Circle
from twin.reconstruct.fbp.orbit import Orbit

_READINGS_AT_A_TIME = 2**20
_BYTES = 400  # of the memory limit for each reading of a block, so that all threads' blocks take a small part of it
_FEWEST_VIEWS = 8  # in a block, since each block passes over the whole image


class Slab:
    """The planes that come from one circle of views, while those are summed."""

    def __init__(self, circle: Circle, views: Array, planes: Array, zs: Array, xs: Array, ys: Array, maps: int) -> None:
        self.circle, self.views, self._planes, self._across = circle, views, planes, (xs, ys)
        self._width = simd.native_width(np.dtype(np.float32)) if len(zs) > 2 else (0,)
        self._zs = np.pad(zs, (0, -len(zs) % len(self._width)), "edge").astype(np.float32)
        self._sums = np.zeros((maps, len(ys), len(xs), len(self._zs)), np.float32)

    def add(self, filtered: Array, some: slice) -> None:
        path, (xs, ys) = self.circle.path, self._across
        for values, sums in zip(filtered, self._sums, strict=True):
            geometry = self.circle.views[some], self.circle.row_maps, len(path.rise), path.parallel, xs, ys, self._zs
            if len(self._width) > 1:
                in_parallel(
                    _backproject.columns, len(ys), values, *geometry, sums, self._width, grain=_backproject.TILE
                )
            else:
                in_parallel(_backproject.voxels, len(ys), values, *geometry, sums)

    def add_to(self, out: Array, planes: int) -> None:
        in_parallel(_backproject.turned, out.shape[1], self._sums, self._planes // planes, out)


def add_views(problem: Problem, path: Orbit, slabs: list[Slab]) -> Array:
    """Filter and back-project all views, a few at a time. Returns each column's mean in the last map."""
    assert problem.rig is not None
    pixels = int(direct_rays(problem.rig)[0].row[1])
    size, in_order = (
        min(max(_READINGS_AT_A_TIME // pixels, _FEWEST_VIEWS), max(int(memory_limit() / _BYTES / pixels), 1)),
        np.array_equal(path.pixels.ravel(), np.arange(pixels)),
    )

    def filtered(
        block: tuple[int, Callable[[], tuple[Array, Array]]],
    ) -> tuple[Array, list[tuple[Slab, slice, Array]]]:
        first, found = block[0] * size, []
        data, mask = (each.reshape(-1, pixels, *each.shape[1:]) for each in block[1]())
        data, mask = (
            each.reshape(-1, *path.pixels.shape, *each.shape[2:]) if in_order else each[:, path.pixels]
            for each in (data, mask)
        )
        for slab in slabs:
            some = slice(*np.searchsorted(slab.views, (first, first + size)))
            if len(own := slab.views[some] - first):
                part = (data, mask) if len(own) == len(data) else (data[own], mask[own])
                found.append((slab, some, slab.circle.filtered(_filled(*part), some)))
        return data[..., -1].sum(axis=0).sum(axis=0, dtype=float), found

    profile = np.zeros(path.pixels.shape[1])
    blocks = enumerate(problem.blocks(size * pixels))
    while batch := list(islice(blocks, thread_count())):
        for sums, found in list(map_threads(filtered, batch)):
            profile += sums
            for slab, some, values in found:
                slab.add(values, some)
    problem.check_blocks()
    return profile / (len(path.angles) * len(path.rise))


def _filled(data: Array, mask: Array) -> Array:
    """Data (views, rows, columns, maps) with masked rays interpolated along the row, and empty rows copied."""
    if mask.all():
        return data
    data = data.copy()
    columns, held = np.arange(mask.shape[2]), np.asarray(mask.any(axis=2))
    for view, row in zip(*np.nonzero(held & ~mask.all(axis=2)), strict=True):
        known = mask[view, row]
        for values in data[view, row].T:
            values[~known] = np.interp(columns[~known], columns[known], values[known])
    for view in np.flatnonzero(held.any(axis=1) & ~held.all(axis=1)):
        rows = np.flatnonzero(held[view])
        data[view] = data[view, rows[np.abs(np.arange(mask.shape[1])[:, None] - rows).argmin(axis=1)]]
    views = np.flatnonzero(held.any(axis=1))
    return (
        data[views[np.abs(np.arange(len(data))[:, None] - views).argmin(axis=1)]]
        if 0 < len(views) < len(data)
        else data
    )
