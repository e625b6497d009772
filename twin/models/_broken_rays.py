"""The kernels of Compton scatter on a grid.

A site is a source, or a pixel or part of one, at one pose. A view is one source site with the voxels that its beams
light, which are its entries. A lane is one node of one channel's energy sum.
"""

import math
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import index, inline, kernel, lean
from twin.base.simd import exponential, load, multiply, multiply_add, splat, store, total
from twin.hardware._response_table import EnergyCells, cell_of
from twin.physics._lookup import COHERENT, COMPTON, Tables, compton_ratio, doppler_energy, per_steradian

WIDTH = 8
ANGLES = 512  # even steps of sin(θ/2)
_LANES = (0,) * WIDTH


class Layout(NamedTuple):
    work: Array  # (pieces, 4): the first view and the one past the last, and likewise for the sites of one pose
    views: Array  # (views + 1, 4): first entry, source site, first detector site of its pose, source
    voxel: Array  # (entries,)
    first_beam: Array  # (entries + 1,), into the next two
    exposure: Array
    fluence: Array  # photons times their path in the voxel
    geometry: Array  # (sites, voxels · 4): the direction from the voxel to the site, and the solid angle that counts
    table_of: Array  # (sources, sites of one pose)
    # (tables · ANGLES · groups · 5 · WIDTH,): a lane's weight, then minus the two basis functions in, and out
    tables: Array
    groups: int


@inline
def _angle(into: Array, out_of: Array, voxel: int) -> int:
    at = 4 * voxel
    alike = into[at] * out_of[at] + into[at + 1] * out_of[at + 1] + into[at + 2] * out_of[at + 2]
    return min(int(math.sqrt(abs(np.float32(ANGLES**2 / 2) * (alike + np.float32(1))))), ANGLES - 1)


@inline
def _log_share(tables: Array, at: int, into: Array, out_of: Array, voxel: int) -> object:
    rate = load(tables, at + WIDTH, _LANES)
    first = multiply(rate, splat(into[2 * voxel], rate))
    first = multiply_add(load(tables, at + 2 * WIDTH, _LANES), splat(into[2 * voxel + 1], rate), first)
    first = multiply_add(load(tables, at + 3 * WIDTH, _LANES), splat(out_of[2 * voxel], rate), first)
    return multiply_add(load(tables, at + 4 * WIDTH, _LANES), splat(out_of[2 * voxel + 1], rate), first)


@lean
def forward(
    start: int, stop: int, layout: Layout, paths: Array, strength: Array, electrons: Array, changes: Array, out: Array
) -> None:
    """Add to out[site of a pose, (exposure, lane)] the scatter of `strength`, attenuated along paths[site, (voxel, 2)].

    If there are `changes` of the paths, also add what they do to the scatter of `electrons`.
    """
    tables, groups, changed = layout.tables, layout.groups, changes if len(changes) else paths
    for piece in range(start, stop):
        for view in range(layout.work[piece, 0], layout.work[piece, 1]):
            source = layout.views[view, 1]
            for own in range(layout.work[piece, 2], layout.work[piece, 3]):
                site, table = layout.views[view, 2] + own, layout.table_of[layout.views[view, 3], own]
                incoming, outgoing, into, out_of, sums = (
                    layout.geometry[source],
                    layout.geometry[site],
                    paths[source],
                    paths[site],
                    out[own],
                )
                for entry in range(index(layout.views[view, 0]), layout.views[view + 1, 0]):
                    voxel = index(layout.voxel[index(entry)])
                    changing, seen = len(changes) > 0 and electrons[voxel] != 0.0, outgoing[4 * voxel + 3]
                    if seen == 0.0 or not (changing or strength[voxel] != 0.0):
                        continue
                    first = (table * ANGLES + _angle(incoming, outgoing, voxel)) * groups
                    for group in range(groups):
                        at = (first + group) * 5 * WIDTH
                        kept = multiply(
                            load(tables, at, _LANES), exponential(_log_share(tables, at, into, out_of, voxel))
                        )
                        amount = splat(seen * strength[voxel], kept)
                        if changing:
                            change = _log_share(tables, at, changed[source], changed[site], voxel)
                            amount = multiply_add(change, splat(seen * electrons[voxel], kept), amount)
                        kept = multiply(kept, amount)
                        for beam in range(layout.first_beam[index(entry)], layout.first_beam[index(entry + 1)]):
                            target, photons = (
                                (layout.exposure[index(beam)] * groups + group) * WIDTH,
                                layout.fluence[index(beam)],
                            )
                            store(sums, target, multiply_add(kept, splat(photons, kept), load(sums, target, _LANES)))


@lean
def backward(
    start: int,
    stop: int,
    layout: Layout,
    paths: Array,
    electrons: Array,
    values: Array,
    by_entry: Array,
    by_path: Array,
    block: int,
) -> None:
    """The adjoint of `forward`.

    by_entry[block of sites, (entry, 3)] gets the parts for the strength and the paths in; by_path, for the paths out.
    """
    tables, groups = layout.tables, layout.groups
    zero = splat(0.0, load(tables, 0, _LANES))
    for piece in range(start, stop):
        sums = by_entry[layout.work[piece, 2] // block]
        for view in range(layout.work[piece, 0], layout.work[piece, 1]):
            source = layout.views[view, 1]
            for own in range(layout.work[piece, 2], layout.work[piece, 3]):
                site, table = layout.views[view, 2] + own, layout.table_of[layout.views[view, 3], own]
                incoming, outgoing, into, out_of = (
                    layout.geometry[source],
                    layout.geometry[site],
                    paths[source],
                    paths[site],
                )
                readings, leaving = values[own], by_path[site]
                for each in range(layout.views[view, 0], layout.views[view + 1, 0]):
                    entry = index(each)
                    voxel = index(layout.voxel[entry])
                    seen = outgoing[4 * voxel + 3]
                    if seen == 0.0:
                        continue
                    first = (table * ANGLES + _angle(incoming, outgoing, voxel)) * groups
                    plain = in_p = in_c = out_p = out_c = zero
                    for group in range(groups):
                        at, value = (first + group) * 5 * WIDTH, zero
                        for beam in range(layout.first_beam[entry], layout.first_beam[entry + 1]):
                            target, photons = (
                                (layout.exposure[index(beam)] * groups + group) * WIDTH,
                                layout.fluence[index(beam)],
                            )
                            value = multiply_add(load(readings, target, _LANES), splat(photons, zero), value)
                        kept = multiply(
                            load(tables, at, _LANES), exponential(_log_share(tables, at, into, out_of, voxel))
                        )
                        plain, value = multiply_add(kept, value, plain), multiply(kept, value)
                        in_p = multiply_add(load(tables, at + WIDTH, _LANES), value, in_p)
                        in_c = multiply_add(load(tables, at + 2 * WIDTH, _LANES), value, in_c)
                        out_p = multiply_add(load(tables, at + 3 * WIDTH, _LANES), value, out_p)
                        out_c = multiply_add(load(tables, at + 4 * WIDTH, _LANES), value, out_c)
                    sums[3 * entry] += seen * total(plain)
                    if electrons[voxel] != 0.0:
                        scale = seen * electrons[voxel]
                        sums[3 * entry + 1] += scale * total(in_p)
                        sums[3 * entry + 2] += scale * total(in_c)
                        leaving[2 * voxel] += scale * total(out_p)
                        leaving[2 * voxel + 1] += scale * total(out_c)


@kernel
def counted_by_angle(
    tables: Tables, energies: Array, cells: EnergyCells, rows: Array, electrons: int, coherent: bool
) -> Array:
    """For material 0, as (2, ANGLES, channels, energies): counts per photon, mm and steradian; and those times E′."""
    out = np.zeros((2, ANGLES, rows.shape[1], len(energies)))
    for angle in range(ANGLES):
        cosine = 1.0 - 2.0 * ((angle + 0.5) / ANGLES) ** 2
        for line, energy in enumerate(energies):
            free, tried = np.zeros(max(electrons, 1)), 0
            for electron in range(electrons):
                free[tried] = doppler_energy(tables.electrons, 0, (electron + 0.5) / electrons, energy, cosine)
                tried += free[tried] > 0.0
            if tried == 0:
                free[0], tried = energy * compton_ratio(energy, cosine), 1
            for outcome in range(tried + coherent):
                after, process = (free[outcome], COMPTON) if outcome < tried else (energy, COHERENT)
                weight = per_steradian(tables, process, 0, energy, cosine) / (tried if outcome < tried else 1)
                cell = cell_of(cells, after)
                for channel in range(rows.shape[1]):
                    out[0, angle, channel, line] += weight * rows[cell, channel]
                    out[1, angle, channel, line] += weight * rows[cell, channel] * after
    return out
