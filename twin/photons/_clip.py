"""The exact overlap of a pixel and a beam, by clipping the pixel against the planes that bound the beam.

Everything is in the beam's frame. A point of a pixel is centre + a·across + b·upward, with a and b in ±½.
"""

import math
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import helper, inline, kernel
from twin.hardware.detectors._solid_angle import at_spot

_WHOLE = 1.0 - 1e-9  # of a pixel


@inline
def _cut(polygon: Array, count: int, along_a: float, along_b: float, offset: float, spare: Array) -> int:
    """Keep the part of a convex polygon where along_a·a + along_b·b + offset ≥ 0."""
    kept = 0
    for corner in range(count):
        last = corner - 1 if corner else count - 1
        before = along_a * polygon[last, 0] + along_b * polygon[last, 1] + offset
        here = along_a * polygon[corner, 0] + along_b * polygon[corner, 1] + offset
        if (before >= 0.0) != (here >= 0.0):
            for axis in range(2):
                rise = polygon[corner, axis] - polygon[last, axis]
                spare[kept, axis] = polygon[last, axis] + rise * before / (before - here)
            kept += 1
        if here >= 0.0:
            spare[kept, 0], spare[kept, 1] = polygon[corner, 0], polygon[corner, 1]
            kept += 1
    for corner in range(kept):
        polygon[corner, 0], polygon[corner, 1] = spare[corner, 0], spare[corner, 1]
    return kept


@helper
def _clipped(pixel: Array, planes: Array, first: int, last: int, polygon: Array, spare: Array) -> int:
    """The pixel's part inside one opening, as `polygon` and its number of corners."""
    for corner in range(4):
        polygon[corner, 0], polygon[corner, 1] = 0.5 if corner in (1, 2) else -0.5, 0.5 if corner > 1 else -0.5
    count = 4
    for plane in range(first, last):
        offset, along_a, along_b = planes[plane, 3], 0.0, 0.0
        for axis in range(3):
            offset += planes[plane, axis] * pixel[0, axis]
            along_a += planes[plane, axis] * pixel[1, axis]
            along_b += planes[plane, axis] * pixel[2, axis]
        reach = (abs(along_a) + abs(along_b)) / 2
        if offset <= -reach:
            return 0
        if offset < reach:
            count = _cut(polygon, count, along_a, along_b, offset, spare)
    return count


@inline
def _area(polygon: Array, count: int) -> float:
    total = 0.0
    for corner in range(2, count):
        total += _doubled_area(polygon, corner)
    return total / 2


@inline
def _doubled_area(polygon: Array, corner: int) -> float:
    a, b = polygon[0, 0], polygon[0, 1]
    return (polygon[corner - 1, 0] - a) * (polygon[corner, 1] - b) - (polygon[corner, 0] - a) * (
        polygon[corner - 1, 1] - b
    )


@inline
def _point(pixel: Array, polygon: Array, corner: int) -> tuple[float, float, float]:
    a, b = polygon[corner, 0], polygon[corner, 1]
    return (
        pixel[0, 0] + a * pixel[1, 0] + b * pixel[2, 0],
        pixel[0, 1] + a * pixel[1, 1] + b * pixel[2, 1],
        pixel[0, 2] + a * pixel[1, 2] + b * pixel[2, 2],
    )


@inline
def _dot(a: tuple[float, float, float], b: tuple[float, float, float]) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def _solid_angle(pixel: Array, polygon: Array, count: int, facing: float) -> float:
    total = 0.0
    for corner in range(2, count):
        a, b, c = _point(pixel, polygon, 0), _point(pixel, polygon, corner - 1), _point(pixel, polygon, corner)
        la, lb, lc = math.sqrt(_dot(a, a)), math.sqrt(_dot(b, b)), math.sqrt(_dot(c, c))
        below = la * lb * lc + _dot(a, b) * lc + _dot(b, c) * la + _dot(c, a) * lb
        total += 2 * math.atan2(facing * _doubled_area(polygon, corner), below)
    return total


@helper
def _quantile(polygon: Array, count: int, s: float, t: float, trial: Array, spare: Array) -> tuple[float, float]:
    """The point with the share s of the polygon's area to its left, and the share t of its chord below it."""
    whole, low, high = _area(polygon, count), 0.5, -0.5
    for corner in range(count):
        low, high = min(low, polygon[corner, 0]), max(high, polygon[corner, 0])
    lacking, excess, a = s * whole, (1.0 - s) * whole, low
    for step in range(72):  # a straight line's guess is right at once for a strip, and halving is sure for all else
        a = low + (high - low) * (0.5 if step % 3 == 2 else lacking / (lacking + excess))
        for corner in range(count):
            trial[corner, 0], trial[corner, 1] = polygon[corner, 0], polygon[corner, 1]
        miss = _area(trial, _cut(trial, count, -1.0, 0.0, a, spare)) - s * whole
        if abs(miss) <= 1e-10 * whole:
            break
        if miss < 0.0:
            low, lacking = a, -miss
        else:
            high, excess = a, miss
    bottom, top = 0.5, -0.5
    for corner in range(count):
        last = corner - 1 if corner else count - 1
        if (polygon[last, 0] <= a) != (polygon[corner, 0] <= a):
            share = (a - polygon[last, 0]) / (polygon[corner, 0] - polygon[last, 0])
            b = polygon[last, 1] + share * (polygon[corner, 1] - polygon[last, 1])
            bottom, top = min(bottom, b), max(top, b)
    return a, bottom + t * (top - bottom)


class Aperture(NamedTuple):
    """Opening k is bounded by planes[bounds[k]:bounds[k + 1]], each a normal and an offset that are positive inside."""

    planes: Array
    bounds: Array
    parallel: bool
    distance: float  # of a parallel beam's aperture


@helper
def _lit_parts(
    pixel: Array, aperture: Aperture, right: float, up: float, seen: Array, areas: Array, polygon: Array, spare: Array
) -> tuple[float, float]:
    """From one point of the spot: the share of a pixel that is lit, and its solid angle (area, if parallel).

    `seen` is set to the pixel as that point sees it, and `areas` to its share in each opening. A spreading beam moves
    with the point. A parallel one pivots about its aperture, which shears the frame.
    """
    planes, bounds, parallel, distance = aperture
    for row in range(3):
        shift = (pixel[row, 2] / distance if parallel else 0.0) - (row == 0)
        seen[row, 0], seen[row, 1], seen[row, 2] = (
            pixel[row, 0] + shift * right,
            pixel[row, 1] + shift * up,
            pixel[row, 2],
        )
    facing = lit = size = 0.0
    for axis in range(2 if parallel else 0, 3):
        u, v = (axis + 1) % 3, (axis + 2) % 3
        facing += (seen[1, u] * seen[2, v] - seen[1, v] * seen[2, u]) * (1.0 if parallel else seen[0, axis])
    for opening in range(len(areas) if facing > 0.0 else 0):
        count = _clipped(seen, planes, bounds[opening], bounds[opening + 1], polygon, spare)
        areas[opening] = max(_area(polygon, count), 0.0)
        if areas[opening] > 0.0:
            lit += areas[opening]
            size += facing * areas[opening] if parallel else _solid_angle(seen, polygon, count, facing)
    return lit, size


@inline
def _set_moved(out: Array, pixel: int, sample: int, frame: Array, x: float, y: float, z: float) -> None:
    """`frame` has the rows right, up, forward and the source's place."""
    for axis in range(3):
        out[pixel, sample, axis] = x * frame[0, axis] + y * frame[1, axis] + z * frame[2, axis] + frame[3, axis]


@inline
def _flux(x: float, y: float, z: float, face: tuple[float, float, float]) -> float:
    return at_spot(abs(x * face[0] + y * face[1] + z * face[2]), math.sqrt(x * x + y * y + z * z))


@kernel
def _four_points(pattern: Array) -> Array:
    """Points on the anode with the mean and the variances of a pattern's."""
    points = np.empty((4, 2))
    for axis in range(2):
        mean = square = 0.0
        for sample in range(len(pattern)):
            mean += pattern[sample, 4] * pattern[sample, 2 + axis]
            square += pattern[sample, 4] * pattern[sample, 2 + axis] ** 2
        for point in range(4):
            points[point, axis] = mean + (2 * (point >> axis & 1) - 1) * math.sqrt(max(square - mean * mean, 0.0))
    return points


@kernel
def rays_to_pixels(
    start: int,
    stop: int,
    pixels: Array,
    aperture: Aperture,
    frame: Array,
    pattern: Array,
    starts: Array,
    ends: Array,
    in_opening: Array,
    sizes: Array,
) -> None:
    """Set each ray's ends in the scanner's frame, its place in the beam, and the solid angle that it stands for.

    `pixels` is (pixels, 3, 3): centre, across, upward. A row of `pattern` is a ray's place (s, t) on the lit part of
    a pixel, its offset (right, up) on the anode, and its share.
    """
    planes, bounds, parallel, distance = aperture
    room, extent = 2 * len(planes) + 16, np.zeros(2)
    polygon, trial, spare = np.empty((room, 2)), np.empty((room, 2)), np.empty((room, 2))
    areas, seen = np.empty(len(bounds) - 1), np.empty((3, 3))
    for sample in range(len(pattern)):
        extent[0], extent[1] = max(extent[0], abs(pattern[sample, 2])), max(extent[1], abs(pattern[sample, 3]))
    anode = _four_points(pattern)
    for index in range(start, stop):
        pixel, penumbra = pixels[index], False
        for corner in range(4 if extent[0] > 0.0 or extent[1] > 0.0 else 0):
            right, up = extent[0] * (2 * (corner & 1) - 1), extent[1] * ((corner & 2) - 1)
            penumbra = penumbra or _lit_parts(pixel, aperture, right, up, seen, areas, polygon, spare)[0] < _WHOLE
        lit, size = _lit_parts(pixel, aperture, 0.0, 0.0, seen, areas, polygon, spare)
        penumbra = penumbra or (lit < _WHOLE and (extent[0] > 0.0 or extent[1] > 0.0))
        (u, v, w), (i, j, k) = (pixel[1, 0], pixel[1, 1], pixel[1, 2]), (pixel[2, 0], pixel[2, 1], pixel[2, 2])
        face = v * k - w * j, w * i - u * k, u * j - v * i
        if not (penumbra or parallel) and (extent[0] > 0.0 or extent[1] > 0.0):  # the size as seen from all the spot
            x, y, z = pixel[0, 0], pixel[0, 1], pixel[0, 2]
            seen_from = 0.0
            for point in range(4):
                seen_from += _flux(x - anode[point, 0], y - anode[point, 1], z, face) / 4
            size *= seen_from / max(_flux(x, y, z, face), 1e-300)
        whole = tilted = 0.0
        held, count = -1, 0  # the opening whose polygon is at hand
        for sample in range(len(pattern)):
            s, t, right, up = pattern[sample, 0], pattern[sample, 1], pattern[sample, 2], pattern[sample, 3]
            if penumbra:
                (lit, size), held = _lit_parts(pixel, aperture, right, up, seen, areas, polygon, spare), -1
            a, b, left = s - 0.5, t - 0.5, s * lit
            for opening in range(len(areas) if 0.0 < lit < _WHOLE else 0):
                if areas[opening] > 0.0 and left <= areas[opening]:
                    if held != opening:
                        count = _clipped(seen, planes, bounds[opening], bounds[opening + 1], polygon, spare)
                    within, held = min(max(left / areas[opening], 1e-9), 1 - 1e-9), opening
                    a, b = _quantile(polygon, count, within, t, trial, spare)
                    break
                left -= areas[opening]
            x, y = pixel[0, 0] + a * pixel[1, 0] + b * pixel[2, 0], pixel[0, 1] + a * pixel[1, 1] + b * pixel[2, 1]
            z = pixel[0, 2] + a * pixel[1, 2] + b * pixel[2, 2]
            _set_moved(ends, index, sample, frame, x, y, z)
            pivot = 1.0 - z / distance if parallel else 1.0
            x, y, z = x - right * pivot, y - up * pivot, 0.0 if parallel else z
            in_opening[index, sample, 0], in_opening[index, sample, 1], in_opening[index, sample, 2] = x, y, z
            _set_moved(starts, index, sample, frame, right + x * parallel, up + y * parallel, 0.0)
            # The points are uniform over the pixel, and the flux is not.
            sizes[index, sample] = size * pattern[sample, 4] * (1.0 if parallel else _flux(x, y, z, face))
            whole, tilted = whole + size * pattern[sample, 4], tilted + sizes[index, sample]
        for sample in range(len(pattern)):
            sizes[index, sample] *= whole / tilted if tilted > 0.0 else 0.0
