"""Swaps a volume's pictures for its dense objects when napari turns to 3-D, and back."""

from typing import Any

import numpy as np
from qtpy.QtCore import QObject, QTimer, Signal

from twin.plots.solids import Matter
from twin.plots.volumes import SPACE
from twin.viewer.stage import Stage
from twin.viewer.state.images import Look
from twin.viewer.state.pages import Layer
from twin.viewer.state.volume import Volume, VolumePage

_PAUSE = 200  # ms for which a slider or the camera must rest, since surfaces take a while
_SAME_VIEW = 0.98  # the cosine between two lines of sight


class Depth(QObject):
    """`focus` is where the planes cross, and where the sliders stand. `factor` raises the level of the surfaces."""

    moved = Signal()
    rebuilt = Signal()

    def __init__(self, stage: Stage) -> None:
        super().__init__()
        self.stage, self.factor = stage, 1.0
        self.page: VolumePage | None = None
        self.focus: dict[str, float] = {}
        self._sorted_for = np.zeros(3)
        self._turning = self._ranging = False
        self._pause, self._rest = QTimer(self), QTimer(self)
        for timer in self._pause, self._rest:
            timer.setSingleShot(True)
        self._rest.timeout.connect(self._sort_faces)
        self._pause.timeout.connect(self.rebuild)
        events = stage.viewer.dims.events
        events.ndisplay.connect(self._before_turn, position="first")  # or napari would read the whole of each volume
        events.ndisplay.connect(self._after_turn, position="last")
        events.range.connect(self._before_range, position="first")  # a slider that gets other steps loses its place
        events.range.connect(self._after_range, position="last")
        stage.viewer.scene.camera.events.angles.connect(self._on_camera)
        events.point.connect(self._follow_sliders)
        stage.shown.connect(self._follow_page)

    @property
    def matter(self) -> Matter | None:
        """Of the first volume, while its objects are on show."""
        return self.page.volumes[0].matter(self.focus) if self.page and self._in_3d else None

    @property
    def busy(self) -> bool:
        return self._pause.isActive() or self._rest.isActive()

    @property
    def _in_3d(self) -> bool:
        if self.page is None or (main := self.page.volumes[0].layer) not in self.stage.layers(main.role):
            return False
        return main.kind == "image" and self.stage.viewer.dims.ndisplay == 3

    def move_to(self, point: dict[str, Any]) -> None:
        if self.page is None or not self.stage.whole:
            return
        self.focus |= {dim: float(point[dim]) for dim in SPACE if dim in point}
        self.stage.move_to({dim: self.focus[dim] for dim in self._sliders})
        for layer in self.stage.layers("crosshair").values():
            layer.data = self.page.crosshair(self.focus).data
        self.moved.emit()

    def set_factor(self, factor: float) -> None:
        self.factor = factor
        self._pause.start(_PAUSE)

    def renew(self, spec: Layer, look: Look) -> None:
        """A layer has new values."""
        if self.page is not None:
            self.page.volumes = [Volume(spec, *look) if each.layer is spec else each for each in self.page.volumes]
            self.moved.emit()
            if self._in_3d:
                self.rebuild()

    def rebuild(self) -> None:
        self._pause.stop()
        if self.page is not None and self._in_3d:
            solids = self.page.solid_layers(self.focus, self.factor)
            self.stage.stand_in([*solids, *[self.page.crosshair(self.focus)] * self.page.cut])
            self._sorted_for = np.zeros(3)
            self._sort_faces()
        self.rebuilt.emit()

    def is_on(self, spec: Layer) -> bool:
        """Whether the user would see a layer in 2-D."""
        return self.stage.set_aside.get(spec, self.stage.layers(spec.role)[spec].visible)

    @property
    def _sliders(self) -> list[str]:
        assert self.page is not None
        return [dim for at, dim in enumerate(self.page.dims) if at not in self.stage.displayed]

    def _follow_page(self) -> None:
        page, self.factor = self.stage.page, 1.0
        self.page = page if isinstance(page, VolumePage) else None
        self._pause.stop()
        if self.page is not None:
            start = self.page.start
            self.focus = {axis.dim: axis.world(start.get(axis.dim, len(axis.values) // 2)) for axis in self.page.axes}
        self.moved.emit()
        self.rebuilt.emit()

    def _follow_sliders(self) -> None:
        if self.page is None or self._turning or self._ranging or not self.stage.whole:
            return
        point = dict(zip(self.page.dims, self.stage.point, strict=True))
        if changed := {dim: point[dim] for dim in self._sliders if point[dim] != self.focus[dim]}:
            self.focus |= changed
            self.moved.emit()
            if self._in_3d:
                self._pause.start(_PAUSE)

    def _on_camera(self) -> None:
        if self._in_3d:
            self._rest.start(_PAUSE)

    def _sort_faces(self) -> None:
        """What is translucent lets through only what was drawn before it."""
        ahead = np.array(self.stage.viewer.scene.camera.view_direction)
        if not self._in_3d or ahead @ self._sorted_for > _SAME_VIEW:
            return
        self._sorted_for = ahead
        for spec, layer in self.stage.layers("solid").items():
            if (colours := spec.options["vertex_colors"])[:, 3].min() < 1:
                vertices, faces = spec.data
                layer.data = vertices, faces[np.argsort(-(vertices @ ahead)[faces[:, 0]])]
                layer.vertex_colors = colours

    def _before_range(self) -> None:
        self._ranging = True

    def _after_range(self) -> None:
        self.move_to({})
        self._ranging = False

    def _before_turn(self) -> None:
        self._turning = True
        if self._in_3d:
            self.stage.put_aside()

    def _after_turn(self) -> None:
        if self.page is not None and not self._in_3d:
            self.stage.bring_back()
            self.move_to({})
        self._turning = False
        if self._in_3d:
            self.stage.look_from_above()
        self.rebuild()
        if self.page is not None:
            self.stage.fit()
