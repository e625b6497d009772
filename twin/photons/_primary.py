"""The kernel of polychromatic transmission through exact shapes."""

import math
from typing import NamedTuple

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import helper, index, inline, kernel
from twin.hardware.detectors._acceptance import accepted
from twin.hardware.detectors._slant import gain
from twin.scene._solids import Solids, Triple, path_lengths, point_under, vector_under, workspace

_ALIKE = 0.1  # the range of optical depth, for soft photons, up to which a pixel's rays share one sum over energy


class Spectral(NamedTuple):
    """Everything that depends on energy, along the last axis."""

    photons: Array
    filters: Array  # (terms, energies): the source's shading, the obstacles' materials, then the world's
    walls: Array  # attenuation coefficients, like the next
    materials: Array  # (materials, energies), less the world's, which they take the place of
    guides: Array  # (2, materials): those at a typical energy, and at a soft one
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


@inline
def _ray(bundles: Bundles, lit: int, ray: int) -> tuple[Triple, Triple, float]:
    starts, ends = bundles.starts, bundles.ends
    start = starts[lit, ray, 0], starts[lit, ray, 1], starts[lit, ray, 2]
    x, y, z = ends[lit, ray, 0] - start[0], ends[lit, ray, 1] - start[1], ends[lit, ray, 2] - start[2]
    length = math.sqrt(x * x + y * y + z * z)
    return start, (x / length, y / length, z / length), length


@helper
def _add_transmitted(photons: Array, scale: float, rates: Array, paths: Array, depth: Array, out: Array) -> None:
    clear = True
    for term in range(len(paths)):
        if paths[term] != 0.0:
            for energy in range(len(depth)):
                depth[energy] = (0.0 if clear else depth[energy]) - paths[term] * rates[term, energy]
            clear = False
    if clear:
        for energy in range(len(depth)):
            out[energy] += photons[energy] * scale
    else:
        for energy in range(len(depth)):
            out[energy] += (
                photons[energy] * scale * simd.exp(min(depth[energy], 600.0))
            )  # a vacuum in air has a negative depth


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
def _pooled(paths: Array, weights: Array, count: int, guides: Array, mean: Array) -> float:
    """Set the `mean` paths, and return their optical depth; or −1 if the rays differ too much to go by them."""
    spread = depth = 0.0
    for material in range(len(mean)):
        low, high, mean[material] = np.inf, 0.0, 0.0
        for at in range(count):
            path = paths[at, material]
            low, high, mean[material] = min(low, path), max(high, path), mean[material] + weights[at] * path
        spread, depth = spread + (high - low) * abs(guides[1, material]), depth + mean[material] * guides[0, material]
    return depth if spread < _ALIKE and depth < 100.0 else -1.0


@helper
def _read(photons: Array, gains: Array, response: Array, layer_of_column: Array, out: Array) -> None:
    for column in range(len(response)):
        total, layer = 0.0, layer_of_column[column]
        for energy in range(len(photons)):
            total += photons[energy] * gains[layer, energy] * response[column, energy]
        out[column] = total


@kernel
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
) -> None:
    """Fill `found` where wanted[pixel, exposure]. `poses` holds those of each exposure's instants in turn.

    If `sparing`, faint rays are thinned out, and rays that cross much the same matter are summed as one.
    """
    photons, filters, walls, attenuation, guides, response, worth, slant, layer_of_column = spectral
    energies, rays, views = len(photons), bundles.shares.shape[1], wanted.shape[1]
    spectra, gains = np.empty((rays, energies)), np.ones((max(len(slant), 1), energies))
    arriving, through, depth = np.empty(energies), np.empty(energies), np.empty(energies)
    weights, boosts, values, cells = np.empty(rays), np.empty(rays), np.empty(rays), np.empty((2, rays))
    paths, mean, live = np.empty((rays, len(attenuation))), np.empty(len(attenuation)), np.empty(rays, np.int64)
    work, instants = workspace(solids), len(poses) // max(views, 1)
    for lit in range(start, stop):
        spectra[:], arriving[:], whole = 0.0, 0.0, 0.0
        for ray in range(rays):
            weight = 0.0
            if bundles.shares[lit, ray] > 0.0:
                _add_transmitted(
                    photons, bundles.shares[lit, ray], filters, bundles.filtered[lit, ray], depth, spectra[ray]
                )
                x, y, z = _ray(bundles, lit, ray)[1]
                for energy in range(energies if plates[0, 0] or plates[1, 0] else 0):
                    spectra[ray, energy] *= accepted(axes, bundles.pixels[lit], plates, -x, -y, -z, walls[energy])
                for energy in range(energies):
                    weight += spectra[ray, energy] * worth[energy]
            weights[ray], whole = weight, whole + weight
        for ray in range(rays):
            values[ray] = weights[ray] / (bundles.nominal[ray] * whole + 1e-300)
        found.jumps[lit, 0], found.means[lit, 0] = _largest_gap(values, bundles.nominal, rays, cells)[0], 0.0
        for ray in range(rays):
            found.means[lit, 0] += (weights[ray] / (whole + 1e-300)) ** 2
        count = _thinned(weights, sparing and views > 0, live, boosts)
        for at in range(count):
            for energy in range(energies):
                arriving[energy] += spectra[live[at], energy] * boosts[at]
        for layer in range(len(slant)):
            for energy in range(energies):
                gains[layer, energy] = gain(slant, layer, energy, bundles.secants[lit])
        _read(arriving, gains, response, layer_of_column, found.tallies[lit, 0])
        for view in range(views):
            if not wanted[lit, view]:
                continue
            for at in range(count):
                origin, heading, length = _ray(bundles, lit, live[at])
                pose = view * instants + bundles.instant[live[at]]
                origin, heading = point_under(poses, pose, origin), vector_under(poses, pose, heading)
                path_lengths(solids, origin, heading, length, work, paths[at])
                optical = 0.0
                for material in range(len(mean)):
                    optical += paths[at, material] * guides[0, material]
                values[at] = simd.exp(-optical)
            gap, passing = _largest_gap(values, weights, count, cells)
            through[:], optical = 0.0, _pooled(paths, weights, count, guides, mean) if sparing and count else -1.0
            if optical >= 0.0:
                _add_transmitted(arriving, passing * math.exp(optical), attenuation, mean, depth, through)
            for at in range(count if optical < 0.0 else 0):
                _add_transmitted(spectra[live[at]], boosts[at], attenuation, paths[at], depth, through)
            found.jumps[lit, 1 + view], found.means[lit, 1 + view] = gap, passing
            _read(through, gains, response, layer_of_column, found.tallies[lit, 1 + view])


@kernel
def enter(found: Array, in_air: Array, pixels: Array, wanted: Array, out: Array) -> None:
    """Set out[exposure, pixel] to the pixel's tallies in air, times the share of them that its rays have found."""
    for view in range(wanted.shape[1]):
        for lit in range(len(pixels)):
            for column in range(found.shape[2] if wanted[lit, view] else 0):
                whole = found[lit, 0, column]
                out[view, pixels[lit], column] = (
                    found[lit, 1 + view, column] / whole * in_air[lit, column] if whole else 0.0
                )
