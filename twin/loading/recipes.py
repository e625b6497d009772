"""From names, files or functions, and changes by path, to scanners, phantoms, engines and reconstructors."""

import inspect
import re
import tomllib
from collections.abc import Iterable, Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import Any, Literal

from twin.base import paths, plugins
from twin.base.arguments import what_it_is
from twin.base.component import convert
from twin.base.errors import SettingError, unknown
from twin.engines.analytic import Analytic
from twin.engines.engine import Engine
from twin.engines.hybrid.engine import Hybrid
from twin.engines.monte_carlo.engine import MonteCarlo
from twin.loading import load
from twin.loading.ctsimu.scenario import is_scenario
from twin.reconstruct.reconstructor import Reconstructor, reconstructor
from twin.scanner import Scanner
from twin.scene.phantom import Phantom

Kind = Literal["scanner", "phantom"]
ENGINES: dict[str, type[Engine]] = {"analytic": Analytic, "hybrid": Hybrid, "mc": MonteCarlo}


def assignments(words: list[str]) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is TOML, or a list without brackets, or `none`, or else text."""
    found = {}
    for word in words:
        name, equals, text = word.partition("=")
        if not (equals and name.strip()):
            raise SettingError(f"{word!r} must have the form NAME=VALUE.")
        found[name.strip()] = _value(text.strip())
    return found


def _value(text: str) -> Any:
    words = {"none": None, "true": True, "false": False}
    if text.casefold() in words:
        return words[text.casefold()]
    for parse in int, float:
        try:
            return parse(text)
        except ValueError:
            continue
    for spelling in text, f"[{text.strip('()')}]" if "," in text else text:
        try:
            return tomllib.loads(f"value = {spelling}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    # NIST's names, such as "Water, Liquid", have a space after the comma.
    return text.strip("[]").split(",") if re.fullmatch(r"\[?\w+(,\w+)+\]?", text) else text


def sorted_changes(changes: Mapping[str, Any], *owners: str) -> dict[str, dict[str, Any]]:
    """Changes by what they change. A path is the scanner's, unless it starts with phantom., engine. or the like."""
    found: dict[str, dict[str, Any]] = {owner: {} for owner in ("scanner", *owners)}
    for path, value in changes.items():
        head, _, rest = path.partition(".")
        prefixed = rest and head in ("scanner", "phantom", "alternative", "engine", "method", "task", "as_built")
        owner, path = (head, rest) if prefixed else ("scanner", path)
        if owner not in found:
            raise SettingError(f"There is no {owner} to change here, so {owner}.{path} would do nothing.")
        found[owner][path] = value
    return found


def opened(kind: Kind, recipe: Any, **options: Any) -> Any:
    """What a file or a table describes. Names, functions and finished descriptions stay as they are."""
    wanted = Scanner if kind == "scanner" else Phantom
    if isinstance(recipe, Mapping):
        return convert(recipe, wanted)
    if not isinstance(recipe, str | PathLike) or recipe in plugins.available(kind):
        return recipe
    if isinstance(recipe, str) and not (Path(recipe).suffix or Path(recipe).exists()):
        return recipe
    loaded = load(recipe, **options)
    item = loaded if isinstance(loaded, wanted) else getattr(loaded, kind, None)
    if item is None:
        raise SettingError(f"{fspath(recipe)!r} holds a {type(loaded).__name__}, and no {wanted.__name__}.")
    return item


def described(kind: Kind, recipe: Any, changes: Mapping[str, Any]) -> Any:
    """A scanner or phantom from itself, its file, its name or a function. Changes that name its arguments go there."""
    wanted = Scanner if kind == "scanner" else Phantom
    # For a user's image or mesh, what is no setting of a Phantom is an option of its reader.
    foreign = kind == "phantom" and isinstance(recipe, str | PathLike) and not str(recipe).endswith((".toml", ".h5"))
    options = {
        path: each for path, each in changes.items() if foreign and path.partition(".")[0] not in ("shapes", "name")
    }
    if isinstance(recipe := opened(kind, recipe, **options), wanted):
        return recipe.with_changes({path: value for path, value in changes.items() if path not in options})
    if not (isinstance(recipe, str) or callable(recipe)):
        raise SettingError(f"A {kind} is a {wanted.__name__}, a name, a file or a function, not {what_it_is(recipe)}.")
    factory = plugins.find(kind, recipe) if isinstance(recipe, str) else recipe
    name, arguments = name_of(recipe), inspect.signature(factory).parameters
    given = {path: value for path, value in changes.items() if path in arguments}
    for path, value in given.items():
        if arguments[path].annotation in (int, float, bool, str, int | None, float | None):
            try:
                given[path] = convert(value, arguments[path].annotation)
            except SettingError as error:
                raise SettingError(f"{name}'s {path}: {error}") from None
    item = plugins.call(factory, kind, name, given)
    if not isinstance(item, wanted):
        raise SettingError(f"The {kind} {name!r} gave a {type(item).__name__}, not a {wanted.__name__}.")
    settings = inspect.signature(type(item)).parameters
    for path in changes.keys() - given.keys():
        if path.partition(".")[0] not in settings:
            hint = "A setting of the phantom or the engine starts with phantom. or engine." * (kind == "scanner")
            slip = unknown(f"setting of {name}:", path.partition(".")[0], [*arguments, *settings], hint=hint)
            raise paths.misplaced(item, path.split("."), arguments) or slip
    return item.with_changes({path: value for path, value in changes.items() if path not in given})


def phantom_for(scanners: list[str], phantom: str | None) -> str:
    """The phantom that is given, or else that of the first scenario among the scanners."""
    if (found := phantom or next(filter(is_scenario, scanners), None)) is None:
        raise SettingError(
            "A phantom is missing: give a name from `twin list`, or a file. Only a scenario has its own."
        )
    return found


def name_of(recipe: Any) -> str:
    if isinstance(recipe, str | PathLike):
        return re.sub(r"(\.twin|\.ome)?\.[a-z]\w*$", "", Path(recipe).name, flags=re.I)
    return getattr(recipe, "name", "") or getattr(recipe, "__name__", "") or "scanner"


def engine(recipe: Engine | str, settings: Mapping[str, Any]) -> Engine:
    if not isinstance(recipe, str):
        return convert(recipe, Engine).with_changes(settings)
    if recipe.casefold() in ENGINES:
        return ENGINES[recipe.casefold()]().with_changes(settings)
    try:
        other = convert({"type": recipe}, Engine)
    except SettingError:
        raise unknown("engine", recipe, ENGINES, hint="Any other goes by its type, as AimedMonteCarlo does.") from None
    return other.with_changes(settings)


def set_up(
    scanner: Any, phantom: Any, chosen_engine: Engine | str, changes: Mapping[str, Any]
) -> tuple[Scanner, Phantom, Engine]:
    """What an acquisition needs, each with its own share of the changes."""
    own = sorted_changes(changes, "phantom", "engine")
    return (
        described("scanner", scanner, own["scanner"]),
        described("phantom", phantom, own["phantom"]),
        engine(chosen_engine, own["engine"]),
    )


def method(
    scanner: Scanner, recipe: Reconstructor | str | None, options: Mapping[str, Any], changes: Iterable[str] = ()
) -> Reconstructor:
    """A reconstructor, by default the scanner's own. What `changes` set in the scanner's options holds for any."""
    split = (path.removeprefix("scanner.").split(".") for path in changes)
    named = [name for head, *rest in split if head == "options" for name in rest[:1] or scanner.options]
    options = {**{name: scanner.options[name] for name in named}, **options}
    if not isinstance(recipe, str | None):
        return convert(recipe, Reconstructor).with_changes(options)
    plain = {path: value for path, value in options.items() if "." not in path}
    own = recipe is None or recipe.casefold() == scanner.method
    built = scanner.reconstructor(**plain) if own else reconstructor(str(recipe), **plain)
    return built.with_changes({path: value for path, value in options.items() if path not in plain})
