"""Small widgets that the panels share."""

from collections.abc import Callable, Sequence
from typing import Any

from qtpy.QtCore import QObject, QSignalBlocker, Qt, QTimer
from qtpy.QtWidgets import QComboBox, QLabel

from twin.viewer.state.jobs import Job

_COLOURS = {"note": "", "warning": "color: #d99a1f;", "error": "color: #ff6b61;"}


class Message(QLabel):
    """Plain text that wraps, can be copied, and takes no room while it is empty."""

    def __init__(self) -> None:
        super().__init__()
        self.setWordWrap(True)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setMinimumWidth(50)  # or one long word would widen the dock
        self.hide()

    def say(self, text: str, tone: str = "note") -> None:
        self.setText(text)
        self.setStyleSheet(_COLOURS[tone])
        self.setVisible(bool(text))
        self._make_room()

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._make_room()

    def _make_room(self) -> None:
        """A layout allows for one line only, and would squash its other widgets for the rest."""
        box = self.fontMetrics().boundingRect(0, 0, max(self.width(), 300), 0, Qt.TextFlag.TextWordWrap, self.text())
        self.setMinimumHeight(min(box.height(), 160))


class Choice(QComboBox):
    """A drop-down list that long entries do not widen."""

    def __init__(self) -> None:
        super().__init__()
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setMinimumContentsLength(8)
        self.setMaxVisibleItems(24)

    def offer(self, items: Sequence[str], current: str) -> None:
        """Replace the entries, without signalling a choice."""
        with QSignalBlocker(self):
            self.clear()
            self.addItems(list(items))
            self.setCurrentText(current)


class JobWatch(QTimer):
    """Looks at a job from the window's thread: `progressed(job)` while it runs, then `ended(job)` once."""

    def __init__(self, parent: QObject, progressed: Callable[[Job], None], ended: Callable[[Job], None]) -> None:
        super().__init__(parent)
        self.job: Job | None = None
        self._progressed, self._ended = progressed, ended
        self.setSingleShot(True)  # the pause starts when drawing ends, so a slow screen cannot starve the work
        self.setInterval(100)
        self.timeout.connect(self._look)
        parent.destroyed.connect(lambda: self._cancel())  # a closed window's work must not go on

    def watch(self, job: Job) -> None:
        self.job = job
        self.start()

    def abandon(self) -> None:
        self.stop()
        self._cancel()

    def _cancel(self) -> None:
        if self.job is not None:
            self.job.cancel()
        self.job = None

    def _look(self) -> None:
        if (job := self.job) is None:
            return
        if not job.running:
            self.job = None
            self._ended(job)
            return
        try:
            self._progressed(job)
        finally:
            self.start()
