"""Declaring which members of a class are public, and so keep working in every later release."""

from collections.abc import Callable
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)
DECLARED: dict[type, frozenset[str]] = {}


def public(*names: str) -> Callable[[_Class], _Class]:
    """Freeze these methods and fields, for subclasses too. Each argument holds one or more, between spaces.

    A component's settings are always public. A name that starts with _ is one that subclasses write or call.
    """

    def declare(kind: _Class) -> _Class:
        DECLARED[kind] = frozenset(" ".join(names).split())
        return kind

    return declare


def public_members(kind: type) -> set[str]:
    return {name for base in kind.__mro__ for name in DECLARED.get(base, ())}
