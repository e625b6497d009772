"""A scatter map held as coefficients and bases. Only the part that is asked for is ever multiplied out."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from twin.base.arrays import Array
from twin.scene.grid import Grid

UNITS = "1/(mm sr)"


class _Product(BackendArray):
    def __init__(self, bases: Array, coefficients: Array) -> None:
        self.bases, self.coefficients = bases.astype(coefficients.dtype), coefficients
        self.shape, self.dtype = (bases.shape[1], *coefficients.shape[1:]), coefficients.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._part)

    def _part(self, key: tuple[Any, ...]) -> Array:
        return np.tensordot(self.bases[:, key[0]], self.coefficients[(slice(None), *key[1:])], (0, 0))


def factored_maps(grid: Grid, q: Array, bases: Array, coefficients: Array) -> xr.Dataset:
    """`scatter`, its `strength`, and the `coefficients` and `bases` that it is made of."""
    values = np.reshape(coefficients, (len(bases), *grid.shape)).astype(np.float32)
    strength = grid.label(np.tensordot(bases.sum(axis=1).astype(np.float32), values, 1), UNITS)
    factors = {
        "strength": strength,
        "coefficients": xr.DataArray(values, strength.coords, ("basis", *grid.dims), attrs={"units": UNITS}),
        "bases": xr.DataArray(bases, {"q": ("q", q, {"units": "1/Å"})}, ("basis", "q"), attrs={"units": ""}),
    }
    return with_product(xr.Dataset(factors))


def is_factored(maps: xr.Dataset) -> bool:
    return {"coefficients", "bases"} <= maps.keys()


def with_product(maps: xr.Dataset) -> xr.Dataset:
    """The maps with `scatter` first, if they hold its factors."""
    if not is_factored(maps):
        return maps
    product = indexing.LazilyIndexedArray(_Product(maps["bases"].values, maps["coefficients"].values))
    scatter = xr.Variable(("q", *maps["coefficients"].dims[1:]), product, {"units": UNITS})
    return maps.assign(scatter=scatter)[["scatter", *maps]]
