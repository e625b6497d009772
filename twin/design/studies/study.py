"""A study: which designs, on which task, judged by which figures."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

from twin.base.arguments import remedy, what_it_is
from twin.base.cluster import chosen_cluster
from twin.base.component import Component, setting
from twin.base.errors import FileError, TooLargeError, TwinError, unknown, warn
from twin.base.given import Given, Many
from twin.base.plotting import Summarised, plot
from twin.base.progress import progress_bar
from twin.base.promises import public
from twin.design.merit import exposure
from twin.design.merit.exposure import Budget
from twin.design.studies import figures, saving, search, variables
from twin.design.studies.figures import parsed_goal
from twin.design.studies.plan import Plan, named_designs
from twin.design.studies.results import StudyResults
from twin.design.studies.running import Run
from twin.design.studies.store import Store
from twin.design.tasks import detection, estimation  # noqa: F401 - files name their types
from twin.design.tasks.task import Task
from twin.formats import descriptions
from twin.physics.materials import Material
from twin.scanner import Scanner
from twin.scene.phantom import Phantom

MOST_POINTS = 100_000
_MOST_SEARCHED = 5_000
_Folder = str | PathLike[str] | None


@public("plot read run save size")
class Study(Component, Summarised):
    """Compares scanners, sweeps their settings, or searches them for the best.

    A scanner or phantom is an object, a name, a file, or a function that makes one. A path names a setting of the
    scanner, or an argument of its function. It may start with `phantom.`, `alternative.`, `engine.`, `method.` or
    `task.`, or with `as_built.` to change only the scanner that acquires. Before that may stand one design's name.

    Examples:
        >>> import scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> study = twin.Study(scanner, "water_cylinder", figures=["counts"], equal=None, vary={"sources.mas": [1, 4]})
        >>> study.save("study.toml")
        >>> twin.Study.read("study.toml") == study
        True
        >>> counts = study.run().table.counts
        >>> round(float(counts[1] / counts[0]))
        4
    """

    scanners: Any = setting(
        doc="The designs: one scanner, a list, or a dict from the designs' names to them.", kw_only=False
    )
    phantom: Any = setting(
        default=None, doc="The object. With a list, figures are means over it. A task needs none.", kw_only=False
    )
    alternative: Any = setting(default=None, doc="What it is to be told from: a phantom, or changes to it by path.")
    figures: Any = setting(
        default=None, doc="Names, or functions of a Prediction; by default the task's, d′ or scores."
    )
    region: str | None = setting(default=None, doc="The label of the shapes that figures of a region are for.")
    materials: Given[tuple[Material, ...], Sequence[Material | str]] = setting(
        default=(), doc="For Cramér-Rao bounds, and the library for naming."
    )
    set: Any = setting(default=None, doc="Changes by path that hold for all points.")
    vary: Any = setting(default=None, doc="By path, a list of values, or a range with low, high and steps.")
    samples: int | None = setting(default=None, doc="Draw so many points at random, in place of the grid.", least=1)
    repeats: int = setting(
        default=3, doc="Noisy scans for each figure that needs a reconstruction.", least=1, most=1000
    )
    equal: Budget | None = setting(default="dose", doc="What all designs are exposed to have equal; or None.")
    budget: float | None = setting(
        default=None,
        doc="How much of it, in Gy, J or s, or as a share of a power limit; by default the first design's, or 1.",
        above=0,
    )
    limits: Mapping[str, Mapping[str, float]] | None = setting(
        default=None, doc="By figure, the `least` and `most` that a design may have."
    )
    goals: Many[str] = setting(default=(), doc="One or two figures to search for the best in.")
    evaluations: int = setting(default=40, doc="The designs that a search may try.", least=1)
    engine: Any = setting(
        default="auto", doc="An engine, or 'analytic', 'hybrid' or 'mc'; 'auto' is hybrid where scatter matters."
    )
    method: Any = setting(default=None, doc="A reconstructor or its name; by default each scanner's own.")
    seed: int = setting(default=0, doc="The seed of all noise, and of the draws.", least=0, most=2**53)
    name: str = setting(default="study", doc="The report's title.")
    frequency: float = setting(
        default=0.0, doc="Where the detector's own MTF, noise power and DQE are read.", unit="1/mm", least=0
    )
    task: Task | None = setting(
        default=None, doc="A DetectionTask or an EstimationTask, on bags that are drawn at random."
    )
    unscored: Many[str] = setting(default=(), doc="Designs that only show their image of the task's first bag.")
    tolerances: Any = setting(
        default=None, doc="By path, how far a build strays: a standard deviation, or {'within': bound}."
    )
    builds: int = setting(default=30, doc="How many builds are drawn within the tolerances.", least=0)
    calibrated: bool = setting(
        default=False, doc="Whether a build measures its own air readings, or uses the design's."
    )

    def __eq__(self, other: object) -> bool:
        """Equal studies have one file form. Functions, which have no fingerprint, are equal only to themselves."""
        return self is other or (isinstance(other, Study) and saving.table_of(self) == saving.table_of(other))

    def __hash__(self) -> int:
        return hash((self.name, self.seed))

    def _check(self) -> None:
        self._check_kinds()
        if self.phantom is None and self.task is None:
            self._refuse("needs the setting 'phantom', or a task.")
        pair = self.alternative is not None or (self.phantom is None and self.task and len(self.task.kinds) > 1)
        given = {"alternative": pair, "region": self._plan.region, "materials": self.materials, "task": self.task}
        for figure in self._plan.figures:
            about = figures.known(name := figures.name_of(figure))
            if lacking := [each for each in (about.needs if about else ()) if not given.get(each, True)]:
                self._refuse(f"the figure {name!r} needs {lacking[0]}=.")
            if about and "task" in about.needs and self.task and name not in self.task.figures:
                self._refuse(f"a {type(self.task).__name__} gives {', '.join(self.task.figures)}, and not {name!r}.")
        for name in {*self.unscored} - self._plan.designs.keys():
            raise unknown("design", name, self._plan.designs)
        if self._plan.tolerances and self.goals:
            self._refuse("a search has no tolerances. Search first, and then study the winner's.")
        if len(self.goals) > 2 or (self.goals and self.samples):
            self._refuse("a search has one or two goals, and takes evaluations= in place of samples=.")
        if self.equal in [parsed_goal(goal)[0] for goal in self.goals]:
            self._refuse(f"all designs are given an equal {self.equal}, so it cannot be a goal. Set equal to none.")
        if self.goals and not self._plan.varied:
            self._refuse("a search needs something to vary.")
        if self.budget is not None and self.equal is None:
            self._refuse("a budget needs equal=, to say what it is of.")
        for limit in (self.limits or {}).values():
            for word in limit.keys() - {"least", "most"}:
                raise unknown("limit", word, ("least", "most"))
        if (size := self.size) > (most := _MOST_SEARCHED if self.goals else MOST_POINTS):
            raise TooLargeError(
                f"This study has {size:,} points, over the limit of {most:,}; at a second each they would take "
                f"{size / 3600:,.3g} hours. Use fewer steps, samples= or a search."
            )

    def _check_kinds(self) -> None:
        if isinstance(self.scanners, Phantom) and isinstance(self.phantom, Scanner):
            self._refuse("the scanners come first, and then the phantom. Swap them.")
        designs = list(named_designs(self.scanners).values())
        for name, given, kind in (
            ("scanners", designs, Scanner),
            ("phantom", self.phantom, Phantom),
            ("alternative", self.alternative, Phantom),
        ):
            for each in given if isinstance(given, list | tuple) else [given]:
                if not (isinstance(each, kind | str | PathLike | Mapping | None) or callable(each)):
                    wanted = f"a {kind.__name__}, a name, a file or a function"
                    self._refuse(f"expected {wanted} as {name!r}, not {what_it_is(each)}. {remedy(each, kind)}")

    def save(self, path: str | PathLike[str]) -> None:
        """Write TOML, which `Study.read` and `twin sweep` take. A function can be saved only if it is a preset."""
        if not descriptions.is_toml(path):
            raise FileError(f"A study is saved as TOML, so the name {str(path)!r} must end in .toml.")
        table = saving.table_of(self, Path(path).expanduser().parent)
        saving.require_savable(table)
        descriptions.write_toml(table, path)

    @classmethod
    def read(cls, path: str | PathLike[str]) -> "Study":
        """From a TOML file with these settings. Files that it names are found beside it."""
        path = Path(path).expanduser()
        table = {key.casefold(): value for key, value in descriptions.read_toml(path).items()}

        def beside(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(beside, value))
            if isinstance(value, str) and Path(value).suffix and (file := Path(path).parent / value).exists():
                return str(file)
            return value

        if "scanner" in table and "scanners" not in table:
            table["scanners"] = table.pop("scanner")
        if isinstance(named := table.get("scanners"), Mapping) and "sources" not in named:
            table["scanners"] = {name: beside(each) for name, each in named.items()}
        table |= {key: beside(table[key]) for key in ("scanners", "phantom", "alternative") if key in table}
        table.pop("type", None)
        for key in table.keys() & {"set", "vary", "alternative", "tolerances"}:
            if isinstance(table[key], Mapping) and not isinstance(table[key].get("shapes"), list):
                table[key] = {path: beside(value) for path, value in variables.flattened(table[key]).items()}
        table.setdefault("name", Path(path).stem)
        try:
            return cls(**table)
        except TwinError as error:
            raise type(error)(f"In {str(path)!r}: {error}") from None

    @property
    def size(self) -> int:
        """The number of points."""
        if self.goals:
            return self.evaluations
        return sum(
            ((self.samples if space else 1) if self.samples else variables.grid_size(space))
            * (1 + 2 * len(self._plan.own(design, self._plan.tolerances)) + self.builds if self._plan.tolerances else 1)
            for design, space in self._plan.spaces.items()
        )

    def plot(self) -> Any:
        """A Matplotlib figure of what it will try: its designs, and the values of each setting. Nothing is run.

        >>> import twin
        >>> figure = twin.Study("dual_energy_ct", "water_cylinder", vary={"views": [90, 180]}).plot()
        """
        return plot("study_figure", self)

    def run(self, folder: _Folder = None, *, progress: bool | None = None) -> StudyResults:
        """Evaluate what `folder` does not hold yet, and write table.csv, results.twin.h5 and report.html there.

        The work goes to local workers, or to those of an enclosing `twin.cluster`.
        """
        store, first = Store(folder), self._plan.checked_start()
        budget = self.budget or (1.0 if self.equal == "power" else None)
        if self.equal is not None and budget is None:
            budget = exposure.spent(first.scanner, list(first.dosed), self.equal, self.seed).value
        with chosen_cluster() as cluster, progress_bar(self.name, self.size, progress) as report:
            run = Run(partial(self._plan.point, budget=budget), store, cluster, report)
            if self.goals:
                search.search(run, self._plan.spaces, self.goals, self.limits or {}, self.evaluations, self.seed)
                if first.method is not None:  # its figures rest on noise, and perhaps on bags
                    search.confirm(run, self.goals, self.limits or {})
            else:
                run.add(self._plan.choices())
        about = {key: getattr(self, key) for key in ("name", "equal", "goals", "repeats", "seed", "region")}
        about |= {"budget": budget, "phantom": first.phantoms[0], "phantoms": len(first.phantoms)}
        engines = sorted({row["engine"] for row in run.rows if "engine" in row} or {type(first.engine).__name__})
        about |= {"engine": " and ".join(engines), "computed": run.computed, "limits": self.limits}
        about |= {
            "varied": [*self._plan.varied, *["build"] * bool(self._plan.tolerances)],
            "unscored": self.unscored,
        }
        about |= {"tolerances": {path: each.size for path, each in self._plan.tolerances.items()}}
        if first.task is not None:
            about |= {"cases": first.task.cases, "false_alarms": getattr(first.task, "false_alarms", None)}
        results = StudyResults(
            run.table(list(map(figures.name_of, self._plan.figures)), self.limits or {}), about, store
        )
        if folder is not None:
            results._write_outputs(Path(folder))
        if len(failures := results.table.failure[results.table.failure != ""]):
            warn(f"{len(failures)} of {len(results.table)} points failed. The first: {failures.iloc[0]}")
        if len(notes := results.table.notes[results.table.notes != ""]):
            warn(f"{len(notes)} of {len(results.table)} points have notes in the table. The first: {notes.iloc[0]}")
        return results

    @cached_property
    def _plan(self) -> Plan:
        return Plan(self)
