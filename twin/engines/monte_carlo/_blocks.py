"""Bounds on the attenuation in a phantom, for Woodcock tracking.

A box of voxels is cut into blocks of about 16 mm, so that a dense object slows only the photons in its own blocks. What
a block holds is its filling: each material in it, with its highest density. Blocks with one filling share its number.
"""

from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import index, inline, kernel
from twin.physics._lookup import TOTAL, at_energy
from twin.scene._solids import Solids
from twin.scene.matter import Matter

_BLOCK = 16.0  # mm
_ALIKE = 1.25  # blocks whose densest voxels differ by less share one bound
NONE = -1


class Fillings(NamedTuple):
    """By number. The first ones are the materials themselves, for the world and for uniform shapes."""

    sole_material: Array  # if all its voxels are the same, else NONE. A collision in it is then always real
    highest_density: Array
    first: Array  # (fillings + 1,): where each one's entries start in the two lists below
    material: Array
    density: Array


class Blocks(NamedTuple):
    """How each shape is cut up. The arrays go by shape, but for `filling`."""

    size: Array  # (shapes, 3): voxels along a block's x, y and z
    first: Array  # where its blocks start in `filling`
    filling: Array  # of every block of every box of voxels
    sole_filling: Array  # if it has only one, else NONE
    common_filling: Array
    fillings: Fillings


class _Contents(NamedTuple):
    """Fillings, before they are packed."""

    densities: Array  # (fillings, materials): the highest of each
    uniform: Array  # whether all voxels are the same


def blocks(matter: Matter) -> Blocks:
    solids, materials = matter.solids, len(matter.materials)
    size, first = np.ones_like(solids.voxel_counts), np.zeros(len(solids.kind), int)
    sole, common = solids.material.copy(), solids.material.copy()
    contents, of_blocks = [_Contents(np.eye(materials), np.ones(materials, bool))], [np.zeros(0, int)]
    for shape in np.flatnonzero(solids.material < 0).tolist():
        size[shape], own, filling = _cut_up(matter, shape)
        numbered_from, commonest = sum(len(each.uniform) for each in contents), np.bincount(filling.ravel()).argmax()
        first[shape], common[shape] = sum(map(len, of_blocks)), numbered_from + commonest
        sole[shape] = numbered_from if len(own.uniform) == 1 else NONE
        contents.append(own)
        of_blocks.append(numbered_from + filling.ravel())
    fillings = _packed(_Contents(*map(np.concatenate, zip(*contents, strict=True))))
    return Blocks(size, first, np.concatenate(of_blocks), sole, common, fillings)


def _cut_up(matter: Matter, shape: int) -> tuple[Array, _Contents, Array]:
    """A box of voxels: the size of its blocks, their distinct fillings, and each block's, as (z, y, x)."""
    counts, half_size = matter.solids.voxel_counts[shape], matter.shapes[shape].half_size
    size = np.clip(np.round(_BLOCK * counts / (2 * half_size)), 1, counts).astype(int)
    by_block = np.column_stack(_block_contents(matter.solids, shape, size, len(matter.materials)))
    distinct, filling = np.unique(by_block, axis=0, return_inverse=True)
    densities, uniform = distinct[:, :-1], distinct[:, -1] > 0
    if (densities.max(axis=0) <= _ALIKE * densities.min(axis=0)).all():  # the whole box is one block
        whole = _Contents(densities.max(axis=0, keepdims=True), uniform[:1] & (len(uniform) == 1))
        return counts, whole, np.zeros((1, 1, 1), int)
    return size, _Contents(densities, uniform), filling.reshape(np.ceil(counts / size).astype(int)[::-1])


def _packed(contents: _Contents) -> Fillings:
    densities, uniform = contents
    filling, material = np.nonzero(densities)
    return Fillings(
        sole_material=np.where(uniform, densities.argmax(axis=1), NONE),
        highest_density=densities.max(axis=1),
        first=np.searchsorted(filling, np.arange(len(densities) + 1)),
        material=np.ascontiguousarray(material),
        density=densities[filling, material],
    )


@kernel
def _block_contents(solids: Solids, shape: int, size: Array, materials: int) -> tuple[Array, Array]:
    """For each block: each material's highest density in it, and whether all its voxels are the same."""
    nx, ny, nz = solids.voxel_counts[shape]
    across, deep, voxel = -(-nx // size[0]), -(-ny // size[1]), solids.voxel_start[shape]
    densities = np.zeros((across * deep * -(-nz // size[2]), materials))
    lightest = np.full(len(densities), np.inf)
    for z in range(nz):
        for y in range(ny):
            for x in range(nx):
                block = (z // size[2] * deep + y // size[1]) * across + x // size[0]
                material, density = solids.voxel_material[voxel], solids.voxel_density[voxel]
                densities[block, material] = max(densities[block, material], density)
                lightest[block] = min(lightest[block], density)
                voxel += 1
    return densities, densities.sum(axis=1) == lightest


@inline
def bound_of(fillings: Fillings, sections: Array, filling: int, energy: float) -> float:
    """The highest attenuation coefficient in a filling."""
    filling, bound = index(filling), 0.0
    if fillings.sole_material[filling] >= 0:
        return at_energy(sections, fillings.sole_material[filling], energy, TOTAL) * fillings.highest_density[filling]
    for entry in range(index(fillings.first[filling]), fillings.first[filling + 1]):
        bound = max(bound, at_energy(sections, fillings.material[entry], energy, TOTAL) * fillings.density[entry])
    return bound
