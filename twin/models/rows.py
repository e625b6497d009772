"""Finding the row of a system matrix that belongs to one reading."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from twin.base.errors import DataError
from twin.data.measurement import Measurement
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.operators.operator import Operator
from twin.operators.ray_transform import direct_transform
from twin.photons.lighting import mean_rays
from twin.photons.rays import direct_rays
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom


class Reading(NamedTuple):
    detector: Detector
    exposure: int
    pixel: int
    channel: int


class Known(NamedTuple):
    """What there is of the object, for a matrix that depends on it."""

    phantom: Phantom | None
    scan: Measurement | None
    result: Any  # a Reconstruction, or None


class Row(NamedTuple):
    operator: Operator
    number: int
    meaning: str  # of its values, for the user
    signed: bool = False  # whether they may be negative


@lru_cache(maxsize=2)
def kept(build: Callable[..., Operator], *arguments: Any) -> Any:
    """An operator that is remembered, since a user looks at many of its rows in turn."""
    return build(*arguments)


def is_lit(rig: Rig, reading: Reading) -> bool:
    return reading.pixel in mean_rays(rig, rig.exposures.beam[reading.exposure], reading.detector).pixels


def direct_row(rig: Rig, grid: Grid, reading: Reading) -> Row:
    """That of the ray from the source to the pixel."""
    if not is_lit(rig, reading):
        raise DataError("The beam does not reach this pixel, so the system matrix has no entry for it.")
    station = next(
        each
        for each in direct_rays(rig)[1]
        if each.detector.name == reading.detector.name and reading.exposure in each.exposures
    )
    view = np.argwhere(station.exposures == reading.exposure)[0, 0]
    number = int(station.rows.start + view * reading.detector.layout.count + reading.pixel)
    return Row(kept(direct_transform, rig, grid), number, "The ray's path in each voxel, in mm.")


def in_reading_order(rig: Rig, detectors: Sequence[Detector], operator: Operator, reading: Reading) -> int | None:
    """The row's number, if the operator has one for each reading of just these detectors."""
    shapes = [(len(rig.shots.pattern), each.layout.count, each.chain.channel_count) for each in detectors]
    if sum(map(math.prod, shapes)) != operator.shape[0] or reading.detector not in detectors:
        return None
    place = detectors.index(reading.detector)
    within = rig.shots.of_exposure[reading.exposure], reading.pixel, reading.channel
    return sum(map(math.prod, shapes[:place])) + int(np.ravel_multi_index(within, shapes[place]))
