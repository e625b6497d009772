"""A scan's angles as places on the circle, however they are wrapped, ordered or repeated."""

from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import warn

_REPEAT_DEG = 0.05  # an encoder's readings of one position differ by less


class Arc(NamedTuple):
    """The distinct directions of a scan, rising from the end of its widest gap."""

    angles: Array
    which: Array  # for each view, its place among them
    step: float  # the usual gap

    @property
    def span(self) -> float:
        return float(self.angles[-1] - self.angles[0])

    def covers(self, degrees: float, missing_steps: float = 2.5) -> bool:
        return len(self.angles) > 3 and self.span >= degrees - missing_steps * self.step


def arc_of(angles_deg: Array) -> Arc:
    on_circle = np.sort(angles_deg % 360)
    start = on_circle[(np.diff(on_circle, append=on_circle[0] + 360).argmax() + 1) % len(on_circle)]
    along = (angles_deg % 360 - start) % 360
    order = np.argsort(along)
    gaps = np.diff(along[order])
    # Weighted by their size, so that repeats do not count.
    typical = (gaps**2).sum() / (gaps.sum() or 1)
    which = np.empty(len(along), int)
    which[order] = np.cumsum(np.r_[False, gaps > min(typical / 10, _REPEAT_DEG)])
    angles = start + np.bincount(which, along) / np.bincount(which)
    steps = np.diff(angles)
    usual = steps[steps <= 10 * np.quantile(steps, 0.9)] if len(steps) else np.zeros(1)  # not a missing wedge
    return Arc(angles, which, float((usual**2).sum() / (usual.sum() or 1)))


def in_degrees(angles: Array, have_unit: bool, depth: Array) -> Array:
    """A file's angles. Without a unit they are degrees, unless their range or the line integrals show radians."""
    span = np.ptp(angles)
    if 0 < span < 2.1 * np.pi:
        if have_unit:
            warn(f"The angles span only {span:.3g}°. If they are really in radians, give angles_deg=.")
            return angles
        warn(f"The file's rotation angle states no unit and spans only {span:.3g}, so it is read as radians.")
        return np.degrees(angles)
    if have_unit or not span:
        return angles
    as_degrees, as_radians = (_roughness(depth, each) for each in (angles, np.degrees(angles)))
    # Small steps look smooth in either unit, but only in radians do the later turns then repeat the first.
    small_steps = np.median(np.abs(np.diff(angles))) < 1
    return np.degrees(angles) if as_radians < min(0.5, (1.5 if small_steps else 0.5) * as_degrees) else angles


def _roughness(depth: Array, angles_deg: Array) -> float:
    """How much views differ from the next on the circle, where 1 is as much as from any other."""
    views = depth[np.argsort(arc_of(angles_deg).which, kind="stable")].mean(axis=1, dtype=float)
    views = np.add.reduceat(views, np.arange(0, views.shape[1], 1 + views.shape[1] // 64), axis=1)
    spread = 2 * views.var(axis=0).mean()
    return float((np.diff(views, axis=0) ** 2).mean() / spread) if spread > 1e-12 else 1.0
