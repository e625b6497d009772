"""The X-ray transform along any set of rays."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from twin.base import simd
from twin.base.arrays import Array, ragged_range
from twin.base.errors import SettingError, warn
from twin.base.kernels import in_parallel, thread_count
from twin.base.limits import require_memory
from twin.hardware.rig import Rig
from twin.operators import _fans, _planar, _volume
from twin.operators._planar import PAD
from twin.operators.fans import Fans, fans_of
from twin.operators.operator import Operator
from twin.photons.rays import Rays, Station, direct_rays
from twin.scene.grid import Grid

_MOST_LANES = 16
_RAYS_AT_A_TIME = 2**21


class RayTransform(Operator):
    """Line integrals of an image: (A f)[ray] = ∫ f dl, in mm times the image's unit.

    The image is interpolated linearly between voxel centres (Joseph's method). A row is zero if its pixel is dead or
    outside the beam, or, for a 2-D grid, if its ray belongs to another slice. `used` marks the other rows.

    >>> A = scanner.system_matrix(grid)
    >>> sinogram = A @ image.ravel()
    >>> smeared = (A.T @ sinogram).reshape(grid.shape)
    """

    used: Array

    def __init__(self, rays: Rays, grid: Grid) -> None:
        super().__init__((int(rays.row[-1]), grid.size))
        self.rays, self.grid = rays, grid

    @abstractmethod
    def _with(self, rays: Rays, rows: Array) -> "RayTransform":
        """The same kind of operator for some of the views."""

    def _has_entries(self) -> bool:
        return bool(self._entry_count())

    def subsets(self, count: int) -> list[tuple[Array, Operator]]:
        active = np.flatnonzero(np.logical_or.reduceat(self.used, self.rays.row[:-1]))
        count = min(count, len(active))
        parts = [self.rays.of_views(active[first::count]) for first in range(count)]
        return [(rows, self._with(rays, rows)) for rays, rows in parts]


def direct_transform(rig: Rig, grid: Grid) -> RayTransform:
    """The transform along a scanner's direct rays."""
    rays, stations = direct_rays(rig)
    return ray_transform(rays, grid, stations)


def ray_transform(rays: Rays, grid: Grid, stations: Sequence[Station] = ()) -> RayTransform:
    """The fastest operator that these rays allow. `stations` tell a 2-D grid how far apart the detectors' rows are."""
    require_memory(16.0 * rays.row[-1], f"A system matrix of {rays.row[-1]:,} rays", "Use fewer views or pixels.")
    operator: RayTransform
    if len(grid.shape) == 2:
        operator = _Slice(rays, grid, _in_slice(rays, grid, stations))
    else:
        operator = _Stack.if_level(rays, grid) or _Volume(rays, grid)
    return _crossed(operator)


def _crossed(operator: RayTransform) -> RayTransform:
    if not operator._has_entries():
        raise SettingError(f"No ray crosses {operator.grid}. Check its center, and that its spacing is in mm.")
    return operator


def require_crossing(rays: Rays, grid: Grid) -> None:
    """The errors and warnings of `ray_transform`, without its memory for each ray."""
    if len(grid.shape) == 3:
        _crossed(_Volume(rays, grid))
        return
    lit = np.flatnonzero(rays.count)
    blocks = np.array_split(lit, min(len(lit), 1 + int(rays.row[-1]) // _RAYS_AT_A_TIME))
    nearest = np.concatenate(
        [np.minimum.reduceat(_heights(some, grid), some.row[:-1]) for some, _ in map(rays.of_views, blocks)]
    )
    views = lit[nearest <= nearest.min() + grid.spacing_xyz[2] / 2]
    ray_transform(rays.of_views(views[:: 1 + len(views) * rays.count.max() // _RAYS_AT_A_TIME])[0], grid)


def _heights(rays: Rays, grid: Grid) -> Array:
    """How far each row's ray is from a 2-D grid's plane."""
    heights = np.full(rays.row[-1], np.inf, np.float32)
    in_parallel(_volume.heights, len(rays.count), rays, tuple(grid.center_xyz), heights)
    return heights


def along_rays(rays: Rays, grid: Grid) -> RayTransform:
    """The transform for rays of any origin, each with a row of its own. A 2-D grid is taken to extend along z."""
    return _Slice(rays, grid, np.ones(rays.row[-1], bool)) if len(grid.shape) == 2 else _Volume(rays, grid)


def _in_slice(rays: Rays, grid: Grid, stations: Sequence[Station]) -> Array:
    """The rows within half a pixel or half a detector's row of a 2-D grid's plane, or else the nearest ones."""
    heights = _heights(rays, grid)
    nearest, pixel = float(heights.min()), grid.spacing_xyz[2]
    if nearest == np.inf:
        raise SettingError("A 2-D grid is a slice in x and y, and these rays run along z. Use a 3-D grid.")
    if nearest > max(2 * pixel, 5.0):
        warn(f"The nearest ray is {nearest:.3g} mm from the grid's plane, z = {grid.center_xyz[2]:g}. Set its center.")
    reach = max(pixel / 2, 1.5 * nearest) * (1 + 1e-6)
    used = heights <= reach
    for station in stations:
        own = heights[station.rows].reshape(len(station.exposures), -1)
        near, shape = own <= max(reach, 0.51 * _row_height(station, grid)), station.detector.layout.pixel_shape
        if len(shape) == 2 and min(shape) == 1:  # a lone row counts as a whole, though it be tilted
            near = near.any(axis=1, keepdims=True) & np.isfinite(own)
        used[station.rows] = near.ravel()
    return used


def _row_height(station: Station, grid: Grid) -> float:
    """How far apart in z a station's rays can be where they pass the grid's centre."""
    layout, lit = station.detector.layout, next(each for each in station.lighting.values() if len(each.pixels))
    levels = layout.pixels.centers[:, 2].reshape(layout.pixel_shape)
    steps = [np.abs(np.diff(levels, axis=axis)).max(initial=0) for axis in (0, 1)] if levels.ndim == 2 else []
    height = max([*steps, np.abs([layout.pixels.across[:, 2], layout.pixels.upward[:, 2]]).max()])
    starts, ends = lit.starts[:, 0], lit.ends[:, 0]
    if np.ptp(starts, axis=0).any():  # a parallel beam does not magnify
        return float(height)
    farthest = np.hypot(*starts[0, :2]) + np.hypot(*grid.center_xyz[:2])
    return float(height * min(1, farthest / np.linalg.norm(ends - starts, axis=1).min()))


class _Planar(RayTransform):
    """Rays that lie in level planes. All planes share one list of walks, and are the lanes of the kernel."""

    def _plan(self, views: Array, members: Array, mixing: sparse.csr_array | None, index: Array | None) -> None:
        """`mixing` takes slices to planes. A row reads index[row] = walk · planes + plane, or nothing for −1."""
        grid, count = self.grid, len(views)
        kinds = np.int64, np.int64, np.int32, np.int32, np.float64
        self._walks = _planar.Walks(*(np.zeros(count, kind) for kind in kinds))
        for at in range(0, count, 2**17):
            part = slice(at, at + 2**17)
            starts, ends = self.rays.placed(views[part], members[part])
            walks = _planar.Walks(*(array[part] for array in self._walks))
            _planar.plan(0, len(starts), starts, ends, grid.first_xyz, grid.spacing_xyz, grid.counts_xyz, walks)
        self._mixing, self._index = mixing, index
        self._planes = 1 if mixing is None else mixing.shape[0]
        self._rows = max(grid.shape[-2:])

    def _buffer(self, lanes: int, dtype: np.dtype) -> tuple[Array, Array, Array]:
        """A padded buffer, and the two views (y, x, lanes) of the image in it."""
        ny, nx = self.grid.shape[-2:]
        split = ny * _planar.row_length(nx) * lanes
        buffer = np.zeros(split + nx * _planar.row_length(ny) * lanes, dtype)
        straight = buffer[:split].reshape(ny, -1, lanes)[:, PAD : PAD + nx]
        return buffer, straight, buffer[split:].reshape(nx, -1, lanes)[:, PAD : PAD + ny].transpose(1, 0, 2)

    @staticmethod
    def _batches(images: int) -> list[tuple[slice, int, int]]:
        """Slices of the images, their sizes, and the lanes that each needs."""
        sizes = [(at, min(_MOST_LANES, images - at)) for at in range(0, images, _MOST_LANES)]
        return [(slice(at, at + size), size, 1 << (size - 1).bit_length()) for at, size in sizes]

    def _forward(self, columns: Array) -> Array:
        vectors, dtype, (ny, nx) = columns.shape[1], columns.dtype, self.grid.shape[-2:]
        if self._mixing is not None:
            planes = self._mixing.astype(dtype) @ columns.reshape(self.grid.shape[0], -1)
            columns = planes.reshape(self._planes, ny * nx, vectors).transpose(1, 0, 2)
        images, count = columns.reshape(ny, nx, -1), len(self._walks.step)
        sums = []
        for batch, size, lanes in self._batches(images.shape[2]):
            buffer, straight, turned = self._buffer(lanes, dtype)
            straight[..., :size] = turned[..., :size] = images[..., batch]
            out = np.empty((count, lanes), dtype)
            in_parallel(_planar.forward, count, self._walks, self._rows, buffer, out, (0,) * 2 * lanes, grain=512)
            sums.append(out[:, :size])
        by_plane = np.ascontiguousarray(sums[0] if len(sums) == 1 else np.hstack(sums)).reshape(-1, vectors)
        if self._index is None:
            return by_plane
        rows = np.empty((self.shape[0], vectors), dtype)
        in_parallel(_planar.gather, len(rows), self._index, by_plane, rows, grain=2**16)
        return rows

    def _backward(self, rows: Array) -> Array:
        vectors, dtype, (ny, nx) = rows.shape[1], rows.dtype, self.grid.shape[-2:]
        by_plane = rows
        if self._index is not None:
            by_plane = np.zeros((len(self._walks.step) * self._planes, vectors), dtype)
            _planar.scatter(self._index, rows, by_plane)
        sums = by_plane.reshape(len(self._walks.step), self._planes * vectors)
        images = np.empty((ny, nx, sums.shape[1]), dtype)
        # Each thread owns some rows of the image, and reads every ray.
        grain = -(-self._rows // (2 * thread_count()))
        for batch, size, lanes in self._batches(sums.shape[1]):
            buffer, straight, turned = self._buffer(lanes, dtype)
            values = np.ascontiguousarray(
                sums[:, batch] if size == lanes else np.pad(sums[:, batch], ((0, 0), (0, lanes - size)))
            )
            in_parallel(_planar.backward, self._rows, self._walks, values, buffer, (0,) * 2 * lanes, grain=grain)
            np.add(straight[..., :size], turned[..., :size], out=images[..., batch])
        if self._mixing is None:
            return images.reshape(-1, vectors)
        planes = images.reshape(ny * nx, self._planes, vectors).transpose(1, 0, 2).reshape(self._planes, -1)
        return (self._mixing.T.astype(dtype) @ planes).reshape(-1, vectors)

    def _entry_count(self) -> int:
        steps = int(np.maximum(self._walks.stop - self._walks.first, 0).sum(dtype=np.int64))
        return 2 * steps * (1 if self._mixing is None else self._mixing.nnz)

    def _assembled(self) -> sparse.csr_array:
        ny, nx = self.grid.shape[-2:]
        pixel_at, straight, turned = self._buffer(1, np.dtype(np.int64))
        straight[..., 0] = turned[..., 0] = np.arange(1, ny * nx + 1).reshape(ny, nx)
        room = self._entry_count() // (1 if self._mixing is None else self._mixing.nnz)
        kind = np.int32 if room < 2**31 else np.int64
        pointers, columns, values = np.zeros(len(self._walks.step) + 1, kind), np.empty(room, kind), np.empty(room)
        _planar.entries(self._walks, pixel_at - 1, pointers, columns, values)
        matrix = sparse.csr_array(
            (values[: pointers[-1]], columns[: pointers[-1]], pointers), (len(pointers) - 1, ny * nx)
        )
        if self._index is None:
            return matrix
        rows = np.flatnonzero(self._index >= 0)
        walk, plane = np.divmod(self._index[rows], self._planes)
        if self._mixing is not None:
            walk, matrix = walk + plane * matrix.shape[0], sparse.kron(self._mixing, matrix, "csr")
        return sparse.csr_array((np.ones(len(rows)), (rows, walk)), (self.shape[0], matrix.shape[0])) @ matrix


class _Slice(_Planar):
    def __init__(self, rays: Rays, grid: Grid, used: Array) -> None:
        super().__init__(rays, grid)
        self.used = used
        rows = np.flatnonzero(used)
        views = np.searchsorted(rays.row, rows, "right") - 1
        # Rays are sorted by beam, then by pixel, so this key finds each row's ray.
        beams = np.unique(rays.first)
        span = int(rays.pixel.max()) + 1
        keys = beams[np.searchsorted(beams, np.arange(len(rays.pixel)), "right") - 1] * span + rays.pixel
        members = np.searchsorted(keys, rays.first[views] * span + rows - rays.row[views])
        self._plan(views, members, None, None if used.all() else np.where(used, np.cumsum(used) - 1, -1))

    def _with(self, rays: Rays, rows: Array) -> RayTransform:
        return _Slice(rays, self.grid, self.used[rows])


class _Stack(_Planar):
    @classmethod
    def if_level(cls, rays: Rays, grid: Grid) -> "_Stack | None":
        """None unless the rays are level, and repeat from plane to plane often enough to gain by it."""
        lit = np.flatnonzero(rays.count)
        if (
            np.abs(rays.ends[:, 2] - rays.starts[:, 2]).max(initial=0) > 1e-9
            or np.abs(rays.poses[:, 2, :2]).max() > 1e-12
        ):
            return None
        beams, beam_at, beam_of_view = np.unique(rays.first[lit], return_index=True, return_inverse=True)
        sizes = rays.count[lit][beam_at]
        members, beam_of_ray = ragged_range(beams, sizes), np.repeat(np.arange(len(beams)), sizes)
        line_at, line = _distinct(beam_of_ray, rays.starts[members, :2], rays.ends[members, :2])
        line_counts = np.bincount(beam_of_ray[line_at])
        line_first = np.cumsum(line_counts) - line_counts
        turn_at, turn = _distinct(beam_of_view, rays.poses[lit, :2].reshape(-1, 8))
        lift_at, lift = _distinct(rays.poses[lit, 2, 2:])
        height_at, height = _distinct(rays.starts[members, 2])
        walk_counts = line_counts[beam_of_view[turn_at]]
        if len(lift_at) * len(height_at) > 4 * rays.count.sum():
            return None
        lifts = rays.poses[lit[lift_at], 2, 2:]
        levels = (lifts[:, :1] * rays.starts[members[height_at], 2] + lifts[:, 1:]).ravel()
        plane_at, plane = _distinct(levels)
        if walk_counts.sum() * len(plane_at) > 4 * rays.count.sum():
            return None

        self = cls(rays, grid)
        index = np.full(self.shape[0], -1, np.int32 if walk_counts.sum() * len(plane_at) < 2**31 else np.int64)
        walk_first, member_first = np.cumsum(walk_counts) - walk_counts, np.cumsum(sizes) - sizes
        for view, beam, turned, lifted in zip(lit, beam_of_view, turn, lift, strict=True):
            own = slice(member_first[beam], member_first[beam] + sizes[beam])
            walk = walk_first[turned] + line[own] - line_first[beam]
            index[rays.row[view] + rays.pixel[members[own]]] = (
                walk * len(plane_at) + plane[lifted * len(height_at) + height[own]]
            )
        self.used = index >= 0
        lines = ragged_range(line_first[beam_of_view[turn_at]], walk_counts)
        self._plan(
            np.repeat(lit[turn_at], walk_counts), members[line_at[lines]], _mixing(levels[plane_at], grid), index
        )
        return self

    def _with(self, rays: Rays, rows: Array) -> RayTransform:
        return _Stack.if_level(rays, self.grid) or _Volume(rays, self.grid)


def _distinct(*columns: Array) -> tuple[Array, Array]:
    """Where each distinct row first stands, in sorted order, and which of them each row is."""
    _, first, which = np.unique(np.column_stack(columns).round(8) + 0.0, axis=0, return_index=True, return_inverse=True)
    return first, which.ravel()


def _mixing(levels: Array, grid: Grid) -> sparse.csr_array:
    """Linear interpolation from slices to levels. The end slices reach to the grid's faces."""
    last = grid.shape[0] - 1
    place = ((levels - grid.first_xyz[2]) / grid.spacing_xyz[2]).round(12)
    inside = np.abs(place - last / 2) <= last / 2 + 0.5
    weights = np.maximum(1 - np.abs(np.clip(place, 0, last)[:, None] - np.arange(last + 1)), 0)
    return sparse.csr_array(weights * inside[:, None])


class _Volume(RayTransform):
    def __init__(self, rays: Rays, grid: Grid, whole: "tuple[_Volume, Array] | None" = None) -> None:
        """whole: the operator that this is a part of, and which of its views."""
        super().__init__(rays, grid)
        counts, self._whole, self._sorted = tuple(map(int, grid.counts_xyz)), whole, dict[int, Fans]()
        height = counts[2] + 2 * PAD + _MOST_LANES
        self._box = _volume.Box(tuple(grid.first_xyz), tuple(grid.spacing_xyz), counts, height)  # type: ignore[arg-type]

    @cached_property
    def used(self) -> Array:  # type: ignore[override]
        return self.rays.rows_with_rays()

    def _with(self, rays: Rays, rows: Array) -> RayTransform:
        return _Volume(rays, self.grid, (self, np.searchsorted(self.rays.row, rows[rays.row[:-1]], "right") - 1))

    def _fans(self, lanes: int) -> Fans:
        if self._whole is not None:
            return self._whole[0]._fans(lanes).of_views(self._whole[1])
        if lanes not in self._sorted:
            self._sorted[lanes] = fans_of(self.rays, self.grid, lanes)
        return self._sorted[lanes]

    def _buffer(self, dtype: np.dtype) -> tuple[Array, Array]:
        """A padded volume, and the view (z, y, x) of it that is padded in z alone."""
        nx, ny, nz = self._box.counts
        volume = np.zeros((ny + 2 * PAD, nx + 2 * PAD, self._box.height), dtype)
        return volume.reshape(-1), volume[PAD:-PAD, PAD:-PAD, : nz + 2 * PAD].transpose(2, 0, 1)

    def _padded(self, image: Array) -> Array:
        volume, deep = self._buffer(image.dtype)
        deep[PAD:-PAD] = image.reshape(self.grid.shape)
        deep[:PAD], deep[-PAD:] = deep[PAD], deep[-PAD - 1]
        return volume

    def _forward(self, columns: Array) -> Array:
        out, width = np.zeros((columns.shape[1], self.shape[0]), columns.dtype), simd.native_width(columns.dtype)
        for image, sums in zip(columns.T, out, strict=True):
            arguments = self.rays, self._fans(len(width)), self._box, self._padded(image), sums, width
            in_parallel(_fans.forward, len(self.rays.count), *arguments)
        return np.ascontiguousarray(out.T)

    def _backward(self, rows: Array) -> Array:
        out, width = np.empty((*self.grid.shape, rows.shape[1]), rows.dtype), simd.native_width(rows.dtype)
        for vector in range(rows.shape[1]):
            (volume, deep), values = self._buffer(rows.dtype), np.ascontiguousarray(rows[:, vector])
            for major, count in enumerate(self._box.counts):
                arguments = major, self.rays, self._fans(len(width)), self._box, values, volume, width
                in_parallel(_fans.backward, count, *arguments, grain=-(-count // thread_count()))
            deep[PAD] += deep[:PAD].sum(axis=0)
            deep[-PAD - 1] += deep[-PAD:].sum(axis=0)
            out[..., vector] = deep[PAD:-PAD]
        return out.reshape(self.grid.size, -1)

    def _has_entries(self) -> bool:
        return bool(_volume.step_count(self.rays.sample(10_000)[0], self._box) or self._entry_count())

    def _entry_count(self) -> int:
        return 4 * _volume.step_count(self.rays, self._box)

    def _assembled(self) -> sparse.csr_array:
        room = self._entry_count()
        kind = np.int32 if max(room, self.grid.size) < 2**31 else np.int64
        pointers, columns, values = np.zeros(self.shape[0] + 1, kind), np.empty(room, kind), np.empty(room)
        _volume.entries(
            self.rays, self._box, self._padded(np.arange(1, self.grid.size + 1)) - 1, pointers[1:], columns, values
        )
        pointers = pointers.cumsum(dtype=kind)
        matrix = sparse.csr_array((values[: pointers[-1]], columns[: pointers[-1]], pointers), self.shape)
        matrix.sum_duplicates()
        return matrix
