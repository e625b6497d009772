"""Compiling kernels, and running them on all cores.

Kernels release the GIL and run on a pool of plain threads. numba's own `parallel=True` is not used: its default
threading layer aborts the process when two Python threads enter it at once.
"""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numba

# Reordering sums lets loops vectorise. The flags that assume away infinities stay off, since rays use them.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_in_worker = threading.local()


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile with the GIL released, cached on disk wherever a cache can be written."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A small helper of kernels, which the compiler must fold into its callers."""
    return kernel(function, forceinline=True)


def thread_count() -> int:
    """Threads to use. Set it as for numba: NUMBA_NUM_THREADS or `numba.set_num_threads`."""
    return 1 if getattr(_in_worker, "active", False) else numba.get_num_threads()


@cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, "twin", initializer=lambda: setattr(_in_worker, "active", True))


def map_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`function` of each item, in order. An interrupt cancels the items that have not started."""
    items, threads = list(items), thread_count()
    if threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    return list(_pool(threads, os.getpid()).map(function, items))


def in_parallel(function: Callable[..., Any], count: int, *arguments: Any, grain: int = 1) -> None:
    """Call `function(start, stop, *arguments)` over pieces of range(count), each a multiple of `grain` long.

    Pieces must write to separate places. The result then cannot depend on the number of threads.
    """
    size = grain * max(1, -(-count // (grain * 4 * thread_count())))
    map_threads(lambda start: function(start, min(start + size, count), *arguments), range(0, count, size))
