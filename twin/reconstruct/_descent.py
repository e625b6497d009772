"""The kernels of coordinate descent. Images are (voxels, components)."""

import math
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import index, inline, kernel


class Columns(NamedTuple):
    """H by voxel, with each voxel's centres in rising order."""

    first: Array
    centres: Array
    shares: Array
    linear: Array  # (voxels, components): the part of the data term that is linear in the image


class Events(NamedTuple):
    """The data. A reading's events are consecutive, and so are the centres of one reading."""

    first: Array  # (centres,): the first event of each centre's reading
    first_gain: Array  # (centres + 1,)
    gains: Array  # (rows, components): η
    values: Array  # counts, or any data
    weights: Array  # empty for Poisson counts; else inverse variances


class Field(NamedTuple):
    """The prior. Images may hold several volumes end to end."""

    counts: Array  # voxels along (z, y, x)
    steps: Array  # (neighbours, 3); the second half mirrors the first
    offsets: Array
    weights: Array  # b/(σ·unit²)
    sharpness: float  # 1/c, in the image's units
    power: float  # q


@inline
def _softening(field: Field, difference: float) -> float:
    """|Δ/c|^(2 − q), for ρ = Δ²/(1 + that)."""
    size = abs(difference) * field.sharpness
    return size if field.power == 1.0 else size ** (2.0 - field.power)


@inline
def _inside(field: Field, neighbour: int, z: int, y: int, x: int) -> bool:
    k, j, i = z + field.steps[neighbour, 0], y + field.steps[neighbour, 1], x + field.steps[neighbour, 2]
    return (k >= 0) & (k < field.counts[0]) & (j >= 0) & (j < field.counts[1]) & (i >= 0) & (i < field.counts[2])


@inline
def _place(field: Field, voxel: int) -> tuple[int, int, int]:
    row = voxel // field.counts[2]
    return row // field.counts[1] % field.counts[0], row % field.counts[1], voxel % field.counts[2]


@kernel
def prior_terms(start: int, stop: int, field: Field, image: Array, gradient: Array) -> float:
    """The cost of the pairs that these rows of voxels begin. Their gradient is added too, unless that array is empty."""
    total, width, parts = 0.0, field.counts[2], image.shape[1]
    values, slopes = image.reshape(-1), gradient.reshape(-1)
    for row in range(start, stop):
        z, y, _ = _place(field, row * width)
        for neighbour in range(len(field.offsets) // 2):
            step, weight = field.steps[neighbour, 2], field.weights[neighbour]
            if not _inside(field, neighbour, z, y, max(-step, 0)):
                continue
            low, high = (row * width + max(-step, 0)) * parts, ((row + 1) * width - max(step, 0)) * parts
            shift = field.offsets[neighbour] * parts
            own, other, summed = values[low:high], values[low + shift : high + shift], 0.0
            for at in range(len(own)):
                difference = own[at] - other[at]
                summed += difference * difference / (1.0 + _softening(field, difference))
            total += weight * summed
            for at in range(len(own) if len(slopes) else 0):
                soft = _softening(field, own[at] - other[at])
                slope = weight * (own[at] - other[at]) * (2.0 + field.power * soft) / (1.0 + soft) ** 2
                slopes[index(low + at)] += slope
                slopes[index(low + shift + at)] -= slope
    return total


@kernel
def add_means(events: Events, at_centres: Array, means: Array) -> None:
    for centre in range(len(at_centres)):
        for row in range(events.first_gain[centre], events.first_gain[centre + 1]):
            total = 0.0
            for part in range(at_centres.shape[1]):
                total += events.gains[index(row), part] * at_centres[centre, part]
            means[index(events.first[centre] + row - events.first_gain[centre])] += total


@kernel
def to_centres(events: Events, slopes: Array, out: Array) -> None:
    """The adjoint of `add_means`."""
    for centre in range(len(out)):
        for row in range(events.first_gain[centre], events.first_gain[centre + 1]):
            slope = slopes[index(events.first[centre] + row - events.first_gain[centre])]
            for part in range(out.shape[1]):
                out[centre, part] += events.gains[index(row), part] * slope


@inline
def _gather(columns: Columns, events: Events, voxel: int, which: Array, gains: Array) -> int:
    """List the events that a voxel touches, with its gain in each, so that the loops over them vectorise."""
    count, base, last = 0, 0, -1
    for entry in range(columns.first[voxel], columns.first[voxel + 1]):
        centre, share = index(columns.centres[index(entry)]), columns.shares[index(entry)]
        row, first = index(events.first_gain[centre]), events.first[centre]
        size = events.first_gain[centre + 1] - row
        if size == 0:
            continue
        if first != last:
            base, count, last = index(count), count + size, first
            for at in range(size):
                which[base + at] = first + at
                for part in range(len(gains)):
                    gains[part, base + at] = share * events.gains[row + at, part]
        else:
            for at in range(size):
                for part in range(len(gains)):
                    gains[part, base + at] += share * events.gains[row + at, part]
    return count


@inline
def _prior_parabolas(field: Field, image: Array, voxel: int, slopes: Array, curvatures: Array) -> None:
    """For each component, the parabola that touches the prior from above."""
    z, y, x = _place(field, voxel)
    for part in range(len(slopes)):
        slopes[part] = curvatures[part] = 0.0
    for neighbour in range(len(field.offsets)):
        if _inside(field, neighbour, z, y, x):
            other, weight = index(voxel + field.offsets[neighbour]), field.weights[neighbour]
            for part in range(len(slopes)):
                difference = image[voxel, part] - image[other, part]
                soft = _softening(field, difference)
                curvature = weight * (2.0 + field.power * soft) / ((1.0 + soft) * (1.0 + soft))
                slopes[part] += curvature * difference
                curvatures[part] += curvature


@kernel
def sweep(
    start: int,
    stop: int,
    columns: Columns,
    events: Events,
    field: Field,
    room: int,
    relaxation: float,
    image: Array,
    means: Array,
) -> None:
    """Update each voxel's components in turn. Every step lowers a bound that touches the cost, so the cost falls."""
    parts, poisson = image.shape[1], len(events.weights) == 0
    which, gains = np.empty(room, np.int64), np.empty((parts, room), np.float32)
    mean, value, weight = np.empty(room), np.empty(room), np.empty(room)
    slopes, curvatures = np.empty(parts), np.empty(parts)
    for position in range(start, stop):
        voxel = index(position)
        count = _gather(columns, events, voxel, which, gains)
        for at in range(count):
            mean[at], value[at] = means[index(which[at])], events.values[index(which[at])]
            weight[at] = 1.0 / mean[at] if poisson else events.weights[index(which[at])]
        _prior_parabolas(field, image, voxel, slopes, curvatures)
        for part in range(parts):
            slope, curvature, now = slopes[part] + columns.linear[voxel, part], 0.0, image[voxel, part]
            if poisson:
                for at in range(count):
                    relative = gains[part, at] * weight[at]
                    slope -= value[at] * relative
                    curvature += value[at] * relative * relative
            else:
                for at in range(count):
                    slope += weight[at] * gains[part, at] * (mean[at] - value[at])
                    curvature += weight[at] * gains[part, at] * gains[part, at]
            step = max(-relaxation * slope / (curvature + curvatures[part] + 1e-300), -now)
            if step == 0.0:
                continue
            if poisson and step < 0.0 and curvature > 0.0:
                # Downwards the logarithm curves more: by at most 1/(1 − t), where no mean falls by more than a share t.
                squares = 0.0
                for at in range(count):
                    squares += (gains[part, at] * weight[at]) ** 2
                reach = math.sqrt(squares)
                if reach * now > 0.1:
                    reach = 0.0
                    for at in range(count):
                        reach = max(reach, gains[part, at] * weight[at])
                step = max(step, -0.8 / reach)
                step = max(step, -relaxation * slope / (curvature / (1.0 + step * reach) + curvatures[part]))
            image[voxel, part] = now + step
            for at in range(count):
                mean[at] += step * gains[part, at]
            for at in range(count if poisson else 0):
                weight[at] = 1.0 / mean[at]
        for at in range(count):
            means[index(which[at])] = mean[at]
