"""Small grids in the fans' plane, and the integrals of rays through them. All rays run within 60° of y."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, sparse

from twin.kit import Array, index, kernel


class Patch(NamedTuple):
    """Square cells, whose values are interpolated along x. Images on it are (y, x)."""

    x: float  # of the first cell's middle, in mm
    y: float
    step: float
    shape: tuple[int, int]

    @staticmethod
    def over(low: Any, high: Any, step: float) -> "Patch":
        """The one that covers a box of (x, y)."""
        columns, rows = np.ceil(np.subtract(high, low) / step).astype(int).tolist()
        return Patch(float(low[0]) + step / 2, float(low[1]) + step / 2, float(step), (max(rows, 2), max(columns, 2)))

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def axes(self) -> tuple[Array, Array]:
        """x and y of the cells, which broadcast to its shape."""
        return self.x + self.step * np.arange(self.shape[1]), self.y + self.step * np.arange(self.shape[0])[:, None]

    def box(self, chosen: Array, margin: float = 0.0) -> Array:
        """The lowest and highest (x, y) of the chosen cells."""
        places = np.argwhere(chosen)[:, ::-1] * self.step + (self.x, self.y)
        return np.array([places.min(axis=0) - self.step / 2 - margin, places.max(axis=0) + self.step / 2 + margin])

    def at(self, image: Array, x: Any, y: Any, outside: float = 0.0) -> Array:
        places = np.broadcast_arrays((y - self.y) / self.step, (x - self.x) / self.step)
        flat = ndimage.map_coordinates(image, np.reshape(places, (2, -1)), order=1, mode="grid-constant", cval=outside)
        return flat.reshape(places[0].shape)

    def integrals(self, image: Array, rays: Array) -> Array:
        """Along rays (…, 4), each from (x, y) to a greater y."""
        padded, flat = np.pad(image, ((0, 0), (1, 1))).astype(np.float32), np.ascontiguousarray(rays.reshape(-1, 4))
        return _integrals(padded, self.x - self.step, self.y, self.step, flat).reshape(rays.shape[:-1])

    def matrix(self, rays: Array) -> sparse.csr_array:
        """`integrals` as a matrix, for rays that cross the whole patch."""
        (x0, y0, x1, y1), (rows, columns) = rays.reshape(-1, 4).T, self.shape
        slopes = (x1 - x0) / (y1 - y0)
        first = (x0 + slopes * (self.y - y0) - self.x) / self.step
        last = first + slopes * (rows - 1)
        some = np.flatnonzero((np.maximum(first, last) > -1) & (np.minimum(first, last) < columns))
        places = (first[some, None] + slopes[some, None] * np.arange(rows)).astype(np.float32)
        cells = np.floor(places).astype(np.int32)[..., None] + np.array([0, 1], np.int32)
        values = (1 - np.abs(places[..., None] - cells)) * (self.step * np.hypot(1, slopes[some, None, None]))
        kept, counts = (cells >= 0) & (cells < columns), np.zeros(len(slopes) + 1, np.int32)
        counts[some + 1] = kept.sum(axis=(1, 2))
        cells += np.arange(rows, dtype=np.int32)[:, None] * columns
        entries = values[kept].astype(np.float32), cells[kept], counts.cumsum(dtype=np.int32)
        return sparse.csr_array(entries, (len(slopes), self.size))


@kernel
def _integrals(image: Array, x: float, y: float, step: float, rays: Array) -> Array:
    out, (rows, columns) = np.zeros(len(rays), np.float32), image.shape
    for ray in range(len(rays)):
        slope = (rays[ray, 2] - rays[ray, 0]) / (rays[ray, 3] - rays[ray, 1])
        place = (rays[ray, 0] + slope * (y - rays[ray, 1]) - x) / step  # at row 0
        start, stop = (rays[ray, 1] - y) / step, (rays[ray, 3] - y) / step
        if max(place, place + slope * rows) <= 0.0 or min(place, place + slope * rows) >= columns - 1:
            continue
        total = 0.0
        for row in range(max(math.floor(start + 0.5), 0), min(math.floor(stop + 0.5) + 1, rows)):
            own = place + slope * row
            if 0.0 < own < columns - 1:
                cell = index(int(own))
                low, high = image[index(row), cell], image[index(row), cell + 1]
                total += (low + (own - cell) * (high - low)) * (min(row + 0.5, stop) - max(row - 0.5, start))
        out[ray] = total * step * math.sqrt(1.0 + slope * slope)
    return out
