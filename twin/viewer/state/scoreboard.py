"""What each run cost and how good it is, by the studies' own figures."""

import weakref
from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np

from twin.base.errors import DataError, TwinError
from twin.design.merit.image_quality import ImageQuality
from twin.design.studies import figures
from twin.design.studies.point import Point
from twin.loading.exhibits import Exhibit
from twin.plots.report.page import with_error
from twin.scene.phantom import Phantom
from twin.viewer.state.design import Design
from twin.viewer.state.jobs import Job
from twin.viewer.state.sheets import Column, Sheet, figure_heading

COSTS = "dose", "tube_load", "scan_time"
OPENED = "as opened"
USUAL = "nmse", "ssim"
_AT_A_FREQUENCY = "detector_mtf", "detector_nps"  # a study chooses it; at zero they say nothing
OF_REGIONS = "cnr", "noise", "coverage", "sensitivity"
_WITHOUT_PHANTOM = "tube_load", "scan_time", "power_share"
_REPEATS = 3  # scans, between which the noise shows
_MOST_SCORED = 2**25  # values in a map; scoring holds several copies in double precision
_SAME_DOSE = 0.05  # a dose is known to 1%
_Found = dict[str, tuple[float, float]]


def offered(*, radiographs: bool) -> dict[str, str]:
    """The figures that one design has by itself, each with what it is. The rest need a study."""
    names = [name for name, each in figures.FIGURES.items() if {"method", "region"} >= set(each.needs)]
    names += sorted(figures.ENGINELESS - figures.FIGURES.keys()) * radiographs
    known = {name: figures.known(name) for name in names if name not in (*COSTS, *_AT_A_FREQUENCY)}
    return {name: each.about.replace("the study's", "zero") for name, each in known.items() if each}


@attrs.define(eq=False)
class Entry:
    """A row. It does not keep its run's images alive. `found` has each figure's columns, or why there are none."""

    name: str
    design: Design
    changes: str
    exposure: float
    main: str
    absolute: bool
    exhibit: "weakref.ref[Exhibit]"
    found: dict[tuple[str, str | None], _Found | str] = attrs.field(factory=dict)

    def measure(self, name: str, region: str | None) -> _Found:
        design, known = self.design, figures.known(name)
        assert known is not None
        if design.phantom is None and not (name in _WITHOUT_PHANTOM and self.absolute):
            raise DataError("A measured scan has no phantom." if self.absolute else "This scan's exposure is unknown.")
        if "region" in known.needs and region is None:
            raise DataError("Choose a region under Figures.")
        trial = figures.Trial(_point(design, region), 0)
        if "method" in known.needs and self.main in ("readings", "radiographs"):
            raise DataError("This run has no reconstruction.")
        if "method" in known.needs and name != "noise":  # which takes several scans of its own
            if (exhibit := self.exhibit()) is None or (result := exhibit.result) is None:
                raise DataError("This run's images are closed. Run it again.")
            if (image := result.maps[result.main]).size > _MOST_SCORED:
                raise DataError(f"A map of shape {image.shape} is too large to score here. Use twin.score.")
            trial.quality = ImageQuality(result)
        return figures.measured(name, [trial])


class Scoreboard:
    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.chosen: Sequence[str] = USUAL
        self.region: str | None = None

    def add(self, exhibit: Exhibit, design: Design, changes: str, exposure: float = 1.0) -> None:
        """`exposure` is the factor with which the design made the exhibit."""
        assert exhibit.scanner is not None
        design = attrs.evolve(design, scanner=design.scanner if exposure == 1 else exhibit.scanner, scan=None)
        kind = "radiographs" if exhibit.shows_radiographs else "readings"
        main = kind if exhibit.result is None else exhibit.result.main
        absolute = exhibit.phantom is not None or (exhibit.scan is not None and exhibit.scan.absolute)
        self.entries.append(Entry(exhibit.name, design, changes, exposure, main, absolute, weakref.ref(exhibit)))

    def holds(self, exhibit: Exhibit) -> bool:
        return any(entry.exhibit() is exhibit for entry in self.entries)

    def _key(self, name: str) -> tuple[str, str | None]:
        return name, self.region if name in OF_REGIONS else None

    def fill(self) -> Job:
        """Works out what the table lacks, the newest run first."""
        keys = [self._key(name) for name in (*self.chosen, *COSTS)]
        missing = [(entry, key) for entry in self.entries[::-1] for key in keys if key not in entry.found]

        def work(job: Job) -> None:
            for entry, key in missing:
                job.report(f"Working out {key[0]} of {entry.name}")
                try:
                    entry.found[key] = entry.measure(*key)
                except TwinError as refusal:  # one figure that does not apply must not cost the others
                    entry.found[key] = str(refusal)

        return Job(work)

    def value(self, row: int, name: str) -> tuple[float, float]:
        """With its standard error. It is NaN if there is none."""
        found = self.entries[row].found.get(self._key(name))
        return found[name] if isinstance(found, dict) else (np.nan, np.nan)

    def sheet(self) -> Sheet:
        entries = list(self.entries)
        columns = [Column("result", lambda row: entries[row].name), *map(self._column, COSTS)]
        if any(each.exposure != 1 for each in entries):
            about = "The photons, over those of the settings as typed."
            columns.append(Column("exposure", lambda row: f"× {entries[row].exposure:.3g}", about=about))
        columns.append(Column("map", lambda row: entries[row].main, about="What figures of the image are of."))
        columns += [*map(self._column, self.chosen), Column("changes", lambda row: entries[row].changes)]
        return Sheet(columns, range(len(entries)))

    def _column(self, name: str) -> Column:
        key = self._key(name)
        heading, unit, about = figure_heading(name, [self.value(row, name)[0] for row in range(len(self.entries))])
        found = [entry.found.get(key) for entry in self.entries]

        def cell(row: int, *, in_full: bool = False) -> str:
            if not isinstance(own := found[row], dict):
                return (own or "") if in_full else "…" if own is None else "–"
            value, error = np.divide(own[name], unit)
            return with_error(value, error) if in_full else f"{value:.3g}"

        return Column(heading + f"\nin {key[1]}" * bool(key[1]), cell, partial(cell, in_full=True), about)

    def caution(self) -> str:
        """If the last run's dose is not that of the design that it started from."""
        start = max((row for row, each in enumerate(self.entries) if each.changes == OPENED), default=0)
        if start >= len(self.entries) - 1:
            return ""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.divide(self.value(-1, "dose")[0], self.value(start, "dose")[0])
        if not np.isfinite(ratio) or abs(ratio - 1) < _SAME_DOSE:
            return ""
        names = self.entries[-1].name, self.entries[start].name
        return f"The dose of {names[0]} is {ratio:.3g} times that of {names[1]}. Exposure can make them equal."


def _point(design: Design, region: str | None) -> Point:
    quiet = {"progress": False}
    return Point(
        scanner=design.scanner,
        phantoms=(design.phantom or Phantom(()),),
        alternatives=(),
        engine=design.engine.with_changes(quiet),
        method=design.reconstructor.with_changes(quiet),
        figures=(),
        region=region,
        materials=(),
        equal=None,
        budget=None,
        repeats=_REPEATS,
        seed=design.seed,
        frequency=0.0,
        code="",
        built=design.scanner,
        calibrated=False,
        automatic=False,
    )
