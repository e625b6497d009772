"""The what-if panel: change a design, run it in the background, and keep the scores."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import attrs
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import (
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLineEdit,
    QProgressBar,
    QPushButton,
    QTreeWidgetItem,
    QVBoxLayout,
    QWidget,
)

from twin.base import plugins
from twin.base.errors import TwinError
from twin.design.merit.exposure import Budget
from twin.loading.exhibits import Exhibit
from twin.loading.recipes import ENGINES
from twin.viewer.score_panel import Scores
from twin.viewer.settings_tree import SettingsTree
from twin.viewer.state import trials
from twin.viewer.state.design import Design
from twin.viewer.state.jobs import Job
from twin.viewer.state.scoreboard import OPENED
from twin.viewer.widgets import Choice, JobWatch, Message

_NO_METHOD = "none: only acquire"
_EXPOSURES: dict[str, Budget | None] = {
    "as typed": None,
    "for an equal dose": "dose",
    "for an equal tube load": "tube_load",
    "for an equal scan time": "scan_time",
}
_HELP = "Click a value to change it. Values are typed as for --set."


class WhatIf(QWidget):
    iterated = Signal(str, int, object)  # the run's name, the iteration, and the Reconstruction so far
    ended = Signal(object)  # the run's Exhibit, or None if it failed or was cancelled

    def __init__(self) -> None:
        super().__init__()
        self.design: Design | None = None
        self.origin: Exhibit | None = None
        self._last: Design | None = None  # as it was when it last ran
        self._first: Design | None = None  # as it was opened
        self._refused: dict[str, str] = {}
        self._runs = 0
        self._warnings: list[str] = []  # of the last run
        self.watch = JobWatch(self, self._on_progress, self._on_end)
        self.phantom, self.engine, self.method, self.exposure = Choice(), Choice(), Choice(), Choice()
        self.exposure.setToolTip("Scale the exposure until the run takes as much as the design that was opened.")
        self.search = QLineEdit()
        self.search.setPlaceholderText("Find a setting, such as kvp")
        self.search.setClearButtonEnabled(True)
        self.tree, self.about, self.message = SettingsTree(), Message(), Message()
        self.run, self.cancel, self.undo, self.save = map(
            QPushButton, ("Run", "Cancel", "Undo changes", "Save design…")
        )
        self.progress, self.scores = QProgressBar(), Scores()
        self._lay_out()
        self.phantom.textActivated.connect(self._on_phantom)
        self.engine.textActivated.connect(lambda name: self._choose(name, ENGINES, Design.with_engine))
        self.method.textActivated.connect(self._on_method)
        self.exposure.textActivated.connect(lambda words: self._change(equal=_EXPOSURES[words]))
        self.scores.finished.connect(self._on_scored)
        self.search.textChanged.connect(self.tree.seek)
        # Queued, because an edit may rebuild the tree, which must not happen inside its own editor's signal.
        self.tree.edited.connect(self._on_edit, Qt.ConnectionType.QueuedConnection)
        self.tree.currentItemChanged.connect(self._explain)
        self.run.clicked.connect(self._start, Qt.ConnectionType.QueuedConnection)
        self.cancel.clicked.connect(self._on_cancel)
        self.undo.clicked.connect(self._on_undo)
        self.save.clicked.connect(self._on_save)
        self.reset()

    def reset(self) -> None:
        self.watch.abandon()
        self.design = self.origin = self._last = self._first = None
        self._refused, self._runs = {}, 0
        self.tree.present((), {}, ())
        self.scores.reset()
        self.message.say("")
        self.about.say("Open a scanner, a scan or a result to change its design.")
        self._enable()

    def _lay_out(self) -> None:
        layout, form, buttons = QVBoxLayout(self), QFormLayout(), QHBoxLayout()
        layout.setContentsMargins(4, 4, 4, 4)
        for label, choice in ("Phantom", self.phantom), ("Engine", self.engine), ("Reconstructor", self.method):
            form.addRow(label, choice)
        form.addRow("Exposure", self.exposure)
        form.addRow("Figures", self.scores.button)
        for button in self.run, self.cancel, self.undo, self.save:
            buttons.addWidget(button)
        layout.addLayout(form)
        layout.addWidget(self.search)
        layout.addWidget(self.tree, 1)
        layout.addWidget(self.about)
        layout.addLayout(buttons)
        for widget in self.progress, self.message:
            layout.addWidget(widget)

    def start_from(self, exhibit: Exhibit, *, anew: bool = False) -> None:
        """Take an exhibit's design, unless one is running."""
        if exhibit.scanner is None or (exhibit is self.origin and not anew) or self.watch.job is not None:
            return
        try:
            self.design = self._last = Design.of(exhibit)
        except TwinError as error:  # the scanner recommends a method that is not installed
            fallback = attrs.evolve(exhibit, scanner=exhibit.scanner.with_changes({"method": "cgls", "options": {}}))
            self.design = self._last = Design.of(fallback)
            self.message.say(str(error), "warning")
        else:
            self.message.say("")
        self.origin, self._first, self._refused = exhibit, self.design, {}
        self.about.say(_HELP)
        self._present()

    @property
    def busy(self) -> bool:
        return self.watch.job is not None or self.scores.watch.job is not None

    @property
    def _own_phantom(self) -> str:
        assert self.origin is not None
        if self.origin.phantom is not None:
            return f"{self.origin.phantom.name or 'phantom'} (as opened)"
        return "none: reconstruct the measured scan" if self.origin.scan is not None else "none"

    def _present(self) -> None:
        assert self.design is not None and self._last is not None and self.origin is not None
        design, trees = self.design, self.design.settings()
        before = {each.path: each.text for tree in self._last.settings() for each in tree.walk()}
        changed = {each.path for tree in trees for each in tree.walk() if before.get(each.path) != each.text}
        self.tree.present(trees, self._refused, changed)
        names = list(plugins.available("phantom"))
        own = design.phantom is None or design.phantom == self.origin.phantom or design.phantom.name not in names
        self.phantom.offer([self._own_phantom, *names], design.phantom.name if design.phantom and not own else "")
        for choice, known, name, part in (
            (self.engine, ENGINES, design.engine_name, design.engine),
            (self.method, plugins.available("reconstructor"), design.method_name, design.reconstructor),
        ):
            choice.offer([*known, *[type(part).__name__] * (name is None)], name or type(part).__name__)
        self.method.addItem(_NO_METHOD)
        if not design.reconstructs:
            self.method.setCurrentText(_NO_METHOD)
        self.exposure.offer(list(_EXPOSURES), next(words for words, each in _EXPOSURES.items() if each == design.equal))
        self.scores.offer(design)
        self._enable()

    def _enable(self) -> None:
        running, ready = self.watch.job is not None, self.design is not None
        for widget in self.phantom, self.engine, self.method, self.exposure, self.scores.button, self.tree, self.undo:
            widget.setEnabled(ready and not running)
        for button in self.run, self.save:
            button.setEnabled(ready and not running and not self._refused)
        self.cancel.setEnabled(running)
        self.progress.setVisible(running)

    def _explain(self, row: QTreeWidgetItem | None) -> None:
        setting = self.tree.setting_of(row)
        self.about.say(f"{setting.label}: {setting.about}" if setting and setting.about else _HELP)

    def _on_edit(self, path: str, text: str) -> None:
        """A refused value waits for the next, since some settings can only change together."""
        assert self.design is not None
        texts = {**self._refused, path: text}
        if path in self.tree.settings and text == self.tree.settings[path].text:
            del texts[path]
        try:
            self.design, self._refused = self.design.changed(texts), {}
            self.message.say("")
        except Exception as error:  # a user's own component may refuse in any way
            self._refused = texts
            self.message.say(str(error), "error")
        self._present()

    def _choose(self, name: str, known: Collection[str], change: Callable[[Design, str], Design]) -> None:
        assert self.design is not None
        if name in known and name not in (self.design.engine_name, self.design.method_name):
            try:
                self.design, self._refused = change(self.design, name), {}
                self.message.say("")
            except TwinError as error:
                self.message.say(str(error), "error")
        self._present()

    def _change(self, **changes: Any) -> None:
        assert self.design is not None
        self.design = attrs.evolve(self.design, **changes)
        self._present()

    def _on_method(self, name: str) -> None:
        self._change(reconstructs=name != _NO_METHOD)
        self._choose(name, plugins.available("reconstructor"), Design.with_method)

    def _on_phantom(self, name: str) -> None:
        assert self.design is not None and self.origin is not None
        if name == self._own_phantom:
            self.design = attrs.evolve(self.design, phantom=self.origin.phantom, scan=self.origin.scan)
        self._choose(name, plugins.available("phantom"), Design.with_phantom)

    def _on_undo(self) -> None:
        self.design, self._refused = self._last, {}
        self.message.say("")
        self._present()

    def _start(self) -> None:
        if self.design is None or self._refused or self.watch.job is not None:
            return
        self.message.say("")
        self._show_progress("Preparing", 0, 0)
        self.watch.watch(trials.start(self.design, self._name))
        self._enable()

    @property
    def _name(self) -> str:
        return f"run {self._runs + 1}"

    def _on_cancel(self) -> None:
        if self.watch.job is not None:
            self.watch.job.cancel()
            self.cancel.setEnabled(False)
            self.message.say("Stopping at the end of this step…")

    def _show_progress(self, title: str, done: float, total: float) -> None:
        counting = 0 < done < total
        self.progress.setRange(0, 1000 * counting)  # with no range it shows only that work goes on
        self.progress.setValue(int(1000 * done / total) if counting else 0)
        self.message.say(f"{title}: {done:,.0f} of {total:,.0f}" if counting else f"{title}…")

    def _on_progress(self, job: Job) -> None:
        if not job.cancelled:
            self._show_progress(*job.progress)
            if (preview := job.take_preview()) is not None:
                self.iterated.emit(self._name, *preview)

    def _on_end(self, job: Job) -> None:
        assert self.design is not None and self._last is not None and self._first is not None
        trial = None if job.cancelled else job.result
        if trial is None:
            self.message.say(job.error or "Cancelled.", "error" if job.error else "note")
        else:
            board, origin = self.scores.board, self.origin
            if origin is not None and (origin.phantom or origin.scan) and not board.holds(origin):
                board.add(origin, self._first, OPENED)
            changes = "; ".join(self.design.changes_since(self._last)) or "none"
            board.add(trial.exhibit, self.design, changes, trial.exposure)
            self.design = self._last = attrs.evolve(self.design, scan=trial.exhibit.scan)
            self._runs, self._warnings = self._runs + 1, job.warnings
            self.message.say("\n".join(job.warnings), "warning")
            self.scores.update()
        self._present()
        self.ended.emit(trial and trial.exhibit)

    def _on_scored(self, job: Job) -> None:
        if self.watch.job is None and not self._refused:
            notes = [*self._warnings, *job.warnings, job.error, self.scores.board.caution()]
            self.message.say("\n".join(dict.fromkeys(filter(None, notes))), "warning")

    def _on_save(self) -> None:
        assert self.design is not None
        if path := QFileDialog.getSaveFileName(self, "Save the design", "design.toml", "TOML (*.toml)")[0]:
            try:
                self.message.say(self.design.save(Path(path)))
            except TwinError as error:
                self.message.say(str(error), "error")
