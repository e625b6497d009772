"""Settings named by dotted paths, as `with_changes`, `--set` and sweeps use them.

A list's item is named by its index, its name (or label, or type), or `*` for all. A list may also be skipped, which
reaches every item that has the next setting: `motion.views` finds the rotation among several motions.
"""

from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np

from twin.base.arguments import what_it_is
from twin.base.errors import SettingError, unknown

T = TypeVar("T")
_Changes = list[tuple[list[str], Any]]
_ALIKE = 0.75  # difflib's ratio, from which one name is taken for a slip of another


class _NoSuchPath(SettingError):
    def __init__(self, cause: object, steps: list[str]) -> None:
        super().__init__(str(cause))
        self.steps = steps  # from the one that leads nowhere


class Setting(NamedTuple):
    """One leaf of a description."""

    path: str
    value: Any
    unit: str
    doc: str


def change(component: T, changes: Mapping[str, Any]) -> T:
    """Apply all changes at once, so that settings which depend on each other can change together."""
    if not isinstance(changes, Mapping):
        raise SettingError(f"Changes must be a dict from paths to values, not {what_it_is(changes)}.")
    split = [(str(path).split("."), value) for path, value in changes.items()]
    # Where paths overlap, the one that names more wins, whatever their order.
    try:
        return _changed(component, sorted(split, key=lambda each: len(each[0]) - each[0].count("*")), "")
    except _NoSuchPath as error:
        failed = (steps for steps, _ in split if steps[-len(error.steps) :] == error.steps)
        raise next(filter(None, (misplaced(component, steps) for steps in failed)), SettingError(str(error))) from None


def reached(node: Any, path: str) -> dict[str, Any]:
    """The settings that a path reaches, each by a path that reaches it alone. A key that a table lacks gives None."""
    try:
        return _reached(node, path)
    except _NoSuchPath as error:
        raise misplaced(node, path.split(".")) or SettingError(str(error)) from None


def misplaced(root: Any, steps: list[str], others: Iterable[str] = ()) -> SettingError | None:
    """The error for a path whose setting lies elsewhere, such as sources.kvp; None if it seems only misspelt.

    others: further names that the first step might have been meant as.
    """
    good = max(count for count in range(len(steps) + 1) if not count or _nodes(root, steps[:count]))
    if good == len(steps) or steps[good].isdigit():
        return None

    def found(start: int, wanted: list[str], likeness: float = 1.0) -> list[str]:
        below = [each for node in _nodes(root, steps[:start]) for each in _names_below(node)]
        near = get_close_matches(wanted[0].casefold(), {each[-1] for each in below}, 1, likeness)
        whole = ([*steps[:start], *each, *wanted[1:]] for each in sorted(below, key=len) if each[-1] in near)
        return list(dict.fromkeys(".".join(each) for each in whole if _nodes(root, each)))

    meant = found(good, steps[good:])
    beside = [*others, *(name for node in _nodes(root, steps[:good]) for name in _next_steps(node))]
    if not meant and not get_close_matches(steps[good], beside, 1, _ALIKE):
        tries = [(start, steps[at:], 1.0) for at in (good, -1) for start in range(good, -1, -1)]
        meant = next(filter(None, (found(*each) for each in [*tries, (good, steps[good:], _ALIKE)])), [])
    if not meant:
        return None
    choices = " or ".join(map(repr, meant[:3]))
    return SettingError(f"Unknown setting {'.'.join(steps)!r} of the {type(root).__name__}. Did you mean {choices}?")


def _nodes(root: Any, steps: list[str]) -> list[Any]:
    try:
        return list(_reached(root, ".".join(steps)).values()) if steps else [root]
    except SettingError:
        return []


def _next_steps(node: Any) -> list[str]:
    if isinstance(node, tuple | list):
        return [step for item in node if attrs.has(type(item)) for step in (_name(item), *_next_steps(item))]
    return list(attrs.fields_dict(type(node))) if attrs.has(type(node)) else []


def _names_below(node: Any) -> Iterator[list[str]]:
    """The steps to every setting, with lists skipped."""
    for item in node if isinstance(node, tuple | list) else [node]:
        for name in attrs.fields_dict(type(item)) if attrs.has(type(item)) else ():
            yield [name]
            yield from ([name, *rest] for rest in _names_below(getattr(item, name)))


def _reached(node: Any, path: str) -> dict[str, Any]:
    waiting, found = [(node, path.split("."), "")], {}
    while waiting:
        node, steps, own = waiting.pop(0)
        if not steps:
            found[own[1:]] = node
            continue
        for key, rest in _resolve(node, steps, path):
            child = (
                node.get(key)
                if isinstance(node, Mapping)
                else node[key]
                if isinstance(key, int)
                else getattr(node, key)
            )
            waiting.append((child, rest, f"{own}.{key}"))
    return found


def settings(node: Any, path: str = "", unit: str = "", doc: str = "") -> Iterator[Setting]:
    """Every setting under `node`, with a path that `change` accepts."""
    prefix = f"{path}." if path else ""
    if attrs.has(type(node)):
        if path:
            yield Setting(path, type(node).__name__, "", doc)
        for field in attrs.fields(type(node)):
            about = field.metadata.get("unit", ""), field.metadata.get("doc", "")
            yield from settings(getattr(node, field.name), prefix + field.name, *about)
    elif isinstance(node, Mapping) and node:
        for key, item in node.items():
            yield from settings(item, prefix + key, unit, doc)
    elif isinstance(node, tuple) and node and attrs.has(type(node[0])):
        names = [_name(item) for item in node]
        for index, (name, item) in enumerate(zip(names, node, strict=True)):
            usable = names.count(name) == 1 and "." not in name and not name.isdigit()
            yield from settings(item, prefix + (name if usable else str(index)), unit, doc)
    else:
        yield Setting(path, node, unit, doc)


def brief(value: Any) -> str:
    """A setting's value, short enough for a table."""
    if isinstance(value, np.ndarray):
        return brief(value.tolist()) if value.size <= 6 else f"array {value.shape}"
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(brief, value))}]" if len(value) <= 8 else f"{len(value)} values"
    return f"{value:.5g}" if isinstance(value, float) else "none" if value is None else str(value)


def _name(item: Any) -> str:
    return getattr(item, "name", "") or getattr(item, "label", "") or type(item).__name__.lower()


def _changed(node: Any, changes: _Changes, path: str) -> Any:
    deeper: dict[Any, _Changes] = {}
    for steps, value in changes:
        if not steps:
            node = value
    for steps, value in changes:
        if steps:
            for key, rest in _resolve(node, steps, path):
                deeper.setdefault(key, []).append((rest, value))
    if not deeper:
        return node

    def child(key: Any, old: Any) -> Any:
        return _changed(old, deeper[key], f"{path}.{key}".lstrip(".")) if key in deeper else old

    if isinstance(node, tuple | list):
        return tuple(child(index, item) for index, item in enumerate(node))
    if isinstance(node, Mapping):
        return {key: child(key, node.get(key)) for key in {**node, **deeper}}
    for key, own in deeper.items():
        if any(steps for steps, _ in own):  # a name must become its component before its settings can change
            deeper[key] = [
                (steps, node._as_setting(key, value) if not steps and isinstance(value, str) else value)
                for steps, value in own
            ]
    replaced = {key: child(key, getattr(node, key)) for key in deeper}
    try:
        return attrs.evolve(node, **replaced | node._implied([steps for steps, _ in changes if steps], replaced))
    except SettingError as error:
        raise SettingError(f"At {path!r}: {error}" if path else str(error)) from None


def _resolve(node: Any, steps: list[str], path: str) -> list[tuple[Any, list[str]]]:
    """The children of `node` that the first step reaches, each with the steps left for it."""
    step, rest = steps[0], steps[1:]
    where = f" in {path!r}" if path else ""
    if isinstance(node, Mapping):
        return [(step, rest)]
    if attrs.has(type(node)):
        fields = attrs.fields_dict(type(node))
        if step not in fields:
            raise _NoSuchPath(unknown(f"setting{where}:", step, fields), steps)
        if reason := fields[step].metadata.get("fixed"):
            raise SettingError(f"The setting {step!r}{where} cannot change alone: {reason}")
        return [(step, rest)]
    if not isinstance(node, tuple | list):
        raise SettingError(f"{path!r} is {node!r}, which has no setting {step!r}. Set {path!r} itself.")
    if step.isdigit() and int(step) < len(node):
        return [(int(step), rest)]
    parts = {index: item for index, item in enumerate(node) if attrs.has(type(item))}
    named = [(index, rest) for index, item in enumerate(node) if step in ("*", _name(item))]
    holding = [(index, steps) for index, item in parts.items() if step in attrs.fields_dict(type(item))]
    if not (named or holding):
        known = [*_next_steps(node), *map(str, range(min(len(node), 8)))]
        raise _NoSuchPath(unknown(f"item{where}:", step, known), steps)
    return named or holding
