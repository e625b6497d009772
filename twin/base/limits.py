"""Refusing, before any allocation, what would not fit in memory."""

import os

from twin.base.errors import TooLargeError


def memory_limit() -> float:
    """Bytes that one job may take: TWIN_MEMORY_GB if set, else three quarters of the machine's memory."""
    if stated := os.environ.get("TWIN_MEMORY_GB"):
        return float(stated) * 1e9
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
