"""Where a ray crosses a closed surface.

The corners are seen along the ray, and a triangle is crossed if its edges wind round the ray. An edge counts the same,
with opposite signs, in both of its triangles. So however it rounds, no ray slips between two or meets both.
"""

from twin.base.arrays import Array
from twin.base.kernels import as_written, helper, index
from twin.scene._walk import Triple


@as_written
def _seen(corners: Array, at: int, axes: tuple[int, int, int], place: Triple, slopes: tuple[float, float]) -> Triple:
    depth = corners[index(at + axes[2])] - place[2]
    across, upward = corners[index(at + axes[0])] - place[0], corners[index(at + axes[1])] - place[1]
    return across - slopes[0] * depth, upward - slopes[1] * depth, depth


@as_written
def _edge(one: Triple, other: Triple) -> tuple[int, float]:
    """What an edge adds to the winding number, and the weight of the corner opposite it."""
    area, rise = one[0] * other[1] - one[1] * other[0], int(other[1] > 0.0) - int(one[1] > 0.0)
    return rise * (area * rise > 0.0), abs(area)


@helper
def crossings(corners: Array, found: Array, count: int, place: Triple, heading: Triple, distances: Array) -> int:
    """Of the triangles in `found`, the number that a ray's line crosses. `corners` is flat.

    Their `distances` are set in rising order, and `found` to how each changes the winding number.
    """
    sizes = abs(heading[0]), abs(heading[1]), abs(heading[2])
    along = 0 if sizes[0] >= max(sizes[1], sizes[2]) else 1 if sizes[1] >= sizes[2] else 2
    axes, per_depth = ((along + 1) % 3, (along + 2) % 3, along), 1.0 / heading[along]
    origin = place[axes[0]], place[axes[1]], place[along]
    slopes, crossed = (heading[axes[0]] * per_depth, heading[axes[1]] * per_depth), 0
    for candidate in range(count):
        at = 9 * found[candidate]
        a, b = _seen(corners, at, axes, origin, slopes), _seen(corners, at + 3, axes, origin, slopes)
        c = _seen(corners, at + 6, axes, origin, slopes)
        (first, of_a), (second, of_b), (third, of_c) = _edge(b, c), _edge(c, a), _edge(a, b)
        if first + second + third == 0:
            continue
        whole, slot = of_a + of_b + of_c, crossed
        distance = ((of_a * a[2] + of_b * b[2] + of_c * c[2]) / whole if whole > 0.0 else a[2]) * per_depth
        while slot and distances[slot - 1] > distance:
            distances[slot], found[slot] = distances[slot - 1], found[slot - 1]
            slot -= 1
        distances[slot], found[slot], crossed = distance, first + second + third, crossed + 1
    return crossed
