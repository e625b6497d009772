"""How many photons each exposure sends through each voxel, before any attenuation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from twin.base import frames
from twin.base.arrays import Array, ratio
from twin.base.errors import warn
from twin.hardware.rig import Rig
from twin.operators.filters_in_basis import FiltersInBasis
from twin.operators.ray_transform import along_rays
from twin.photons.lighting import affordable_rays
from twin.photons.rays import Rays
from twin.photons.single_scatter import beam_rays
from twin.physics.attenuation_basis import TWO_EFFECTS, AttenuationBasis
from twin.scene.grid import Grid

_FAR = 1e6  # mm: where a wide parallel beam is taken to come from


class Illumination(NamedTuple):
    fluence: sparse.csr_array  # (exposures, voxels): photons times their path in mm
    filtered: list[sparse.csr_array]  # the same, times what shading and fixtures add to each function of the basis
    origins: Array  # (exposures, 3): the point that the photons come from, in the phantom's frame


def illumination(rig: Rig, grid: Grid, basis: AttenuationBasis) -> Illumination:
    rows, origins, heights = zip(
        *((sparse.csr_array(lit.T), origin, height) for lit, origin, height in lit_voxels(rig, grid, basis)),
        strict=True,
    )
    if len(grid.shape) == 2 and (thickest := max(heights)) > max(grid.spacing_xyz[:2].min(), 5.0):
        warn(f"The beam lies {thickest:.0f} mm (rms) from the slice that must hold all scatter. Use a 3-D grid.")
    both = sparse.csr_array(sparse.vstack(rows))
    fluence, *filtered = (both[start :: 1 + len(basis)] for start in range(1 + len(basis)))
    return Illumination(fluence, filtered, np.array(origins))


def lit_voxels(rig: Rig, grid: Grid, basis: AttenuationBasis = TWO_EFFECTS) -> Iterator[tuple[Array, Array, float]]:
    """For each exposure: `fluence` and `filtered` as columns, the origin, and the beam's rms height in the grid."""
    exposures, voxel = rig.exposures, grid.spacing_xyz[: len(grid.shape)].min()
    size = float(np.linalg.norm(grid.counts_xyz * grid.spacing_xyz))
    fixed = bool(rig.obstacles.fixed)
    filters = [
        FiltersInBasis(rig, each.spectrum.energies, each.spectrum.weights, basis) for each in rig.sources if fixed
    ]
    for pose, beam in zip(exposures.poses, exposures.beam, strict=True):
        source, frame = rig.sources[exposures.beam_source[beam]], exposures.beam_frame[beam]
        position = frames.moved(pose, source.position)
        reach = float(np.linalg.norm(position - grid.center_xyz)) + size
        spans = np.ptp(source.collimator.triangles[0][..., :2].reshape(-1, 2), axis=0) * (
            1 if source.collimator.parallel else reach
        )
        fewest = (
            16 * affordable_rays(rig, 16 * len(exposures.beam) // len(exposures.beam_source), 1024) if fixed else 32
        )
        count = int(np.clip(np.prod(1 + 4 * spans[: len(grid.shape) - 1] / voxel), fewest, 2**16))
        starts, headings, shares, filtered = beam_rays(source, frame, count)
        rays = Rays(
            starts,
            starts + reach * headings,
            np.arange(count),
            pose[None],
            np.zeros(1, int),
            np.array([count]),
            np.array([0, count]),
        )
        heights = frames.moved(pose, starts + (reach - size) * headings)[:, 2] - grid.center_xyz[2]
        added = filtered @ source.shading.in_basis(basis)
        photons = shares * source.photons_before_shading.sum() * np.exp(-added[:, 0])
        wide = source.collimator.parallel and spans.max() > 2 * voxel
        columns = [np.ones((count, 1)), added[:, 1:]]
        if fixed:  # those before the grid's middle shade the whole of a ray
            along = (((grid.center_xyz - pose[:, 3]) @ pose[:, :3] - starts) * headings).sum(axis=1, keepdims=True)
            passing, hardening = filters[exposures.beam_source[beam]].along(starts, starts + along.clip(0) * headings)
            photons, shares, columns = (
                photons * passing,
                shares * passing / (shares @ passing + 1e-300),
                [*columns, hardening],
            )
        lit = along_rays(rays, grid).T @ (photons[:, None] * np.hstack(columns))
        if fixed:
            lit, hardening = np.split(lit, [1 + len(basis)], axis=1)
            factors = filters[exposures.beam_source[beam]].per_passing(ratio(hardening, lit[:, :1]))
            lit = (lit + np.pad(hardening, ((0, 0), (1, 0)))) * factors[:, None]
        yield (
            lit,
            position - wide * _FAR * (pose[:, :3] @ frame[2]),
            float(np.sqrt(shares @ heights**2)),
        )
