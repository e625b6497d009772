"""Refusing a scan where a result is needed, and the like, by a function's own annotations."""

import functools
import inspect
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple, TypeVar

from twin.base.errors import DataError, FileError, SettingError, TwinError

_Path = str | PathLike[str]


class _Kind(NamedTuple):
    called: str
    source: str  # how a user comes by one
    error: type[TwinError] = SettingError


# By name, since these classes lie in higher layers.
_KINDS = {
    "Measurement": _Kind(
        "a Measurement (a scan)", "scanner.acquire(phantom), or twin.Measurement for arrays", DataError
    ),
    "Reconstruction": _Kind("a Reconstruction (a result)", "scanner.reconstructor().reconstruct(scan)", DataError),
    "Scanner": _Kind("a Scanner", "twin.Scanner(...), or a preset such as scanners.dual_energy_ct()"),
    "Rig": _Kind("a Scanner", "twin.Scanner(...), or a preset such as scanners.dual_energy_ct()"),
    "Phantom": _Kind("a Phantom", "twin.Phantom([shape]), or a preset such as phantoms.luggage()"),
    "Grid": _Kind("a Grid", "twin.Grid(shape=..., spacing=...)"),
    "Engine": _Kind("an engine", "twin.Analytic(), twin.Hybrid() or twin.MonteCarlo()"),
    "Problem": _Kind("a Problem", "reconstructor.problem(scan, grid)", DataError),
    "Spectrum": _Kind("a Spectrum", "twin.Spectrum.tube(kvp) and the like"),
}
_STEPS = {
    ("Measurement", "Reconstruction"): "Reconstruct it first: scan.scanner.reconstructor().reconstruct(scan).",
    ("Reconstruction", "Measurement"): "Give the scan that it was made from. A result does not keep the readings.",
    ("Scanner", "Measurement"): "Scan something first: scanner.acquire(phantom).",
    ("Phantom", "Measurement"): "Scan it first: scanner.acquire(phantom).",
}
_HELD = {"Scanner": "scanner", "Rig": "scanner", "Phantom": "phantom", "Grid": "grid"}


class _Wanted(NamedTuple):
    kind: type
    alone: tuple[type, ...]
    listed: bool

    def describes(self, value: Any) -> bool:
        """Whether it is a table of a component's settings, or a spectrum's file."""
        forms = (Mapping, str, PathLike) if _kind_of(self.kind) == "Spectrum" else Mapping
        return isinstance(value, forms) and hasattr(self.kind, "_built_from")

    def misfits(self, value: Any) -> list[Any]:
        if isinstance(value, self.alone):
            return []
        if self.listed and isinstance(value, list | tuple):
            return [each for each in value if not isinstance(each, self.kind)]
        if self.listed and not (_kind_of(type(value)) or isinstance(value, str)) and hasattr(value, "__iter__"):
            return []  # looking into a generator would use it up
        return [value]


def checked(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """`function`, refusing anything else for an argument that is annotated as a scan, a scanner or the like."""
    wanted = {
        key: each for key, hint in function.__annotations__.items() if key != "return" and (each := _wanted(hint))
    }
    files = [key for key, hint in function.__annotations__.items() if hint in (_Path, _Path | None)]
    if not (wanted or files) or hasattr(function, "checks_arguments"):
        return function
    by_position = function.__code__.co_varnames[: function.__code__.co_argcount]

    @functools.wraps(function)
    def checking(*positional: Any, **named: Any) -> Any:
        given = dict(zip(by_position, positional, strict=False)) | named
        for key in files:
            if _kind_of(type(given.get(key))):
                raise FileError(f"{name} expected a file's path as {key!r}, not {what_it_is(given[key])}.")
        for key, each in wanted.items():
            left_out = key not in given or (given[key] is None and function.__name__ == "__init__")
            for value in () if left_out else each.misfits(given[key]):
                if not each.describes(value):
                    raise _refusal(name, key, value, wanted, given)
                built = each.kind._built_from(value)  # type: ignore[attr-defined]
                positional = tuple(built if item is value else item for item in positional)
                named = {word: built if item is value else item for word, item in named.items()}
        return function(*positional, **named)

    checking.checks_arguments = True  # type: ignore[attr-defined]
    return checking


def what_it_is(value: Any) -> str:
    """For a message. A whole scanner's text would bury the rest."""
    if kind := _kind_of(type(value)):
        return _KINDS[kind].called
    if inspect.isclass(value) or inspect.isroutine(value):
        return f"the {'class' if inspect.isclass(value) else 'function'} {value.__name__}"
    text, name = repr(value), type(value).__name__.replace("ndarray", "array")
    return text if len(text) <= 80 and "\n" not in text else f"{'an' if name[0] in 'AEIOUaeiou' else 'a'} {name}"


def remedy(value: Any, kind: type) -> str:
    """How to get from the value to what is needed, if that is plain."""
    have, need = _kind_of(type(value)), _kind_of(kind)
    if inspect.isclass(value) or inspect.isroutine(value):
        return f"Call it: {value.__name__}()."
    if have in ("Measurement", "Reconstruction") and getattr(value, held := _HELD.get(need, ""), None) is not None:
        return f"Give its .{held}."
    if isinstance(value, str | PathLike) and need in ("Measurement", "Reconstruction", "Scanner", "Rig", "Phantom"):
        return f"Open a file with twin.load, or make one with {_KINDS[need].source}."
    return _STEPS.get((have, need)) or (f"Make one with {_KINDS[need].source}." if need else "")


def _refusal(name: str, key: str, value: Any, wanted: Mapping[str, _Wanted], given: Mapping[str, Any]) -> TwinError:
    own = wanted[key]
    needed, advice = _KINDS[_kind_of(own.kind)], remedy(value, own.kind)
    for other, each in wanted.items():
        if other != key and isinstance(value, each.kind) and isinstance(given.get(other), own.kind):
            advice = f"Swap the arguments {key!r} and {other!r}."
    if own.listed and isinstance(value, own.kind):
        advice = "Put it in a list."
    called = needed.called + (", or a list of them," if own.kind in own.alone else " in a list") * own.listed
    return needed.error(f"{name} expected {called} as {key!r}, not {what_it_is(value)}. {advice}")


def _kind_of(cls: Any) -> str:
    bases = getattr(cls, "__mro__", ())
    return next(
        (each.__name__ for each in bases if each.__name__ in _KINDS and each.__module__.startswith("twin.")), ""
    )


def _wanted(hint: Any) -> _Wanted | None:
    kinds, alone, listed = list[type](), list[type](), False
    for arm in typing.get_args(hint) if typing.get_origin(hint) in (types.UnionType, typing.Union) else [hint]:
        if in_list := typing.get_origin(arm) is Sequence:
            arm, listed = typing.get_args(arm)[0], True
        arm = arm.__bound__ if isinstance(arm, TypeVar) else typing.get_origin(arm) or arm
        if not isinstance(arm, type) or arm is Any:
            return None
        kinds += [arm] * bool(_kind_of(arm))
        alone += [arm] * (not in_list)
    return _Wanted(kinds[0], tuple(alone), listed) if kinds else None
