"""Closed outlines in the fans' plane, and rays through them. Corners run anticlockwise; later outlines lie on top."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twin.kit import Array, kernel

MOST = 62  # outlines
_MOST_CROSSINGS = 128
_GRAZING = 0.08  # the least sine between a ray and a side that a slope is worked out for


def area(corners: Array) -> float:
    following = np.roll(corners, -1, axis=0)
    return float((corners[:, 0] * following[:, 1] - corners[:, 1] * following[:, 0]).sum() / 2)


def sides(corners: Array) -> Array:
    return np.linalg.norm(np.roll(corners, -1, axis=0) - corners, axis=1)


def normals(corners: Array) -> Array:
    """Outwards, at the corners."""
    along = np.roll(corners, -1, axis=0) - np.roll(corners, 1, axis=0)
    return along[:, ::-1] * (1, -1) / np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-12)


def evened(corners: Array, side: float, most: int) -> Array:
    """The same outline, with sides of about this length."""
    along = np.cumsum([0, *sides(corners)])
    places = np.linspace(0, along[-1], int(np.clip(along[-1] / side, 8, most)), endpoint=False)
    return np.column_stack([np.interp(places, along, np.append(each, each[0])) for each in corners.T])


def beyond_waist(corners: Array) -> Array:
    """The part at the greater x, if it is cut where it is narrowest for the size of the smaller part."""
    cuts = [
        (one, two)
        for one in range(0, len(corners), 1 + len(corners) // 60)
        for two in range(one + 2, len(corners), 1 + len(corners) // 60)
    ]
    shares = np.array([area(corners[one : two + 1]) for one, two in cuts]) / area(corners)
    lengths = np.linalg.norm(np.subtract(*corners[np.transpose(cuts)]), axis=1)
    smaller = np.minimum(shares, 1 - shares)
    one, two = cuts[int(np.where(smaller > 0.2, lengths / np.sqrt(np.abs(smaller) + 1e-9), np.inf).argmin())]
    parts = corners[one : two + 1], np.concatenate([corners[two:], corners[: one + 1]])
    return max(parts, key=lambda part: part[:, 0].mean())


def meeting(corners: Array, others: Sequence[Array]) -> list[Array]:
    """Those that may overlap it."""
    low, high = corners.min(axis=0), corners.max(axis=0)
    return [each for each in others if (each.min(axis=0) < high).all() and (low < each.max(axis=0)).all()]


class Packed(NamedTuple):
    corners: Array
    starts: Array
    boxes: Array

    @staticmethod
    def of(outlines: Sequence[Array]) -> "Packed":
        boxes = np.array([(each.min(axis=0), each.max(axis=0)) for each in outlines])
        return Packed(np.concatenate(outlines), np.cumsum([0, *map(len, outlines)]), boxes)

    def lengths(self, rays: Array) -> Array:
        """What shows of each outline along rays (…, 4) that run to a greater y, as (…, outlines)."""
        flat = np.ascontiguousarray(rays.reshape(-1, 4))
        found = _walk(*self, flat, np.zeros(len(self.boxes)), np.zeros(0), np.zeros((0, 0, 2), np.float32), 1)
        return found.reshape(*rays.shape[:-1], -1)

    def slopes(self, rays: Array, values: Array, weights: Array) -> Array:
        """How each pixel's weighted sum of line integrals grows as a corner moves, as (pixels, corners, 2).

        rays: (pixels, across one, 4), with `weights` for each. values: inside each outline.
        """
        out = np.zeros((len(rays), len(self.corners), 2), np.float32)
        _walk(*self, np.ascontiguousarray(rays.reshape(-1, 4)), values, weights.ravel(), out, rays.shape[1])
        return out

    def on_top(self, x: Array, y: Array) -> Array:
        """The index of the outline that shows at each point, or −1."""
        x, y = np.broadcast_arrays(x, y)
        shown = self.lengths(np.stack([x, y - 1e-4, x, y + 1e-4], axis=-1))
        return np.where(shown.any(axis=-1), shown.argmax(axis=-1), -1)


@kernel
def _walk(
    corners: Array, starts: Array, boxes: Array, rays: Array, values: Array, weights: Array, slopes: Array, across: int
) -> Array:
    lengths, windings = np.zeros((len(rays), len(boxes)), np.float32), np.zeros(len(boxes), np.int64)
    # Each crossing's y and share of its side; its outline, its side's two corners, and ±1 for in or out.
    places, which = np.empty((_MOST_CROSSINGS, 2)), np.empty((_MOST_CROSSINGS, 4), np.int64)
    for ray in range(len(rays)):
        x0, y0, y1 = rays[ray, 0], rays[ray, 1], rays[ray, 3]
        slope, count = (rays[ray, 2] - x0) / (y1 - y0), 0
        for outline in range(len(boxes)):
            low, high = x0 + slope * (boxes[outline, 0, 1] - y0), x0 + slope * (boxes[outline, 1, 1] - y0)
            if max(low, high) < boxes[outline, 0, 0] or min(low, high) > boxes[outline, 1, 0]:
                continue
            one = starts[outline + 1] - 1
            before = corners[one, 0] - x0 - slope * (corners[one, 1] - y0)
            for two in range(starts[outline], starts[outline + 1]):
                after = corners[two, 0] - x0 - slope * (corners[two, 1] - y0)
                if (before < 0.0) != (after < 0.0) and count < _MOST_CROSSINGS:
                    share = before / (before - after)
                    y, at = corners[one, 1] + share * (corners[two, 1] - corners[one, 1]), count
                    while at and places[at - 1, 0] > y:
                        for column in range(4):
                            which[at, column] = which[at - 1, column]
                        places[at, 0], places[at, 1], at = places[at - 1, 0], places[at - 1, 1], at - 1
                    places[at, 0], places[at, 1], count = y, share, count + 1
                    which[at, 0], which[at, 1], which[at, 2] = outline, one, two
                    which[at, 3] = 1 if before < 0.0 else -1
                one, before = two, after
        if not count:
            continue
        secant, top, last = np.sqrt(1.0 + slope * slope), -1, y0
        windings[:] = 0
        for at in range(count):
            y, below = min(max(places[at, 0], y0), y1), top
            if top >= 0:
                lengths[ray, top] += (y - last) * secant
            windings[which[at, 0]] += which[at, 3]
            top, last = len(boxes) - 1, y
            while top >= 0 and windings[top] <= 0:
                top -= 1
            if len(slopes) and top != below:
                jump = (values[below] if below >= 0 else 0.0) - (values[top] if top >= 0 else 0.0)
                one, two, share = which[at, 1], which[at, 2], places[at, 1]
                run, rise = corners[two, 0] - corners[one, 0], corners[two, 1] - corners[one, 1]
                facing = max(abs(run - slope * rise), _GRAZING * secant * np.hypot(run, rise)) * which[at, 3]
                scale, row = weights[ray] * jump * secant / facing, ray // across
                for corner, part in (one, 1.0 - share), (two, share):
                    slopes[row, corner, 0] -= scale * part * rise
                    slopes[row, corner, 1] += scale * part * run
    return lengths
