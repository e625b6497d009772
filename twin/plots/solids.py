"""The dense objects of a volume, as coloured surfaces."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_hex, to_rgb
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.measure import marching_cubes

from twin.base.arrays import Array, ratio, unit
from twin.physics.materials import Material
from twin.physics.two_effects import REFERENCE_ENERGY
from twin.plots.material_colours import LEGEND, WATER_ELECTRONS, brightness_of, coloured_by_atomic_number
from twin.plots.pictures import display_limit
from twin.plots.unseen import COLOUR, MEANING, veil

VIEW = (-0.62, -0.62, -0.48)  # the line of sight at first, as (z, y, x)
_MOST_VOXELS = 2**21
_SMOOTHING = 0.6  # voxels
_DENSE, _DENSEST = 0.6, 1.8  # times water: bottles and books; glass and metals
_SEE_THROUGH = 0.6
# Lamps that stand still in the room, so that napari and a picture show the same. The first is above the eye.
_AMBIENT, _LAMPS = 0.3, np.array([(0.4, 0.65, 0.1), (-0.3, -0.1, 0.3), (0.0, -0.3, -0.4)])


class Solid(NamedTuple):
    """`vertices` are (z, y, x) in mm, and each has a colour (red, green, blue) and the `light` that falls on it."""

    name: str
    vertices: Array
    faces: Array
    colours: Array
    light: Array
    opacity: float


class Matter:
    """A volume (z, y, x), made coarse enough to turn. Hue shows the `atomic_number` if there is one, else the value.

    With an atomic number, the volume is the electron density. Where it is `unseen`, objects take the veil's colour.
    """

    def __init__(
        self, volume: xr.DataArray, atomic_number: xr.DataArray | None = None, unseen: xr.DataArray | None = None
    ) -> None:
        side = next(each for each in range(max(volume.shape), 0, -1) if _size(volume.shape, each) <= _MOST_VOXELS)
        factors = [-(-size // side) for size in volume.shape]
        depths = range(factors[0] // 2, volume.shape[0], factors[0])
        values, weighted, veiled = [], [], []
        for depth in depths:  # a slice at a time, since the volume may not fit in memory
            plane = _finite(volume.variable[depth].values)
            values.append(_binned(plane, factors[1:]))
            if atomic_number is not None:
                weighted.append(_binned(plane * _finite(atomic_number.variable[depth].values), factors[1:]))
            if unseen is not None:
                veiled.append(_binned(veil(unseen.variable[depth].values), factors[1:]))
        self._veiled = np.array(veiled, np.float32) if veiled else None
        steps = np.array([np.diff(volume[dim].values[:2]).sum() or 1.0 for dim in volume.dims])
        offsets = np.array([depths[0], *((each - 1) / 2 for each in factors[1:])])
        self.first = np.array([volume[dim].values[0] for dim in volume.dims]) + offsets * steps
        self.step = steps * np.array(factors)
        widths = _SMOOTHING / np.array(factors)
        self.values = ndimage.gaussian_filter(np.array(values, np.float32), widths)
        self._weighted = ndimage.gaussian_filter(np.array(weighted, np.float32), widths) if weighted else None
        self.unit = volume.attrs.get("units", "")
        # Hounsfield units start far below zero, where other maps have only noise.
        self._floor = -1000.0 if self.unit == "HU" else 0.0
        self.level, self._upper = self._levels(_of_water(volume))

    def _levels(self, water: float) -> tuple[float, float]:
        """Above the first lie objects, and not their packing. Above the second lie those that are far denser."""
        if np.ptp(self.values) == 0 or self.values.max() <= self._floor:
            return self._floor + (float(self.values.max()) - self._floor) / 2 or 1.0, np.inf
        floor, above = self._floor, self.values - self._floor
        noise = -np.quantile(above, 0.001)
        if noise < _DENSE * water < above.max() / 1.3:  # a level from the values alone would lose water beside steel
            return floor + _DENSE * water, floor + _DENSEST * water
        level = float(threshold_otsu(above.clip(0, display_limit(above))))
        return floor + level, floor + 2 * float(np.median(above[above >= level]))

    def raised(self, factor: float) -> float:
        """So many times the usual level."""
        return self._floor + factor * (self.level - self._floor)

    def level_text(self, factor: float) -> str:
        if self._weighted is not None:
            return f"{self.raised(factor) / WATER_ELECTRONS:.2g} × water's electron density"
        return f"{self.raised(factor):.3g} {self.unit}"

    def solids(self, level: float | None = None, like: "Matter | None" = None) -> list[Solid]:
        """The densest objects, and then the others, through which those show. `like` gives the scale of colours."""
        like = like or self
        level = like.level if level is None else level
        parts = [("dense objects", level, 1.0)]
        if level < like._upper < self.values.max():
            parts = [("densest objects", like._upper, 1.0), ("dense objects", level, _SEE_THROUGH)]
        return [self._solid(*part, like) for part in parts if self._floor < part[1] < self.values.max()]

    @property
    def legend(self) -> dict[str, str]:
        veiled = {MEANING: COLOUR} if self._veiled is not None and self._veiled.any() else {}
        if self._weighted is not None:
            return {name: colour for name, colour in LEGEND.items() if name != "not known"} | veiled
        values = self._scale(np.linspace(0, 1, 4))
        names = [f"{float(f'{each:.2g}'):g} {self.unit}".strip() for each in values]
        return dict(zip(names, map(to_hex, self._by_value(values)), strict=True)) | veiled

    def _scale(self, shares: Array) -> Array:
        """The values along the colour scale. It is logarithmic, so that plastic, glass and steel all differ."""
        low = max(self.level - self._floor, 1e-30)
        return self._floor + low * max((float(self.values.max()) - self._floor) / low, 2.0) ** shares

    def _by_value(self, values: Array) -> Array:
        shares = np.linspace(0, 1, 64)
        return colormaps["plasma"](np.interp(values, self._scale(shares), 0.2 + 0.8 * shares))[..., :3]

    def _solid(self, name: str, level: float, opacity: float, like: "Matter") -> Solid:
        places, faces, outward, _ = marching_cubes(np.pad(self.values, 1, constant_values=self._floor), level)

        def inside(values: Array) -> Array:
            """A surface runs through voxels that are partly empty, so its colour comes from a little way in."""
            return ndimage.map_coordinates(values, (places - 1 - 1.2 * outward).T, order=1, mode="nearest")

        values = inside(self.values)
        if self._weighted is None:
            colours = like._by_value(values)
        else:
            colours = coloured_by_atomic_number(
                ratio(inside(self._weighted), values), brightness_of(values.clip(level))
            )
        if self._veiled is not None:
            colours[inside(self._veiled) >= 0.5] = to_rgb(COLOUR)
        normals = ratio(outward / self.step, np.linalg.norm(outward / self.step, axis=1, keepdims=True))
        light = (_AMBIENT + (normals @ _LAMPS.T).clip(0).sum(axis=1)).clip(0, 1)
        return Solid(name, self.first + (places - 1) * self.step, faces, colours, light, opacity)


def draw_solids(panel: Axes, solids: list[Solid]) -> None:
    """Seen along `VIEW` with y upwards, and painted from the back to the front."""
    ahead = unit(np.array(VIEW))
    upward = unit(np.array([0, 1, 0]) - ahead[1] * ahead)
    frame = np.array([np.cross(upward, ahead), upward, ahead])
    panel.set(facecolor="black", xticks=[], yticks=[])
    panel.set_aspect("equal", adjustable="datalim")
    triangles, colours = [], []
    for solid in solids:
        corners = (solid.vertices @ frame.T)[solid.faces]
        front = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 2] > 0
        lit = (solid.colours * solid.light[:, None])[solid.faces[front]].mean(axis=1)
        triangles.append(corners[front])
        colours.append(np.column_stack([lit, np.full(len(lit), solid.opacity)]))
    if triangles:
        corners, faces = np.concatenate(triangles), np.concatenate(colours)
        order = np.argsort(-corners[..., 2].mean(axis=1))
        flat: Any = corners[order, :, :2]
        shown = PolyCollection(flat, facecolors=faces[order], linewidths=0, antialiaseds=False)
        shown.set_rasterized(True)
        panel.add_collection(shown)
        panel.autoscale()


def _of_water(volume: xr.DataArray) -> float:
    """How far water lies above a vacuum in this map, or NaN if that is not known."""
    units = volume.attrs.get("units", "")
    if units == "1/mm":
        energy = volume.coords.get("energy", volume.attrs.get("energy_keV", REFERENCE_ENERGY))
        return float(Material("water").attenuation(float(energy)))
    return {"HU": 1000.0, "g/cm³": 1.0, "mol/cm³": WATER_ELECTRONS}.get(units, np.nan)


def _finite(plane: Array) -> Array:
    return np.nan_to_num(plane.astype(np.float32), posinf=0, neginf=0)


def _size(shape: tuple[int, ...], side: int) -> int:
    return int(np.prod(np.minimum(shape, side)))


def _binned(plane: Array, factors: list[int]) -> Array:
    rows, columns = (size // factor for size, factor in zip(plane.shape, factors, strict=True))
    whole = plane[: rows * factors[0], : columns * factors[1]]
    return whole.reshape(rows, factors[0], columns, factors[1]).mean(axis=(1, 3))
