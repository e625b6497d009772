"""Solids. Each is a unit cube, cylinder or ball, stretched, turned and moved."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from twin.base import frames
from twin.base.arrays import Array, Vector
from twin.base.component import Component, setting
from twin.base.errors import DataError
from twin.base.given import Given, Named, Numeric
from twin.base.promises import public
from twin.base.sequences import evenly_spread
from twin.physics.materials import Material
from twin.scene._queries import chords
from twin.scene._solids import BALL, CUBE, CYLINDER
from twin.scene.surface import Surface


@public("bounds chords half_size reach rotation")
class Shape(Component):
    """A region of a phantom, or a fixture."""

    solid: ClassVar[int]

    center: Numeric[Vector] = setting(default=(0.0, 0.0, 0.0), doc="Its middle.", unit="mm")
    rotation_deg: Numeric[float | Vector] = setting(
        default=0.0, doc="A turn about z; or turns about x, then y, then z."
    )
    label: str = setting(default="", doc="Its name in paths, masks and dose tallies.")

    @property
    @abstractmethod
    def half_size(self) -> Array:
        """Half its extent along its own axes."""

    @cached_property
    def rotation(self) -> Array:
        turns = self.rotation_deg if isinstance(self.rotation_deg, tuple) else (0, 0, self.rotation_deg)
        return frames.turned(turns) if any(turns) else np.eye(3)

    @property
    def surface(self) -> Surface | None:
        """Its triangles, if it is a mesh."""
        return None

    @property
    def made_of(self) -> tuple[Material, ...]:
        return (self.material,)  # type: ignore[attr-defined]

    @property
    def thickness(self) -> float:
        """Four times its volume over its area: a wire's diameter, or twice a sheet's thickness."""
        return 4 / float(np.sum(1 / self.half_size))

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
        return self._chords(*flat).reshape(starts.shape[:-1])

    def _chords(self, starts: Array, ends: Array) -> Array:
        return chords(self.solid, self.to_unit[None], starts, ends)

    def points_in_box(self, count: int) -> Array:
        """Spread evenly through the box round it that lies along its own axes."""
        return self.center + ((2 * evenly_spread(count, 4)[:, :3] - 1) * self.half_size) @ self.rotation.T

    def reach(self, direction: Array) -> float:
        """How far it extends from its centre along a unit vector."""
        return float(self._reaches(direction @ self.rotation * self.half_size))

    def _reaches(self, directions: Array) -> Array:
        """Of the unit solid, along vectors (…, 3)."""
        x, y, z = np.abs(directions).T
        return (
            np.hypot(np.hypot(x, y), z) if self.solid == BALL else (x + y if self.solid == CUBE else np.hypot(x, y)) + z
        )

    @property
    def bounds(self) -> Array:
        """The lowest and highest (x, y, z) that it reaches."""
        axes = self.rotation * self.half_size
        return self.center + np.array([-self._reaches(-axes), self._reaches(axes)])


class Uniform(Shape):
    """A shape of one material."""

    material: Named[Material] = setting(doc="What it is made of: a Material or a name.")


class Box(Uniform):
    """A cuboid of one material, for a phantom or a scanner's fixtures.

    Examples:
        >>> import numpy as np, twin
        >>> block = twin.Box(material="Al", size=(40, 20, 10), center=(5, 0, 0))
        >>> block.chords(np.array([[-100.0, 0, 0]]), np.array([[100.0, 0, 0]])).round(3).tolist()  # mm along x
        [40.0]
    """

    solid: ClassVar[int] = CUBE

    size: Numeric[Vector] = setting(doc="Edge lengths along its own x, y and z.", unit="mm", above=0)

    @property
    def half_size(self) -> Array:
        return np.divide(self.size, 2)


class Cylinder(Uniform):
    """A round or elliptical cylinder along its own z.

    Examples:
        >>> import numpy as np, twin
        >>> rod = twin.Cylinder(material="water", radius=25, height=100)
        >>> rod.chords(np.array([[-100.0, 0, 0]]), np.array([[100.0, 0, 0]])).round(3).tolist()  # mm along x
        [50.0]
    """

    solid: ClassVar[int] = CYLINDER

    radius: Numeric[float | tuple[float, float]] = setting(
        doc="Its radius, or its radii along x and y.", unit="mm", above=0
    )
    height: float = setting(doc="Its full length.", unit="mm", above=0)

    @property
    def half_size(self) -> Array:
        return np.array([*np.broadcast_to(self.radius, 2), self.height / 2])


class Sphere(Uniform):
    """A ball of one material, for a phantom or a scanner's fixtures.

    Examples:
        >>> import twin
        >>> ball = twin.Sphere(material="salt", radius=10, center=(20, 0, 0), label="ball")
        >>> [corner.tolist() for corner in ball.bounds]
        [[10.0, -10.0, -10.0], [30.0, 10.0, 10.0]]
    """

    solid: ClassVar[int] = BALL

    radius: float = setting(doc="Its radius.", unit="mm", above=0)

    @property
    def half_size(self) -> Array:
        return np.full(3, self.radius)


class Ellipsoid(Uniform):
    """An ellipsoid of one material: a ball that is stretched along its own axes.

    Examples:
        >>> import numpy as np, twin
        >>> egg = twin.Ellipsoid(material="water", radii=(30, 20, 20))
        >>> egg.chords(np.array([[-100.0, 0, 0]]), np.array([[100.0, 0, 0]])).round(3).tolist()  # mm along x
        [60.0]
    """

    solid: ClassVar[int] = BALL

    radii: Numeric[Vector] = setting(doc="Semi-axes along its own x, y and z.", unit="mm", above=0)

    @property
    def half_size(self) -> Array:
        return np.array(self.radii)


class Voxels(Shape):
    """A box of voxels, each of one material.

    `twin.load` makes one from a DICOM series, a TIFF stack or a NumPy array.

    Examples:
        >>> import twin
        >>> pair = twin.Voxels(indices=[[[0, 1]]], materials=["water", "bone"], spacing=10)
        >>> twin.Phantom([pair]).path_lengths([(-99, 0, 0)], [(99, 0, 0)]).round(3).tolist()  # mm of each
        [[10.0, 10.0]]
    """

    solid: ClassVar[int] = CUBE

    indices: Numeric[np.ndarray] = setting(doc="For each voxel (z, y, x), its place in `materials`.", least=0)
    materials: Given[tuple[Material, ...], Sequence[Material | str]] = setting(
        doc="Materials or names. Use 'vacuum' or 'air' for empty voxels."
    )
    spacing: Numeric[float | Vector] = setting(doc="Voxel size: one number, or (z, y, x).", unit="mm", above=0)
    density: Numeric[np.ndarray | None] = setting(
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
    def made_of(self) -> tuple[Material, ...]:
        return self.materials

    @property
    def half_size(self) -> Array:
        return np.multiply(self.indices.shape, self.spacing)[::-1] / 2


def corners_of(bounds: Array) -> Array:
    """Of boxes (…, 2, 3), as (…, 8, 3)."""
    return bounds[..., np.indices((2, 2, 2)).reshape(3, -1).T, np.arange(3)]
