"""What a study will try, and what it found."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from twin.base.errors import DataError
from twin.design.studies import comparison, variables
from twin.design.studies.results import StudyResults
from twin.design.studies.study import Study
from twin.plots.notebook.sheet import Sheet, sheet, words

_MOST_ROWS, _MOST_LABELS, _MOST_LINES = 12, 6, 8


def study_figure(study: Study) -> Sheet:
    rows: list[tuple[str, variables.Variable]] = [("designs", list(study._plan.designs)), *study._plan.varied.items()]
    shown = rows[:_MOST_ROWS]
    figure = sheet(8.4, 0.6 * len(shown) + 0.5)
    panel = figure.subplots()
    for row, (_, variable) in enumerate(shown):
        _draw_values(panel, row, variable)
    panel.set_yticks(range(len(shown)), [words(path, 36) for path, _ in shown])
    panel.set(xticks=[], xlim=(-0.12, 1.12), ylim=(len(shown) - 0.6, -0.7))
    panel.spines[:].set_visible(False)
    panel.tick_params(length=0)
    more = f"; {len(rows) - len(shown)} more settings vary" * (len(rows) > len(shown))
    panel.set_title(f"{words(study.name, 60)}: {study.size:,} point{'s' * (study.size != 1)}{more}", fontsize="medium")
    return figure


def _draw_values(panel: Axes, row: int, variable: variables.Variable) -> None:
    """Dots for a list, in its order. A bar for a range that is drawn from or searched."""
    if isinstance(variable, variables.Span) and (variable.steps is None or variable.steps > 100):
        values = [variable.at(share) for share in (0, 0.5, 1)]
        panel.plot([0, 1], [row, row], linewidth=6, color="C0", alpha=0.6)
    else:
        values = variables.listed(variable)
        dots = np.linspace(0, 1, min(len(values), 100))
        panel.plot(dots, np.full(len(dots), row), "o-", color="C0", linewidth=0.5, markersize=5)
    labelled = np.unique(np.linspace(0, len(values) - 1, _MOST_LABELS).round().astype(int))
    for index in labelled:
        text = words(value_text(values[index]), min(90 // len(labelled), 20))
        panel.text(index / max(len(values) - 1, 1), row - 0.18, text, ha="center", fontsize="small")


def value_text(value: Any) -> str:
    return str(getattr(value, "name", "") or getattr(value, "__name__", "") or comparison.number(value) or value)


def ranking_figure(results: StudyResults, goal: str | None) -> Sheet:
    (column, _), ranked, table = results._goal(goal), results.ranked(goal), results.table
    if ranked.empty:
        raise DataError("No design was evaluated and lies within the limits. See the table's failure column.")
    best, varied = ranked[:_MOST_ROWS], comparison.settings_of(results)
    numbers = [path for path in varied if pd.api.types.is_numeric_dtype(table[path]) and ranked[path].nunique() > 1]
    has_front = len(results._about["goals"]) == 2 and goal is None
    figure = sheet(9, max(0.28 * len(best) + 1.2, 3.2 if numbers or has_front else 0))
    left, *right = figure.subplots(1, 1 + bool(numbers or has_front), squeeze=False)[0]
    left.errorbar(_finite(best[column]), range(len(best)), xerr=_errors(best, column), fmt="o", capsize=3)
    left.set_yticks(
        range(len(best)), [words(f"#{row} {comparison.title(results, row)}", 40) for row in best.index], fontsize=9
    )
    left.set(xlabel=words(column), ylim=(len(best) - 0.5, -0.5))
    left.set_title("best first" + f", {len(best)} of {len(ranked):,}" * (len(ranked) > len(best)), fontsize="medium")
    left.grid(axis="y", alpha=0.3)
    if has_front:
        across, up = (results._goal(each)[0] for each in results._about["goals"])
        right[0].plot(_finite(ranked[across]), _finite(ranked[up]), ".", color="0.6")
        _draw_trend(right[0], results.front(), across, up, "the front")
        right[0].legend(frameon=False, fontsize="small")
    elif numbers:
        _draw_trends(right[0], ranked, numbers[0], column, [each for each in varied if each != numbers[0]])
    return figure


def _draw_trends(panel: Axes, rows: pd.DataFrame, across: str, up: str, others: list[str]) -> None:
    """A line for each design and set of the other settings; or, if those are many, only the points."""
    rows = rows[rows[across].notna()]
    differing = [each for each in ("design", *others) if rows[each].nunique(dropna=False) > 1]
    lines = rows.groupby(differing or ["design"], dropna=False)
    if lines.ngroups > _MOST_LINES:
        panel.plot(rows[across], _finite(rows[up]), ".")
        panel.set(xlabel=words(across), ylabel=words(up))
        return
    labels = [words(", ".join(filter(None, map(comparison.number, key))), 30) for key, _ in lines]
    for _, line in lines:
        _draw_trend(panel, line.sort_values(across), across, up)
    if differing:
        title = words(", ".join(each.rpartition(".")[2] for each in differing), 30)
        panel.legend(panel.containers, labels, title=title, frameon=False, fontsize=8, title_fontsize=8)


def _draw_trend(panel: Axes, rows: pd.DataFrame, across: str, up: str, label: str | None = None) -> None:
    style = "o-" if len(rows) <= 50 else "-"
    errors = _errors(rows, up) if len(rows) <= 1000 else None
    panel.errorbar(_finite(rows[across]), _finite(rows[up]), errors, fmt=style, markersize=4, label=label)
    panel.set(xlabel=words(across), ylabel=words(up))


def _finite(column: pd.Series) -> np.ndarray:
    return np.where(np.isfinite(values := column.to_numpy(float)), values, np.nan)


def _errors(rows: pd.DataFrame, column: str) -> np.ndarray:
    return np.nan_to_num(_finite(rows[f"{column}_error"]))
