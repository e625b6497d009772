"""What a tomography file holds, whatever its layout."""

from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array


class Series(NamedTuple):
    """Images (frames, rows, columns) of one kind. The rest has one value for each frame, or is None if not stated."""

    images: Array  # NaN where the file says that a reading is invalid
    seconds: Array | None = None  # the exposure
    monitor: Array | None = None  # the beam monitor's reading
    order: Array | None = None  # when it was taken, on a scale that the scan's series share

    def chosen(self, frames: Array) -> "Series":
        return self if frames.all() else Series._make(None if each is None else each[frames] for each in self)


class Travel(NamedTuple):
    """A stage's positions, one for each projection."""

    name: str
    direction: str  # as the format has it: "across" the beam, "up" the axis, or along the "beam"
    positions: Array
    in_pixels: bool = False  # else in mm


class Frames(NamedTuple):
    """A scan, with its images as they are stored. Lengths are in mm, and what the file does not state is None."""

    projections: Series
    flats: Series | None
    darks: Series | None
    rows: range  # those that were read
    height: int  # how many the file has
    angles: Array | None  # in degrees, if `angles_have_unit`
    angles_have_unit: bool
    detector_pitch: tuple[float | None, float | None]  # of rows and of columns
    sample_pitch: tuple[float | None, float | None]  # the same, as they appear at the rotation axis
    energy: float | None
    axis: float | None = None  # its column; writers count from the edge or from the middle
    distances: tuple[float | None, float | None] = (None, None)  # from the axis to the source, and to the detector
    beam_row: float | None = None  # the row that is level with the source
    flipped: tuple[bool, bool] = (False, False)  # whether the rows, and the columns, are stored in reverse
    travels: tuple[Travel, ...] = ()
    monitor_is_rate: bool = False  # as a ring current is; counts already grow with the exposure
    half_turn_by_default: bool = False  # what the layout says of a file without angles
    flagged: int = 0  # readings of the projections that the file's pixel masks rule out


def blank_saturated(
    series: list[Series | None], bits: list[float | None], limit: float | None = None, floor: float | None = None
) -> None:
    """In projections, flats and darks, sets to NaN what the detector could not count.

    `limit` and `floor` are the stated ends of its range. The largest number of so many `bits` is an end too, unless
    the readings pass it.
    """
    images = [each.images for each in series if each is not None]
    ceilings = [np.float32(2.0**each - 1) for each in bits if each and each <= 64]
    # Without flats, the largest number may be the open beam of frames that are already normalised.
    if ceilings and (flats := series[1]) is not None:
        highest = np.fmax.reduce([np.fmax.reduce(each, None) for each in images])
        if highest in ceilings and (flats.images < highest).any():
            limit = min(limit or np.inf, float(highest))
    for each in images:
        if limit:
            each[each >= limit] = np.nan
        if floor is not None:
            each[each < floor] = np.nan
