"""Closed surfaces, by trimesh, and the voxels inside them."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from twin.base.arrays import Array, ragged_range
from twin.base.errors import FileError
from twin.formats import arrays


def read(path: str | PathLike[str], scale: float) -> Any:
    import trimesh

    arrays.require_room((Path(path).stat().st_size,), path, "Use fewer triangles.")
    with arrays.damage_named(path, "STL mesh"):
        mesh = trimesh.load_mesh(path, file_type="stl")
        if not len(mesh.faces):
            raise FileError(f"{str(path)!r} holds no triangles. Is it cut short?")
        # Closed means that each edge is crossed as often one way as the other; solids may touch.
        edges = mesh.edges[mesh.edges[:, 0] != mesh.edges[:, 1]]
        which = np.unique(np.sort(edges), axis=0, return_inverse=True)[1].ravel()
        if np.bincount(which, np.sign(edges[:, 1] - edges[:, 0])).any():
            raise FileError(f"{str(path)!r} has holes or flipped triangles, so it has no inside. Repair the mesh.")
        return mesh.apply_scale(scale)


def inside(mesh: Any, x: Array, y: Array, z: Array) -> Array:
    """Whether the points of an even grid (z, y, x) lie inside, by the winding number along each row."""
    from trimesh.intersections import mesh_plane

    filled = np.zeros((len(z), len(y), len(x)), bool)
    facing = np.sign(mesh.triangles_cross[:, 0])  # by the corners' order: the normals that a file stores may be wrong
    for layer, height in zip(filled, z, strict=True):
        # A hair off the round numbers on which vertices tend to lie.
        segments, faces = mesh_plane(mesh, (0, 0, 1), (0, 0, height + 1.234e-6 * np.ptp(mesh.bounds)), True)
        if not len(faces):
            continue
        first, stop = np.searchsorted(y, np.sort(segments[..., 1], axis=1)).T
        which = np.repeat(np.arange(len(faces)), stop - first)
        row, (start, end) = ragged_range(first, stop - first), segments[which].transpose(1, 2, 0)
        crossing = start[0] + (y[row] - start[1]) * (end[0] - start[0]) / (end[1] - start[1])
        turns = np.zeros((len(y), len(x) + 1))
        np.add.at(turns, (row, np.searchsorted(x, crossing)), facing[faces[which]])
        layer[:] = turns.cumsum(axis=1)[:, :-1] != 0
    return filled
