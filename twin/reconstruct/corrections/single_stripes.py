"""Stripes of one column, where the object is too rough for a curve through their neighbours in the typical view.

In a cluttered bag, most views have an edge near any column. Some have none, and those tell the stripe. A centred edge
is in every view, but it is the same on the axis's other side.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.linalg import solve_triangular

from twin.base.arrays import Array

STANDS_OUT = 5.0  # times its error
MIRRORED = 0.3  # of a feature, found on the axis's other side, makes it a part of the object
_SIDES = 0.5  # of the dip that a stripe makes in its neighbours' excess, which they must show
BY_THE_AXIS = 8  # columns
_ALIGNED = 0.02  # columns by which pixels may miss their mirror images
_DECISIVE = 0.25  # of the roughness that a stripe adds to an even image
_OFFSETS = np.array([-3.0, -2, -1, 1, 2, 3])
_RINGS = 12  # columns on either side of a stripe, in which that roughness is summed
_ON_EDGE = 0.25  # a step of this share of that roughness is an edge


class Quiet(NamedTuple):
    """Each pixel's excess in the views in which its neighbours are smoothest, and its error, as (lines, columns)."""

    excess: Array
    error: Array


def excess_and_slant(bends: Array, axis: int = -1) -> tuple[Array, Array]:
    """From second differences: a pixel's excess over the cubic through four neighbours, and that curve's cubic term.

    The second is blind to the pixel itself. Both lack the two outermost pixels at either end.
    """
    before, own, after = np.moveaxis(sliding_window_view(bends, 3, axis), -1, 0)
    return (before - 2 * own + after) / 6, after - before


def in_clutter(parts: Array, bend: Array, error: Array, quiet: Quiet, floor: Array, mirrors: Array) -> Array:
    """parts: the bends in each part of the scan. bend, error: their typical value. floor: the gains' unevenness."""
    usual, doubt = np.pad(excess_and_slant(bend)[0], ((0, 0), (2, 2))), np.pad(error, ((0, 0), (1, 1))) / 2
    # Where noise and not clutter sets the error, all the views together know better.
    better = (doubt < quiet.error) & (np.abs(usual - quiet.excess) < 2.5 * quiet.error)
    excess, size = np.nan_to_num(np.where(better, usual, quiet.excess)), np.abs(usual)
    found = (np.abs(excess) > STANDS_OUT * np.maximum(quiet.error, 1.4 * floor)) & np.isfinite(mirrors)
    found &= (np.abs(excess) == ndimage.maximum_filter1d(np.abs(excess), 5, axis=1)) & (usual * excess > excess**2 / 2)
    for side in -1, 1:
        dip = np.minimum(*(np.roll(each, side, axis=1) * excess for each in (usual, excess)))
        found &= dip < -_SIDES * 2 / 3 * excess**2
    others = np.nan_to_num(np.minimum(size, np.abs(quiet.excess)))
    for line, column in zip(*np.nonzero(found), strict=True):
        own, opposite = excess[line, column], mirrors[line, column]
        is_real = others[line, np.abs(np.arange(size.shape[1]) - opposite) < 1].max() > MIRRORED * abs(own)
        if abs(opposite - column) < 2 * BY_THE_AXIS:
            # What lies just off the axis moves little, but it does leave its column in some part of the turn.
            is_real |= (
                excess_and_slant(parts[:, line, column - 2 : column + 1])[0] * own < MIRRORED * own**2
            ).sum() > 1
        found[line, column] = not is_real
    return excess * found


def beside_centred_edges(profile: Array, known: Array, error: Array, floor: Array, mirrors: Array) -> Array:
    """For lines whose pixels mirror each other. The two sides' difference shows a stripe, but not on which side it is.

    It is on the side whose mending leaves the evener image. If that is not clear, it stays.
    """
    found, columns = np.zeros_like(profile), np.arange(profile.shape[1])
    for line, own in enumerate(mirrors):
        paired = np.flatnonzero(np.abs(own - own.round()) < _ALIGNED)
        twice_axis = round(float(np.median(paired + own[paired]))) if len(paired) > 16 else 0
        if len(outer := columns[(2 * columns > twice_axis) & (columns <= twice_axis)]) < 8:
            continue
        sides = outer, twice_axis - outer
        sound = np.isin(outer, paired) & (np.abs(own[outer] - sides[1]) < _ALIGNED)
        sound &= np.pad(known[line], 1)[sides[0]] & np.pad(known[line], 1)[sides[1]]
        noise = np.maximum(np.hypot(*(np.pad(error[line], 1)[each] for each in sides)) / 2, 1.5 * floor[line])
        gap, radii = profile[line, sides[0]] - profile[line, sides[1]], outer - twice_axis / 2
        # But for stripes it is a straight line through the axis, which gives the innermost pixels their neighbours.
        inner = np.median(gap[:5] / radii[:5]) * (radii[0] - np.array([3, 2, 1]))
        windows = sliding_window_view(np.r_[inner, gap, [np.nan] * 3], 7)
        neighbours = np.delete(windows, 3, axis=1)
        neighbours -= np.outer(neighbours @ _OFFSETS / (_OFFSETS @ _OFFSETS), _OFFSETS)
        excess, misfit = gap - neighbours.mean(axis=1), neighbours.std(axis=1)
        sound = ndimage.minimum_filter1d(sound, 5) & (np.abs(excess) > STANDS_OUT * np.maximum(misfit, noise))
        for ring in np.flatnonzero(sound):
            if side := _likelier_side(profile[line, sides[0]] - gap / 2, radii, int(ring), excess[ring]):
                found[line, sides[side < 0][ring]] = side * excess[ring]
    return found


def _likelier_side(mean: Array, radii: Array, ring: int, excess: float) -> int:
    """+1 if the stripe is in the later columns, −1 if in the earlier, and 0 if it is not known.

    mean: the two sides' profile, at `radii` columns from the axis.
    """
    if not ring:  # a pin may have any strength
        return 0
    start, bounds = max(ring - _RINGS, 0), np.append(radii - 0.5, radii[-1] + 0.5)
    # Each annulus's shadow on each pixel, from the areas of discs beyond lines.
    reach = np.minimum(bounds[start:, None] / bounds[start:].clip(1e-9), 1)
    beyond = bounds[start:] ** 2 * (np.arccos(reach) - reach * np.sqrt(1 - reach**2))
    shadows, half = -np.diff(np.diff(beyond, axis=0), axis=1), excess / 2 * (np.arange(len(mean)) == ring)
    steps, own = (np.diff(solve_triangular(shadows, each[start:]))[: 2 * _RINGS] for each in (mean - mean[-1], half))
    gain = np.abs(steps + own).sum() - np.abs(steps - own).sum()
    side, alone = int(np.sign(gain)), 2 * np.abs(own).sum()
    # On the edge's own pixels, a stripe on either side may pass for an edge that is a little further in or out.
    on_edge = np.abs(steps - side * own)[ring - start - 1 : ring - start + 1].max() > _ON_EDGE * alone
    return side if abs(gain) > _DECISIVE * alone and not on_edge else 0
