"""Solids. Each is a unit cube, cylinder or ball, stretched, turned and moved."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from twin.base import frames
from twin.base.arrays import Array, Vector
from twin.base.component import Component, setting
from twin.base.errors import DataError
from twin.base.promises import public
from twin.physics.materials import Material
from twin.scene._solids import BALL, CUBE, CYLINDER, chords


@public("bounds chords half_size reach rotation")
class Shape(Component):
    """A region of a phantom."""

    solid: ClassVar[int]

    center: Vector = setting(default=(0.0, 0.0, 0.0), doc="Its middle.", unit="mm")
    rotation_deg: float | Vector = setting(default=0.0, doc="A turn about z; or turns about x, then y, then z.")
    label: str = setting(default="", doc="Its name in paths, masks and dose tallies.")

    @property
    @abstractmethod
    def half_size(self) -> Array:
        """Half its extent along its own axes."""

    @cached_property
    def rotation(self) -> Array:
        turns = self.rotation_deg
        return frames.turned(turns if isinstance(turns, tuple) else (0, 0, turns))

    @property
    def to_unit(self) -> Array:
        """The affine map (3, 4) from the phantom's frame to the one in which the solid spans −1 to 1."""
        linear = self.rotation.T / self.half_size[:, None]
        return frames.poses(linear, -linear @ self.center)

    def chords(self, starts: Array, ends: Array) -> Array:
        """The length inside it of each ray between two points (…, 3). Points (…, 2) lie in the plane z = 0."""
        shape = np.broadcast_shapes(np.shape(starts), np.shape(ends))
        starts, ends = (np.broadcast_to(np.asarray(each, float), shape) for each in (starts, ends))
        if starts.shape[-1:] not in ((2,), (3,)):
            raise DataError(f"Rays run between points (…, 3) or (…, 2), not {starts.shape}.")
        flat = (each.reshape(-1, starts.shape[-1]) for each in (starts, ends))
        return chords(self.solid, self.to_unit[None], *flat).reshape(starts.shape[:-1])

    def reach(self, direction: Array) -> float:
        """How far it extends from its centre along a unit vector."""
        x, y, z = np.abs(direction @ self.rotation * self.half_size)
        return float({CUBE: x + y + z, CYLINDER: np.hypot(x, y) + z, BALL: np.hypot(np.hypot(x, y), z)}[self.solid])

    @property
    def bounds(self) -> Array:
        """The lowest and highest (x, y, z) that it reaches."""
        return self.center + np.outer((-1, 1), [self.reach(axis) for axis in np.eye(3)])


class _Uniform(Shape):
    material: Material = setting(doc="What it is made of: a Material or a name.")


class Box(_Uniform):
    """A cuboid."""

    solid: ClassVar[int] = CUBE

    size: Vector = setting(doc="Edge lengths along its own x, y and z.", unit="mm", above=0)

    @property
    def half_size(self) -> Array:
        return np.divide(self.size, 2)


class Cylinder(_Uniform):
    """A round or elliptical cylinder along its own z."""

    solid: ClassVar[int] = CYLINDER

    radius: float | tuple[float, float] = setting(doc="Its radius, or its radii along x and y.", unit="mm", above=0)
    height: float = setting(doc="Its full length.", unit="mm", above=0)

    @property
    def half_size(self) -> Array:
        return np.array([*np.broadcast_to(self.radius, 2), self.height / 2])


class Sphere(_Uniform):
    """A ball."""

    solid: ClassVar[int] = BALL

    radius: float = setting(doc="Its radius.", unit="mm", above=0)

    @property
    def half_size(self) -> Array:
        return np.full(3, self.radius)


class Ellipsoid(_Uniform):
    """A stretched ball."""

    solid: ClassVar[int] = BALL

    radii: Vector = setting(doc="Semi-axes along its own x, y and z.", unit="mm", above=0)

    @property
    def half_size(self) -> Array:
        return np.array(self.radii)


class Voxels(Shape):
    """A box of voxels, each of one material."""

    solid: ClassVar[int] = CUBE

    indices: np.ndarray = setting(doc="For each voxel (z, y, x), its place in `materials`.", least=0)
    materials: tuple[Material, ...] = setting(doc="Materials or names. Use 'vacuum' or 'air' for empty voxels.")
    spacing: float | Vector = setting(doc="Voxel size: one number, or (z, y, x).", unit="mm", above=0)
    density: np.ndarray | None = setting(
        default=None, doc="Each voxel's density; by default, that of its material.", unit="g/cm³", least=0, most=25
    )

    def _check(self) -> None:
        if self.indices.ndim != 3 or not self.indices.size:
            self._refuse(f"indices must have the axes (z, y, x), not the shape {self.indices.shape}.")
        if self.indices.dtype.kind == "f" and (self.indices % 1).any():
            self._refuse("indices must be whole numbers. Give densities as density=.")
        if self.indices.max() >= len(self.materials):
            self._refuse(f"indices reach {self.indices.max()}, but there are only {len(self.materials)} materials.")
        if self.density is not None and self.density.shape != self.indices.shape:
            self._refuse(f"density has the shape {self.density.shape}, and indices {self.indices.shape}.")

    def _implied(self, changed: list[list[str]], replaced: Mapping[str, Any]) -> dict[str, Any]:
        idle = any(steps[0] == "materials" and steps[-1] == "density" and len(steps) <= 3 for steps in changed)
        if idle and replaced.get("density", self.density) is not None:
            self._refuse("each voxel has its own density, so a material's has no effect. Change density, the array.")
        return {}

    @property
    def half_size(self) -> Array:
        return np.multiply(self.indices.shape, self.spacing)[::-1] / 2
