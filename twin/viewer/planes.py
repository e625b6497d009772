"""Three planes through a volume, which cross at one voxel."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils.theme import get_theme
from qtpy.QtCore import QSignalBlocker, Qt, QTimer, Signal
from qtpy.QtWidgets import QHBoxLayout, QLabel, QSlider, QVBoxLayout, QWidget

from twin.base.arrays import Array
from twin.base.errors import TwinError
from twin.plots.traces import coordinate_text
from twin.plots.volumes import PLANES
from twin.viewer.depth import Depth
from twin.viewer.state import volume

_MOST_PIXELS = 600  # along a side; a panel on the screen has no more
_STEPS = 6  # of the slider, for each doubling of the level


class Planes(QWidget):
    picked = Signal(object)  # a point in the world, by dimension

    def __init__(self, depth: Depth) -> None:
        super().__init__()
        self.three_d = depth
        self.figure = Figure((9, 2.4), layout="constrained")
        self.canvas = FigureCanvasQTAgg(self.figure)
        self.canvas.setMinimumHeight(130)
        self.panels: dict[str, Any] = {}
        self.level, self._level_text = QSlider(Qt.Orientation.Horizontal), QLabel()
        self.level.setRange(-3 * _STEPS, 3 * _STEPS)
        self._level_text.setTextFormat(Qt.TextFormat.PlainText)
        self._level_text.setMinimumWidth(260)
        self._soon = QTimer(self)  # so that a dragged slider queues nothing
        self._soon.setSingleShot(True)
        self._soon.timeout.connect(self._draw)
        layout, row = QVBoxLayout(self), QHBoxLayout()
        layout.setContentsMargins(4, 0, 4, 2)
        row.addWidget(self._level_text)
        row.addWidget(self.level, 1)
        layout.addWidget(self.canvas, 1)
        layout.addLayout(row)
        depth.moved.connect(self.redraw)
        depth.rebuilt.connect(self._show_level)
        depth.stage.shown.connect(self._follow_page)
        self.level.valueChanged.connect(lambda step: depth.set_factor(2 ** (step / _STEPS)))
        for event in "button_press_event", "motion_notify_event":
            self.canvas.mpl_connect(event, self._on_mouse)
        self.canvas.mpl_connect("button_release_event", self._on_release)

    @property
    def wanted(self) -> bool:
        return self.three_d.page is not None and self.three_d.page.cut

    @property
    def busy(self) -> bool:
        return self._soon.isActive()

    def redraw(self) -> None:
        self._soon.start(0)

    def _layers(self) -> dict[Any, Any]:
        assert self.three_d.page is not None
        main = self.three_d.page.volumes[0].layer
        found = self.three_d.stage.layers(main.role, "shade", "veil")
        return {spec: layer for spec, layer in found.items() if main in (spec, spec.follows)}

    def _follow_page(self) -> None:
        self.figure.clear()
        self.panels = {}
        with QSignalBlocker(self.level):
            self.level.setValue(0)
        if not self.wanted:
            return
        assert self.three_d.page is not None
        for layer in self._layers().values():
            for name in {"contrast_limits", "gamma", "colormap", "opacity", "visible"} & set(layer.events):
                layer.events[name].connect(self.redraw)
        theme = get_theme(self.three_d.stage.viewer.theme)
        ink, ends = (
            theme.text.as_hex(),
            {a.dim: a.world(np.array([0, len(a.values)]) - 0.5) for a in self.three_d.page.axes},
        )
        widths = [np.clip(np.ptp(ends[across]) / np.ptp(ends[up]), 1.0, 2.5) for up, across in PLANES.values()]
        self.figure.set_facecolor(theme.background.as_hex())
        for panel, (cut, (up, across)) in zip(
            self.figure.subplots(1, 3, width_ratios=widths), PLANES.items(), strict=True
        ):
            panel.imshow(
                np.zeros((1, 1, 3)), origin="lower", extent=(*ends[across], *ends[up]), interpolation="nearest"
            )
            for line in panel.axhline, panel.axvline:
                line(color="cyan", linewidth=0.6, alpha=0.8)
            panel.set(xlim=ends[across], ylim=ends[up])
            panel.set_xlabel(f"across: {across}   up: {up}", color=ink, fontsize=8, labelpad=1)
            panel.set_title(" ", color=ink, fontsize=9, pad=3)
            panel.tick_params(colors=ink, labelsize=6, length=2, pad=1)
            panel.locator_params(nbins=4)
            self.panels[cut] = panel
        self.redraw()

    def _draw(self) -> None:
        focus = self.three_d.focus
        for cut, panel in self.panels.items():
            try:
                panel.images[0].set_data(self._colours(cut))
            except TwinError:  # its file has changed, and the workbench is about to open it again
                return
            for line, dim, place in zip(panel.lines, PLANES[cut], ("ydata", "xdata"), strict=True):
                line.set(**{place: [focus[dim]] * 2})
            panel.title.set_text(coordinate_text(cut, float(f"{focus[cut]:.4g}"), "mm"))
        self.canvas.draw_idle()

    def _colours(self, cut: str) -> Array:
        """As napari would draw them, with what the user has made of the layers."""
        picture = np.zeros((1, 1, 3))
        for spec, layer in self._layers().items():
            if spec.follows is not None and not self.three_d.is_on(spec):
                continue
            values = volume.plane(spec, cut, self.three_d.focus)
            values = values[tuple(slice(None, None, 1 + size // _MOST_PIXELS) for size in values.shape)]
            if spec.kind == "image":
                values = np.interp(np.nan_to_num(values), layer.contrast_limits, (0, 1)) ** layer.gamma
            colours = layer.colormap.map(values.ravel()).reshape(*values.shape, 4)
            share = colours[..., 3:] * layer.opacity
            picture = share * colours[..., :3] + (1 - share) * picture
        return picture.clip(0, 1)

    def _show_level(self) -> None:
        matter = self.three_d.matter
        for widget in self.level, self._level_text:
            widget.setVisible(matter is not None)
        if matter is not None:
            self._level_text.setText(f"3-D shows what is above {matter.level_text(self.three_d.factor)}")

    def _on_mouse(self, event: Any) -> None:
        for cut, panel in self.panels.items():
            if event.inaxes is panel and event.button == 1:
                assert self.three_d.page is not None
                point = dict(zip(PLANES[cut], (event.ydata, event.xdata), strict=True))
                self.three_d.move_to(self.three_d.page.at_voxel(point))

    def _on_release(self, event: Any) -> None:
        if event.inaxes is not None and event.button == 1:
            self.picked.emit(self.three_d.focus)
