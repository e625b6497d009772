"""Refusing, before any allocation, what would not fit in memory or on the stack."""

import os
from typing import Any

from twin.base.errors import SettingError, TooLargeError

DEEPEST = 64  # tables and lists inside each other


def memory_limit() -> float:
    """Bytes that one job may take: TWIN_MEMORY_GB if set, else three quarters of the machine's memory."""
    if stated := os.environ.get("TWIN_MEMORY_GB"):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise SettingError(f"TWIN_MEMORY_GB must be a number such as 8, not {stated!r}.") from None
    try:
        return 0.75 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return 16e9


def require_memory(size: float, what: str, remedy: str, *, limit: float | None = None) -> None:
    """Raise TooLargeError if `size` bytes are over the limit."""
    limit = memory_limit() if limit is None else limit
    if size > limit:
        raise TooLargeError(
            f"{what} would take about {size / 1e9:,.3g} GB, over the limit of {limit / 1e9:,.3g} GB. {remedy}"
        )


def require_shallow(value: Any, what: str) -> None:
    level: list[Any] = [[value]]
    for _ in range(DEEPEST + 1):
        inner = (item for each in level for item in (each.values() if isinstance(each, dict) else each))
        if not (level := [item for item in inner if isinstance(item, dict | list)]):
            return
    raise TooLargeError(f"{what} is nested more than {DEEPEST} deep, and no description needs that.")
