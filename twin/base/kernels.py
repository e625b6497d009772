"""Compiling kernels, and running them on all cores.

Kernels release the GIL and run on a pool of plain threads. numba's own `parallel=True` is not used: its default
threading layer aborts the process when two Python threads enter it at once.
"""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

import numba

from twin.base.compiling import COMPILING
from twin.base.inner_compiler import InnerCompiler, InnerFunction
from twin.base.kernel_cache import KernelCache

# Reordering sums lets loops vectorise. The flags that assume away infinities stay off, since rays use them.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}
_INNER: dict[str, Any] = {
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_in_worker = threading.local()


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function with numba, with the GIL released. It is cached on disk wherever a cache can be written.

    It is compiled again when anything that it calls changes. Keywords are numba's options.

    Examples:
        >>> from twin import kit
        >>> @kit.kernel
        ... def square(x):
        ...     return x * x
        >>> square(3.0)
        9.0
    """
    compiled = numba.njit(**{**_OPTIONS, "no_cfunc_wrapper": True, **options})(function)
    with contextlib.suppress(RuntimeError):  # no folder can be written
        compiled._cache = KernelCache(function)
    COMPILING.kernels.add(compiled)
    return compiled


def lean(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing. It skips reference counting, which costs more than a short kernel's work."""
    return kernel(function, _nrt=False)


def _inner(function: Callable[..., Any], **options: Any) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    return InnerFunction(
        function, targetoptions={"nopython": True, **_OPTIONS, **_INNER, **options}, pipeline_class=InnerCompiler
    )


def helper(function: Callable[..., Any]) -> Any:
    """A lean function that only kernels can call, which spares compiling a way in from Python."""
    return _inner(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that the compiler must fold into its callers. Only kernels can call it.

    Examples:
        >>> from twin import kit
        >>> @kit.inline
        ... def square(x):
        ...     return x * x
        >>> kit.kernel(lambda x: square(x) + 1)(3.0)
        10.0
    """
    return _inner(function, forceinline=True)


def as_written(function: Callable[..., Any]) -> Any:
    """An inline helper whose arithmetic is not reordered or fused, so that equal inputs always round alike."""
    return _inner(function, forceinline=True, fastmath=False)


@inline
def index(value: int) -> int:
    """An index that is known not to be negative. Saying so spares the test for Python's wrap-round at each use.

    Examples:
        >>> import numpy as np
        >>> from twin import kit
        >>> kit.kernel(lambda values, at: values[kit.index(at)])(np.array([5.0, 7.0]), 1)
        7.0
    """
    return value & 0x7FFF_FFFF_FFFF


def thread_count() -> int:
    """Threads to use. Set it as for numba: NUMBA_NUM_THREADS or `numba.set_num_threads`.

    Examples:
        >>> from twin import kit
        >>> kit.thread_count() >= 1
        True
    """
    return 1 if getattr(_in_worker, "active", False) else numba.get_num_threads()


@cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, "twin", initializer=lambda: setattr(_in_worker, "active", True))


def map_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> Generator[Any, None, None]:
    """`function` of each item, in order. Only a few run ahead, so memory is bounded and an interrupt acts promptly.

    Examples:
        >>> from twin import kit
        >>> list(kit.map_threads(lambda x: x * x, range(4)))
        [0, 1, 4, 9]
    """
    if (threads := thread_count()) == 1:
        yield from map(function, items)
        return
    pending: deque[Future[Any]] = deque()
    try:
        for item in items:
            pending.append(_pool(threads, os.getpid()).submit(function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def in_parallel(function: Callable[..., Any], count: int, *arguments: Any, grain: int = 1) -> None:
    """Call `function(start, stop, *arguments)` over pieces of range(count), each a multiple of `grain` long.

    Pieces must write to separate places. The result then cannot depend on the number of threads.

    Examples:
        >>> import numpy as np
        >>> from twin import kit
        >>> def fill(start, stop, out):  # only a kernel would gain from the threads
        ...     out[start:stop] = np.arange(start, stop) ** 2
        >>> out = np.zeros(5, int)
        >>> kit.in_parallel(fill, len(out), out)
        >>> out.tolist()
        [0, 1, 4, 9, 16]
    """
    size = grain * max(1, -(-count // (grain * 4 * thread_count())))
    if count <= size:
        function(0, count, *arguments)
    else:
        list(map_threads(lambda start: function(start, min(start + size, count), *arguments), range(0, count, size)))
