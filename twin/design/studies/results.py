"""A study's table, and its exports."""

import json
from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from twin.base.component import convert
from twin.base.errors import DataError, FileError, SettingError, unknown, warn
from twin.base.plotting import Summarised, plot
from twin.base.promises import public
from twin.design.merit.estimate import Estimate
from twin.design.studies import comparison, figures, tolerance
from twin.design.studies.builds import DESIGNED
from twin.design.studies.figures import parsed_goal
from twin.design.studies.store import Archive
from twin.formats import native
from twin.formats.atomic import replacing
from twin.scanner import Scanner
from twin.scene.phantom import Phantom

KIND = "StudyResults"
_FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r"


@public("answer arrays best differences figures front plot ranked read save scanner tolerances yields")
class StudyResults(Summarised):
    """What `Study.run` found. Its `table` is a pandas DataFrame with a row for each design.

    Its columns are `design`, the settings that vary, each figure with its `_error`, the `exposure` factor that met the
    budget, whether it is `allowed` by the limits, any `notes`, the reason for a `failure`, and the point's `key`.
    A task's figures also have `_low` and `_high`, the ends of their 95% interval.

    Examples:
        >>> import scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> study = twin.Study(scanner, "water_cylinder", figures=["counts"], equal=None, vary={"sources.mas": [1, 4]})
        >>> results = study.run()
        >>> results.ranked()["sources.mas"].tolist(), results.best().sources[0].mas
        ([4, 1], 4.0)
    """

    def __init__(self, table: pd.DataFrame, about: Mapping[str, Any], points: Archive) -> None:
        self.table, self._about, self._points = table, dict(about), points
        self._written: list[str] = []

    @property
    def figures(self) -> list[str]:
        """The columns that hold figures."""
        return [column for column in self.table if f"{column}_error" in self.table]

    def ranked(self, goal: str | None = None) -> pd.DataFrame:
        """The allowed rows, best first. A goal is a figure, by default the first, and may start with max or min.

        A search's finalists, whose figures are `fresh`, come before the rest. Builds that stray are left out.
        """
        column, sign = self._goal(goal)
        rows = self.table[self.table.allowed & self.table[column].notna()]
        rows = rows[rows.build == DESIGNED] if self._about.get("tolerances") else rows
        merit = figures.merit(f"{'max' if sign > 0 else 'min'} {column}", rows[column].to_numpy())
        searched = column in [parsed_goal(each)[0] for each in self._about["goals"]] and "fresh" in rows
        return rows.iloc[np.lexsort([-merit, *([~rows.fresh.to_numpy(bool)] if searched else [])])]

    def differences(self, goal: str | None = None) -> pd.DataFrame:
        """Each pair of the twelve best rows: which is `better`, by what `difference`, and if that is `significant`.

        `p` allows for the number of pairs. `more_cases` is how many more bags of each kind would probably settle it.
        """
        return comparison.differences(self, self.ranked(goal), *self._goal(goal))

    def answer(self, goal: str | None = None) -> str:
        """What the study found, in a sentence or two."""
        found = comparison.answer(self, self.ranked(goal), *self._goal(goal))
        if not self._about.get("tolerances"):
            return found
        return (f"{found} " if len(self.ranked(goal)) != 1 else "") + tolerance.answer(self, *self._goal(goal))

    def tolerances(self, goal: str | None = None) -> pd.DataFrame:
        """The study's tolerances, dearest first. The `cost` is what a figure loses if that one alone is at its size."""
        return tolerance.costs(self, *self._goal(goal))

    def yields(self) -> pd.DataFrame:
        """For each design, the share of its random builds that lie within the limits, with its 95% interval."""
        return tolerance.yields(self)

    def best(self, goal: str | None = None) -> Scanner:
        """The best design, as it was exposed."""
        if (rows := self.ranked(goal)).empty:
            raise DataError("No design was evaluated and lies within the limits. See the table's failure column.")
        return self.scanner(rows.index[0])

    def front(self, *goals: str) -> pd.DataFrame:
        """The designs that no other beats in both of two goals, by default the search's, ordered by the first."""
        goals = goals or tuple(self._about["goals"] or self.figures)[:2]
        if len(goals) != 2:
            raise SettingError(f"A trade-off front needs two goals, not {list(goals)}.")
        (first, _), (second, _) = map(self._goal, goals)
        rows = self.ranked(goals[0]).dropna(subset=second)
        rows = rows[rows.fresh] if "fresh" in rows and len(self._about["goals"]) == 2 else rows
        merits = [
            figures.merit(goal, rows[column].to_numpy()) for goal, column in zip(goals, (first, second), strict=True)
        ]
        rows, values = rows.iloc[order := np.lexsort([-merits[1], -merits[0]])], merits[1][order]
        return rows[values > np.maximum.accumulate(np.append(-np.inf, values))[:-1]]

    def scanner(self, row: int) -> Scanner:
        """The design in a row of the table, as it was exposed."""
        return self._points.scanner(self._key(row))

    def arrays(self, row: int) -> dict[str, Estimate]:
        """A row's curves, slices and confusion matrix, for the first phantom."""
        found = self._points.arrays(self._key(row))
        return {name: Estimate(parts["value"], parts.get("error")) for name, parts in found.items()}

    def plot(self, goal: str | None = None) -> Any:
        """A Matplotlib figure of the best designs by a goal, as for `ranked`, with their errors.

        Beside it is that figure against the first number that varies, or the front of a search for two goals.

        >>> import scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=8, columns=16)
        >>> study = twin.Study(scanner, "water_cylinder", figures=["tube_load"], equal=None)
        >>> with twin.cluster(workers=0):
        ...     figure = study.run(progress=False).plot()
        """
        return plot("ranking_figure", self, goal)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the table as .csv, everything as .h5, or the report as .html."""
        writers = {".csv": self._write_csv, ".h5": self._write_native, ".html": self._write_report}
        if (ending := Path(path).suffix.casefold()) not in writers:
            raise unknown("file ending", ending, writers)
        writers[ending](path)

    @classmethod
    def read(cls, path: str | PathLike[str]) -> "StudyResults":
        """Open what `save` wrote as .h5."""
        with native.reading(path) as file:
            if file.attrs.get("kind") != KIND:
                raise FileError(f"{str(path)!r} does not hold a study's results.")
            about = native.read_description(file["study"])
            about["phantom"] = convert(about["phantom"], Phantom | None)
            columns = {each.attrs["column"]: _decoded(each) for each in native.read_arrays(file["table"]).values()}
        return cls(pd.DataFrame(columns).rename_axis("row"), about, Archive(path))

    def _goal(self, goal: str | None) -> tuple[str, int]:
        if goal is None:
            if not self.figures:
                raise DataError(f"Every design failed. The first: {self.table.failure.iloc[0]}")
            goal = (self._about["goals"] or self.figures)[0]
        column, sign = parsed_goal(goal)
        if column not in self.figures:
            raise unknown("figure in this table:", column, self.figures)
        return column, sign

    def _key(self, row: int) -> str:
        if row not in self.table.index:
            raise SettingError(f"The table has the rows 0 to {len(self.table) - 1}, not {row!r}.")
        if self.table.failure[row]:
            raise DataError(f"Row {row} failed: {self.table.failure[row]}")
        return str(self.table.key[row])

    def _write_outputs(self, folder: Path) -> None:
        """One that cannot be written, as while a spreadsheet has it open, costs neither the others nor the results."""
        faults = []
        for name in "table.csv", "results.twin.h5", "report.html":
            try:
                self.save(folder / name)
                self._written.append(name)
            except OSError as error:
                faults.append(str(error))
        if faults:
            warn(f"{' '.join(faults)} The points are stored, so running the study again only writes its outputs.")

    def _write_csv(self, path: str | PathLike[str]) -> None:
        def inert(cell: Any) -> Any:
            """A spreadsheet would run text that starts like a formula."""
            return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell

        with replacing(path) as scratch:
            self.table.map(inert).rename(columns=inert).to_csv(scratch, encoding="utf-8-sig")

    def _write_native(self, path: str | PathLike[str]) -> None:
        with native.writing(path, KIND, study=self._about) as file:
            columns = {name: _encoded(column).assign_attrs(column=name) for name, column in self.table.items()}
            native.write_arrays(file, "table", columns)
            points = file.create_group("points")
            for key in self.table.key[self.table.failure == ""].unique():
                with self._points.group(key) as group:
                    _copy_point(group, points.create_group(key))

    def _write_report(self, path: str | PathLike[str]) -> None:
        text = plot("page", self)
        with replacing(path) as scratch:
            scratch.write_text(text, encoding="utf-8")

    def __repr__(self) -> str:
        return self.table.drop(columns=["allowed", "notes", "key"]).to_string(max_rows=40, max_colwidth=50)


def _copy_point(source: Any, target: Any) -> None:
    """Arrays are written anew, since HDF5 would not carry their links to the axes into another file."""
    for name in "summary", "scanner":
        source.copy(name, target)
    arrays = target.create_group("arrays")
    for name, group in native.members(source["arrays"]).items():
        native.write_arrays(arrays, name, native.read_arrays(group))


def _encoded(column: pd.Series) -> xr.DataArray:
    values = column.to_numpy()
    if values.dtype.kind == "O" and not all(isinstance(each, str) for each in values):
        with suppress(TypeError):  # a column that the user added may hold more than JSON can
            texts = np.array([json.dumps(each) for each in values])
            return xr.DataArray(texts, dims="row", attrs={"encoding": "json"})
    return xr.DataArray(values, dims="row")


def _decoded(array: xr.DataArray) -> Any:
    return list(map(json.loads, array.values)) if array.attrs.get("encoding") == "json" else array.values
