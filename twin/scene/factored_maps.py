"""A scatter map held as coefficients and bases. Only the part that is asked for is ever multiplied out."""

from functools import partial

import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.formats.lazy import Key, lazy_variable
from twin.scene.grid import Grid

UNITS = "1/(mm sr)"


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
    bases, coefficients = maps["bases"].values, maps["coefficients"].variable

    product = partial(_product, bases, coefficients)
    shape = bases.shape[1], *coefficients.shape[1:]
    scatter = lazy_variable(("q", *coefficients.dims[1:]), shape, coefficients.dtype, product)
    scatter.attrs["units"] = UNITS
    return maps.assign(scatter=scatter)[["scatter", *maps]]


def _product(bases: Array, coefficients: xr.Variable, key: Key) -> Array:
    part = coefficients[(slice(None), *key[1:])].values
    return np.tensordot(bases[:, key[0]].astype(part.dtype), part, (0, 0))
