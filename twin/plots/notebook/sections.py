"""What lies in a plane through a phantom.

`Phantom.locate` tells the same, but first copies every voxel, builds each mesh's tree, and may have to compile.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twin.base import frames
from twin.base.arrays import Array
from twin.physics.materials import Material
from twin.plots.drawing import surface_points
from twin.scene._solids import BALL, CUBE
from twin.scene.shapes import Shape, Voxels


class Plane(NamedTuple):
    """`axes` are the indices in (x, y, z) of the directions across, up and through it."""

    axes: tuple[int, int, int]
    across: Array
    up: Array
    place: float


class Section(NamedTuple):
    """`numbers` (up, across) are places in `materials`, or −1 where there is no shape. `density` is in g/cm³."""

    materials: list[Material]
    numbers: Array
    density: Array


def section(shapes: Sequence[Shape], bounds: Array, plane: Plane) -> Section:
    """bounds: those of each shape."""
    size = len(plane.up), len(plane.across)
    known: dict[Material, int] = {}
    numbers, density, bounds = np.full(size, -1), np.zeros(size), bounds[..., plane.axes]
    for index in np.flatnonzero((bounds[:, 0, 2] <= plane.place) & (plane.place <= bounds[:, 1, 2])).tolist():
        shape, (low, high) = shapes[index], bounds[index]
        rows = slice(*np.searchsorted(plane.up, (low[1], high[1])))
        columns = slice(*np.searchsorted(plane.across, (low[0], high[0])))
        part = plane._replace(across=plane.across[columns], up=plane.up[rows])
        if not (len(part.across) and len(part.up)):
            continue
        points = np.empty((len(part.up), len(part.across), 3))
        points[..., part.axes] = np.stack(np.broadcast_arrays(part.across, part.up[:, None], part.place), axis=-1)
        local = frames.moved(shape.to_unit, points)
        inside = _in_solid(shape, local) if shape.surface is None else _in_mesh(shape, part)
        which, own_density = _contents(shape, local[inside])
        own = np.array([known.setdefault(each, len(known)) for each in shape.made_of])
        numbers[rows, columns][inside], density[rows, columns][inside] = own[which], own_density
    return Section(list(known), numbers, density)


def _in_solid(shape: Shape, local: Array) -> Array:
    x, y, z = np.moveaxis(local**2, -1, 0)
    return (
        x + y + z if shape.solid == BALL else np.maximum(np.maximum(x, y) if shape.solid == CUBE else x + y, z)
    ) <= 1


def _in_mesh(shape: Shape, plane: Plane) -> Array:
    """The plane cuts the triangles in closed loops. A point is inside if they wind round it."""
    assert shape.surface is not None
    vertices, faces = surface_points(shape)[:, plane.axes] - (0, 0, plane.place), shape.surface.faces
    beyond = (vertices[:, 2] > 0)[faces]
    cut = beyond.any(axis=1) & ~beyond.all(axis=1)
    faces, beyond = faces[cut], beyond[cut]
    following, ends = np.roll(faces, -1, axis=1), []
    for leaves in beyond & ~np.roll(beyond, -1, axis=1), ~beyond & np.roll(beyond, -1, axis=1):
        # In a fixed order, so that both triangles at an edge find the very same point.
        first, second = vertices[np.sort([faces[leaves], following[leaves]], axis=0)]
        ends.append(first + (second - first) * (first[:, 2:] / (first[:, 2:] - second[:, 2:])))
    (x0, y0, _), (x1, y1, _) = ends[0].T, ends[1].T
    turns = np.zeros((len(plane.up), len(plane.across) + 1), int)
    for row, y in enumerate(plane.up):
        met = np.flatnonzero((y0 > y) != (y1 > y))
        x = x0[met] + (x1[met] - x0[met]) * (y - y0[met]) / (y1[met] - y0[met])
        np.add.at(turns[row], np.searchsorted(plane.across, x), np.where(y1[met] > y, 1, -1))
    return turns.cumsum(axis=1)[:, :-1] != 0


def _contents(shape: Shape, local: Array) -> tuple[Array, Array]:
    """At points inside it: the place in `made_of`, and the density."""
    usual = np.array([each.density for each in shape.made_of])
    if not isinstance(shape, Voxels):
        return np.zeros(len(local), int), np.full(len(local), usual[0])
    counts = np.array(shape.indices.shape)
    voxels = tuple(((local[:, ::-1] + 1) / 2 * counts).astype(int).clip(0, counts - 1).T)
    which = shape.indices[voxels].astype(int)
    return which, usual[which] if shape.density is None else shape.density[voxels] * (usual[which] > 0)
