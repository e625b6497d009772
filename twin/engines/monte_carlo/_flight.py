"""From one collision to the next, for one photon.

Uniform shapes are crossed exactly. Voxels use Woodcock tracking, under the bounds of `_blocks`.
"""

import math

from twin.base.arrays import Array
from twin.base.kernels import helper, index, inline
from twin.engines.monte_carlo._blocks import NONE, Blocks, bound_of
from twin.engines.monte_carlo._random import Stream, plus, uniform
from twin.physics._lookup import TOTAL, at_energy
from twin.scene import _walk
from twin.scene._solids import Solids, Triple, Workspace, begin_walk, material_in, segments

ESCAPED = -2  # in place of a shape


@inline
def _struck(
    stream: Stream, solids: Solids, sections: Array, shape: int, point: Triple, energy: float, bound: float
) -> int:
    """The material at a tentative collision, or −1 if the collision is not real."""
    material, density = material_in(solids, shape, point)
    return material if uniform(stream) * bound < at_energy(sections, material, energy, TOTAL) * density else -1


@inline
def _through_voxels(
    stream: Stream,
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
    size = (1, 1, 1) if exact else (table.size[shape, 0], table.size[shape, 1], table.size[shape, 2])
    walk = begin_walk(solids, shape, entry, heading, size)
    done, filling, bound, sole = 0.0, NONE, 0.0, NONE
    while done < length and _walk.is_inside(walk):
        cell, wall = _walk.cell(walk), _walk.wall(walk)
        if exact:
            voxel = index(solids.voxel_start[shape] + cell)
            sole = solids.voxel_material[voxel] + 0
            bound = at_energy(sections, sole, energy, TOTAL) * solids.voxel_density[voxel]
        elif filling != table.filling[index(table.first[shape] + cell)]:
            filling = index(table.filling[index(table.first[shape] + cell)])
            bound, sole = bound_of(table.fillings, sections, filling, energy), table.fillings.sole_material[filling]
        end = min(wall, length)
        while depth < bound * (end - done):
            done += depth / bound
            point = plus(entry, done, heading)
            material = sole if sole >= 0 else _struck(stream, solids, sections, shape, point, energy, bound)
            if material >= 0:
                return done, material
            depth = -math.log(uniform(stream))
        depth, done, walk = depth - bound * (end - done), end, _walk.onward(walk, wall)
    return depth, -1


@helper
def fly(
    stream: Stream,
    solids: Solids,
    table: Blocks,
    sections: Array,
    place: Triple,
    heading: Triple,
    length: float,
    energy: float,
    depth: float,
    exact: bool,
    work: Workspace,
) -> tuple[float, int, int]:
    """Where the optical depth reaches `depth`: the distance, the shape (−1 for the world, or ESCAPED), the material."""
    enter = 0.0
    for piece in range(segments(solids, place, heading, length, work)):
        shape, span = work.owner[piece], work.ends[piece] - enter
        if span <= 0.0:
            continue
        filling = 0 if shape < 0 else table.sole_filling[index(shape)]
        material = table.fillings.sole_material[index(filling)] if filling >= 0 else NONE
        if material >= 0:
            attenuation = bound_of(table.fillings, sections, filling, energy)
            if depth < attenuation * span:
                return enter + depth / attenuation, shape, material
            depth -= attenuation * span
        else:
            entry = plus(place, enter, heading)
            depth, material = _through_voxels(
                stream, solids, table, sections, index(shape), entry, heading, span, energy, depth, exact
            )
            if material >= 0:
                return enter + depth, shape, material
        enter = work.ends[piece]
    return length, ESCAPED, 0
