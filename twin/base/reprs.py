"""A component as one short line."""

from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any

import attrs
import numpy as np

_LONGEST = 200  # characters
_MOST_ITEMS = 12  # a longer list is only counted
_in_full: ContextVar[bool] = ContextVar("in_full", default=False)


def of_component(component: Any) -> str:
    """The settings that differ from their defaults. While that is too long, the longest gives way to its outline."""
    fields, kind = attrs.fields(type(component)), type(component).__name__
    values = {field.name: getattr(component, field.name) for field in fields}
    texts = {
        field.name: _text(values[field.name])
        for field in fields
        if isinstance(values[field.name], np.ndarray) or values[field.name] != field.default
    }

    def line() -> str:
        return f"{kind}({', '.join(f'{name}={text}' for name, text in texts.items())})"

    if _in_full.get():
        return line()
    for name in sorted(texts, key=lambda name: -len(texts[name])):
        if len(line()) > _LONGEST:
            texts[name] = min(texts[name], _outline(values[name]), key=len)
    return whole if len(whole := line()) <= _LONGEST else f"{whole[: _LONGEST - 3].rpartition(', ')[0]}, …)"


def in_full(value: Any) -> str:
    """`str(value)` with no setting left out, for where the text must tell two components apart."""
    token = _in_full.set(True)
    try:
        return str(value)
    finally:
        _in_full.reset(token)


def shortened(text: str, longest: int) -> str:
    return text if len(text) <= longest else text[: longest - 1] + "…"


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"<array {value.shape}>"
    is_long = isinstance(value, tuple | list | Mapping) and len(value) > _MOST_ITEMS
    return _outline(value) if is_long and not _in_full.get() else repr(value)


def _outline(value: Any) -> str:
    if isinstance(value, str):
        return repr(shortened(value, 40))
    if isinstance(value, tuple | list | Mapping):
        return f"<{len(value):,} item{'s' * (len(value) != 1)}>"
    name = getattr(value, "name", "") or getattr(value, "__name__", "")
    return f"<{type(value).__name__}{f' {shortened(name, 24)!r}' if name and isinstance(name, str) else ''}>"
