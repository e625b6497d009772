"""Puts one page at a time on a napari viewer. Layers that the user added are left alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

from twin.plots.solids import VIEW
from twin.viewer.state.pages import Layer, Page
from twin.viewer.state.scene import ScenePage

_PICTURES = "result", "truth", "kept"
_LINKED = ("contrast_limits", "gamma", "colormap")


class Stage(QObject):
    """`set_aside` has the layers for which others stand in, and whether each was visible."""

    shown = Signal()  # another page, or none

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.set_aside: dict[Layer, bool] = {}
        self._stand_ins: list[Layer] = []
        self.viewer = viewer
        self.page: Page | None = None
        self._shown: dict[Layer, Any] = {}
        self._exposure: int | None = None
        for event in viewer.dims.events.point, viewer.dims.events.ndisplay, viewer.dims.events.order:
            event.connect(self._follow_sliders)

    def layers(self, *roles: str) -> dict[Layer, Any]:
        """napari's layer for each of the page's that has one of these roles, unless the user has deleted it."""
        return {
            spec: layer for spec, layer in self._shown.items() if spec.role in roles and layer in self.viewer.layers
        }

    def clear(self) -> None:
        """Take the page down. It remembers what the user made of its layers."""
        if self._shown:
            with self.viewer.layers.batched_update():
                self._take_down()

    def _take_down(self) -> None:
        shown, self._shown, self.page, self._exposure = self._shown, {}, None, None
        aside, self.set_aside, self._stand_ins = self.set_aside, {}, []
        self.shown.emit()
        self.viewer.canvas.grid.enabled = False
        self.viewer.canvas.overlays.text.visible = False
        self.viewer.layers.selection.clear()
        for spec, layer in reversed(shown.items()):
            spec.options["visible"] = aside.get(spec, layer.visible)
            if spec.kind == "image":
                spec.options |= {name: getattr(layer, name) for name in _LINKED}
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)

    def show(self, page: Page, made: Sequence[Any] = ()) -> None:
        """`made` holds the page's layers if napari has added them already, as it does for a reader."""
        viewer = self.viewer
        with viewer.layers.batched_update():  # or napari would rebuild its scene for each layer
            self._take_down()
            viewer.dims.ndisplay = 2  # a page of flat pictures must not be sliced as a volume, which may be large
            for at, spec in enumerate(page.layers):
                self._dress(spec, made[at] if made else self._added(spec), page)
            if page.per_cell:
                viewer.canvas.grid.stride, viewer.canvas.grid.spacing = page.per_cell, 6
                viewer.canvas.grid.shape, viewer.canvas.grid.enabled = self._best_grid(page), True
        viewer.dims.order = tuple(range(viewer.dims.ndim))
        viewer.scene.camera.orientation = ("towards", "up", "right")
        for at, axis in enumerate(page.axes, viewer.dims.ndim - len(page.axes)):
            if axis.dim in page.start:
                viewer.dims.set_point(at, axis.world(page.start[axis.dim]))
        pictures = [self._shown[spec] for spec in page.with_role(*_PICTURES) if spec.kind == "image"]
        if page.linked and len(pictures) > 1:
            viewer.layers.link_layers(pictures, _LINKED)
        viewer.canvas.overlays.scale_bar.visible = page.dims[-2:] in (["y", "x"], ["across", "along"])
        arrows = viewer.canvas.overlays.axes
        arrows.position, arrows.box = "bottom_right", False
        text = viewer.canvas.overlays.text
        text.position, text.font_size, text.visible = "bottom_left", 8, True
        viewer.layers.selection.active = self._shown[page.layers[0]]
        self.page, self._exposure = page, page.start.get("exposure")
        self.shown.emit()
        if page.solid:
            viewer.dims.ndisplay = 3
            self.look_from_above()
        self._follow_sliders()
        self.fit()

    def look_from_above(self) -> None:
        view = (-0.72, -0.3, -0.62) if isinstance(self.page, ScenePage) else VIEW
        self.viewer.scene.camera.set_view_direction(view_direction=view, up_direction=(0, 1, 0))

    def put_aside(self) -> None:
        """Hide the page's pictures."""
        assert self.page is not None
        kinds = ("image", "labels", *["shapes"] * bool(self.page.per_cell))
        own = [spec for spec in self.page.layers if spec.kind in kinds]
        self.set_aside = {spec: self._shown[spec].visible for spec in own}
        for spec in own:
            self._shown[spec].visible = False

    def stand_in(self, specs: list[Layer]) -> None:
        """Show these layers in place of any earlier ones. In a grid, each has a cell."""
        assert self.page is not None
        with self.viewer.layers.batched_update():
            for role in {spec.role for spec in self._stand_ins}:
                self.remove(role)
            self._stand_ins = specs
            for spec in specs:
                self._dress(spec, self._added(spec), self.page)
            if self.page.per_cell:
                self.viewer.canvas.grid.stride = 1 if specs else self.page.per_cell
        self.viewer.layers.selection.active = None
        for spec in [*specs, self.page.layers[0]]:
            if self._shown[spec] in self.viewer.layers and self.viewer.layers.selection.active is None:
                self.viewer.layers.selection.active = self._shown[spec]

    def bring_back(self) -> None:
        aside, self.set_aside = self.set_aside, {}
        if aside:
            self.stand_in([])
            for spec, visible in aside.items():
                self._shown[spec].visible = visible

    def fit(self) -> None:
        if self.page is not None and self.whole:
            if self.page.per_cell:
                self.viewer.canvas.grid.shape = self._best_grid(self.page)
            self.viewer.fit_to_view(margin=0.02 if self.viewer.dims.ndisplay == 3 else 0.08)

    def _best_grid(self, page: Page) -> tuple[int, int]:
        """The rows and columns that make the pictures largest."""
        cells, sides = len(page.layers) // page.per_cell, [len(axis.values) * axis.step for axis in page.axes[-2:]]
        shapes = [(-(-cells // columns), columns) for columns in range(cells, 0, -1)]
        return max(shapes, key=lambda shape: min(np.divide(self.viewer.canvas.size, shape) / sides))

    def put(self, spec: Layer) -> None:
        """Add a layer to the page on show, in place of any other with its role."""
        assert self.page is not None
        self.remove(spec.role)
        active = self.viewer.layers.selection.active
        self._dress(spec, self._added(spec), self.page)
        if active is not None:
            self.viewer.layers.selection.active = active

    def remove(self, role: str) -> None:
        for spec, layer in self.layers(role).items():
            self.viewer.layers.remove(layer)
            del self._shown[spec]

    def move_to(self, point: dict[str, float]) -> None:
        """Set the sliders of these dimensions, in world coordinates."""
        assert self.page is not None
        for at, dim in enumerate(self.page.dims, self._first_axis):
            if dim in point:
                self.viewer.dims.set_point(at, point[dim])

    @property
    def _first_axis(self) -> int:
        """Where the page's axes start among the viewer's, which a user's layer may have added to."""
        assert self.page is not None
        return self.viewer.dims.ndim - len(self.page.axes)

    @property
    def point(self) -> Sequence[float]:
        """Where the sliders stand, on the page's axes."""
        return self.viewer.dims.point[self._first_axis :]

    @property
    def displayed(self) -> list[int]:
        """The page's axes that are on the screen."""
        return [at - self._first_axis for at in self.viewer.dims.displayed]

    @property
    def shot(self) -> int:
        """The step of the scanner page's slider."""
        return self._exposure or 0

    @property
    def whole(self) -> bool:
        """Whether a page is on show, and the user has not deleted or covered its axes."""
        return self.page is not None and self._first_axis >= 0 and min(self.displayed) >= 0

    def _added(self, spec: Layer) -> Any:
        data, options, kind = spec.as_tuple()
        return getattr(self.viewer, f"add_{kind}")(data, **options)

    def _dress(self, spec: Layer, layer: Any, page: Page) -> None:
        self._shown[spec] = layer
        if spec.follows is not None:
            leader = self._shown[spec.follows]
            leader.events.visible.connect(lambda _: setattr(layer, "visible", leader.visible))
            return
        if spec.kind == "image" or (spec.role == "solid" and page.per_cell):
            layer.name_overlay.visible, layer.name_overlay.font_size = True, 9
        if spec.kind != "image" or layer.rgb:
            return
        low, high = layer.contrast_limits
        layer.contrast_limits_range = (min(low * 4, -high / 4), high * 4)  # room to drag either way
        # One bar is enough for pictures that share a scale.
        layer.colorbar.visible = not (page.linked and spec in page.with_role(*_PICTURES)[1:])
        layer.colorbar.size, layer.colorbar.font_size = (12, 110), 7

    def _follow_sliders(self) -> None:
        page = self.page
        if page is None or not self.whole:
            return
        point = self.point
        self.viewer.canvas.overlays.axes.visible = self.viewer.dims.ndisplay == 3
        self.viewer.canvas.overlays.text.text = page.caption(point, self.displayed)
        if isinstance(page, ScenePage):
            exposure = int(np.clip(round(point[0]), 0, len(page.axes[0].values) - 1))
            if exposure != self._exposure:
                self._exposure, moved = exposure, page.moving(exposure)
                for spec, layer in self.layers("hardware").items():
                    layer.data = moved[spec.name]
                    if "vertex_colors" in spec.options:
                        layer.vertex_colors = spec.options["vertex_colors"]
