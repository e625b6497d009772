"""A scan's readings, as a picture and a curve for each detector."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from twin.data.measurement import Measurement
from twin.formats.lazy import is_lazy
from twin.plots.notebook import samples
from twin.plots.notebook.sheet import Sheet, sheet
from twin.plots.traces import picture_dims

_MOST_DETECTORS = 4
_MOST_READ = 2**25  # values, of a scan that stayed in its file


def scan_figure(scan: Measurement, detector: str | None, at: Mapping[str, Any], most: int = _MOST_DETECTORS) -> Sheet:
    names = list(scan.counts) if detector is None else [detector]
    having = [name for name in names if set(at) <= set(scan.counts[name].dims)] or names
    figure = sheet(9, 3.3 * len(having[:most]))
    for name, row in zip(having, figure.subfigures(len(having[:most]), squeeze=False)[:, 0], strict=False):
        counts = scan.counts[name]
        _draw_readings(row, name, counts if scan.absolute else counts.assign_attrs(units="any unit"), at)
    if len(names) > len(having[:most]):
        figure.suptitle(f"{len(having[:most])} of {len(names)} detectors", fontsize="medium")
    return figure


def _draw_readings(row: Any, name: str, counts: xr.DataArray, at: Mapping[str, Any]) -> None:
    block, sides, note = _sample(counts, at)
    summed = "energy" in block.dims and "energy" not in sides
    image = (block.sum("energy", min_count=1, keep_attrs=True) if summed else block).transpose(*sides)
    if len(sides) < 2:
        samples.draw_curve(panel := row.subplots(), image if sides else image.expand_dims(reading=[0]), "reading")
        panel.set_title(samples.title(name, image, note), fontsize="medium")
        return
    left, right = row.subplots(1, 2, width_ratios=(1.15, 1))
    known = image.values[np.isfinite(image.values)]
    low, high = (known.min(), np.quantile(known, 0.999)) if known.size else (0, 1)
    samples.draw_image(left, image, low, high if high > low else max(known.max(), low + 1))
    left.set_title(samples.title(name, image, "summed over energy" * summed, note), fontsize="medium")
    if "energy" in block.dims:
        curve = block.mean([dim for dim in block.dims if dim != "energy"], keep_attrs=True)
        right.set_title("mean of the readings in the picture", fontsize="medium")
    else:
        curve = image[len(image) // 2]
        right.set_title(samples.title("", curve), fontsize="medium")
    samples.draw_curve(right, curve, "reading")


def _sample(counts: xr.DataArray, at: Mapping[str, Any]) -> tuple[xr.DataArray, list[Any], str]:
    """Readings on the picture's sides and on any energy axis, with those sides and a note of what was skipped."""
    single = {dim: 0 for dim, size in counts.sizes.items() if size == 1 and dim not in at}
    free = counts.isel(single, drop=True).isel(samples.indices(counts, at))
    sides = picture_dims(free)
    block = free.isel({dim: (size - 1) // 2 for dim, size in free.sizes.items() if dim not in (*sides, "energy")})
    fewest = {}
    if is_lazy(counts.variable) and sides:  # a file may give only whole frames, however little of each is wanted
        outer, *inner = counts.dims[min(map(counts.dims.index, sides)) :]
        if outer not in ("row", "column", "pixel", "energy"):
            frames = max(_MOST_READ // int(np.prod([counts.sizes[dim] for dim in inner])), 8)
            fewest[outer] = -(-counts.sizes[outer] // frames)
    block, note = samples.thinned(block, sides, fewest)
    return block, sides, note
