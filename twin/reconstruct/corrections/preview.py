"""A first image of the whole object, for the corrections that need one. It is the same whatever the method."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from twin.base import plugins
from twin.base.arrays import Array
from twin.base.errors import DataError, SettingError, collected_warnings
from twin.data.measurement import Measurement
from twin.models.model import model_of
from twin.models.problem import Problem
from twin.operators.ray_transform import direct_transform
from twin.reconstruct.corrections.rows import Change, changed
from twin.scene.grid import Grid

_CLEAR = 0.05  # as a line integral, and as a share of the deepest
_MANY = 0.15  # of the rays through a voxel


class Preview:
    """By FBP if that suits the scan without reserve, and else by MLEM. Spectra that share no rays need `one_step`.

    It covers the field of view, since the grid that was asked for may hold only a part of the object. The final
    reconstruction warns of the same data, so this one does not.
    """

    def __init__(self, scan: Measurement, asked: Grid, most_across: int, *, one_step: bool = False) -> None:
        self._fallback = _coarsened(asked, most_across)
        self.grid = _coarsened(model_of(scan.scanner).default_grid(scan.scanner), most_across)
        # Reconstructors stand on the corrections, so they are found by name.
        name, settings = ("one_step", {"iterations": 6}) if one_step else ("fbp", {})
        self._method: Any = plugins.build("reconstructor", name, settings)
        self._is_direct = not one_step

    def problem(self, scan: Measurement) -> Problem:
        with collected_warnings():
            return self._method.problem(scan, self.grid)

    def maps(self, scan: Measurement, *changes: Change) -> xr.Dataset:
        problem = self.problem(scan)
        for change in changes:
            problem = changed(problem, change)
        if not self._is_direct:
            *_, (images, _) = self._method.solve(problem)
            return self._labelled(problem, _ends_continued(problem, images))
        try:
            with collected_warnings() as complaints:
                images = self._method.solve(problem)
            # Few usable rays, or none attenuated, are no reason to change the method.
            with collected_warnings() as of_data:
                problem.check_blocks()
            if set(complaints) <= set(of_data):
                return self._labelled(problem, images)
        except SettingError:
            self.grid = self._fallback  # without an orbit, the rays do not tell where the object is
        self._method, self._is_direct = plugins.build("reconstructor", "mlem", {"iterations": 5}), False
        return self.maps(scan, *changes)

    def may_hold_matter(self, scan: Measurement) -> Array:
        """False for the voxels that many rays cross without a shadow. Whatever an image shows there is a streak."""
        problem = self.problem(scan)
        assert problem.depth is not None
        clear = problem.mask & (problem.depth < _CLEAR * min(np.quantile(problem.depth[problem.mask], 0.999), 1))
        with collected_warnings():
            operator = direct_transform(scan.scanner, self.grid)
        clear, every = (operator.T @ np.column_stack([clear, problem.mask]).astype(np.float32)).T
        shaded = (clear <= _MANY * every).reshape(-1, *self.grid.shape[-2:])
        return ndimage.maximum_filter(shaded, (1, 3, 3))  # an edge is blurred

    def _labelled(self, problem: Problem, images: Any) -> xr.Dataset:
        if "attenuation" not in (maps := problem.labelled(images)):
            raise DataError("This correction needs an attenuation map, and the scanner's model gives none.")
        return maps


def _ends_continued(problem: Problem, images: Array) -> Array:
    """Slices at a cone's edge lie in the beam only in some views, so they get the values of the last whole one."""
    slices = problem.grid.counts_xyz[2]
    rays = problem.backward(problem.mask[:, None].astype(np.float32)).reshape(slices, -1).sum(axis=1)
    first, last = np.flatnonzero(rays >= 0.9 * np.median(rays[rays >= rays.max() / 2]))[[0, -1]]
    return images.reshape(slices, -1)[np.arange(slices).clip(first, last)].reshape(images.shape)


def _coarsened(grid: Grid, most_across: int) -> Grid:
    sizes = grid.counts_xyz * grid.spacing_xyz
    wanted = np.maximum(grid.spacing_xyz, sizes[:2].max() / most_across)
    counts = np.ceil(sizes / wanted - 1e-6).astype(int)
    axes = slice(len(grid.shape) - 1, None, -1)
    return Grid(shape=tuple(counts[axes].tolist()), spacing=tuple((sizes / counts)[axes].tolist()), center=grid.center)
