"""Annotations for settings that take more forms than they hold. They matter only to editors and type checkers.

A checker reads a constructor's argument from `__set__`, and the attribute from `__get__`. At run time each annotation
is just the type that is held.

Given[Held, Taken]: the general form.
Named[Held]: also a name, as for a material.
Numeric[Held]: also numbers in a list or an array.
Many[Item]: holds a tuple, and takes any sequence.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

import numpy as np

if TYPE_CHECKING:
    _Held = TypeVar("_Held")
    _Taken = TypeVar("_Taken")
    _Row: TypeAlias = Sequence[float] | np.ndarray

    class Given(Generic[_Held, _Taken]):
        def __get__(self, instance: object, owner: Any = None) -> _Held: ...
        def __set__(self, instance: object, value: _Taken) -> None: ...

    Named: TypeAlias = Given[_Held, _Held | str]
    Numeric: TypeAlias = Given[_Held, _Held | _Row | Sequence[_Row] | Sequence[Sequence[_Row]]]
    Many: TypeAlias = Given[tuple[_Held, ...], Sequence[_Held]]
else:

    class Given:
        def __class_getitem__(cls, types):
            return types[0] if isinstance(types, tuple) else types

    class Many:
        def __class_getitem__(cls, item):
            return tuple[item, ...]

    Named = Numeric = Given
