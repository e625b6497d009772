"""Joseph's projector for rays in any direction: a step along the steepest axis, and four neighbours across it.

The volume is (y, x, z). It is padded by `PAD` on every side: with zeros in x and y, and with copies of the end
slices in z.
"""

import math
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import helper, inline, kernel
from twin.operators._planar import PAD, clip_steps
from twin.photons.rays import Rays
from twin.scene._solids import Triple, point_under

Counts = tuple[int, int, int]
_Walk = tuple[int, int, int, float, float, float, float, float]


class Box(NamedTuple):
    """A grid, along x, y and z."""

    corner: Triple  # the first voxel's centre
    spacing: Triple
    counts: Counts
    height: int  # of a padded column, which has room for a vector beyond its end


@inline
def _walk(rays: Rays, view: int, ray: int, box: Box) -> _Walk:
    """The steepest axis, the steps along it, place and slope on the next two axes, and the length per step."""
    corner, spacing, counts = box.corner, box.spacing, box.counts
    sx, sy, sz = point_under(rays.poses, view, (rays.starts[ray, 0], rays.starts[ray, 1], rays.starts[ray, 2]))
    ex, ey, ez = point_under(rays.poses, view, (rays.ends[ray, 0], rays.ends[ray, 1], rays.ends[ray, 2]))
    run = (ex - sx) / spacing[0], (ey - sy) / spacing[1], (ez - sz) / spacing[2]
    begin = (sx - corner[0]) / spacing[0], (sy - corner[1]) / spacing[1], (sz - corner[2]) / spacing[2]
    major = 1 if abs(run[1]) >= abs(run[0]) * (1 - 1e-9) else 0
    major = 2 if abs(run[2]) > abs(run[major]) else major
    u, v = (1 if major == 0 else 0), (1 if major == 2 else 2)
    slope_u, slope_v = run[u] / run[major], run[v] / run[major]
    place_u, place_v = begin[u] - slope_u * begin[major], begin[v] - slope_v * begin[major]
    first = max(0.0, min(begin[major], begin[major] + run[major]))
    last = min(counts[major] - 1.0, max(begin[major], begin[major] + run[major]))
    first, last = clip_steps(place_u, slope_u, -1.0, counts[u], first, last)
    margin = 0.5 if v == 2 else 0.0
    first, last = clip_steps(place_v, slope_v, margin - 1.0, counts[v] - margin, first, last)
    length = math.sqrt((ex - sx) ** 2 + (ey - sy) ** 2 + (ez - sz) ** 2) / abs(run[major])
    if not first <= last:
        first, last = 1.0, 0.0
    return major, math.ceil(first), math.floor(last) + 1, place_u + PAD, slope_u, place_v + PAD, slope_v, length


@inline
def strides_of(major: int, box: Box) -> Counts:
    x, y = box.height, box.height * (box.counts[0] + 2 * PAD)
    return (x, y, 1) if major == 0 else (y, x, 1) if major == 1 else (1, x, y)


@inline
def _cell(walk: _Walk, step: int, strides: Counts) -> tuple[int, float, float]:
    u, v = walk[3] + step * walk[4], walk[5] + step * walk[6]
    return (step + PAD) * strides[0] + int(u) * strides[1] + int(v) * strides[2], u - int(u), v - int(v)


@helper
def line_integral(rays: Rays, view: int, ray: int, box: Box, volume: Array) -> float:
    walk = _walk(rays, view, ray, box)
    strides = strides_of(walk[0], box)
    du, dv, total = np.uint64(strides[1]), np.uint64(strides[2]), 0.0
    for step in range(walk[1], walk[2]):
        signed, fu, fv = _cell(walk, step, strides)
        at = np.uint64(signed)  # spares the test for negative indices
        near = volume[at] + fu * (volume[at + du] - volume[at])
        far = volume[at + dv] + fu * (volume[at + du + dv] - volume[at + dv])
        total += near + fv * (far - near)
    return total * walk[7]


@helper
def smear(
    rays: Rays, view: int, ray: int, start: int, stop: int, major: int, box: Box, values: Array, volume: Array
) -> None:
    """Add a ray between two steps, if its steepest axis is `major`."""
    walk = _walk(rays, view, ray, box)
    if walk[0] != major:
        return
    strides, value = strides_of(major, box), values[rays.row[view] + rays.pixel[ray]] * walk[7]
    du, dv = np.uint64(strides[1]), np.uint64(strides[2])
    for step in range(max(start, walk[1]), min(stop, walk[2])):
        signed, fu, fv = _cell(walk, step, strides)
        at, far = np.uint64(signed), value * fv
        near = value - far
        volume[at] += near - near * fu
        volume[at + du] += near * fu
        volume[at + dv] += far - far * fu
        volume[at + du + dv] += far * fu


@kernel
def step_count(rays: Rays, box: Box) -> int:
    total = 0
    for view in range(len(rays.count)):
        for ray in range(rays.first[view], rays.first[view] + rays.count[view]):
            walk = _walk(rays, view, ray, box)
            total += max(walk[2] - walk[1], 0)
    return total


@kernel
def entries(
    rays: Rays,
    box: Box,
    voxel_at: Array,
    sizes: Array,
    columns: Array,
    values: Array,
) -> None:
    """The same weights in CSR form, with the entries of each row counted in `sizes`."""
    count = 0
    for view in range(len(rays.count)):
        for ray in range(rays.first[view], rays.first[view] + rays.count[view]):
            walk = _walk(rays, view, ray, box)
            strides = strides_of(walk[0], box)
            for step in range(walk[1], walk[2]):
                at, fu, fv = _cell(walk, step, strides)
                for neighbour in range(4):
                    u, v = neighbour % 2, neighbour // 2
                    voxel = voxel_at[at + u * strides[1] + v * strides[2]]
                    weight = (fu if u else 1 - fu) * (fv if v else 1 - fv)
                    if voxel >= 0 and weight > 0.0:
                        columns[count], values[count] = voxel, weight * walk[7]
                        sizes[rays.row[view] + rays.pixel[ray]] += 1
                        count += 1


@kernel
def heights(start: int, stop: int, rays: Rays, center: Triple, out: Array) -> None:
    """For each row: how far its ray is from the plane through `center`, where it passes nearest to that point's axis.

    A ray that rises by more than a quarter of its run is no part of any slice.
    """
    for view in range(start, stop):
        for ray in range(rays.first[view], rays.first[view] + rays.count[view]):
            sx, sy, sz = point_under(rays.poses, view, (rays.starts[ray, 0], rays.starts[ray, 1], rays.starts[ray, 2]))
            ex, ey, ez = point_under(rays.poses, view, (rays.ends[ray, 0], rays.ends[ray, 1], rays.ends[ray, 2]))
            run = (ex - sx) ** 2 + (ey - sy) ** 2
            if 16 * (ez - sz) ** 2 < run:
                along = ((center[0] - sx) * (ex - sx) + (center[1] - sy) * (ey - sy)) / run
                out[rays.row[view] + rays.pixel[ray]] = abs(sz + along * (ez - sz) - center[2])


@kernel
def spans(start: int, stop: int, rays: Rays, low: Triple, high: Triple, out: Array) -> None:
    """For each row whose ray crosses a box in x and y: its lowest and highest z there, above the box's lower face."""
    for view in range(start, stop):
        for ray in range(rays.first[view], rays.first[view] + rays.count[view]):
            sx, sy, sz = point_under(rays.poses, view, (rays.starts[ray, 0], rays.starts[ray, 1], rays.starts[ray, 2]))
            ex, ey, ez = point_under(rays.poses, view, (rays.ends[ray, 0], rays.ends[ray, 1], rays.ends[ray, 2]))
            first, last = clip_steps(sx, ex - sx, low[0], high[0], 0.0, 1.0)
            first, last = clip_steps(sy, ey - sy, low[1], high[1], first, last)
            if first <= last:
                one, other = sz + first * (ez - sz) - low[2], sz + last * (ez - sz) - low[2]
                row = rays.row[view] + rays.pixel[ray]
                out[0, row], out[1, row] = min(one, other), max(one, other)
