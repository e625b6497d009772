"""The Radon transform on double circle arcs."""

import numpy as np
from scipy import sparse

import twin
from scanners.translational.arcs import Arcs, in_pass
from scanners.translational.bands import bands
from twin.kit import Array, Operator, require_memory


class ArcTransform(Operator):
    """(R f)(x₀, r) = ∫ f ds over the two arcs of radius r through the source and the detector at x₀.

    It does not change along the travel, so with f̂ the transform along x, and b = √(r² − depth²),

        (R f)^(ξ, r) = 4 cos(ξ √(r² − h²)) ∫ f̂(ξ, depth) cos(ξ b) ds.

    The integral over each row of pixels is exact, and its sines come from a recurrence in ξ. The matrix's rows
    run over the exposures, then the energy bins.
    """

    def __init__(self, arcs: Arcs, grid: twin.Grid) -> None:
        super().__init__((arcs.exposures.size * len(arcs.radii), grid.size))
        require_memory(80.0 * self.shape[0], "The double-arc transform", "Use fewer positions or energy bins.")
        self.arcs, self.grid = arcs, grid
        self._passes = [_Pass(arcs, frame, grid) for frame in arcs.passes]

    def _forward(self, columns: Array) -> Array:
        out = np.zeros((self.arcs.exposures.size, len(self.arcs.radii), columns.shape[1]), columns.dtype)
        for each, exposures in zip(self._passes, self.arcs.exposures, strict=True):
            for vector, image in enumerate(columns.T):
                each.forward(image, out[..., vector], exposures)
        return out.reshape(self.shape[0], -1)

    def _backward(self, rows: Array) -> Array:
        data, out = (
            rows.reshape(-1, len(self.arcs.radii), rows.shape[1]),
            np.zeros((self.shape[1], rows.shape[1]), rows.dtype),
        )
        for each, exposures in zip(self._passes, self.arcs.exposures, strict=True):
            for vector in range(rows.shape[1]):
                out[:, vector] += each.backward(data[..., vector], exposures)
        return out


def aligned(arcs: Arcs, frame: Array, grid: twin.Grid) -> tuple[Array, Array, float]:
    """The x and the depths of square pixels that cover the grid in a pass's frame, and their size."""
    pixel = float(grid.spacing_xyz[:2].min())
    inside = in_pass(frame, grid.corners)[:, :2]
    if inside[:, 1].min() < arcs.half_spacing - 1e-9:
        raise twin.SettingError("The grid crosses the detector's line. It must lie wholly beyond it: widen the gap.")
    xs, depths = (
        low + (np.arange(np.ceil(span / pixel - 1e-6)) + 0.5) * pixel
        for low, span in zip(inside.min(axis=0), np.ptp(inside, axis=0), strict=True)
    )
    return xs, depths, pixel


class _Pass:
    """One sweep along the travel, with the image resampled into rows that run along it."""

    def __init__(self, arcs: Arcs, frame: Array, grid: twin.Grid) -> None:
        xs, depths, pixel = aligned(arcs, frame, grid)
        points = np.stack(np.meshgrid(xs, depths, [0.0]), axis=-1).reshape(-1, 3)
        # A direct sum's bilinear image is blurred with a variance of 1/6 pixel². Level rows give half, this the rest.
        blur = sparse.diags_array([1 / 24, 11 / 12, 1 / 24], offsets=[-1, 0, 1], shape=(len(depths), len(depths)))
        sampling = sparse.kron(blur, sparse.eye_array(len(xs))) @ interpolation(
            grid, points @ frame[:, :3].T + frame[:, 3]
        )
        self._sampling, self._shape = sparse.csr_array(sampling), (len(depths), len(xs))
        self._bands = bands(arcs, xs, depths, pixel)

    def forward(self, image: Array, out: Array, exposures: Array) -> None:
        """Fill these exposures' part of out[exposure, energy bin], wherever an arc meets the grid."""
        rows = (self._sampling @ image).astype(image.dtype).reshape(self._shape)
        for band in self._bands:
            out[exposures[band.positions], band.bins] = band.forward(rows).T

    def backward(self, data: Array, exposures: Array) -> Array:
        rows = sum(band.backward(data[exposures[band.positions], band.bins].T) for band in self._bands)
        return self._sampling.T @ np.ravel(rows)


def interpolation(grid: twin.Grid, points: Array) -> sparse.csr_array:
    """Linear interpolation from a grid to points. A 2-D grid is taken to extend along z."""
    axes = len(grid.shape)
    place = ((points - grid.first_xyz) / grid.spacing_xyz)[:, :axes].round(9)
    rows, columns, weights = [], [], []
    for corner in np.ndindex(*[2] * axes):
        nodes = np.floor(place).astype(int) + corner
        weight = np.prod(1 - np.abs(place - nodes), axis=1)
        kept = np.flatnonzero((weight > 0) & ((nodes >= 0) & (nodes < grid.counts_xyz[:axes])).all(axis=1))
        rows.append(kept)
        columns.append(np.ravel_multi_index(tuple(nodes[kept].T[::-1]), grid.shape))
        weights.append(weight[kept])
    return sparse.csr_array(
        (np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))), (len(points), grid.size)
    )
