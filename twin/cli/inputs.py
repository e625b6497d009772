"""From words on the command line to scanners, phantoms, engines and reconstructors."""

import inspect
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import twin
from twin.base import plugins
from twin.base.component import convert
from twin.base.errors import SettingError, unknown
from twin.engines.base import Engine


class Changes(NamedTuple):
    """`--set` values, sorted by what they change."""

    scanner: dict[str, Any]
    phantom: dict[str, Any]
    engine: dict[str, Any]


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
    return text


def sorted_changes(changes: Mapping[str, Any], *allowed: str) -> Changes:
    result = Changes({}, {}, {})
    for path, value in changes.items():
        head, _, rest = path.partition(".")
        owner, path = (head, rest) if head in Changes._fields and rest else ("scanner", path)
        if owner not in ("scanner", *allowed):
            raise SettingError(f"This command has no {owner} to change, so {owner}.{path} would do nothing.")
        getattr(result, owner)[path] = value
    return result


def described(kind: plugins.Kind, word: str, changes: Mapping[str, Any]) -> Any:
    """A scanner or phantom from its name or file. Changes that name a preset's arguments go to the preset."""
    wanted = twin.Scanner if kind == "scanner" else twin.Phantom
    if word not in plugins.available(kind) and (Path(word).suffix or Path(word).is_file()):
        loaded = twin.load(word)
        item = loaded if isinstance(loaded, wanted) else getattr(loaded, kind, None)
        if item is None:
            raise SettingError(f"{word!r} holds a {type(loaded).__name__}, and no {wanted.__name__}.")
        return item.with_changes(changes)
    factory = plugins.find(kind, word)
    arguments = inspect.signature(factory).parameters
    given = {name: value for name, value in changes.items() if name in arguments}
    for name, value in given.items():
        if arguments[name].annotation in (int, float, bool, str):
            try:
                given[name] = convert(value, arguments[name].annotation)
            except SettingError as error:
                raise SettingError(f"{word}'s {name}: {error}") from None
    item = plugins.build(kind, word, given)
    if not isinstance(item, wanted):
        raise SettingError(f"The {kind} {word!r} gave a {type(item).__name__}, not a {wanted.__name__}.")
    settings = inspect.signature(type(item)).parameters
    for path in changes.keys() - given.keys():
        if path.partition(".")[0] not in settings:
            raise unknown(f"setting of {word}:", path.partition(".")[0], [*arguments, *settings])
    return item.with_changes({path: value for path, value in changes.items() if path not in given})


def engine(name: str, settings: Mapping[str, Any]) -> Engine:
    engines: dict[str, type[Engine]] = {"analytic": twin.Analytic, "mc": twin.MonteCarlo}
    if name.casefold() not in engines:
        raise unknown("engine", name, engines)
    return engines[name.casefold()]().with_changes(settings)


def reconstructor(scanner: "twin.Scanner", method: str | None, options: Mapping[str, Any]) -> "twin.Reconstructor":
    if method is None or method.casefold() == scanner.method:
        return scanner.reconstructor(**options)
    return twin.reconstructor(method, **options)
