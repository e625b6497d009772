"""What clicks and drawn regions do: plots of voxels and readings, and rows of the system matrix."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import QSignalBlocker, Signal
from qtpy.QtWidgets import QVBoxLayout, QWidget

from twin.base.errors import TwinError
from twin.loading.exhibits import Exhibit
from twin.plots import curves, traces
from twin.viewer.depth import Depth
from twin.viewer.plot_panel import PlotPanel
from twin.viewer.reading_panel import ReadingPanel
from twin.viewer.stage import Stage
from twin.viewer.state import readings, rows, selection
from twin.viewer.state.jobs import Job
from twin.viewer.state.scene import ScenePage
from twin.viewer.widgets import JobWatch

_CLICK = 4  # screen pixels that the mouse may move in a click
_NEAR = 12  # screen pixels within which a click picks a detector pixel


class Inspector(QWidget):
    volume_wanted = Signal()  # a row is ready, and the page on show has no place for it

    def __init__(self, stage: Stage, depth: Depth) -> None:
        super().__init__()
        self.three_d = depth
        self.stage, self.plots, self.picker = stage, PlotPanel(stage.viewer), ReadingPanel()
        self.exhibit: Exhibit | None = None
        self._detector = ""
        self._outlines: list[selection.Outline] = []
        self._drawing = False
        self._asked: tuple[Exhibit, readings.Reading] | None = None
        self.rows = JobWatch(self, lambda job: None, self._on_row)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.plots, 1)
        layout.addWidget(self.picker)
        self.picker.hide()
        self.plots.draw_region.toggled.connect(self._on_draw_region)
        self.plots.library.editingFinished.connect(self.plot_selection)
        self.picker.moved.connect(self._on_reading)
        self.picker.show_row.toggled.connect(self._on_reading)
        stage.viewer.mouse_drag_callbacks.append(self._on_press)
        stage.viewer.mouse_double_click_callbacks.append(self._on_double_click)

    def follow(self, exhibit: Exhibit | None, detector: str = "", *, keep_row: bool = False) -> None:
        """Start on the page that the stage now shows. `detector` is the one whose readings it holds, if any."""
        self.exhibit, self._detector = exhibit, detector
        self.picker.use(exhibit.scanner if exhibit else None)
        regions = self.stage.layers("selection")
        for button in self.plots.draw_region, *[self.picker.show_row] * (not keep_row):
            with QSignalBlocker(button):
                button.setChecked(False)
        self.plots.region_tools.setVisible(bool(regions))
        for layer in regions.values():
            layer.events.data.connect(self._on_drawn)
        if keep_row:
            return
        self.picker.message.say("")
        if regions:  # the same place stays picked from map to map, and from run to run
            dims = [axis.dim for axis in next(iter(regions)).axes]
            self._select([outline for outline in self._outlines if list(outline.dims) == dims])
        else:
            self.plots.plot(None)

    def reset(self) -> None:
        self.rows.abandon()
        self._outlines = []
        self.plots.library.clear()
        self.follow(None)

    def click(self, position: Sequence[float], direction: Sequence[float] | None = None) -> None:
        """At a place in the world; in 3-D, along a line of sight."""
        page = self.stage.page
        if page is None or not self.stage.whole:
            return
        point = list(position)[-len(page.axes) :]
        heading = None if direction is None or len(self.stage.displayed) < 3 else np.array(direction, float)
        if isinstance(page, ScenePage):
            self._click_hardware(page, point, heading)
        elif self._detector and self.exhibit and self.exhibit.scan:
            found = readings.reading_at(page, self._detector, self.exhibit.scan.counts[self._detector], point)
            if found is not None and heading is None:
                self.picker.pick(found)
        elif results := page.with_role("result"):
            where: dict[str, float] | None = dict(zip(page.dims, point, strict=True))
            plane = [page.dims[at] for at in self.stage.displayed][-2:]
            if heading is not None and (matter := self.three_d.matter) is not None:
                where = selection.highest_on_line(matter.values, matter.first, matter.step, point, heading)
            elif heading is not None:
                where = selection.brightest_on_line(results[-1], point, heading)
            axes = results[-1].axes[-3:]
            if heading is not None or not set(plane) <= {axis.dim for axis in axes}:  # or rolled, with q on the screen
                plane = ["y", "x"]
            if where is not None and (outline := selection.voxel_outline(axes, where, plane)) is not None:
                self._select([outline])
                if self.three_d.page is not None:
                    self.three_d.move_to(self.three_d.page.at_voxel(where))

    def plot_selection(self) -> None:
        page, regions = self.stage.page, {}
        if page is None or not page.with_role("selection"):
            return
        for spec in page.with_role("result"):
            assert spec.exhibit is not None and spec.exhibit.result is not None
            if len(voxels := selection.voxels_in(self._outlines, spec.exhibit.result.grid)):
                regions[spec.exhibit.name] = spec.exhibit.result, voxels
        try:
            library = curves.library_from(self.plots.library.text())
            self.plots.plot(
                curves.region_chart(regions, library) if regions else None, "Click a voxel, or draw a region."
            )
        except TwinError as error:
            self.plots.plot(None, "")
            self.plots.note.say(str(error), "error")

    def _on_press(self, viewer: Any, event: Any) -> Iterator[None]:
        active = viewer.layers.selection.active
        if event.button != 1 or (active is not None and active.mode != "pan_zoom"):
            return
        start, position, direction = np.array(event.pos), event.position, event.view_direction
        yield
        while event.type == "mouse_move":
            if np.abs(event.pos - start).max() > _CLICK:
                return
            yield
        self.click(position, direction)

    def _on_double_click(self, viewer: Any, event: Any) -> None:
        if self._detector:
            self.click(event.position)
            self.picker.show_row.setChecked(True)

    def _select(self, outlines: list[selection.Outline], drawn_on: Any = None) -> None:
        self._outlines, self._drawing = outlines, True
        try:
            for spec, layer in self.stage.layers("selection").items():
                if layer is not drawn_on and (outlines or layer.nshapes):
                    start, step = (np.array([getattr(axis, part) for axis in spec.axes]) for part in ("start", "step"))
                    layer.data = []
                    for outline in outlines:
                        layer.add((outline.corners - start) / step, shape_type=outline.kind)
        finally:
            self._drawing = False
        self.plot_selection()

    def _on_drawn(self, event: Any) -> None:
        specs = [spec for spec, layer in self.stage.layers("selection").items() if layer is event.source]
        if self._drawing or not specs or event.action not in ("added", "changed", "removed"):
            return
        layer, dims = event.source, [axis.dim for axis in specs[0].axes]
        shapes = zip(layer.shape_type, layer.data, strict=True)
        self._select(
            [selection.Outline(kind, dims, each * layer.scale + layer.translate) for kind, each in shapes], layer
        )

    def _on_draw_region(self, wanted: bool) -> None:
        for layer in list(self.stage.layers("selection").values())[:1]:
            if wanted:
                self.stage.viewer.dims.ndisplay = 2
                self._select([])
                self.stage.viewer.layers.selection.active = layer
            layer.mode = "add_rectangle" if wanted else "pan_zoom"

    def _click_hardware(self, page: ScenePage, point: list[float], heading: Any) -> None:
        if heading is None:
            heading = np.array([at not in self.stage.displayed for at in range(len(page.axes))], float)
        within, rig = _NEAR / self.stage.viewer.scene.camera.zoom, page.hardware.rig
        found = page.hardware.pixel_on_line(
            page.exposure(self.stage.shot), np.array(point[:0:-1]), heading[:-4:-1], within
        )
        if found is not None:
            in_turn = {dim: len(steps.coordinates) for dim, steps in rig.exposures.axes.items() if not steps.together}
            layout = rig.detector(found[0]).layout
            steps = (
                *np.unravel_index(self.stage.shot, tuple(in_turn.values())),
                *np.unravel_index(found[1], layout.pixel_shape),
            )
            place = dict(zip([*in_turn, *layout.axes()], map(int, steps), strict=True))
            self.picker.pick(readings.Reading(found[0], place))
            self.picker.show_row.setChecked(True)

    def _on_reading(self) -> None:
        if self.exhibit is not None and self.exhibit.scan is not None:
            self.plots.plot(traces.reading_chart(self.exhibit.scan, *self.picker.reading))
        if (
            (page := self.stage.page) is not None
            and self.stage.whole
            and self.picker.reading.detector == self._detector
        ):
            sliders = [axis for at, axis in enumerate(page.axes) if at not in self.stage.displayed]
            self.stage.move_to({axis.dim: axis.world(self.picker.reading.place.get(axis.dim, 0)) for axis in sliders})
        self._ask_for_row()

    def _ask_for_row(self) -> None:
        if self.exhibit is None or not self.picker.show_row.isChecked():
            self.stage.remove("row")
            self.picker.message.say("")
        elif self.rows.job is None:  # else `_on_row` asks again, so a dragged slider queues nothing
            exhibit, reading = self._asked = self.exhibit, self.picker.reading
            self.picker.message.say("Working out the row…")
            self.rows.watch(Job(lambda _: rows.matrix_row(exhibit, reading)))

    def _on_row(self, job: Job) -> None:
        if not self.picker.show_row.isChecked() or self._asked != (self.exhibit, self.picker.reading):
            self._ask_for_row()
            return
        if job.error:
            self.stage.remove("row")
            self.picker.message.say(job.error, "warning")
            return
        page = self.stage.page
        if page is None or self._detector or not (isinstance(page, ScenePage) or page.with_role("result")):
            self.volume_wanted.emit()
        if (page := self.stage.page) is None:
            return
        layer, peak = rows.row_layer(job.result, page)
        self.stage.put(layer)
        place = {axis.dim: axis.world(peak[axis.dim]) for axis in layer.axes if axis.dim not in ("y", "x")}
        self.three_d.move_to(place)
        self.stage.move_to(place | {"exposure": job.result.shot})
        self.picker.message.say(job.result.meaning)
