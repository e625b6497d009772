"""Finding the rotation axis of a CT scan. Opposite views are mirror images about it."""

import numpy as np
from scipy import fft, ndimage

from twin.base.arrays import Array
from twin.base.errors import DataError, warn
from twin.base.limits import memory_limit
from twin.base.promises import public
from twin.data.measurement import Measurement
from twin.formats.lazy import is_lazy
from twin.hardware.motion import Rotation
from twin.loading.view_angles import Arc, arc_of

_ROWS, _PAIRS, _HARMONICS = 16, 24, 8  # looked at
_BYTES_PER_READING = 40  # of those rows
_LEAST_OVERLAP = 5  # columns
_CLEAR_MATCH, _WORST_MATCH = 0.02, 0.3  # misfits, where unrelated views have 1
_SHADOW = 0.1  # of the deepest column
_ROUNDING, _DISAGREEMENT = 0.25, 1.0  # columns between a stated axis and the data's


@public()
def find_axis(scan: Measurement) -> float:
    """The detector column that the axis falls on, counted from 0.

    A parallel beam needs half a turn, and any other a whole one. For less, fit the offset with `calibrate`.
    With a whole turn the axis may lie near an edge. With less it must lie in the middle three quarters.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=60, columns=65).with_changes({"motion.arc_deg": 360})
        >>> scan = scanner.acquire(phantoms.three_targets(), seed=0)
        >>> round(twin.find_axis(scan))
        32
    """
    scanner = scan.scanner
    if (
        not isinstance(scanner.motion, Rotation)
        or len(scanner.detectors) > 1
        or "column" not in scan.line_integrals().dims
    ):
        raise DataError("Finding the axis needs a scanner with one detector of rows and columns, and only a Rotation.")
    depth = scan.line_integrals()
    height, width = depth.sizes["row"], depth.sizes["column"]
    rows = rows_to_compare(depth.size // (height * width), height, width, streams=is_lazy(depth.variable))
    depth = depth.isel(row=rows).compute()
    depth = depth.mean([dim for dim in depth.dims if dim not in (scanner.motion.dim, "row", "column")])
    angles, parallel = depth[scanner.motion.dim].values, scanner.sources[0].collimator.parallel
    return axis_of(filled(depth.values), angles, parallel=parallel)


def rows_to_compare(views: int, height: int, width: int, *, streams: bool) -> slice:
    """Evenly spread rows. A scan that streams may have room for only a few, and those keep away from the edges."""
    room = max(int(memory_limit() / (_BYTES_PER_READING * views * width)), 1) if streams else _ROWS
    if room >= min(_ROWS, height):
        return slice(None, None, -(-height // _ROWS))
    step = -(-height // room)
    return slice(step // 2, None, step)


def checked_axis(depth: Array, angles_deg: Array, stated: float | None, *, parallel: bool, flipped: bool) -> float:
    """The axis that the data show, or else the one that the file states, or else the middle."""
    middle = (depth.shape[2] - 1) / 2
    # Writers count from the edge or from the middle, and before or after a flip.
    meanings = [] if stated is None else [stated, middle + stated]
    meanings = [2 * middle - each for each in meanings if flipped] + meanings
    try:
        found = axis_of(depth, angles_deg, parallel=parallel)
    except DataError as error:
        remedy = "Give axis=, as a column counted from 0."
        if not stated:  # writers put zero for an axis that they do not know
            warn(f"{error} It is taken to fall on the detector's middle. {remedy}")
            return middle
        likeliest = min(meanings, key=lambda each: round(abs(each - middle), 6))
        if likeliest != stated:
            warn(f"{error} The file's axis of {stated:g} is taken to mean the column {likeliest:g}. {remedy}")
        return likeliest
    nearest = min(meanings, key=lambda each: abs(each - found), default=np.inf)
    if stated and abs(nearest - found) > _DISAGREEMENT:
        column = 2 * middle - found if flipped else found
        warn(
            f"The file puts the rotation axis at {stated:g}, but opposite views put it on the column {column:.1f}, "
            "which is used. To choose another, give axis=."
        )
    return nearest if abs(nearest - found) <= _ROUNDING else found


def filled(depth: Array) -> Array:
    """Line integrals (views, rows, columns), with those that are missing taken from their neighbours."""
    if (bad := ~np.isfinite(depth)).all():
        return np.zeros_like(depth)
    if not bad.any():
        return depth
    depth, columns = depth.copy(), np.arange(depth.shape[2])
    empty = bad.all(axis=2)
    for view, row in zip(*np.nonzero(bad.any(axis=2) & ~empty), strict=True):
        known = ~bad[view, row]
        depth[view, row] = np.interp(columns, columns[known], depth[view, row, known])
    return depth[tuple(ndimage.distance_transform_edt(empty, (9, 1), False, True))] if empty.any() else depth


def axis_of(depth: Array, angles_deg: Array, *, parallel: bool) -> float:
    """From finite line integrals (views, rows, columns)."""
    arc, needed = arc_of(angles_deg), 180 if parallel else 360
    if not arc.covers(needed):
        raise DataError(f"These views span {arc.span:.0f}°, and finding the axis needs {needed}°.")
    views = np.zeros((len(arc.angles), *depth.shape[1:]))
    np.add.at(views, arc.which, depth)
    views /= np.bincount(arc.which)[:, None, None]
    shadow, whole = views.mean(axis=(0, 1)), arc.covers(360)
    one, other = _opposite_views(views, arc) if parallel else [_harmonics(views, arc)] * 2
    attempts = [(one, other, whole, _WORST_MATCH)]
    # A beam that fades unmonitored adds a constant to each view.
    levelled = [each - each.mean(axis=2, keepdims=True) for each in (one, other)]
    attempts += [(levelled[0], levelled[1], False, _WORST_MATCH)]
    if whole:  # noise may hide a plain object's detail, but not in the mean of all views
        attempts += [(mean := _harmonics(views, arc)[:, : views.shape[1]], mean, True, _CLEAR_MATCH)]
    for one, other, up_to_edges, worst in attempts:
        misfit, axis = _mirror_line(_misfits(one, other), shadow, up_to_edges)
        if misfit < worst:
            return axis
    raise DataError("Opposite views are not mirror images about any column, so the axis cannot be found.")


def _mirror_line(misfits: Array, shadow: Array, up_to_edges: bool) -> tuple[float, float]:
    """The best match's misfit and column. `shadow` is each column's mean line integral."""
    sums = np.arange(len(misfits))  # twice the axis's column
    overlap = np.minimum(sums, sums[::-1]) + 1
    central = _least(misfits, overlap > len(shadow) // 4)
    if central[0] <= _CLEAR_MATCH or not up_to_edges:
        return central
    # A few columns match by chance more easily, so they must lie in the object's shadow and match better.
    anywhere = _least(misfits, (overlap >= _LEAST_OVERLAP) & (shadow[sums // 2] > _SHADOW * shadow.max()))
    return anywhere if anywhere[0] < central[0] / 2 else central


def _opposite_views(views: Array, arc: Arc) -> list[Array]:
    """Two arrays (pairs, rows, columns), half a turn apart."""
    angles = arc.angles
    starts = angles[angles + 180 <= angles[-1]]
    if len(starts):
        after = np.searchsorted(angles, starts + 180)
        misses = np.minimum(angles[after] - starts - 180, starts + 180 - angles[after - 1])
        starts = starts[misses <= max(arc.step, misses.min())]  # not across a missing wedge
        starts = starts[:: -(-len(starts) // _PAIRS)]
    else:  # the views end just short of half a turn, so both ends are continued to meet
        starts = np.array([(angles[0] + angles[-1]) / 2 - 90])
    return [np.array([_view(views, arc, at + turn) for at in starts]) for turn in (0, 180)]


def _view(views: Array, arc: Arc, angle: float) -> Array:
    angles = arc.angles
    upper = int(np.clip(np.searchsorted(angles, angle), 1, len(angles) - 1))
    lower = upper - 1
    # Two views that nearly coincide give no slope to continue.
    if angle < angles[0]:
        upper = int(np.searchsorted(angles, angles[0] + arc.step / 2))
    elif angle > angles[-1]:
        lower = int(np.searchsorted(angles, angles[-1] - arc.step / 2)) - 1
    share = (angle - angles[lower]) / (angles[upper] - angles[lower])
    return (1 - share) * views[lower] + share * views[upper]


def _harmonics(views: Array, arc: Arc) -> Array:
    """Rays at mirrored fan angles sweep the same lines over a turn, with a lag. These amplitudes are blind to it."""
    gaps = np.diff(arc.angles, append=arc.angles[0] + 360)
    orders = np.arange(1 + min(_HARMONICS, len(views) // 16))
    waves = np.exp(1j * np.outer(orders, np.radians(arc.angles))) * (gaps + np.roll(gaps, 1)) / 720
    return np.hypot(*(np.tensordot(part, views, 1) for part in (waves.real, waves.imag))).reshape(1, -1, views.shape[2])


def _misfits(one: Array, other: Array) -> Array:
    """For each sum of two columns' numbers, how badly `one` matches `other` mirrored about half that sum.

    It is taken against the detail in the overlap, or empty air at the edge would match best.
    """
    width, margin = one.shape[2], 4
    padded = (np.pad(each, [(0, 0), (0, 0), (margin, margin)], "reflect", reflect_type="odd") for each in (one, other))
    one, other = (ndimage.gaussian_filter1d(each, 1.0)[..., margin:-margin] for each in padded)
    sums = np.arange(2 * width - 1)
    first, stop = np.maximum(0, sums - width + 1), np.minimum(width, sums + 1)

    def in_overlap(values: Array) -> Array:
        """Means (rows, sums)."""
        totals = np.pad(values.mean(axis=0).cumsum(axis=1), [(0, 0), (1, 0)])
        return (totals[:, stop] - totals[:, first]) / (stop - first)

    products = fft.irfft((fft.rfft(one, 2 * width) * fft.rfft(other, 2 * width)).mean(axis=(0, 1)))[:-1]
    squares = in_overlap(one**2 + other**2).mean(axis=0)
    detail = squares - (in_overlap(one) ** 2 + in_overlap(other) ** 2).mean(axis=0)
    misfits = np.full(len(sums), np.inf)
    return np.divide(squares - 2 * products / (stop - first), detail, misfits, where=detail > 1e-10 * squares.max())


def _least(misfits: Array, allowed: Array) -> tuple[float, float]:
    """The least of the allowed misfits and its column, between the samples. One at the end of the range is none."""
    best = int(np.where(allowed, misfits, np.inf).argmin())
    if not 0 < best < len(misfits) - 1 or not (allowed & np.isfinite(misfits))[best - 1 : best + 2].all():
        return np.inf, np.nan
    left, middle, right = misfits[best - 1 : best + 2]
    shift = (left - right) / (2 * (left - 2 * middle + right) or np.inf)
    return float(middle - (left - right) * shift / 4), float((best + shift) / 2)
