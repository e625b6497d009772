"""A ray's walk from cell to cell through a box of equal cells (Amanatides and Woo)."""

import math
from typing import NamedTuple

from twin.base.kernels import inline

Triple = tuple[float, float, float]


class Axis(NamedTuple):
    """The walk along one axis. Distances are along the ray, from where the walk began."""

    cell: int
    cells: int
    step: int  # +1, −1, or 0 for a ray that keeps to its cell
    wall: float  # the distance to the cell's far wall
    gap: float  # between walls


Walk = tuple[Axis, Axis, Axis]


@inline
def _axis(place: float, heading: float, span: float) -> Axis:
    place, heading, cells = (place + 1) * span / 2, heading * span / 2, math.ceil(span - 1e-9)
    if abs(heading) < 1e-14:
        return Axis(min(max(int(place + 1e-9), 0), cells - 1), cells, 0, 1e300, 0.0)
    cell, inverse = min(max(int(place), 0), cells - 1), 1.0 / heading
    return Axis(cell, cells, 1 if heading > 0.0 else -1, (cell + (heading > 0.0) - place) * inverse, abs(inverse))


@inline
def begin(place: Triple, heading: Triple, spans: Triple) -> Walk:
    """From a place in the box, which runs from −1 to 1 and `spans` so many cells. Its last cells may be cut short."""
    return (
        _axis(place[0], heading[0], spans[0]),
        _axis(place[1], heading[1], spans[1]),
        _axis(place[2], heading[2], spans[2]),
    )


@inline
def is_inside(walk: Walk) -> bool:
    x, y, z = walk
    return 0 <= x.cell < x.cells and 0 <= y.cell < y.cells and 0 <= z.cell < z.cells


@inline
def cell(walk: Walk) -> int:
    """The flat index of the cell that it is in, with x changing fastest."""
    x, y, z = walk
    return (z.cell * y.cells + y.cell) * x.cells + x.cell


@inline
def wall(walk: Walk) -> float:
    """The distance at which it leaves that cell."""
    return min(walk[0].wall, walk[1].wall, walk[2].wall)


@inline
def _past(axis: Axis, distance: float) -> Axis:
    crosses = axis.wall == distance  # arithmetic in place of a branch, which the processor could not predict
    return Axis(axis.cell + axis.step * crosses, axis.cells, axis.step, axis.wall + axis.gap * crosses, axis.gap)


@inline
def onward(walk: Walk, distance: float) -> Walk:
    """Into the next cell. `distance` is `wall(walk)`."""
    return _past(walk[0], distance), _past(walk[1], distance), _past(walk[2], distance)
