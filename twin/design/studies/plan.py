"""From a study's settings to its points."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from twin.base.component import convert
from twin.base.errors import SettingError, TwinError, collected_warnings
from twin.design.merit import exposure
from twin.design.radiographs import RADIOGRAPHS
from twin.design.studies import builds, figures, keys, variables
from twin.design.studies.builds import Build, Tolerance
from twin.design.studies.figures import parsed_goal
from twin.design.studies.point import Figure, Point
from twin.design.studies.running import Choice
from twin.design.studies.slips import warn_of_slips
from twin.design.tasks.task import Task
from twin.engines.engine import require_room
from twin.loading import recipes
from twin.scanner import Scanner
from twin.scene.phantom import Phantom

_BAGS_APART, _FRESH = 1_000_003, 500_000  # in seeds: to the next study's bags, and to a study's fresh ones


class Plan:
    def __init__(self, study: Any) -> None:
        self.study = study
        self._bags: dict[str, tuple[tuple[Phantom, ...], ...]] = {}

    @cached_property
    def designs(self) -> dict[str, Any]:
        if not (given := named_designs(self.study.scanners)):
            self.study._refuse("needs one or more scanners.")
        return {convert(name, str): recipes.opened("scanner", each) for name, each in given.items()}

    @cached_property
    def _phantoms(self) -> list[Any]:
        def opened(recipe: Any) -> Any:
            with suppress(TwinError):  # a user's file may need options from `set`; any other fault shows at the start
                return recipes.opened("phantom", recipe)
            return recipe

        if self.study.phantom is None:
            return []
        return list(map(opened, _as_list(self.study.phantom))) or self.study._refuse("needs a phantom.")

    @cached_property
    def figures(self) -> tuple[Figure, ...]:
        """Those asked for, then those that the goals and limits need."""
        usual = [] if self.study.goals else ["nmse", "ssim"] if self.study.alternative is None else ["d_prime", "auc"]
        usual = list(self.study.task.figures) if self.study.task and not self.study.goals else usual
        chosen = {figures.name_of(each): each for each in _as_list(self.study.figures or usual)}
        for column in [*(parsed_goal(goal)[0] for goal in self.study.goals), *(self.study.limits or {})]:
            if (name := column.partition(".")[0]) not in chosen:
                chosen[figures.name_of(name)] = name
        if self.study.task and not chosen.keys() & set(self.study.task.figures):  # a task is never given in vain
            own = {name: name for name in self.study.task.figures}
            chosen = chosen | own if self.study.goals else own | chosen
        return tuple(chosen.values())

    @property
    def region(self) -> str | None:
        return self.study.region or (self.study.task.region if self.study.task and self.study.phantom is None else None)

    @cached_property
    def tolerances(self) -> dict[str, Tolerance]:
        return builds.tolerances(self.study.tolerances)

    @cached_property
    def varied(self) -> dict[str, variables.Variable]:
        return variables.variables(self.study.vary or {})

    @cached_property
    def spaces(self) -> dict[str, dict[str, variables.Variable]]:
        """What varies in each design."""
        return {
            design: {path: each for path, each in self.varied.items() if self.own(design, {path: each})}
            for design in self.designs
        }

    def own(self, design: str, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The changes for all designs, then those for this one without its name."""
        named = tuple(f"{name}." for name in self.designs)
        shared = {path: value for path, value in changes.items() if not path.startswith(named)}
        start = f"{design}."
        return shared | {path.removeprefix(start): value for path, value in changes.items() if path.startswith(start)}

    def choices(self) -> Iterator[Choice]:
        for design, space in self.spaces.items():
            drawn = (
                variables.at_random(space, self.study.samples, self.study.seed)
                if self.study.samples
                else variables.on_grid(space)
            )
            for values in drawn:
                if not self.tolerances:
                    yield design, values
                    continue
                own = self.own(design, self.tolerances)
                named = {path: whole for whole in self.tolerances for path in self.own(design, {whole: None})}
                for build in builds.builds(own, self.study.builds, self.study.seed):
                    name = build.name.replace(build.path, named[build.path], 1) if build.path else build.name
                    yield design, values | {"build": build._replace(name=name)}

    def point(
        self, design: str, values: Mapping[str, Any], budget: float | None = None, *, fresh: bool = False
    ) -> Point:
        """fresh: with bags and noise that the others do not meet."""
        varied = self.own(design, values)
        build = varied.pop("build") if self.tolerances and "build" in varied else None
        changes = self.own(design, convert(self.study.set or {}, Mapping[str, Any])) | varied
        recipe, engine, method = changes.pop("phantom", None), changes.pop("engine", None), changes.pop("method", None)
        imaging = any(
            "method" in about.needs for each in self.figures if (about := figures.known(figures.name_of(each)))
        )
        owners = (
            "phantom",
            "engine",
            "as_built",
            *["alternative"] * (self.study.alternative is not None),
            *["task"] * (self.study.task is not None),
        )
        if not imaging:  # settings of a method that does not run are harmless, but varying them is a slip
            recipes.sorted_changes(varied, *owners)
        own = recipes.sorted_changes(changes, *owners, "method")
        scanner = built = recipes.described("scanner", self.designs[design], own["scanner"])
        for path in (each for each in own["as_built"] if each.partition(".")[0] in ("grid", "method", "options")):
            raise SettingError(f"{path} belongs to the reconstruction, so as_built.{path} would do nothing.")
        if own["as_built"]:
            built = recipes.described("scanner", self.designs[design], own["scanner"] | own["as_built"])
        built = (build or Build("")).applied(built, self.own(design, self.tolerances))
        builds.require_same_readings(scanner, built)
        warn_of_slips(scanner, varied, self.study.equal, imaging=imaging)
        seed, quiet, engine = self.study.seed + _FRESH * fresh, {"progress": False}, engine or self.study.engine
        task = self.study.task and self.study.task.with_changes(
            own["task"] | {"changes": {**self.study.task.changes, **own["phantom"]}}
        )
        phantoms, alternatives, dosed = self._objects(self._phantoms if recipe is None else [recipe], own, task)
        first = (_BAGS_APART * self.study.seed + _FRESH * fresh) % 2**31
        tasked = task is not None and any(each in task.figures for each in self.figures)
        automatic = isinstance(engine, str) and engine.casefold() == "auto"
        return Point(
            scanner=scanner,
            phantoms=phantoms,
            alternatives=alternatives,
            engine=recipes.engine("analytic" if automatic else engine, own["engine"] | quiet),
            method=_method(scanner, method or self.study.method, own) if imaging else None,
            figures=self.figures,
            region=self.region,
            materials=self.study.materials,
            equal=self.study.equal,
            budget=budget,
            repeats=self.study.repeats if imaging else 1,
            seed=seed % 2**53,
            frequency=self.study.frequency,
            code=keys.framework(),
            built=built,
            calibrated=self.study.calibrated,
            automatic=automatic and not figures.ENGINELESS.issuperset(self.figures),
            task=task if tasked else None,
            seeds=range(first, first + (1 if design in self.study.unscored else task.cases))
            if task and tasked
            else range(0),
            dosed=dosed,
        )

    def _objects(
        self, given: list[Any], own: Mapping[str, dict[str, Any]], task: Task | None
    ) -> tuple[tuple[Phantom, ...], ...]:
        """The phantoms, their alternatives, and those that set the dose. A task's first bags stand in for any."""
        if given:
            phantoms = tuple(recipes.described("phantom", each, own["phantom"]) for each in given)
            return phantoms, self._alternatives(given, own), phantoms
        assert task is not None
        if (key := keys.digest((task.kinds, task.changes))) not in self._bags:
            first = _BAGS_APART * self.study.seed % 2**31
            *others, bag = task.bags(first)
            self._bags.clear()
            self._bags[key] = (bag,), tuple(others), (bag, *(task.bag(-1, first + at) for at in (1, 2)))
        phantoms, alternatives, dosed = self._bags[key]
        return (
            phantoms,
            alternatives if self.study.alternative is None else self._alternatives([*phantoms], {**own, "phantom": {}}),
            dosed,
        )

    def _alternatives(self, phantoms: list[Any], own: Mapping[str, dict[str, Any]]) -> tuple[Any, ...]:
        """A change of the phantom holds for its alternative too, so that only what is meant differs."""
        if (given := self.study.alternative) is None:
            return ()
        changes = own["phantom"]
        if isinstance(given, Mapping) and not isinstance(given.get("shapes"), list):
            changes, given = changes | dict(given), phantoms
        if len(others := _as_list(given)) != len(phantoms):
            self.study._refuse(
                f"{len(phantoms)} phantoms need as many alternatives, not {len(others)}; or give changes."
            )
        return tuple(recipes.described("phantom", each, changes | own["alternative"]) for each in others)

    def checked_start(self) -> Point:
        """The first design that can be built. What would spoil every point of a design is refused now."""
        starts: list[Point] = []
        for design, space in self.spaces.items():
            tried = [{}, *({path: variables.listed(each)[at] for path, each in space.items()} for at in (0, -1))]
            tried += variables.at_random(space, 30, 0)
            with collected_warnings():
                start = _first_built(partial(self.point, design), tried)
                if space:
                    _first_built(partial(self.point, design), tried[1:])
            if not space:
                require_room(start.scanner)
            if self.study.equal not in (None, "dose"):
                try:
                    exposure.spent(start.scanner, [], self.study.equal, 0)
                except SettingError as error:
                    raise SettingError(f"In the design {design!r}: {error}") from None
            for phantom in start.phantoms if self.study.region is not None else ():
                phantom.labelled(str(self.study.region))
            if start.task and start.task.region and not starts:
                both = (
                    start.task.bags(start.seeds[0])
                    if self.study.phantom is not None
                    else start.phantoms + start.alternatives
                )
                Phantom(tuple(shape for bag in both for shape in bag.shapes)).labelled(start.task.region)
            starts.append(start)
        return starts[0]


def named_designs(scanners: Any) -> Mapping[str, Any]:
    """A study's `scanners` by name. Names that repeat are numbered."""
    if isinstance(scanners, Mapping) and "sources" not in scanners:
        return scanners
    named: dict[str, Any] = {}
    for each in _as_list(scanners):
        name, count = recipes.name_of(each), 1
        while (numbered := name if count == 1 else f"{name} {count}") in named:
            count += 1
        named[numbered] = each
    return named


def _method(scanner: Scanner, recipe: Any, own: Mapping[str, dict[str, Any]]) -> Any:
    if recipe is None and not own["method"] and scanner.has_only_radiographs:
        return RADIOGRAPHS
    method = recipes.method(scanner, recipe, own["method"], own["scanner"])
    return method.with_changes({"progress": False, "predict_noise": False})  # its own repeats give a study the noise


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
