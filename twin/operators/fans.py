"""Sorting a detector's rays into fans: short runs along z, which pass the same columns of voxels."""

from typing import NamedTuple

import numpy as np

from twin.base import frames, simd
from twin.base.arrays import Array, ratio
from twin.photons.rays import Rays
from twin.scene.grid import Grid
from twin.scene.shapes import corners_of

_FEWEST_RAYS, _FEWEST_LANES = 64, 3  # of a beam and of a fan, to gain by it


class Fans(NamedTuple):
    """View v holds the fans first[v] : first[v] + count[v]. With a count of zero, its rays go one by one."""

    lines: Array  # (fans, 6, lanes), flat: starts and ends. An empty lane continues its neighbours evenly
    rays: Array  # (fans, lanes), flat; −1 for an empty lane
    first: Array
    count: Array  # type: ignore[assignment]

    def of_views(self, views: Array) -> "Fans":
        return self._replace(first=self.first[views], count=self.count[views])


def fans_of(rays: Rays, grid: Grid, lanes: int) -> Fans:
    lines, members = [np.zeros((0, 6, lanes))], [np.zeros((0, lanes), np.int64)]
    first, count = np.zeros((2, len(rays.count)), np.int64)
    for start in np.unique(rays.first[(rays.count >= _FEWEST_RAYS) & simd.permutes_quickly()]):
        views = np.flatnonzero((rays.first == start) & (rays.count > 0))
        own = np.arange(start, start + rays.count[views[0]])
        if (found := _sorted(rays, own, rays.poses[views], grid, lanes)) is not None:
            first[views], count[views] = sum(map(len, members)), len(found)
            members.append(found)
            lines.append(_lines(rays, found))
    return Fans(np.concatenate(lines).ravel(), np.concatenate(members).ravel(), first, count)


def _sorted(rays: Rays, own: Array, poses: Array, grid: Grid, lanes: int) -> Array | None:
    """One beam's rays as (fans, lanes), band by band from below; or None if they stand in no upright columns."""
    pixels, middle = rays.pixel[own], own[np.linalg.norm(rays.ends[own] - rays.ends[own].mean(axis=0), axis=1).argmin()]
    offsets = (rays.ends[own] - rays.ends[middle]) @ poses[0, :, :3].T
    aside, above = np.hypot(offsets[:, 0], offsets[:, 1]), offsets[:, 2]
    upwards, sideways = (
        np.where(each, np.hypot(aside, above), np.inf)
        for each in (np.abs(above) > 2 * aside, aside > 2 * np.abs(above))
    )
    if upwards.min() == np.inf:
        return None
    neighbour = upwards.argmin()
    stride = int(pixels[neighbour] - rays.pixel[middle])
    if abs(stride) > 1:
        row, column = np.divmod(pixels, abs(stride))
    else:
        length = abs(pixels[sideways.argmin()] - rays.pixel[middle]) if sideways.min() < np.inf else pixels.max() + 1
        column, row = np.divmod(pixels, length)
    row = row * (1 if stride * above[neighbour] > 0 else -1)
    # The rays of a fan must stay within one vector's worth of voxels.
    corners = corners_of(np.array([grid.first_xyz, grid.first_xyz + (grid.counts_xyz - 1) * grid.spacing_xyz]))
    start, end = (frames.moved(poses, each[middle]) for each in (rays.starts, rays.ends))
    run = (end - start)[:, :2]
    farthest = min(
        (
            np.einsum("vcx,vx->vc", corners[:, :2] - start[:, None, :2], run).max(axis=1)
            / (run**2).sum(axis=1).clip(1e-30)
        ).max(),
        1,
    )
    at_start = abs((rays.starts[own[neighbour]] - rays.starts[middle]) @ poses[0, 2, :3])
    gap = (at_start + max(farthest, 0) * (abs(above[neighbour]) - at_start)) / grid.spacing_xyz[2]
    used = int(min((lanes - 2.1) / max(1.02 * gap, 1e-9) + 1, lanes))
    if used < _FEWEST_LANES:
        return None
    band, place = np.divmod(row - row.min(), used)
    distinct, fan = np.unique(band * (column.max() + 1) + column, return_inverse=True)
    found = np.full((len(distinct), lanes), -1)
    found[fan, place] = own
    return found if len(own) >= 2 * len(found) else None


def _lines(rays: Rays, members: Array) -> Array:
    every, held, lanes = np.hstack([rays.starts, rays.ends]), members >= 0, np.arange(members.shape[1])
    low, high, each = held.argmax(axis=1), lanes[-1] - held[:, ::-1].argmax(axis=1), np.arange(len(members))
    one, other = every[members[each, low]], every[members[each, high]]
    shares = ratio((lanes - low[:, None]).astype(float), (high - low)[:, None].astype(float))
    even = one[:, None] + shares[..., None] * (other - one)[:, None]
    return np.where(held[..., None], every[members], even).transpose(0, 2, 1)
