"""A bounding-volume hierarchy with eight boxes in each node, which a ray meets all at once.

A tree fills the cube from −1 to 1, where single precision is enough to rule items out.
"""

import numpy as np
from scipy.spatial import KDTree

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import helper, index, inline
from twin.scene._walk import Triple

WIDTH = 8
# A node's row holds the boxes' lowest x, y and z, then their highest, then the children: a node, or −1 − an item.
_HIGHEST, _CHILDREN, ROW = 3 * WIDTH, 6 * WIDTH, 7 * WIDTH
MOST_ITEMS = 2**23  # with the nodes, single precision still counts them exactly
_LANES = (0,) * WIDTH
_MARGIN = 1e-5


def tree_of(boxes: Array, scale: Array) -> Array:
    """Nodes with the root first, for items' boxes (items, 2, 3). `scale` is the cube's true size along each axis."""
    middles = boxes.mean(axis=1) * scale
    middles += np.random.default_rng(0).uniform(-1e-9, 1e-9, middles.shape) * scale.max()  # ties would unbalance it
    order, sizes = KDTree(middles, leafsize=1).indices, np.array([len(boxes)])
    while sizes.max() > 1 or len(sizes) < WIDTH:  # halves, as the k-d tree took them
        sizes = np.column_stack([sizes // 2, sizes - sizes // 2]).ravel()
    corners: Array = np.full((len(sizes), 2, 3), 9.0, np.float32)  # the highest are negated; an empty box is inside out
    children: Array = np.zeros(len(sizes))
    corners[sizes > 0], children[sizes > 0] = boxes[order] * [[1], [-1]] - _MARGIN, -1.0 - order
    levels: list[Array] = []
    while not levels or len(levels[0]) > 1:
        spare = -len(children) % WIDTH
        corners = np.pad(corners, ((0, spare), (0, 0), (0, 0)), constant_values=9).reshape(-1, WIDTH, 2, 3)
        sides = (corners * np.array([[1], [-1]], np.float32)).transpose(0, 2, 3, 1).reshape(len(corners), -1)
        levels.insert(0, np.column_stack([sides, np.pad(children, (0, spare)).reshape(-1, WIDTH).astype(np.float32)]))
        corners, children = corners.min(axis=1), np.arange(len(corners))
    for level, below in zip(levels[:-1], np.cumsum([len(each) for each in levels]), strict=False):
        level[:, _CHILDREN:] += below
    return np.concatenate(levels)


def renumbered(nodes: Array, first_node: int, first_item: int) -> Array:
    """A tree as it is when its nodes and its items follow others in one list."""
    moved = nodes.copy()
    moved[:, _CHILDREN:] += np.where(nodes[:, _CHILDREN:] < 0, -first_item, first_node)
    return moved


@inline
def nearest_to_middle(start: Triple, heading: Triple) -> tuple[float, Triple]:
    """How far along a ray it is nearest to the cube's middle, and that point."""
    (x, y, z), (u, v, w) = start, heading
    along = -(x * u + y * v + z * w) / (u * u + v * v + w * w + 1e-300)
    return along, (x + along * u, y + along * v, z + along * w)


@inline
def _axis(place: float, heading: float, axis: int) -> tuple[int, int, float, float]:
    """Where the walls that a ray meets first and last stand in a row; then a wall at b is met at b·scale + shift."""
    scale, backwards = 1.0 / (heading if abs(heading) > 1e-20 else 1e-20), heading < -1e-20
    return axis * WIDTH + _HIGHEST * backwards, axis * WIDTH + _HIGHEST * (not backwards), scale, -place * scale


@inline
def _distances(nodes: Array, at: int, scale: float, shift: float) -> object:
    walls = simd.load(nodes, at, _LANES)
    return simd.multiply_add(walls, simd.splat(scale, walls), simd.splat(shift, walls))


@helper
def items_met(
    nodes: Array,
    root: int,
    place: Triple,
    heading: Triple,
    low: float,
    high: float,
    queue: Array,
    out: Array,
    count: int,
) -> int:
    """Add to `out` the items whose boxes a ray meets between two distances, and return its new count.

    `nodes` is flat, and `place` must lie near the cube.
    """
    if max(abs(place[0]), abs(place[1]), abs(place[2])) > 2.0:
        return count
    x, y, z = _axis(place[0], heading[0], 0), _axis(place[1], heading[1], 1), _axis(place[2], heading[2], 2)
    like = simd.load(nodes, 0, _LANES)
    lows, highs, done, waiting, queue[0] = simd.splat(low, like), simd.splat(high, like), 0, 1, root
    while done < waiting:
        row, done = queue[index(done)] * ROW, done + 1
        enter = simd.larger(
            simd.larger(_distances(nodes, row + x[0], x[2], x[3]), _distances(nodes, row + y[0], y[2], y[3])),
            simd.larger(_distances(nodes, row + z[0], z[2], z[3]), lows),
        )
        leave = simd.smaller(
            simd.smaller(_distances(nodes, row + x[1], x[2], x[3]), _distances(nodes, row + y[1], y[2], y[3])),
            simd.smaller(_distances(nodes, row + z[1], z[2], z[3]), highs),
        )
        met = simd.bits(enter <= leave)
        while met:
            child, met = int(nodes[index(row + _CHILDREN + simd.first_lane(met))]), met & (met - 1)
            queue[index(waiting)], out[index(count)] = child, -1 - child  # only one of them counts, without a branch
            waiting, count = waiting + (child >= 0), count + (child < 0)
    return count
