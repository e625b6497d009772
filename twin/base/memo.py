"""Remembering what a component makes of a list of energies. Scans and studies ask the same again and again."""

from collections.abc import Callable
from copy import deepcopy
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np

_Method = TypeVar("_Method", bound=Callable[..., Any])


def by_energies(kept: int, longest: int = 4096) -> Callable[[_Method], _Method]:
    """For a method whose first argument is a 1-D array. It keeps so many answers, and hands out copies."""

    def decorate(method: _Method) -> _Method:
        @lru_cache(maxsize=kept, typed=True)
        def answer(owner: Any, packed: bytes, *others: Any) -> Any:
            return method(owner, np.frombuffer(packed).copy(), *others)

        @wraps(method)
        def remembering(owner: Any, energies: Any, *others: Any) -> Any:
            if np.ndim(energies) != 1 or len(energies) > longest:
                return method(owner, energies, *others)
            return deepcopy(answer(owner, np.asarray(energies, float).tobytes(), *others))

        return cast(_Method, remembering)

    return decorate
