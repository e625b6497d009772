"""A point's key: a digest of all that its figures depend on, the code included."""

import hashlib
import inspect
import secrets
import sys
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import attrs

from twin.base.component import Component
from twin.design.studies.point import Point

_LIBRARIES = "numpy", "scipy", "numba", "xraylib", "spekpy", "scikit-image"


def key_of(point: Point) -> str:
    parts = [_of_package("twin"), *map(_version, _LIBRARIES), *map(_digest, point)]
    parts += sorted({_of_code(kind) for kind in _classes(point)})
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:32]


def _digest(value: Any) -> str:
    if isinstance(value, Component):
        return value.fingerprint
    if isinstance(value, tuple):
        return f"({', '.join(map(_digest, value))})"
    if callable(value):
        from dask.base import tokenize  # it covers a script's function with the globals and closure that it uses

        return tokenize(value) + ("" if value.__module__ == "__main__" else _of_package(value.__module__))
    return repr(value)


def _classes(value: Any) -> Iterator[type]:
    if isinstance(value, Component):
        yield type(value)
        value = attrs.astuple(value, recurse=False)  # type: ignore[arg-type]
    if isinstance(value, tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            if not isinstance(item, float):
                yield from _classes(item)


@cache
def _of_code(kind: type) -> str:
    """Code that cannot be read, as in a notebook, gets a digest that no later run shares."""
    if kind.__module__ != "__main__":
        return _of_package(kind.__module__)
    try:
        return hashlib.sha256(Path(inspect.getfile(kind)).read_bytes()).hexdigest()
    except (OSError, TypeError):
        return secrets.token_hex(16)


def _of_package(module: str | None) -> str:
    return _of_top_level((module or "").partition(".")[0])


@cache
def _of_top_level(name: str) -> str:
    module = sys.modules.get(name)
    files = [file for folder in getattr(module, "__path__", []) for file in sorted(Path(folder).rglob("*.py"))]
    if not files and not getattr(module, "__file__", None):
        return secrets.token_hex(16)
    digest = hashlib.sha256()
    for file in files or [Path(str(module.__file__))]:  # type: ignore[union-attr]
        digest.update(file.read_bytes())
    return digest.hexdigest()


_version = cache(version)
