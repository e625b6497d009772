"""A study: which designs, on which task, judged by which figures."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

from twin.base.cluster import chosen_cluster
from twin.base.component import Component, convert, setting
from twin.base.errors import SettingError, TooLargeError, TwinError, collected_warnings, unknown, warn
from twin.base.progress import progress_bar
from twin.base.promises import public
from twin.design.merit import exposure
from twin.design.merit.exposure import Budget
from twin.design.studies import figures, keys, search, variables
from twin.design.studies.point import Figure, Point
from twin.design.studies.results import StudyResults, parsed_goal
from twin.design.studies.running import Choice, Run
from twin.design.studies.store import Store
from twin.engines.engine import require_room
from twin.formats import descriptions
from twin.loading import recipes
from twin.physics.materials import Material
from twin.scanner import Scanner

MOST_POINTS = 100_000
_MOST_SEARCHED = 5_000
_Folder = str | PathLike[str] | None


@public("read run size")
class Study(Component):
    """Compares scanners, sweeps their settings, or searches them for the best.

    A scanner or phantom is an object, a name, a file, or a function that makes one. A path names a setting of the
    scanner, or an argument of its function. It may start with `phantom.`, `alternative.`, `engine.` or `method.`, and
    before that with the name of the one design that it is meant for.
    """

    scanners: Any = setting(doc="One, a list, or a table from the designs' names to them.", kw_only=False)
    phantom: Any = setting(doc="The object. With a list, figures are means over it.", kw_only=False)
    alternative: Any = setting(default=None, doc="What it is to be told from: a phantom, or changes to it by path.")
    figures: Any = setting(default=None, doc="Names, or functions of a Prediction; by default d′ if it can, or scores.")
    region: str | None = setting(default=None, doc="The label of the shapes that figures of a region are for.")
    materials: tuple[Material, ...] = setting(default=(), doc="For Cramér-Rao bounds, and the library for naming.")
    set: Any = setting(default=None, doc="Changes by path that hold for all points.")
    vary: Any = setting(default=None, doc="By path, a list of values, or a range with low, high and steps.")
    samples: int | None = setting(default=None, doc="Draw so many points at random, in place of the grid.", least=1)
    repeats: int = setting(
        default=3, doc="Noisy scans for each figure that needs a reconstruction.", least=1, most=1000
    )
    equal: Budget | None = setting(default="dose", doc="What all designs are exposed to have equal; or None.")
    budget: float | None = setting(
        default=None, doc="How much of it; by default the first design's, or the whole of a power limit.", above=0
    )
    limits: Mapping[str, Mapping[str, float]] | None = setting(
        default=None, doc="By figure, the `least` and `most` that a design may have."
    )
    goals: tuple[str, ...] = setting(default=(), doc="One or two figures to search for the best in.")
    evaluations: int = setting(default=40, doc="The designs that a search may try.", least=1)
    engine: Any = setting(default="analytic", doc="An engine, or 'analytic', 'hybrid' or 'mc'.")
    method: Any = setting(default=None, doc="A reconstructor or its name; by default each scanner's own.")
    seed: int = setting(default=0, doc="Of all noise, and of the draws.", least=0, most=2**53)
    name: str = setting(default="study", doc="The report's title.")
    frequency: float = setting(
        default=0.0, doc="For the detector's own MTF, noise power and DQE.", unit="1/mm", least=0
    )

    __eq__, __hash__ = object.__eq__, object.__hash__  # it may hold functions, which have no fingerprint

    def _check(self) -> None:
        given = {"alternative": self.alternative is not None, "region": self.region, "materials": self.materials}
        for figure in self._figures:
            about = figures.known(name := figures.name_of(figure))
            if lacking := [each for each in (about.needs if about else ()) if not given.get(each, True)]:
                self._refuse(f"the figure {name!r} needs {lacking[0]}=.")
        if len(self.goals) > 2 or (self.goals and self.samples):
            self._refuse("a search has one or two goals, and takes evaluations= in place of samples=.")
        if self.equal in [parsed_goal(goal)[0] for goal in self.goals]:
            self._refuse(f"all designs are given an equal {self.equal}, so it cannot be a goal. Set equal to none.")
        if self.goals and not self._variables:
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

    @classmethod
    def read(cls, path: str | PathLike[str]) -> "Study":
        """From a TOML file with these settings. Files that it names are found beside it."""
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
        for key in table.keys() & {"set", "vary", "alternative"}:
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
        spaces = self._spaces.values()
        return sum((self.samples if each else 1) if self.samples else variables.grid_size(each) for each in spaces)

    def run(self, folder: _Folder = None, *, progress: bool | None = None) -> StudyResults:
        """Evaluate what `folder` does not hold yet, and write table.csv, results.twin.h5 and report.html there.

        The work goes to local workers, or to those of an enclosing `twin.cluster`.
        """
        store, first = Store(folder), self._checked_start()
        budget = self.budget or (1.0 if self.equal == "power" else None)
        if self.equal is not None and budget is None:
            budget = exposure.spent(first.scanner, list(first.phantoms), self.equal, self.seed).value
        with chosen_cluster() as cluster, progress_bar(self.name, self.size, progress) as report:
            run = Run(partial(self._point, budget=budget), store, cluster, report)
            if self.goals:
                search.search(run, self._spaces, self.goals, self.limits or {}, self.evaluations, self.seed)
            else:
                run.add(self._choices())
        about = {key: getattr(self, key) for key in ("name", "equal", "goals", "repeats", "seed", "region")}
        about |= {"budget": budget, "phantom": first.phantoms[0], "phantoms": len(first.phantoms)}
        about |= {"engine": type(first.engine).__name__, "varied": list(self._variables), "computed": run.computed}
        results = StudyResults(run.table(list(map(figures.name_of, self._figures)), self.limits or {}), about, store)
        if folder is not None:
            results._write_outputs(Path(folder))
        if len(failures := results.table.failure[results.table.failure != ""]):
            warn(f"{len(failures)} of {len(results.table)} points failed. The first: {failures.iloc[0]}")
        if len(notes := results.table.notes[results.table.notes != ""]):
            warn(f"{len(notes)} of {len(results.table)} points have notes in the table. The first: {notes.iloc[0]}")
        return results

    @cached_property
    def _designs(self) -> dict[str, Any]:
        given = self.scanners
        if not isinstance(given, Mapping) or "sources" in given:
            listed, given = _as_list(given), {}
            for each in listed:
                name, count = recipes.name_of(each), 1
                while (numbered := name if count == 1 else f"{name} {count}") in given:
                    count += 1
                given[numbered] = each
        if not given:
            self._refuse("needs one or more scanners.")
        return {convert(name, str): recipes.opened("scanner", each) for name, each in given.items()}

    @cached_property
    def _phantoms(self) -> list[Any]:
        def opened(recipe: Any) -> Any:
            with suppress(TwinError):  # a user's file may need options from `set`; any other fault shows at the start
                return recipes.opened("phantom", recipe)
            return recipe

        return list(map(opened, _as_list(self.phantom))) or self._refuse("needs a phantom.")

    @cached_property
    def _figures(self) -> tuple[Figure, ...]:
        """Those asked for, then those that the goals and limits need."""
        usual = [] if self.goals else ["nmse", "ssim"] if self.alternative is None else ["d_prime", "auc"]
        chosen = {figures.name_of(each): each for each in _as_list(self.figures or usual)}
        for column in [*(parsed_goal(goal)[0] for goal in self.goals), *(self.limits or {})]:
            if (name := column.partition(".")[0]) not in chosen:
                chosen[figures.name_of(name)] = name
        return tuple(chosen.values())

    @cached_property
    def _variables(self) -> dict[str, variables.Variable]:
        return variables.variables(self.vary or {})

    @cached_property
    def _spaces(self) -> dict[str, dict[str, variables.Variable]]:
        """What varies in each design."""
        return {
            design: {path: each for path, each in self._variables.items() if self._own(design, {path: each})}
            for design in self._designs
        }

    def _own(self, design: str, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The changes for all designs, then those for this one without its name."""
        named = tuple(f"{name}." for name in self._designs)
        shared = {path: value for path, value in changes.items() if not path.startswith(named)}
        start = f"{design}."
        return shared | {path.removeprefix(start): value for path, value in changes.items() if path.startswith(start)}

    def _choices(self) -> Iterator[Choice]:
        for design, space in self._spaces.items():
            drawn = variables.at_random(space, self.samples, self.seed) if self.samples else variables.on_grid(space)
            yield from ((design, values) for values in drawn)

    def _point(self, design: str, values: Mapping[str, Any], budget: float | None = None) -> Point:
        varied = self._own(design, values)
        changes = self._own(design, convert(self.set or {}, Mapping[str, Any])) | varied
        recipe, engine, method = changes.pop("phantom", None), changes.pop("engine", None), changes.pop("method", None)
        imaging = any("method" in about.needs for each in self._figures if (about := figures.FIGURES.get(each)))  # type: ignore[arg-type]
        owners = "phantom", "engine", *["alternative"] * (self.alternative is not None)
        if not imaging:  # settings of a method that does not run are harmless, but varying them is a slip
            recipes.sorted_changes(varied, *owners)
        own = recipes.sorted_changes(changes, *owners, "method")
        scanner = recipes.described("scanner", self._designs[design], own["scanner"])
        self._warn_of_idle_changes(scanner, varied)
        phantoms = self._phantoms if recipe is None else [recipe]
        quiet = {"progress": False}
        return Point(
            scanner=scanner,
            phantoms=tuple(recipes.described("phantom", each, own["phantom"]) for each in phantoms),
            alternatives=self._alternatives(phantoms, own),
            engine=recipes.engine(engine or self.engine, own["engine"] | quiet),
            method=recipes.method(scanner, method or self.method, own["method"], own["scanner"]).with_changes(quiet)
            if imaging
            else None,
            figures=self._figures,
            region=self.region,
            materials=self.materials,
            equal=self.equal,
            budget=budget,
            repeats=self.repeats if imaging else 1,
            seed=self.seed,
            frequency=self.frequency,
            code=keys.framework(),
        )

    def _warn_of_idle_changes(self, scanner: Scanner, varied: Mapping[str, Any]) -> None:
        for path in varied:
            steps = set(path.removeprefix("scanner.").split(".")) - {"*"}
            if self.equal in ("dose", "tube_load", "power") and steps - {"sources"} in ({"mas"}, {"photons"}):
                warn(f"Varying {path} does nothing but to time and rates at an equal {self.equal}. Set equal to none.")
            if (
                "detectors" in steps
                and steps & {"pitch", "thickness", "bias"}
                and any(each.chain.has_wide_slab for each in scanner.detectors)
            ):
                warn(f"A sensor here is a wide slab, so varying {path} costs no sharpness. Set its wide_slab to false.")
            shaping = "sources" in steps and steps & {"filters", "kvp", "collimator", "bow_tie"}
            if shaping and self.equal in (None, "scan_time") and any(each.mas is None for each in scanner.sources):
                warn(f"photons= counts what leaves the source, so {path} costs no photons. Give mas=, or equal dose.")

    def _alternatives(self, phantoms: list[Any], own: Mapping[str, dict[str, Any]]) -> tuple[Any, ...]:
        """A change of the phantom holds for its alternative too, so that only what is meant differs."""
        if (given := self.alternative) is None:
            return ()
        changes = own["phantom"]
        if isinstance(given, Mapping) and not isinstance(given.get("shapes"), list):
            changes, given = changes | dict(given), phantoms
        if len(others := _as_list(given)) != len(phantoms):
            self._refuse(f"{len(phantoms)} phantoms need as many alternatives, not {len(others)}; or give changes.")
        return tuple(recipes.described("phantom", each, changes | own["alternative"]) for each in others)

    def _checked_start(self) -> Point:
        """The first design that can be built. What would spoil every point of a design is refused now."""
        starts = []
        for design, space in self._spaces.items():
            tried = [{}, *({path: variables.listed(each)[at] for path, each in space.items()} for at in (0, -1))]
            tried += variables.at_random(space, 30, 0)
            with collected_warnings():
                start = _first_built(partial(self._point, design), tried)
                if space:
                    _first_built(partial(self._point, design), tried[1:])
            if not space:
                require_room(start.scanner)
            if self.equal not in (None, "dose"):
                try:
                    exposure.spent(start.scanner, [], self.equal, 0)
                except SettingError as error:
                    raise SettingError(f"In the design {design!r}: {error}") from None
            for phantom in start.phantoms if self.region is not None else ():
                phantom.labelled(str(self.region))
            starts.append(start)
        return starts[0]


def _first_built(build: Callable[[Mapping[str, Any]], Point], tried: Sequence[Mapping[str, Any]]) -> Point:
    errors = []
    for values in tried:
        try:
            return build(values)
        except Exception as error:
            errors.append(error)
    raise errors[min(1, len(errors) - 1)]


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
