"""A figure with its uncertainty."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from twin.base.promises import public


@public("error value")
class Estimate(NamedTuple):
    """A number or a labelled array, and its standard error: 0 where nothing is random, NaN where it is unknown.

    Examples:
        >>> import twin
        >>> value, error = twin.Estimate(4.2, 0.1)
        >>> f"{value} ± {error}"
        '4.2 ± 0.1'
    """

    value: Any
    error: Any = 0.0

    def __float__(self) -> float:
        return float(self.value)


def mean_of(samples: Sequence[Any]) -> Estimate:
    """The mean of independent draws."""
    count = len(samples)
    mean = sum(samples) / count
    squares = sum((each - mean) ** 2 for each in samples)
    return Estimate(mean, (squares / (count * (count - 1))) ** 0.5 if count > 1 else mean * np.nan)


def jackknife_error(leaving_one_out: Sequence[Any]) -> Any:
    """The standard error of a statistic, from its values with each draw left out in turn."""
    return mean_of(leaving_one_out).error * (len(leaving_one_out) - 1)
