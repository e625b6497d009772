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
from twin.base.kernels import in_parallel
from twin.base.limits import require_memory
from twin.base.promises import public
from twin.formats import descriptions
from twin.physics import attenuation_basis
from twin.physics.attenuation_basis import REFERENCE_ENERGY, TWO_EFFECTS
from twin.physics.materials import Material
from twin.physics.structure import cell_edges
from twin.scene import _solids, maps
from twin.scene.grid import Grid
from twin.scene.shapes import Shape, Voxels


@public("average bounds mask materials path_lengths save scatter truth")
class Phantom(Component):
    """A list of shapes. A later shape replaces what it overlaps."""

    shapes: tuple[Shape, ...] = setting(doc="From the bottom layer to the top.", kw_only=False)
    name: str = setting(default="", doc="A name for reports.")

    def save(self, path: str | PathLike[str]) -> None:
        """Write TOML if the path ends in .toml, else the native format."""
        descriptions.save(self, "Phantom", path)

    @cached_property
    def materials(self) -> tuple[Material, ...]:
        """Its distinct materials. Kernels number them from 1, after the world's."""
        each = (material for shape in self.shapes for material in _materials(shape))
        return tuple(dict.fromkeys(each))

    @cached_property
    def solids(self) -> _solids.Solids:
        """The form that kernels take."""
        number = {material: index for index, material in enumerate(self.materials, 1)}
        count = len(self.shapes)
        material, voxel_counts, voxel_start = np.full(count, -1), np.ones((count, 3), int), np.zeros(count, int)
        voxel_material, voxel_density = [np.zeros(0, np.uint16)], [np.zeros(0, np.float32)]
        for index, shape in enumerate(self.shapes):
            numbers = np.array([number[each] for each in _materials(shape)], np.uint16)
            if not isinstance(shape, Voxels):
                material[index] = numbers[0]
                continue
            voxel_counts[index], voxel_start[index] = shape.indices.shape[::-1], sum(map(len, voxel_material))
            indices = shape.indices.ravel().astype(np.int32)
            usual = np.array([each.density for each in shape.materials], np.float32)[indices]
            actual = usual if shape.density is None else shape.density.ravel().astype(np.float32)
            voxel_material.append(numbers[indices])
            voxel_density.append(np.divide(actual, usual, out=np.zeros_like(usual), where=usual > 0))
        return _solids.Solids(
            np.array([shape.solid for shape in self.shapes], int),
            np.array([shape.to_unit for shape in self.shapes]).reshape(count, 3, 4),
            np.array([shape.bounds for shape in self.shapes]).reshape(count, 2, 3),
            material,
            voxel_counts,
            voxel_start,
            np.concatenate(voxel_material),
            np.concatenate(voxel_density),
        )

    @property
    def bounds(self) -> Array:
        """The lowest and highest (x, y, z) of all shapes."""
        each = self.solids.bounds
        return np.array([each[:, 0].min(axis=0), each[:, 1].max(axis=0)]) if len(each) else np.zeros((2, 3))

    def locate(self, points: Array) -> tuple[Array, Array, Array]:
        """At points (n, 3): the top shape's index or −1, the material's number, and its relative density."""
        found = np.empty(len(points), int), np.empty(len(points), int), np.empty(len(points))
        in_parallel(_solids.locate, len(points), self.solids, np.ascontiguousarray(points, float), *found, grain=4096)
        return found

    def path_lengths(self, starts: Array, ends: Array) -> Array:
        """Each ray's length in each of `materials` at that one's density, between points (rays, 3)."""
        starts, ends = (np.ascontiguousarray(each, float) for each in np.broadcast_arrays(starts, ends))
        if starts.ndim != 2 or starts.shape[1] != 3:
            raise DataError(f"Rays run between points (rays, 3), not {starts.shape}.")
        lengths = np.zeros((len(starts), 1 + len(self.materials)))
        in_parallel(_solids.paths_between, len(starts), self.solids, starts, ends, lengths, grain=1024)
        return lengths[:, 1:]

    def average(self, grid: Grid, quantity: Callable[[Material], ArrayLike], *, samples: int | None = None) -> Array:
        """Voxel means of quantities that are proportional to density, as (*grid.shape, quantities)."""
        values = np.array([np.atleast_1d(quantity(each)) for each in (Material("vacuum"), *self.materials)], float)
        require_memory(16.0 * grid.size * values.shape[1], "The ground truth on this grid", "Use a coarser grid.")
        samples = samples or (8 if len(grid.shape) == 2 else 4)
        within = (np.arange(samples) + 0.5) / samples - 0.5
        offsets = np.stack(np.meshgrid(within, within, within if len(grid.shape) == 3 else [0.0]), axis=-1)
        out = np.zeros((grid.size // grid.shape[-1], grid.shape[-1], values.shape[1]))
        centers = [grid.axis(dim) for dim in "xyz"]
        offsets = offsets.reshape(-1, 3) * grid.spacing_xyz
        in_parallel(_solids.average, len(out), self.solids, *centers, offsets, values, out)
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
            "effective_atomic_number": attenuation_basis.atomic_number_and_electrons(photoelectric, compton)[0],
        }
        return maps.dataset(grid, images, energy)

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


def _materials(shape: Any) -> tuple[Material, ...]:
    return shape.materials if isinstance(shape, Voxels) else (shape.material,)
