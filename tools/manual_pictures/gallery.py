"""A picture of each worked study, from the results that it left in the current folder."""

import runpy
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import twin
from twin.plots.report.charts import COLOURS

EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "examples"


def _results(folder: str) -> twin.StudyResults:
    return twin.StudyResults.read(Path(folder) / "results.twin.h5")


def _panels(count: int, height: float = 3.3, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((9, height), layout="constrained")
    panels = figure.subplots(1, count, **options)
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _images(figure: Figure, panels: Any, images: dict[str, xr.DataArray], top: float, unit: str) -> None:
    for panel, (title, image) in zip(panels, images.items(), strict=True):
        shown = panel.pcolormesh(image.x, image.y, image.values, vmin=0, vmax=top, cmap="gray")
        panel.set(title=title, aspect="equal", xlabel="x (mm)", ylabel="y (mm)")
        panel.label_outer()
    figure.colorbar(shown, ax=list(panels), label=unit, extend="max", shrink=0.7)


def _bars(panel: Axes, names: Any, values: Any, errors: Any, form: str) -> None:
    bars = panel.barh(list(names), values, 0.6, xerr=errors, color=COLOURS[: len(names)], ecolor="0.2")
    panel.bar_label(bars, [form.format(each) for each in values], padding=4)
    panel.invert_yaxis()


def _detection(folder: str) -> Figure:
    """Each design's AUC, beside the ROC curve that it is the area of."""
    results = _results(folder)
    ranked = results.ranked()
    figure, (areas, curves) = _panels(2, 2.8, width_ratios=(1.7, 1))
    names = ranked.design.str.replace(" without its ", " without its\n")
    _bars(areas, names, ranked.task_auc, ranked.task_auc_error, "{:.2f}")
    areas.axvline(0.5, color="0.2", linestyle=":", linewidth=1)
    areas.set(xlim=(0, 1.17), xticks=[0, 0.5, 1], xticklabels=["0", "0.5, chance", "1"], xlabel="AUC")
    curves.plot([0, 1], [0, 1], color="0.2", linestyle=":", linewidth=1)
    for row, colour in zip(ranked.index, COLOURS, strict=False):
        roc = results.arrays(row)["task_roc"].value
        curves.plot(roc.false_alarms, roc, color=colour, linewidth=2)
    curves.set(xlabel="share of false alarms", ylabel="share of sand found", aspect="equal")
    return figure


def dual_energy() -> Figure:
    table = _results("dual-energy-study").table.rename(columns=lambda name: name.removeprefix("two scans.sources."))
    low, high, tin = table["low.spectrum.kvp"], table["high.spectrum.kvp"], table["high.spectrum.filters.Sn"]
    bound = table["cramer_rao.aluminium"]
    bound = bound / bound[(low == 95) & (high == 130) & (tin == 0)].item()
    groups = {
        "two voltages, in kV": tin == 0,
        "the same, with 0.6 mm of tin on the higher": tin > 0,
        "sandwich detector, 130 kV": table.design == "sandwich",
        "counting detector, 130 kV": table.design == "counting",
    }
    figure, panel = _panels(1, 4)
    for (label, rows), colour, marker in zip(groups.items(), COLOURS, "osD^", strict=False):
        panel.scatter(table.tube_load[rows] / 1e3, bound[rows], 45, colour, marker, label=label)
    for row in table.index[low.notna()]:
        place = table.tube_load[row] / 1e3, bound[row]
        panel.annotate(f"{low[row]:.0f} + {high[row]:.0f}", place, (6, -3), textcoords="offset points", fontsize=9)
    panel.set(xlabel="tube load (kJ)", ylabel="least noise in aluminium, over the preset's", xlim=(40, 235))
    panel.set_ylim(0, 1.08)
    panel.legend(frameon=False)
    return figure


def placement() -> Figure:
    results = _results("placement-check")
    images = {"truth": results.arrays(0)["truth"].value}
    titles = {"paper": "the paper's places", "found": "the search's places"}
    images |= {titles[design]: results.arrays(row)["image"].value for row, design in results.table.design.items()}
    figure, panels = _panels(3, 2.5, sharey=True)
    _images(figure, panels, images, 1.6, "density (g/cm³)")
    return figure


def diffraction() -> Figure:
    table = _results("diffraction-study").table
    preset = table.scatter_counts[(table.aperture == 0.2) & (table.angle_deg == 2.3)].item()
    figure, panel = _panels(1, 4)
    for (angle, rows), colour in zip(table.groupby("angle_deg"), COLOURS, strict=False):
        counts, widths = rows.scatter_counts / preset, 100 * rows.q_resolution
        panel.errorbar(counts, widths, 100 * rows.q_resolution_error, fmt="o-", color=colour, label=f"{angle:g}°")
        for aperture, *place in zip(rows.aperture, counts, widths, strict=True):
            panel.annotate(f"{aperture:g} mm", place, (5, -12), textcoords="offset points", fontsize=9)
    panel.set(xlabel="scatter counts, over the preset's", ylabel="width of a peak (% of its q)", xlim=(0, 7))
    panel.set_ylim(bottom=0)
    panel.legend(title="scattering angle", frameon=False)
    return figure


def five_scanners() -> Figure:
    ranked = _results("five-scanners-study").ranked("d_prime")
    figure, (known, unknown) = _panels(2, 2.8, sharey=True)
    names, bounds = ranked.design, ranked["cramer_rao.salt"]
    _bars(known, names, ranked.d_prime, ranked.d_prime_error, "{:,.0f}")
    known.set(xlabel="d′, with all else known; more is better", xlim=(0, 1.2 * ranked.d_prime.max()))
    finite = np.isfinite(bounds)
    errors = ranked["cramer_rao.salt_error"].where(finite, 0)
    bars = unknown.barh(names, bounds.where(finite, 0), 0.6, xerr=errors, color=COLOURS, ecolor="0.2")
    unknown.bar_label(bars, [f"{each:.3f}" if np.isfinite(each) else "cannot measure it" for each in bounds], padding=4)
    unknown.set(xlabel="least noise in salt (g/cm³); less is better", xlim=(0, 1.3 * bounds[finite].max()))
    unknown.locator_params("x", nbins=4)
    return figure


def backscatter() -> Figure:
    """That example stores nothing, so it is run here. The example of a method then takes the same scan."""
    unit, own = (runpy.run_path(str(EXAMPLES / name)) for name in ("backscatter_unit.py", "own_method.py"))
    scanner, scan = unit["scanner"], unit["scans"]["monte carlo"]
    methods = {"tv": scanner.reconstructor(), "own method": own["SteepestDescent"]()}
    images = {"truth": unit["parcel"].truth(scanner.default_grid)["density"]}
    for name, method in methods.items():
        result = method.reconstruct(scan)
        images[f"{name}: nmse {twin.score(result)['nmse']:.2f}"] = result.maps["density"]
    figure, panels = _panels(3, 2.3, sharey=True)
    _images(figure, panels, images, 1.4, "density (g/cm³)")
    return figure


STUDIES = {
    "gallery-demo": ["-m", "twin.cli", "demo"],
    "gallery-dual-energy": [str(EXAMPLES / "dual_energy_choices.py")],
    "gallery-placement": [str(EXAMPLES / "source_placement.py")],
    "gallery-diffraction": [str(EXAMPLES / "diffraction_trade_off.py")],
    "gallery-five-scanners": [str(EXAMPLES / "five_scanners.py")],
    "gallery-coded": [str(EXAMPLES / "coded_or_collimated.py")],
}
PICTURES = {
    "gallery-demo": lambda: _detection("twin-demo"),
    "gallery-dual-energy": dual_energy,
    "gallery-placement": placement,
    "gallery-diffraction": diffraction,
    "gallery-five-scanners": five_scanners,
    "gallery-coded": lambda: _detection("coded-study"),
    "gallery-backscatter": backscatter,
}
