"""A component's own fields as a tree of settings, for a form to show."""

import json
import typing
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import attrs
import numpy as np

from twin.base import paths
from twin.base.component import Component
from twin.physics.materials import Material

_PART = ' For another part, type its settings: {type = "…", setting = value}.'
_LONGEST = 64  # numbers in a list that is still worth typing over


class Setting(NamedTuple):
    """`text` is the value as `--set` takes it, unless the setting is a part, whose text is its type."""

    path: str
    label: str
    text: str
    unit: str = ""
    about: str = ""
    choices: tuple[str, ...] = ()
    editable: bool = True
    children: tuple["Setting", ...] = ()
    takes_type: bool = False

    def walk(self) -> Iterator["Setting"]:
        yield self
        for child in self.children:
            yield from child.walk()


def fields_of(component: Component, path: str) -> tuple[Setting, ...]:
    hints = typing.get_type_hints(type(component))
    return tuple(
        _setting(f"{path}.{field.name}", field.name, getattr(component, field.name), field.metadata, hints[field.name])
        for field in attrs.fields(type(component))  # type: ignore[arg-type]
        if field.name != "progress"  # the panel has its own bar
    )


def as_text(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_nested, value))}]"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{json.dumps(key)} = {_nested(item)}" for key, item in value.items()) + "}"
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else str(value).lower()


def _nested(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else as_text(value)


def _setting(path: str, label: str, value: Any, metadata: Mapping[str, Any], annotation: Any) -> Setting:
    unit = metadata.get("unit") or ("deg" if label.endswith("_deg") else "")
    limits = [
        f"{words} {metadata[key]:g} {unit}".strip()
        for key, words in (("above", "more than"), ("least", "at least"), ("most", "at most"))
        if metadata.get(key) is not None
    ]
    about = metadata.get("doc", "") + f" It must be {' and '.join(limits)}." * bool(limits)
    if reason := metadata.get("fixed"):
        return Setting(path, label, as_text(value), unit, f"{about} It cannot change alone: {reason}", editable=False)
    if isinstance(value, Material):
        return Setting(path, label, value.name, "", about, children=fields_of(value, path))
    if isinstance(value, Component):
        return Setting(
            path, label, type(value).__name__, "", about + _PART, children=fields_of(value, path), takes_type=True
        )
    kinds = [kind for kind in typing.get_args(annotation) if isinstance(kind, type) and issubclass(kind, Component)]
    if value is None and kinds and Material not in kinds:
        return Setting(path, label, "none", "", about + _PART, takes_type=True)
    if isinstance(value, tuple) and value and isinstance(value[0], Component):
        return Setting(path, label, "", "", about, editable=False, children=_items(value, path))
    if isinstance(value, tuple | np.ndarray) and (size := _size(value)) > _LONGEST:
        return Setting(path, label, f"{size:,} values", unit, about)
    return Setting(path, label, as_text(value), unit, about, _choices(annotation))


def _size(value: Any) -> int:
    return value.size if isinstance(value, np.ndarray) else len(value)


def _items(parts: tuple[Component, ...], path: str) -> tuple[Setting, ...]:
    # paths.settings knows which items can go by their names.
    names = [each.path for each in paths.settings(parts) if "." not in each.path]
    items = tuple(_setting(f"{path}.{name}", name, part, {}, None) for name, part in zip(names, parts, strict=True))
    every = _in_common(items, f"{path}.*") if len(items) > 1 else ()
    if not every:
        return items
    return Setting(f"{path}.*", f"all {len(items)}", "", "", "A change here goes to each.", (), False, every), *items


def _in_common(parents: tuple[Setting, ...], path: str) -> tuple[Setting, ...]:
    """The settings that all the parents have, to be changed in all at once."""
    tables = [{child.label: child for child in parent.children} for parent in parents]
    common = []
    for label, first in tables[0].items():
        if label not in ("name", "label") and all(label in table for table in tables):
            each, own = tuple(table[label] for table in tables), f"{path}.{first.path.rpartition('.')[2]}"
            text = first.text if len({setting.text for setting in each}) == 1 else "(various)"
            common.append(first._replace(path=own, text=text, children=_in_common(each, own)))
    return tuple(common)


def _choices(annotation: Any) -> tuple[str, ...]:
    if annotation is bool or annotation == bool | None:
        return ("true", "false", "none")[: 2 if annotation is bool else 3]
    return tuple(map(str, typing.get_args(annotation))) if typing.get_origin(annotation) is Literal else ()
