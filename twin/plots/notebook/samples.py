"""The small part of an array that a picture needs, and its drawing. The array may be far larger than memory."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from twin.base.arrays import Array, edges_round
from twin.base.component import convert
from twin.base.errors import SettingError, unknown
from twin.formats.lazy import values_at_a_time
from twin.plots.curves import with_unit
from twin.plots.notebook.sheet import words
from twin.plots.traces import coordinate_text

_LONGEST = 1024  # values along a side of a picture


def indices(array: xr.DataArray, at: Mapping[str, Any]) -> dict[Any, int]:
    """Of coordinates on some of its axes: the very name, or the nearest number."""
    found = {}
    for dim, value in at.items():
        if dim not in array.dims:
            raise unknown("axis", dim, map(str, array.dims))
        axis = array[dim].values
        if axis.dtype.kind not in "fiu":
            if str(value) not in (names := list(map(str, axis))):
                raise unknown(dim, value, names)
            found[dim] = names.index(str(value))
            continue
        place, step = convert(value, float), np.abs(np.diff(axis.astype(float))).max(initial=0)
        if len(axis) > 1 and not axis.min() - step <= place <= axis.max() + step:
            raise SettingError(f"The axis {dim!r} runs from {axis.min():.5g} to {axis.max():.5g}, not to {place:g}.")
        found[dim] = int(np.abs(axis - place).argmin())
    return found


def thinned(array: xr.DataArray, sides: list[Any], fewest: Mapping[Any, int]) -> tuple[xr.DataArray, str]:
    """Every so many values along the picture's sides, in memory; and a note that says so.

    fewest: the least step along any of them.
    """
    steps = {dim: max(-(-array.sizes[dim] // _LONGEST), fewest.get(dim, 1)) for dim in sides}

    def kept(dim: Any) -> int:
        return -(-array.sizes[dim] // steps.get(dim, 1))

    while math.prod(map(kept, array.dims)) > values_at_a_time() and max(map(kept, sides), default=1) > 1:
        steps[max(sides, key=kept)] += 1
    note = ", ".join(f"1 in {step} along {dim}" for dim, step in steps.items() if step > 1)
    part = array.isel({dim: slice(None, None, step) for dim, step in steps.items()}).compute().astype(float)
    return part.where(np.isfinite(part)), note


def title(name: Any, array: xr.DataArray, *notes: str) -> str:
    """The name, over the coordinates that the array was taken at and any notes."""
    fixed = [
        coordinate_text(dim, axis.item(), axis.attrs.get("units", ""))
        for dim, axis in array.coords.items()
        if axis.ndim == 0 and axis.dtype.kind in "fiuU"
    ]
    return "\n".join(words(line, 56) for line in (name, ", ".join(fixed), *notes) if line)


def places(axis: xr.DataArray) -> tuple[Array, str]:
    """Where to draw its values, and its label. An axis that does not rise steadily is counted instead."""
    if axis.dtype.kind in "fiu" and (np.diff(axis.values.astype(float)) > 0).all():
        return axis.values.astype(float), words(with_unit(axis.name, axis))
    return np.arange(len(axis), dtype=float), words(f"{axis.name} (index)")


def cell_edges(axis: xr.DataArray) -> Array:
    centers = places(axis)[0]
    return edges_round(centers) if len(centers) > 1 else centers + np.array([-0.5, 0.5])


def draw_image(panel: Axes, image: xr.DataArray, low: float, high: float) -> None:
    """With its colour bar. Values that are missing are mauve."""
    up, across = (image[dim] for dim in image.dims)
    panel.set(xlabel=places(across)[1], ylabel=places(up)[1], facecolor=(0.85, 0.75, 0.9))
    shown = panel.pcolorfast(cell_edges(across), cell_edges(up), image.values, cmap="gray", vmin=low, vmax=high)
    beyond: Any = ("neither", "max", "min", "both")[bool((image > high).any()) + 2 * bool((image < low).any())]
    panel.figure.colorbar(shown, ax=panel, label=words(image.attrs.get("units", "")), extend=beyond, shrink=0.85)


def draw_curve(panel: Axes, curve: xr.DataArray, name: Any) -> None:
    x, label = places(curve[curve.dims[0]])
    panel.plot(x, curve.values, marker="o" if len(x) <= 16 else "", linewidth=1.2)
    panel.set(xlabel=label, ylabel=words(with_unit(name, curve)))
    panel.ticklabel_format(axis="y", scilimits=(-3, 4))
