"""The exact overlap of a pixel and a beam, by clipping the pixel against the planes that bound the beam.

Everything is in the beam's frame. A point of a pixel is centre + a·across + b·upward, with a and b in ±½.
"""

import math

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import inline, kernel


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


@kernel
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


@kernel
def _solid_angle(pixel: Array, polygon: Array, count: int, facing: float) -> float:
    total = 0.0
    for corner in range(2, count):
        a, b, c = _point(pixel, polygon, 0), _point(pixel, polygon, corner - 1), _point(pixel, polygon, corner)
        la, lb, lc = math.sqrt(_dot(a, a)), math.sqrt(_dot(b, b)), math.sqrt(_dot(c, c))
        below = la * lb * lc + _dot(a, b) * lc + _dot(b, c) * la + _dot(c, a) * lb
        total += 2 * math.atan2(facing * _doubled_area(polygon, corner), below)
    return total


@kernel
def _quantile(polygon: Array, count: int, s: float, t: float, trial: Array, spare: Array) -> tuple[float, float]:
    """The point with the share s of the polygon's area to its left, and the share t of its chord below it."""
    wanted = s * _area(polygon, count)
    low, high = polygon[:count, 0].min(), polygon[:count, 0].max()
    for _ in range(36):
        a = (low + high) / 2
        for corner in range(count):
            trial[corner, 0], trial[corner, 1] = polygon[corner, 0], polygon[corner, 1]
        if _area(trial, _cut(trial, count, -1.0, 0.0, a, spare)) < wanted:
            low = a
        else:
            high = a
    bottom, top = 0.5, -0.5
    for corner in range(count):
        last = corner - 1 if corner else count - 1
        if (polygon[last, 0] <= a) != (polygon[corner, 0] <= a):
            share = (a - polygon[last, 0]) / (polygon[corner, 0] - polygon[last, 0])
            b = polygon[last, 1] + share * (polygon[corner, 1] - polygon[last, 1])
            bottom, top = min(bottom, b), max(top, b)
    return a, bottom + t * (top - bottom)


@kernel
def overlap(
    start: int, stop: int, pixels: Array, planes: Array, bounds: Array, parallel: bool, s: float, t: float, out: Array
) -> None:
    """Set out[pixel] to the solid angle (area, if parallel) that is lit, and the (a, b) of its point (s, t).

    `pixels` is (pixels, 3, 3): centre, across, upward. Opening k is bounded by planes[bounds[k]:bounds[k + 1]].
    """
    room = 2 * np.diff(bounds).max() + 16
    polygon, trial, spare = np.empty((room, 2)), np.empty((room, 2)), np.empty((room, 2))
    areas = np.empty(len(bounds) - 1)
    for index in range(start, stop):
        pixel = pixels[index]
        facing = 0.0
        for axis in range(2 if parallel else 0, 3):
            u, v = (axis + 1) % 3, (axis + 2) % 3
            facing += (pixel[1, u] * pixel[2, v] - pixel[1, v] * pixel[2, u]) * (1.0 if parallel else pixel[0, axis])
        if facing <= 0.0:
            continue
        lit = 0.0
        for opening in range(len(areas)):
            count = _clipped(pixel, planes, bounds[opening], bounds[opening + 1], polygon, spare)
            areas[opening] = max(_area(polygon, count), 0.0)
            if areas[opening] > 0.0:
                lit += areas[opening]
                out[index, 0] += facing * areas[opening] if parallel else _solid_angle(pixel, polygon, count, facing)
        out[index, 1], out[index, 2] = s - 0.5, t - 0.5
        if 0.0 < lit < 1.0 - 1e-9:
            left = s * lit
            for opening in range(len(areas)):
                if areas[opening] > 0.0 and left <= areas[opening]:
                    count = _clipped(pixel, planes, bounds[opening], bounds[opening + 1], polygon, spare)
                    within = min(max(left / areas[opening], 1e-9), 1 - 1e-9)
                    out[index, 1], out[index, 2] = _quantile(polygon, count, within, t, trial, spare)
                    break
                left -= areas[opening]
