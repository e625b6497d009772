"""Users' words in pictures. Matplotlib reads $…$ as mathematics, and hides a label that starts with an underscore."""

import re
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes

_UNLABELLED = re.compile(r"(_child\d+|_nolegend_)?")  # what Matplotlib calls an artist that was given no label


def literal(text: Any) -> str:
    return str(text).replace("$", r"\$")


def legend_entries(panel: Axes) -> tuple[list[Artist], list[str]]:
    """The labelled lines and collections, as the arguments of `legend`."""
    drawn = [each for each in panel.get_children() if each in panel.lines or each in panel.collections]
    shown = [each for each in drawn if not _UNLABELLED.fullmatch(str(each.get_label() or ""))]
    return shown, [str(each.get_label()) for each in shown]  # since 3.10, a label that is handed over always shows
