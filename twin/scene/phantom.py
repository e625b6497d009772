"""Phantoms, and their ground truth on any grid."""

from collections.abc import Callable
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from twin.base.arrays import Array
from twin.base.component import Component, setting
from twin.base.errors import DataError, unknown
from twin.base.given import Many
from twin.base.kernels import in_parallel
from twin.base.limits import require_memory
from twin.base.plotting import Summarised, plot
from twin.base.promises import public
from twin.formats import descriptions
from twin.physics import two_effects
from twin.physics.attenuation_basis import TWO_EFFECTS
from twin.physics.materials import Material
from twin.physics.structure import cell_edges
from twin.physics.two_effects import REFERENCE_ENERGY
from twin.scene import _queries, _solids, maps, packing
from twin.scene.grid import Grid
from twin.scene.shapes import Shape


@public("average bounds mask materials path_lengths plot save scatter truth")
class Phantom(Component, Summarised):
    """The object that is scanned: a list of shapes. A later shape replaces what it overlaps.

    Examples:
        >>> import twin
        >>> bath = twin.Cylinder(material="water", radius=50, height=100)
        >>> phantom = twin.Phantom([bath, twin.Sphere(material="Al", radius=10, label="ball")])
        >>> phantom.path_lengths([(-99, 0, 0)], [(99, 0, 0)]).round(3).tolist()  # mm of water and of aluminium
        [[80.0, 20.0]]
    """

    shapes: Many[Shape] = setting(doc="From the bottom layer to the top.", kw_only=False)
    name: str = setting(default="", doc="A name for reports.")

    def plot(self, *, x: float | None = None, y: float | None = None, z: float | None = None) -> Any:
        """A Matplotlib figure of its materials in a plane across each axis that is given, at that place in mm.

        By default there are three planes, each where it cuts the most shapes.

        >>> import phantoms
        >>> figure = phantoms.water_cylinder().plot(z=0)
        """
        return plot("phantom_figure", self, {"x": x, "y": y, "z": z})

    def save(self, path: str | PathLike[str]) -> None:
        """Write TOML if the path ends in .toml, else the native format."""
        descriptions.save(self, "Phantom", path)

    @cached_property
    def materials(self) -> tuple[Material, ...]:
        """Its distinct materials. Kernels number them from 1, after the world's."""
        return packing.materials_of(self.shapes)

    @cached_property
    def solids(self) -> _solids.Solids:
        """The form that kernels take."""
        return packing.packed([self.shapes], [self.materials])

    @property
    def bounds(self) -> Array:
        """The lowest and highest (x, y, z) of all shapes."""
        each = self.solids.bounds
        return np.array([each[:, 0].min(axis=0), each[:, 1].max(axis=0)]) if len(each) else np.zeros((2, 3))

    def locate(self, points: Array) -> tuple[Array, Array, Array]:
        """At points (n, 3): the top shape's index or −1, the material's number, and its relative density."""
        return packing.located(self.solids, points)

    def path_lengths(self, starts: Array, ends: Array) -> Array:
        """Each ray's length in each of `materials` at that one's density, between points (rays, 3)."""
        starts, ends = (np.ascontiguousarray(each, float) for each in np.broadcast_arrays(starts, ends))
        if starts.ndim != 2 or starts.shape[1] != 3:
            raise DataError(f"Rays run between points (rays, 3), not {starts.shape}.")
        return packing.lengths_between(self.solids, len(self.materials), starts, ends)

    def average(self, grid: Grid, quantity: Callable[[Material], ArrayLike], *, samples: int | None = None) -> Array:
        """Voxel means of quantities that are proportional to density, as (*grid.shape, quantities)."""
        values = np.array([np.atleast_1d(quantity(each)) for each in (Material("vacuum"), *self.materials)], float)
        require_memory(16.0 * grid.size * values.shape[1], "The ground truth on this grid", "Use a coarser grid.")
        samples = samples or (8 if len(grid.shape) == 2 else 4)
        within = (np.arange(samples) + 0.5) / samples - 0.5
        offsets = np.stack(np.meshgrid(within, within if len(grid.shape) == 3 else [0.0]), axis=-1).reshape(-1, 2)
        out, (width, *others) = (
            np.zeros((grid.size // grid.shape[-1], grid.shape[-1], values.shape[1])),
            grid.spacing_xyz,
        )
        z, y = np.meshgrid(grid.axis("z"), grid.axis("y"), indexing="ij")
        rows = np.column_stack([np.full(len(out), grid.first_xyz[0] - width / 2), y.ravel(), z.ravel()])
        in_parallel(
            _queries.average, len(out), self.solids, rows, offsets * others, width / samples, samples, values, out
        )
        return out.reshape(*grid.shape, -1)

    def truth(self, grid: Grid, *, energy: float = REFERENCE_ENERGY, samples: int | None = None) -> xr.Dataset:
        """Every map that a reconstruction can give, averaged over `samples` points along each axis of a voxel."""

        def quantities(material: Material) -> list[float]:
            return [
                material.attenuation(energy),
                material.density,
                material.electron_density,
                *TWO_EFFECTS.coefficients(material),
            ]

        attenuation, density, electrons, photoelectric, compton = np.moveaxis(
            self.average(grid, quantities, samples=samples), -1, 0
        )
        images = {
            "attenuation": attenuation,
            "density": density,
            "electron_density": electrons,
            "photoelectric": photoelectric,
            "compton": compton,
            "effective_atomic_number": two_effects.atomic_number_and_electrons(photoelectric, compton)[0],
        }
        hounsfield = 1000 * (attenuation / Material("water").attenuation(energy) - 1)
        return maps.dataset(grid, images, energy).assign(hounsfield=grid.label(hounsfield, "HU", energy_keV=energy))

    def scatter(self, grid: Grid, q: ArrayLike, *, samples: int | None = None) -> xr.DataArray:
        """The true `scatter` map: coherent profiles, each averaged over the cell round its value of q."""
        edges = cell_edges(q)
        profiles = self.average(grid, lambda material: material.mean_coherent_profile(edges), samples=samples)
        return maps.scatter(grid, np.asarray(q, float), np.moveaxis(profiles, -1, 0))

    def labels(self, grid: Grid) -> xr.DataArray:
        """The index of the top shape at each voxel's centre, or −1."""
        return grid.label(self.locate(grid.points())[0], "")

    def mask(self, grid: Grid, label: str) -> xr.DataArray:
        """Where the shapes with this label are on top."""
        return self.labels(grid).isin(self.labelled(label))

    def labelled(self, label: str) -> list[int]:
        """The indices of the shapes with this label."""
        if not (chosen := [index for index, shape in enumerate(self.shapes) if shape.label == label]):
            raise unknown("label", label, {shape.label for shape in self.shapes} - {""})
        return chosen
