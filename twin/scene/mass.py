"""The mean density in each voxel, exact enough to divide a voxel's energy by."""

import numpy as np
from scipy import ndimage

from twin.base.arrays import Array
from twin.base.sequences import PLANE_STEPS
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom

_FIRST, _FEWEST, _MOST = 64, 256, 2**15  # points in a voxel
_BUDGET = 5 * 10**7  # points in all uneven voxels
_AT_A_TIME = 2**20


def mean_density(phantom: Phantom, grid: Grid, occupied: Array) -> Array:
    """In g/cm³. Voxels at a boundary get many more points, as do `occupied` ones in which none met matter."""
    centers = grid.points()
    density = _sampled(phantom, centers, grid.spacing_xyz, _FIRST).reshape(grid.shape)
    uneven = ndimage.maximum_filter(density, 3) > ndimage.minimum_filter(density, 3) * (1 + 1e-6)
    again = np.flatnonzero(uneven | (occupied.reshape(grid.shape) & (density == 0)) | (grid.size < 100))
    count = int(np.clip(_BUDGET / max(len(again), 1), _FEWEST, _MOST))
    density.flat[again] = _sampled(phantom, centers[again], grid.spacing_xyz, count)
    return density


def _sampled(phantom: Phantom, centers: Array, spacing: Array, count: int) -> Array:
    """No two points share a coordinate, so even a thin sheet along the voxel's faces gets its share."""
    steps = np.arange(count)[:, None]
    ranks = np.column_stack([steps, (steps * PLANE_STEPS % 1).argsort(axis=0).argsort(axis=0)])
    offsets = ((ranks + 0.5) / count - 0.5) * spacing
    usual, out = np.array([0, *(each.density for each in phantom.materials)]), np.empty(len(centers))
    for at in range(0, len(centers), block := _AT_A_TIME // count):
        _, materials, relative = phantom.locate((centers[at : at + block, None] + offsets).reshape(-1, 3))
        out[at : at + block] = (usual[materials] * relative).reshape(-1, count).mean(axis=1)
    return out
