"""A slice of a result, and a curve through it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from twin.base.arrays import Array
from twin.base.errors import SettingError, unknown
from twin.plots import unseen
from twin.plots.notebook import samples
from twin.plots.notebook.sheet import Sheet, sheet
from twin.plots.pictures import display_limit
from twin.plots.volumes import SPACE
from twin.reconstruct.result import Reconstruction


def result_figure(result: Reconstruction, name: str | None, at: Mapping[str, Any]) -> Sheet:
    images = [str(each) for each, image in result.maps.items() if set(result.grid.dims) <= set(image.dims)]
    if (name := name or result.main) not in images:
        raise unknown("map", name, images)
    block, note = _slice(result.maps[name], at)
    plane = block.sum("q", min_count=1, keep_attrs=True) if "q" in block.dims else block
    hidden, figure = _unseen(result, plane, name), sheet(9, 3.8)
    left, right = figure.subplots(1, 2, width_ratios=(1.25, 1))
    # One line of voxels has room for q beside it.
    single = [dim for dim in plane.dims if plane.sizes[dim] == 1]
    image = block.squeeze(single[0]) if single and "q" in block.dims else plane
    _draw_map(left, image, hidden.squeeze([dim for dim in single if dim not in image.dims]))
    summed = "q" in block.dims and image is plane
    left.set_title(samples.title(name, image, "summed over q" * summed, note), fontsize="medium")
    if hidden.any():
        figure.legend(handles=[unseen.legend_entry()], loc="outside lower left", frameon=False)

    if "q" in block.dims:
        strongest = np.unravel_index(plane.where(~hidden).fillna(-np.inf).values.argmax(), plane.shape)
        curve = block.isel(dict(zip(plane.dims, strongest, strict=True)))
        up = curve[image.dims[0]] if summed else curve["q"][curve.fillna(0).values.argmax()]
        left.plot(curve[image.dims[1]], up, "+", color="C0", markersize=12)
    else:
        through = (single or plane.dims)[0]
        curve, lost = (each.isel({through: plane.sizes[through] // 2}) for each in (plane, hidden))
        (left.axhline if through == plane.dims[0] else left.axvline)(float(curve[through]), color="C0", linewidth=0.6)
        for start, stop in samples.cell_edges(curve[curve.dims[0]])[_runs(lost.values)]:
            right.axvspan(start, stop, **unseen.STYLE, linewidth=0)
    samples.draw_curve(right, curve, name)
    right.set_title(samples.title("the strongest voxel" * ("q" in block.dims), curve), fontsize="medium")
    return figure


def _draw_map(panel: Axes, image: xr.DataArray, hidden: xr.DataArray) -> None:
    """What is hidden is hatched, and has no say in the grey scale."""
    covered, (up, across) = np.broadcast_to(hidden, image.shape), (samples.cell_edges(image[dim]) for dim in image.dims)
    samples.draw_image(panel, image, *_window(image.values[~covered], peaks="q" in image.dims))
    if "q" not in image.dims and 0.1 < np.ptp(up) / np.ptp(across) < 10:
        panel.set_aspect("equal")
    unseen.draw_veil(panel, image.copy(data=covered))


def _slice(image: xr.DataArray, at: Mapping[str, Any]) -> tuple[xr.DataArray, str]:
    """([q,] up, across). Any other axis, such as that of spectral bases, is at its middle."""
    place = samples.indices(image, at)
    space = [dim for dim in SPACE if dim in image.dims]
    if len(cuts := [dim for dim in space if dim in place]) > len(space) - 2:
        remedy = "Give only one of x, y and z." if len(space) == 3 else "This result is one slice, so leave that out."
        raise SettingError(f"With {' and '.join(cuts)} given, no plane is left to draw. {remedy}")
    if len(space) == 3 and not cuts:
        flat = [dim for dim in space if image.sizes[dim] == 1]
        through = (flat or space)[0]
        place[through] = image.sizes[through] // 2
    place = {dim: size // 2 for dim, size in image.sizes.items() if dim not in (*SPACE, "q")} | place
    sides = [dim for dim in space if dim not in place]
    block, note = samples.thinned(image.isel(place), sides, {})
    return block.transpose(..., *sides), note


def _unseen(result: Reconstruction, plane: xr.DataArray, name: str) -> xr.DataArray:
    """Where the data say little, at a plane's voxels."""
    if unseen.MAP not in result.maps or name == unseen.MAP:
        return xr.zeros_like(plane, bool)
    found = result.maps[unseen.MAP].sel({dim: plane[dim].values for dim in result.grid.dims})
    return (found.compute() >= unseen.LITTLE).transpose(*plane.dims)


def _window(values: Array, *, peaks: bool) -> tuple[float, float]:
    """From zero, unless much of the map lies well below it, as in Hounsfield units."""
    if not (values := values[np.isfinite(values)]).size:
        return 0.0, 1.0
    low = float(np.quantile(values, 0.05))
    if low < -0.5 * np.quantile(values, 0.95):
        return low, low + display_limit(values - low)
    return 0.0, (max(float(values.max()), 0) / 2 if peaks else display_limit(values)) or 1.0


def _runs(marked: Array) -> Array:
    """The start and the stop of each run of true values."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
