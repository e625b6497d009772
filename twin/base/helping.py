"""What `help()` shows of a class: its settings in words, and none of the machinery."""

import inspect
import types
import typing
from abc import ABCMeta
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import attrs
import numpy as np

from twin.base.paths import brief

_EXAMPLES = "\n\nExamples:\n"
_WORDS = {float: "number", int: "whole number", bool: "True or False", str: "text", np.ndarray: "array"}
_LIMITS = {"above": "more than", "least": "at least", "most": "at most"}


if typing.TYPE_CHECKING:
    _Meta = ABCMeta
else:
    _Meta = type(typing.Protocol)  # a kind of ABCMeta; with it, a user's subclass may inherit a Protocol too


class Plain(_Meta):
    """Keeps what attrs adds to a class out of `help` and of completions."""

    __instancecheck__, __subclasscheck__ = ABCMeta.__instancecheck__, ABCMeta.__subclasscheck__  # the quicker ones

    def __dir__(cls) -> Iterable[str]:
        return [name for name in super().__dir__() if not name.startswith("__")]


def with_settings(cls: type) -> str:
    """A class's docstring, with a section of its settings before the examples. Its own come before inherited ones."""
    text, mark, examples = inspect.cleandoc(cls.__doc__ or "").partition(_EXAMPLES)
    fields = sorted(attrs.fields(cls), key=lambda field: (field.default is not attrs.NOTHING, field.inherited))
    section = "\n\nSettings:\n" + "\n".join(map(_entry, fields)) if fields else ""
    return f"{text}{section}{mark}{examples}".strip()


def unit_of(field: "attrs.Attribute[Any]") -> str:
    return field.metadata.get("unit") or ("degrees" if field.name.endswith("_deg") else "")


def _entry(field: "attrs.Attribute[Any]") -> str:
    form, unit = _form(field.type), unit_of(field)
    limits = [
        f"{words} {field.metadata[key]:g}" for key, words in _LIMITS.items() if field.metadata.get(key) is not None
    ]
    facts = [f"{form}, in {unit}" if unit else form, " and ".join(limits), _default(field.default)]
    return f"    {field.name} ({'; '.join(filter(None, facts))}):\n        {field.metadata.get('doc', '')}"


def _default(value: Any) -> str:
    if value is attrs.NOTHING:
        return "required"
    if value is None or isinstance(value, attrs.Factory):  # type: ignore[arg-type]
        return "optional"
    if isinstance(value, tuple | Mapping | str) and not value:
        return "empty by default"
    return f"default {value!r}" if isinstance(value, str) else f"default {brief(value)}"


def _form(kind: Any) -> str:
    """An annotation in words; nothing where any value may do."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return " or ".join(_form(part) for part in parts if part is not type(None))
    if origin is Literal:
        return " or ".join(map(repr, parts))
    if origin is tuple and parts[-1] is Ellipsis:
        return f"list of {_several(parts[0])}"
    if origin is tuple:
        return f"{len(parts)} {_several(parts[0])}"
    if origin is Mapping:
        return "dict"
    return "" if kind is Any else _WORDS.get(kind) or getattr(kind, "__name__", str(kind))


def _several(kind: Any) -> str:
    if typing.get_origin(kind) is tuple:
        return f"({_form(kind)})"
    return f"{_form(kind)}s" if kind in (float, int, str) else _form(kind)
