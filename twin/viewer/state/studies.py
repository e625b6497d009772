"""A study's table, and the page of one row's pictures."""

from contextlib import suppress
from functools import partial
from typing import Any

import xarray as xr

from twin.base.errors import TwinError
from twin.design.studies import comparison
from twin.design.studies.exhibits import Row, best_first, row_of
from twin.design.studies.results import StudyResults
from twin.plots.curves import with_unit
from twin.plots.pictures import display_limit
from twin.plots.report.page import with_error
from twin.viewer.state.looks import Q_AGAINST_X, image_layer
from twin.viewer.state.pages import Axis, Page, picture_sides
from twin.viewer.state.sheets import Column, Sheet, figure_heading


def sheet(study: StudyResults) -> Sheet:
    table = study.table

    def setting(name: str) -> Column:
        steps = name.split(".")
        heading = ".".join(steps[: len(steps) // 2]) + ".\n" * (len(steps) > 1) + ".".join(steps[len(steps) // 2 :])
        return Column(heading, lambda row: comparison.number(table[name][row]))

    def figure(name: str) -> Column:
        heading, unit, about = figure_heading(name, table[name])
        values, errors = table[name] / unit, table[f"{name}_error"] / unit
        order = partial(best_first, study, name)
        return Column(heading, lambda row: with_error(values[row], errors[row]), about=about, order=order)

    columns = [Column("#", str, order=lambda: list(table.index))]
    columns += map(setting, ["design"] * (table.design.nunique() > 1) + comparison.settings_of(study))
    columns += map(figure, study.figures)
    if study._about["equal"]:
        about = f"The photons over the design's own, for an equal {study._about['equal'].replace('_', ' ')}."
        columns.append(setting("exposure")._replace(about=about))
    columns.append(Column("remarks", partial(_remark, study), partial(remarks, study)))
    return Sheet(columns, best_first(study))


def _remark(study: StudyResults, row: int) -> str:
    own = study.table.loc[row]
    return "failed" if own.failure else "outside the limits" if not own.allowed else "has notes" * bool(own.notes)


def remarks(study: StudyResults, row: int) -> str:
    own = study.table.loc[row]
    return str(own.failure or ("It lies outside the study's limits. " * (not own.allowed) + own.notes))


def answer(study: StudyResults) -> str:
    """With two goals there is a front, and no one answer."""
    with suppress(TwinError):
        return study.answer() * (len(study._about["goals"]) != 2)
    return ""


def picture_choices(row: Row) -> list[str]:
    return sorted((kind for kind in row.pictures if kind != "truth"), key=lambda kind: kind != "image")


def pictures_page(row: Any, kind: str) -> Page:
    """After the truth, and before the best design's picture if that can share its scale."""
    image = row.pictures[kind]
    shown = {"truth": row.pictures["truth"]} if kind == "image" else {}
    shown[row.title] = image
    if (first := best_first(row.study)[0]) != row.number:
        best = row_of(row.study, "", first)
        if (other := best.pictures.get(kind)) is not None and (other.dims, other.map) == (image.dims, image.map):
            shown[f"first, {best.title}"] = other
    scaled_by, against_q = next(iter(shown.values())).values, image.dims[0] == "q"
    top = (0.6 * float(scaled_by.max()) or 1.0) if against_q else display_limit(scaled_by)
    name = Q_AGAINST_X if against_q else image.map
    layers = [image_layer(title, each, _axes(each), top, name, role="kept") for title, each in shown.items()]
    summed = ", summed over q" * (image.map == "scatter" and not against_q)
    hint = f"{with_unit(image.map, image)}{summed}: the slice that the study kept."
    return Page(layers, layers[0].axes, per_cell=int(len(layers) > 1), linked=True, hint=hint)


def _axes(image: xr.DataArray) -> list[Axis]:
    up, across = (Axis.of(image[dim]) for dim in image.dims)
    return [up, across] if up.unit == across.unit == "mm" else picture_sides(up, across)
