"""What a tomography file holds, whatever its layout."""

from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.formats.image_stack import ImageStack


class Series(NamedTuple):
    """Images (frames, rows, columns) of one kind. The rest has one value for each frame, or is None if not stated."""

    images: ImageStack  # NaN where the file says that a reading is invalid
    seconds: Array | None = None  # the exposure
    monitor: Array | None = None  # the beam monitor's reading
    order: Array | None = None  # when it was taken, on a scale that the scan's series share

    @property
    def length(self) -> int:
        return self.images.shape[0]

    def chosen(self, frames: Array) -> "Series":
        return Series(self.images.chosen(frames), *(None if each is None else each[frames] for each in self[1:]))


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


def unsaturated(
    frames: Frames, bits: list[float | None], limit: float | None = None, floor: float | None = None
) -> Frames:
    """With NaN for what the detector could not count, in projections, flats and darks.

    `limit` and `floor` are the stated ends of its range. The largest number of so many `bits` is an end too, unless
    the readings pass it.
    """
    ceilings = [np.float32(2.0**each - 1) for each in bits if each and each <= 64]
    # Without flats, the largest number may be the open beam of frames that are already normalised.
    if ceilings and (flats := frames.flats) is not None:
        stacks = [each.images for each in (frames.projections, flats, frames.darks) if each is not None]
        highest = np.fmax.reduce([np.fmax.reduce(images, None) for each in stacks for images, _ in each.blocks()])
        if highest in ceilings and any((images < highest).any() for images, _ in flats.images.blocks()):
            limit = min(limit or np.inf, float(highest))

    def blank(images: Array, _: Array) -> Array:
        if limit:
            images[images >= limit] = np.nan
        if floor is not None:
            images[images < floor] = np.nan
        return images

    def blanked(series: Series) -> Series:
        return series._replace(images=series.images.changed(blank))

    return frames._replace(
        projections=blanked(frames.projections),
        flats=frames.flats and blanked(frames.flats),
        darks=frames.darks and blanked(frames.darks),
    )
