"""Declaring which members of a class are public, and so keep working in every later release."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from twin.base.arguments import checked

_Item = TypeVar("_Item", bound=Callable[..., Any])
DECLARED: dict[type, frozenset[str]] = {}


def public(*names: str) -> Callable[[_Item], _Item]:
    """Freeze these methods and fields of a class, for subclasses too. Each argument holds one or more, between spaces.

    A component's settings are always public. A name that starts with _ is one that subclasses write or call.

    The constructor and these methods then refuse an argument that is annotated as a scanner, phantom, scan, result,
    grid, engine, spectrum or problem, and is something else. `@public()` does that for a function.

    Examples:
        >>> import phantoms, twin
        >>> from twin import kit
        >>> @kit.public()
        ... def total(scan: twin.Measurement):
        ...     return sum(counts.sum() for counts in scan.counts.values())
        >>> try:
        ...     total(phantoms.water_cylinder())
        ... except twin.DataError as error:
        ...     print(error)
        total expected a Measurement (a scan) as 'scan', not a Phantom. Scan it first: scanner.acquire(phantom).
    """

    def declare(item: Any) -> Any:
        if not inspect.isclass(item):
            return checked(item, item.__name__)
        DECLARED[item] = frozenset(" ".join(names).split())
        check_arguments(item)
        return item

    return declare


def public_members(kind: type) -> set[str]:
    return {name for base in kind.__mro__ for name in DECLARED.get(base, ())}


def check_arguments(kind: type) -> None:
    """Of the constructor and the public methods that the class itself defines."""
    for name in vars(kind).keys() & {"__init__", *(each for each in public_members(kind) if each[0] != "_")}:
        member, called = vars(kind)[name], kind.__name__ if name == "__init__" else name
        if isinstance(member, classmethod | staticmethod):
            setattr(kind, name, type(member)(checked(member.__func__, f"{kind.__name__}.{name}")))
        elif inspect.isfunction(member):
            setattr(kind, name, checked(member, called))
