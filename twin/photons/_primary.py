"""The kernel of polychromatic transmission through exact shapes."""

import math
from typing import NamedTuple

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import helper, index, inline, kernel, lean
from twin.hardware.detectors._acceptance import dim_spectrum
from twin.hardware.detectors._slant import gain
from twin.photons._pooling import Pools, add_passing, add_pooled, set_depth
from twin.scene._many_rays import ROW, Paths, Room, trace
from twin.scene._solids import Solids, Triple, point_under, vector_under

_ONE_SPECTRUM = 0.02  # the range of the filters' optical depth, for soft photons, up to which a pixel's rays share it


class Spectral(NamedTuple):
    """Everything that depends on energy, along the last axis."""

    photons: Array
    filters: Array  # (terms, energies): the source's shading, the obstacles' materials, then the world's
    walls: Array  # attenuation coefficients, like the next
    materials: Array  # (materials, energies), less the world's, which they take the place of
    guides: Array  # (2, materials): those at a typical energy, and at a soft one
    filter_guides: Array  # (2, terms)
    response: Array  # (columns, energies)
    worth: Array  # of a photon, in all channels together
    slant: Array  # `DetectionChain.slant_tables`
    layer_of_column: Array


class Bundles(NamedTuple):
    """The rays of some pixels. Arrays are (pixels, rays, …), but for the last two, which go by ray."""

    pixels: Array
    starts: Array
    ends: Array
    shares: Array
    filtered: Array
    secants: Array  # (pixels,)
    nominal: Array  # a ray's share of an evenly lit pixel
    instant: Array  # among an exposure's poses


class Found(NamedTuple):
    """Arrays (pixels, 1 + exposures, …). The first is without the phantom."""

    tallies: Array
    # Of the share that each ray passes at a typical energy; without the phantom, of its part of the reading.
    jumps: Array  # the largest gap, over the root of the highest value, so that it counts as it does beside noise
    means: Array  # without the phantom, 1/(the number of rays that count)


class Pixel(NamedTuple):
    """One thread's room for the pixel in hand. The first arrays go by its rays that are traced."""

    live: Array  # their places among all its rays
    instant: Array
    weights: Array
    boosts: Array
    values: Array
    cells: Array
    rays: Array  # start, heading and length
    spectra: Array
    depths: Array  # as `_depths` sets them, for the rays of the exposures that are `waiting`
    waiting: Array
    filtered: Array
    gains: Array
    arriving: Array
    through: Array
    depth: Array

    @staticmethod
    def empty(rays: int, spectral: Spectral) -> "Pixel":
        energies = len(spectral.photons)
        return Pixel(
            *np.empty((2, rays), np.int64),
            *np.empty((3, rays)),
            *(np.empty(shape) for shape in ((2, rays), (rays, 7), (rays, energies), (3, rays + ROW))),
            np.empty(ROW, np.int64),
            np.empty(len(spectral.filters)),
            np.ones((max(len(spectral.slant), 1), energies)),
            *np.empty((3, energies)),
        )  # type: ignore[call-arg]


@inline
def _ray(bundles: Bundles, lit: int, ray: int) -> tuple[Triple, Triple, float]:
    starts, ends = bundles.starts, bundles.ends
    start = starts[lit, ray, 0], starts[lit, ray, 1], starts[lit, ray, 2]
    x, y, z = ends[lit, ray, 0] - start[0], ends[lit, ray, 1] - start[1], ends[lit, ray, 2] - start[2]
    length = math.sqrt(x * x + y * y + z * z)
    return start, (x / length, y / length, z / length), length


@helper
def _add_filtered(photons: Array, scale: float, rates: Array, paths: Array, depth: Array, out: Array) -> None:
    depth[:] = 0.0
    for term in range(len(paths)):
        for energy in range(len(depth) if paths[term] else 0):
            depth[energy] += paths[term] * rates[term, energy]
    add_passing(photons, scale, depth, out)


@helper
def _largest_gap(values: Array, weights: Array, count: int, cells: Array) -> tuple[float, float]:
    """As in `Found`, with each value as far from the mean as its weight makes it count; and that mean.

    The largest gap is never inside one of as many equal cells as there are values, so they need no sorting.
    """
    mean, most, low, high = 0.0, 1e-300, np.inf, -np.inf
    for at in range(count):
        mean, most = mean + weights[at] * values[at], max(most, values[at])
    for at in range(count):
        values[at] = (values[at] - mean) * weights[at] * count
        low, high, cells[0, at], cells[1, at] = min(low, values[at]), max(high, values[at]), np.inf, -np.inf
    if not high - low > 1e-12:
        return 0.0, mean
    for at in range(count):
        cell = index(min(int((values[at] - low) / (high - low) * count), count - 1))
        cells[0, cell], cells[1, cell] = min(cells[0, cell], values[at]), max(cells[1, cell], values[at])
    gap = 0.0
    for cell in range(count):
        if cells[0, cell] < np.inf:
            gap, low = max(gap, cells[0, cell] - low), cells[1, cell]
    return gap / math.sqrt(most), mean


@helper
def _thinned(weights: Array, thinning: bool, live: Array, boosts: Array) -> int:
    """List the rays to trace, and set `weights` to their shares. Of faint rays, a few stand for all."""
    whole = most = 0.0
    for weight in weights:
        whole, most = whole + weight, max(most, weight)
    faint = min(most / 32, whole / 2048) if thinning else 0.0
    count, owed = 0, faint / 2
    for ray in range(len(weights)):
        weight = weights[ray]
        owed += weight if weight < faint else 0.0
        if weight > 0.0 and (weight >= faint or owed >= faint):
            owed -= faint if weight < faint else 0.0
            live[count], boosts[count], weights[count] = ray, max(faint / weight, 1.0), max(weight, faint)
            count += 1
    whole = 0.0
    for at in range(count):
        whole += weights[at]
    for at in range(count):
        weights[at] /= whole
    return count


@helper
def _one_spectrum(spectral: Spectral, bundles: Bundles, lit: int, mean: Array, weights: Array) -> bool:
    """Whether the rays' filters are alike. If so, set their `mean` paths, and each ray's photons behind those."""
    shares, paths, guides = bundles.shares[lit], bundles.filtered[lit], spectral.filter_guides
    spread, whole = 0.0, shares.sum() + 1e-300
    weights[:] = 0.0
    for term in range(len(mean)):
        low, high, total = np.inf, -np.inf, 0.0
        for ray in range(len(shares)):
            if shares[ray] > 0.0:
                path = paths[ray, term]
                low, high, total = min(low, path), max(high, path), total + shares[ray] * path
        spread, mean[term] = spread + max(high - low, 0.0) * guides[1, term], total / whole
        for ray in range(len(shares)):
            weights[ray] += (mean[term] - paths[ray, term]) * guides[0, term]
    for ray in range(len(shares)):
        weights[ray] = shares[ray] * simd.exp(min(weights[ray], 1.0)) if shares[ray] > 0.0 else 0.0
    return spread < _ONE_SPECTRUM


@helper
def _each_spectrum(
    spectral: Spectral,
    bundles: Bundles,
    lit: int,
    axes: Array,
    plates: Array,
    depth: Array,
    spectra: Array,
    weights: Array,
) -> None:
    """Set each ray's photons, and their worth."""
    spectra[:], weights[:] = 0.0, 0.0
    for ray in range(len(weights)):
        share = bundles.shares[lit, ray]
        if share > 0.0:
            _add_filtered(spectral.photons, share, spectral.filters, bundles.filtered[lit, ray], depth, spectra[ray])
            x, y, z = _ray(bundles, lit, ray)[1]
            pixel, weight = bundles.pixels[lit], 0.0
            dim_spectrum(axes, pixel, plates, -x, -y, -z, spectral.walls, spectra[ray])
            for energy in range(len(depth)):
                weight += spectra[ray, energy] * spectral.worth[energy]
            weights[ray] = weight


@inline
def _place(own: Array, instants: Array, count: int, poses: Array, first_pose: int, rays: Array, first: int) -> None:
    """Move a pixel's `own` rays into the phantom's frame."""
    for at in range(count):
        pose, to = index(first_pose + instants[at]), index(first + at)
        rays[0, to], rays[1, to], rays[2, to] = point_under(poses, pose, (own[at, 0], own[at, 1], own[at, 2]))
        rays[3, to], rays[4, to], rays[5, to] = vector_under(poses, pose, (own[at, 3], own[at, 4], own[at, 5]))
        rays[6, to] = own[at, 6]


@inline
def _depths(paths: Paths, count: int, guides: Array, out: Array) -> None:
    """Each ray's optical depth at the typical and at the soft energy, and the share that it passes at the first."""
    for at in range(count):
        typical = soft = 0.0
        for path in range(paths.counts[at]):
            material, length = index(paths.materials[at, path]), paths.lengths[at, path]
            typical, soft = typical + length * guides[0, material], soft + length * guides[1, material]
        out[0, at], out[1, at] = typical, soft
    for at in range(count):
        out[2, at] = simd.exp(-out[0, at])


@inline
def _read(photons: Array, gains: Array, response: Array, layer_of_column: Array, out: Array) -> None:
    for column in range(len(response)):
        total, layer = 0.0, layer_of_column[column]
        for energy in range(len(photons)):
            total += photons[energy] * gains[layer, energy] * response[column, energy]
        out[column] = total


@inline
def _prepare(
    bundles: Bundles, lit: int, spectral: Spectral, axes: Array, plates: Array, sparing: bool, own: Pixel, found: Found
) -> tuple[int, bool]:
    """Fill `own`, and `found` without the phantom. Returns how many rays to trace, and if they share a spectrum."""
    weights, arriving, in_air = own.weights, own.arriving, found.jumps.shape[1] == 1
    shared = (
        sparing and not (plates[0, 0] or plates[1, 0]) and _one_spectrum(spectral, bundles, lit, own.filtered, weights)
    )
    if not shared:
        _each_spectrum(spectral, bundles, lit, axes, plates, own.depth, own.spectra, weights)
    whole, squares, arriving[:] = weights.sum(), 0.0, 0.0
    for ray in range(len(weights)):
        share = weights[ray] / (whole + 1e-300)
        own.values[ray], squares = share / bundles.nominal[ray], squares + share * share
    if in_air:
        found.jumps[lit, 0] = _largest_gap(own.values, bundles.nominal, len(weights), own.cells)[0]
    found.means[lit, 0], count = squares, _thinned(weights, sparing and not in_air, own.live, own.boosts)
    if shared:
        _add_filtered(spectral.photons, whole, spectral.filters, own.filtered, own.depth, arriving)
    for at in range(0 if shared else count):
        for energy in range(len(arriving)):
            own.spectra[at, energy] = own.spectra[own.live[at], energy] * own.boosts[at]
            arriving[energy] += own.spectra[at, energy]
    for layer in range(len(spectral.slant)):
        for energy in range(len(arriving)):
            own.gains[layer, energy] = gain(spectral.slant, layer, energy, bundles.secants[lit])
    _read(arriving, own.gains, spectral.response, spectral.layer_of_column, found.tallies[lit, 0])
    for at in range(0 if in_air else count):
        origin, heading, length = _ray(bundles, lit, own.live[at])
        own.rays[at, 0], own.rays[at, 1], own.rays[at, 2] = origin
        own.rays[at, 3], own.rays[at, 4], own.rays[at, 5] = heading
        own.rays[at, 6], own.instant[at] = length, bundles.instant[own.live[at]]
    return count, shared


@lean
def transmit(
    start: int,
    stop: int,
    bundles: Bundles,
    wanted: Array,
    poses: Array,
    solids: Solids,
    spectral: Spectral,
    axes: Array,
    plates: Array,
    sparing: bool,
    found: Found,
    own: Pixel,
    space: Room,
    pool: Pools,
) -> None:
    """Fill `found`, which starts as zeros, where wanted[pixel, exposure]. `poses` has each exposure's instants in turn.

    If `sparing`, faint rays are thinned out, and rays that cross much the same matter are summed as one.
    """
    views, rates, depths, through = wanted.shape[1], spectral.materials, own.depths, own.through
    instants = len(poses) // max(views, 1)
    for lit in range(start, stop):
        count, shared = _prepare(bundles, lit, spectral, axes, plates, sparing, own, found)
        waiting = 0
        for latest in range(views if count else 0):
            if wanted[lit, latest]:
                _place(own.rays, own.instant, count, poses, latest * instants, space.rays, waiting * count)
                own.waiting[waiting], waiting = latest, waiting + 1
            if not waiting or ((waiting + 1) * count <= ROW and latest < views - 1):
                continue
            trace(solids, waiting * count, space)
            _depths(space.paths, waiting * count, spectral.guides, depths)
            for turn in range(waiting):
                view, first, clear = 1 + own.waiting[turn], turn * count, True
                for at in range(count):
                    own.values[at], clear = depths[2, index(first + at)], clear & (depths[1, index(first + at)] == 0.0)
                if clear:
                    found.means[lit, view] = 1.0
                    for column in range(found.tallies.shape[2]):
                        found.tallies[lit, view, column] = found.tallies[lit, 0, column]
                    continue
                found.jumps[lit, view], found.means[lit, view] = _largest_gap(own.values, own.weights, count, own.cells)
                through[:] = 0.0
                if sparing:
                    add_pooled(
                        pool,
                        space.paths,
                        depths,
                        first,
                        count,
                        own.weights,
                        shared,
                        own.arriving,
                        own.spectra,
                        rates,
                        through,
                    )
                for at in range(0 if sparing else count):
                    set_depth(space.paths, first + at, 1.0, rates, own.depth)
                    add_passing(own.spectra[at], 1.0, own.depth, through)
                _read(through, own.gains, spectral.response, spectral.layer_of_column, found.tallies[lit, view])
            waiting = 0


@kernel
def enter(found: Array, in_air: Array, pixels: Array, wanted: Array, out: Array) -> None:
    """Set out[exposure, pixel] to the pixel's tallies in air, times the share of them that its rays have found."""
    for view in range(wanted.shape[1]):
        for lit in range(len(pixels)):
            for column in range(found.shape[2] if wanted[lit, view] else 0):
                part, whole = found[lit, 1 + view, column], found[lit, 0, column]
                share = (
                    1.0 if part == whole else part / whole if whole else 0.0
                )  # a clear pixel reads exactly as in air
                out[view, pixels[lit], column] = share * in_air[lit, column]
