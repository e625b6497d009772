"""Finding the rotation axis of a CT scan. Opposite views are mirror images about it."""

import numpy as np
from scipy import ndimage

from twin.base.arrays import Array
from twin.base.errors import DataError
from twin.hardware.motion import Rotation
from twin.measurement import Measurement

_ROWS, _PAIRS = 16, 24  # looked at


def find_axis(scan: Measurement) -> float:
    """The detector column that the axis falls on, counted from 0. It must lie in the middle three quarters.

    A parallel beam needs half a turn, and any other a whole one. For less, fit the offset with `calibrate`.
    """
    scanner = scan.scanner
    if (
        not isinstance(scanner.motion, Rotation)
        or len(scanner.detectors) > 1
        or "column" not in scan.line_integrals().dims
    ):
        raise DataError("Finding the axis needs a scanner with one detector of rows and columns, and only a Rotation.")
    depth = scan.line_integrals()
    depth = depth.isel(row=slice(None, None, -(-depth.sizes["row"] // _ROWS)))
    depth = depth.mean([dim for dim in depth.dims if dim not in (scanner.motion.dim, "row", "column")])
    return axis_of(depth.values, depth[scanner.motion.dim].values, parallel=scanner.sources[0].collimator.parallel)


def axis_of(depth: Array, angles_deg: Array, *, parallel: bool) -> float:
    """From line integrals (views, rows, columns), which may hold NaN."""
    order = np.argsort(angles_deg)
    angles, depth = angles_deg[order], depth[:, :: -(-depth.shape[1] // _ROWS)][order]
    if (bad := ~np.isfinite(depth)).any() and not bad.all():
        depth = depth[tuple(ndimage.distance_transform_edt(bad, (9, 9, 1), False, True))]
    step, span = np.median(np.diff(angles)) if len(angles) > 3 else 0, np.ptp(angles)
    if not step or span < (180 if parallel else 360) - 2.5 * step:
        raise DataError(f"These views span {span:.0f}°, and finding the axis needs {180 if parallel else 360}°.")
    if parallel:
        # Where the views end just short of half a turn, both ends are continued to meet.
        starts = np.linspace(angles[0], angles[-1] - 180, _PAIRS) if span > 180 else [(angles[0] + angles[-1]) / 2 - 90]
        one, other = (np.array([_view(depth, angles, at + turn) for at in starts]) for turn in (0, 180))
    else:  # rays at mirrored fan angles sweep the same lines over a turn
        one = other = depth[angles < angles[0] + 360 - step / 2].mean(axis=0)
    return _mirror_line(*(ndimage.gaussian_filter1d(each.reshape(-1, each.shape[-1]), 1.0) for each in (one, other)))


def _view(depth: Array, angles: Array, angle: float) -> Array:
    upper = int(np.clip(np.searchsorted(angles, angle), 1, len(angles) - 1))
    share = (angle - angles[upper - 1]) / (angles[upper] - angles[upper - 1] or np.inf)
    return (1 - share) * depth[upper - 1].astype(float) + share * depth[upper]


def _mirror_line(one: Array, other: Array) -> float:
    width = one.shape[1]
    sums, misfits = np.arange(width // 4, 2 * width - 1 - width // 4), []  # twice the axis's column
    for total in sums:
        columns = np.arange(max(0, total - width + 1), min(width, total + 1))
        here, there = one[:, columns], other[:, total - columns]
        # Against the detail in the overlap, or empty air at the edge would match best.
        misfits.append(((here - there) ** 2).mean() / (here.var() + there.var() + 1e-300) if here.any() else np.inf)
    best = int(np.argmin(misfits))
    if not 0 < best < len(sums) - 1 or not misfits[best] < 0.3:
        raise DataError("Opposite views are not mirror images about any column, so the axis cannot be found.")
    left, middle, right = misfits[best - 1 : best + 2]
    return float((sums[best] + (left - right) / (2 * (left - 2 * middle + right) or np.inf)) / 2)
