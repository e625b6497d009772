"""What a study varies, and the points that follow from it."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from twin.base.component import Component, convert, setting, text_remedy
from twin.base.errors import SettingError


class Span(Component):
    """A range of numbers, written as a table such as {low = 80, high = 140, steps = 4}."""

    low: float = setting(doc="The lowest value.")
    high: float = setting(doc="The highest value.")
    steps: int | None = setting(default=None, doc="The number of even steps, with both ends; a grid needs it.", least=1)
    log: bool = setting(default=False, doc="Spread the values evenly in their logarithm.")
    integer: bool = setting(default=False, doc="Round them to whole numbers.")

    def _check(self) -> None:
        if self.low > self.high or (self.log and self.low <= 0):
            self._refuse(f"low must not pass high, and must be above 0 for log; not {self.low:g} to {self.high:g}.")

    def at(self, share: float) -> float | int:
        """The value so far from low to high."""
        low, high = self.low, self.high
        value = low * (high / low) ** share if self.log else low + (high - low) * share
        return round(value) if self.integer else float(f"{value:.12g}")  # so that a finer grid meets stored points


Variable = Span | list[Any]


def variables(vary: Mapping[str, Any]) -> dict[str, Variable]:
    found: dict[str, Variable] = {}
    for path, values in convert(vary, Mapping[str, Any]).items():
        try:
            if isinstance(values, Mapping):
                found[path] = Span(**values)
            elif isinstance(values, list | tuple | range | np.ndarray) and len(values):
                found[path] = values.tolist() if isinstance(values, np.ndarray) else list(values)
            else:
                raise SettingError(
                    f"give a list of values, or a table with low and high, not {values!r}.{text_remedy(values)}"
                )
        except SettingError as error:
            raise SettingError(f"To vary {path!r}: {error}") from None
    return found


def flattened(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML makes nested tables of a path without quotes. A part, a range, or a table under a quoted path is a value."""
    flat: dict[str, Any] = {}
    for path, value in table.items():
        nested = isinstance(value, Mapping) and value and "." not in path
        if nested and not any(
            isinstance(value.get(key), str | int | float) for key in ("type", "low", "high", "within")
        ):
            flat |= {f"{path}.{rest}": item for rest, item in flattened(value).items()}
        else:
            flat[path] = value
    return flat


def grid_size(chosen: Mapping[str, Variable]) -> int:
    for path, variable in chosen.items():
        if isinstance(variable, Span) and variable.steps is None:
            raise SettingError(f"The range of {path!r} needs steps= for a grid. Or give the study samples= to draw.")
    return math.prod((each.steps or 1) if isinstance(each, Span) else len(each) for each in chosen.values())


def on_grid(chosen: Mapping[str, Variable]) -> Iterator[dict[str, Any]]:
    return (dict(zip(chosen, values, strict=True)) for values in itertools.product(*map(listed, chosen.values())))


def listed(variable: Variable) -> list[Any]:
    """A variable's values; of a range without steps, its middle and ends."""
    if not isinstance(variable, Span):
        return variable
    shares = np.linspace(0, 1, variable.steps).tolist() if variable.steps else [0.5, 0, 1]
    return list(dict.fromkeys(map(variable.at, shares)))


def at_random(chosen: Mapping[str, Variable], count: int, seed: int) -> Iterator[dict[str, Any]]:
    """Independent draws, so that a larger sample starts with the smaller one's points."""
    random = np.random.default_rng(seed)
    for _ in range(count if chosen else 1):
        yield {path: _drawn(variable, random.random()) for path, variable in chosen.items()}


def _drawn(variable: Variable, share: float) -> Any:
    if isinstance(variable, Span) and variable.steps is None:
        return variable.at(share)
    values = listed(variable)
    return values[int(share * len(values))]
