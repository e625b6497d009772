"""Line integrals from one point to every pixel of a slice, at a constant cost per pixel.

The plane round the point is cut into four sectors, by the axis and the sense in which rays run most steeply. In each, a
fan of rays advances row by row and sums the image as Joseph's method does; a pixel reads between its two nearest rays.
Several images go together, in the lanes of a vector; `images` is any tuple with an item for each. The forward map and
its adjoint share one kernel, so they cannot drift apart.
"""

import math

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import index, inline, kernel
from twin.base.simd import load, multiply_add, splat, store

_RAYS_PER_PIXEL = 1.5  # at the far side of the slice
Images = tuple[int, ...]


@inline
def _at(source: Array, at: int, images: Images) -> object:
    return load(source, len(images) * at, images)


@inline
def _add(target: Array, at: int, weight: float, values: object, images: Images) -> None:
    store(target, len(images) * at, multiply_add(values, splat(weight, values), _at(target, at, images)))


@inline
def _between(source: Array, at: int, share: float, images: Images) -> object:
    low = _at(source, at, images)
    rise = multiply_add(low, splat(-1.0, low), _at(source, at + 1, images))
    return multiply_add(rise, splat(share, low), low)


@inline
def _row(
    images: Images,
    image: Array,
    row: int,
    columns: int,
    strides: tuple[int, int],
    place: float,
    reach: float,
    fan: tuple[float, float, int],
    sizes: tuple[float, float],
    closed: bool,
    sums: Array,
    line: Array,
    paths: Array,
    adjoint: bool,
) -> None:
    """One row at `reach` rows from the point, which lies at the column `place`."""
    lowest, step, rays = fan
    base, apart = place + lowest * reach + 2.0, step * reach  # in `line`, which has two zeros at each end
    first, stop = max(math.ceil((1.0 - base) / apart), 0), min(math.floor((columns + 2.0 - base) / apart) + 1, rays)
    edge = reach + (1e-7 if closed else -1e-7)  # a pixel on a diagonal belongs to one sector only
    left, right = max(math.ceil(place - edge), 0), min(math.floor(place + edge) + 1, columns)
    own = reach if reach <= 1.0 else 0.5  # what this row stands for before its pixels' centres
    for at in range(len(images) * (columns + 4)):
        line[at] = 0.0
    if adjoint:
        for ray in range(index(first), stop):
            position = base + ray * apart
            at, carried = index(int(position)), _at(sums, ray, images)
            _add(line, at, (own + 0.5) * (at + 1 - position), carried, images)
            _add(line, at + 1, (own + 0.5) * (position - at), carried, images)
    else:
        for column in range(columns):
            store(line, len(images) * (column + 2), _at(image, row * strides[0] + column * strides[1], images))
    for column in range(index(left), right):
        slope, pixel = (column - place) * (1.0 / reach), row * strides[0] + column * strides[1]
        length, position = math.sqrt(sizes[0] ** 2 + (sizes[1] * slope) ** 2), (slope - lowest) * (1.0 / step)
        at = index(int(position))
        if adjoint:
            value = _at(paths, pixel, images)
            _add(line, column + 2, own * length, value, images)
            _add(sums, at, length * (at + 1 - position), value, images)
            _add(sums, at + 1, length * (position - at), value, images)
        else:
            before = _between(sums, at, position - at, images)
            _add(paths, pixel, length, multiply_add(_at(line, column + 2, images), splat(own, before), before), images)
    if adjoint:
        for column in range(columns):
            _add(image, row * strides[0] + column * strides[1], 1.0, _at(line, column + 2, images), images)
    else:
        for ray in range(index(first), stop):
            position = base + ray * apart
            _add(sums, ray, own + 0.5, _between(line, index(int(position)), position - int(position), images), images)


@kernel
def sweep(
    start: int,
    stop: int,
    sites: Array,
    counts: Array,
    spacing: Array,
    images: Images,
    image: Array,
    paths: Array,
    adjoint: bool,
) -> None:
    """Add the integrals to paths[site], or the reverse. Sites are in pixels; both arrays end in (y·x·images)."""
    line = np.zeros(len(images) * (counts.max() + 4), image.dtype)
    for site in range(start, stop):
        for sector in range(4):
            major, sense = sector // 2, 1 - 2 * (sector % 2)
            level, place, rows, columns = sites[site, major], sites[site, 1 - major], counts[major], counts[1 - major]
            nearest = max(math.floor(level + 1e-6) + 1, 0) if sense > 0 else min(math.ceil(level - 1e-6) - 1, rows - 1)
            number = rows - nearest if sense > 0 else nearest + 1
            if number <= 0:
                continue
            near = sense * (nearest - level)
            far = near + number - 1
            step = 1.0 / (_RAYS_PER_PIXEL * far)
            lowest = max(min(-place / near, -place / far), -1.0) - step
            highest = min(max((columns - 1 - place) / near, (columns - 1 - place) / far), 1.0)
            if highest < lowest + step / 2:
                continue
            fan = lowest, step, int((highest - lowest) / step) + 3
            sums, strides = np.zeros(len(images) * fan[2], image.dtype), (counts[0], 1) if major else (1, counts[0])
            for turn in range(number):
                done = number - 1 - turn if adjoint else turn
                sizes = spacing[major], spacing[1 - major]
                _row(
                    images,
                    image,
                    nearest + sense * done,
                    columns,
                    strides,
                    place,
                    near + done,
                    fan,
                    sizes,
                    major == 1,
                    sums,
                    line,
                    paths[site],
                    adjoint,
                )
