"""The docked plot of a voxel, a region or a reading."""

from typing import Any

from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils.theme import get_theme
from qtpy.QtWidgets import QFormLayout, QLineEdit, QPushButton, QVBoxLayout, QWidget

from twin.plots.curves import Chart
from twin.plots.pictures import draw_chart
from twin.viewer.widgets import Message


class PlotPanel(QWidget):
    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self.chart: Chart | None = None
        self.figure = Figure((4, 3), layout="constrained")
        self._canvas = FigureCanvasQTAgg(self.figure)
        self._canvas.setMinimumHeight(220)
        self.note = Message()
        self.draw_region = QPushButton("Draw a region")
        self.draw_region.setCheckable(True)
        self.draw_region.setToolTip("Drag a rectangle on the picture. The region layer's own tools draw other shapes.")
        self.library = QLineEdit()
        self.library.setPlaceholderText("the usual materials, or: water, salt, …")
        self.library.setToolTip("The materials to match against, with commas between.")
        self.region_tools = QWidget()
        self.region_tools.hide()
        layout, row = QVBoxLayout(self), QFormLayout(self.region_tools)
        row.setContentsMargins(0, 0, 0, 0)
        row.addRow(self.draw_region)
        layout.setContentsMargins(4, 4, 4, 4)
        row.addRow("Library", self.library)
        layout.addWidget(self._canvas, 1)
        layout.addWidget(self.note)
        layout.addWidget(self.region_tools)
        self.plot(None)

    def plot(self, chart: Chart | None, otherwise: str = "Nothing is picked yet.") -> None:
        theme = get_theme(self._viewer.theme)
        paper, ink = theme.background.as_hex(), theme.text.as_hex()
        self.chart = chart
        self.figure.clear()
        self.figure.set_facecolor(paper)
        if chart is None:
            self.figure.text(0.5, 0.5, otherwise, color=ink, alpha=0.6, ha="center", va="center")
        else:
            panel = self.figure.subplots(subplot_kw={"facecolor": paper})
            draw_chart(panel, chart, ink=ink)
            panel.tick_params(colors=ink, which="both", labelsize="small")
            panel.spines[["top", "right"]].set_visible(False)
            panel.spines[:].set_color(ink)
            for words in panel.xaxis.label, panel.yaxis.label, panel.yaxis.offsetText:
                words.set_color(ink)
        self.note.say(chart.note if chart else "")
        self._canvas.draw_idle()
