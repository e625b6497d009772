"""A study's results as something to look at: finding them, and each row's design and pictures."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import h5py
import pandas as pd
import xarray as xr

from twin.base.errors import FileError, TwinError
from twin.design.studies import comparison
from twin.design.studies.results import KIND, StudyResults
from twin.loading.exhibits import Exhibit, exhibits, unused
from twin.scene.phantom import Phantom

_FILE = "results.twin.h5"


@attrs.define(eq=False, kw_only=True)
class Row(Exhibit):
    """One design of a study. `pictures` are the slices that the study kept: "image", "truth" and any others."""

    study: StudyResults
    number: int
    pictures: Mapping[str, xr.DataArray]

    @property
    def title(self) -> str:
        return f"#{self.number}: {comparison.title(self.study, self.number)}"


def opened(things: Iterable[Any]) -> tuple[list[Exhibit], dict[str, StudyResults]]:
    """As `exhibits`, with the studies among the things apart, by title."""
    others: list[Any] = []
    studies: dict[str, StudyResults] = {}
    for thing in things:
        for title, item in thing.items() if isinstance(thing, Mapping) else [(None, thing)]:
            if (study := _study(item)) is None:
                others.append(item if title is None else {title: item})
            else:
                name = str(study._about["name"] if title is None else title)
                studies[unused(name, list(studies))] = study
    return exhibits(others), studies


def _study(thing: Any) -> StudyResults | None:
    if isinstance(thing, StudyResults):
        return thing
    if not isinstance(thing, str | PathLike):
        return None
    path = Path(thing).expanduser()
    if (path / "points").is_dir() and not (path / _FILE).exists():
        raise FileError(f"The study in {str(path)!r} has not finished: there is no {_FILE}. Run it again to go on.")
    path = path / _FILE if path.is_dir() else path
    return StudyResults.read(path) if holds_a_study(path) else None


def holds_a_study(path: Path) -> bool:
    with suppress(OSError), h5py.File(path, "r") as file:  # `load` says what is wrong with a file that will not open
        return str(file.attrs.get("kind")) == KIND
    return False


def best_first(study: StudyResults, goal: str | None = None) -> list[int]:
    """Every row: those that are ranked, then those that break a limit or stray, then those that failed."""
    ranked: Iterable[int] = []
    with suppress(TwinError):  # no design has the figure
        ranked = study.ranked(goal).index
    return list(dict.fromkeys([*ranked, *study.table.index[study.table.failure == ""], *study.table.index]))


def row_of(study: StudyResults, name: str, number: int) -> Row:
    pictures = {kind: each.value for kind, each in study.arrays(number).items() if "map" in each.value.attrs}
    scanner, phantom = study.scanner(number), _phantom(study, number)
    return Row(f"{name} #{number}", scanner, phantom, study=study, number=number, pictures=pictures)


def _phantom(study: StudyResults, number: int) -> Phantom | None:
    """A study keeps only the phantom that it starts from. A row's is known if it differs in settings alone."""
    table, changes = study.table, {}
    for column in comparison.settings_of(study):
        owner, _, path = column.removeprefix(f"{table.design[number]}.").partition(".")
        if owner == "phantom" and pd.notna(value := table[column][number]):
            changes[path] = value.item() if hasattr(value, "item") else value
    if (first := study._about["phantom"]) is not None and "" not in changes:
        with suppress(TwinError):  # as for an argument of the phantom's function
            return first.with_changes(changes)
    return None
