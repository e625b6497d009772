"""Closed surfaces, by trimesh, and the voxels inside them."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from twin.base.arrays import Array, ragged_range
from twin.base.errors import FileError, TooLargeError
from twin.formats import arrays, mesh_files

KINDS = ".stl", ".obj", ".ply"
_LARGEST_FILE = 2**30  # bytes


def read(path: str | PathLike[str], scale: float) -> Any:
    """A closed `trimesh.Trimesh`, without colours or textures."""
    import trimesh

    if (kind := Path(path).suffix.casefold()) not in KINDS:
        raise FileError(f"{str(path)!r} is no mesh: its name must end in {', '.join(KINDS)}.")
    with arrays.damage_named(path, f"{kind[1:].upper()} mesh"):
        if (size := Path(path).stat().st_size) > _LARGEST_FILE:
            raise TooLargeError(
                f"{str(path)!r} has {size / 2**30:.1f} GiB, and a mesh may have 1. Use fewer triangles."
            )
        arrays.require_room((size,), path, "Use fewer triangles.")
        vertices, faces = mesh_files.parsed(Path(path).read_bytes(), kind, repr(str(path)))
        if not len(faces):
            raise FileError(f"{str(path)!r} holds no triangles. Is it cut short, or only points?")
        if faces.min() < 0 or faces.max() >= len(vertices):
            raise FileError(f"{str(path)!r} has a face with a corner that is none of its {len(vertices):,} vertices.")
        if not np.isfinite(vertices).all():
            raise FileError(f"{str(path)!r} has a corner that is no finite number.")
        mesh = trimesh.Trimesh(vertices * scale, faces)  # which joins corners that coincide
        if cause := why_not_closed(mesh.vertices, mesh.faces):
            raise FileError(f"{str(path)!r} {cause}, so it has no inside. Repair the mesh.")
        return mesh


def why_not_closed(vertices: Array, faces: Array) -> str:
    """Empty if each edge is crossed as often one way as the other. So solids may touch."""
    if not len(open_edges(faces)[0]):
        return ""
    edges, excess = open_edges(np.unique(vertices + 0.0, axis=0, return_inverse=True)[1].ravel()[faces])
    if len(rims := edges[excess % 2 == 1]):
        corners, rims = np.unique(rims, return_inverse=True)
        graph = sparse.coo_array((np.ones(rims.size // 2), tuple(rims.reshape(-1, 2).T)), (len(corners),) * 2)
        holes = rims.size // 2 - len(corners) + csgraph.connected_components(graph, directed=False)[0]
        return f"has holes: {holes:,} hole{'s' * int(holes != 1)}, with {rims.size // 2:,} open edges"
    return f"has flipped triangles along {len(edges):,} edges" if len(edges) else ""


def open_edges(faces: Array) -> tuple[Array, Array]:
    """The edges that are crossed more often one way, and by how much."""
    starts, ends, span = faces.ravel().astype(np.int64), np.roll(faces, -1, axis=1).ravel(), int(faces.max()) + 1
    keys, which = np.unique(np.minimum(starts, ends) * span + np.maximum(starts, ends), return_inverse=True)
    excess = np.bincount(which, np.sign(ends - starts)).astype(int)
    return np.column_stack(np.divmod(keys[excess != 0], span)), excess[excess != 0]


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
