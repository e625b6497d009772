"""A closed surface of triangles, in the form that kernels take."""

import hashlib
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import SettingError
from twin.formats.meshes import why_not_closed
from twin.scene._tree import tree_of

_KNOWN: WeakValueDictionary[bytes, "Surface"] = WeakValueDictionary()


def surface_of(vertices: Array, faces: Array) -> "Surface":
    """Copies of one part share their checks and their tree."""
    key = hashlib.sha256(np.ascontiguousarray(vertices, float).data).digest()
    key += hashlib.sha256(np.ascontiguousarray(faces, np.int64).data).digest()
    return _KNOWN.get(key) or _KNOWN.setdefault(key, Surface(vertices, faces))


class Surface:
    """Its `vertices` are scaled to fill the cube from −1 to 1."""

    def __init__(self, vertices: Array, faces: Array) -> None:
        used, faces = np.unique(faces.astype(np.int64), return_inverse=True)
        vertices, self.faces = vertices[used].astype(float), faces.reshape(-1, 3)
        low, high = vertices.min(axis=0), vertices.max(axis=0)
        self.middle, self.half_size = (low + high) / 2, (high - low) / 2
        if cause := why_not_closed(vertices, self.faces) or ("is flat" if not self.half_size.all() else ""):
            raise SettingError(f"Mesh: its surface {cause}, so it has no inside. Repair the mesh.")
        self.vertices = (vertices - self.middle) / self.half_size

    @cached_property
    def corners(self) -> Array:
        return self.vertices[self.faces]

    @cached_property
    def nodes(self) -> Array:
        a, b, c = self.corners.transpose(1, 0, 2)
        return tree_of(
            np.stack([np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)], axis=1), self.half_size
        )

    @cached_property
    def thickness(self) -> float:
        a, b, c = (self.corners * self.half_size).transpose(1, 0, 2)
        normals = np.cross(b - a, c - a)
        return float(4 * abs(np.vdot(a, normals)) / (3 * np.linalg.norm(normals, axis=1).sum()))
