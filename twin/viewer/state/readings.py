"""Pages of a measurement's readings, on their own axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from twin.data.measurement import Measurement
from twin.loading.exhibits import Exhibit
from twin.plots import traces
from twin.plots.curves import with_unit
from twin.viewer.state.pages import Axis, Layer, Page, picture_sides

_BY_KIND, _LINE_INTEGRALS = " by kind of scatter", " as line integrals"
_HINT = "Click a reading to plot it. Double-click to see its row of the system matrix in the volume."


class Reading(NamedTuple):
    """One number of a scan: its detector, and its index along each of that detector's axes."""

    detector: str
    place: dict[Any, int]


def reading_choices(scan: Measurement) -> dict[str, str]:
    """Each way to show the readings, with its detector."""
    choices: dict[str, str] = {}
    for name in scan.counts:
        forms = [_BY_KIND] * (scan.transport is not None) + [""] + [_LINE_INTEGRALS] * bool(scan.air[name].any())
        choices |= {name + form: name for form in forms}
    return choices


def readings_page(exhibit: Exhibit, choice: str) -> Page:
    assert exhibit.scan is not None
    scan = exhibit.scan
    name = reading_choices(scan)[choice]
    counts, form = scan.counts[name], choice.removeprefix(name)
    arrays = {with_unit(name, counts): counts}
    if form == _LINE_INTEGRALS:
        arrays = {f"{name}: −ln(counts/air)": scan.line_integrals(name)}
    elif form == _BY_KIND:
        arrays |= traces.kinds(scan, name)
    shown = traces.picture_dims(counts)
    dims = [*sorted((dim for dim in counts.dims if dim not in shown), key=lambda dim: dim != "energy"), *shown]
    axes = [Axis.of(counts[dim]) for dim in dims]
    if len(axes) == 1:
        axes.insert(0, Axis.of(xr.DataArray([0], dims="one row")))
    axes[-2:] = picture_sides(*axes[-2:])
    start, layers = traces.telling_reading(counts), []
    for title, array in arrays.items():
        values = array.transpose(*dims).values.astype(np.float32).reshape([len(axis.values) for axis in axes])
        limits = _limits(values, tuple(start[dim] for dim in dims[:-2]))
        layers.append(
            Layer("image", title, values, axes, {"colormap": "viridis", "contrast_limits": limits}, "readings")
        )
    note = " Each kind has its own colour scale." * (len(layers) > 1)
    return Page(layers, axes, start, per_cell=int(len(layers) > 1), hint=_HINT + note)


def reading_at(page: Page, detector: str, counts: xr.DataArray, point: Sequence[float]) -> Reading | None:
    place = {axis.dim: axis.step_at(world) for axis, world in zip(page.axes, point, strict=True)}
    if None in place.values():
        return None
    return Reading(detector, {dim: place[str(dim)] or 0 for dim in counts.dims})


def _limits(values: np.ndarray, first: tuple[int, ...]) -> tuple[float, float]:
    """From the picture that is shown first, or from all if that is empty. A few hot readings saturate."""
    for sample in values[first], values.ravel()[:: 1 + values.size // 2**20]:
        if (positive := sample[np.isfinite(sample) & (sample > 0)]).size:
            return 0.0, float(np.quantile(positive, 0.995))
    return 0.0, 1.0
