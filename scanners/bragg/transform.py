"""The Bragg transform: coherent scatter from the lines that a Venetian blind picks out, without attenuation.

    counts(s, d, channel) = Σ_E response(E, channel) ∫ N(E)/(β ρ) · t · Ω(x, d) · P(θ) · f(E sin(θ/2)/hc, x) dx

N photons fill a fan of β radians, ρ is the distance from the source, t the line's thickness in y, Ω the pixel's solid
angle and P the polarisation factor. f is the coherent profile, in 1/(mm sr).
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

import twin
from scanners.bragg import _transform
from scanners.bragg.portal import Portal
from twin.kit import HC, Array, Operator, map_threads, require_memory

_NODES_PER_CELL = 1.6  # of angle, across one cell of q at the highest energy
_BLUR_REACH = 2.5  # standard deviations
_PIECES = 4  # of the line. Fixed, so that sums do not depend on the number of threads


class LineTransform:
    """From one line's image (q, x) to its readings (sources, columns, channels). The q are evenly spaced from 0."""

    def __init__(self, portal: Portal, line: float, x: Array, width: float, q: Array) -> None:
        self.portal, self.line, self.x, self.width, self.q = portal, line, x, width, q
        self._incoming, self._outgoing = portal.incoming(x, line), portal.outgoing(x, line)
        self._incoming[2] *= width * portal.line_thickness(line)
        into, before = portal.separated(lambda some, energies: portal.past_hardware_in(some, line, energies), x)
        out, after = portal.separated(lambda some, energies: portal.past_hardware_out(line, some, line, energies), x)
        self._incoming[2] *= into
        self._outgoing[2] *= out
        self._mixing = np.pad(
            portal.mixing * (before * after)[:, None], ((0, -len(portal.mixing) % len(_transform.LANES)), (0, 0))
        )
        self._step = q[1] * HC / portal.energies[-1] / _NODES_PER_CELL
        self._lowest = float(np.sin(np.arctan(portal.blind.slope * self._outgoing[1].min()) / 2) - self._step)
        self._cells, shares = self._sampling()
        self._shares = {np.dtype(kind): shares.astype(kind) for kind in (np.float32, np.float64)}

    def _half_sines(self, incoming: Array, outgoing: Array) -> Array:
        cosines = incoming[0][:, :, None] * outgoing[0][:, None] + incoming[1][:, :, None] * outgoing[1][:, None]
        return np.sqrt(0.5 - 0.5 * cosines)

    def _sampling(self) -> tuple[Array, Array]:
        """For each angle and energy, the first cell of q that it reads and its shares of the following ones.

        A voxel and a pixel each span a range of angles. That blur is taken as a Gaussian, with its mean variance.
        """
        portal, line = self.portal, self.line
        ends = [[self.portal.pixel_x.argmin(), self.portal.pixel_x.argmax()]]
        top = self._half_sines(self._incoming, self._outgoing[:, :, ends[0]]).max()
        half_sines = self._lowest + np.arange(int((top - self._lowest) / self._step) + 3) * self._step
        x = self.x[:: 1 + len(self.x) // 24]
        incoming = portal.incoming(x, line)
        here = self._half_sines(incoming, portal.outgoing(x, line))
        variance = np.zeros(here.shape)
        for voxel, pixel in (self.width / 2, 0.0), (0.0, portal.pixel_width / 2):
            low, high = (
                self._half_sines(
                    portal.incoming(x + sign * voxel, line), portal.outgoing(x + sign * voxel, line, sign * pixel)
                )
                for sign in (-1, 1)
            )
            variance += (high - low) ** 2 / 12
        group = (np.sqrt(np.maximum(here - self._lowest, 0)) * 60).astype(int).ravel()
        held = np.bincount(group) > 0
        means = [np.bincount(group, each.ravel())[held] / np.bincount(group)[held] for each in (here, variance)]
        per_cell = np.pad(portal.energies, (0, len(self._mixing) - len(portal.energies))) / HC / self.q[1]
        centers = np.outer(half_sines, per_cell).ravel()
        sigmas = np.maximum(np.outer(np.sqrt(np.interp(half_sines, means[0], means[1])), per_cell).ravel(), 1e-6)
        taps = int(2 * _BLUR_REACH * sigmas.max()) + 2
        taps += -taps % _transform.TAPS
        require_memory(40.0 * taps * len(centers), "The Bragg transform's tables", "Use fewer energies or cells of q.")
        first = np.clip(np.round(centers - (taps - 1) / 2), 0, len(self.q)).astype(np.int32)
        below = ndtr((first + np.arange(taps + 1)[:, None] - 0.5 - centers) / sigmas)
        below[0], below[-1] = 0, np.where(centers < len(self.q) + taps / 2, 1, 0)
        shares = np.maximum(np.diff(below, axis=0), 0)
        return first, shares * (shares > 1e-12)

    def _tables(self, kind: Any) -> tuple[Any, ...]:
        return self._incoming, self._outgoing, self._lowest, 1 / self._step, self._cells, self._shares[kind]

    def _padded(self, kind: Any) -> Array:
        """Profiles as (x, q), with empty cells for what lies past the last q."""
        return np.zeros((len(self.x), len(self.q) + len(self._shares[kind])), kind)

    def forward(self, image: Array) -> Array:
        profiles = self._padded(image.dtype)
        profiles[:, : len(self.q)] = image.T

        def piece(chosen: Array) -> Array:
            out = np.zeros((len(self.portal.source_x), len(self.portal.pixel_x), len(self._mixing)), image.dtype)
            _transform.forward(chosen, profiles, *self._tables(image.dtype), out)
            return out

        by_energy = sum(map_threads(piece, np.array_split(np.flatnonzero(image.any(axis=0)), _PIECES)))
        return by_energy @ self._mixing.astype(image.dtype)

    def backward(self, readings: Array, wanted: Array | None = None) -> Array:
        """The adjoint; with a mask `wanted`, only at those x."""
        by_energy, out = readings @ self._mixing.T.astype(readings.dtype), self._padded(readings.dtype)
        pieces = np.array_split(np.arange(len(self.x)) if wanted is None else np.flatnonzero(wanted), _PIECES)
        tables = self._tables(readings.dtype)
        list(map_threads(lambda chosen: _transform.backward(chosen, by_energy, *tables, out), pieces))
        return out[:, : len(self.q)].T

    @cached_property
    def _by_channel(self) -> sparse.csr_array:
        """From a profile to what each channel reads of it at each angle, as (angles × channels, q)."""
        shares, rows = self._shares[np.dtype(np.float32)], np.arange(len(self._cells))
        cells = self._cells + np.arange(len(shares))[:, None]
        kept = np.greater(shares, 1e-5) & (cells < len(self.q))
        by_energy = sparse.csr_array(
            (shares[kept], (np.broadcast_to(rows, kept.shape)[kept], cells[kept])), (len(rows), len(self.q))
        )
        mixing = sparse.kron(sparse.eye_array(len(rows) // len(self._mixing)), sparse.csr_array(self._mixing.T), "csr")
        return sparse.csr_array(mixing @ by_energy, dtype=np.float32)

    def products(self, shares: Array, cells: int, weights: Array, curves: Array) -> tuple[Array, Array]:
        """MᵀWM, and curvesᵀWM as (sources, channels, curves, cells), with a weight in W for each reading.

        M takes the first `cells` of one profile, which fills each voxel by its share, to the readings.
        """
        table, size = self._by_channel[:, :cells], cells + -cells % len(_transform.LANES)
        square = np.zeros((size, size), np.float32)
        crossed = np.zeros((len(weights), weights.shape[2], curves.shape[1], size), np.float32)
        chosen, parts = np.flatnonzero(shares), (table.indptr, table.indices, table.data)
        own, weights, curves = (np.ascontiguousarray(each, np.float32) for each in (shares[chosen], weights, curves))
        _transform.products(chosen, own, *self._tables(square.dtype)[:4], parts, weights, curves, square, crossed)
        return (np.tril(square) + np.tril(square, -1).T)[:cells, :cells].astype(float), crossed[..., :cells]

    @property
    def entries_per_source(self) -> int:
        """About as many as `block` holds."""
        per_voxel = np.count_nonzero(self._shares[np.dtype(float)]) / len(self._cells) * len(self._mixing)
        spread = np.count_nonzero(self._mixing) / len(self.portal.energies)
        return int(len(self.x) * len(self.portal.pixel_x) * per_voxel * spread)

    def block(self, source: int, columns: slice = slice(None), voxels: Any = slice(None)) -> sparse.csr_array:
        """The rows (columns × channels) of one source, over the flattened image (q, voxels)."""
        incoming, outgoing = self._incoming[:, voxels][:, :, [source]], self._outgoing[:, voxels][:, :, columns]
        width = outgoing.shape[1]
        half_sines, energies = self._half_sines(incoming, outgoing)[:, 0].T, len(self._mixing)
        weights = (incoming[2] * outgoing[2]).T * (0.5 + 0.5 * (1 - 2 * half_sines**2) ** 2)
        entries = ((half_sines - self._lowest) * (1 / self._step) + 0.5).astype(int)[:, None] * energies
        entries = entries + np.arange(energies)[:, None]  # (columns, energies, x)
        shape = len(weights) * energies, len(self.q) * width
        by_energy = sparse.csr_array(shape)
        for tap, shares in enumerate(self._shares[np.dtype(float)]):
            cells, values = self._cells[entries] + tap, shares[entries] * weights[:, None]
            pixel, energy, x = kept = np.nonzero((values > 0) & (cells < len(self.q)))
            by_energy += sparse.csr_array((values[kept], (pixel * energies + energy, cells[kept] * width + x)), shape)
        return sparse.csr_array(
            sparse.kron(sparse.eye_array(len(weights)), sparse.csr_array(self._mixing.T), "csr") @ by_energy
        )


class BraggTransform(Operator):
    """From an image (q, [z,] y, x) to the scatter detector's readings. Each line and slice stands alone."""

    def __init__(self, portal: Portal, grid: twin.Grid, q: Array) -> None:
        portal.check(grid)
        self.portal, self.grid, self.q = portal, grid, q
        self.image_shape = len(q), len(portal.slices), len(portal.lines), grid.shape[-1]
        super().__init__((int(np.prod(portal.reading_shape)), len(q) * grid.size))

    @cached_property
    def lines(self) -> list[LineTransform]:
        x, width = self.grid.axis("x"), float(self.grid.spacing_xyz[0])
        return [LineTransform(self.portal, line, x, width, self.q) for line in self.portal.lines]

    def _forward(self, columns: Array) -> Array:
        images = columns.reshape(*self.image_shape, -1)
        out = np.empty((*self.portal.reading_shape, columns.shape[1]), columns.dtype)
        for step, line, vector in np.ndindex(*self.image_shape[1:3], columns.shape[1]):
            readings = self.lines[line].forward(images[:, step, line, :, vector])
            out[..., vector][self.portal.of_line(step, line)] = readings
        return out.reshape(self.shape[0], -1)

    def _backward(self, rows: Array) -> Array:
        readings = rows.reshape(*self.portal.reading_shape, -1)
        out = np.empty((*self.image_shape, rows.shape[1]), rows.dtype)
        for step, line, vector in np.ndindex(*self.image_shape[1:3], rows.shape[1]):
            out[:, step, line, :, vector] = self.lines[line].backward(
                readings[..., vector][self.portal.of_line(step, line)]
            )
        return out.reshape(self.shape[1], -1)

    def _entry_count(self) -> int:
        return self.portal.exposure.size * sum(line.entries_per_source for line in self.lines)

    def _assembled(self) -> sparse.csr_array:
        voxels, blocks = np.arange(self.shape[1]).reshape(self.image_shape), {}
        for (step, source), exposure in np.ndenumerate(self.portal.exposure):
            for line, row in enumerate(self.portal.row_order):
                block = self.lines[line].block(source)
                placed = block.data, voxels[:, step, line].ravel()[block.indices], block.indptr
                blocks[exposure, row] = sparse.csr_array(placed, (block.shape[0], self.shape[1]))
        return sparse.csr_array(sparse.vstack([blocks[key] for key in sorted(blocks)]))
