"""Filtered back projection for circular orbits: parallel, fan and cone beams (Feldkamp), over any arc."""

from collections.abc import Callable
from itertools import islice
from typing import Literal

import numpy as np
from scipy import fft

from twin.base import simd
from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import warn
from twin.base.kernels import in_parallel, map_threads, thread_count
from twin.data.measurement import Measurement
from twin.models.model import model_of
from twin.models.problem import FAINT, GENERAL_METHODS, Problem
from twin.photons.rays import direct_rays
from twin.reconstruct.fbp import _backproject
from twin.reconstruct.fbp.orbit import NotAnOrbit, Orbit, orbit
from twin.reconstruct.reconstructor import Reconstructor
from twin.scene.grid import Grid

_WINDOWS: dict[str, Callable[[Array], Array]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda frequency: np.sinc(frequency / 2),
    "cosine": lambda frequency: np.cos(np.pi / 2 * frequency),
    "hann": lambda frequency: np.cos(np.pi / 2 * frequency) ** 2,
}
_READINGS_AT_A_TIME = 2**20
_FILTERED_AT_A_TIME = 2**17  # numbers, which stay in the cache
_FEWEST_VIEWS = 8  # in a block, since each block passes over the whole image
_MOST_PLANES = 32  # in a slice
_CONE_DEG = 8.0  # a ball loses 1% at this tilt
_LAMINOGRAPHY_DEG = 2.0  # where no ray lies in the source's plane; the objects are then flat, and lose much more


class FBP(Reconstructor):
    """Filtered back projection: parallel, fan or cone beam (FDK), with a full or a short scan.

    Masked rays are filled from their neighbours in the row. Voxels outside the field of view are zero.
    """

    window: Literal["ramp", "shepp-logan", "cosine", "hann"] = setting(
        default="ramp", doc="From sharpest to smoothest."
    )
    cutoff: float = setting(
        default=1.0, doc="The window's end, as a share of the detector's Nyquist frequency.", above=0, most=1
    )

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        return model_of(scan.scanner).problem_to_invert(scan, grid)

    def _bytes_per_voxel(self, scan: Measurement) -> float:
        rig = scan.scanner
        one_map = len(rig.sources) == 1 and all(each.chain.channel_count == 1 for each in rig.detectors)
        return 10.0 if one_map and not model_of(rig).uses_scatter else super()._bytes_per_voxel(scan)

    def solve(self, problem: Problem) -> Array:
        images, complaints = self._images(problem, path := orbit(problem.rig))
        for complaint in complaints:
            warn(complaint)
        _warn_of_tilted_rays(path, problem.grid, images[:, -1])
        return images

    def _images(self, problem: Problem, path: Orbit) -> tuple[Array, list[str]]:
        grid, complaints = problem.grid, []
        scale, lift = (1.0, 0.0) if path.parallel else (path.radius, path.source[2])
        levels, xs, ys = np.unique(path.levels), grid.axis("x"), grid.axis("y")
        # A slice that is thicker than the rows is the mean of several planes.
        finest = path.row_height * scale if len(path.rise) > 1 else np.diff(levels).min(initial=np.inf)
        planes = 1 if len(grid.shape) == 2 else int(np.clip(grid.spacing_xyz[2] / finest + 0.5, 1, _MOST_PLANES))
        zs = np.add.outer(grid.axis("z"), ((np.arange(planes) + 0.5) / planes - 0.5) * grid.spacing_xyz[2]).ravel()
        # Each slice comes from the orbit whose middle row passes nearest to it.
        distances = np.abs(zs[:, None] - levels - lift - path.rise.mean() * scale)
        reach = ((np.ptp(path.rise) + path.row_height) * scale + grid.spacing_xyz[2] / planes) / 2
        covered = (distances.min(axis=1) <= reach) | (len(grid.shape) == 2) | (problem.shown is not None)
        if not (shares := covered.reshape(-1, planes).sum(axis=1)).all():
            complaints.append(
                f"{(shares == 0).sum()} of the {len(shares)} slices lie outside the beam, and are left at zero."
            )
        circles, nearest = [], distances.argmin(axis=1)
        for level in np.unique(nearest[covered]):
            views, slices = np.flatnonzero(path.levels == levels[level]), np.flatnonzero(covered & (nearest == level))
            circle = _Circle(path, path.angles[views], grid, self)
            circles.append(_Slab(circle, views, slices, zs[slices] - levels[level] - lift, xs, ys, len(problem.maps)))
            complaints += [complaint for complaint in circle.complaints if complaint not in complaints]
        profile = _add_views(problem, path, circles)
        out = np.zeros((len(shares), len(ys), len(xs), len(problem.maps)), np.float32)
        while circles:
            circles.pop().add_to(out, planes)
        if planes > 1:
            out /= np.maximum(shares, 1)[:, None, None, None]
        if profile[[0, -1]].min() > FAINT * min(profile.max(), 1) > 0:
            complaints.append(
                "The object is wider than the field of view, which raises FBP's values. Widen the detector."
            )
        out[:, np.hypot(xs, ys[:, None]) > np.abs(path.distance_from_axis(path.across)).max()] = 0
        return out.reshape(grid.size, -1), complaints


class _Slab:
    """The planes that come from one circle of views, while those are summed."""

    def __init__(
        self, circle: "_Circle", views: Array, planes: Array, zs: Array, xs: Array, ys: Array, maps: int
    ) -> None:
        self.circle, self.views, self._planes, self._across = circle, views, planes, (xs, ys)
        self._width = simd.native_width(np.dtype(np.float32)) if len(zs) > 2 else (0,)
        self._zs = np.pad(zs, (0, -len(zs) % len(self._width)), "edge").astype(np.float32)
        self._sums = np.zeros((maps, len(ys), len(xs), len(self._zs)), np.float32)

    def add(self, filtered: Array, some: slice) -> None:
        path, (xs, ys) = self.circle.path, self._across
        for values, sums in zip(filtered, self._sums, strict=True):
            geometry = self.circle.views[some], self.circle.row_maps, len(path.rise), path.parallel, xs, ys, self._zs
            if len(self._width) > 1:
                in_parallel(
                    _backproject.columns, len(ys), values, *geometry, sums, self._width, grain=_backproject.TILE
                )
            else:
                in_parallel(_backproject.voxels, len(ys), values, *geometry, sums)

    def add_to(self, out: Array, planes: int) -> None:
        in_parallel(_backproject.turned, out.shape[1], self._sums, self._planes // planes, out)


def _add_views(problem: Problem, path: Orbit, slabs: list[_Slab]) -> Array:
    """Filter and back-project all views, a few at a time. Returns each column's mean in the last map."""
    assert problem.rig is not None
    pixels = int(direct_rays(problem.rig)[0].row[1])
    size, in_order = (
        max(_READINGS_AT_A_TIME // pixels, _FEWEST_VIEWS),
        np.array_equal(path.pixels.ravel(), np.arange(pixels)),
    )

    def filtered(
        block: tuple[int, Callable[[], tuple[Array, Array]]],
    ) -> tuple[Array, list[tuple[_Slab, slice, Array]]]:
        first, found = block[0] * size, []
        data, mask = (each.reshape(-1, pixels, *each.shape[1:]) for each in block[1]())
        data, mask = (
            each.reshape(-1, *path.pixels.shape, *each.shape[2:]) if in_order else each[:, path.pixels]
            for each in (data, mask)
        )
        for slab in slabs:
            some = slice(*np.searchsorted(slab.views, (first, first + size)))
            if len(own := slab.views[some] - first):
                part = (data, mask) if len(own) == len(data) else (data[own], mask[own])
                found.append((slab, some, slab.circle.filtered(_filled(*part), some)))
        return data[..., -1].sum(axis=0).sum(axis=0, dtype=float), found

    profile = np.zeros(path.pixels.shape[1])
    blocks = enumerate(problem.blocks(size * pixels))
    while batch := list(islice(blocks, thread_count())):
        for sums, found in list(map_threads(filtered, batch)):
            profile += sums
            for slab, some, values in found:
                slab.add(values, some)
    problem.check_blocks()
    return profile / (len(path.angles) * len(path.rise))


def _warn_of_tilted_rays(path: Orbit, grid: Grid, image: Array) -> None:
    """Rays that cross the orbit's plane at an angle leave a cone of frequencies unmeasured. No weight mends that."""
    matter = np.array([np.maximum(each, 0).sum() for each in image.reshape(len(grid.axis("z")), -1)], float)
    if path.parallel or not matter.any():
        return
    off_plane = np.abs(grid.axis("z")[:, None] - np.unique(path.levels) - path.source[2]).min(axis=1)
    tangents = off_plane / path.radius if len(grid.shape) == 3 else np.abs(path.rise).mean(axis=1).min(keepdims=True)
    kept = np.average(1 / np.hypot(1, tangents), weights=matter)
    laminography = path.rise.min() * path.rise.max() > 0
    if (tilt := np.degrees(np.arccos(min(kept, 1)))) > (_LAMINOGRAPHY_DEG if laminography else _CONE_DEG):
        warn(
            f"The rays cross the object at about {tilt:.0f}° to the source's plane, as in laminography or a wide cone. "
            f"FBP is then right only for what is uniform along z: a ball comes out {1 - kept:.1%} too low, and a flat "
            f"object lower still. The methods {GENERAL_METHODS}"
        )


def first_guess(problem: Problem) -> Array:
    """Where iterations start: FBP if the geometry suits it without reserve, else zero."""
    try:
        images, complaints = FBP()._images(problem, orbit(problem.rig))
    except NotAnOrbit:
        return problem.zeros()
    return problem.zeros() if complaints else np.maximum(images, 0)


def _filled(data: Array, mask: Array) -> Array:
    """Data (views, rows, columns, maps) with masked rays interpolated along the row, and empty rows copied."""
    if mask.all():
        return data
    data = data.copy()
    columns, held = np.arange(mask.shape[2]), np.asarray(mask.any(axis=2))
    for view, row in zip(*np.nonzero(held & ~mask.all(axis=2)), strict=True):
        known = mask[view, row]
        for values in data[view, row].T:
            values[~known] = np.interp(columns[~known], columns[known], values[known])
    for view in np.flatnonzero(held.any(axis=1) & ~held.all(axis=1)):
        rows = np.flatnonzero(held[view])
        data[view] = data[view, rows[np.abs(np.arange(mask.shape[1])[:, None] - rows).argmin(axis=1)]]
    views = np.flatnonzero(held.any(axis=1))
    return (
        data[views[np.abs(np.arange(len(data))[:, None] - views).argmin(axis=1)]]
        if 0 < len(views) < len(data)
        else data
    )


class _Circle:
    """The weights, filter and tables for one orbit."""

    def __init__(self, path: Orbit, angles: Array, grid: Grid, settings: FBP) -> None:
        self.path, self.complaints, self.room = path, list[str](), 1 if len(grid.shape) == 2 else _backproject.ROOM
        equiangular = not path.parallel and _even(path.fan_angles) and not _even(path.across)
        native = path.fan_angles if equiangular else path.across
        self._step = step = float(np.diff(native).mean() if _even(native) else np.median(np.diff(native)) / 2)
        # The filtered row is needed as far to both sides of the axis as the detector reaches on either.
        reach = np.abs(native).max() + step
        self._columns = native[0] + step * np.arange(
            -np.ceil((native[0] + reach) / step), np.ceil((reach - native[0]) / step) + 1
        )
        self._native = native
        self.targets = self._columns
        if equiangular:  # the kernel wants even steps of the tangent; finer ones, so that resampling does not blur
            self.targets = np.arange(-np.tan(min(reach, 1.5)), np.tan(min(reach, 1.5)), step / 3)
        self._resampled_at = np.arctan(self.targets) if equiangular else None

        radius = 1.0 if path.parallel else path.radius
        cosines = 1.0 if path.parallel else 1 / np.sqrt(1 + path.across**2 + path.rise**2)
        self._ray_weights = (radius * cosines * np.ones_like(path.rise)).astype(np.float32)
        self._view_weights = self._redundancy(angles)
        self._length = fft.next_fast_len(2 * len(self._columns), real=True)
        self._response = self._filter(equiangular, grid.spacing_xyz[:2].min() / (radius * step), settings)

        cos, sin = np.cos(angles), np.sin(angles)

        def turned(vector: Array, offset: float) -> Array:
            return np.column_stack(
                [cos * vector[0] - sin * vector[1], sin * vector[0] + cos * vector[1], 0 * cos + offset]
            )

        depth = turned(0 * path.forward, 1) if path.parallel else turned(path.forward, radius)
        column = (turned(path.right, 0) - self.targets[0] * depth) / (self.targets[1] - self.targets[0])
        self.views = np.stack([depth, column], axis=1)
        lowest = np.interp(self.targets, path.across, path.rise[0])
        per_row = np.interp(
            self.targets, path.across, path.rise[1] - path.rise[0] if len(path.rise) > 1 else 1 + 0 * path.across
        )
        self.row_maps = np.column_stack([-lowest / per_row, 1 / per_row])

    def _filter(self, equiangular: bool, pixel_in_steps: float, settings: FBP) -> Array:
        """The ramp, from its samples in space so that the mean value is right (Kak and Slaney, chapter 3)."""
        lags = np.minimum(np.arange(self._length), np.arange(self._length, 0, -1))
        odd = (lags % 2 == 1) & (lags < len(self._columns))
        distances = np.sin(lags[odd] * self._step) if equiangular else lags[odd] * self._step
        kernel = np.zeros(self._length)
        kernel[0], kernel[odd] = 1 / (4 * self._step**2), -1 / (np.pi * distances) ** 2
        frequency = fft.rfftfreq(self._length)
        window = _WINDOWS[settings.window](2 * frequency / settings.cutoff) * (2 * frequency <= settings.cutoff)
        # A pixel coarser than the detector's holds the mean over its width, not a noisy sample.
        averaging = np.sinc(frequency * np.sqrt(max(pixel_in_steps**2 - 1, 0)))
        return (fft.rfft(kernel).real * self._step * window * averaging).astype(np.float32)

    def _redundancy(self, angles: Array) -> Array:
        """Weights (views, columns) that count each line once, times each view's share of the turn.

        A line is met at (β, γ) and at (β + π − 2γ, −γ). Each meeting gets a weight that falls smoothly to zero at the
        ends of the arc and of the detector, and the two are scaled to sum to one. Parker's weights are a special case.
        """
        path, turn = self.path, 2 * np.pi
        distinct, which, repeats = np.unique(
            (angles % turn).round(9) % round(turn, 9), return_inverse=True, return_counts=True
        )
        gaps = np.diff(distinct, append=distinct[0] + turn)
        last, start, arc = gaps.argmax(), 0.0, turn
        after, before = gaps.copy(), np.roll(gaps, 1)
        if gaps[last] > 2.5 * np.sort(gaps)[-2] or (gaps[last] >= np.pi - 1e-9 and len(gaps) > 2):
            first = (last + 1) % len(gaps)
            after[last], before[first] = before[last], after[first]
            start, arc = distinct[first] - before[first] / 2, turn - gaps[last] + (after[last] + before[first]) / 2
        shares = ((after + before) / 2 / repeats)[which]
        fan, overlap = path.fan_angles, min(-path.across[0], path.across[-1])
        needed = np.pi + 2 * np.abs(fan).max()
        if overlap <= 0:
            self.complaints.append("The detector does not reach the rotation axis, so FBP's values are wrong near it.")
        elif overlap < 0.7 * np.abs(path.across).max():
            needed = turn
        if arc < needed - np.median(gaps) - 1e-6:
            self.complaints.append(
                f"FBP needs an arc of {np.degrees(needed):.0f}° here and has {np.degrees(arc):.0f}°, so its values "
                f"will be wrong. The methods {GENERAL_METHODS}"
            )
        elif after.max() > max(6 * np.median(gaps), np.radians(10)):
            self.complaints.append(
                f"The views leave a gap of {np.degrees(after.max()):.0f}° within their arc, so FBP's values will be "
                f"wrong. The methods {GENERAL_METHODS}"
            )

        def on_arc(angle: Array) -> Array:
            if arc == turn:
                return np.ones_like(angle)
            along = (angle - start) % turn
            return _smooth_step(np.minimum(along, arc - along) / max(min(arc - np.pi, arc / 6), 1e-3))

        def on_detector(across: Array) -> Array:
            margin = np.diff(path.across).mean() / 2
            inside = np.minimum(across - path.across[0], path.across[-1] - across) + margin
            return _smooth_step(inside / max(min(2 * overlap, np.ptp(path.across) / 10), margin))

        own = on_arc(angles[:, None]) * on_detector(path.across)
        opposite = on_arc(angles[:, None] + np.pi - 2 * fan) * on_detector(-path.across)
        return shares[:, None] * own / (own + opposite)

    def filtered(self, data: Array, views: slice) -> Array:
        """From (views, rows, columns, maps) to the kernels' (maps, views, columns, rows and room for a vector)."""
        count, rows, _, maps = data.shape
        out = np.zeros((maps, count, len(self.targets), rows + self.room), np.float32)
        for at in range(0, count, size := max(_FILTERED_AT_A_TIME // (rows * self._length), 1)):
            some = slice(at, at + size)
            weights = self._view_weights[views][some, None].astype(np.float32) * self._ray_weights
            lines = self._laid_out(np.moveaxis(data[some], 3, 0) * weights)
            spectra = fft.rfft(lines, self._length, overwrite_x=True)
            spectra *= self._response
            lines = fft.irfft(spectra, self._length, overwrite_x=True)[..., : len(self._columns)]
            if self._resampled_at is not None:  # the kernel divides by depth², and an arc needs distance²
                lines = _resampled(lines, self._columns, self._resampled_at) * np.cos(self._resampled_at) ** 2
            out[:, some, :, :rows] = lines.swapaxes(2, 3)
        return out

    def _laid_out(self, lines: Array) -> Array:
        """On the evenly spaced columns."""
        first, count = round((self._native[0] - self._columns[0]) / self._step), len(self._native)
        if (
            np.abs(self._columns[first : first + count] - self._native[: len(self._columns) - first]).max()
            > 1e-6 * self._step
        ):
            return _resampled(lines, self._native, self._columns)
        found = np.zeros((*lines.shape[:-1], self._length), np.float32)
        found[..., first : first + count] = lines
        return found


def _even(values: Array) -> bool:
    return bool(np.abs(values - np.linspace(values[0], values[-1], len(values))).max() < 0.01 * np.diff(values).min())


def _smooth_step(share: Array) -> Array:
    return np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2


def _resampled(rows: Array, known: Array, wanted: Array) -> Array:
    """Linear interpolation along the last axis, falling to zero one step past each end."""
    reaching = np.concatenate([[2 * known[0] - known[1]], known, [2 * known[-1] - known[-2]]])
    place = np.interp(wanted, reaching, np.arange(len(reaching)))
    left = np.minimum(place.astype(int), len(reaching) - 2)
    padded, right = np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(1, 1)]), (place - left).astype(np.float32)
    return padded[..., left] * (1 - right) + padded[..., left + 1] * right
