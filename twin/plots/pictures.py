"""Pictures of results. They need no display."""

import textwrap
from collections.abc import Mapping
from itertools import cycle
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from twin.base.errors import unknown
from twin.design.scores import true_map
from twin.formats.atomic import replacing
from twin.plots.curves import Chart
from twin.plots.lettering import legend_entries, literal
from twin.plots.material_colours import brightness_of, coloured_by_atomic_number
from twin.plots.unseen import MAP as UNSEEN
from twin.plots.unseen import draw_veil
from twin.reconstruct.result import Reconstruction


def save_figure(figure: Figure, path: str | PathLike[str]) -> None:
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in ("png", "pdf", "svg", "jpg"):
        raise unknown("picture format", kind, ("png", "pdf", "svg", "jpg"))
    with replacing(path) as scratch:
        figure.savefig(scratch, format=kind, dpi=130)


def side_by_side(results: Mapping[str, Reconstruction], path: str | PathLike[str]) -> None:
    """The middle slice of each result beside the truth, if it is known, with one colour scale for each map."""
    first = next(iter(results.values()))
    names = [first.main, *(["photoelectric"] if first.main == "compton" else [])]
    rows = []
    for name in names:
        images = {"Truth": true_map(first, name)} if first.phantom is not None else {}
        images |= {title: result.maps[name] for title, result in results.items()}
        rows.append({title: middle_slice(image) for title, image in images.items()})
    window = occupied(next(iter(rows[0].values())))
    aspect = np.clip(np.ptp(window["y"]) / np.ptp(window["x"]), 0.4, 1.5)
    figure = Figure(
        (4.3 * len(rows[0]) + 1, (4 * aspect + 0.5) * len(rows) + 0.3 + 0.4 * (UNSEEN in first.maps)),
        layout="constrained",
    )
    panels = figure.subplots(len(rows), len(rows[0]), squeeze=False, sharex=True, sharey=True)
    key: list[Patch] = []
    for name, images, row in zip(names, rows, panels, strict=True):
        top = display_limit(images.get("Truth", list(images.values())[-1]).values)
        for (title, image), panel in zip(images.items(), row, strict=True):
            shown = show_slice(panel, image, top)
            panel.set(title=literal(f"{title}: {name}"), xlim=window["x"], ylim=window["y"])
            panel.label_outer()
            if title in results and UNSEEN in results[title].maps:
                key = draw_veil(panel, middle_slice(results[title].maps[UNSEEN])) or key
        figure.colorbar(shown, ax=row, label=literal(image.attrs.get("units", "")), extend="max", shrink=0.85)
    if key:
        figure.legend(handles=key, loc="outside lower center", frameon=False)
    save_figure(figure, path)


def middle_slice(image: xr.DataArray) -> xr.DataArray:
    image = image.sum("q", keep_attrs=True) if "q" in image.dims else image  # the scatter strength
    return image.isel(z=image.sizes["z"] // 2) if "z" in image.dims else image


def display_limit(values: np.ndarray) -> float:
    """A white level that shows the bulk of an object and lets a little metal saturate."""
    solid = values[values > 0.05 * np.quantile(values, 0.97)]
    return float(min(solid.max(), 1.5 * np.quantile(solid, 0.93))) if solid.size else 1.0


def show_slice(panel: Axes, image: xr.DataArray, top: float) -> AxesImage:
    up, across = image.dims
    (left, right), (bottom, upper) = (_span(image[dim].values) for dim in (across, up))
    panel.set(xlabel=f"{across} (mm)", ylabel=f"{up} (mm)")
    return panel.imshow(image.values, "gray", vmin=0, vmax=top, origin="lower", extent=(left, right, bottom, upper))


def show_in_colour(panel: Axes, atomic_number: xr.DataArray, electron_density: xr.DataArray) -> None:
    """A slice with hue from the first, and brightness from the second."""
    colours = coloured_by_atomic_number(atomic_number.values, brightness_of(electron_density.values))
    show_slice(panel, atomic_number, 1.0).set_data(colours)


def draw_chart(panel: Axes, chart: Chart, *, ink: str = "black", with_note: bool = False) -> None:
    """Results are bold, the truth is dashed in the colour `ink`, and the library's matches are thin."""
    colours = {"result": cycle(["C0", "C9", "C4", "C5"]), "match": cycle(["C1", "C2", "C6", "C8", "C3"])}
    for curve in chart.curves:
        colour, label = ink if curve.role == "truth" else next(colours[curve.role]), literal(curve.label)
        if not chart.x_label:
            panel.bar_label(panel.barh(label, curve.y[0], color=colour), fmt="%.3g", padding=3, color=ink)
            continue
        width, style, layer = {"result": (2.2, "-", 2), "truth": (1.2, "--", 4), "match": (1.0, "-", 3)}[curve.role]
        marker = ("x" if curve.role == "truth" else "o") if len(curve.x) == 1 else ""
        panel.plot(curve.x, curve.y, style, color=colour, linewidth=width, marker=marker, label=label, zorder=layer)
    title = "\n".join(textwrap.fill(line, 46) for line in chart.title.splitlines())
    panel.set_title(title, fontsize="medium", color=ink, parse_math=False)
    note = f"\n{textwrap.fill(chart.note, 44)}" if with_note and chart.note else ""
    if not chart.x_label:
        panel.set_xlabel(literal(chart.y_label + note))
        panel.invert_yaxis()
        panel.margins(x=0.15)
        return
    panel.set(xlabel=literal(chart.x_label + note), ylabel=literal(chart.y_label))
    panel.set_yscale("log" if chart.logarithmic else "linear")
    if not chart.logarithmic:
        panel.ticklabel_format(axis="y", scilimits=(-3, 4))
    if chart.x_label.startswith("q "):  # the axis may run far past what the scanner measured
        ends = [curve.x[curve.y != 0].max() for curve in chart.curves if curve.role == "result" and curve.y.any()]
        if ends and 0 < 1.3 * max(ends) < panel.get_xlim()[1]:
            panel.set_xlim(min(curve.x[0] for curve in chart.curves), 1.3 * max(ends))
    # Room above the curves, so that the legend covers none.
    low, high = panel.get_ylim()
    room = 1 / (1 - min(0.085 * len(chart.curves), 0.45))
    if chart.logarithmic:  # one stray photon must not add twenty decades
        values = np.concatenate([curve.y[curve.y > 0] for curve in chart.curves])
        low, high = (0.9 * max(values.min(), 1e-5 * values.max()), 1.1 * values.max()) if values.size else (0.1, 1)
    panel.set_ylim(low, low * (high / low) ** room if chart.logarithmic else low + (high - low) * room)
    panel.legend(*legend_entries(panel), loc="upper right", fontsize="small", frameon=False, labelcolor=ink)


def _span(centers: np.ndarray) -> tuple[float, float]:
    half = (centers[1] - centers[0]) / 2 if len(centers) > 1 else 0.5
    return centers[0] - half, centers[-1] + half


def occupied(image: xr.DataArray) -> dict[str, tuple[float, float]]:
    """Limits that leave out empty borders."""
    limits = {}
    for dim, other in "xy", "yx":
        low, high = _span(image[dim].values)
        held = image[dim].values[(image != 0).any(other).values]
        margin = 0.03 * (high - low)
        limits[dim] = (max(low, held[0] - margin), min(high, held[-1] + margin)) if len(held) else (low, high)
    return limits
