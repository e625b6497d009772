"""xraylib's tables for many elements and arguments at once."""

from functools import cache
from typing import Any

import numpy as np
import xraylib_np
from threadpoolctl import ThreadpoolController

from twin.base.arrays import Array


@cache
def _openmp() -> Any:
    return ThreadpoolController().select(user_api="openmp")


def tabulated(quantity: str, elements: Array | list[int], arguments: Array) -> Array:
    """One of xraylib's functions, such as "CS_Total", as (elements, arguments).

    It runs on one thread. A forked process would wait for ever for the team of OpenMP threads that its parent had.
    """
    with _openmp().limit(limits=1):
        return getattr(xraylib_np, quantity)(np.asarray(elements, "long"), np.ascontiguousarray(arguments, float))
