"""A design that is changed by hand: its scanner, phantom, engine, reconstructor and seed."""

import shlex
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import attrs

from twin.base import plugins
from twin.base.component import Component, convert, to_plain
from twin.base.errors import DataError, SettingError, TwinError
from twin.base.seeds import checked_seed
from twin.data.measurement import Measurement
from twin.design.merit import exposure
from twin.design.merit.exposure import Budget
from twin.engines.analytic import Analytic
from twin.engines.engine import Engine
from twin.loading import recipes
from twin.loading.exhibits import Exhibit
from twin.reconstruct.reconstructor import Iteration, Reconstructor
from twin.scanner import Scanner
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom
from twin.viewer.state.radiographs import radiographs_of
from twin.viewer.state.settings import Setting, as_text, fields_of

_PARTS = ("scanner", "phantom", "engine", "reconstructor")
_CHOSEN_ELSEWHERE = ("scanner.method", "scanner.options")
_TRACKS = 300


@attrs.frozen(eq=False)
class Design:
    """`scan` is the last one taken. It serves again while nothing that made it changes, or if it was measured.

    With `equal`, it is exposed to take as much of that as its `reference`, a scanner and a phantom, does.
    """

    scanner: Scanner
    phantom: Phantom | None
    engine: Engine
    reconstructor: Reconstructor
    seed: int = 0
    scan: Measurement | None = None
    reconstructs: bool = True
    equal: Budget | None = None
    reference: tuple[Scanner, Phantom | None] | None = None

    @classmethod
    def of(cls, exhibit: Exhibit) -> "Design":
        scanner, scan, result = exhibit.scanner, exhibit.scan, exhibit.result
        assert scanner is not None
        reconstructor = None
        if result is not None:
            with suppress(SettingError):  # a file may come from a method that is not installed here
                reconstructor = convert(dict(result.method), Reconstructor)
            if result.grid != _own_grid(scanner):
                scanner = scanner.with_changes({"grid": result.grid})
        seed = next((each.seed for each in (scan, result) if each is not None and each.seed is not None), 0)
        engine = next((each.engine for each in (scan, result) if each is not None and each.engine), Analytic())
        method = reconstructor or scanner.reconstructor()
        return cls(scanner, exhibit.phantom, engine, method, seed, scan, reference=(scanner, exhibit.phantom))

    def exposed(self) -> tuple["Design", float]:
        """As a study would expose it, and the factor on its photons."""
        if self.equal is None or self.reference is None:
            return self, 1.0
        if self.phantom is None:
            raise DataError("Only a simulated scan can be exposed anew. Choose a phantom, or the exposure as typed.")
        scanner, phantom = self.reference
        budget = _spent(scanner, phantom or self.phantom, self.equal, self.seed)
        factor = budget / _spent(self.scanner, self.phantom, self.equal, self.seed)
        exposed = self.scanner if factor == 1 else exposure.exposed(self.scanner, factor)
        return attrs.evolve(self, scanner=exposed, equal=None), factor

    def settings(self) -> tuple[Setting, ...]:
        trees = []
        for name in _PARTS:
            if (part := getattr(self, name)) is not None and (self.reconstructs or name != "reconstructor"):
                children = tuple(each for each in fields_of(part, name) if each.path not in _CHOSEN_ELSEWHERE)
                trees.append(
                    Setting(
                        name, name, getattr(part, "name", "") or type(part).__name__, editable=False, children=children
                    )
                )
        return *trees, Setting("seed", "seed", str(self.seed), about="Seed of the noise. It must be at least 0.")

    def changed(self, texts: Mapping[str, str]) -> "Design":
        """With values typed as for `--set`, by paths that start with the part. All are applied at once."""
        values = recipes.assignments([f"{path}={text}" for path, text in texts.items()])
        for each in (each for tree in self.settings() for each in tree.walk() if each.takes_type):
            if isinstance(word := values.get(each.path), str) and word[:1].isupper():  # a type, with its defaults
                values[each.path] = {"type": word}
        parts: dict[str, Any] = {"seed": checked_seed(convert(values["seed"], int))} if "seed" in values else {}
        for name in _PARTS:
            own = {
                path.removeprefix(f"{name}."): value for path, value in values.items() if path.startswith(f"{name}.")
            }
            if own:
                parts[name] = getattr(self, name).with_changes(own)
        return attrs.evolve(self, **parts)

    def with_engine(self, name: str) -> "Design":
        """Monte Carlo also keeps some tracks and a dose map, so that there is something to see."""
        settings = {"listed_histories": _TRACKS, "dose_grid": _own_grid(self.scanner)} if name == "mc" else {}
        return attrs.evolve(self, engine=recipes.engine(name, settings))

    def with_method(self, name: str) -> "Design":
        return attrs.evolve(self, reconstructor=recipes.method(self.scanner, name, {}), reconstructs=True)

    def with_phantom(self, name: str) -> "Design":
        return attrs.evolve(self, phantom=recipes.described("phantom", name, {}))

    @property
    def engine_name(self) -> str | None:
        return next((name for name, kind in recipes.ENGINES.items() if type(self.engine) is kind), None)

    @property
    def method_name(self) -> str | None:
        """The reconstructor's name on the command line, if it has one."""
        for name, point in plugins.available("reconstructor").items():
            with suppress(Exception):  # another package's fault must not hide the rest
                if point.load() is type(self.reconstructor):
                    return name
        return None

    def changes_since(self, other: "Design") -> list[str]:
        """What differs, in a few words each."""
        old = {each.path: each.text for tree in other.settings() for each in tree.walk()}

        def differing(settings: tuple[Setting, ...]) -> list[str]:
            found: list[str] = []
            for each in settings:
                if old.get(each.path) != each.text and each.text != "(various)":
                    found.append(f"{each.path.removeprefix('scanner.')} = {each.text} {each.unit}".strip())
                elif each.children:
                    own = differing(each.children)
                    # What changed in all the items of a list is not told again for each.
                    told = {
                        line.partition(".*.")[2]
                        for line in own
                        if line.startswith(f"{each.path}.*.".removeprefix("scanner."))
                    }
                    found += [
                        line for line in own if ".*." in line or not any(line.endswith(f".{end}") for end in told)
                    ]
            return found

        notes = ["not reconstructed"] * (other.reconstructs and not self.reconstructs)
        if self.equal != other.equal:
            notes.append(f"at equal {self.equal.replace('_', ' ')}" if self.equal else "exposure as typed")
        return differing(self.settings()) + notes

    def run(self, name: str, callback: Callable[[Iteration], Any]) -> Exhibit:
        scan = self._scan()
        flat = self.scanner.has_only_radiographs
        if not self.reconstructs or (flat and self.reconstructor == self.scanner.reconstructor()):
            if flat:
                radiographs_of(scan)  # here, in the background, and not when the window asks
            return Exhibit(name, self.scanner, self.phantom, scan)
        result = self.reconstructor.reconstruct(scan, callback=callback)
        return Exhibit(name, self.scanner, self.phantom, scan, result)

    def _scan(self) -> Measurement:
        last = self.scan
        if self.phantom is None:
            if last is None:
                raise DataError("There is nothing to scan. Choose a phantom.")
            return last.with_scanner(self.scanner)
        made_by = self.scanner, self.phantom, self.engine, self.seed
        if last is not None and (last.scanner, last.phantom, last.engine, last.seed) == made_by:
            return last
        return self.scanner.acquire(self.phantom, self.engine, seed=self.seed)

    def save(self, path: Path) -> str:
        """Write the scanner with its method, and the phantom beside it. Returns a note with the command to run them."""
        path = path if path.suffix.casefold() == ".toml" else path.with_name(f"{path.name}.toml")
        exposed, factor = self.exposed()
        scanner, notes = exposed.scanner, [f"It has {factor:.3g} times the exposure that is typed."] * (factor != 1)
        options = _not_default(self.reconstructor)
        if (method := self.method_name) is None:
            notes.append(f"{type(self.reconstructor).__name__} has no entry point, so the file names {scanner.method}.")
        else:
            scanner = scanner.with_changes({"method": method, "options": options})
        scanner.save(path)
        files = [path.name]
        if self.phantom is not None:
            files.append(f"{path.stem}-phantom.toml")
            self.phantom.save(path.with_name(files[-1]))
        words = [
            "twin",
            "run" if self.reconstructs else "acquire",
            *files,
            *["PHANTOM"] * (self.phantom is None),
            "--seed",
            str(self.seed),
        ]
        words += ["--engine", self.engine_name or type(self.engine).__name__]
        for name, value in _not_default(self.engine).items():
            words += ["--set", f"engine.{name}={as_text(value)}"]
        return " ".join([f"Saved {' and '.join(files)}.", *notes, f"In that folder, run:\n{shlex.join(words)}"])


@lru_cache(maxsize=8)
def _spent(scanner: Scanner, phantom: Phantom, budget: Budget, seed: int) -> float:
    return float(exposure.spent(scanner, [phantom], budget, seed).value)


def _own_grid(scanner: Scanner) -> Grid | None:
    with suppress(TwinError):
        return scanner.default_grid
    return None


def _not_default(component: Component) -> dict[str, Any]:
    fields = attrs.fields(type(component))  # type: ignore[arg-type]
    plain = to_plain(component)
    return {
        field.name: plain.get(field.name)
        for field in fields
        if field.name != "progress" and not _same(getattr(component, field.name), field.default)
    }


def _same(value: Any, default: Any) -> bool:
    return (value == default) is True  # an array compares item by item, and counts as changed
