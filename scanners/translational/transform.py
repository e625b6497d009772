"""The Radon transform on double circle arcs."""

import numpy as np
from scipy import fft, sparse

import twin
from scanners.translational.arcs import Arcs, in_pass
from scanners.translational.sine_sums import SineSums
from twin.base.arrays import Array
from twin.base.frames import moved
from twin.base.kernels import thread_count
from twin.base.limits import require_memory
from twin.models.operator import Operator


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
                out[exposures, : each.arc_count, vector] = each.forward(image).T
        return out.reshape(self.shape[0], -1)

    def _backward(self, rows: Array) -> Array:
        data, out = (
            rows.reshape(-1, len(self.arcs.radii), rows.shape[1]),
            np.zeros((self.shape[1], rows.shape[1]), rows.dtype),
        )
        for each, exposures in zip(self._passes, self.arcs.exposures, strict=True):
            for vector in range(rows.shape[1]):
                out[:, vector] += each.backward(data[exposures, : each.arc_count, vector].T)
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
        points = np.stack(np.meshgrid(xs, depths, [0.0]), axis=-1).reshape(-1, 3)
        # A direct sum's bilinear image is blurred with a variance of 1/6 pixel². Level rows give half, this the rest.
        blur = sparse.diags_array([1 / 24, 11 / 12, 1 / 24], offsets=[-1, 0, 1], shape=(len(depths), len(depths)))
        sampling = sparse.kron(blur, sparse.eye_array(len(xs))) @ interpolation(grid, moved(frame, points))
        self._sampling, self._shape = sparse.csr_array(sampling), (len(depths), len(xs))
        edges = np.append(depths - pixel / 2, depths[-1] + pixel / 2)
        # The radii fall, so those that reach the grid come first.
        radii, step = arcs.radii[arcs.radii > edges[0]], arcs.positions[1] - arcs.positions[0]
        if not len(radii):
            raise twin.SettingError(
                "No arc is large enough to reach the grid. Add energy bins nearer to backscatter, or narrow the gap."
            )
        self.arc_count, stride = len(radii), int(np.ceil(step / pixel - 1e-9))
        self._measured = slice(0, len(arcs.positions) * stride, stride)
        # The period is long enough that no arc wraps round to a measured position.
        fine, reach = step / stride, arcs.positions[-1] + 2 * radii.max() + np.abs(xs).max()
        self._length = fft.next_fast_len(int(max(reach, 2 * arcs.positions[-1]) / fine) + 8, real=True)
        lowest = 2 * np.pi / (self._length * fine)
        frequencies = lowest * np.arange(min(int(np.pi / pixel / lowest), (self._length - 1) // 2) + 1)
        require_memory(
            60.0 * len(frequencies) * (len(xs) + len(radii)) + 250.0 * len(radii) * len(depths),
            "The double-arc transform",
            "Use a coarser grid, a shorter travel or fewer energy bins.",
        )
        self._waves = np.exp(-1j * np.outer(xs - arcs.positions[0], frequencies)).view(float)
        shifts = np.sqrt(radii**2 - arcs.half_spacing**2)
        response = np.sinc(frequencies * pixel / (2 * np.pi)) ** 2 / np.where(frequencies > 0, frequencies, 1)
        self._factor = np.cos(np.outer(shifts, frequencies)) * (4 * pixel / fine * response)

        # A circle crosses a row between two offsets from its centre.
        reached = np.minimum(edges, radii[:, None])
        offsets = np.sqrt((radii[:, None] - reached) * (radii[:, None] + reached))
        self._lengths = radii[:, None] * np.diff(np.arctan2(reached, offsets))
        near, far = offsets[:, :-1], offsets[:, 1:]
        crossings = (
            np.divide(self._lengths, near - far, out=np.zeros_like(near), where=near > far),
            lowest * near,
            lowest * far,
        )
        self._to_arcs, self._to_rows = SineSums(*crossings), SineSums(*(each.T for each in crossings))

    def _tables(self, dtype: np.dtype) -> tuple[Array, Array]:
        return self._waves.astype(dtype, copy=False), self._factor.astype(dtype, copy=False)

    def forward(self, image: Array) -> Array:
        """(arcs that reach the grid, positions)."""
        waves, factor = self._tables(image.dtype)
        rows = (self._sampling @ image).astype(image.dtype).reshape(self._shape)
        rows = (rows @ waves).view(np.result_type(image, 1j))
        spectra = self._to_arcs(rows)
        spectra[:, 0] = self._lengths @ rows[:, 0].real  # the limit of the sines over ξ
        spectra *= factor
        return fft.irfft(spectra, self._length, workers=thread_count())[:, self._measured]

    def backward(self, data: Array) -> Array:
        waves, factor = self._tables(data.dtype)
        padded = np.zeros((self.arc_count, self._length), data.dtype)
        padded[:, self._measured] = data
        spectra = fft.rfft(padded, workers=thread_count())[:, : factor.shape[1]] * factor
        rows = self._to_rows(spectra)
        rows[:, 0] = spectra[:, 0].real @ self._lengths / 2  # irfft counts all other frequencies twice
        return self._sampling.T @ (rows.view(data.dtype) @ waves.T).ravel() * (2 / self._length)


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
