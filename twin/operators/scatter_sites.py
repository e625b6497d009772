"""The places between which broken rays run, and what each of them sees of a grid."""

from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array, ratio
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.operators.filters_in_basis import FiltersInBasis
from twin.operators.scatter_slant import slant_in_basis
from twin.photons.ray_patterns import lattice
from twin.physics.atoms import compton_shift
from twin.physics.attenuation_basis import AttenuationBasis
from twin.physics.constants import LOWEST_ENERGY
from twin.scene.grid import Grid

_WIDEST_PART = 2.5  # voxels. A wider pixel would blur angles, so it is cut into parts
_PAST_FIXTURES = 16  # rays between a voxel and a part
_FAR = 1e5  # mm: a source site beyond this stands for a parallel beam


class Parts(NamedTuple):
    """One detector's sites, in the scanner's frame."""

    pixel: Array
    places: Array


def _cuts(detector: Detector, grid: Grid) -> list[int]:
    """The parts along a pixel's width and height."""
    widths = (np.linalg.norm(edge, axis=1).max() for edge in detector.layout.pixels[1:])
    return [int(np.ceil(width / (_WIDEST_PART * grid.spacing_xyz.min()) + 1e-9)) for width in widths]


def parts_of(detector: Detector, grid: Grid) -> Parts:
    centers, across, upward = detector.layout.pixels
    counts = _cuts(detector, grid)
    a, b = (
        each.ravel()[:, None] for each in np.meshgrid(*((np.arange(count) + 0.5) / count - 0.5 for count in counts))
    )
    places = centers[:, None] + a * across[:, None] + b * upward[:, None]
    return Parts(np.repeat(np.arange(len(centers)), len(a)), places.reshape(-1, 3))


class Poses(NamedTuple):
    """The distinct poses of a scan."""

    first_exposure: Array
    of_exposure: Array


def distinct_poses(rig: Rig) -> Poses:
    _, first, which = np.unique(rig.exposures.poses.round(9), axis=0, return_index=True, return_inverse=True)
    return Poses(first, which.ravel())


class Sites:
    """A source site for each view, in order of pose. Then, pose by pose, the parts of all detectors.

    A view is the exposures that share a pose, a source, and the point that their photons come from.
    """

    def __init__(self, rig: Rig, parts: list[Parts], poses: Poses, origins: Array) -> None:
        self._rig, self._parts, self._poses = rig, parts, poses
        keys = np.column_stack([poses.of_exposure, rig.exposures.source, origins.round(6)])
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.view_of_exposure = which.ravel()
        self.pose_of_view, self.source_of_view = poses.of_exposure[first], rig.exposures.source[first]
        self.views, self.poses, self.per_pose = len(first), len(poses.first_exposure), sum(len(p.pixel) for p in parts)
        moved = rig.to_phantom(poses.first_exposure[:, None], np.concatenate([each.places for each in parts]))
        self.places = np.concatenate([origins[first].round(6), moved.reshape(-1, 3)])

    def sight(self, grid: Grid, basis: AttenuationBasis) -> tuple[Array, Array, Array]:
        """For (sites, voxels): the direction to the site, the hardware's paths, and the solid angle that counts.

        The paths stand for all that changes a spectrum on the way, as coefficients of the basis.
        """
        rig, points = self._rig, grid.points()
        directions = np.empty((len(self.places), grid.size, 3), np.float32)
        solid_angles = np.zeros((len(self.places), grid.size), np.float32)
        paths, air = np.empty((*solid_angles.shape, len(basis)), np.float32), basis.coefficients(rig.medium)
        owners = [
            (detector, pixel, len(parts.pixel) / detector.layout.count)
            for detector, parts in zip(rig.detectors, self._parts, strict=True)
            for pixel in parts.pixel
        ]
        parts_of_site = np.concatenate([each.places for each in self._parts])
        spectrum = max((source.spectrum for source in rig.sources), key=lambda each: each.mean_energy)
        energy = np.array([spectrum.mean_energy])
        travel = max(np.linalg.norm(source.position) for source in rig.sources)
        to_sources: dict[int, Array] = {}
        sideways = np.maximum(spectrum.energies * compton_shift(spectrum.energies, 0.0), LOWEST_ENERGY)
        filters = FiltersInBasis(rig, sideways, spectrum.weights, basis) if rig.obstacles.fixed else None
        for site, place in enumerate(self.places):
            lengths = np.maximum(np.linalg.norm(place - points, axis=1), grid.spacing_xyz.min() / 2)
            directions[site] = towards = (place - points) / lengths[:, None]
            paths[site] = np.outer(np.where(lengths > _FAR, travel, lengths), air)
            if site >= self.views:
                pose, own = divmod(site - self.views, self.per_pose)
                detector, pixel, parts = owners[own]
                seen_from = -towards @ rig.exposures.poses[self._poses.first_exposure[pose], :, :3]
                passing = detector.chain.acceptance(np.full(grid.size, pixel), seen_from, energy)[:, 0]
                # A part has its share of the area, and so the solid angle of the whole pixel from that much farther.
                offsets = seen_from * (lengths * np.sqrt(parts))[:, None]
                solid_angles[site] = detector.layout.pixels.solid_angles(pixel, offsets)
                if detector.chain.has_depth:
                    if pose not in to_sources:
                        to_sources = {pose: directions[: self.views][self.pose_of_view == pose].mean(axis=0)}
                    cosines, secants = (
                        -(to_sources[pose] * towards).sum(axis=1),
                        detector.chain.secants(pixel, seen_from),
                    )
                    gains, added = slant_in_basis(detector, spectrum, basis).at(cosines, secants)
                    passing *= gains
                    paths[site] += added
                if filters is not None:
                    spots = _spots_on_part(detector, pixel, parts_of_site[own], grid)
                    factors, added = _past_fixtures(
                        filters, rig.exposures.poses[self._poses.first_exposure[pose]], grid, spots
                    )
                    passing *= factors
                    paths[site] += added
                solid_angles[site] *= passing * detector.chain.pixel_map.gain[pixel]
        return directions, paths, solid_angles


def _spots_on_part(detector: Detector, pixel: int, middle: Array, grid: Grid) -> Array:
    edges = np.array([edge[pixel] for edge in detector.layout.pixels[1:]]) / np.array(_cuts(detector, grid))[:, None]
    return middle + (lattice(_PAST_FIXTURES)[:, :2] - 0.5) @ edges


def _past_fixtures(filters: FiltersInBasis, pose: Array, grid: Grid, spots: Array) -> tuple[Array, Array]:
    """From all over each voxel to spots in the scanner's frame: a factor, and paths in the basis."""
    within = (lattice(len(spots))[:, 2:] - 0.5) * grid.spacing_xyz * (1, 1, len(grid.shape) == 3)
    passing, paths = filters.along((grid.points()[:, None] + within - pose[:, 3]) @ pose[:, :3], spots)
    paths = ratio(np.einsum("vs,vsf->vf", passing, paths), passing.sum(axis=1, keepdims=True))
    return passing.mean(axis=1) * filters.per_passing(paths), paths
