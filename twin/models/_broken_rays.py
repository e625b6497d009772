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
def _first_group(layout: Layout, source: int, site: int, voxel: int, table: int) -> int:
    geometry, at = layout.geometry, 4 * voxel
    alike = geometry[source, at] * geometry[site, at] + geometry[source, at + 1] * geometry[site, at + 1]
    alike += geometry[source, at + 2] * geometry[site, at + 2]
    angle = min(int(math.sqrt(abs(np.float32(ANGLES**2 / 2) * (alike + np.float32(1))))), ANGLES - 1)
    return (table * ANGLES + angle) * layout.groups


@inline
def _log_share(tables: Array, at: int, paths: Array, source: int, site: int, voxel: int) -> object:
    rate = load(tables, at + WIDTH, _LANES)
    first = multiply(rate, splat(paths[source, 2 * voxel], rate))
    first = multiply_add(load(tables, at + 2 * WIDTH, _LANES), splat(paths[source, 2 * voxel + 1], rate), first)
    first = multiply_add(load(tables, at + 3 * WIDTH, _LANES), splat(paths[site, 2 * voxel], rate), first)
    return multiply_add(load(tables, at + 4 * WIDTH, _LANES), splat(paths[site, 2 * voxel + 1], rate), first)


@lean
def forward(
    start: int,
    stop: int,
    layout: Layout,
    paths: Array,
    strength: Array,
    electrons: Array,
    changes: Array,
    kept: Array,
    out: Array,
) -> None:
    """Add to out[exposure, (site of a pose, lane)] the scatter of `strength`, attenuated along paths[site, (voxel, 2)].

    If there are `changes` of the paths, also add what they do to the scatter of `electrons`. `kept` is working memory.
    """
    tables, groups, lanes = layout.tables, layout.groups, layout.groups * WIDTH
    for piece in range(start, stop):
        low, count, row = index(layout.work[piece, 2]), layout.work[piece, 3] - layout.work[piece, 2], kept[piece]
        for view in range(layout.work[piece, 0], layout.work[piece, 1]):
            source, first_site, table_of = (
                index(layout.views[view, 1]),
                layout.views[view, 2] + low,
                layout.table_of[layout.views[view, 3]],
            )
            for entry in range(layout.views[view, 0], layout.views[view + 1, 0]):
                voxel = index(layout.voxel[entry])
                changing = len(changes) > 0 and electrons[voxel] != 0.0
                if not (changing or strength[voxel] != 0.0):
                    continue
                for own in range(count):
                    site = index(first_site + own)
                    first, seen = (
                        _first_group(layout, source, site, voxel, table_of[low + own]),
                        layout.geometry[site, 4 * voxel + 3],
                    )
                    for group in range(groups):
                        at = (first + group) * 5 * WIDTH
                        share = multiply(
                            load(tables, at, _LANES), exponential(_log_share(tables, at, paths, source, site, voxel))
                        )
                        amount = splat(seen * strength[voxel], share)
                        if changing:
                            change = _log_share(tables, at, changes, source, site, voxel)
                            amount = multiply_add(change, splat(seen * electrons[voxel], share), amount)
                        store(row, own * lanes + group * WIDTH, multiply(share, amount))
                for beam in range(layout.first_beam[entry], layout.first_beam[entry + 1]):
                    sums, photons = out[layout.exposure[beam]], splat(layout.fluence[beam], load(row, 0, _LANES))
                    for group in range(count * groups):
                        at = low * lanes + group * WIDTH
                        store(sums, at, multiply_add(load(row, group * WIDTH, _LANES), photons, load(sums, at, _LANES)))


@lean
def backward(
    start: int,
    stop: int,
    layout: Layout,
    paths: Array,
    electrons: Array,
    values: Array,
    kept: Array,
    by_entry: Array,
    by_path: Array,
    block: int,
) -> None:
    """The adjoint of `forward`.

    by_entry[block of sites, (entry, 3)] gets the parts for the strength and the paths in; by_path, for the paths out.
    """
    tables, groups, lanes = layout.tables, layout.groups, layout.groups * WIDTH
    zero = splat(0.0, load(tables, 0, _LANES))
    for piece in range(start, stop):
        low, count, row = index(layout.work[piece, 2]), layout.work[piece, 3] - layout.work[piece, 2], kept[piece]
        sums = by_entry[low // block]
        for view in range(layout.work[piece, 0], layout.work[piece, 1]):
            source, first_site, table_of = (
                index(layout.views[view, 1]),
                layout.views[view, 2] + low,
                layout.table_of[layout.views[view, 3]],
            )
            for entry in range(layout.views[view, 0], layout.views[view + 1, 0]):
                voxel = index(layout.voxel[entry])
                for group in range(count * groups):
                    store(row, group * WIDTH, zero)
                for beam in range(layout.first_beam[entry], layout.first_beam[entry + 1]):
                    readings, photons = values[layout.exposure[beam]], splat(layout.fluence[beam], zero)
                    for group in range(count * groups):
                        at = group * WIDTH
                        store(
                            row,
                            at,
                            multiply_add(load(readings, low * lanes + at, _LANES), photons, load(row, at, _LANES)),
                        )
                plain = in_p = in_c = zero
                matter = electrons[voxel]
                for own in range(count):
                    site, out_p, out_c = index(first_site + own), zero, zero
                    first = _first_group(layout, source, site, voxel, table_of[low + own])
                    for group in range(groups):
                        at = (first + group) * 5 * WIDTH
                        share = multiply(
                            load(tables, at, _LANES), exponential(_log_share(tables, at, paths, source, site, voxel))
                        )
                        value = multiply(
                            load(row, own * lanes + group * WIDTH, _LANES),
                            splat(layout.geometry[site, 4 * voxel + 3], zero),
                        )
                        plain = multiply_add(share, value, plain)
                        if matter != 0.0:
                            value = multiply(share, value)
                            in_p = multiply_add(load(tables, at + WIDTH, _LANES), value, in_p)
                            in_c = multiply_add(load(tables, at + 2 * WIDTH, _LANES), value, in_c)
                            out_p = multiply_add(load(tables, at + 3 * WIDTH, _LANES), value, out_p)
                            out_c = multiply_add(load(tables, at + 4 * WIDTH, _LANES), value, out_c)
                    if matter != 0.0:
                        by_path[site, 2 * voxel] += matter * total(out_p)
                        by_path[site, 2 * voxel + 1] += matter * total(out_c)
                sums[3 * entry], sums[3 * entry + 1], sums[3 * entry + 2] = (
                    total(plain),
                    matter * total(in_p),
                    matter * total(in_c),
                )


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
