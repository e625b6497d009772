"""Kernels that find what a point lies in, and what a ray crosses. Later shapes lie on top of earlier ones."""

import math
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import helper, index, inline, kernel
from twin.scene import _walk
from twin.scene._walk import Triple

CUBE, CYLINDER, BALL = 0, 1, 2
_EDGE = 1.0 + 1e-12


class Solids(NamedTuple):
    """A phantom as plain arrays. Material 0 is the world around it."""

    kind: Array  # (shapes,)
    to_unit: Array  # (shapes, 3, 4)
    bounds: Array  # (shapes, 2, 3)
    material: Array  # (shapes,), −1 for a box of voxels
    voxel_counts: Array  # (shapes, 3) along x, y, z
    voxel_start: Array  # (shapes,), into the two arrays below
    voxel_material: Array
    voxel_density: Array  # relative to the material's own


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
        return (enter, leave) if abs(start) <= _EDGE else (1.0, 0.0)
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
    """Where a ray enters and leaves a shape, within its length. It misses unless enter < leave."""
    x, y, z = point_under(to_unit, shape, start)
    u, v, w = vector_under(to_unit, shape, heading)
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
def workspace(solids: Solids) -> tuple[Array, Array]:
    """Room for `segments`."""
    return np.empty(2 * len(solids.kind) + 4), np.empty(2 * len(solids.kind) + 4, np.int64)


@inline
def segments(
    kind: Array, to_unit: Array, start: Triple, heading: Triple, length: float, ends: Array, owner: Array
) -> int:
    """Cut a ray into pieces, and return their number. Piece i stops at ends[i] and lies in shape owner[i], or −1."""
    count = 1
    ends[0], owner[0] = length, -1
    for shape in range(len(kind)):
        enter, leave = chord(kind[shape], to_unit, shape, start, heading, length)
        if enter >= leave:
            continue
        # Paint over the pieces from `first` to `last`: the first keeps its head, and the last its tail.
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
        count += shift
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
    ends: Array,
    owner: Array,
    paths: Array,
) -> tuple[float, int]:
    """As `path_lengths`, but only until Σ guide·paths reaches `depth`. Returns the distance and the material, or −1."""
    for material in range(len(paths)):
        paths[material] = 0.0
    enter = 0.0
    for piece in range(segments(solids.kind, solids.to_unit, start, heading, length, ends, owner)):
        shape, leave = owner[piece], ends[piece]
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
def path_lengths(
    solids: Solids, start: Triple, heading: Triple, length: float, ends: Array, owner: Array, paths: Array
) -> None:
    """Set paths[m] to the ray's length in material m, scaled to that material's own density."""
    paths_to_depth(
        solids, start, heading, length, paths, np.inf, ends, owner, paths
    )  # with no depth, any guide will do


@inline
def contains(kind: int, to_unit: Array, shape: int, point: Triple) -> bool:
    x, y, z = point_under(to_unit, shape, point)
    if kind == BALL:
        return x * x + y * y + z * z < 1.0
    return (abs(z) <= _EDGE) & (x * x + y * y < 1.0 if kind == CYLINDER else (abs(x) <= _EDGE) & (abs(y) <= _EDGE))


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


@kernel
def locate(
    start: int, stop: int, solids: Solids, points: Array, shapes: Array, materials: Array, density: Array
) -> None:
    """For each point: the top shape there (−1 for none), its material and its relative density."""
    kind, to_unit = solids.kind, solids.to_unit
    for at in range(start, stop):
        point = points[at, 0], points[at, 1], points[at, 2]
        shape = len(kind) - 1
        while shape >= 0 and not contains(kind[shape], to_unit, shape, point):
            shape -= 1
        shapes[at] = shape
        materials[at], density[at] = material_in(solids, shape, point)


@kernel
def average(
    start: int, stop: int, solids: Solids, xs: Array, ys: Array, zs: Array, offsets: Array, values: Array, out: Array
) -> None:
    """Set out[z·y row, x] to the mean of values[material] over the points at `offsets` from each voxel's centre."""
    kind, to_unit, bounds = solids.kind, solids.to_unit, solids.bounds
    near = np.empty(len(kind), np.int64)
    reach = np.abs(offsets).max()
    for row in range(start, stop):
        for column in range(len(xs)):
            center = xs[column], ys[row % len(ys)], zs[row // len(ys)]
            count = 0
            for shape in range(len(kind) - 1, -1, -1):
                inside = True
                for axis in range(3):
                    inside &= bounds[shape, 0, axis] - reach <= center[axis] <= bounds[shape, 1, axis] + reach
                near[count] = shape
                count += inside
            for sample in range(len(offsets) if count else 0):
                point = center[0] + offsets[sample, 0], center[1] + offsets[sample, 1], center[2] + offsets[sample, 2]
                for shape in near[:count]:
                    if contains(kind[shape], to_unit, shape, point):
                        material, density = material_in(solids, shape, point)
                        for quantity in range(values.shape[1]):
                            out[row, column, quantity] += values[material, quantity] * density / len(offsets)
                        break


@kernel
def paths_between(start: int, stop: int, solids: Solids, starts: Array, ends: Array, out: Array) -> None:
    """Set out[ray, material] to the length of each ray in each material."""
    pieces, owner = workspace(solids)
    for ray in range(start, stop):
        x, y, z = ends[ray, 0] - starts[ray, 0], ends[ray, 1] - starts[ray, 1], ends[ray, 2] - starts[ray, 2]
        length = max(math.sqrt(x * x + y * y + z * z), 1e-12)
        origin, heading = (starts[ray, 0], starts[ray, 1], starts[ray, 2]), (x / length, y / length, z / length)
        path_lengths(solids, origin, heading, length, pieces, owner, out[ray])


@kernel
def chords(kind: int, to_unit: Array, starts: Array, ends: Array) -> Array:
    """The length of each ray inside one solid. Points with only x and y lie at z = 0."""
    out, deep = np.empty(len(starts)), starts.shape[1] > 2
    for ray in range(len(out)):
        start = starts[ray, 0], starts[ray, 1], starts[ray, 2] if deep else 0.0
        run = ends[ray, 0] - start[0], ends[ray, 1] - start[1], ends[ray, 2] - start[2] if deep else 0.0
        enter, leave = chord(kind, to_unit, 0, start, run, 1.0)
        out[ray] = (leave - enter) * math.sqrt(run[0] ** 2 + run[1] ** 2 + run[2] ** 2) if enter < leave else 0.0
    return out
