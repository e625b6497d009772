"""`_volume`'s projector for a fan of rays at a time, with a ray in each lane.

At each step the rays lie within a few voxels of each other along z, which is the volume's fastest axis. So one load and
a permutation fetch a column's values for them all. The adjoint turns that round: each voxel's lane fetches the few rays
that pass near it. A fan that does not keep together goes ray by ray.
"""

from typing import Any, NamedTuple

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import index, inline, lean
from twin.base.simd import Lanes
from twin.operators import _volume
from twin.operators._planar import PAD
from twin.operators._volume import Box
from twin.operators.fans import Fans
from twin.photons.rays import Rays
from twin.scene._solids import point_under, vector_under

_BAND = 256  # fans that go through several views before the next ones, while their voxels are in the cache
_AT_A_TIME = 2  # rays that a voxel fetches
_SLACK, _ROUNDING = 0.01, 1e-5  # voxels, for the rounding of float32 and of `_fixed`


class _Line(NamedTuple):
    """A place that changes evenly with the step."""

    place: Any
    slope: Any


class _Walks(NamedTuple):
    """As in `_volume`: u is across the fan, and v along z. The lines after theirs are numbers, which bound them."""

    together: bool
    upright: bool  # whether all lanes have the same u
    major: int
    start: int
    stop: int
    first: Lanes
    last: Lanes
    length: Lanes
    u: _Line
    v: _Line
    least_u: _Line
    most_u: _Line
    least_v: _Line
    even_v: _Line  # lane 0's, if they were evenly spaced
    gap: _Line  # from lane to lane
    uneven: float


@inline
def _at(line: _Line, step: Any) -> Any:
    return line.place + step * line.slope


@inline
def _through(one: float, other: float, start: float, end: float) -> _Line:
    slope = (other - one) / max(end - start, 1.0)
    return _Line(one - slope * start, slope)


@inline
def _clipped(line: _Line, low: float, high: float, first: Lanes, last: Lanes) -> tuple[Lanes, Lanes]:
    level, inside = abs(line.slope) < 1e-13, (line.place >= low) & (line.place <= high)
    one, other = (low - line.place) / line.slope, (high - line.place) / line.slope
    begins = simd.where(level, simd.where(inside, first, 1e9), simd.smaller(one, other))
    return simd.larger(first, begins), simd.smaller(last, simd.where(level, last, simd.larger(one, other)))


@inline
def _narrowed(line: _Line, like: Array) -> _Line:
    return _Line(simd.converted(line.place + PAD, like), simd.converted(line.slope, like))


@inline
def _walks(fans: Fans, fan: int, poses: Array, view: int, box: Box, like: Array, width: Any) -> _Walks:
    lines, lanes, corner, spacing = fans.lines, len(width), box.corner, box.spacing
    at, held = fan * 6 * lanes, simd.load(fans.rays, fan * lanes, width) >= 0
    sx, sy, sz = point_under(
        poses,
        view,
        (simd.load(lines, at, width), simd.load(lines, at + lanes, width), simd.load(lines, at + 2 * lanes, width)),
    )
    at += 3 * lanes
    ex, ey, ez = point_under(
        poses,
        view,
        (simd.load(lines, at, width), simd.load(lines, at + lanes, width), simd.load(lines, at + 2 * lanes, width)),
    )
    x, y, z = (sx - corner[0]) / spacing[0], (sy - corner[1]) / spacing[1], (sz - corner[2]) / spacing[2]
    dx, dy, dz = (ex - sx) / spacing[0], (ey - sy) / spacing[1], (ez - sz) / spacing[2]
    along_y = simd.bits(held & (abs(dy) >= abs(dx) * (1 - 1e-9)))
    major = 1 if along_y else 0
    begin, run, aside, drift = (y, dy, x, dx) if major else (x, dx, y, dy)
    together = (along_y == 0 or along_y == simd.bits(held)) and not simd.bits(held & (abs(dz) > abs(run)))
    per_run = 1.0 / run
    u, v = _Line(aside - drift * per_run * begin, drift * per_run), _Line(z - dz * per_run * begin, dz * per_run)
    first = simd.larger(simd.smaller(begin, begin + run), 0.0)
    last = simd.smaller(simd.larger(begin, begin + run), box.counts[major] - 1.0)
    first, last = _clipped(u, -1.0, box.counts[1 - major], first, last)
    first, last = _clipped(v, -0.5, box.counts[2] - 0.5, first, last)
    first, last = simd.ceil(first), simd.floor(last)
    live = held & (first <= last)
    first, last = simd.where(live, first, 1e9), simd.where(live, last, -1.0)
    start, end = simd.least(first), simd.most(last)
    length = simd.sqrt((ex - sx) * (ex - sx) + (ey - sy) * (ey - sy) + (ez - sz) * (ez - sz)) * abs(per_run)
    near, far = _extent(_at(u, start), _at(v, start), live), _extent(_at(u, end), _at(v, end), live)
    spread, uneven = max(near[3] - near[2], far[3] - far[2]), max(near[6], far[6])
    together &= end < 0 or (spread < lanes - 2 - 2 * _SLACK and min(near[5], far[5]) > 0 and uneven < 1)
    return _Walks(
        together,
        simd.most(u.place) - simd.least(u.place) + 1e3 * (simd.most(u.slope) - simd.least(u.slope)) < 1e-11,
        major,
        int(min(start, end + 1)),
        int(end + 1),
        simd.converted(first, like),
        simd.converted(last, like),
        simd.converted(simd.where(live, length, 0.0), like),
        _narrowed(u, like),
        _narrowed(v, like),
        _fixed(_through(near[0] - _ROUNDING, far[0] - _ROUNDING, start, end)),
        _fixed(_through(near[1] + _ROUNDING, far[1] + _ROUNDING, start, end)),
        _fixed(_through(near[2] - _SLACK, far[2] - _SLACK, start, end)),
        _through(near[4], far[4], start, end),
        _through(near[5], far[5], start, end),
        uneven + _SLACK,
    )


@inline
def _extent(u: Lanes, v: Lanes, live: Lanes) -> tuple[float, ...]:
    """In the padded volume: the least and most u, the same of v, and v's even start, its gap and how far it strays."""
    even, gap = simd.lane(v, 0), (simd.lane(v, 2) - simd.lane(v, 0)) / 2
    return (
        simd.least(simd.where(live, u, 1e9)) + PAD,
        simd.most(simd.where(live, u, -1e9)) + PAD,
        simd.least(simd.where(live, v, 1e9)) + PAD,
        simd.most(simd.where(live, v, -1e9)) + PAD,
        even + PAD,
        gap,
        simd.most(simd.where(live, abs(v - even - gap * simd.numbered(v)), 0.0)),
    )


@inline
def _hat(offset: Lanes) -> Lanes:
    return simd.larger(1.0 - abs(offset), 0.0)


@inline
def _fixed(line: _Line) -> _Line:
    """In whole numbers of 2⁻³², whose sums are quicker to turn into addresses."""
    return _Line(int(line.place * 2.0**32), int(line.slope * 2.0**32))


@inline
def _window(walks: _Walks, step: int, box: Box) -> tuple[int, int, int]:
    """The first and the last column that has a ray on its right, and the lowest voxel."""
    columns, layers = box.counts[1 - walks.major] + PAD - 1, box.counts[2] + PAD
    return (
        min(max(_at(walks.least_u, step) >> 32, 0), columns),
        min(_at(walks.most_u, step) >> 32, columns),
        min(max(_at(walks.least_v, step) >> 32, 0), layers),
    )


@inline
def _pair(volume: Array, at: int, across: int, u: Lanes, below: Lanes, upper: Lanes, width: Any) -> Lanes:
    """What two columns give the rays that pass at `u` from the first."""
    left, right = simd.load(volume, at, width), simd.load(volume, at + across, width)
    one, other = _hat(u), _hat(u - 1.0)
    low = one * simd.permute(left, below) + other * simd.permute(right, below)
    high = one * simd.permute(left, below + 1) + other * simd.permute(right, below + 1)
    return low + upper * (high - low)


@inline
def _sums(walks: _Walks, box: Box, volume: Array, width: Any) -> Lanes:
    (along, across, _), total = _volume.strides_of(walks.major, box), simd.splat(0.0, walks.length)
    here = simd.splat(walks.start, total)
    for step in range(walks.start, walks.stop):
        column, last, lowest = _window(walks, step, box)
        u, v, live = _at(walks.u, here) - column, _at(walks.v, here), (here >= walks.first) & (here <= walks.last)
        whole, at, here = simd.floor(v), (step + PAD) * along + column * across + lowest, here + 1.0
        below, upper = simd.converted(whole, np.int32) - lowest, v - whole
        if walks.upright and column == last:  # the columns can be blended first
            left = simd.load(volume, at, width)
            both = left + u * (simd.load(volume, at + across, width) - left)
            low = simd.permute(both, below)
            found = low + upper * (simd.permute(both, below + 1) - low)
        else:
            found = _pair(volume, at, across, u, below, upper, width)
            while column < last:
                column, at, u = column + 2, at + 2 * across, u - 2.0
                found += _pair(volume, at, across, u, below, upper, width)
        total = simd.where(live, total + found, total)
    return total * walks.length


@inline
def _add_to_pair(
    volume: Array, at: int, across: int, u: Lanes, v: Lanes, carried: Lanes, ray: Lanes, count: int, width: Any
) -> None:
    """Each voxel takes from `count` rays, from its `ray` on."""
    one, other, voxels = carried * _hat(u), carried * _hat(u - 1.0), simd.numbered(v)
    left, right = simd.load(volume, at, width), simd.load(volume, at + across, width)
    while count > 0:
        for _ in range(_AT_A_TIME):
            weight = _hat(simd.permute(v, ray) - voxels)
            left, right, ray = (
                left + weight * simd.permute(one, ray),
                right + weight * simd.permute(other, ray),
                ray + 1,
            )
        count -= _AT_A_TIME
    simd.store(volume, at, left)
    simd.store(volume, at + across, right)


@inline
def _spread(walks: _Walks, start: int, stop: int, values: Lanes, box: Box, volume: Array, width: Any) -> None:
    (along, across, _), lanes, here = _volume.strides_of(walks.major, box), len(width), simd.splat(start, values)
    closest = min(_at(walks.gap, start), _at(walks.gap, stop - 1))
    count = int(min((2 + 2 * walks.uneven) / closest + 1, lanes))
    count += count % _AT_A_TIME
    gap, offset = (
        _Line(simd.splat(walks.gap.place, values), walks.gap.slope),
        simd.numbered(values) - (1 + walks.uneven + walks.even_v.place),
    )
    for step in range(start, stop):
        column, last, lowest = _window(walks, step, box)
        u, v, live = (
            _at(walks.u, here) - column,
            _at(walks.v, here) - lowest,
            (here >= walks.first) & (here <= walks.last),
        )
        nearest = (offset + lowest - here * walks.even_v.slope) / _at(gap, here) + 1.0
        first = simd.converted(simd.smaller(simd.larger(nearest, 0.0), lanes - count), np.int32)
        carried, at, here = simd.where(live, values, 0.0), (step + PAD) * along + column * across + lowest, here + 1.0
        _add_to_pair(volume, at, across, u, v, carried, first, count, width)
        while column < last:
            column, at, u = column + 2, at + 2 * across, u - 2.0
            _add_to_pair(volume, at, across, u, v, carried, first, count, width)


@lean
def forward(start: int, stop: int, rays: Rays, fans: Fans, box: Box, volume: Array, out: Array, width: Any) -> None:
    """The views from `start` to `stop`."""
    lanes, most = len(width), 0
    for view in range(start, stop):
        most = max(most, fans.count[view])
        for ray in range(rays.first[view], rays.first[view] + (0 if fans.count[view] else rays.count[view])):
            out[rays.row[view] + rays.pixel[ray]] = _volume.line_integral(rays, view, ray, box, volume)
    for band in range(0, most, _BAND):
        for view in range(start, stop):
            for fan in range(fans.first[view] + band, fans.first[view] + min(band + _BAND, fans.count[view])):
                walks = _walks(fans, fan, rays.poses, view, box, volume, width)
                sums = _sums(walks, box, volume, width) if walks.together else walks.length
                for lane in range(lanes):
                    ray = fans.rays[index(fan * lanes + lane)]
                    if ray >= 0:
                        value = (
                            simd.lane(sums, lane)
                            if walks.together
                            else _volume.line_integral(rays, view, ray, box, volume)
                        )
                        out[index(rays.row[view] + rays.pixel[index(ray)])] = value


@lean
def backward(
    start: int, stop: int, major: int, rays: Rays, fans: Fans, box: Box, values: Array, volume: Array, width: Any
) -> None:
    """Add the rays whose steepest axis is `major`, between two steps along it."""
    lanes, most = len(width), 0
    for view in range(len(rays.count)):
        most = max(most, fans.count[view])
        for ray in range(rays.first[view], rays.first[view] + (0 if fans.count[view] else rays.count[view])):
            _volume.smear(rays, view, ray, start, stop, major, box, values, volume)
    for band in range(0, most, _BAND):
        for view in range(len(rays.count)):
            for fan in range(fans.first[view] + band, fans.first[view] + min(band + _BAND, fans.count[view])):
                members = simd.load(fans.rays, fan * lanes, width)
                if not _may_run_along(major, fans, fan, rays.poses, view, box, width):
                    continue
                walks = _walks(fans, fan, rays.poses, view, box, volume, width)
                if not walks.together:
                    for lane in range(lanes):
                        if simd.lane(members, lane) >= 0:
                            _volume.smear(rays, view, simd.lane(members, lane), start, stop, major, box, values, volume)
                elif walks.major == major and max(start, walks.start) < min(stop, walks.stop):
                    rows = simd.gather(rays.pixel, simd.larger(members, simd.splat(0, members))) + rays.row[view]
                    carried = (
                        simd.where(members >= 0, simd.gather(values, simd.where(members >= 0, rows, 0)), 0.0)
                        * walks.length
                    )
                    _spread(walks, max(start, walks.start), min(stop, walks.stop), carried, box, volume, width)


@inline
def _may_run_along(major: int, fans: Fans, fan: int, poses: Array, view: int, box: Box, width: Any) -> bool:
    """A quick test of whether that is the steepest axis of any of its rays."""
    lines, lanes, at = fans.lines, len(width), fan * 6 * len(width)
    x, y, z = vector_under(
        poses,
        view,
        (
            simd.load(lines, at + 3 * lanes, width) - simd.load(lines, at, width),
            simd.load(lines, at + 4 * lanes, width) - simd.load(lines, at + lanes, width),
            simd.load(lines, at + 5 * lanes, width) - simd.load(lines, at + 2 * lanes, width),
        ),
    )
    x, y, z = abs(x) / box.spacing[0], abs(y) / box.spacing[1], abs(z) / box.spacing[2]
    own = x if major == 0 else y if major == 1 else z
    return simd.bits(own * (1 + 1e-6) >= simd.larger(simd.larger(x, y), z)) != 0
