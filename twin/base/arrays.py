"""Names for array types, and the one way that users' arrays enter."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from twin.base.errors import DataError

Array = NDArray[Any]
Vector = tuple[float, float, float]


def real_array(values: Any, name: str) -> Array:
    """Values as native, C-ordered float32 if they are float32, else as float64. Masked ones become NaN.

    Anything else raises DataError, whose message starts with `name`.

    Examples:
        >>> from twin import kit
        >>> kit.real_array([1, 2], "The weights").dtype.name
        'float64'
    """
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise DataError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise DataError(f"{name} must hold real numbers, not values of type {array.dtype}.")
    single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    array = np.asarray(array, dtype=np.float32 if single else np.float64, order="C")
    return np.where(np.ma.getmaskarray(values), np.nan, array) if np.ma.is_masked(values) else array


def unit(vectors: Any) -> Array:
    """Vectors along the last axis, scaled to length one."""
    array = np.asarray(vectors, dtype=float)
    return array / np.linalg.norm(array, axis=-1, keepdims=True)


def ragged_range(first: Array, count: Array) -> Array:
    """The ranges first[i] … first[i] + count[i], end to end."""
    return np.arange(count.sum()) + np.repeat(first - (np.cumsum(count) - count), count)


def ratio(above: Any, below: Array) -> Array:
    """above/below, and zero where `below` is not positive."""
    out = np.zeros(np.broadcast_shapes(np.shape(above), below.shape), below.dtype)
    return np.divide(above, below, out=out, where=below > np.finfo(below.dtype).tiny * 1e6)


def edges_round(middles: Array) -> Array:
    """The edges of the cells round two or more rising values. The outer cells reach as far out as in."""
    values = np.asarray(middles, float)
    reaching = np.concatenate([[2 * values[0] - values[1]], values, [2 * values[-1] - values[-2]]])
    return (reaching[1:] + reaching[:-1]) / 2
