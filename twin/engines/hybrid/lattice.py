"""Some steps along each axis of an array, and the values between them."""

import math
from functools import cached_property

import attrs
import numpy as np
from scipy.interpolate import CubicSpline

from twin.base.arrays import Array, ratio


@attrs.frozen(slots=False, eq=False)
class Axis:
    length: int
    wanted: int  # nodes
    places: Array | None = None  # of the steps, if they are not even
    period: float | None = None  # in the unit of the places

    @cached_property
    def nodes(self) -> Array:
        if self.wanted >= self.length:
            return np.arange(self.length)
        order = np.argsort(self._places, kind="stable")
        rising = self._places[order]
        even = rising[0] + np.linspace(0, self.period or np.ptp(rising), self.wanted, endpoint=self.period is None)
        nearest = np.interp(even, rising, np.arange(self.length)).round().astype(int)
        return order[nearest[np.unique(rising[nearest], return_index=True)[1]]]

    @property
    def _places(self) -> Array:
        places = np.arange(self.length, dtype=float) if self.places is None else self.places
        return places if self.period is None else (places % self.period).round(9) % self.period

    @cached_property
    def weights(self) -> tuple[Array, Array] | None:
        """As (steps, nodes): those of a cubic spline, and those of straight lines. None if every step is a node."""
        if self.wanted >= self.length:
            return None
        known, each = self._places[self.nodes], np.eye(len(self.nodes))
        straight = np.column_stack([np.interp(self._places, known, row, period=self.period) for row in each])
        if len(known) < 4:
            return straight, straight
        if self.period is None:
            return CubicSpline(known, each)(self._places), straight
        return CubicSpline([*known, known[0] + self.period], [*each, each[0]], bc_type="periodic")(
            self._places
        ), straight

    def finer(self) -> "Axis":
        return attrs.evolve(self, wanted=2 * self.wanted - (self.period is None))


@attrs.frozen(slots=False, eq=False)
class Lattice:
    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.length for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def nodes(self) -> Array:
        """As flat indices."""
        return (
            np.ravel_multi_index(np.ix_(*(axis.nodes for axis in self.axes)), self.shape).ravel()
            if self.axes
            else np.zeros(1, int)
        )

    def others(self, count: int, random: np.random.Generator) -> Array:
        """Flat indices that are no nodes, evenly spread and otherwise at random."""
        free = np.setdiff1d(np.arange(self.size), self.nodes, assume_unique=True)
        count = min(count, len(free))
        return free[((np.arange(count) + random.random(count)) / max(count, 1) * len(free)).astype(int)]

    def finer(self, values: Array) -> "Lattice":
        """With twice the nodes along the axes on which these values (nodes, any) are roughest."""
        values = values.reshape(*(len(axis.nodes) for axis in self.axes), -1)
        roughness = [
            0 if axis.weights is None else np.mean(np.diff(values, min(3, len(axis.nodes) - 1), axis=at) ** 2)
            for at, axis in enumerate(self.axes)
        ]
        pairs = zip(self.axes, roughness, strict=True)
        return Lattice(tuple(axis.finer() if own > max(roughness) / 2 else axis for axis, own in pairs))

    def between(self, values: Array, where: Array | None = None) -> Array:
        """From tallies (…, nodes, columns) to those at some flat indices, or at all.

        A pixel's sum follows a spline of its cube root, which suits a signal that falls steeply. Its shares follow
        straight lines.
        """
        if where is not None and not len(where):
            return values[..., :0, :]
        if all(axis.weights is None for axis in self.axes):
            return values if where is None else values[..., where, :]
        sums = values.sum(axis=-1, keepdims=True)
        whole = np.maximum(self._weighed(np.cbrt(sums), 0, where), 0)
        whole *= whole * whole
        if values.shape[-1] == 1:
            return whole
        shares = self._weighed(values, 1, where)
        return shares * ratio(whole, shares @ np.ones((values.shape[-1], 1)))

    def _weighed(self, values: Array, kind: int, where: Array | None) -> Array:
        if where is not None:
            weights = np.ones((len(where), 1))
            for axis, steps in zip(self.axes, np.unravel_index(where, self.shape), strict=True):
                own = steps[:, None] == axis.nodes if axis.weights is None else axis.weights[kind][steps]
                weights = (weights[:, :, None] * own[:, None]).reshape(len(where), -1)
            return weights @ values
        outer, columns = values.shape[:-2], values.shape[-1]
        values = np.moveaxis(values, -1, 0).reshape(-1, *(len(axis.nodes) for axis in self.axes))
        for at, axis in enumerate(self.axes, 1):
            if axis.weights is not None:
                values = np.moveaxis(np.moveaxis(values, at, -1) @ axis.weights[kind].T, -1, at)
        return np.moveaxis(values.reshape(columns, *outer, self.size), 0, -1)
