"""The kernels of Compton scatter on a grid.

A site is a source, or a pixel or part of one, at one pose. A view is one source site with the voxels that its beams
light, which are its entries. A lane is one node of one channel's energy sum, and a group is WIDTH lanes.

`functions` is any tuple with an item for each basis function. A tuple's length is known at compile time, so the short
loops over the functions are unrolled. paths[site, (voxel, function)] are the images' integrals from site to voxel.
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
Functions = tuple[int, ...]


class Pieces(NamedTuple):
    """Pieces of work: the views of one pose, with one block of its detector sites."""

    first_view: Array
    stop_view: Array
    first_site: Array  # among the detector sites of one pose
    sites: Array  # how many


class Views(NamedTuple):
    first_entry: Array  # (views + 1,)
    source: Array  # its index in the scanner. The view's own number is its source site
    first_detector_site: Array  # of its pose


class Entries(NamedTuple):
    """Lit voxels, view by view, each with the beams that light it."""

    voxel: Array
    first_beam: Array  # (entries + 1,), into the next two
    exposure: Array
    fluence: Array  # photons times their path in the voxel


class BrokenRays(NamedTuple):
    """All that does not depend on the images."""

    pieces: Pieces
    views: Views
    entries: Entries
    angles: Array  # (blocks of sites, entries, sites in a block), in the order of use, so that memory streams
    seen: Array  # likewise: the solid angle that counts
    table_of: Array  # (sources, sites of one pose)
    # Flat, for each table, angle and group: the lanes' weights, minus each basis function on the way in, and likewise
    # on the way out.
    tables: Array
    groups: int


@kernel
def tabulate(start: int, stop: int, rays: BrokenRays, directions: Array, solid_angles: Array) -> None:
    """Fill `angles` and `seen`, from directions[site, voxel] towards each site, and solid_angles[site, voxel]."""
    pieces, views = rays.pieces, rays.views
    for piece in range(start, stop):
        low = pieces.first_site[piece]
        for view in range(pieces.first_view[piece], pieces.stop_view[piece]):
            for entry in range(views.first_entry[view], views.first_entry[view + 1]):
                for own in range(pieces.sites[piece]):
                    site, voxel, alike = views.first_detector_site[view] + low + own, rays.entries.voxel[entry], 0.0
                    for axis in range(3):
                        alike += directions[view, voxel, axis] * directions[site, voxel, axis]
                    half_sine = math.sqrt(abs(0.5 + 0.5 * alike))
                    rays.angles[low // BLOCK, entry, own] = min(int(half_sine * ANGLES), ANGLES - 1)
                    rays.seen[low // BLOCK, entry, own] = solid_angles[site, voxel]


@inline
def _weights(tables: Array, functions: Functions, group: int) -> object:
    return load(tables, group * (1 + 2 * len(functions)) * WIDTH, _LANES)


@inline
def _rates_in(tables: Array, functions: Functions, group: int, function: int) -> object:
    return load(tables, (group * (1 + 2 * len(functions)) + 1 + function) * WIDTH, _LANES)


@inline
def _rates_out(tables: Array, functions: Functions, group: int, function: int) -> object:
    return _rates_in(tables, functions, group, len(functions) + function)


@inline
def _log_share(
    tables: Array, functions: Functions, group: int, paths: Array, view: int, site: int, voxel: int
) -> object:
    """Minus the optical depth of both legs, for each lane."""
    at, rate = len(functions) * voxel, _rates_in(tables, functions, group, 0)
    log = multiply(rate, splat(paths[view, at], rate))
    for function in range(1, len(functions)):
        log = multiply_add(_rates_in(tables, functions, group, function), splat(paths[view, at + function], log), log)
    for function in range(len(functions)):
        log = multiply_add(_rates_out(tables, functions, group, function), splat(paths[site, at + function], log), log)
    return log


@inline
def _shares(
    rays: BrokenRays,
    functions: Functions,
    paths: Array,
    view: int,
    entry: int,
    low: int,
    count: int,
    firsts: Array,
    out: Array,
) -> None:
    """Set `out` to each lane's weight, attenuation and solid angle, and `firsts` to each site's first group.

    Short loops run faster than one long one, since the processor can overlap their turns.
    """
    first_site, table_of = rays.views.first_detector_site[view] + low, rays.table_of[rays.views.source[view]]
    tables, groups, voxel = rays.tables, rays.groups, index(rays.entries.voxel[entry])
    angles, seen = rays.angles[low // BLOCK, entry], rays.seen[low // BLOCK, entry]
    for own in range(count):
        firsts[own] = (table_of[low + own] * ANGLES + np.int64(angles[own])) * groups
    for group in range(groups):
        for own in range(count):
            log = _log_share(tables, functions, firsts[own] + group, paths, index(view), index(first_site + own), voxel)
            store(out, (own * groups + group) * WIDTH, log)
        for own in range(count):
            at, weight = (own * groups + group) * WIDTH, _weights(tables, functions, firsts[own] + group)
            store(out, at, multiply(multiply(weight, splat(seen[own], weight)), exponential(load(out, at, _LANES))))


@inline
def _add(target: Array, start: int, weight: float, source: Array, first: int, vectors: int) -> None:
    """Both arrays are addressed as if flat."""
    for vector in range(vectors):
        values, at = load(source, first + vector * WIDTH, _LANES), start + vector * WIDTH
        store(target, at, multiply_add(values, splat(weight, values), load(target, at, _LANES)))


@kernel
def forward(
    start: int,
    stop: int,
    rays: BrokenRays,
    functions: Functions,
    paths: Array,
    strength: Array,
    electrons: Array,
    changes: Array,
    out: Array,
) -> None:
    """Add to out[exposure, (site of a pose, lane)] the scatter of `strength`, attenuated along the paths.

    If there are `changes` of the paths, also add what they do to the scatter of `electrons`.
    """
    pieces, views, entries, tables, groups = rays.pieces, rays.views, rays.entries, rays.tables, rays.groups
    firsts, shares = np.empty(BLOCK, np.int64), np.empty(BLOCK * groups * WIDTH, out.dtype)
    zero = splat(0.0, load(tables, 0, _LANES))
    for piece in range(start, stop):
        low, count = index(pieces.first_site[piece]), pieces.sites[piece]
        for view in range(pieces.first_view[piece], pieces.stop_view[piece]):
            first_site = views.first_detector_site[view] + low
            for entry in range(views.first_entry[view], views.first_entry[view + 1]):
                voxel = index(entries.voxel[entry])
                changing, amount = len(changes) > 0 and electrons[voxel] != 0.0, strength[voxel] * 1.0
                if not (changing or amount != 0.0):
                    continue
                _shares(rays, functions, paths, view, entry, low, count, firsts, shares)
                if changing:
                    for group in range(groups):
                        for own in range(count):
                            at, site = (own * groups + group) * WIDTH, index(first_site + own)
                            log = _log_share(tables, functions, firsts[own] + group, changes, index(view), site, voxel)
                            factor = multiply_add(log, splat(electrons[voxel], zero), splat(amount, zero))
                            store(shares, at, multiply(load(shares, at, _LANES), factor))
                    amount = 1.0
                for beam in range(entries.first_beam[entry], entries.first_beam[entry + 1]):
                    at = entries.exposure[beam] * out.shape[1] + low * groups * WIDTH
                    _add(out, at, entries.fluence[beam] * amount, shares, 0, count * groups)


@kernel
def columns(rays: BrokenRays, functions: Functions, paths: Array, places: Array, nodes: int, out: Array) -> None:
    """Add to out[voxel, row] the scatter of a unit strength in each voxel. Pieces share rows, so one thread does all.

    places[site of a pose] is its pixel's first row, the rows from one exposure to the next, and its channels.
    """
    pieces, views, entries, lanes = rays.pieces, rays.views, rays.entries, rays.groups * WIDTH
    firsts, shares = np.empty(BLOCK, np.int64), np.empty(BLOCK * lanes, out.dtype)
    for piece in range(len(pieces.sites)):
        low, count = index(pieces.first_site[piece]), pieces.sites[piece]
        for view in range(pieces.first_view[piece], pieces.stop_view[piece]):
            for entry in range(views.first_entry[view], views.first_entry[view + 1]):
                _shares(rays, functions, paths, view, entry, low, count, firsts, shares)
                column = out[entries.voxel[entry]]
                for beam in range(entries.first_beam[entry], entries.first_beam[entry + 1]):
                    for own in range(count):
                        first, stride, channels = places[index(low + own)]
                        row, fluence = first + stride * entries.exposure[beam], entries.fluence[beam]
                        for node in range(nodes):
                            for channel in range(channels):
                                lane = index(own * lanes + channel * nodes + node)
                                column[index(row + channel)] += fluence * shares[lane]


@kernel
def backward(
    start: int,
    stop: int,
    rays: BrokenRays,
    functions: Functions,
    paths: Array,
    electrons: Array,
    values: Array,
    by_strength: Array,
    by_path_in: Array,
    by_path_out: Array,
) -> None:
    """The adjoint of `forward`. Pieces must write to separate places, so two of the sums go by block of sites.

    by_strength: (blocks, entries). by_path_in: (blocks, (entry, function)). by_path_out: like the paths.
    """
    pieces, views, entries, tables, groups = rays.pieces, rays.views, rays.entries, rays.tables, rays.groups
    firsts, shares = np.empty(BLOCK, np.int64), np.empty(BLOCK * groups * WIDTH, values.dtype)
    gathered, zero = np.zeros_like(shares), splat(0.0, load(tables, 0, _LANES))
    for piece in range(start, stop):
        low, count = index(pieces.first_site[piece]), pieces.sites[piece]
        for view in range(pieces.first_view[piece], pieces.stop_view[piece]):
            first_site = views.first_detector_site[view] + low
            for entry in range(views.first_entry[view], views.first_entry[view + 1]):
                voxel = index(entries.voxel[entry])
                _shares(rays, functions, paths, view, entry, low, count, firsts, shares)
                for beam in range(entries.first_beam[entry], entries.first_beam[entry + 1]):
                    at = entries.exposure[beam] * values.shape[1] + low * groups * WIDTH
                    _add(gathered, 0, entries.fluence[beam], values, at, count * groups)
                plain = zero
                for vector in range(count * groups):
                    share, value = load(shares, vector * WIDTH, _LANES), load(gathered, vector * WIDTH, _LANES)
                    plain = multiply_add(share, value, plain)
                    store(shares, vector * WIDTH, multiply(share, value))
                    store(gathered, vector * WIDTH, zero)
                by_strength[low // BLOCK, entry], matter = total(plain), electrons[voxel]
                for function in range(len(functions) if matter != 0.0 else 0):
                    way_in = zero
                    for own in range(count):
                        way_out = zero
                        for group in range(groups):
                            at, value = firsts[own] + group, load(shares, (own * groups + group) * WIDTH, _LANES)
                            way_in = multiply_add(_rates_in(tables, functions, at, function), value, way_in)
                            way_out = multiply_add(_rates_out(tables, functions, at, function), value, way_out)
                        site = index(first_site + own)
                        by_path_out[site, index(len(functions) * voxel + function)] += matter * total(way_out)
                    by_path_in[low // BLOCK, len(functions) * entry + function] = matter * total(way_in)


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
