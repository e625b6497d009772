"""Kernels that find what a point lies in, and what a ray crosses. Later shapes lie on top of earlier ones."""

import math
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import helper, index, inline, kernel
from twin.scene import _tree, _triangles, _walk
from twin.scene._walk import Triple

CUBE, CYLINDER, BALL, MESH = range(4)  # a mesh lies in its cube
EDGE = 1.0 + 1e-12


class Trees(NamedTuple):
    """A tree of triangles for each mesh. If the shapes are many, also a tree for each group that moves as one."""

    nodes: Array  # flat
    corners: Array  # of all triangles, each in its mesh's cube; flat
    mesh_root: Array  # (shapes,)
    group_root: Array
    to_group: Array  # (groups, 3, 4): into the cube that its tree fills
    most_crossings: int


class Workspace(NamedTuple):
    """One thread's room to trace a ray. Piece i of it stops at ends[i], and lies in the shape owner[i], or −1."""

    ends: Array
    owner: Array
    shapes: Array
    queue: Array
    triangles: Array
    distances: Array


class Solids(NamedTuple):
    """Shapes as plain arrays. Material 0 is the world around them."""

    kind: Array  # (shapes,)
    to_unit: Array  # (shapes, 3, 4)
    bounds: Array  # (shapes, 2, 3)
    material: Array  # (shapes,), −1 for a box of voxels
    voxel_counts: Array  # (shapes, 3) along x, y, z
    voxel_start: Array  # (shapes,), into the two arrays below
    voxel_material: Array
    voxel_density: Array  # relative to the material's own
    trees: Trees


@inline
def point_under(maps: Array, index: int, point: Triple) -> Triple:
    """A point under the affine map maps[index]."""
    x, y, z = vector_under(maps, index, point)
    return x + maps[index, 0, 3], y + maps[index, 1, 3], z + maps[index, 2, 3]


@inline
def vector_under(maps: Array, index: int, vector: Triple) -> Triple:
    x, y, z = vector
    return (
        maps[index, 0, 0] * x + maps[index, 0, 1] * y + maps[index, 0, 2] * z,
        maps[index, 1, 0] * x + maps[index, 1, 1] * y + maps[index, 1, 2] * z,
        maps[index, 2, 0] * x + maps[index, 2, 1] * y + maps[index, 2, 2] * z,
    )


@inline
def _slab(start: float, step: float, enter: float, leave: float) -> tuple[float, float]:
    if abs(step) < 1e-14:
        # A ray along the face between two boxes lies in both, whatever the rounding, and then the later one wins.
        return (enter, leave) if abs(start) <= EDGE else (1.0, 0.0)
    inverse = 1.0 / step
    return max(enter, -start * inverse - abs(inverse)), min(leave, -start * inverse + abs(inverse))


@inline
def _round(square: float, half_linear: float, constant: float, enter: float, leave: float) -> tuple[float, float]:
    if square < 1e-28:
        return (enter, leave) if constant < 0.0 else (1.0, 0.0)
    discriminant = half_linear * half_linear - square * constant
    if discriminant <= 0.0:
        return 1.0, 0.0
    root = math.sqrt(discriminant)
    return max(enter, (-half_linear - root) / square), min(leave, (-half_linear + root) / square)


@inline
def chord(kind: int, to_unit: Array, shape: int, start: Triple, heading: Triple, length: float) -> tuple[float, float]:
    """Where a ray enters and leaves a convex solid, within its length. It misses unless enter < leave."""
    return unit_chord(kind, point_under(to_unit, shape, start), vector_under(to_unit, shape, heading), length)


@inline
def unit_chord(kind: int, place: Triple, step: Triple, length: float) -> tuple[float, float]:
    """As `chord`, in the frame in which the solid fills the cube from −1 to 1."""
    (x, y, z), (u, v, w) = place, step
    if kind == BALL:
        return _round(u * u + v * v + w * w, x * u + y * v + z * w, x * x + y * y + z * z - 1.0, 0.0, length)
    enter, leave = _slab(z, w, 0.0, length)
    if enter >= leave:
        return enter, leave
    if kind == CYLINDER:
        return _round(u * u + v * v, x * u + y * v, x * x + y * y - 1.0, enter, leave)
    enter, leave = _slab(x, u, enter, leave)
    return _slab(y, v, enter, leave) if enter < leave else (enter, leave)


@kernel
def workspace(solids: Solids) -> Workspace:
    shapes, triangles = len(solids.kind) + 1, solids.trees.most_crossings + 1
    return Workspace(
        np.empty(2 * shapes + triangles + 2),
        np.empty(2 * shapes + triangles + 2, np.int64),
        np.empty(shapes, np.int64),
        np.empty(len(solids.trees.nodes) // _tree.ROW + 1, np.int64),
        np.empty(triangles, np.int64),
        np.empty(triangles),
    )


@helper
def _listed_by_trees(trees: Trees, start: Triple, heading: Triple, length: float, queue: Array, shapes: Array) -> int:
    count = 0
    for group in range(len(trees.group_root)):
        step = vector_under(trees.to_group, group, heading)
        along, place = _tree.nearest_to_middle(point_under(trees.to_group, group, start), step)
        count = _tree.items_met(
            trees.nodes, trees.group_root[group], place, step, -along, length - along, queue, shapes, count
        )
    for done in range(1, count):
        shape, slot = shapes[done], done
        while slot and shapes[index(slot - 1)] > shape:
            shapes[index(slot)] = shapes[index(slot - 1)]
            slot -= 1
        shapes[index(slot)] = shape
    return count


@inline
def candidates(solids: Solids, start: Triple, heading: Triple, length: float, work: Workspace) -> int:
    """The number of shapes that a ray may meet. `candidate` gives them, from the bottom layer to the top."""
    if len(solids.trees.group_root):
        return _listed_by_trees(solids.trees, start, heading, length, work.queue, work.shapes)
    return len(solids.kind)


@inline
def candidate(solids: Solids, work: Workspace, at: int) -> int:
    return index(work.shapes[at]) if len(solids.trees.group_root) else at


@inline
def painted(ends: Array, owner: Array, count: int, shape: int, enter: float, leave: float) -> int:
    """Paint over the pieces from `first` to `last`: the first keeps its head, and the last its tail."""
    first = 0
    while ends[first] <= enter:
        first += 1
    last = first
    while ends[last] < leave:
        last += 1
    shift = first + 2 - last
    if shift > 0:
        for piece in range(count - 1, last - 1, -1):
            ends[piece + shift], owner[piece + shift] = ends[piece], owner[piece]
    elif shift < 0:
        for piece in range(last, count):
            ends[piece + shift], owner[piece + shift] = ends[piece], owner[piece]
    ends[first] = enter
    ends[first + 1], owner[first + 1] = leave, shape
    return count + shift


@helper
def painted_by_mesh(
    trees: Trees, to_unit: Array, shape: int, start: Triple, heading: Triple, length: float, work: Workspace, count: int
) -> int:
    """The inside is where the surface winds round a point. So the crossings behind the start count too."""
    step = vector_under(to_unit, shape, heading)
    along, place = _tree.nearest_to_middle(point_under(to_unit, shape, start), step)
    found = _tree.items_met(
        trees.nodes, trees.mesh_root[shape], place, step, -np.inf, length - along, work.queue, work.triangles, 0
    )
    winding, enter = 0, 0.0
    crossed = _triangles.crossings(trees.corners, work.triangles, found, place, step, work.distances)
    for at in range(crossed + 1):
        here = min(max(along + work.distances[at], 0.0), length) if at < crossed else length
        after = winding + work.triangles[at] if at < crossed else 0
        if winding == 0:
            enter = here
        elif after == 0 and enter < here:
            count = painted(work.ends, work.owner, count, shape, enter, here)
        winding = after
    return count


@inline
def segments(solids: Solids, start: Triple, heading: Triple, length: float, work: Workspace) -> int:
    """Cut a ray into the workspace's pieces, and return their number."""
    kind, to_unit, count = solids.kind, solids.to_unit, 1
    work.ends[0], work.owner[0] = length, -1
    for at in range(candidates(solids, start, heading, length, work)):
        shape = candidate(solids, work, at)
        enter, leave = chord(kind[shape], to_unit, shape, start, heading, length)
        if enter >= leave:
            continue
        if kind[shape] == MESH:
            count = painted_by_mesh(solids.trees, to_unit, shape, start, heading, length, work, count)
        else:
            count = painted(work.ends, work.owner, count, shape, enter, leave)
    return count


@inline
def begin_walk(solids: Solids, shape: int, entry: Triple, heading: Triple, size: tuple[int, int, int]) -> _walk.Walk:
    """A walk through a box of voxels, in cells of so many voxels along x, y and z."""
    counts = solids.voxel_counts
    spans = counts[shape, 0] / size[0], counts[shape, 1] / size[1], counts[shape, 2] / size[2]
    return _walk.begin(point_under(solids.to_unit, shape, entry), vector_under(solids.to_unit, shape, heading), spans)


@helper
def _add_voxel_paths(
    solids: Solids,
    shape: int,
    start: Triple,
    heading: Triple,
    enter: float,
    leave: float,
    guide: Array,
    depth: float,
    paths: Array,
) -> tuple[float, int]:
    """The distance walked and the material there; or, if `depth` is not reached, what is left of it and −1."""
    entry = start[0] + enter * heading[0], start[1] + enter * heading[1], start[2] + enter * heading[2]
    walk = begin_walk(solids, shape, entry, heading, (1, 1, 1))
    material, density, offset = solids.voxel_material, solids.voxel_density, solids.voxel_start[shape]
    done, length = 0.0, leave - enter
    while done < length and _walk.is_inside(walk):
        voxel, wall = index(offset + _walk.cell(walk)), _walk.wall(walk)
        path, here = (min(wall, length) - done) * density[voxel], material[voxel] + 0
        if depth < path * guide[here]:
            paths[here] += depth / guide[here]
            return done + depth / (guide[here] * density[voxel]), here
        depth, paths[here] = depth - path * guide[here], paths[here] + path
        done, walk = wall, _walk.onward(walk, wall)
    return depth, -1


@inline
def paths_to_depth(
    solids: Solids,
    start: Triple,
    heading: Triple,
    length: float,
    guide: Array,
    depth: float,
    work: Workspace,
    paths: Array,
) -> tuple[float, int]:
    """As `path_lengths`, but only until Σ guide·paths reaches `depth`. Returns the distance and the material, or −1."""
    for material in range(len(paths)):
        paths[material] = 0.0
    pieces = segments(solids, start, heading, length, work)
    return add_pieces(solids, start, heading, length, guide, depth, work, pieces, paths)


@inline
def add_pieces(
    solids: Solids,
    start: Triple,
    heading: Triple,
    length: float,
    guide: Array,
    depth: float,
    work: Workspace,
    pieces: int,
    paths: Array,
) -> tuple[float, int]:
    """`paths_to_depth` for a ray that is cut already."""
    enter = 0.0
    for piece in range(pieces):
        shape, leave = work.owner[piece], work.ends[piece]
        material = 0 if shape < 0 else solids.material[shape]
        if material >= 0:
            if depth < (leave - enter) * guide[material]:
                paths[material] += depth / guide[material]
                return enter + depth / guide[material], material
            depth, paths[material] = depth - (leave - enter) * guide[material], paths[material] + leave - enter
        elif leave > enter:
            depth, material = _add_voxel_paths(solids, shape, start, heading, enter, leave, guide, depth, paths)
            if material >= 0:
                return enter + depth, material
        enter = leave
    return length, -1


@inline
def path_lengths(solids: Solids, start: Triple, heading: Triple, length: float, work: Workspace, paths: Array) -> None:
    """Set paths[m] to the ray's length in material m, scaled to that material's own density."""
    paths_to_depth(solids, start, heading, length, paths, np.inf, work, paths)  # with no depth, any guide will do


@inline
def contains(kind: int, to_unit: Array, shape: int, point: Triple) -> bool:
    """Whether a convex solid holds a point."""
    x, y, z = point_under(to_unit, shape, point)
    if kind == BALL:
        return x * x + y * y + z * z < 1.0
    return (abs(z) <= EDGE) & (x * x + y * y < 1.0 if kind == CYLINDER else (abs(x) <= EDGE) & (abs(y) <= EDGE))


@inline
def voxel_at(solids: Solids, shape: int, point: Triple) -> int:
    x, y, z = point_under(solids.to_unit, shape, point)
    nx, ny, nz = solids.voxel_counts[shape, 0], solids.voxel_counts[shape, 1], solids.voxel_counts[shape, 2]
    i = min(max(int((x + 1.0) * 0.5 * nx + 1e-9), 0), nx - 1)
    j = min(max(int((y + 1.0) * 0.5 * ny + 1e-9), 0), ny - 1)
    k = min(max(int((z + 1.0) * 0.5 * nz + 1e-9), 0), nz - 1)
    return solids.voxel_start[shape] + (k * ny + j) * nx + i


@inline
def material_in(solids: Solids, shape: int, point: Triple) -> tuple[int, float]:
    """The material and relative density at a point that lies in `shape`, or in none for −1."""
    if shape < 0:
        return 0, 1.0
    if solids.material[shape] >= 0:
        return int(solids.material[shape]), 1.0
    voxel = voxel_at(solids, shape, point)
    return solids.voxel_material[voxel] + 0, solids.voxel_density[voxel] * 1.0
