"""Scatter centres: the stretches of beam that each pixel sees, ray-traced from the collimators.

    β = ∫_beam acceptance · Ω(pixel) dl, in mm·sr per photon;  H[centre, voxel] = the share of β inside the voxel

A collimated pixel has one centre in each exposure. One that sees a wide range of angles has a centre for each narrow
range, and its reading is their sum.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from twin.base import frames
from twin.base.arrays import Array, unit
from twin.base.errors import SettingError
from twin.base.kernels import map_threads
from twin.base.limits import require_memory
from twin.base.sequences import FOUR_STEPS, GOLDEN
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.operators import _scatter_centers
from twin.photons.rays import near_beam
from twin.photons.single_scatter import beam_rays
from twin.physics.materials import Material
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom

_TRIED = 64  # points in a beam, for each that a pixel keeps
_HIDDEN = 1e-4  # the share of its photons below which fixtures hide a centre
_FEWEST = 16  # points of a centre
_ANGLE_SPREAD = 0.05  # the relative standard deviation of the angle along a centre, past which it is split


class Sight(NamedTuple):
    """One pixel under one beam, with its scatter centres in the scanner's frame."""

    detector: str
    beam: int
    pixel: int
    exposures: Array
    betas: Array  # (centres,)
    photons: Array  # (centres, energies): the source's, less what the hardware and the air take
    points: list[Array]  # for each centre, places of equal weight
    half_sines: list[Array]  # and sin(θ/2) at each

    @property
    def half_sine(self) -> float:
        """The mean of sin(θ/2), by which this pixel's energies are turned into q."""
        return float(np.average([each.mean() for each in self.half_sines], weights=self.betas))

    @property
    def middles(self) -> Array:
        return np.array([each.mean(axis=0) for each in self.points])


class Layers(NamedTuple):
    """What attenuates each centre's photons. A row of NaN marks a centre for which that is unknown."""

    materials: tuple[Material, ...]
    thickness: Array  # (centres, materials), in mm


class ScatterCenters:
    """All centres of a scan. Readings go by sight, then exposure; centres by reading, then angle."""

    def __init__(self, rig: Rig, grid: Grid, sights: list[Sight]) -> None:
        self.rig, self.grid, self.sights = rig, grid, sights
        exposures = [len(sight.exposures) for sight in sights]
        self.first_reading = np.cumsum([0, *exposures])
        parts = np.repeat([len(sight.betas) for sight in sights], exposures)
        self.reading = np.repeat(np.arange(len(parts)), parts)  # of each centre
        self.first_center = np.cumsum([0, *parts])[self.first_reading]
        self.shares = np.concatenate(  # of its reading's β
            [np.tile(sight.betas / sight.betas.sum(), len(sight.exposures)) for sight in sights], dtype=np.float32
        )
        self.spread = self._spread()  # H

    @property
    def reading_count(self) -> int:
        return int(self.first_reading[-1])

    def readings_of(self, sight: int) -> slice:
        return slice(*self.first_reading[sight : sight + 2])

    def centers_of(self, sight: int) -> slice:
        return slice(*self.first_center[sight : sight + 2])

    def _spread(self) -> sparse.csr_array:
        grid = self.grid
        to_voxels = grid.to_voxels
        if len(grid.shape) == 2:  # a slice stands for an object that does not change along z
            to_voxels[2] = 0, 0, 0, 0.5
        to_voxels = frames.chained(to_voxels, self.rig.exposures.poses)

        def rows(sights: list[Sight]) -> list[tuple[Array, ...]]:
            tally = np.zeros(grid.size, np.int32)
            return [
                _scatter_centers.spread_on_grid(
                    np.concatenate(sight.points),
                    np.cumsum([0, *map(len, sight.points)]),
                    to_voxels[sight.exposures],
                    grid.counts_xyz,
                    tally,
                )
                for sight in sights
            ]

        found, entries = [], 0
        for block in map_threads(rows, (self.sights[at : at + 32] for at in range(0, len(self.sights), 32))):
            found += block
            entries += sum(len(each[1]) for each in block)
            require_memory(
                32.0 * entries * len(self.sights) / len(found), "The point-spread matrix", "Use a coarser grid."
            )
        lengths, voxels, shares = map(np.concatenate, zip(*found, strict=True))
        starts = np.concatenate([[0], lengths.cumsum()]).astype(np.int32 if entries < 2**31 else np.int64)
        return sparse.csr_array((shares, voxels, starts), shape=(len(lengths), grid.size))

    def layers(self, phantom: Phantom, *, direct: bool = False) -> Layers:
        """A known object's materials along the broken ray through each centre's middle, or along its direct beam."""
        legs = []
        for sight in self.sights:
            source = np.array(self.rig.sources[self.rig.exposures.beam_source[sight.beam]].position)
            middles, pixel = sight.middles, self.rig.detector(sight.detector).layout.pixels.centers[sight.pixel]
            collimator = self.rig.sources[self.rig.exposures.beam_source[sight.beam]].collimator
            forward = self.rig.exposures.beam_frame[sight.beam, 2]
            heading = forward if collimator.parallel else unit(middles - source)
            starts = middles - heading * ((middles - source) * heading).sum(axis=1, keepdims=True)
            ends = middles + heading * np.linalg.norm(pixel - middles, axis=1, keepdims=True) if direct else pixel
            corners = np.stack(np.broadcast_arrays(starts, middles, ends), axis=1)
            legs.append(self.rig.to_phantom(sight.exposures[:, None, None], corners).reshape(-1, 3, 3))
        starts, middles, ends = np.ascontiguousarray(np.concatenate(legs).transpose(1, 0, 2))
        return Layers(phantom.materials, phantom.path_lengths(starts, middles) + phantom.path_lengths(middles, ends))


def resolves_energy(detector: Detector) -> bool:
    return detector.chain.channel_energies is not None


@lru_cache(maxsize=2)
def scatter_centers(rig: Rig, grid: Grid, samples: int) -> ScatterCenters:
    """The centres inside a grid, of every working, energy-resolving pixel that is outside the direct beam."""
    detectors = [each for each in rig.detectors if resolves_energy(each)]
    if not detectors:
        raise SettingError(
            "Coherent-scatter imaging needs a detector that resolves energy. Give one response=twin.BinnedCounter(...)."
        )
    beams = range(len(rig.exposures.beam_source))
    require_memory(
        32.0 * samples * len(beams) * sum(detector.layout.count for detector in detectors),
        "The scatter centres",
        "Use fewer pixels or beams, or lower the model's samples=.",
    )
    traced = map_threads(lambda beam: _sights(rig, grid, detectors, beam, samples), beams)
    if not (sights := [sight for some in traced for sight in some]):
        raise SettingError(
            "No energy-resolving pixel outside the direct beam sees the beam inside the grid. Check the grid's place, "
            "and where the detectors and their collimators look."
        )
    readings = [(sight.detector, sight.pixel, rig.shots.of_exposure[sight.exposures[0]]) for sight in sights]
    if len(set(readings)) < len(readings):
        raise SettingError(
            "A pixel sees two beams that fire together, so its energies tell no one q. Let the sources take turns, or "
            "collimate each pixel to one beam."
        )
    return ScatterCenters(rig, grid, sights)


def _sights(rig: Rig, grid: Grid, detectors: list[Detector], beam: int, samples: int) -> list[Sight]:
    source = rig.sources[rig.exposures.beam_source[beam]]
    exposures, energies = np.flatnonzero(rig.exposures.beam == beam), source.spectrum.energies
    starts, headings, shares, filtered = beam_rays(source, rig.exposures.beam_frame[beam], _TRIED * samples)
    near, far = _stretch_inside(grid, rig.exposures.poses[exposures], starts, headings, rig)
    if far <= near:
        return []
    depths = near + (far - near) * ((np.arange(len(starts)) * GOLDEN + 0.5) % 1)
    places, lengths = starts + depths[:, None] * headings, shares * (far - near)
    air, shields = rig.medium.attenuation(energies), rig.obstacles.attenuation(energies)[1:]
    way_in = rig.obstacles.lengths(starts, places)
    typical = shields[:, np.searchsorted(source.spectrum.weights.cumsum(), 0.8)]
    sights = []
    for detector in detectors:
        pixels, hardest = detector.layout.pixels, energies[-1:]
        wall, usable = float(detector.chain.wall_attenuation(hardest)[0]), detector.chain.pixel_map.working.copy()
        for each in rig.shots.beams[(rig.shots.beams == beam).any(axis=1)].ravel():
            usable[near_beam(rig, each, detector)] = False
        for pixel in np.flatnonzero(usable).tolist():
            seen = _scatter_centers.seen_points(
                places, headings, pixels, pixel, *detector.chain.acceptance_tables, wall
            )
            if not len(seen):
                continue
            # In order of depth, so that evenly spaced picks keep the profile along the beam.
            seen = seen[np.argsort(depths[seen[:, 0].astype(int)])]
            which = seen[:, 0].astype(int)
            weights = seen[:, 1] * lengths[which] * detector.chain.pixel_map.gain[pixel]
            if len(shields):
                spots = pixels.centers[pixel] + (np.outer(which, FOUR_STEPS[:2]) % 1 - 0.5) @ np.array(
                    [pixels.across[pixel], pixels.upward[pixel]]
                )
                crossed, unshielded = way_in[which] + rig.obstacles.lengths(places[which], spots), weights
                weights = weights * np.exp(-crossed @ typical)
                if weights.sum() < _HIDDEN * unshielded.sum():
                    continue
            centers = []
            for members in _by_angle(np.log(seen[:, 3]), weights):
                below = weights[members].cumsum()
                if below[-1] < _HIDDEN * weights.sum() and len(shields):
                    continue
                count = max(_FEWEST, round(samples * below[-1] / weights.sum()))
                picks = members[np.searchsorted(below, (np.arange(count) + 0.5) / count * below[-1])]
                few = which[picks[count // (2 * _FEWEST) :: count // _FEWEST]]
                back = places[few] - pixels.centers[pixel]
                passing = detector.chain.acceptance(np.full(len(few), pixel), unit(back), energies)
                passing = np.divide(passing, passing[:, -1:], out=np.ones_like(passing), where=passing[:, -1:] > 0)
                passing *= np.exp(-np.outer(depths[few] + np.linalg.norm(back, axis=1), air))
                passing *= source.shading.passing(filtered[few])
                passing *= detector.chain.slant_gains(detector.chain.secants(pixel, unit(back)), energies)[:, 0]
                photons = source.photons_before_shading * passing.mean(axis=0)
                if len(shields):
                    photons *= _by_energy(unshielded[members], crossed[members], shields, typical)
                centers.append((below[-1], photons, places[which[picks]], seen[picks, 2]))
            betas, spectra, points, half_sines = zip(*centers, strict=True)
            sights.append(
                Sight(
                    detector.name, beam, pixel, exposures, np.array(betas), np.array(spectra), [*points], [*half_sines]
                )
            )
    return sights


def _by_energy(weights: Array, crossed: Array, shields: Array, typical: Array) -> Array:
    """What fixtures pass of a centre's photons at each energy, over what they pass at the typical one."""
    # Points are picked by what they pass at the best energy, so that neither an open slit nor a leak is missed.
    best = np.exp(-crossed @ shields.min(axis=1)) + 1e-300
    below = np.cumsum(weights * best)
    picks = np.searchsorted(below, (np.arange(256) + 0.5) / 256 * below[-1])
    passing = (np.exp(-crossed[picks] @ shields) / best[picks, None]).mean(axis=0) * below[-1]
    return passing / (weights @ np.exp(-crossed @ typical))


def _by_angle(logarithms: Array, weights: Array) -> list[Array]:
    """The points of each centre."""
    offsets = logarithms - np.average(logarithms, weights=weights)
    if np.average(offsets**2, weights=weights) <= _ANGLE_SPREAD**2:
        return [np.arange(len(weights))]
    bands = np.round(offsets / _ANGLE_SPREAD)
    return [np.flatnonzero(bands == band) for band in np.unique(bands)]


def _stretch_inside(grid: Grid, poses: Array, starts: Array, headings: Array, rig: Rig) -> tuple[float, float]:
    """The distances between which a beam's rays are inside the grid, at any of its poses."""
    some = slice(None, None, 1 + len(starts) // 256)
    half = grid.counts_xyz * grid.spacing_xyz / 2
    if len(grid.shape) == 2:
        half[2] = rig.enclosing_ball(np.array([grid.center_xyz - half, grid.center_xyz + half]))[1]
    origins = frames.moved(poses[:, None], starts[some]) - grid.center_xyz
    steps = np.einsum("pij,rj->pri", poses[..., :3], headings[some])
    steps[np.abs(steps) < 1e-12] = 1e-12
    enter = np.maximum((-origins / steps - half / np.abs(steps)).max(axis=2), 0)
    leave = (-origins / steps + half / np.abs(steps)).min(axis=2)
    inside = enter < leave
    return float(enter[inside].min(initial=np.inf)), float(leave[inside].max(initial=0))
