"""Components on their own, as TOML or in the native format."""

import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from twin.base.component import Component, to_plain
from twin.base.errors import FileError
from twin.base.limits import DEEPEST, require_shallow
from twin.base.version import DISTRIBUTION, __version__
from twin.formats import native
from twin.formats.atomic import replacing
from twin.formats.migration import migrated
from twin.formats.text import read_text

WRITTEN_BY = "# Written by "  # a comment, which earlier releases pass over


def is_toml(path: str | PathLike[str]) -> bool:
    return Path(path).suffix.casefold() == ".toml"


def save(component: Component, kind: str, path: str | PathLike[str]) -> None:
    if is_toml(path):
        write_toml(_with_lists(to_plain(component)), path)
    else:
        with native.writing(path, kind) as file:
            native.write_description(file, kind.lower(), component)


def write_toml(table: Mapping[str, Any], path: str | PathLike[str]) -> None:
    # Reading takes a bare no-break space for a slip in typing, so one in a name is spelt out.
    text = tomli_w.dumps({"format_version": native.VERSION, **table}).replace("\N{NO-BREAK SPACE}", r"\u00A0")
    with replacing(path) as scratch:
        scratch.write_text(f"{WRITTEN_BY}{DISTRIBUTION} {__version__}\n{text}", encoding="utf-8")


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    try:
        table = tomllib.loads(read_text(path))
    except RecursionError:
        raise FileError(f"{str(path)!r} is nested more than {DEEPEST} deep, and no description needs that.") from None
    except tomllib.TOMLDecodeError as error:
        raise FileError(
            f"{str(path)!r} is not valid TOML: {error}. It takes decimal points, commas between items, lower-case true "
            "and false, and # before a title."
        ) from None
    require_shallow(table, repr(str(path)))
    found = table.pop(next((key for key in table if key.casefold() == "format_version"), ""), native.VERSION)
    native.require_known_version(found, path)
    return migrated(table, found)


def _with_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_lists(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_lists(item) for item in value]
    if value is None:  # TOML has no word for it
        return "none"
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
