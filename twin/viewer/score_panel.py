"""The choice of figures, and the table of what each run cost and gave."""

from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QMenu, QPushButton

from twin.viewer.state import scoreboard
from twin.viewer.state.design import Design
from twin.viewer.state.jobs import Job
from twin.viewer.tables import Table
from twin.viewer.widgets import JobWatch


class Scores(QObject):
    """The figures are worked out in the background, so a run's images need not wait for its dose."""

    finished = Signal(object)  # the Job

    def __init__(self) -> None:
        super().__init__()
        self.board, self.table = scoreboard.Scoreboard(), Table()
        self.button, self.menu = QPushButton(), QMenu()
        self.regions = QMenu(f"Region, for {', '.join(scoreboard.OF_REGIONS)}")
        self.watch = JobWatch(self, lambda job: self._present(), self._on_end)
        self.button.setMenu(self.menu)
        self.button.setMinimumWidth(50)
        self._name_choice()

    def offer(self, design: Design) -> None:
        """The figures and regions that suit a design."""
        self.menu.clear()
        for name, about in scoreboard.offered(radiographs=design.scanner.has_only_radiographs).items():
            self._add(self.menu, f"{name}:  {about}", name in self.board.chosen, partial(self.choose, name))
        self.regions.clear()
        labels = sorted({shape.label for shape in design.phantom.shapes} - {""}) if design.phantom else []
        for label in labels:
            self._add(self.regions, label, label == self.board.region, partial(self._use_region, label))
        if labels:
            self.menu.addSeparator()
            self.menu.addMenu(self.regions)

    @staticmethod
    def _add(menu: Any, text: str, checked: bool, act: Callable[[bool], None]) -> None:
        action = menu.addAction(text.replace("&", "&&"))
        action.setCheckable(True)
        action.setChecked(checked)
        action.setData(text)
        action.triggered.connect(lambda wanted: act(wanted))

    def choose(self, name: str, wanted: bool) -> None:
        self.board.chosen = [each for each in self.board.chosen if each != name] + [name] * wanted
        self._name_choice()
        self.update()

    def _use_region(self, label: str, wanted: bool) -> None:
        self.board.region = label if wanted else None
        for action in self.regions.actions():
            action.setChecked(action.data() == self.board.region)
        self._name_choice()
        self.update()

    def update(self) -> None:
        self.watch.abandon()
        if self.board.entries:
            self.watch.watch(self.board.fill())
        self._present()
        self.table.scrollToBottom()

    def reset(self) -> None:
        self.board = scoreboard.Scoreboard()
        self._name_choice()
        self.update()

    def _name_choice(self) -> None:
        words = (", ".join(self.board.chosen) or "none") + f"; in {self.board.region}" * bool(self.board.region)
        self.button.setText(words.replace("&", "&&"))

    def _present(self) -> None:
        self.table.present(self.board.sheet())

    def _on_end(self, job: Job) -> None:
        self._present()
        self.finished.emit(job)
