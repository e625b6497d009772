"""A map with depth: its three planes through a point, and its dense objects in 3-D."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.plots.solids import Matter, Solid
from twin.plots.volumes import PLANES, SPACE
from twin.viewer.state.pages import MILLIMETRES, Axis, Layer, Page

Point = Mapping[str, float]  # in world coordinates, by dimension


@attrs.define(eq=False)
class Volume:
    """A layer of a page, with the `density` that shades it and the map that veils it, if there are any."""

    layer: Layer
    image: xr.DataArray
    density: xr.DataArray | None = None
    unseen: xr.DataArray | None = None
    _kept: tuple[Any, Matter] | None = None

    def step(self, point: Point) -> tuple[int, ...]:
        """Along q or energy, if the map has such an axis."""
        return tuple(_nearest(axis, point[axis.dim]) for axis in self.layer.axes[:-3])

    def matter(self, point: Point) -> Matter:
        if self._kept is None or self._kept[0] != self.step(point):
            image = self.image[self.step(point)]
            values, atomic_number = (image, None) if self.density is None else (self.density, image)
            self._kept = self.step(point), Matter(values, atomic_number, self.unseen)
        return self._kept[1]


@attrs.define(eq=False, kw_only=True)
class VolumePage(Page):
    """In 3-D, the dense objects of its volumes stand in for its pictures. `cut` is whether it shows three planes."""

    volumes: list[Volume]
    cut: bool = False

    def solid_layers(self, point: Point, factor: float = 1.0) -> list[Layer]:
        """`factor` raises the level above which matter counts as an object. Side by side, a volume is one layer."""
        first = self.volumes[0].matter(point)
        found = [each.matter(point).solids(first.raised(factor), like=first) for each in self.volumes]
        if not self.per_cell:
            return [_surface(solid.name, [solid]) for solid in found[0]]
        return [_surface(f"{each.layer.name} in 3-D", own) for each, own in zip(self.volumes, found, strict=True)]

    def at_voxel(self, point: Point) -> dict[str, float]:
        """The centre of the nearest one."""
        return {axis.dim: axis.world(_nearest(axis, point[axis.dim])) for axis in self.axes if axis.dim in point}

    def crosshair(self, point: Point) -> Layer:
        axes, lines = self.axes[-3:], np.zeros((3, 2, 3))
        lines[:, 0] = [point[dim] for dim in SPACE]
        for at, axis in enumerate(axes):
            lines[at, :, at] = axis.world(-0.5), len(axis.values) * axis.step
        options = {"edge_color": "cyan", "edge_width": lines[:, 1].max() / 400, "vector_style": "line"}
        return Layer("vectors", "crosshair", lines, MILLIMETRES, options, "crosshair")


def plane(layer: Layer, cut: str, point: Point) -> Array:
    """A layer's slice across one axis, through a point, as (up, across)."""
    kept = [axis.dim for axis in layer.axes if axis.dim in PLANES[cut]]
    key = tuple(slice(None) if axis.dim in kept else _nearest(axis, point[axis.dim]) for axis in layer.axes)
    return np.asarray(layer.data[key]).transpose([kept.index(dim) for dim in PLANES[cut]])


def _nearest(axis: Axis, world: float) -> int:
    return int(np.clip(np.floor((world - axis.start) / axis.step + 0.5), 0, len(axis.values) - 1))


def _surface(name: str, solids: list[Solid]) -> Layer:
    solids = solids or [
        Solid("", np.zeros((3, 3)), np.array([[0, 1, 2]]), np.zeros((3, 3)), np.zeros(3), 0.0)
    ]  # to hold its place
    firsts = np.cumsum([0, *(len(each.vertices) for each in solids)])
    faces = np.concatenate([each.faces + first for each, first in zip(solids, firsts, strict=False)])
    colours = [
        np.column_stack([each.colours * each.light[:, None], np.full(len(each.colours), each.opacity)])
        for each in solids
    ]
    options = {"vertex_colors": np.concatenate(colours), "shading": "none", "blending": "translucent"}
    return Layer(
        "surface", name, (np.concatenate([each.vertices for each in solids]), faces), MILLIMETRES, options, "solid"
    )
