"""The images of a scan on one circle or a stack of them, and what they lack."""

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import in_parallel
from twin.models.problem import FAINT, Problem
from twin.reconstruct.fbp import _backproject
from twin.reconstruct.fbp.circle import Circle
from twin.reconstruct.fbp.orbit import Orbit
from twin.reconstruct.fbp.planes import plane_heights
from twin.reconstruct.fbp.ramp import Ramp
from twin.reconstruct.fbp.reading import mended, read_views
from twin.reconstruct.fbp.upright import climb
from twin.reconstruct.fbp.weights import complaints_of_width


def circular_images(problem: Problem, path: Orbit, ramp: Ramp) -> tuple[Array, list[str]]:
    """As (z, y, x, maps)."""
    grid, complaints, scale = problem.grid, [], path.scale
    levels, xs, ys = np.unique(path.levels), grid.axis("x"), grid.axis("y")
    finest = path.row_height * scale if len(path.rise) > 1 else np.diff(levels).min(initial=np.inf)
    zs, planes = plane_heights(grid, finest)
    # Each slice comes from the orbit whose middle row passes nearest to it.
    rise = path.rise if path.upright is None else path.ends[:, path.axis_column]
    distances = np.abs(zs[:, None] - levels - path.lift - rise.mean() * scale)
    reach = ((np.ptp(rise) + path.row_height) * scale + grid.spacing_xyz[2] / planes) / 2
    covered = (distances.min(axis=1) <= reach) | (len(grid.shape) == 2) | (problem.shown is not None)
    if not (shares := covered.reshape(-1, planes).sum(axis=1)).all():
        complaints.append(
            f"{(shares == 0).sum()} of the {len(shares)} slices lie outside the beam, and are left at zero."
        )
    slabs, nearest = [], distances.argmin(axis=1)
    heights = zs - levels[nearest] - path.lift
    for level in np.unique(nearest[covered]):
        views, slices = np.flatnonzero(path.levels == levels[level]), np.flatnonzero(covered & (nearest == level))
        circle = Circle(path, path.angles[views], grid, ramp)
        slabs.append(_Slab(circle, views, slices, heights[slices], xs, ys, len(problem.maps)))
        complaints += [complaint for complaint in circle.complaints if complaint not in complaints]
    shadow = _add_views(problem, path, slabs)
    out = np.zeros((len(shares), len(ys), len(xs), len(problem.maps)), np.float32)
    while slabs:
        slabs.pop().add_to(out, planes)
    if planes > 1:
        out /= np.maximum(shares, 1)[:, None, None, None]
    out[:, np.hypot(xs, ys[:, None]) > np.abs(path.distance_from_axis(path.across)).max()] = 0
    if (guessed := (_on_guessed_rows(path, shadow, heights) & covered).reshape(-1, planes).any(axis=1)).any():
        complaints.append(
            f"The detector leans, so in {guessed.sum()} of the {len(guessed)} slices the object's shadow runs off its "
            "edge. The nearest pixels stand in, which is right only for what is uniform along z. Use a larger detector."
        )
    return out, complaints + complaints_of_width(shadow.mean(axis=0))


def _on_guessed_rows(path: Orbit, shadow: Array, heights: Array) -> Array:
    """Whether each plane, at its height above the source, falls on a row that lacks part of the object's shadow."""
    if path.upright is not None:
        guessed = path.upright.guessed
    elif len(path.rise) == 1:  # a lone row is not resampled, and may climb out of its plane
        guessed = climb(path.across, path.rise[0]) > path.row_height
    else:
        return np.zeros(len(heights), bool)
    lacking = (guessed & (shadow > FAINT * min(shadow.max(), 1))).any(axis=1)
    return np.interp(heights / path.scale, path.rise[:, path.axis_column], lacking) > 0.25


class _Slab:
    """The planes that come from one circle of views, while those are summed."""

    def __init__(self, circle: Circle, views: Array, planes: Array, zs: Array, xs: Array, ys: Array, maps: int) -> None:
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
    """Filter and back-project the views. Returns each pixel's mean over them, in the leading map."""

    def filtered(first: int, data: Array, mask: Array) -> tuple[Array, list[tuple[_Slab, slice, Array]]]:
        found, shadow = [], data[..., problem.leading].sum(axis=0)
        for slab in slabs:
            some = slice(*np.searchsorted(slab.views, (first, first + len(data))))
            if len(own := slab.views[some] - first):
                part = (data, mask) if len(own) == len(data) else (data[own], mask[own])
                found.append((slab, some, slab.circle.filtered(mended(path, *part), some)))
        return shadow, found

    total = np.zeros(path.pixels.shape)
    for shadow, found in read_views(problem, path, filtered):
        total += shadow
        while found:
            slab, some, values = found.pop()
            slab.add(values, some)
    problem.check_blocks()
    total /= len(path.angles)
    return total if path.upright is None else path.upright.resampled(total[None, ..., None])[0, ..., 0]
