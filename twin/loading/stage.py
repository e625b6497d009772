"""A sample stage that moves between projections.

Files disagree on which stage points which way, and on whether it turns with the sample. The projections settle it:
their centre of mass follows a sinusoid across the beam, and their profile along the axis stays as it is.
"""

from collections.abc import Callable

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import warn
from twin.formats.scan_frames import Travel
from twin.loading.rotation_axis import filled

_STILL = 0.05  # pixels
_CLEARLY_BETTER = 0.25  # of the misfit that the format's own meaning leaves


def shifts(travels: tuple[Travel, ...], depth: Array, heights: Array, angles_deg: Array, pitch: Array) -> Array:
    """How far the sample is from its place in each view, as (views, 3): across the beam, along it and up.

    `depth` is some rows of the line integrals, and `heights` is their sum along every row. `pitch` is the pixels'
    height and width at the axis, and the result is in its unit.
    """
    found = np.zeros((len(depth), 3))
    moving = {each.direction: _from_rest(each, pitch) for each in travels}
    moving = {name: each for name, each in moving.items() if np.ptp(each) > _STILL * pitch.min()}
    if not moving:
        return found
    # In the scanner's own axes. Each meaning is the travel across the beam, along it and up; the format's is first.
    x, y, z = (moving.get(name, found[:, 0].copy()) for name in ("across", "beam", "up"))
    cos, sin, rest = np.cos(np.radians(angles_deg)), np.sin(np.radians(angles_deg)), np.zeros(len(depth))
    meanings = [(x, y, z), (y, x, z), (z, x, y), (z, y, x)]
    for one, two, up in (x, y, z), (y, x, z), (x, z, y), (z, x, y):  # stages on top of the turntable
        meanings += [(one * cos + other * sin, other * cos - one * sin, up) for other in (two, -two)]
    meanings = [(sign * across, along, up) for across, along, up in meanings for sign in (1, -1)]
    meanings.insert(1, (rest, y, z))

    sinogram, order = depth.mean(axis=1, keepdims=True), np.argsort(angles_deg % 360)
    basis = np.column_stack([np.ones(len(depth)), cos, sin])

    def wobble(across: Array) -> Array:
        rows = filled(moved(sinogram, across / pitch[1], axis=2))[:, 0]
        mass = rows.sum(axis=1)
        centers = rows @ np.arange(rows.shape[1]) / np.where(mass > 0, mass, np.inf)
        left = centers - basis @ np.linalg.lstsq(basis, centers, rcond=None)[0]
        # An object wider than the detector leaves a smooth remainder, which the differences ignore.
        return np.array([left.var(), np.diff(left[order]).var()])

    def bobbing(up: Array) -> Array:
        profiles = moved(heights[:, :, None], up / pitch[0], axis=1)[:, :, 0]
        changes = np.diff(profiles, axis=0)
        return np.array([np.mean(changes[known] ** 2) if (known := np.isfinite(changes)).any() else np.inf])

    across, along, up = meanings[_best([each[0] for each in meanings], wobble)]
    ups = [up, -up, rest]
    chosen = np.column_stack([across, along, ups[_best(ups, bobbing)]])
    if not chosen.any():
        names = " and ".join(each.name for each in travels)
        warn(f"The projections do not move with {names}, so they are taken to be aligned already.")
    return chosen


def _from_rest(travel: Travel, pitch: Array) -> Array:
    """From the stage's zero if it passes there, and else from its median."""
    known, views = np.isfinite(travel.positions), np.arange(len(travel.positions))
    positions = np.interp(views, views[known], travel.positions[known])
    positions *= pitch[0 if travel.direction == "up" else 1] if travel.in_pixels else 1
    return positions if positions.min() <= 0 <= positions.max() else positions - np.median(positions)


def _best(candidates: list[Array], misfits: Callable[[Array], Array]) -> int:
    """The first, unless another is clearly better by one of the measures."""
    found = np.array([misfits(each) for each in candidates])
    with np.errstate(all="ignore"):
        shares = np.nan_to_num((found + 1e-9) / (found[0] + 1e-9), nan=1).min(axis=1)
    return int(shares.argmin()) if shares.min() < _CLEARLY_BETTER else 0


def moved(images: Array, pixels: Array, axis: int) -> Array:
    """Each image (rows, columns) moved back along an axis of the stack. What comes from outside is NaN."""
    out, size = np.empty_like(images), images.shape[axis]
    for view, (image, shift) in enumerate(zip(images, pixels, strict=True)):
        places = (np.arange(size) + shift).round(4)
        inside = np.clip(places, 0, size - 1)
        low, high = (image.take(each(inside).astype(int), axis - 1) for each in (np.floor, np.ceil))
        share = np.where(np.abs(places - inside) > 0.5, np.nan, inside % 1)
        out[view] = low + (high - low) * (share[:, None] if axis == 1 else share)
    return out
