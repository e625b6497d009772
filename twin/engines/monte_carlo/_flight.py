"""From one collision to the next.

Uniform shapes are crossed exactly. Voxels use Woodcock tracking under a bound for each block of about 16 mm, so a dense
object slows only its own blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import index, inline, kernel
from twin.engines.monte_carlo._random import Photon, boxes_meet, plus, uniform
from twin.physics._lookup import TOTAL, at_energy
from twin.scene._solids import Solids, Triple, contains, first_cell, material_in, point_under, segments, vector_under
from twin.scene.phantom import Phantom

_BLOCK = 16.0  # mm
_ALIKE = 1.25  # blocks whose densest voxels differ by less share one bound
ESCAPED = -2


class Blocks(NamedTuple):
    """For each block of voxels, its kind. A kind lists the materials in it, each with its highest density.

    The first kinds are the materials themselves, for uniform shapes.
    """

    size: Array  # (shapes, 3): voxels along a block's x, y and z
    start: Array  # (shapes,), into `kind`
    kind: Array
    whole: Array  # (shapes,): the kind of a shape that has only one, else −1
    usual: Array  # (shapes,): its commonest kind, or −1 if a later shape may overlap it
    unusual: Array  # (shapes, 2, 3): a box round its other blocks, in the frame of the unit solid
    pure_density: Array  # (kinds,): the density of a pure kind
    pure: Array  # (kinds,): the material of a kind whose voxels are all the same, else −1
    first: Array  # (kinds + 1,), into the two lists
    material: Array
    density: Array


def blocks(phantom: Phantom) -> Blocks:
    solids, materials = phantom.solids, len(phantom.materials) + 1
    size, start, whole = np.ones_like(solids.voxel_counts), np.zeros(len(solids.kind), int), solids.material.copy()
    usual, unusual = whole.copy(), np.zeros((len(whole), 2, 3))
    kinds, rows = [np.zeros(0, int)], [np.column_stack([np.eye(materials), np.ones(materials)])]
    for shape in np.flatnonzero(solids.material < 0).tolist():
        counts = solids.voxel_counts[shape]
        size[shape] = np.clip(np.round(_BLOCK * counts / (2 * phantom.shapes[shape].half_size)), 1, counts)
        distinct, kind = np.unique(_block_contents(solids, shape, size[shape], materials), axis=0, return_inverse=True)
        if (distinct.max(axis=0)[:-1] <= _ALIKE * distinct.min(axis=0)[:-1]).all():
            distinct = np.append(distinct.max(axis=0)[:-1], len(distinct) == 1 and distinct[0, -1])[None]
            size[shape], kind, whole[shape] = counts, np.zeros(1, int), sum(map(len, rows))
        kind = kind.reshape(np.ceil(counts / size[shape]).astype(int)[::-1])
        commonest = np.bincount(kind.ravel()).argmax()
        if len(others := np.argwhere(kind != commonest)[:, ::-1]):
            unusual[shape] = np.array([others.min(axis=0), others.max(axis=0) + 1]) * size[shape] / counts * 2 - 1
        start[shape], usual[shape] = sum(map(len, kinds)), commonest + sum(map(len, rows))
        kinds.append(kind.ravel() + sum(map(len, rows)))
        rows.append(distinct)
    for shape, (low, high) in enumerate(solids.bounds):
        later = solids.bounds[shape + 1 :]
        if ((later[:, 0] < high - 1e-9) & (later[:, 1] > low + 1e-9)).all(axis=1).any():
            usual[shape] = -1
    every = np.concatenate(rows)
    holder, held = np.nonzero(every[:, :-1])
    pure, first = (
        np.where(every[:, -1], every[:, :-1].argmax(axis=1), -1),
        np.searchsorted(holder, np.arange(len(every) + 1)),
    )
    return Blocks(
        size,
        start,
        np.concatenate(kinds),
        whole,
        usual,
        unusual,
        every[:, :-1].max(axis=1),
        pure,
        first,
        np.ascontiguousarray(held),
        every[holder, held],
    )


@kernel
def _block_contents(solids: Solids, shape: int, size: Array, materials: int) -> Array:
    """For each block: each material's highest density in it, then whether all its voxels are the same."""
    nx, ny, nz = solids.voxel_counts[shape]
    across, deep, voxel = -(-nx // size[0]), -(-ny // size[1]), solids.voxel_start[shape]
    contents = np.zeros((across * deep * -(-nz // size[2]), materials + 1))
    lightest = np.full(len(contents), np.inf)
    for z in range(nz):
        for y in range(ny):
            for x in range(nx):
                block = (z // size[2] * deep + y // size[1]) * across + x // size[0]
                material, density = solids.voxel_material[voxel], solids.voxel_density[voxel]
                contents[block, material], lightest[block] = (
                    max(contents[block, material], density),
                    min(lightest[block], density),
                )
                voxel += 1
    for block in range(len(contents)):
        contents[block, -1] = contents[block].sum() == lightest[block]
    return contents


@inline
def _bound(table: Blocks, sections: Array, kind: int, energy: float) -> float:
    kind, bound = index(kind), 0.0
    if table.pure[kind] >= 0:
        return at_energy(sections, table.pure[kind], energy, TOTAL) * table.pure_density[kind]
    for entry in range(index(table.first[kind]), table.first[kind + 1]):
        bound = max(bound, at_energy(sections, table.material[entry], energy, TOTAL) * table.density[entry])
    return bound


@inline
def _struck(
    photon: Photon, solids: Solids, sections: Array, shape: int, point: Triple, energy: float, bound: float
) -> int:
    """The material at a tentative collision, or −1 if the collision is not real."""
    material, density = material_in(solids, shape, point)
    return material if uniform(photon) * bound < at_energy(sections, material, energy, TOTAL) * density else -1


@inline
def _through_voxels(
    photon: Photon,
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
) -> tuple[float, int]:
    """The distance to a collision and its material; or the optical depth left, and −1. `exact` walks single voxels."""
    counts = solids.voxel_counts
    size = (1, 1, 1) if exact else (table.size[shape, 0], table.size[shape, 1], table.size[shape, 2])
    per_x, per_y, per_z = counts[shape, 0] / size[0], counts[shape, 1] / size[1], counts[shape, 2] / size[2]
    nx, ny, nz = math.ceil(per_x - 1e-9), math.ceil(per_y - 1e-9), math.ceil(per_z - 1e-9)
    x, y, z = point_under(solids.to_unit, shape, entry)
    u, v, w = vector_under(solids.to_unit, shape, heading)
    i, wall_x, gap_x, step_x = first_cell((x + 1) * per_x / 2, u * per_x / 2, nx)
    j, wall_y, gap_y, step_y = first_cell((y + 1) * per_y / 2, v * per_y / 2, ny)
    k, wall_z, gap_z, step_z = first_cell((z + 1) * per_z / 2, w * per_z / 2, nz)
    done, kind, bound, pure = 0.0, -1, 0.0, -1
    while done < length and 0 <= i < nx and 0 <= j < ny and 0 <= k < nz:
        cell, wall = (k * ny + j) * nx + i, min(wall_x, wall_y, wall_z)
        if exact:
            voxel = index(solids.voxel_start[shape] + cell)
            pure = solids.voxel_material[voxel] + 0
            bound = at_energy(sections, pure, energy, TOTAL) * solids.voxel_density[voxel]
        elif kind != table.kind[index(table.start[shape] + cell)]:
            kind = index(table.kind[index(table.start[shape] + cell)])
            bound, pure = _bound(table, sections, kind, energy), table.pure[kind]
        end = min(wall, length)
        while depth < bound * (end - done):
            done += depth / bound
            material = (
                pure
                if pure >= 0
                else _struck(photon, solids, sections, shape, plus(entry, done, heading), energy, bound)
            )
            if material >= 0:
                return done, material
            depth = -math.log(uniform(photon))
        depth, done = depth - bound * (end - done), end
        # Arithmetic in place of branches, which the processor could not predict.
        on_x, on_y, on_z = wall == wall_x, wall == wall_y, wall == wall_z
        i, j, k = i + step_x * on_x, j + step_y * on_y, k + step_z * on_z
        wall_x, wall_y, wall_z = wall_x + gap_x * on_x, wall_y + gap_y * on_y, wall_z + gap_z * on_z
    return depth, -1


@inline
def fly_within(
    photon: Photon,
    solids: Solids,
    table: Blocks,
    sections: Array,
    shape: int,
    place: Triple,
    heading: Triple,
    energy: float,
    depth: float,
) -> tuple[float, float, int]:
    """A short cut for a flight that ends in the shape where it starts: solids are convex, so it crosses no surface.

    Returns the distance covered, the optical depth left, and the material struck, or −1 if `fly` must take over.
    """
    done, kind = 0.0, table.usual[index(shape)] if shape >= 0 else -1
    if kind >= 0:
        kind, shape = index(kind), index(shape)
        bound = _bound(table, sections, kind, energy)
        while bound > 0.0:
            point = plus(place, done + depth / bound, heading)
            if not contains(solids.kind[shape], solids.to_unit, shape, point):
                break
            if table.whole[shape] < 0:
                start, end = point_under(solids.to_unit, shape, place), point_under(solids.to_unit, shape, point)
                if boxes_meet(table.unusual, shape, start, end):
                    break
            done += depth / bound
            material = (
                table.pure[kind]
                if table.pure[kind] >= 0
                else _struck(photon, solids, sections, shape, point, energy, bound)
            )
            if material >= 0:
                return done, 0.0, material
            depth = -math.log(uniform(photon))
    return done, depth, -1


@inline
def fly(
    photon: Photon,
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
) -> tuple[float, int, int]:
    """Where the optical depth reaches `depth`: the distance, the shape (−1 for the world, or ESCAPED), the material."""
    enter = 0.0
    for piece in range(segments(solids.kind, solids.to_unit, place, heading, length, ends, owner)):
        shape, span = owner[piece], ends[piece] - enter
        if span <= 0.0:
            continue
        kind = 0 if shape < 0 else table.whole[index(shape)]
        material = table.pure[index(kind)] if kind >= 0 else -1
        if material >= 0:
            attenuation = _bound(table, sections, kind, energy)
            if depth < attenuation * span:
                return enter + depth / attenuation, shape, material
            depth -= attenuation * span
        else:
            entry = plus(place, enter, heading)
            depth, material = _through_voxels(
                photon, solids, table, sections, index(shape), entry, heading, span, energy, depth, exact
            )
            if material >= 0:
                return enter + depth, shape, material
        enter = ends[piece]
    return length, ESCAPED, 0
