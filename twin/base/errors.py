"""The error family. Every message names the input, the cause and the remedy."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])
_WRAPPERS = "contextlib", "functools"  # whose frames lie between the framework's own and the caller's
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class TwinError(Exception):
    """Base of every error that the framework raises on purpose."""


class SettingError(TwinError, ValueError):
    """A setting is unknown, missing or impossible."""


class DataError(TwinError, ValueError):
    """An array or a measurement does not fit what it is used for."""


class FileError(TwinError, OSError):
    """A file cannot be read or written."""


class TooLargeError(TwinError, MemoryError):
    """A job is refused before it starts, because it would not fit in memory."""


class TwinWarning(UserWarning):
    """A result was made, but it may not mean what the user expects."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the framework."""
    if (notes := _notes.get()) is not None:
        notes.append(message)
        return
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") in _WRAPPERS
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, TwinWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keeps this thread's warnings in a list, in place of showing them."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def unknown(kind: str, name: object, known: Iterable[str], *, hint: str = "") -> SettingError:
    """An error for a name that does not exist, with the nearest one that does."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.6)
    parts = [f"Unknown {kind} {name!r}."]
    if nearest:
        parts.append(f"Did you mean {by_folded[nearest[0]]!r}?")
    if 0 < len(by_folded) <= 20:
        parts.append(f"Choose from: {', '.join(sorted(by_folded.values()))}.")
    return SettingError(" ".join([*parts, hint]).strip())
