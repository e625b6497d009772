"""The kernels of Compton scatter on a grid.

A site is a source, or a pixel or part of one, at one pose. A view is one source site with the voxels that its beams
light, which are its entries. A lane is one node of one channel's energy sum.
"""

import math
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import index, inline, kernel
from twin.base.simd import exponential, load, multiply, multiply_add, splat, store, total
from twin.hardware.detectors._response_table import EnergyCells, cell_of
from twin.physics._lookup import COHERENT, COMPTON, Tables, compton_ratio, doppler_energy, per_steradian

WIDTH = 8
BLOCK = 25  # sites in one piece of work
ANGLES = 512  # even steps of sin(θ/2)
_LANES = (0,) * WIDTH


class Layout(NamedTuple):
    work: Array  # (pieces, 4): the first view and the one past the last, and likewise for the sites of one pose
    views: Array  # (views + 1, 4): first entry, source site, first detector site of its pose, source
    voxel: Array  # (entries,)
    first_beam: Array  # (entries + 1,), into the next two
    exposure: Array
    fluence: Array  # photons times their path in the voxel
    angles: Array  # (blocks of sites, entries, sites in a block), in the order of use, so that memory streams
    seen: Array  # likewise: the solid angle that counts
    table_of: Array  # (sources, sites of one pose)
    # (tables · ANGLES · groups · 5 · WIDTH,): a lane's weight, then minus the two basis functions in, and out
    tables: Array
    groups: int


@kernel
def tabulate(start: int, stop: int, layout: Layout, geometry: Array) -> None:
    """Fill `angles` and `seen` from geometry[site, voxel]: the direction to the site, and its solid angle."""
    for piece in range(start, stop):
        low, block = layout.work[piece, 2], layout.work[piece, 2] // BLOCK
        for view in range(layout.work[piece, 0], layout.work[piece, 1]):
            source = layout.views[view, 1]
            for entry in range(layout.views[view, 0], layout.views[view + 1, 0]):
                for own in range(layout.work[piece, 3] - low):
                    site, voxel, alike = layout.views[view, 2] + low + own, layout.voxel[entry], 0.0
                    for axis in range(3):
                        alike += geometry[source, voxel, axis] * geometry[site, voxel, axis]
                    angle = min(int(math.sqrt(abs(0.5 + 0.5 * alike)) * ANGLES), ANGLES - 1)
                    layout.angles[block, entry, own], layout.seen[block, entry, own] = angle, geometry[site, voxel, 3]


@inline
def _log_share(tables: Array, at: int, paths: Array, source: int, site: int, voxel: int) -> object:
    rate = load(tables, at + WIDTH, _LANES)
    first = multiply(rate, splat(paths[source, 2 * voxel], rate))
    first = multiply_add(load(tables, at + 2 * WIDTH, _LANES), splat(paths[source, 2 * voxel + 1], rate), first)
    first = multiply_add(load(tables, at + 3 * WIDTH, _LANES), splat(paths[site, 2 * voxel], rate), first)
    return multiply_add(load(tables, at + 4 * WIDTH, _LANES), splat(paths[site, 2 * voxel + 1], rate), first)


@inline
def _shares(
    layout: Layout, paths: Array, view: int, entry: int, low: int, count: int, firsts: Array, out: Array
) -> None:
    """Set `out` to each lane's weight, attenuation and solid angle, and `firsts` to each site's place in the tables.

    Short loops run faster than one long one, since the processor can overlap their turns.
    """
    source, first_site, table_of = (
        index(layout.views[view, 1]),
        layout.views[view, 2] + low,
        layout.table_of[layout.views[view, 3]],
    )
    tables, groups, voxel = layout.tables, layout.groups, index(layout.voxel[entry])
    angles, seen = layout.angles[low // BLOCK, entry], layout.seen[low // BLOCK, entry]
    for own in range(count):
        firsts[own] = (table_of[low + own] * ANGLES + np.int64(angles[own])) * groups
    for group in range(groups):
        for own in range(count):
            depth = _log_share(tables, (firsts[own] + group) * 5 * WIDTH, paths, source, index(first_site + own), voxel)
            store(out, (own * groups + group) * WIDTH, depth)
        for own in range(count):
            at, weight = (own * groups + group) * WIDTH, load(tables, (firsts[own] + group) * 5 * WIDTH, _LANES)
            store(out, at, multiply(multiply(weight, splat(seen[own], weight)), exponential(load(out, at, _LANES))))


@kernel
def forward(
    start: int, stop: int, layout: Layout, paths: Array, strength: Array, electrons: Array, changes: Array, out: Array
) -> None:
    """Add to out[exposure, (site of a pose, lane)] the scatter of `strength`, attenuated along paths[site, (voxel, 2)].

    If there are `changes` of the paths, also add what they do to the scatter of `electrons`.
    """
    tables, groups = layout.tables, layout.groups
    firsts, shares = np.empty(BLOCK, np.int64), np.empty(BLOCK * groups * WIDTH, out.dtype)
    zero = splat(0.0, load(tables, 0, _LANES))
    for piece in range(start, stop):
        low, count = index(layout.work[piece, 2]), layout.work[piece, 3] - layout.work[piece, 2]
        for view in range(layout.work[piece, 0], layout.work[piece, 1]):
            for entry in range(layout.views[view, 0], layout.views[view + 1, 0]):
                voxel = index(layout.voxel[entry])
                changing, amount = len(changes) > 0 and electrons[voxel] != 0.0, strength[voxel] * 1.0
                if not (changing or amount != 0.0):
                    continue
                _shares(layout, paths, view, entry, low, count, firsts, shares)
                if changing:
                    source, first_site = index(layout.views[view, 1]), layout.views[view, 2] + low
                    for group in range(groups):
                        for own in range(count):
                            at, table = (own * groups + group) * WIDTH, (firsts[own] + group) * 5 * WIDTH
                            change = _log_share(tables, table, changes, source, index(first_site + own), voxel)
                            change = multiply_add(change, splat(electrons[voxel], zero), splat(amount, zero))
                            store(shares, at, multiply(load(shares, at, _LANES), change))
                    amount = 1.0
                for beam in range(layout.first_beam[entry], layout.first_beam[entry + 1]):
                    _add(
                        out,
                        layout.exposure[beam] * out.shape[1] + low * groups * WIDTH,
                        layout.fluence[beam] * amount,
                        shares,
                        0,
                        count * groups,
                    )


@inline
def _add(target: Array, start: int, weight: float, source: Array, first: int, vectors: int) -> None:
    """Both arrays are addressed as if flat."""
    for vector in range(vectors):
        values, at = load(source, first + vector * WIDTH, _LANES), start + vector * WIDTH
        store(target, at, multiply_add(values, splat(weight, values), load(target, at, _LANES)))


@kernel
def backward(
    start: int,
    stop: int,
    layout: Layout,
    paths: Array,
    electrons: Array,
    values: Array,
    by_entry: Array,
    by_path: Array,
) -> None:
    """The adjoint of `forward`.

    by_entry[block of sites, (entry, 3)] gets the parts for the strength and the paths in; by_path, for the paths out.
    """
    tables, groups = layout.tables, layout.groups
    firsts, shares = np.empty(BLOCK, np.int64), np.empty(BLOCK * groups * WIDTH, values.dtype)
    gathered, zero = np.zeros_like(shares), splat(0.0, load(tables, 0, _LANES))
    for piece in range(start, stop):
        low, count = index(layout.work[piece, 2]), layout.work[piece, 3] - layout.work[piece, 2]
        block = low // BLOCK
        for view in range(layout.work[piece, 0], layout.work[piece, 1]):
            first_site = layout.views[view, 2] + low
            for entry in range(layout.views[view, 0], layout.views[view + 1, 0]):
                voxel = index(layout.voxel[entry])
                _shares(layout, paths, view, entry, low, count, firsts, shares)
                for beam in range(layout.first_beam[entry], layout.first_beam[entry + 1]):
                    _add(
                        gathered,
                        0,
                        layout.fluence[beam],
                        values,
                        layout.exposure[beam] * values.shape[1] + low * groups * WIDTH,
                        count * groups,
                    )
                plain = in_p = in_c = zero
                for vector in range(count * groups):
                    share, value = load(shares, vector * WIDTH, _LANES), load(gathered, vector * WIDTH, _LANES)
                    plain = multiply_add(share, value, plain)
                    store(shares, vector * WIDTH, multiply(share, value))
                    store(gathered, vector * WIDTH, zero)
                matter = electrons[voxel]
                for own in range(count if matter != 0.0 else 0):
                    site, out_p, out_c = index(first_site + own), zero, zero
                    for group in range(groups):
                        at, value = (
                            (firsts[own] + group) * 5 * WIDTH,
                            load(shares, (own * groups + group) * WIDTH, _LANES),
                        )
                        in_p = multiply_add(load(tables, at + WIDTH, _LANES), value, in_p)
                        in_c = multiply_add(load(tables, at + 2 * WIDTH, _LANES), value, in_c)
                        out_p = multiply_add(load(tables, at + 3 * WIDTH, _LANES), value, out_p)
                        out_c = multiply_add(load(tables, at + 4 * WIDTH, _LANES), value, out_c)
                    by_path[site, 2 * voxel] += matter * total(out_p)
                    by_path[site, 2 * voxel + 1] += matter * total(out_c)
                by_entry[block, 3 * entry] = total(plain)
                by_entry[block, 3 * entry + 1], by_entry[block, 3 * entry + 2] = (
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
