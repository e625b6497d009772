"""All that a reconstructor is told."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.hardware.rig import Rig
from twin.scene.grid import Grid


@attrs.frozen(kw_only=True, slots=False, eq=False)
class Problem:
    """Find images with operator @ images ≈ data. There is one column for each map, and all share the operator.

    data, variance: (rows, maps). The variance is that of the noise in each datum.
    mask: (rows,), true for the rows that hold data. The others are zero.
    energy: the energy in keV that an attenuation map belongs to, where known.
    depth: (rows,), the line integral in the most penetrating channel, for transmission data.
    rig: the hardware, only for methods that are tied to a geometry.
    q: if each image has a first axis of momentum transfer, its values.
    labeller, main: how images become named maps, and the one to score, if not simply `maps` and its last.
    refined: for a model that was made linear, the better problem that follows from this one's solution.
    shown: the grid that was asked for, if `grid` has more slices, to hold matter beyond its ends.
    """

    operator: Any
    data: Array
    variance: Array
    mask: Array
    grid: Grid
    maps: tuple[str, ...]
    energy: float | None = None
    depth: Array | None = None
    rig: Rig | None = None
    q: Array | None = None
    labeller: Callable[["Problem", Array], xr.Dataset] | None = None
    main: str | None = None
    refined: Callable[[Array], "Problem"] | None = None
    shown: Grid | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one image."""
        return self.grid.shape if self.q is None else (len(self.q), *self.grid.shape)

    @cached_property
    def weights(self) -> Array:
        """The inverse variance, and zero where masked."""
        known = self.mask[:, None] & (self.variance > 0)
        return np.divide(1, self.variance, out=np.zeros_like(self.data), where=known)

    def zeros(self) -> Array:
        """Empty images, as (voxels, maps)."""
        return np.zeros((self.operator.shape[1], len(self.maps)), self.data.dtype)

    def forward(self, images: Array) -> Array:
        return self.operator @ images

    def backward(self, rows: Array) -> Array:
        return self.operator.T @ rows

    def misfit(self, residual: Array) -> float:
        """‖residual‖/‖data‖ over the rows that hold data, averaged over the maps."""
        ratios = column_dots(residual * self.mask[:, None], residual) / np.maximum(self._squared_size, 1e-300)
        return float(np.sqrt(ratios).mean())

    @cached_property
    def _squared_size(self) -> Array:
        return column_dots(self.data, self.data)


def column_dots(one: Array, other: Array) -> Array:
    """Dot products of matching columns, in double precision: squares of counts overflow single."""
    return np.array([np.einsum("i,i", a, b, dtype=float) for a, b in zip(one.T, other.T, strict=True)])
