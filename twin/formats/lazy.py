"""Arrays that are read, or computed, only where they are indexed."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from twin.base.arrays import Array
from twin.base.limits import memory_limit, require_memory

Key = tuple[Any, ...]  # an integer or a slice for each axis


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


def is_lazy(variable: xr.Variable) -> bool:
    return isinstance(variable._data, indexing.LazilyIndexedArray)


def lazy_variable(dims: Sequence[Any], shape: Sequence[int], dtype: Any, read: Callable[[Key], Array]) -> xr.Variable:
    """An array whose parts come from `read`, and are not kept."""
    return xr.Variable(dims, indexing.LazilyIndexedArray(_OnDemand(tuple(map(int, shape)), dtype, read)))
