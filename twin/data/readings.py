"""Giving arrays of readings their detector's axes."""

from typing import Any

import numpy as np
import xarray as xr

from twin.base.arrays import Array, real_array
from twin.base.component import FrozenMapping
from twin.base.errors import DataError, SettingError, unknown
from twin.formats.lazy import is_lazy
from twin.hardware.rig import Rig


class ByDetector(FrozenMapping):
    """Arrays by detector name."""

    def __getitem__(self, name: str) -> xr.DataArray:
        if name not in self._items:
            raise _NoSuchDetector(str(unknown("detector", name, self._items)))
        return self._items[name]


class _NoSuchDetector(SettingError, KeyError):
    __str__ = Exception.__str__


def labelled(rig: Rig, name: str, values: Any, *, partial: bool = False) -> xr.DataArray:
    """Readings with their detector's axes. With `partial` they may leave out axes on which they do not vary."""
    axes = rig.reading_axes(name)
    sizes = {dim: len(coordinates) for dim, (coordinates, _) in axes.items()}
    if isinstance(values, xr.DataArray):
        values = values.isel({dim: _order(values[dim].values, axes[dim][0]) for dim in axes if dim in values.indexes})
        if is_lazy(values.variable) and list(values.sizes.items()) == list(sizes.items()):
            return _with_axes(rig, name, values.variable, list(sizes))
    array = real_array(values, f"The readings of {name!r}")
    long = [dim for dim, size in sizes.items() if size > 1]
    if isinstance(values, xr.DataArray) and set(values.dims) <= set(sizes):
        given = list(map(str, values.dims))
    else:
        array = array.squeeze()
        given = long[len(long) - array.ndim :] if array.ndim <= len(long) else long
    if array.shape != tuple(sizes[dim] for dim in given) or not (partial or set(long) <= set(given)):
        turned = sorted(array.squeeze().shape) == sorted(sizes[dim] for dim in long)
        raise DataError(
            f"The readings of {name!r} have the shape {np.shape(values)}, but the scanner gives the axes "
            f"({', '.join(sizes)}) = {tuple(sizes.values())}. "
            + ("They look transposed: reorder their axes." if turned else "Change the data or the scanner to match.")
        )
    dims = [dim for dim in sizes if dim in given or not partial]
    ordered = xr.Variable(given, array).set_dims({dim: sizes[dim] for dim in dims}).values
    return _with_axes(rig, name, np.require(ordered, requirements=["C", "W"]), dims)


def _with_axes(rig: Rig, name: str, values: Array | xr.Variable, dims: list[str]) -> xr.DataArray:
    axes = rig.reading_axes(name)
    coords = {dim: (dim, axes[dim][0], {"units": axes[dim][1]} if axes[dim][1] else {}) for dim in dims}
    return xr.DataArray(values, coords, dims, attrs={"units": rig.detector(name).chain.unit})


def _order(given: Array, wanted: Array) -> Array | slice:
    """Labels that are the scanner's own in another order are followed. Any others give way to the scanner's."""
    if given.shape != wanted.shape or (given.dtype.kind in "iuf") != (wanted.dtype.kind in "iuf"):
        return slice(None)
    one, other = np.sort(given), np.sort(wanted)
    alike = np.allclose(one, other, 1e-5, 1e-9) if wanted.dtype.kind in "iuf" else np.array_equal(one, other)
    if not alike or np.array_equal(given, wanted):
        return slice(None)
    return np.argsort(given, kind="stable")[np.argsort(np.argsort(wanted, kind="stable"))]


def by_beam(rig: Rig, name: str, readings: Array) -> xr.DataArray:
    """Readings (patterns of beams, pixels, channels), on only those axes of the motion along which they change."""
    axes = {dim: steps for dim, steps in rig.exposures.axes.items() if not steps.together}
    changes = {dim: steps.changes_beam for dim, steps in axes.items()}
    patterns = rig.shots.pattern.reshape([len(steps.coordinates) for steps in axes.values()])
    beams = patterns[tuple(slice(None) if kept else 0 for kept in changes.values())]
    sizes = {dim: len(axis[0]) for dim, axis in rig.reading_axes(name).items() if changes.get(dim, True)}
    in_order = np.array_equal(np.ravel(beams), np.arange(len(readings)))
    return xr.DataArray((readings if in_order else readings[beams]).reshape(tuple(sizes.values())), dims=list(sizes))


def shaped(rig: Rig, name: str, readings: Array) -> Array:
    """Readings (shots, pixels, channels) with an axis for each motion, and the detector's own axes."""
    return readings.reshape([len(coordinates) for coordinates, _ in rig.reading_axes(name).values()])
