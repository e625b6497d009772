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
    """Base of every error that the framework raises on purpose.

    Catch it to handle any bad input. Its message names the cause, and the remedy where there is one.

    Examples:
        >>> import twin
        >>> try:
        ...     twin.Material("watr")
        ... except twin.TwinError as error:
        ...     print(type(error).__name__)
        SettingError
    """


class SettingError(TwinError, ValueError):
    """A setting is unknown, missing or impossible.

    Examples:
        >>> import twin
        >>> try:
        ...     twin.Sphere(material="water", radius=-1)
        ... except twin.SettingError as error:
        ...     print(error)
        Sphere.radius: must be more than 0 mm, not -1.
    """


class DataError(TwinError, ValueError):
    """An array or a measurement does not fit what it is used for.

    Examples:
        >>> import numpy as np, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> try:
        ...     twin.Measurement(scanner=scanner, counts=np.ones((3, 3)))
        ... except twin.DataError:
        ...     print("These readings have the wrong shape.")
        These readings have the wrong shape.
    """


class FileError(TwinError, OSError):
    """A file cannot be read or written.

    Examples:
        >>> import twin
        >>> try:
        ...     twin.load("missing.twin.h5")
        ... except twin.FileError as error:
        ...     print(error)
        There is no file 'missing.twin.h5'.
    """


class TooLargeError(TwinError, MemoryError):
    """A job is refused before it starts, because it would not fit in memory.

    The environment variable TWIN_MEMORY_GB sets the limit.

    Examples:
        >>> import phantoms, twin
        >>> try:
        ...     phantoms.water_cylinder().truth(twin.Grid(shape=(10**5, 10**5, 10**5), spacing=0.01))
        ... except twin.TooLargeError:
        ...     print("Use a coarser grid.")
        Use a coarser grid.
    """


class TwinWarning(UserWarning):
    """A result was made, but it may not mean what the user expects.

    Examples:
        >>> import warnings, twin
        >>> with warnings.catch_warnings(record=True, action="always", category=twin.TwinWarning) as caught:
        ...     glass = twin.Material("BK7", density=2.5)  # read as a formula, which was hardly meant
        >>> caught[0].category.__name__
        'TwinWarning'
    """


def warn(message: str) -> None:
    """Give a TwinWarning, which points at the first caller outside the framework.

    Examples:
        >>> from twin import kit
        >>> with kit.collected_warnings() as notes:
        ...     kit.warn("The beam misses the phantom.")
        >>> notes
        ['The beam misses the phantom.']
    """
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
    """Keeps this thread's warnings in a list, in place of showing them.

    Examples:
        >>> import twin
        >>> from twin import kit
        >>> with kit.collected_warnings() as notes:
        ...     glass = twin.Material("BK7", density=2.5)  # read as a formula, which was hardly meant
        >>> len(notes)
        1
    """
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
