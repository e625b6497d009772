"""How an object of a lower layer has itself drawn.

All drawing is in `twin.plots`, which stands above what it draws and is slow to load. So it is found by name when a
picture is asked for, as pandas finds its plotting backend.
"""

from importlib import import_module
from typing import Any


def plot(name: str, *arguments: Any) -> Any:
    """Call one of the functions that `twin.plots` offers."""
    return getattr(import_module("twin.plots"), name)(*arguments)
