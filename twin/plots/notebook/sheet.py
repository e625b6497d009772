"""The figure that `.plot()` returns, and users' words on it."""

import io
import warnings
from typing import Any

from matplotlib.figure import Figure

from twin.base.reprs import shortened
from twin.plots.lettering import literal

_DPI = 90


class Sheet(Figure):
    """A notebook shows it without pyplot, so it leaves no figure open and needs no display."""

    def _repr_png_(self) -> bytes:
        with warnings.catch_warnings():  # a label in a script that the font lacks is drawn as boxes
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
            self.savefig(data := io.BytesIO(), format="png", dpi=_DPI, facecolor="white")
        return data.getvalue()


def sheet(width: float, height: float) -> Sheet:
    """Its size is in inches."""
    return Sheet((width, height), layout="constrained")


def words(text: Any, longest: int = 40) -> str:
    """On one line, short enough to leave room for the picture, and never read as a formula."""
    return literal(shortened("".join(each if each.isprintable() else " " for each in str(text)), longest))
