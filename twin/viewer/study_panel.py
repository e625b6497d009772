"""A study's answer, and the design of the row that is picked."""

from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QVBoxLayout, QWidget

from twin.base.errors import TwinError
from twin.design.studies.exhibits import Row, row_of
from twin.design.studies.results import StudyResults
from twin.plots import drawing
from twin.plots.lettering import legend_entries
from twin.viewer.shelf import Shelf
from twin.viewer.state import studies
from twin.viewer.tables import Table
from twin.viewer.widgets import Message

_HELP = "Pick a row of the table. Click a figure's heading to rank by it."
_WHAT_IF = "What if starts from this design, with the scanner's own method and the analytic engine."


class StudyPanel(QWidget):
    chosen = Signal(object)  # the Row, or None if it cannot be shown

    def __init__(self, shelf: Shelf) -> None:
        super().__init__()
        self._shelf = shelf
        self.tables: dict[str, Table] = {}
        self.studies: dict[str, StudyResults] = {}
        self.answer, self.title, self.remarks, self.hint = Message(), Message(), Message(), Message()
        self.figure = Figure((4, 3), layout="constrained")
        self._canvas = FigureCanvasQTAgg(self.figure)
        self._canvas.setMinimumHeight(200)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        for widget in self.answer, self.title, self.remarks, self._canvas, self.hint:
            layout.addWidget(widget, widget is self._canvas)

    def open(self, name: str, study: StudyResults) -> None:
        """Shows its table, and picks the best row."""
        table = self.tables[name] = Table()
        self.studies[name] = study
        table.present(studies.sheet(study))
        table.picked.connect(lambda number: self._pick(name, number))
        self._shelf.offer(table, name)
        table.selectRow(0)

    def reset(self) -> None:
        for table in self.tables.values():
            self._shelf.withdraw(table)
            table.deleteLater()
        self.tables, self.studies = {}, {}

    def _pick(self, name: str, number: int) -> None:
        study, row = self.studies[name], None
        self.answer.say(studies.answer(study))
        self.figure.clear()
        try:
            row = row_of(study, name, number)
            self._draw(row)
            self.remarks.say(studies.remarks(study, number), "warning")
        except TwinError as error:
            self.remarks.say(str(error), "error")
        self.title.say(f"Row {row.title}" if row else "")
        self.hint.say(f"{_HELP} {_WHAT_IF * (row is not None)}")
        self._canvas.draw_idle()
        self.chosen.emit(row)

    def _draw(self, row: Row) -> None:
        assert row.scanner is not None
        front, side = self.figure.subplots(1, 2, width_ratios=(3, 2))
        for panel, axes in (front, [0, 1]), (side, [2, 1]):
            drawing.draw_view(panel, axes, row.scanner, row.scanner.grid, row.phantom)
            panel.tick_params(labelsize=7)
        side.set_ylabel("")
        self.figure.legend(*legend_entries(front), loc="outside lower center", ncols=2, frameon=False, fontsize=7)
