"""Arrays that are read, or computed, only where they are indexed."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from twin.base.arrays import Array
from twin.base.limits import memory_limit, require_memory

Key = tuple[Any, ...]  # an integer or a slice for each axis
_MOST_AT_A_TIME = 2**22  # values


class _OnDemand(BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: Any, read: Callable[[Key], Array]) -> None:
        self.shape, self.dtype, self._read = shape, np.dtype(dtype), read

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._part)

    def _part(self, key: Key) -> Array:
        size = np.broadcast_to(np.empty((), self.dtype), self.shape)[key].nbytes
        require_memory(size, "This part of the array", "Take a slice of it, or set TWIN_MEMORY_GB.")
        return np.asarray(self._read(key), self.dtype)


def stays_in_file(size: float) -> bool:
    """Whether a scan of so many bytes is read only in parts. The rest of the memory is for what is made of it."""
    return size > memory_limit() / 2


def values_at_a_time() -> int:
    """How many a pass over a large array takes at once, with room for the work on them."""
    return int(max(min(_MOST_AT_A_TIME, memory_limit() / 128), 1))


def parts(shape: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    """Slices of the first axes that cover an array in order, a little at a time."""
    most = values_at_a_time()
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= most)
    step = most // math.prod(shape[axis + 1 :])
    for outer in np.ndindex(*shape[:axis]):
        for at in range(0, shape[axis], step):
            yield *(slice(each, each + 1) for each in outer), slice(at, min(at + step, shape[axis]))


def is_lazy(variable: xr.Variable) -> bool:
    return isinstance(variable._data, indexing.LazilyIndexedArray)


def lazy_variable(dims: Sequence[Any], shape: Sequence[int], dtype: Any, read: Callable[[Key], Array]) -> xr.Variable:
    """An array whose parts come from `read`, and are not kept."""
    return xr.Variable(dims, indexing.LazilyIndexedArray(_OnDemand(tuple(map(int, shape)), dtype, read)))
