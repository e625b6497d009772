"""Pages: sets of layers that share their axes. napari can show only one such set at a time."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.loading.exhibits import Exhibit
from twin.plots.traces import coordinate_text
from twin.plots.volumes import SPACE
from twin.scene.grid import Grid

_NO_UNIT = "pixel"
# Degrees are only in the label: to pint they are dimensionless, and napari would rescale counted axes to them.
_PINT_NAMES = {"mm": "mm", "keV": "keV", "deg": _NO_UNIT, "1/Å": "1/angstrom"}
_FLATTEST = 5.0  # a picture with sides in a greater ratio is stretched


class Axis(NamedTuple):
    """Where the steps along one dimension lie in napari's world, and what they stand for."""

    dim: str
    values: Array
    unit: str
    start: float
    step: float
    label: str
    world_unit: str

    @classmethod
    def of(cls, coordinate: xr.DataArray) -> "Axis":
        """Even, rising coordinates keep their true values. Names and uneven steps are counted."""
        dim, values, unit = str(coordinate.dims[0]), coordinate.values, coordinate.attrs.get("units", "")
        if values.dtype.kind in "fiu" and unit in _PINT_NAMES:
            step = float(values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else 1.0
            if step > 0 and np.allclose(np.diff(values), step, rtol=1e-4, atol=0):
                return cls(dim, values, unit, float(values[0]), step, f"{dim} ({unit})", _PINT_NAMES[unit])
        return cls(dim, values, unit, 0.0, 1.0, f"{dim} (index)" if unit else dim, _NO_UNIT)

    def beside(self, across: "Axis") -> "Axis":
        """Stretched by a power of ten if need be, since napari draws one keV as long as one mm."""
        ratio = len(across.values) * across.step / (len(self.values) * self.step)
        if 1 / _FLATTEST < ratio < _FLATTEST:
            return self
        factor = 10.0 ** round(math.log10(ratio / 1.5))
        label = self.label if self.world_unit == _NO_UNIT and len(self.values) == 1 else f"{self.label} × {factor:g}"
        return self._replace(start=self.start * factor, step=self.step * factor, label=label, world_unit=_NO_UNIT)

    def world(self, index: Any) -> Any:
        return self.start + self.step * index

    def step_at(self, world: float) -> int | None:
        """The step that holds a place, or None if it is outside."""
        nearest = math.floor((world - self.start) / self.step + 0.5)
        return nearest if 0 <= nearest < len(self.values) else None

    def text(self, index: int) -> str:
        return coordinate_text(self.dim, self.values[index], self.unit)


def picture_sides(up: Axis, across: Axis) -> list[Axis]:
    """Two axes for the screen. If they differ in kind only their labels have units, or napari's scale bar objects."""
    up = up.beside(across)
    if up.world_unit == across.world_unit:
        return [up, across]
    return [axis._replace(world_unit=_NO_UNIT) for axis in (up, across)]


def space_axes(grid: Grid) -> list[Axis]:
    return [
        Axis(dim, grid.axis(dim), "mm", float(start), float(step), f"{dim} (mm)", "mm")
        for dim, start, step in zip(SPACE, grid.first_xyz[::-1], grid.spacing_xyz[::-1], strict=True)
    ]


# For points and meshes, whose data are in mm already.
MILLIMETRES = [Axis(dim, np.zeros(1), "mm", 0.0, 1.0, f"{dim} (mm)", "mm") for dim in SPACE]


@attrs.define(eq=False)
class Layer:
    """What napari needs to make a layer. `role` is for the viewer's own use. It hides with what it `follows`."""

    kind: str
    name: str
    data: Any
    axes: Sequence[Axis]
    options: dict[str, Any] = attrs.field(factory=dict)
    role: str = ""
    exhibit: Exhibit | None = None
    follows: "Layer | None" = None

    def as_tuple(self) -> tuple[Any, dict[str, Any], str]:
        # If one layer lacks any of these, napari drops the units of all.
        placed = {
            "scale": [axis.step for axis in self.axes],
            "translate": [axis.start for axis in self.axes],
            "units": [axis.world_unit for axis in self.axes],
            "axis_labels": [axis.label for axis in self.axes],
        }
        plain = {"rgb": False} if self.kind == "image" else {}  # or three or four bins would be taken for colours
        return self.data, {"name": self.name, **placed, **plain, **self.options}, self.kind


@attrs.define(eq=False)
class Page:
    """Layers from the bottom up, and how to show them.

    start: where each slider starts, as an index into its axis.
    per_cell: for pictures side by side, the number of layers in each.
    linked: whether those pictures share their contrast.
    legend: colours by name, for the layers of each role. Those under "" always hold.
    """

    layers: list[Layer]
    axes: Sequence[Axis]
    start: Mapping[Any, int] = attrs.field(factory=dict)
    solid: bool = False
    per_cell: int = 0
    linked: bool = False
    legend: Mapping[str, Mapping[str, str]] = attrs.field(factory=dict)
    hint: str = ""

    @property
    def dims(self) -> list[str]:
        return [axis.dim for axis in self.axes]

    def with_role(self, *roles: str) -> list[Layer]:
        return [layer for layer in self.layers if layer.role in roles]

    def caption(self, point: Sequence[float], displayed: Sequence[int]) -> str:
        """The axes on the screen, and where the sliders stand, in the data's own terms."""
        lines = [f"across: {self.axes[displayed[-1]].label}   up: {self.axes[displayed[0]].label}"] * (
            len(displayed) == 2
        )
        sliders = []
        for at, (axis, world) in enumerate(zip(self.axes, point, strict=True)):
            if at in displayed:
                continue
            if axis.world_unit != _NO_UNIT:  # compared results may have other steps than this axis
                sliders += [coordinate_text(axis.dim, world, axis.unit)] * (len(axis.values) > 1 or axis.dim == "z")
            elif len(axis.values) > 1 and (index := axis.step_at(world)) is not None:
                sliders.append(axis.text(index))
        return "\n".join([*filter(None, ["   ".join(sliders)]), *lines])
