"""From one collision to the next.

Uniform shapes are crossed exactly. Voxels use Woodcock tracking under a bound for each block of about 16 mm, so a dense
object slows only its own blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import inline
from twin.engines.monte_carlo._random import plus, uniform
from twin.physics._lookup import TOTAL, at_energy
from twin.scene._solids import Solids, Triple, first_cell, material_in, point_under, segments, vector_under
from twin.scene.phantom import Phantom

_BLOCK = 16.0  # mm
ESCAPED = -2


class Blocks(NamedTuple):
    """For each block of voxels, its kind. A kind lists the materials in it, each with its highest density."""

    size: Array  # (shapes, 3): voxels along a block's x, y and z
    start: Array  # (shapes,), into `kind`
    kind: Array
    first: Array  # (kinds + 1,), into the two lists
    material: Array
    density: Array


def blocks(phantom: Phantom) -> Blocks:
    solids = phantom.solids
    size, start = np.ones_like(solids.voxel_counts), np.zeros(len(solids.kind), int)
    kinds, highest = [np.zeros(0, int)], [np.zeros((0, len(phantom.materials) + 1))]
    for shape in np.flatnonzero(solids.material < 0):
        counts = solids.voxel_counts[shape]
        size[shape] = np.clip(np.round(_BLOCK * counts / (2 * phantom.shapes[shape].half_size)), 1, counts)
        x, y, z = (np.arange(count) // each for count, each in zip(counts, size[shape], strict=True))
        densest = np.zeros((z[-1] + 1, (y[-1] + 1) * (x[-1] + 1), len(phantom.materials) + 1), np.float32)
        in_layer = (y[:, None] * (x[-1] + 1) + x).ravel()
        for layer, block in enumerate(z):
            voxels = slice(at := solids.voxel_start[shape] + layer * len(in_layer), at + len(in_layer))
            np.maximum.at(densest[block], (in_layer, solids.voxel_material[voxels]), solids.voxel_density[voxels])
        distinct, kind = np.unique(densest.reshape(-1, densest.shape[2]), axis=0, return_inverse=True)
        if len(distinct) == 1:
            size[shape], kind = counts, kind[:1]
        start[shape] = sum(map(len, kinds))
        kinds.append(kind.ravel() + sum(map(len, highest)))
        highest.append(distinct)
    every = np.concatenate(highest)
    rows, materials = np.nonzero(every)
    first = np.searchsorted(rows, np.arange(len(every) + 1))
    return Blocks(size, start, np.concatenate(kinds), first, np.ascontiguousarray(materials), every[rows, materials])


@inline
def _through_voxels(
    state: Array,
    solids: Solids,
    table: Blocks,
    sections: Array,
    shape: int,
    entry: Triple,
    heading: Triple,
    length: float,
    energy: float,
    depth: float,
    exact: bool,
) -> tuple[float, float]:
    """The distance to a collision, or infinity and the optical depth that is left. With `exact`, a block is one voxel."""
    counts = solids.voxel_counts
    size = (1, 1, 1) if exact else (table.size[shape, 0], table.size[shape, 1], table.size[shape, 2])
    per_x, per_y, per_z = counts[shape, 0] / size[0], counts[shape, 1] / size[1], counts[shape, 2] / size[2]
    nx, ny, nz = math.ceil(per_x - 1e-9), math.ceil(per_y - 1e-9), math.ceil(per_z - 1e-9)
    x, y, z = point_under(solids.to_unit, shape, entry)
    u, v, w = vector_under(solids.to_unit, shape, heading)
    i, wall_x, gap_x, step_x = first_cell((x + 1) * per_x / 2, u * per_x / 2, nx)
    j, wall_y, gap_y, step_y = first_cell((y + 1) * per_y / 2, v * per_y / 2, ny)
    k, wall_z, gap_z, step_z = first_cell((z + 1) * per_z / 2, w * per_z / 2, nz)
    done, kind, bound = 0.0, -1, 0.0
    while done < length and 0 <= i < nx and 0 <= j < ny and 0 <= k < nz:
        cell, wall = (k * ny + j) * nx + i, min(wall_x, wall_y, wall_z)
        if exact:
            voxel = solids.voxel_start[shape] + cell
            bound = at_energy(sections, solids.voxel_material[voxel], energy, TOTAL) * solids.voxel_density[voxel]
        elif kind != table.kind[table.start[shape] + cell]:
            kind, bound = table.kind[table.start[shape] + cell], 0.0
            for entry_index in range(table.first[kind], table.first[kind + 1]):
                bound = max(
                    bound, at_energy(sections, table.material[entry_index], energy, TOTAL) * table.density[entry_index]
                )
        end = min(wall, length)
        while depth < bound * (end - done):
            done += depth / bound
            if exact:
                return done, 0.0
            material, density = material_in(solids, shape, plus(entry, done, heading))
            if uniform(state) * bound < at_energy(sections, material, energy, TOTAL) * density:
                return done, 0.0
            depth = -math.log(uniform(state))
        depth, done = depth - bound * (end - done), end
        if wall == wall_x:
            i, wall_x = i + step_x, wall_x + gap_x
        elif wall == wall_y:
            j, wall_y = j + step_y, wall_y + gap_y
        else:
            k, wall_z = k + step_z, wall_z + gap_z
    return np.inf, depth


@inline
def fly(
    state: Array,
    solids: Solids,
    table: Blocks,
    sections: Array,
    place: Triple,
    heading: Triple,
    length: float,
    energy: float,
    depth: float,
    exact: bool,
    ends: Array,
    owner: Array,
) -> tuple[float, int]:
    """The distance at which the optical depth reaches `depth`, and the shape there: −1 for the world, or ESCAPED."""
    enter = 0.0
    for piece in range(segments(solids.kind, solids.to_unit, place, heading, length, ends, owner)):
        shape, span = owner[piece], ends[piece] - enter
        if span <= 0.0:
            continue
        material = 0 if shape < 0 else solids.material[shape]
        if material >= 0:
            attenuation = at_energy(sections, material, energy, TOTAL)
            if depth < attenuation * span:
                return enter + depth / attenuation, shape
            depth -= attenuation * span
        else:
            entry = plus(place, enter, heading)
            inside, depth = _through_voxels(
                state, solids, table, sections, shape, entry, heading, span, energy, depth, exact
            )
            if inside < np.inf:
                return enter + inside, shape
        enter = ends[piece]
    return length, ESCAPED


@inline
def optical_depth(sections: Array, paths: Array, energy: float) -> float:
    depth = 0.0
    for material in range(len(paths)):
        if paths[material] > 0.0:
            depth += paths[material] * at_energy(sections, material, energy, TOTAL)
    return depth
