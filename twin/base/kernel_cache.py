"""A disk cache of compiled kernels that is never stale.

numba looks only at a kernel's own file, though the machine code also holds every function and constant that it reaches.
Here the cache's files are named by a digest of all those, so any change to them leads to a new compilation.
"""

import contextlib
import hashlib
import inspect
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core import caching

# Their versions decide their part of the machine code, and numba checks its own.
_LIBRARIES = {"numba", "llvmlite", "numpy", "scipy", *sys.stdlib_module_names}


class KernelCache(caching.FunctionCache):
    """Takes the place of a dispatcher's own cache."""

    def _name_files(self) -> None:
        # Not when the kernel is defined: what it calls may come later in its file.
        digest = fingerprint(self._py_func)
        stem, _, rest = self._impl.filename_base.rpartition("-")
        self._family, self._python = stem, rest.partition(".")[2]
        self._current = f"{stem}-{digest}.{self._python}"
        self._cache_file = caching.IndexDataCacheFile(self._cache_path, self._current, digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        self._name_files()
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a cache that is cut short, or names a class that has moved, only costs a compilation
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        self._name_files()
        with contextlib.suppress(OSError):  # a full disk costs the cache, and not the result
            super().save_overload(sig, data)
            for file in Path(self._cache_path).glob(f"{self._family}-*.{self._python}.*nb[ic]"):
                if not file.name.startswith(self._current):
                    file.unlink(missing_ok=True)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # numba knows a named tuple by its class and types, and would not notice two fields changing places.
        return super()._index_key(sig, codegen), tuple(_field_names(sig))


def _field_names(types: Any) -> Iterator[str]:
    for each in types:
        yield from getattr(each, "fields", ())
        yield from _field_names(getattr(each, "types", ()))


def fingerprint(function: Any) -> str:
    """A digest of a function, of all the code and constants that it reaches, and of the files that hold them."""
    return hashlib.sha256("\n".join(_described(function, (), set())).encode()).hexdigest()[:16]


def _described(item: Any, names: tuple[str, ...], seen: set[int]) -> Iterator[str]:
    """Text that changes when the item does. Of a module, only the attributes in `names` matter.

    Code is read from memory as well as from its file, which may have been edited since the import.
    """
    if wrapped := getattr(item, "py_func", None) or getattr(item, "_defn", None):  # a kernel or an intrinsic
        yield repr(sorted((key, _plain(value)) for key, value in getattr(item, "targetoptions", {}).items()))
        item = wrapped
    if isinstance(item, ModuleType):
        if not _is_library(item.__name__):
            for name in sorted(vars(item).keys() & names):
                inner = vars(item)[name]
                yield from _described(inner, tuple(set(names) - {name}), seen)
    elif isinstance(item, FunctionType | type):
        yield f"{item.__module__}.{item.__qualname__}"
        if id(item) not in seen and not _is_library(item.__module__):
            seen.add(id(item))
            yield from _of_class(item, seen) if isinstance(item, type) else _of_function(item, seen)
    elif isinstance(item, tuple | list):
        yield f"{type(item).__name__} {getattr(item, '_fields', len(item))}"
        for each in item:
            yield from _described(each, names, seen)
    elif isinstance(item, dict):
        yield from _described(list(item.items()), names, seen)
    elif isinstance(item, np.ndarray):
        yield f"{item.dtype} {item.shape} {hashlib.sha256(item.tobytes()).hexdigest()}"
    else:
        yield _plain(item)


def _of_function(function: FunctionType, seen: set[int]) -> Iterator[str]:
    codes = list(_nested(function.__code__))
    names = tuple(sorted({name for code in codes for name in code.co_names}))
    yield _file_digest(function.__code__.co_filename)
    for code in codes:
        yield f"{code.co_code.hex()} {code.co_names} {[_plain(each) for each in code.co_consts]}"
    reached = [function.__globals__[name] for name in names if name in function.__globals__]
    closed = [cell.cell_contents for cell in function.__closure__ or ()]
    yield from _described([reached, closed, function.__defaults__], names, seen)


def _of_class(kind: type, seen: set[int]) -> Iterator[str]:
    yield repr(getattr(kind, "_fields", ()))
    yield repr(list(getattr(kind, "__members__", {}).items()))  # an enumeration's values
    if not issubclass(kind, tuple):
        yield from _described([each for each in vars(kind).values() if inspect.isfunction(each)], (), seen)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _nested(each)


def _plain(value: Any) -> str:
    """Its text, without what differs between processes: addresses, and the order of a set."""
    if isinstance(value, set | frozenset):
        return repr(sorted(map(_plain, value)))
    return type(value).__name__ if " at 0x" in (text := repr(value)) else text


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


@cache
def _file_digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:  # typed at a prompt, or inside an archive
        return ""
