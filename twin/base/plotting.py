"""How an object of a lower layer has itself drawn.

All drawing is in `twin.plots`, which stands above what it draws and is slow to load. So it is found by name when a
picture is asked for, as pandas finds its plotting backend.
"""

from importlib import import_module
from typing import Any


def plot(name: str, *arguments: Any) -> Any:
    """Call one of the functions that `twin.plots` offers."""
    return getattr(import_module("twin.plots"), name)(*arguments)


class Summarised:
    """A notebook shows it as a few facts and a picture. `twin.plots.notebook.summaries` has each kind's."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        return plot("summary_html", self)
