"""Tables for the window to show."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from twin.design.studies import figures

_PREFIXES = {-4: "p", -3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M"}
_PREFIXED = "Gy", "J", "s"


class Column(NamedTuple):
    """`text` and `tip` give a row's cell and what more there is to say of it. `order` sorts the rows, if given."""

    heading: str
    text: Callable[[int], str]
    tip: Callable[[int], str] = lambda row: ""
    about: str = ""
    order: Callable[[], Sequence[int]] | None = None


class Sheet(NamedTuple):
    """`rows` are in the order in which they are first shown. The last column takes the room that is left."""

    columns: Sequence[Column]
    rows: Sequence[int]


def figure_heading(column: str, values: Any) -> tuple[str, float, str]:
    """A figure's name over a unit that suits its values, the size of that unit, and what the figure is."""
    known, sizes = figures.known(column), np.abs(np.asarray(values, float))
    unit, sizes, power = known.unit if known else "", sizes[np.isfinite(sizes) & (sizes > 0)], 0
    if unit in _PREFIXED and sizes.size:
        power = int(np.clip(np.floor(np.log10(10 * np.median(sizes)) / 3), min(_PREFIXES), 2 * (unit != "s")))
    best = {"max": "Higher is better.", "min": "Lower is better.", "zero": "Nearer to zero is better."}
    about = f"{known.about}. {best[known.best]}" if known else ""
    return column.replace("_", " ") + f"\n({_PREFIXES[power]}{unit})" * bool(unit), 1000.0**power, about
