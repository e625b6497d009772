"""One picture of whatever the viewer can open, for when there is no display."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from twin.base.errors import DataError
from twin.data.measurement import Measurement
from twin.design.studies.exhibits import Row, best_first, row_of
from twin.design.studies.results import StudyResults
from twin.loading.exhibits import Exhibit
from twin.plots import curves, drawing, pictures, traces, volumes
from twin.plots.lettering import legend_entries, literal
from twin.plots.radiographs import colour_key, draw_radiographs
from twin.plots.report.page import with_error
from twin.plots.solids import Matter, draw_solids
from twin.plots.unseen import draw_veil
from twin.reconstruct.result import Reconstruction

_STUDY_ROWS = 4
_IN_COLOUR = "hue from Z, brightness from density"


def save_overview(
    exhibits: list[Exhibit], path: str | PathLike[str], studies: Mapping[str, StudyResults] | None = None
) -> None:
    """A row for each result, scanner, phantom and best design; for a scan's radiographs, or else each detector."""
    for name, study in (studies or {}).items():
        exhibits = exhibits + [row_of(study, name, number) for number in _drawn_rows(study)]
    rows: list[tuple[Exhibit, Any]] = [
        (each, detector)
        for each in exhibits
        for detector in (each.scan.counts if each.scan and not each.shows_radiographs else [None])
    ]
    heights = [1 + _has_second_line(each.result) for each, _ in rows]
    figure = Figure((18, 5.2 * sum(heights)), layout="constrained")
    parts = figure.subfigures(len(rows), squeeze=False, height_ratios=heights)[:, 0]
    for (exhibit, detector), row in zip(rows, parts, strict=True):
        row.suptitle(exhibit.name, parse_math=False, fontweight="bold")
        if isinstance(exhibit, Row):
            _study_row(row, exhibit)
        elif exhibit.result is not None:
            _result(row, exhibit.result)
        elif exhibit.scan is not None and exhibit.shows_radiographs:
            draw_radiographs(row, exhibit.scan.radiographs())
        elif exhibit.scan is not None:
            _readings(row, exhibit.scan, detector)
        elif exhibit.scanner is not None:
            panels = row.subplots(1, 2)
            _hardware(panels, exhibit)
            row.legend(*legend_entries(panels[1]), loc="outside right center", frameon=False)
        elif exhibit.phantom is not None:
            density = volumes.Truth(exhibit.phantom, volumes.grid_round(exhibit.phantom)).map("density")
            plane, (left, right) = density.isel(volumes.telling_slice(density)).compute(), row.subplots(1, 2)
            row.colorbar(_image(left, plane, "density", pictures.display_limit(plane.values)), label="g/cm³")
            pictures.draw_chart(right, _line_chart("density", {"phantom": plane}, plane.sizes["y"] // 2))
    pictures.save_figure(figure, path)


def _hardware(panels: Sequence[Axes], exhibit: Exhibit) -> None:
    assert exhibit.scanner is not None
    for panel, axes in zip(panels, ([0, 1], [2, 1]), strict=True):
        drawing.draw_view(panel, axes, exhibit.scanner, exhibit.scanner.grid, exhibit.phantom)


def _drawn_rows(study: StudyResults) -> list[int]:
    if not (rows := [number for number in best_first(study) if not study.table.failure[number]]):
        raise DataError(f"Every design of the study failed. The first: {study.table.failure.iloc[0]}")
    return rows[:_STUDY_ROWS]


def _study_row(row: Any, design: Row) -> None:
    table, number = design.study.table, design.number
    figures = [
        f"{name} = {with_error(table[name][number], table[f'{name}_error'][number])}" for name in design.study.figures
    ]
    row.suptitle(f"{design.title}\n{',   '.join(figures)}", parse_math=False, fontweight="bold", wrap=True)
    panels = row.subplots(1, 2 + len(design.pictures))
    _hardware(panels[:2], design)
    for panel, (kind, image) in zip(panels[2:], design.pictures.items(), strict=True):
        top = pictures.display_limit(design.pictures["truth" if kind == "image" else kind].values)
        shown = _image(panel, image, f"{kind}: {image.attrs['map']}", top)
        row.colorbar(shown, label=literal(image.attrs.get("units", "")), extend="max", shrink=0.7)


def _has_second_line(result: Reconstruction | None) -> bool:
    return result is not None and (volumes.is_volume(result.grid) or volumes.tells_atomic_number(result))


def _result(row: Any, result: Reconstruction) -> None:
    name, grid = result.main, result.grid
    images = {"result": volumes.volume(result, name)}
    if result.phantom and (truth := curves.truth_of(result.phantom, grid).like(name, result)) is not None:
        images["truth"] = truth
    place = volumes.telling_slice(list(images.values())[-1])
    planes = {title: image.isel(place).compute() for title, image in images.items()}
    top = pictures.display_limit(list(planes.values())[-1].values)
    lines = row.add_gridspec(1 + _has_second_line(result))
    panels = lines[0].subgridspec(1, len(images) + 2).subplots()
    unseen, key = volumes.unseen_in(result, name), []
    for (title, plane), panel in zip(planes.items(), panels, strict=False):
        if name == "scatter" and volumes.is_one_line(result):
            plane = volumes.against_q(images[title], result)
        shown = _image(panel, plane, f"{title}: {name}", top)
        if title == "result" and unseen is not None:
            key += draw_veil(panel, volumes.over(unseen[place["z"]], plane))
    row.colorbar(
        shown, ax=panels[: len(images)], label=literal(plane.attrs.get("units", "")), extend="max", shrink=0.85
    )
    y, x = volumes.inside_something(list(planes.values())[-1].values, top)
    if "y" in plane.dims:
        panels[0].axhline(grid.axis("y")[y], color="C1", linewidth=0.6)
        panels[0].plot(grid.axis("x")[x], grid.axis("y")[y], "+", color="C1", markersize=12)
    pictures.draw_chart(panels[-2], _line_chart(name, planes, y))
    voxel = np.ravel_multi_index(([place["z"]], [y], [x]), tuple(grid.counts_xyz[::-1]))
    pictures.draw_chart(panels[-1], curves.region_chart({"result": (result, np.asarray(voxel))}), with_note=True)
    if volumes.is_volume(grid):
        key += _volume(lines[1].subgridspec(1, 4).subplots(), result, place | {"y": y, "x": x}, top)
    elif volumes.tells_atomic_number(result):
        key += _in_colour(lines[1].subgridspec(1, len(images), wspace=0).subplots(squeeze=False)[0], result, place["z"])
    if key := list({each.get_label(): each for each in key}.values()):
        row.legend(handles=key, loc="outside lower center", ncols=len(key), frameon=False)


def _in_colour(panels: Sequence[Axes], result: Reconstruction, depth: int) -> list[Patch]:
    names = volumes.ATOMIC_NUMBER, volumes.ELECTRONS
    pairs = {"result": [volumes.volume(result, name)[depth] for name in names]}
    if result.phantom is not None:
        pairs["truth"] = [curves.truth_of(result.phantom, result.grid).map(name)[depth] for name in names]
    window = pictures.occupied(list(pairs.values())[-1][1])
    for panel, (title, pair) in zip(panels, pairs.items(), strict=True):
        pictures.show_in_colour(panel, *pair)
        panel.set(xlim=window["x"], ylim=window["y"])
        panel.set_title(f"{title}: {_IN_COLOUR}", fontsize="medium")
    unseen = volumes.unseen_in(result, names[0])
    return colour_key() + draw_veil(panels[0], None if unseen is None else unseen[depth])


def _volume(panels: Sequence[Axes], result: Reconstruction, place: dict[Any, int], top: float) -> list[Patch]:
    """Three planes through a voxel, and the dense objects."""
    name = volumes.ATOMIC_NUMBER if volumes.tells_atomic_number(result) else result.main
    image = volumes.volume(result, name).isel({dim: at for dim, at in place.items() if dim not in volumes.SPACE})
    density, unseen, key = volumes.density_beside(result, name), volumes.unseen_in(result, name), []
    for panel, (cut, sides) in zip(panels, volumes.PLANES.items(), strict=False):
        plane, dense, hidden = (
            None if each is None else each.isel({cut: place[cut]}).transpose(*sides)
            for each in (image, density, unseen)
        )
        assert plane is not None
        if dense is None:
            pictures.show_slice(panel, plane, top)
        else:
            pictures.show_in_colour(panel, plane, dense)
        panel.set_title(
            f"{name if dense is None else _IN_COLOUR}\n{_fixed(plane)}", fontsize="medium", parse_math=False
        )
        key += draw_veil(panel, hidden)
    matter = Matter(image, None, unseen) if density is None else Matter(density, image, unseen)
    draw_solids(panels[-1], matter.solids())
    panels[-1].set_title("the dense objects", fontsize="medium")
    return key + [Patch(color=colour, label=literal(label)) for label, colour in matter.legend.items()]


def _line_chart(name: str, planes: dict[str, xr.DataArray], y: int) -> curves.Chart:
    lines = [
        curves.Curve(title, "truth" if title == "truth" else "result", plane["x"].values, plane.values[y])
        for title, plane in planes.items()
    ]
    first = next(iter(planes.values()))
    return curves.Chart(f"Along {_fixed(first.isel(y=y))}", "x (mm)", curves.with_unit(name, first), lines)


def _fixed(image: xr.DataArray) -> str:
    return ", ".join(
        traces.coordinate_text(dim, axis.item(), axis.attrs.get("units", ""))
        for dim, axis in image.coords.items()
        if axis.ndim == 0
    )


def _image(panel: Axes, image: xr.DataArray, title: str, top: float | None) -> Any:
    if image.dims == ("y", "x"):
        shown: Any = pictures.show_slice(panel, image, top or 1.0)
    else:
        up, across = (image[dim] for dim in image.dims)
        rising = [each.dtype.kind in "fiu" and (np.diff(each.values) > 0).all() for each in (across, up)]
        places = [each.values if ok else np.arange(len(each)) for each, ok in zip((across, up), rising, strict=True)]
        labels = [
            curves.with_unit(each.name, each) if ok else f"{each.name} (index)"
            for each, ok in zip((across, up), rising, strict=True)
        ]
        shown = panel.pcolormesh(*places, image.values, cmap="gray", vmin=top and 0, vmax=top, rasterized=True)
        panel.set(xlabel=literal(labels[0]), ylabel=literal(labels[1]))
    panel.set_title(f"{title}\n{_fixed(image)}", fontsize="medium", parse_math=False)
    return shown


def _readings(row: Any, scan: Measurement, name: str) -> None:
    counts = scan.counts[name]
    dims, place = traces.picture_dims(counts), traces.telling_reading(counts)
    panels = row.subplots(1, 2)
    image = counts.isel({dim: index for dim, index in place.items() if dim not in dims}).transpose(*dims)
    shown = _image(panels[0], image if image.ndim == 2 else image.expand_dims(row=[0]), name, None)
    row.colorbar(shown, label=literal(counts.attrs.get("units", "")))
    pictures.draw_chart(panels[1], traces.reading_chart(scan, name, place), with_note=True)
