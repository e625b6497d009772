"""Which pixels a beam reaches directly, with what share of its photons, and along which rays."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array, unit
from twin.base.kernels import in_parallel
from twin.hardware.detectors import _solid_angle
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.hardware.sources.collimators import Collimator
from twin.hardware.sources.focal_spot import FocalSpot
from twin.hardware.sources.source import Source
from twin.photons import _clip

_FEWEST_IN_HALO = 16


class Lighting(NamedTuple):
    """Rays from the focal spot to each lit pixel, in the scanner's frame. Arrays are (lit pixels, samples, …)."""

    pixels: Array  # (lit pixels,), rising
    starts: Array
    ends: Array
    shares: Array  # of the photons in the collimator's openings
    shading: Array  # the paths of the source's `Shading`


def light(rig: Rig, beam: int, detector: Detector, samples: int = 1) -> Lighting:
    """The shares are exact overlaps. The rays sample the lit part of each pixel; a single ray goes to its middle."""
    source, frame = rig.sources[rig.exposures.beam_source[beam]], rig.exposures.beam_frame[beam]
    collimator, (centers, across, upward) = source.collimator, detector.layout.pixels
    local = np.stack([centers - source.position, across, upward], axis=1) @ frame.T
    places, spots, shares = _ray_ends(source.emitter, samples)
    planes, bounds = _bounding_planes(collimator)
    near = np.flatnonzero(source.may_light(local))
    local, found = local[near], np.zeros((len(spots), len(near), 3))
    for sample, (spot, (s, t)) in enumerate(zip(spots, places, strict=True) if len(near) else ()):
        seen = _from_spot(local, spot, source)
        in_parallel(_clip.overlap, len(seen), seen, planes, bounds, collimator.parallel, s, t, found[sample], grain=512)
    # The threshold drops slivers that rounding leaves where a beam's edge meets a pixel's.
    lit = found[..., 0].sum(axis=0) > 1e-9 * found[..., 0].max(initial=0)
    sizes, a, b = found[:, lit].transpose(2, 1, 0)
    sizes, local = sizes * shares, local[lit, None]
    ends = local[:, :, 0] + a[..., None] * local[:, :, 1] + b[..., None] * local[:, :, 2]
    if collimator.parallel:
        in_opening = (ends - spots * (1 - ends[..., 2:] / (source.distance or 1))) * (1, 1, 0)
        starts = in_opening + spots
    else:
        in_opening, starts = ends - spots, np.broadcast_to(spots, ends.shape)
        # The points are uniform over the pixel, and the flux is not.
        facing = np.abs((in_opening * np.cross(local[:, :, 1], local[:, :, 2])).sum(axis=2))
        tilted = sizes * _solid_angle.at_spot.py_func(facing, np.linalg.norm(in_opening, axis=2))
        sizes = tilted * (sizes.sum(axis=1) / tilted.sum(axis=1))[:, None]
    return Lighting(
        near[lit],
        starts @ frame + source.position,
        ends @ frame + source.position,
        np.ascontiguousarray(sizes / collimator.size),
        np.ascontiguousarray(source.shading.paths(in_opening)),
    )


def arriving_spectra(rig: Rig, source: Source, detector: Detector, lighting: Lighting) -> tuple[Array, Array]:
    """The distinct spectra that reach pixels when there is no phantom, and the one for each lit pixel.

    They are (spectra, layers, energies), with what a slant adds in each layer of the sensor. They are relative, and go
    by each pixel's first ray.
    """
    energies, towards, chain = source.spectrum.energies, lighting.starts[:, 0] - lighting.ends[:, 0], detector.chain
    air, secants = (
        np.linalg.norm(towards, axis=1).round(-1) * (rig.world == "air"),
        chain.secants(lighting.pixels, unit(towards)),
    )
    features = [source.shading.kinds(lighting.shading[:, 0]), air, np.log(secants).round(2)]
    if detector.collimator is not None:
        probes = chain.acceptance(lighting.pixels, unit(towards), energies[[0, -1]])
        features.append((probes[:, 0] / np.maximum(probes[:, 1], 1e-300)).round(3))
    _, first, which = np.unique(np.column_stack(features), axis=0, return_index=True, return_inverse=True)
    passing = np.exp(-np.outer(air[first], rig.medium.attenuation(energies)))
    passing *= source.shading.passing(lighting.shading[first, 0])
    passing *= chain.acceptance(lighting.pixels[first], unit(towards[first]), energies)
    return (source.spectrum.weights * passing)[:, None] * chain.slant_gains(secants[first], energies), which.ravel()


def _ray_ends(spot: FocalSpot, samples: int) -> tuple[Array, Array, Array]:
    """For each ray: where it ends on the pixel, from 0 to 1; its offset on the anode; and its share of the photons."""
    lattice = _lattice(samples)
    places, offsets, shares = lattice[:, :2], spot.core(lattice[:, 2:]), np.full(samples, 1 / samples)
    if samples == 1:
        offsets = np.zeros((1, 2))
    elif spot.off_focus:  # the halo gets rays of its own, however faint it is
        more = _lattice(max(samples, _FEWEST_IN_HALO))
        places, offsets = np.vstack([places, more[:, :2]]), np.vstack([offsets, spot.in_halo(more[:, 2:])])
        shares = np.append(shares * (1 - spot.off_focus), np.full(len(more), spot.off_focus / len(more)))
    return places, np.pad(offsets, ((0, 0), (0, 1))), shares


def _from_spot(local: Array, spot: Array, source: Source) -> Array:
    """Pixels as one point of the focal spot sees them.

    A spreading beam moves with that point. A parallel one pivots about its aperture, which shears the frame.
    """
    if not spot.any():
        return local
    seen = local + local[..., 2:] * spot / source.distance if source.collimator.parallel else local.copy()
    seen[:, 0] -= spot
    return seen


@lru_cache(maxsize=32)
def _bounding_planes(collimator: Collimator) -> tuple[Array, Array]:
    """Planes (normal, offset) that are positive inside, and where each opening's planes start."""
    planes = []
    for corners in collimator.openings():
        edges = np.roll(corners, -1, axis=0) - corners
        real = np.linalg.norm(edges, axis=1) > 1e-9 * np.abs(edges).max()
        normals = unit(np.cross((0, 0, 1) if collimator.parallel else corners[real], edges[real]))
        sides = np.column_stack([normals, -(normals * corners[real]).sum(axis=1) * collimator.parallel])
        planes.append(np.vstack([sides, (0, 0, 1, 0)]) if collimator.parallel else sides)
    return np.concatenate(planes), np.cumsum([0, *map(len, planes)])


@cache
def _lattice(count: int) -> Array:
    """Points in the unit cube of four axes: two for the pixel, then two for the focal spot.

    On each axis they take every step once. They are spread evenly, and a pixel's axis is uncorrelated with the spot's.
    """
    steps = np.arange(count)
    if count == 4:  # no lattice of four is uncorrelated
        return (np.column_stack([steps, (1, 3, 0, 2), (1, 3, 0, 2), steps]) + 0.5) / count
    strides = np.array([stride for stride in range(1, count + 1) if math.gcd(stride, count) == 1])
    rises = np.outer(strides, steps[1:]) % count
    apart = np.minimum(rises, count - rises) ** 2
    columns, squares = [steps], apart[0].copy()
    for partner in 0, 0, 1:
        # The sum of inverse distances is least when no two points are near each other.
        best = (1.0 / (squares + apart) ** 3).sum(axis=1).argmin()
        squares += apart[best]
        shifted = (steps * strides[best] + steps[:, None]) % count
        columns.append(shifted[np.abs(shifted @ (columns[partner] - steps.mean())).argmin()])
    return (np.column_stack(columns) + 0.5) / count
