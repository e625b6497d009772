"""A study's settings as the table of its TOML file."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

import numpy as np

from twin.base import plugins
from twin.base.arguments import what_it_is
from twin.base.component import Component, to_plain
from twin.base.errors import FileError
from twin.design.studies.plan import named_designs
from twin.design.studies.variables import flattened

_NAMING_FILES = "scanners", "phantom", "alternative", "set", "vary"
# Where the word "none" would be read as a name.
_NAMED = "method", "engine", "phantom", "region", "quantity"


def table_of(study: Any, folder: Path | None = None) -> dict[str, Any]:
    """The same for a study as for the one that is read from its file. What TOML cannot hold stays as it is.

    Files are named from `folder`, or in full without one.
    """
    table = to_plain(study) | {"scanners": named_designs(study.scanners)}
    table = {key: _plain(value) for key, value in table.items()}
    for key in table.keys() & _NAMING_FILES:
        table[key] = _with_files(table[key], folder, folders=key not in ("set", "vary"))
    if isinstance(table.get("set"), dict):  # without a dot, a table would be read as more of the path
        table["set"] = {
            path if flattened({path: value}).keys() == {path} else f"scanner.{path}": value
            for path, value in table["set"].items()
        }
    return table


def require_savable(table: Mapping[str, Any]) -> None:
    def check(value: Any, place: str) -> None:
        if isinstance(value, dict):
            for key, item in value.items():
                if not isinstance(key, str):
                    raise FileError(f"This study cannot be saved: {place} has the key {key!r}, which is not text.")
                check(item, f"{place}.{key}".lstrip("."))
        elif isinstance(value, list):
            for item in value:
                check(item, place)
        elif not isinstance(value, bool | int | float | str):
            raise FileError(
                f"This study cannot be saved: {place} is {what_it_is(value)}, and a file holds no code. Give a scanner "
                "or phantom as the object itself, or by its name with changes, such as {'phantom': 'cabin_bag', "
                "'target': 'C4'} for a task's bags. A study with other functions must stay a script."
            )

    check(dict(table), "")
    for key in "set", "vary":
        for path, value in table.get(key, {}).items():
            if path.rpartition(".")[2] in _NAMED and "none" in (value if isinstance(value, list) else [value]):
                raise FileError(f"This study cannot be saved: TOML has no None for {key}.{path}. Give a name there.")


def _plain(value: Any) -> Any:
    if isinstance(value, Component):
        value = to_plain(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return "none" if value is None else _preset_name(value) or value if callable(value) else value


def _preset_name(function: Callable[..., Any]) -> str | None:
    for kind in get_args(plugins.Kind)[:2]:
        for name, point in plugins.available(kind).items():
            if point.attr == getattr(function, "__name__", None) and point.load() is function:
                return name
    return None


def _with_files(value: Any, folder: Path | None, *, folders: bool, depth: int = 1) -> Any:
    """As deep as `Study.read` looks for files. folders: whether a name without an ending may be one."""
    if isinstance(value, list):
        return [_with_files(each, folder, folders=folders, depth=0) for each in value]
    if isinstance(value, dict) and depth and "type" not in value:
        inner = folders and all("." not in str(key) for key in value)
        return {key: _with_files(each, folder, folders=inner, depth=0) for key, each in value.items()}
    if not isinstance(value, str) or any(value in plugins.available(kind) for kind in get_args(plugins.Kind)):
        return value
    with suppress(OSError, ValueError):  # text that no path can be, or a file on another drive
        if value and (file := Path(value).expanduser()).exists() and (file.suffix or (folders and file.is_dir())):
            value = file.resolve().as_posix()
            if folder is not None and file.suffix:
                value = Path(os.path.relpath(value, folder.resolve())).as_posix()
    return value
