"""Finding scanners, phantoms and reconstructors by name, through entry points."""

import inspect
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal, get_args

from twin.base.errors import SettingError, unknown

Kind = Literal["scanner", "phantom", "reconstructor"]


def available(kind: Kind) -> dict[str, EntryPoint]:
    """The installed entry points of the group `scanner_twin.<kind>s`."""
    return _installed(kind, tuple(sys.path))


@cache
def _installed(kind: Kind, _search_path: tuple[str, ...]) -> dict[str, EntryPoint]:
    return {point.name: point for point in sorted(entry_points(group=f"scanner_twin.{kind}s"), key=lambda p: p.name)}


def load_all() -> None:
    """Import the whole framework and every registered package, so that all components are known.

    A package that is broken is left out.
    """
    framework = import_module("twin")
    for name in framework.__all__:
        getattr(framework, name)
    for kind in get_args(Kind):
        for point in available(kind).values():
            with suppress(Exception):
                point.load()


def find(kind: Kind, name: str) -> Any:
    """The function or class behind a name, in any letter case and with - for _."""
    points = available(kind)
    for known, point in points.items():
        if known.casefold() == str(name).casefold().replace("-", "_") or known == name:
            return point.load()
    raise unknown(kind, name, points)


def build(kind: Kind, name: str, options: Mapping[str, Any]) -> Any:
    """Call what `name` stands for."""
    return call(find(kind, name), kind, name, options)


def call(factory: Any, kind: Kind, name: str, options: Mapping[str, Any]) -> Any:
    signature = inspect.signature(factory)
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()):
        for option in options.keys() - signature.parameters.keys():
            raise unknown(f"option of {name}:", option, signature.parameters)
    try:
        signature.bind(**options)
    except TypeError as error:
        raise SettingError(f"The {kind} {name!r} cannot be built: {error}.") from None
    return factory(**options)
