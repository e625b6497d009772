"""The kernels of coordinate descent. Images are (voxels, components)."""

import math
from typing import NamedTuple

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import index, inline, kernel, lean
from twin.base.simd import add, multiply, total

LANES = 8  # one voxel's events are padded to whole vectors
_WIDTH = (0,) * LANES


class Columns(NamedTuple):
    """H by voxel, with each voxel's centres in rising order."""

    first: Array
    centers: Array
    shares: Array
    linear: Array  # (voxels, components): the part of the data term that is linear in the image


class Events(NamedTuple):
    """The data. A reading's events are consecutive, and so are the centres of one reading."""

    first: Array  # (centres,): the first event of each centre's reading
    first_gain: Array  # (centres + 1,)
    gains: Array  # (components, rows + LANES): η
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
    coupling: float


class _Local(NamedTuple):
    """One voxel's events."""

    mean: Array  # for Gaussian data, less the datum
    change: Array  # of the mean, by this voxel's steps so far
    value: Array
    weight: Array  # for Poisson data, 1/(mean + change)


class Scratch(NamedTuple):
    """One thread's working memory."""

    values: Array  # the image, flat
    every_gain: Array  # η, flat
    which: Array
    gains: Array
    local: _Local
    slopes: Array  # of the prior, along one row of voxels
    curvatures: Array


def scratch(events: Events, field: Field, image: Array, most_events: int) -> Scratch:
    room, parts = most_events + 2 * LANES, image.shape[1]
    return Scratch(
        image.reshape(-1),
        events.gains.reshape(-1),
        np.empty(room, np.int64),
        np.zeros(parts * room, np.float32),
        _Local(*np.zeros((4, room), np.float32)),
        *np.empty((2, field.counts[2] * parts)),
    )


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
    """The cost of the pairs that these rows of voxels begin. Their gradient is added, unless that array is empty."""
    cost, width, parts = 0.0, field.counts[2], image.shape[1]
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
            cost += weight * summed
            for at in range(len(own) if len(slopes) else 0):
                soft = _softening(field, own[at] - other[at])
                slope = weight * (own[at] - other[at]) * (2.0 + field.power * soft) / (1.0 + soft) ** 2
                slopes[index(low + at)] += slope
                slopes[index(low + shift + at)] -= slope
    return cost


@kernel
def add_means(events: Events, at_centers: Array, means: Array) -> None:
    for center in range(len(at_centers)):
        for row in range(events.first_gain[center], events.first_gain[center + 1]):
            mean = 0.0
            for part in range(at_centers.shape[1]):
                mean += events.gains[part, index(row)] * at_centers[center, part]
            means[index(events.first[center] + row - events.first_gain[center])] += mean


@kernel
def to_centers(events: Events, slopes: Array, out: Array) -> None:
    """The adjoint of `add_means`."""
    for center in range(len(out)):
        for row in range(events.first_gain[center], events.first_gain[center + 1]):
            slope = slopes[index(events.first[center] + row - events.first_gain[center])]
            for part in range(out.shape[1]):
                out[center, part] += events.gains[part, index(row)] * slope


@inline
def _gather(columns: Columns, events: Events, every_gain: Array, voxel: int, which: Array, gains: Array) -> int:
    """List the events that a voxel touches, and its gain in each as gains[component · len(which) + event].

    The loops over them then vectorise. Copies run past their end, into room that is written later.
    """
    (parts, stride), room = events.gains.shape, len(which)
    count, base, last = 0, 0, -1
    for entry in range(columns.first[voxel], columns.first[voxel + 1]):
        center, share = index(columns.centers[index(entry)]), columns.shares[index(entry)]
        row, first = index(events.first_gain[center]), events.first[center]
        size = events.first_gain[center + 1] - row
        if size == 0:
            continue
        if first != last:
            base, count, last = index(count), count + size, first
            for at in range(0, size, LANES):
                for lane in range(LANES):
                    which[index(base + at + lane)] = first + at + lane
                for part in range(parts):
                    some = simd.load(every_gain, part * stride + row + at, _WIDTH)
                    scaled = simd.multiply_add(some, simd.splat(share, some), simd.splat(0.0, some))
                    simd.store(gains, part * room + base + at, scaled)
        else:  # another centre of the same reading
            for part in range(parts):
                for at in range(size):
                    gains[index(part * room + base + at)] += share * events.gains[part, row + at]
    return count


@inline
def _curvature(field: Field, difference: float) -> float:
    """ρ′(Δ)/Δ: that of the parabola which touches ρ from above."""
    soft = _softening(field, difference)
    return (2.0 + field.power * soft) / ((1.0 + soft) * (1.0 + soft))


@inline
def _add_parabolas(field: Field, own: Array, other: Array, weight: float, slopes: Array, curvatures: Array) -> None:
    for at in range(len(own)):
        curvature = weight * _curvature(field, own[at] - other[at])
        slopes[at] += curvature * (own[at] - other[at])
        curvatures[at] += curvature


@inline
def _from_other_rows(field: Field, values: Array, row: int, parts: int, slopes: Array, curvatures: Array) -> None:
    """The prior's parabolas for a whole row at once, from the neighbours that stay as they are while it is updated."""
    width = field.counts[2]
    z, y, _ = _place(field, row * width)
    for at in range(len(slopes)):
        slopes[at] = curvatures[at] = 0.0
    for neighbour in range(len(field.offsets)):
        step = field.steps[neighbour, 2]
        if (field.steps[neighbour, 0] or field.steps[neighbour, 1]) and _inside(field, neighbour, z, y, max(-step, 0)):
            low, high = max(-step, 0) * parts, (width - max(step, 0)) * parts
            own, other = row * width * parts, (row * width + field.offsets[neighbour]) * parts
            _add_parabolas(
                field,
                values[own + low : own + high],
                values[other + low : other + high],
                field.weights[neighbour],
                slopes[low:high],
                curvatures[low:high],
            )


@inline
def _poisson_step(
    gains: Array, first: int, count: int, local: _Local, slope: float, curvature: float, now: float, relaxation: float
) -> float:
    pulls = bends = squares = simd.splat(0.0, simd.load(gains, 0, _WIDTH))
    for at in range(0, count, LANES):
        relative = multiply(simd.load(gains, first + at, _WIDTH), simd.load(local.weight, at, _WIDTH))
        counted = multiply(relative, simd.load(local.value, at, _WIDTH))
        pulls, bends = add(pulls, counted), simd.multiply_add(counted, relative, bends)
        squares = simd.multiply_add(relative, relative, squares)
    push, bend = relaxation * (total(pulls) - slope), total(bends)
    step = max(push / (bend + curvature + 1e-300), -now)
    if step < 0.0 and bend > 0.0:
        # Downwards the logarithm curves more: by at most 1/(1 − t), where no mean falls by more than a share t.
        reach = math.sqrt(total(squares))
        if step * reach < -0.2:
            reach = 0.0
            for at in range(count):
                reach = max(reach, gains[first + at] * local.weight[at])
        step = max(step, -0.8 / reach)
        step = max(step, push / (bend / (1.0 + step * reach) + curvature))
    steps, ones = simd.splat(step, pulls), simd.splat(1.0, pulls)
    for at in range(0, count if step else 0, LANES):
        change = simd.multiply_add(steps, simd.load(gains, first + at, _WIDTH), simd.load(local.change, at, _WIDTH))
        simd.store(local.change, at, change)
        simd.store(local.weight, at, ones / add(simd.load(local.mean, at, _WIDTH), change))
    return step


@inline
def _gaussian_step(
    gains: Array, first: int, count: int, local: _Local, slope: float, curvature: float, now: float, relaxation: float
) -> float:
    for at in range(count):
        slope += local.weight[at] * gains[first + at] * (local.mean[at] + local.change[at])
        curvature += local.weight[at] * gains[first + at] * gains[first + at]
    step = max(-relaxation * slope / (curvature + 1e-300), -now)
    for at in range(count):
        local.change[at] += np.float32(step) * gains[first + at]
    return step


@lean
def sweep(
    start: int,
    stop: int,
    columns: Columns,
    events: Events,
    field: Field,
    relaxation: float,
    image: Array,
    means: Array,
    scratch: Scratch,
) -> None:
    """Update these rows of voxels, a component at a time. Each step lowers a bound that touches the cost."""
    parts, width, poisson = image.shape[1], field.counts[2], len(events.weights) == 0
    values, every_gain, which, gains, local, slopes, curvatures = scratch
    room, zeros = len(which), simd.splat(0.0, simd.load(gains, 0, _WIDTH))
    ones = simd.splat(1.0, zeros)
    beside = field.weights[len(field.weights) // 2] if width > 1 else 0.0
    for row in range(start, stop):
        _from_other_rows(field, values, row, parts, slopes, curvatures)
        for x in range(width):
            voxel = index(row * width + x)
            count = _gather(columns, events, every_gain, voxel, which, gains)
            for at in range(count):
                event = index(which[at])
                local.value[at], local.mean[at] = events.values[event], means[event]
                if not poisson:
                    local.mean[at], local.weight[at] = means[event] - events.values[event], events.weights[event]
            simd.store(local.mean, count, ones)
            for at in range(0, count, LANES):
                simd.store(local.change, at, zeros)
                if poisson:
                    simd.store(local.weight, at, ones / simd.load(local.mean, at, _WIDTH))
            for part in range(parts):
                first = index(part * room)
                simd.store(gains, first + count, zeros)
                now, own = image[voxel, part], index(x * parts + part)
                slope, curvature = slopes[own] + columns.linear[voxel, part], curvatures[own]
                for side in -1, 1:
                    if 0 <= x + side < width:
                        difference = now - image[index(voxel + side), part]
                        bend = beside * _curvature(field, difference)
                        slope, curvature = slope + bend * difference, curvature + bend
                    if field.coupling and 0 <= part + side < parts:
                        slope += 2.0 * field.coupling * (now - image[voxel, index(part + side)])
                        curvature += 2.0 * field.coupling
                if poisson:
                    image[voxel, part] += _poisson_step(gains, first, count, local, slope, curvature, now, relaxation)
                else:
                    image[voxel, part] += _gaussian_step(gains, first, count, local, slope, curvature, now, relaxation)
            for at in range(count):
                means[index(which[at])] += local.change[at]
