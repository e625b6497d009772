"""The reference, as Markdown. It is made from the imported objects, since names are lazy and docstrings are built."""

import importlib
import inspect
import re
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any, get_origin

import docstrings
import typer
from sphinx.util.inspect import stringify_signature

import twin
from twin.base.promises import DECLARED, public_members

# By the layer that defines a name. A new layer must be given its place here.
_GROUPS = {
    "Scanners and their parts": ("scanner", "hardware"),
    "Materials and spectra": ("physics",),
    "Phantoms and grids": ("scene",),
    "Engines and scans": ("engines", "data"),
    "Models": ("models",),
    "Reconstruction": ("reconstruct",),
    "Figures of merit and studies": ("design",),
    "Files": ("loading",),
    "The viewer, workers and settings": ("viewer", "base"),
}


def entry(name: str, item: Any, depth: int = 0, *, brief: bool = False) -> str:
    """One object, with the members that it declares public."""
    item = getattr(item, "py_func", item)
    members: list[str] = []
    if inspect.ismodule(item):
        kind, text = "data", inspect.getdoc(item)
        members = [entry(f"{name}.{each}", getattr(item, each), depth + 1) for each in item.__all__]
    elif inspect.isclass(item) and not get_origin(item):
        text, bases = inspect.getdoc(item), [base.__name__ for base in item.__bases__]
        if issubclass(item, Exception):
            kind, text = "exception", f"{text}\n\nIt is caught as {' and as '.join(f'`{each}`' for each in bases)}."
        else:
            kind, name, members = "class", name + _signature(item), list(_members(item))
    elif isinstance(item, property | cached_property):
        kind, text = "property", item.__doc__ and inspect.cleandoc(item.__doc__)
    elif inspect.isroutine(item):
        kind, name, text = "method" if depth else "function", name + _signature(item), inspect.getdoc(item)
    else:
        kind, text = "attribute" if depth else "data", None
        name += f"\n:value: {item!r}" if isinstance(item, float) else ""
    text = (text or "").partition("\n\n")[0] if brief else text or ""
    fence = ":" * (5 - depth)
    return "\n\n".join([f"{fence}{{py:{kind}}} {name}", docstrings.markdown(text), *members, fence, ""])


@cache
def _exported() -> list[type]:
    """The classes that have an entry of their own, where their members are described in full."""
    items = (getattr(module, name) for module in (twin, twin.kit) for name in module.__all__)
    return list(filter(inspect.isclass, items))


def _members(kind: type) -> Iterator[str]:
    for name in sorted(public_members(kind)):
        if not name.startswith("_") or name in DECLARED.get(kind, ()):  # a hook is shown where it is declared
            found = getattr(kind, name, None)
            described = inspect.isroutine(found) or isinstance(found, property | cached_property)
            owner = next((base for base in kind.__mro__ if name in vars(base)), kind)
            yield entry(name, found if described else None, 1, brief=owner is not kind and owner in _exported())


def _signature(function: Callable[..., Any]) -> str:
    """Without types, which name internal modules, and with an ellipsis for a default that is no plain value."""
    signature = inspect.signature(function)
    kept = [
        each if each.default is each.empty or _is_plain(each.default) else each.replace(default=...)
        for each in signature.parameters.values()
        if each.name not in ("self", "cls")
    ]
    text = stringify_signature(signature.replace(parameters=kept), show_annotation=False, show_return_annotation=False)
    return re.sub(r"=Ellipsis\b", "=...", text)


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, str | float | int | None)


def _entries(package: str, names: list[str] | None = None) -> str:
    module = importlib.import_module(package)
    listed = sorted(module.__all__ if names is None else names, key=str.casefold)
    links = " · ".join(f"{{py:obj}}`{name}`" for name in listed)
    entries = "".join(entry(name, getattr(module, name)) for name in listed)
    return f"```{{py:currentmodule}} {package}\n```\n\n{links}\n\n{entries}"


def _is_error(name: str) -> bool:
    return inspect.isclass(item := getattr(twin, name)) and issubclass(item, Exception)


def framework() -> str:
    heading_of = {layer: heading for heading, layers in _GROUPS.items() for layer in layers}
    names: dict[str, list[str]] = {heading: [] for heading in _GROUPS}
    for name in twin.__all__:
        if callable(item := getattr(twin, name)) and not _is_error(name):
            names[heading_of[item.__module__.split(".")[1]]].append(name)
    names[heading_of["base"]].append("__version__")
    return "".join(f"## {heading}\n\n{_entries('twin', each)}" for heading, each in names.items())


def presets() -> str:
    own = "scanners.bragg", "scanners.limited_view", "scanners.translational"
    return f"## Presets\n\n{_entries('scanners')}" + "".join(f"## `{each}`\n\n{_entries(each)}" for each in own)


def commands() -> str:
    from twin.cli import app

    parts = []
    for name, command in typer.main.get_command(app).commands.items():
        parts += [f"## `twin {name}`\n", docstrings.markdown(inspect.cleandoc(command.help)), ""]
        parts += ["| Argument | Meaning | Default |", "|---|---|---|"]
        for each in command.params:
            if each.param_type_name == "option":
                words = ", ".join(each.opts + each.secondary_opts) + (
                    "" if each.is_flag else f" {each.metavar or 'VALUE'}"
                )
            else:
                words = each.metavar or each.name.upper()
            default = "" if each.default is None or each.default is False else f"`{each.default}`"
            parts.append(f"| `{words}` | {docstrings.inline(each.help or '')} | {default} |")
        parts.append("")
    return "\n".join(parts)


PAGES: dict[str, Callable[[], str]] = {
    "twin": framework,
    "errors": lambda: _entries("twin", list(filter(_is_error, twin.__all__))),
    "kit": lambda: _entries("twin.kit"),
    "scanners": presets,
    "phantoms": lambda: _entries("phantoms"),
    "command": commands,
}
