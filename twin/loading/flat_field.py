"""From raw frames to counts that share one flat field.

A frame reads dark(exposure) + dose · flat(when it was taken) · transmission.
"""

from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import DataError, warn
from twin.base.limits import require_memory
from twin.formats.image_stack import ImageStack
from twin.formats.scan_frames import Frames, Series

_SAME_EXPOSURE = 0.01  # relative
_DARK_THAT_MATTERS = 0.02  # as a share of the signal


class _Darks(NamedTuple):
    """Mean dark images, by exposure if that is known."""

    images: list[Array]
    seconds: Array | None

    def removed_from(self, series: Series) -> ImageStack:
        known, seconds = self.seconds, series.seconds
        if known is None or seconds is None:
            dark = _mean(ImageStack.of(np.array(self.images)))
            return series.images.changed(lambda images, _: np.subtract(images, dark, out=images))

        def subtract(images: Array, frames: Array) -> Array:
            for image, frame in zip(images, frames, strict=True):
                image -= self._at(seconds[frame], known)
            return images

        out, worst = series.images.changed(subtract), np.abs(seconds / known[0] - 1).max()
        signal = abs(_level(out.read(out.frames[:1])))
        if len(self.images) == 1 and worst * _level(self.images[0]) > _DARK_THAT_MATTERS * signal:
            warn(
                "The darks' count_time differs from other frames', and they are subtracted as they are. That is right "
                "for an offset, and not for a dark current. Take darks at each exposure."
            )
        return out

    def _at(self, seconds: float, known: Array) -> Array:
        """An offset and a current: the line through the two nearest exposures."""
        if len(known) == 1:
            return self.images[0]
        upper = int(np.clip(np.searchsorted(known, seconds), 1, len(known) - 1))
        share = (seconds - known[upper - 1]) / (known[upper] - known[upper - 1])
        return (1 - share) * self.images[upper - 1] + share * self.images[upper]


def corrected(frames: Frames, air: Array | None) -> tuple[ImageStack, Array]:
    """Counts (views, rows, columns) and their flat field. `air` takes the place of the file's flats."""
    views, flats = frames.projections, frames.flats
    if air is not None or flats is None:
        flats = Series(ImageStack.of(np.asarray(air, np.float32)[None]))
    for what, series in ("flats", flats), ("darks", frames.darks):
        if series is not None and series.images.shape[1:] != views.images.shape[1:]:
            raise DataError(
                f"{what} has the shape {series.images.shape}, and needs {views.images.shape[1:]}, or several frames "
                "of that."
            )
    seconds, monitor = (_stated(views, flats, name) for name in ("seconds", "monitor"))
    count, darks = views.length, _darks(frames.darks)
    if seconds is not None:
        views, flats = views._replace(seconds=seconds[:count]), flats._replace(seconds=seconds[count:])
    else:
        views, flats = views._replace(seconds=None), flats._replace(seconds=None)
    counts, open_beam = (each.images if darks is None else darks.removed_from(each) for each in (views, flats))
    if air is not None and (air == 1).all():  # already normalised
        return counts, open_beam.read(open_beam.frames[:1])[0]

    if (dose := _dose(seconds, monitor, frames.monitor_is_rate)) is not None:
        gains = (np.nanmedian(dose[:count]) / dose).astype(np.float32)[:, None, None]
        counts, open_beam = _scaled(counts, gains[:count]), _scaled(open_beam, gains[count:])
    flat = _mean(open_beam)
    if views.order is not None and flats.order is not None:
        counts = _without_drift(counts, views.order, open_beam, flats.order, flat)
    return counts, flat


def _scaled(stack: ImageStack, gains: Array) -> ImageStack:
    return stack.changed(lambda images, frames: np.multiply(images, gains[frames], out=images))


def _stated(views: Series, flats: Series, name: str) -> Array | None:
    """Exposures or monitor readings, of the projections and then the flats. Gaps are filled from the neighbours."""
    own, others = getattr(views, name), getattr(flats, name)
    if own is None:
        return None
    found = np.concatenate([own, np.full(flats.length, np.nan) if others is None else others])
    found *= -1 if (found < 0).sum() > (found > 0).sum() else 1  # an electrometer's current may be negative
    known, count = np.isfinite(found) & (found > 0), len(own)
    if not known[:count].any():
        return None
    if others is not None and not known[count:].any():
        what = "count_time" if name == "seconds" else "beam monitor"
        warn(f"The {what} has no value for the flats, so they take that of the nearest projection.")
    order: Array = np.concatenate(
        [np.arange(count), np.zeros(flats.length)]
        if views.order is None or flats.order is None
        else [views.order, flats.order]
    )
    ranks = np.flatnonzero(known)[np.argsort(order[known], kind="stable")]
    filled = np.where(known, found, np.interp(order, order[ranks], found[ranks]))
    # A monitor that reads nothing has lost the beam, or failed. Either way the projection has no scale.
    if name == "monitor":
        filled[:count][found[:count] <= 0] = np.nan
    return filled


def _dose(seconds: Array | None, monitor: Array | None, monitor_is_rate: bool) -> Array | None:
    if seconds is None or monitor is None:
        return monitor if seconds is None else seconds
    # NXtomo's monitor is integrated over the frame, yet writers store currents too, and not always with their unit.
    ignores_exposure = np.nanstd(np.log(monitor)) < np.nanstd(np.log(monitor / seconds))
    return monitor * seconds if monitor_is_rate or ignores_exposure else monitor


def _darks(darks: Series | None) -> _Darks | None:
    if darks is None:
        return None
    if darks.seconds is None or not (darks.seconds > 0).all():
        return _Darks([_mean(darks.images)], None)
    ordered = np.sort(darks.seconds)
    starts = ordered[np.diff(ordered, prepend=0) > _SAME_EXPOSURE * ordered]
    which = np.searchsorted(starts, darks.seconds, side="right") - 1
    sets = [which == index for index in range(len(starts))]
    return _Darks(
        [_mean(darks.images.chosen(each)) for each in sets], np.array([darks.seconds[each].mean() for each in sets])
    )


def _without_drift(counts: ImageStack, order: Array, flats: ImageStack, flat_order: Array, flat: Array) -> ImageStack:
    """Scales each projection to `flat`, from the flat of its own moment: between the sets before and after it."""
    projections_before = np.searchsorted(np.sort(order), flat_order)
    sets = [projections_before == each for each in np.unique(projections_before)]
    if len(sets) < 2:
        return counts
    require_memory(8.0 * len(sets) * flat.size, f"{len(sets)} sets of flats", "Read a part, with rows=(first, stop).")
    with np.errstate(all="ignore"):
        drifts = [_mean(flats.chosen(each)) / flat for each in sets]
    drifts = [np.where(np.isfinite(each) & (each > 0), each, 1) for each in drifts]
    places = np.interp(order, [flat_order[each].mean() for each in sets], np.arange(len(sets)))

    def undo(images: Array, frames: Array) -> Array:
        for image, place in zip(images, places[frames], strict=True):
            before = min(int(place), len(sets) - 2)
            image /= (before + 1 - place) * drifts[before] + (place - before) * drifts[before + 1]
        return images

    return counts.changed(undo)


def _mean(stack: ImageStack) -> Array:
    """Over the frames in which a pixel is valid."""
    total, count = np.zeros(stack.shape[1:]), np.zeros(stack.shape[1:], int)
    for image in (image for images, _ in stack.blocks() for image in images):
        np.add(total, image, out=total, where=(valid := np.isfinite(image)))
        count += valid
    with np.errstate(invalid="ignore"):
        return (total / count).astype(np.float32)


def _level(image: Array) -> float:
    valid = image[np.isfinite(image)]
    return float(valid.mean(dtype=float)) if valid.size else np.nan
