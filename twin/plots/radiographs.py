"""Radiographs, in the colours of baggage screening."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import ndimage

from twin.plots.material_colours import LEGEND, coloured_by_atomic_number
from twin.plots.pictures import save_figure

_GAMMA = 0.6  # lifts the shadows, in which most of a bag lies
_CLEAR = 0.98
_NOT_MEASURED = (0.85, 0.75, 0.9)


def brightness_of(transmission: np.ndarray) -> np.ndarray:
    return transmission**_GAMMA


def colour_key() -> list[Patch]:
    return [Patch(color=colour, label=name) for name, colour in LEGEND.items()]


def in_colour(radiograph: xr.Dataset) -> np.ndarray:
    """As (along, across, red green blue). What was not measured is mauve."""
    transmission = radiograph["transmission"].values
    colours = coloured_by_atomic_number(radiograph["effective_atomic_number"].values, brightness_of(transmission))
    colours[np.isnan(transmission)] = _NOT_MEASURED
    return colours


def _axis_label(coordinate: xr.DataArray) -> str:
    """Such as "across, x (mm)", if the axis is one of the phantom's."""
    own = [name for name, part in zip("xyz", coordinate.attrs["direction"], strict=True) if part == 1]
    return f"{', '.join([str(coordinate.name), *own])} (mm)"


def _occupied(radiograph: xr.Dataset) -> xr.Dataset:
    """Without most of its empty borders."""
    shaded = ndimage.uniform_filter(radiograph["transmission"].fillna(1).values, 5) < _CLEAR
    window = {}
    for axis, dim in enumerate(radiograph["transmission"].dims):
        if len(held := np.flatnonzero(shaded.any(axis=1 - axis))):
            margin = shaded.shape[axis] // 20 + 1
            window[dim] = slice(max(held[0] - margin, 0), held[-1] + margin + 1)
    return radiograph.isel(window)


def draw_radiograph(panel: Axes, name: str, radiograph: xr.Dataset) -> None:
    """The belt runs from left to right, as on an operator's screen."""
    radiograph = _occupied(radiograph)
    along, across = radiograph["along"], radiograph["across"]
    steps = [float(each[1] - each[0]) for each in (along, across) if len(each) > 1] or [1.0]
    extent = [
        float(each[end]) + side * step / 2
        for each, step in zip((along, across), (steps[0], steps[-1]), strict=True)
        for end, side in ((0, -1), (-1, 1))
    ]
    left, right, bottom, top = extent
    panel.imshow(in_colour(radiograph).swapaxes(0, 1), origin="lower", extent=(left, right, bottom, top))
    panel.set_aspect("equal" if 0.1 < (right - left) / (top - bottom) < 10 else "auto")
    panel.set(xlabel=_axis_label(along), ylabel=_axis_label(across))
    panel.set_title(f"source {name}", fontsize="medium", parse_math=False)


def draw_radiographs(figure: Any, radiographs: Mapping[str, xr.Dataset]) -> None:
    """Side by side in a figure or a part of one, with a key to the colours."""
    for panel, each in zip(figure.subplots(1, len(radiographs), squeeze=False)[0], radiographs.items(), strict=True):
        draw_radiograph(panel, *each)
    if any(each["effective_atomic_number"].notnull().any() for each in radiographs.values()):
        figure.legend(handles=colour_key(), loc="outside lower center", ncols=len(LEGEND), frameon=False)


def save_radiographs(radiographs: Mapping[str, xr.Dataset], path: str | PathLike[str]) -> None:
    figure = Figure((6.5 * len(radiographs), 6.2), layout="constrained")
    draw_radiographs(figure, radiographs)
    save_figure(figure, path)
