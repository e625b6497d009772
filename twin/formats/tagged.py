"""Plain Python and NumPy values as JSON that keeps their types. Reading it builds only the types listed here."""

import base64
import datetime
import json
from collections.abc import Callable, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from twin.base.errors import warn

_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}
_MOMENTS: dict[str, Any] = {"datetime": datetime.datetime, "date": datetime.date, "time": datetime.time}


def dumps(value: Any) -> str:
    return json.dumps(_tagged(value))


def loads(text: str) -> Any:
    return json.loads(text, object_hook=_untagged)


def _tagged(value: Any) -> Any:
    """Every table in the result has one key, which names a type."""
    if isinstance(value, np.generic):
        return {"scalar": _tagged(np.asarray(value))}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return list(map(_tagged, value))
    if isinstance(value, Mapping):
        return {"dict": [[_tagged(key), _tagged(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biufcmMSU":
            return {"array": [value.dtype.str, value.shape, base64.b64encode(value.tobytes()).decode()]}
        return {"objects": [value.shape, _tagged(value.ravel().tolist())]}
    for tag, kind in _COLLECTIONS.items():
        if isinstance(value, kind):
            return {tag: list(map(_tagged, value))}
    for tag, kind in _MOMENTS.items():
        if isinstance(value, kind):
            return {tag: value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, bytes):
        return {"bytes": base64.b64encode(value).decode()}
    if isinstance(value, PurePath):
        return {"path": str(value)}
    warn(
        f"A file cannot hold a {type(value).__name__}, so {value!r:.80} is saved as text. Give numbers, text, arrays, "
        "or lists and tables of them."
    )
    return repr(value)


def objects(shape: Any, items: list[Any]) -> np.ndarray:
    """An array of these items, even where they are lists themselves."""
    return np.fromiter(items, object, len(items)).reshape(shape)


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    **_COLLECTIONS,
    **{tag: kind.fromisoformat for tag, kind in _MOMENTS.items()},
    "dict": dict,
    "scalar": lambda array: array[()],
    "array": lambda parts: np.frombuffer(base64.b64decode(parts[2]), parts[0]).reshape(parts[1]).copy(),
    "objects": lambda parts: objects(*parts),
    "timedelta": lambda parts: datetime.timedelta(*parts),
    "complex": lambda parts: complex(*parts),
    "bytes": base64.b64decode,
    "path": Path,
}


def _untagged(table: dict[str, Any]) -> Any:
    [(tag, content)] = table.items()
    return _BUILDERS[tag](content)
