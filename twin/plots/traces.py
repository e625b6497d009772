"""How a detector's readings, which may have five axes, are laid out as a picture and as a curve."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from twin.data.measurement import Measurement
from twin.plots.curves import Chart, Curve, with_unit

_LONG = 16  # steps along an axis, for it to make a side of a picture


def picture_dims(counts: xr.DataArray) -> list[Any]:
    """The axes that run up and across a picture of the readings. There is only one if the readings have no more."""
    sizes = counts.sizes
    if min(sizes.get("row", 0), sizes.get("column", 0)) >= _LONG:
        return ["row", "column"]
    chosen = sorted(sizes, key=lambda dim: (sizes[dim] < _LONG or dim == "energy", -sizes[dim]))[:2]
    if len(chosen) == 2 and "energy" not in chosen and sizes[chosen[1]] < min(_LONG, sizes.get("energy", 0)):
        chosen[1] = "energy"
    return sorted(chosen, key=lambda dim: (dim != "energy", counts.dims.index(dim)))


def telling_reading(counts: xr.DataArray) -> dict[Any, int]:
    """Where to look first: the middle of each axis, but the fullest energy bin."""
    place = {dim: (size - 1) // 2 for dim, size in counts.sizes.items()}
    if "energy" in place:
        place["energy"] = int(counts.sum([dim for dim in counts.dims if dim != "energy"]).values.argmax())
    return place


def coordinate_text(dim: Any, value: Any, unit: str) -> str:
    shown = value if isinstance(value, str) else f"{round(float(value), 9) + 0.0:.5g}"
    return f"{dim} = {shown} {unit}".strip()


def kinds(scan: Measurement, name: str) -> dict[str, xr.DataArray]:
    """The expected readings by kind of scatter, if that is known. Kinds that add next to nothing are left out."""
    if scan.transport is None:
        return {}
    parts = scan.transport.parts[name]
    return {str(part["kind"].item()): part for part in parts if part.max() > 1e-12 * parts.max()}


def reading_chart(scan: Measurement, name: str, place: Mapping[Any, int]) -> Chart:
    """The readings through one: its spectrum if it has one, else across the picture. With their kinds, if known."""
    counts = scan.counts[name]
    along = "energy" if counts.sizes.get("energy", 0) > 2 else picture_dims(counts)[-1]
    fixed = {dim: index for dim, index in place.items() if dim != along}
    axis = counts[along]
    x = axis.values if axis.dtype.kind in "fiu" else np.arange(len(axis))
    curves = [Curve(name, "result", x, counts.isel(fixed).values)]
    parts = {kind: part.isel(fixed).values for kind, part in kinds(scan, name).items()}
    curves += [Curve(kind, "match", x, values) for kind, values in parts.items() if values.any()]
    title = ", ".join(
        coordinate_text(dim, counts[dim].values[index], counts[dim].attrs.get("units", ""))
        for dim, index in fixed.items()
        if counts.sizes[dim] > 1
    )
    picked = coordinate_text(along, axis.values[place[along]], axis.attrs.get("units", ""))
    note = f"At {picked} it reads {curves[0].y[place[along]]:.5g} {counts.attrs.get('units', '')}."
    note += " The kinds are expected values, without photon noise." * (len(curves) > 1)
    return Chart(title, with_unit(along, axis), with_unit("reading", counts), curves, note, len(curves) > 2)
