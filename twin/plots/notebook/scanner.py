"""A scanner's drawing, at a notebook's size."""

from matplotlib.figure import Figure

from twin.base.errors import SettingError
from twin.plots import drawing
from twin.plots.notebook.sheet import sheet, words
from twin.scanner import Scanner
from twin.scene.phantom import Phantom


def scanner_figure(scanner: Scanner, phantom: Phantom | None = None) -> Figure:
    """Only a grid that it names is drawn, since finding the default one traces rays."""
    if not isinstance(phantom, Phantom | None):
        raise SettingError(f"A scanner is drawn with a Phantom or with nothing, not with a {type(phantom).__name__}.")
    figure = drawing.draw(scanner, scanner.grid, phantom, sheet(8.4, 5))
    figure.suptitle(words(scanner.name or "Scanner", 60), parse_math=True)
    for text in figure.legends[0].get_texts():
        text.set_text(words(text.get_text().replace(r"\$", "$")))
    return figure
