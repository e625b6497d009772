"""Shapes from CAD."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from twin.base.arrays import Array, Vector
from twin.base.component import setting
from twin.base.errors import SettingError, warn
from twin.base.given import Numeric
from twin.base.promises import public
from twin.formats import meshes, units
from twin.scene._solids import MESH
from twin.scene._tree import MOST_ITEMS
from twin.scene.packing import lengths_between, packed
from twin.scene.shapes import Uniform
from twin.scene.surface import Surface, surface_of


@public("read")
class Mesh(Uniform):
    """The inside of a closed surface of triangles. It may be concave, hollow or in several parts.

    `Mesh.read` opens an STL, OBJ or PLY file.

    Examples:
        >>> import twin
        >>> corners = [(0, 0, 0), (30, 0, 0), (0, 30, 0), (0, 0, 30)]
        >>> wedge = twin.Mesh(vertices=corners, faces=[(0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)], material="Al")
        >>> twin.Phantom([wedge]).path_lengths([(-99, 5, 5)], [(99, 5, 5)]).round(3).tolist()  # mm along x
        [[20.0]]
    """

    solid: ClassVar[int] = MESH

    vertices: Numeric[np.ndarray] = setting(doc="One (x, y, z) for each.", unit="mm")
    faces: Numeric[np.ndarray] = setting(doc="Three vertices for each triangle, anticlockwise from outside.", least=0)
    center: Numeric[Vector | None] = setting(  # type: ignore[assignment]
        default=None, doc="Where the middle of the box round it goes; by default it stays.", unit="mm"
    )

    def _check(self) -> None:
        for name, array in ("vertices", self.vertices), ("faces", self.faces):
            if array.ndim != 2 or array.shape[1] != 3 or not len(array):
                self._refuse(f"{name} must have the shape ({name}, 3), not {array.shape}.")
        if len(self.faces) > MOST_ITEMS:
            self._refuse(f"it has {len(self.faces):,} triangles, and the most is {MOST_ITEMS:,}. Simplify it.")
        if (self.faces % 1).any() or self.faces.max() >= len(self.vertices):
            self._refuse(f"faces must be whole numbers from 0 to {len(self.vertices) - 1}.")
        middle = tuple((self.surface.middle + 0.0).tolist())
        object.__setattr__(self, "center", middle if self.center is None else self.center)

    @classmethod
    def read(cls, path: str | PathLike[str], *, unit: str | None = None, **settings: Any) -> "Mesh":
        """From an STL, OBJ or PLY file, whose place it keeps. Keywords are its settings, such as `material`.

        unit: that of the file's numbers, if not mm.
        """
        if settings.get("material") is None:
            raise SettingError("A mesh's file does not say what it is made of. Give material=.")
        surface = meshes.read(path := Path(path).expanduser(), units.length(1, unit or "mm"))
        if unit is None and not 0.5 <= (longest := np.ptp(surface.vertices, axis=0).max()) <= 10_000:
            warn(f"{str(path)!r} states no unit, and is taken as {longest:.3g} mm long. Give unit='mm', 'm' or 'inch'.")
        settings.setdefault("label", path.name.partition(".")[0])
        return cls(vertices=surface.vertices, faces=surface.faces, **settings)

    @cached_property
    def surface(self) -> Surface:
        return surface_of(self.vertices, self.faces)

    @property
    def half_size(self) -> Array:
        return self.surface.half_size.copy()

    @property
    def thickness(self) -> float:
        return self.surface.thickness

    def _reaches(self, directions: Array) -> Array:
        return (directions @ self.surface.vertices.T).max(axis=-1)

    def _chords(self, starts: Array, ends: Array) -> Array:
        starts, ends = (np.pad(each, ((0, 0), (0, 3 - each.shape[1]))) for each in (starts, ends))
        return lengths_between(packed([[self]], [[self.material]]), 1, starts, ends)[:, 0]
