"""Line integrals from a few points, such as sources and pixels, to the centre of every voxel."""

import numpy as np

from twin.base import frames
from twin.base.arrays import Array
from twin.base.kernels import in_parallel, map_threads
from twin.operators import _sweep
from twin.operators.ray_transform import along_rays
from twin.photons.rays import Rays
from twin.scene.grid import Grid

_BLOCKS = 8  # of sites in the adjoint: a fixed number, so that sums do not depend on the threads


class SitePaths:
    """Takes images (voxels, n) to their integrals (sites, voxels, n). A slice is taken to extend along z."""

    def __init__(self, sites: Array, grid: Grid) -> None:
        self.grid, self.count, self._rays = grid, len(sites), None
        self._sites = np.ascontiguousarray(((sites - grid.first_xyz) / grid.spacing_xyz)[:, :2])
        if len(grid.shape) == 3:
            # A ray starts half a step from its voxel's centre, and that half step is added on its own.
            run = sites[:, None] - grid.points()
            half = run * (0.5 / np.maximum(np.abs(run / grid.spacing_xyz).max(axis=2, keepdims=True), 1))
            self._own = np.linalg.norm(half, axis=2, keepdims=True).astype(np.float32)
            starts, ends = (grid.points() + half).reshape(-1, 3), np.repeat(sites + 1e-9, grid.size, axis=0)
            first, poses = np.arange(self.count + 1) * grid.size, frames.poses(shifts=np.zeros((self.count, 3)))
            pixel = np.tile(np.arange(grid.size), self.count)
            self._rays = along_rays(Rays(starts, ends, pixel, poses, first[:-1], np.diff(first), first), grid)

    def forward(self, images: Array) -> Array:
        if self._rays is not None:
            return (self._rays @ images).reshape(self.count, *images.shape) + self._own * images
        paths = np.zeros((self.count, images.size), images.dtype)
        in_parallel(
            _sweep.sweep,
            self.count,
            *self._geometry,
            (0,) * images.shape[1],
            np.array(images, order="C").ravel(),
            paths,
            False,
        )
        return paths.reshape(self.count, *images.shape)

    def backward(self, paths: Array) -> Array:
        if self._rays is not None:
            return self._rays.T @ paths.reshape(-1, paths.shape[2]) + (self._own * paths).sum(axis=0)

        def block(number: int) -> Array:
            images, start, stop = (
                np.zeros(paths[0].size, paths.dtype),
                *(self.count * at // _BLOCKS for at in (number, number + 1)),
            )
            _sweep.sweep(
                start, stop, *self._geometry, (0,) * paths.shape[2], images, paths.reshape(self.count, -1), True
            )
            return images

        return np.sum(list(map_threads(block, range(_BLOCKS))), axis=0).reshape(paths.shape[1:])

    @property
    def _geometry(self) -> tuple[Array, Array, Array]:
        return self._sites, self.grid.counts_xyz[:2].copy(), self.grid.spacing_xyz[:2].copy()
