"""Puts one page at a time on a napari viewer. Layers that the user added are left alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from twin.viewer.model.pages import Layer, Page
from twin.viewer.model.scene import ScenePage

_LINKED = ("contrast_limits", "gamma", "colormap")


class Stage:
    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self.page: Page | None = None
        self._shown: dict[Layer, Any] = {}
        self._exposure: int | None = None
        self._arranging = False
        for event in viewer.dims.events.point, viewer.dims.events.ndisplay, viewer.dims.events.order:
            event.connect(self._follow_sliders)

    def layers(self, *roles: str) -> dict[Layer, Any]:
        """napari's layer for each of the page's that has one of these roles, unless the user has deleted it."""
        return {
            spec: layer for spec, layer in self._shown.items() if spec.role in roles and layer in self.viewer.layers
        }

    def clear(self) -> None:
        """Take the page down. It remembers what the user made of its layers."""
        shown, self._shown, self.page, self._exposure = self._shown, {}, None, None
        self.viewer.canvas.grid.enabled = False
        self.viewer.canvas.overlays.text.visible = False
        for spec, layer in shown.items():
            spec.options["visible"] = layer.visible
            if spec.kind == "image":
                spec.options |= {name: getattr(layer, name) for name in _LINKED}
        present = [layer for layer in shown.values() if layer in self.viewer.layers]
        self.viewer.layers.selection.clear()  # or napari builds the controls of each next layer as they go
        with self.viewer.layers.batched_update():
            for layer in reversed(present):
                self.viewer.layers.remove(layer)

    def show(self, page: Page, made: Sequence[Any] = ()) -> None:
        """`made` holds the page's layers if napari has added them already, as it does for a reader."""
        viewer = self.viewer
        self.clear()
        if not made:
            # A page of flat pictures must never be sliced as a volume, which may be large.
            viewer.dims.ndisplay = 2
        with viewer.layers.batched_update():
            for at, spec in enumerate(page.layers):
                self._dress(spec, made[at] if made else self._added(spec), page)
        self.page, self._exposure, self._arranging = page, page.start.get("exposure"), True
        viewer.dims.order = tuple(range(viewer.dims.ndim))
        viewer.scene.camera.orientation = ("towards", "up", "right")
        self.move_to({axis.dim: axis.world(page.start[axis.dim]) for axis in page.axes if axis.dim in page.start})
        viewer.dims.ndisplay = 3 if page.solid else 2
        if (
            page.linked
            and len(pictures := [each for spec, each in self.layers("result", "truth").items() if spec.kind == "image"])
            > 1
        ):
            viewer.layers.link_layers(pictures, _LINKED)
        if page.per_cell:
            viewer.canvas.grid.stride, viewer.canvas.grid.spacing = page.per_cell, 6
            viewer.canvas.grid.enabled = True
        viewer.canvas.overlays.scale_bar.visible = page.dims[-2:] == ["y", "x"]
        viewer.canvas.overlays.axes.visible = page.solid
        text = viewer.canvas.overlays.text
        text.position, text.font_size, text.visible = "bottom_left", 8, True
        viewer.layers.selection.active = self._shown[page.layers[0]]
        if page.solid:
            viewer.scene.camera.set_view_direction(view_direction=(-0.72, -0.3, -0.62), up_direction=(0, 1, 0))
        self._arranging = False
        self._follow_sliders()
        self.fit()

    def fit(self) -> None:
        if self.page is None or not self.whole:
            return
        if self.page.per_cell:
            cells, canvas = len(self.page.layers) // self.page.per_cell, self.viewer.canvas
            height, width = (len(axis.values) * axis.step for axis in self.page.axes[-2:])
            shapes = [(-(-cells // columns), columns) for columns in range(cells, 0, -1)]
            canvas.grid.shape = max(shapes, key=lambda shape: min(np.divide(canvas.size, shape) / (height, width)))
        self.viewer.fit_to_view(margin=0.02 if self.page.solid else 0.08)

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
    def displayed(self) -> list[int]:
        """The page's axes that are on the screen."""
        return [at - self._first_axis for at in self.viewer.dims.displayed]

    @property
    def exposure(self) -> int:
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
        if spec.kind != "image":
            return
        low, high = layer.contrast_limits
        layer.contrast_limits_range = (min(low * 4, -high / 4), high * 4)  # room to drag either way
        layer.name_overlay.visible = True
        # One bar is enough for pictures that share a scale.
        layer.colorbar.visible = not (page.linked and spec.role == "truth")
        layer.colorbar.size, layer.colorbar.font_size, layer.name_overlay.font_size = (12, 110), 7, 9

    def _follow_sliders(self) -> None:
        page = self.page
        if page is None or self._arranging or not self.whole:
            return
        point = self.viewer.dims.point[self._first_axis :]
        self.viewer.canvas.overlays.text.text = page.caption(point, self.displayed)
        if isinstance(page, ScenePage):
            exposure = int(np.clip(round(point[0]), 0, len(page.axes[0].values) - 1))
            if exposure != self._exposure:
                self._exposure, moved = exposure, page.moving(exposure)
                for spec, layer in self.layers("hardware").items():
                    layer.data = moved[spec.name]
                    if "vertex_colors" in spec.options:
                        layer.vertex_colors = spec.options["vertex_colors"]
