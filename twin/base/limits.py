"""Refusing, before any allocation, what would not fit in memory or on the stack."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from twin.base.errors import SettingError, TooLargeError

DEEPEST = 64  # tables and lists inside each other
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """Bytes that one job may take: TWIN_MEMORY_GB if set, else three quarters of the machine's or container's."""
    if stated := os.environ.get("TWIN_MEMORY_GB"):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise SettingError(f"TWIN_MEMORY_GB must be a number such as 8, not {stated!r}.") from None
    try:
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return 16e9
    return 0.75 * min([machine, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's control group and of all above it, as containers and batch queues set them."""
    # Version 2 lists no controller. Past memory.high a process is not killed, but all but stopped.
    files = {"": ["memory.max", "memory.high"], "memory": ["memory.limit_in_bytes"]}
    groups = dict.fromkeys(files, "/")
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, names in files.items():
        own = PurePosixPath(groups[controller].lstrip("/"))
        for folder in own, *own.parents:  # a container may see its own group as the root
            for name in names:
                with suppress(OSError, ValueError):  # no such file, or "max"
                    if (limit := int((_CGROUPS / controller / folder / name).read_text())) > 0:
                        yield limit


def require_memory(size: float, what: str, remedy: str, *, limit: float | None = None) -> None:
    """Raise TooLargeError if `size` bytes are over the limit.

    The message is made of `what` and `remedy`. The limit is in bytes, and by default that of TWIN_MEMORY_GB.

    Examples:
        >>> import twin
        >>> from twin import kit
        >>> try:
        ...     kit.require_memory(1e18, "This table", "Use fewer rows.")
        ... except twin.TooLargeError as error:
        ...     print(str(error).endswith("Use fewer rows."))
        True
    """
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
