"""Where a detector's pixels are. A pixel is a flat rectangle that sees only what arrives on its front."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from twin.base import frames
from twin.base.arrays import Array, Vector, unit
from twin.base.component import Component, setting
from twin.base.given import Numeric
from twin.base.limits import require_memory
from twin.base.promises import public
from twin.hardware.detectors import _solid_angle

Pair = float | tuple[float, float]


@public("across areas centers normals solid_angles upward")
class PixelFaces(NamedTuple):
    """Centres and the two edge vectors of each pixel, all (pixels, 3). A pixel faces `across × upward`.

    Examples:
        >>> import twin
        >>> from twin import kit
        >>> faces = twin.Panel(center=(0, 500, 0), shape=(1, 2), pitch=3.0).pixels
        >>> isinstance(faces, kit.PixelFaces), faces.centers.shape, faces.areas.tolist()
        (True, (2, 3), [9.0, 9.0])
    """

    centers: Array
    across: Array
    upward: Array

    @property
    def normals(self) -> Array:
        return unit(np.cross(self.across, self.upward))

    @property
    def areas(self) -> Array:
        return np.linalg.norm(np.cross(self.across, self.upward), axis=1)

    def solid_angles(self, pixels: Any, offsets: Array) -> Array:
        """Those of whole pixels, in sr, from points that lie `offsets` (…, 3) from a spot on each. Zero from behind."""
        facing = (offsets * np.cross(self.across[pixels], self.upward[pixels])).sum(axis=-1)
        distances = np.broadcast_to(np.linalg.norm(offsets, axis=-1), facing.shape)
        return _solid_angle.bounded_table(facing.ravel(), distances.flatten()).reshape(facing.shape)


class Cell(NamedTuple):
    """The pattern of pixels that a sensor is divided by. Pairs are along the rows' axis, then the columns'."""

    pitch: tuple[float, float]
    aperture: tuple[float, float]  # the sensitive size of one pixel
    alone: tuple[bool, bool] = (True, True)  # whether a pixel has no neighbours
    shape: tuple[int, int] = (1, 1)  # of the readings that are neighbours
    group: float = 1.0  # pixels in a reading

    @property
    def reading_pitch(self) -> tuple[float, float]:
        return self.pitch[0], self.pitch[1] * self.group


@public("axes count physical_count pixel_shape pixels _pixels")
class PixelLayout(Component):
    """The base of arrangements of pixels, such as `Panel`. A new one writes `_pixels` and `axes`.

    Examples:
        >>> import numpy as np
        >>> from twin import kit
        >>> class OnePixel(kit.PixelLayout):
        ...     def _pixels(self):
        ...         return kit.PixelFaces(np.array([0, 500, 0]), np.array([2, 0, 0]), np.array([0, 0, 2]))
        ...     def axes(self):
        ...         return {"pixel": np.arange(1)}
        >>> OnePixel().pixels.areas.tolist()  # mm²
        [4.0]
    """

    @abstractmethod
    def _pixels(self) -> PixelFaces: ...

    @abstractmethod
    def axes(self) -> dict[str, Array]:
        """The names and coordinates of the axes along which readings are arranged."""

    @cached_property
    def pixels(self) -> PixelFaces:
        """All pixels, in the order of the readings."""
        return PixelFaces(*(np.array(part, float, order="C").reshape(-1, 3) for part in self._pixels()))

    @property
    def pixel_shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes().values()))

    @property
    def count(self) -> int:
        return int(np.prod(self.pixel_shape))

    @property
    def physical_count(self) -> int:
        """Pixels before any grouping."""
        return self.count

    @property
    def cell(self) -> Cell:
        """Each pixel is a sensor of its own, unless a layout knows better."""
        height, width = (round(float(np.linalg.norm(edge[0])), 9) for edge in (self.pixels.upward, self.pixels.across))
        return Cell((height, width), (height, width))

    @property
    def plates(self) -> PixelFaces:
        """The front of the sensor, as few rectangles."""
        return self.pixels

    def summed(self, values: Array) -> Array:
        """Values of the physical pixels, summed over each group."""
        return values


class _Rows(PixelLayout):
    shape: Numeric[tuple[int, int]] = setting(doc="Rows and columns.", least=1)
    pitch: Pair = setting(doc="Spacing of the rows and of the columns, or one number for both.", unit="mm", above=0)
    offset: Numeric[tuple[float, float]] = setting(
        default=(0.0, 0.0), doc="Shift along the rows' and the columns' axes.", unit="mm"
    )
    fill: Pair = setting(default=1.0, doc="The sensitive share of a pixel's height and width.", above=0, most=1)
    up: Numeric[Vector | None] = setting(default=None, doc="The direction in which the row index rises; by default z.")

    groups: int | None = setting(default=None, doc="Read each row as this many groups of neighbouring pixels.", least=1)

    def _check(self) -> None:
        require_memory(200.0 * self.shape[0] * self.shape[1], f"A detector of {self.shape} pixels", "Use fewer.")
        if (self.groups or 0) > self.shape[1]:
            self._refuse(f"{self.shape[1]} columns cannot make {self.groups} groups.")

    @property
    def _column_edges(self) -> Array:
        return np.linspace(0, self.shape[1], (self.groups or self.shape[1]) + 1).round().astype(int)

    @property
    def physical_count(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def cell(self) -> Cell:
        (rows, columns), (tall, wide) = self.shape, np.broadcast_to(self.pitch, 2).tolist()
        height, width = (np.multiply(self.pitch, self.fill) * np.ones(2)).tolist()
        read = self.groups or columns
        return Cell((tall, wide), (height, width), (rows == 1, columns == 1), (rows, read), columns / read)

    def summed(self, values: Array) -> Array:
        return np.add.reduceat(values.reshape(self.shape), self._column_edges[:-1], axis=1).ravel()

    @property
    def plates(self) -> PixelFaces:
        """One for each column, with the gaps between the pixels."""
        centers, across, upward = (part.reshape(*self.pixel_shape, 3).mean(axis=0) for part in self.pixels)
        height, width = np.broadcast_to(self.fill, 2)
        return PixelFaces(centers, across / width, upward * self.shape[0] / height)

    def axes(self) -> dict[str, Array]:
        middles = np.arange(self.shape[0]) + 0.5, (self._column_edges[1:] + self._column_edges[:-1]) / 2
        per_axis = zip(("row", "column"), middles, self.shape, np.broadcast_to(self.pitch, 2), self.offset, strict=True)
        return {name: (middle - count / 2) * pitch + shift for name, middle, count, pitch, shift in per_axis}

    def _assembled(self, middle_row: Array, across: Array, upward: Array) -> PixelFaces:
        height, width = np.multiply(self.pitch, self.fill) * np.ones(2)
        centers = middle_row + self.axes()["row"][:, None, None] * upward
        return PixelFaces(
            *np.broadcast_arrays(centers, across * width * np.diff(self._column_edges)[:, None], upward * height)
        )


class Panel(_Rows):
    """A flat array. Seen from the front with `up` upwards, columns run from left to right.

    Examples:
        >>> import twin
        >>> panel = twin.Panel(center=(0, 500, 0), shape=(1, 3), pitch=2.0)
        >>> panel.pixels.centers[:, 0].tolist()  # each pixel's x in mm
        [-2.0, 0.0, 2.0]
    """

    center: Numeric[Vector] = setting(doc="The panel's middle, before any offset.", unit="mm")
    normal: Numeric[Vector | None] = setting(default=None, doc="The direction that it faces; by default, the origin.")

    def _check(self) -> None:
        super()._check()
        self._frame()

    def _frame(self) -> Array:
        what = "A Panel at the origin, without normal=," if self.normal is None else "Panel.normal"
        behind = self.center if self.normal is None else np.negative(self.normal)
        return frames.looking_along(frames.direction(behind, what), self.up, "Panel")

    def _pixels(self) -> PixelFaces:
        across, upward, _ = self._frame()
        return self._assembled(self.center + self.axes()["column"][:, None] * across, across, upward)

    @property
    def plates(self) -> PixelFaces:
        edges = self._frame()[1::-1]
        upward, across = edges * np.multiply(self.shape, self.pitch)[:, None]
        return PixelFaces(*np.array([self.center + self.offset @ edges, across, upward])[:, None])


class Arc(_Rows):
    """An array on a cylinder, facing its axis. In CT the focus is the source.

    Examples:
        >>> import twin
        >>> arc = twin.Arc(focus=(0, -500, 0), radius=1000, shape=(1, 65), pitch=2.0)
        >>> arc.pixels.centers[32].round().astype(int).tolist()  # the middle pixel
        [0, 500, 0]
    """

    focus: Numeric[Vector] = setting(doc="The centre of curvature.", unit="mm")
    radius: float = setting(doc="Distance from the focus to the pixels.", unit="mm", above=0)
    direction: Numeric[Vector | None] = setting(
        default=None, doc="From the focus to the arc's middle; by default, through the origin."
    )

    def _check(self) -> None:
        super()._check()
        self._frame()
        length = self.shape[1] * np.broadcast_to(self.pitch, 2)[1]
        if length > 2 * np.pi * self.radius * (1 + 1e-9):
            self._refuse(f"{length:g} mm of pixels do not fit round a radius of {self.radius:g} mm.")

    def _frame(self) -> Array:
        what = "An Arc focused on the origin, without direction=," if self.direction is None else "Arc.direction"
        outward = np.negative(self.focus) if self.direction is None else self.direction
        return frames.looking_along(frames.direction(outward, what), self.up, "Arc")

    def _pixels(self) -> PixelFaces:
        right, upward, outward = self._frame()
        angles = self.axes()["column"][:, None] / self.radius
        middle_row = self.focus + self.radius * (np.cos(angles) * outward + np.sin(angles) * right)
        return self._assembled(middle_row, np.cos(angles) * right - np.sin(angles) * outward, upward)


class FreePixels(PixelLayout):
    """A layout of single pixels, each with its own place and direction.

    Examples:
        >>> import twin
        >>> pair = twin.FreePixels(centers=[(100, 0, 0), (0, 100, 0)], size=5)
        >>> pair.pixels.areas.round(3).tolist()  # mm²
        [25.0, 25.0]
    """

    centers: Numeric[np.ndarray] = setting(doc="One (x, y, z) for each pixel.", unit="mm")
    size: Pair = setting(doc="Height and width of a pixel, or one number for both.", unit="mm", above=0)
    normals: Numeric[np.ndarray | None] = setting(
        default=None, doc="The direction that all face, or one each; by default, the origin."
    )
    up: Numeric[Vector | None] = setting(default=None, doc="The direction of a pixel's height; by default z.")

    def _check(self) -> None:
        if self.centers.ndim != 2 or self.centers.shape[1] != 3 or not len(self.centers):
            self._refuse(f"centers must have the shape (pixels, 3), not {self.centers.shape}.")
        if self.normals is not None and self.normals.shape not in ((3,), self.centers.shape):
            self._refuse(f"normals must have the shape (3,) or {self.centers.shape}, not {self.normals.shape}.")
        self.pixels  # noqa: B018

    def axes(self) -> dict[str, Array]:
        return {"pixel": np.arange(len(self.centers))}

    def _pixels(self) -> PixelFaces:
        behind = self.centers if self.normals is None else -self.normals.astype(float)
        frame = frames.looking_along(frames.direction(behind, "A free pixel's normal"), self.up, "FreePixels")
        height, width = np.broadcast_to(self.size, 2)
        return PixelFaces(*np.broadcast_arrays(self.centers, frame[..., 0, :] * width, frame[..., 1, :] * height))
