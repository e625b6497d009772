"""Running a study's points: those that are stored are read, and the rest go to the workers."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from twin.base.cluster import Cluster
from twin.base.component import Component
from twin.base.errors import TwinError, collected_warnings, unknown
from twin.base.reprs import in_full
from twin.design.studies import cases
from twin.design.studies.builds import Build
from twin.design.studies.evaluation import concluded, evaluate, exposed
from twin.design.studies.figures import OWN_COLUMNS, known
from twin.design.studies.keys import key_of
from twin.design.studies.point import Point, Record
from twin.design.studies.store import Store

Choice = tuple[str, dict[str, Any]]  # a design's name, and the values of what varies
Limits = Mapping[str, Mapping[str, float]]
_TOGETHER = 48  # designs that share each bag of a task


class Run:
    """Collects the rows of a table. It holds only their numbers, so memory stays flat."""

    def __init__(
        self, build: Callable[..., Point], store: Store, cluster: Cluster, report: Callable[..., None]
    ) -> None:
        self._build, self._store, self._cluster, self._report = build, store, cluster, report
        self.rows: list[dict[str, Any]] = []
        self.computed = self._finished = 0

    def add(self, choices: Iterable[Choice]) -> None:
        def new_rows() -> Iterator[dict[str, Any]]:
            for design, values in choices:
                self.rows.append(
                    {"design": design, "values": {k: _cell(v) for k, v in values.items()}, "choice": values}
                )
                yield self.rows[-1]

        self._fill(new_rows(), fresh=False)

    def score_afresh(self, rows: list[dict[str, Any]]) -> None:
        """Replace the rows' figures by those from bags and noise that no other row has met."""
        for row in rows:
            row |= {"searched": row.pop("figures"), "intervals": {}}
        self._finished -= len(rows)
        self._fill(rows, fresh=True)

    def _fill(self, rows: Iterable[dict[str, Any]], *, fresh: bool) -> None:
        waiting: dict[str, list[dict[str, Any]]] = {}

        def missing() -> Iterator[tuple[str, Point]]:
            for row in rows:
                try:
                    with collected_warnings() as notes:
                        point = self._build(row["design"], row["choice"], fresh=fresh)
                except Exception as error:  # a user's own function may raise anything
                    self._finish([row], error)
                    continue
                row |= {"key": (key := key_of(point)), "notes": notes}
                if key in waiting:
                    waiting[key].append(row)
                elif (summary := self._store.summary(key)) is not None:
                    self._finish([row], summary)
                else:
                    waiting[key] = [row]
                    yield key, point

        for key, found in self._evaluated(missing()):
            self.computed += 1
            self._finish(waiting.pop(key), found if isinstance(found, Exception) else self._store.add(key, found))

    def _evaluated(self, points: Iterator[tuple[str, Point]]) -> Iterator[tuple[str, Record | Exception]]:
        if (first := next(points, None)) is None:
            return
        points = chain([first], points)
        if first[1].task is None:
            yield from self._cluster.as_finished(evaluate, points)
        while batch := list(islice(points, _TOGETHER)):
            yield from self._through_task(batch)

    def _through_task(self, batch: list[tuple[str, Point]]) -> Iterator[tuple[str, Record | Exception]]:
        """A design's cases are too many for one job, so they go to the workers one by one."""
        outcomes, jobs = dict(self._cluster.as_finished(exposed, batch)), []
        yield from ((key, each) for key, each in outcomes.items() if isinstance(each, Exception))
        ready = {key: outcomes[key].point for key, _ in batch if not isinstance(outcomes[key], Exception)}
        for key, found in cases.run(
            ready, self._store, self._cluster, lambda share: self._report(self._finished + share * len(ready))
        ):
            if isinstance(found, Exception):
                yield key, found
            else:
                design = outcomes[key]._replace(notes=outcomes[key].notes + found.notes)
                jobs.append((key, (design, found.readings, found.pictures)))
        yield from self._cluster.as_finished(concluded, jobs)

    def _finish(self, rows: list[dict[str, Any]], outcome: Mapping[str, Any] | Exception) -> None:
        for row in rows:
            if isinstance(outcome, Exception):
                named = "" if isinstance(outcome, TwinError) else f"{type(outcome).__name__}: "
                row["failure"] = f"{named}{outcome}"
            else:
                row |= {**outcome, "notes": row["notes"] + outcome["notes"]}
        self._finished += len(rows)
        self._report(self._finished)

    def table(self, order: list[str], limits: Limits) -> pd.DataFrame:
        rows = self.rows
        columns: dict[str, Any] = {"design": [row["design"] for row in rows]}
        figures = list(dict.fromkeys(name for row in rows for name in row.get("figures", ())))
        figures.sort(key=lambda column: order.index(column.partition(".")[0]))
        taken = {*OWN_COLUMNS, *figures, *(f"{name}_error" for name in figures)}
        for path in dict.fromkeys(path for row in rows for path in row["values"]):
            columns[f"scanner.{path}" if path in taken else path] = [row["values"].get(path) for row in rows]
        for name in figures:
            pairs = np.array([row.get("figures", {}).get(name, (np.nan, np.nan)) for row in rows], float)
            if (
                name.endswith("_error") and name.removesuffix("_error") in figures
            ):  # that column holds the other's error
                name = f"{name}_figure"
            columns[name], columns[f"{name}_error"] = pairs.T
            if any(name in row.get("intervals", ()) for row in rows):
                ends = [row.get("intervals", {}).get(name, (np.nan, np.nan)) for row in rows]
                columns[f"{name}_low"], columns[f"{name}_high"] = np.array(ends, float).T
        if any("searched" in row for row in rows):
            columns["fresh"] = ["searched" in row for row in rows]
        columns |= {
            "exposure": [row.get("exposure", np.nan) for row in rows],
            "allowed": [is_allowed(row, limits) for row in rows],
            "notes": [" ".join(row.get("notes", ())) for row in rows],
            "failure": [row.get("failure", "") for row in rows],
            "key": [row.get("key", "") for row in rows],
        }
        return pd.DataFrame(columns).rename_axis("row")


def is_allowed(row: Mapping[str, Any], limits: Limits) -> bool:
    """A limit on a figure with several columns holds for each."""
    return "figures" in row and all(each <= 0 for each in excesses(row, limits).values())


def excesses(row: Mapping[str, Any], limits: Limits) -> dict[str, float]:
    """By how much a row breaks each limit, as a share of it. It is infinite for a figure that the row lacks."""
    found = {}
    for name, limit in limits.items():
        values = [
            pair[0] for column, pair in row.get("figures", {}).items() if name in (column, column.partition(".")[0])
        ]
        if not values and "figures" in row and not row["notes"]:
            raise unknown("figure to limit:", name, row["figures"])
        if (about := known(name)) and about.best == "zero" and "least" not in limit:  # a bias goes by its size
            values = list(map(abs, values))
        for word, bound in limit.items():
            worst = np.max((np.array(values or [np.nan]) - bound) * (1 if word == "most" else -1)) / (abs(bound) or 1)
            found[f"{name} {word}"] = np.inf if np.isnan(worst) else float(worst)
    return found


def _cell(value: Any) -> Any:
    """Numbers stay numbers, and all else becomes text."""
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, bool | int | float | str):
        return value
    return (getattr(value, "name", "") if isinstance(value, Component | Build) else "") or in_full(value)
