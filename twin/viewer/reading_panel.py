"""Choosing one detector reading, with a slider for each of its axes."""

from typing import Any

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import QFormLayout, QLabel, QPushButton, QSlider, QVBoxLayout, QWidget

from twin.plots.traces import coordinate_text
from twin.scanner import Scanner
from twin.viewer.state.readings import Reading
from twin.viewer.widgets import Choice, Message


class ReadingPanel(QWidget):
    moved = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.scanner: Scanner | None = None
        self.detector, self.message = Choice(), Message()
        self.sliders: dict[Any, QSlider] = {}
        self._labels: dict[Any, QLabel] = {}
        self.show_row = QPushButton("Show this reading's row of the system matrix")
        self.show_row.setCheckable(True)
        self.detector.setMinimumHeight(24)
        self._form, layout = QFormLayout(), QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        self._form.addRow("Reading of detector", self.detector)
        layout.addLayout(self._form)
        layout.addWidget(self.show_row)
        layout.addWidget(self.message)
        self.detector.currentTextChanged.connect(self._on_detector)

    def use(self, scanner: Scanner | None) -> None:
        self.setVisible(scanner is not None)
        if scanner is not None and scanner != self.scanner:
            self.scanner, names = scanner, [detector.name for detector in scanner.detectors]
            self.detector.offer(names, names[0])
            self._make_sliders()

    @property
    def reading(self) -> Reading:
        return Reading(self.detector.currentText(), {dim: slider.value() for dim, slider in self.sliders.items()})

    def pick(self, reading: Reading) -> None:
        """Axes that the reading leaves out stay as they are."""
        if reading.detector != self.detector.currentText():
            with QSignalBlocker(self.detector):
                self.detector.setCurrentText(reading.detector)
            self._make_sliders()
        for dim, index in reading.place.items():
            with QSignalBlocker(self.sliders[dim]):
                self.sliders[dim].setValue(index)
        self._on_move()

    def _on_detector(self) -> None:
        self._make_sliders()
        self.moved.emit()

    def _on_move(self) -> None:
        self._label()
        self.moved.emit()

    def _make_sliders(self) -> None:
        assert self.scanner is not None
        while self._form.rowCount() > 1:
            self._form.removeRow(1)
        self.sliders, self._labels = {}, {}
        for dim, (values, _) in self.scanner.reading_axes(self.detector.currentText()).items():
            slider = self.sliders[dim] = QSlider(Qt.Orientation.Horizontal)
            slider.setRange(0, len(values) - 1)
            slider.setValue((len(values) - 1) // 2)
            slider.valueChanged.connect(self._on_move)
            if len(values) > 1:
                self._labels[dim] = QLabel()
                self._labels[dim].setMinimumSize(160, 20)
                self._form.addRow(self._labels[dim], slider)
        self._label()

    def _label(self) -> None:
        assert self.scanner is not None
        for dim, (values, unit) in self.scanner.reading_axes(self.detector.currentText()).items():
            if dim in self._labels:
                self._labels[dim].setText(coordinate_text(dim, values[self.sliders[dim].value()], unit))
