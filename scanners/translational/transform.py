"""The Radon transform on double circle arcs."""

import numpy as np
from scipy import fft, sparse

import twin
from scanners.translational import _kernels
from scanners.translational.arcs import Arcs, in_pass
from twin.base.arrays import Array
from twin.base.frames import moved
from twin.base.kernels import in_parallel, map_threads
from twin.base.limits import require_memory
from twin.models.operator import Operator

_ROWS_AT_A_TIME = 32


class ArcTransform(Operator):
    """(R f)(x₀, r) = ∫ f ds over the two arcs of radius r through the source and the detector at x₀.

    It does not change along the travel, so with f̂ the transform along x, and b = √(r² − depth²),

        (R f)^(ξ, r) = 4 cos(ξ √(r² − h²)) ∫ f̂(ξ, depth) cos(ξ b) ds.

    The integral over each row of pixels is exact, and its sines come from a recurrence, so no table is stored. Rows run
    over the exposures, then the energy bins.
    """

    def __init__(self, arcs: Arcs, grid: twin.Grid) -> None:
        super().__init__((arcs.exposures.size * len(arcs.radii), grid.size))
        require_memory(80.0 * self.shape[0], "The double-arc transform", "Use fewer positions or energy bins.")
        self.arcs, self.grid = arcs, grid
        self._passes = [_Pass(arcs, frame, grid) for frame in arcs.passes]

    def _forward(self, columns: Array) -> Array:
        out = np.empty((self.arcs.exposures.size, len(self.arcs.radii), columns.shape[1]), columns.dtype)
        for each, exposures in zip(self._passes, self.arcs.exposures, strict=True):
            for vector, image in enumerate(columns.T):
                out[exposures, :, vector] = each.forward(image).T
        return out.reshape(self.shape[0], -1)

    def _backward(self, rows: Array) -> Array:
        data, out = (
            rows.reshape(-1, len(self.arcs.radii), rows.shape[1]),
            np.zeros((self.shape[1], rows.shape[1]), rows.dtype),
        )
        for each, exposures in zip(self._passes, self.arcs.exposures, strict=True):
            for vector in range(rows.shape[1]):
                out[:, vector] += each.backward(data[exposures, :, vector].T)
        return out


def aligned(arcs: Arcs, frame: Array, grid: twin.Grid) -> tuple[Array, Array, float]:
    """The x and the depths of square pixels that cover the grid in a pass's frame, and their size."""
    pixel = float(grid.spacing_xyz[:2].min())
    corners = (
        grid.center_xyz
        + np.array([(-1, -1, 0), (-1, 1, 0), (1, -1, 0), (1, 1, 0)]) * grid.counts_xyz * grid.spacing_xyz / 2
    )
    inside = in_pass(frame, corners)[:, :2]
    if inside[:, 1].min() < arcs.half_spacing - 1e-9:
        raise twin.SettingError("The grid crosses the detector's line. It must lie wholly beyond it: widen the gap.")
    xs, depths = (
        low + (np.arange(np.ceil(span / pixel - 1e-6)) + 0.5) * pixel
        for low, span in zip(inside.min(axis=0), np.ptp(inside, axis=0), strict=True)
    )
    return xs, depths, pixel


class _Pass:
    def __init__(self, arcs: Arcs, frame: Array, grid: twin.Grid) -> None:
        xs, depths, pixel = aligned(arcs, frame, grid)
        points = np.stack(np.meshgrid(xs, depths, [0.0], indexing="ij"), axis=-1).reshape(-1, 3)
        self._sampling, self._shape = interpolation(grid, moved(frame, points)), (len(xs), len(depths))
        # A row holds the mean of the linear interpolant, so the image is bilinear as in a direct sum.
        means = sparse.diags_array([0.125, 0.75, 0.125], offsets=[-1, 0, 1], shape=(len(depths), len(depths)))
        self._sampling = sparse.csr_array(sparse.kron(sparse.eye_array(len(xs)), means) @ self._sampling)
        self._edges = np.append(depths - pixel / 2, depths[-1] + pixel / 2)
        self._reaching = np.flatnonzero(arcs.radii > self._edges[0])
        self._radii, self._bins, step = (
            arcs.radii[self._reaching],
            len(arcs.radii),
            arcs.positions[1] - arcs.positions[0],
        )
        if not len(self._radii):
            raise twin.SettingError(
                "No arc is large enough to reach the grid. Add energy bins nearer to backscatter, or narrow the gap."
            )
        # The period is long enough that no arc wraps round to a measured position.
        self._stride = int(np.ceil(step / pixel - 1e-9))
        fine, reach = step / self._stride, arcs.positions[-1] + 2 * self._radii.max() + np.abs(xs).max()
        self._length = fft.next_fast_len(int(max(reach, 2 * arcs.positions[-1]) / fine) + 8, real=True)
        self._step, self._positions = 2 * np.pi / (self._length * fine), len(arcs.positions)
        frequencies = self._step * np.arange(min(int(np.pi / pixel / self._step), (self._length - 1) // 2) + 1)
        phases = np.outer(frequencies, xs - arcs.positions[0])
        self._cosines, self._sines = np.cos(phases), -np.sin(phases)
        shifts = np.sqrt(self._radii**2 - arcs.half_spacing**2)
        per_frequency = (
            4
            * pixel
            / fine
            * np.sinc(frequencies * pixel / (2 * np.pi)) ** 2
            / np.where(frequencies > 0, frequencies, 1)
        )
        self._factor = np.cos(np.outer(shifts, frequencies)) * per_frequency

    def forward(self, image: Array) -> Array:
        """(energy bins, positions)."""
        rows, spectra = (self._sampling @ image).reshape(self._shape), np.zeros(self._factor.shape, complex)
        in_parallel(
            _kernels.rows_to_arcs,
            len(spectra),
            self._radii,
            self._edges,
            self._step,
            self._cosines @ rows,
            self._sines @ rows,
            spectra,
        )
        spectra *= self._factor
        out = np.zeros((self._bins, self._positions), image.dtype)
        out[self._reaching] = fft.irfft(spectra.astype(np.result_type(image, 1j)), self._length, workers=-1)[
            :, :: self._stride
        ][:, : self._positions]
        return out

    def backward(self, data: Array) -> Array:
        padded = np.zeros((len(self._radii), self._length), data.dtype)
        padded[:, :: self._stride][:, : self._positions] = data[self._reaching]
        spectra = fft.rfft(padded, workers=-1)[:, : self._factor.shape[1]] * (self._factor * (2 / self._length))
        spectra[:, 0] /= 2

        def some_rows(first: int) -> Array:
            edges = self._edges[first : first + _ROWS_AT_A_TIME + 1]
            parts = np.zeros((2, spectra.shape[1], len(edges) - 1))
            _kernels.arcs_to_rows(self._radii, edges, self._step, spectra, parts[0], parts[1])
            return parts

        real, imaginary = np.concatenate(
            list(map_threads(some_rows, range(0, self._shape[1], _ROWS_AT_A_TIME))), axis=2
        )
        return self._sampling.T @ (self._cosines.T @ real + self._sines.T @ imaginary).ravel()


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
