"""Which pixels a beam reaches directly, with what share of its photons, and along which rays."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array, ratio, unit
from twin.base.kernels import in_parallel
from twin.hardware.detectors.cascade import typical_energies
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.hardware.sources.collimators import Collimator
from twin.hardware.sources.source import Source
from twin.photons import _clip
from twin.photons.ray_patterns import ray_pattern

AT_A_TIME = 2**18  # rays
MOST_RAYS = 1024  # for a pixel
_RAYS_FOR_BEAMS = 2e6
_HIDDEN = 1e-6  # the share of the direct beam below which a pixel can read scatter


class Lighting(NamedTuple):
    """Rays from the focal spot to each lit pixel, in the scanner's frame. Arrays are (lit pixels, samples, …)."""

    pixels: Array  # (lit pixels,), rising
    starts: Array
    ends: Array
    shares: Array  # of the photons in the collimator's openings
    shading: Array  # the paths of the source's `Shading`
    shielding: Array  # the paths in each material of `Rig.obstacles`

    def of(self, chosen: Array) -> "Lighting":
        return Lighting(*(part[chosen] for part in self))


def maybe_lit(rig: Rig, beam: int, detector: Detector) -> Array:
    """The pixels that pass a quick, generous test."""
    source, count = rig.sources[rig.exposures.beam_source[beam]], detector.layout.count
    pieces = (_in_beam_frame(rig, beam, detector, slice(at, at + AT_A_TIME)) for at in range(0, count, AT_A_TIME))
    return np.flatnonzero(np.concatenate([source.may_light(each) for each in pieces]))


def _in_beam_frame(rig: Rig, beam: int, detector: Detector, pixels: Array | slice) -> Array:
    """Centres and both edges, as (pixels, 3, 3)."""
    centers, across, upward = (part[pixels] for part in detector.layout.pixels)
    edges = np.stack([centers - rig.sources[rig.exposures.beam_source[beam]].position, across, upward], axis=1)
    return (edges.reshape(-1, 3) @ rig.exposures.beam_frame[beam].T).reshape(edges.shape)


def rays_to(rig: Rig, beam: int, detector: Detector, pixels: Array, samples: int) -> Lighting:
    """The shares are exact overlaps. The rays sample the lit part of each pixel; a single ray goes to its middle."""
    source = rig.sources[rig.exposures.beam_source[beam]]
    pattern = ray_pattern(source, samples)
    aperture = _clip.Aperture(*_bounding_planes(source.collimator), source.collimator.parallel, source.distance or 1.0)
    starts, ends, in_opening = np.empty((3, len(pixels), len(pattern), 3))
    sizes, frame = np.empty(starts.shape[:2]), np.vstack([rig.exposures.beam_frame[beam], source.position])
    arguments = _in_beam_frame(rig, beam, detector, pixels), aperture, frame, pattern, starts, ends, in_opening, sizes
    in_parallel(_clip.rays_to_pixels, len(pixels), *arguments, grain=1 + 2048 // samples)
    shading = np.ascontiguousarray(source.shading.paths(in_opening))
    return Lighting(pixels, starts, ends, sizes / source.collimator.size, shading, rig.obstacles.lengths(starts, ends))


def is_lit(shares: Array) -> Array:
    """Of pixels' whole shares. It drops the slivers that rounding leaves where a beam's edge meets a pixel's."""
    return shares > 1e-9 * shares.max(initial=0)


def light(rig: Rig, beam: int, detector: Detector, samples: int = 1) -> Lighting:
    """The rays to all pixels in the collimator's openings, whatever lies in their way."""
    found = rays_to(rig, beam, detector, maybe_lit(rig, beam, detector), samples)
    return found.of(is_lit(found.shares.sum(axis=1)))


def affordable_rays(rig: Rig, pixels: int, most: int) -> int:
    """For each of so many pixels, in a job that is done once for each beam."""
    return int(
        np.clip(
            4 ** np.floor(np.log(_RAYS_FOR_BEAMS / max(pixels, 1) / len(rig.exposures.beam_source)) / np.log(4)),
            4,
            most,
        )
    )


def mean_rays(rig: Rig, beam: int, detector: Detector, samples: int = 1) -> Lighting:
    """As `light`, but for pixels that fixtures hide. A single ray stands for the photons that pass them."""
    return (_past_obstacles if rig.obstacles.fixed else light)(rig, int(beam), detector, samples)


@lru_cache(maxsize=8)
def _past_obstacles(rig: Rig, beam: int, detector: Detector, samples: int = 1) -> Lighting:
    found, obstacles = light(rig, beam, detector, samples), rig.obstacles
    if not len(found.pixels):
        return found
    spectrum = rig.sources[rig.exposures.beam_source[beam]].spectrum
    energies, photons = typical_energies(spectrum.energies, spectrum.weights)
    rates, count = obstacles.attenuation(energies)[1:], affordable_rays(rig, len(found.pixels), MOST_RAYS)
    passing = np.empty(len(found.pixels))
    for at in range(0, len(passing), size := AT_A_TIME // count):
        many, own = rays_to(rig, beam, detector, found.pixels[at : at + size], count), slice(at, at + size)
        before = ratio(many.shares, many.shares.sum(axis=1, keepdims=True))
        after = before * (np.exp(-many.shielding @ rates) @ photons) / photons.sum()
        passing[own] = after.sum(axis=1)
        after = ratio(after, passing[own, None])
        found.shielding[own] = np.einsum("ps,psm->pm", after, many.shielding)[:, None]
        # An even window leaves a ray where it is, so that regular rays stay so.
        shifts = np.einsum("ps,psx->px", after - before, many.ends)
        shifts *= np.linalg.norm(shifts, axis=1, keepdims=True) > 0.01 * np.ptp(many.ends, axis=1).max(axis=1)[:, None]
        found.ends[own] += shifts[:, None]
        found.starts[own] += shifts[:, None] * rig.sources[rig.exposures.beam_source[beam]].collimator.parallel
    by_mean_ray = np.exp(-found.shielding[:, 0] @ rates) @ photons / photons.sum()
    return found._replace(shares=found.shares * ratio(passing, by_mean_ray)[:, None]).of(passing > _HIDDEN)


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
    shields = rig.obstacles.attenuation(energies)[1:]
    features.append(source.shading.told_apart(lighting.shielding[:, 0], shields))
    if detector.collimator is not None:
        probes = chain.acceptance(lighting.pixels, unit(towards), energies[[0, -1]])
        features.append((probes[:, 0] / np.maximum(probes[:, 1], 1e-300)).round(3))
    _, first, which = np.unique(np.column_stack(features), axis=0, return_index=True, return_inverse=True)
    passing = np.exp(-np.outer(air[first], rig.medium.attenuation(energies)))
    passing *= source.shading.passing(lighting.shading[first, 0]) * np.exp(-lighting.shielding[first, 0] @ shields)
    passing *= chain.acceptance(lighting.pixels[first], unit(towards[first]), energies)
    return (source.spectrum.weights * passing)[:, None] * chain.slant_gains(secants[first], energies), which.ravel()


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
