"""A scanner seen as circular orbits about z, which is what FBP needs. Anything else gets an error that says why."""

from typing import NamedTuple, NoReturn

import numpy as np

from twin.base.arrays import Array, unit
from twin.base.errors import SettingError
from twin.hardware.rig import Rig
from twin.models.problem import GENERAL_METHODS
from twin.photons.rays import direct_rays, reaches_a_detector, signal_shifts


class NotAnOrbit(SettingError):
    """The geometry is not one that FBP inverts."""


class Orbit(NamedTuple):
    """Rays in the scanner's frame, by the lit rows and columns of one detector.

    A ray's `across` is the tangent of its angle to the line from the source to the axis, and its `rise` is its climb
    per unit of depth along that line. For a parallel beam they are its distance from the axis, and its z.
    """

    parallel: bool
    source: Array
    right: Array
    forward: Array
    across: Array  # (columns,), rising
    rise: Array  # (rows, columns), evenly spaced along the rows
    row_height: float  # in the units of `rise`
    pixels: Array  # (rows, columns)
    angles: Array  # (views,), in radians
    levels: Array  # (views,), the z of each view's orbit

    @property
    def radius(self) -> float:
        return float(np.hypot(*self.source[:2]))

    @property
    def fan_angles(self) -> Array:
        return np.zeros_like(self.across) if self.parallel else np.arctan(self.across)

    def distance_from_axis(self, across: Array) -> Array:
        return across if self.parallel else self.radius * np.sin(np.arctan(across))


def orbit(rig: Rig | None) -> Orbit:
    if rig is None or not reaches_a_detector(rig):
        _refuse("line integrals along straight rays")
    rays, stations = direct_rays(rig)
    if len(stations) > 1 or len(stations[0].lighting) > 1:
        _refuse("one source position, one fixed beam and one lit detector")
    poses = rays.poses
    if np.abs(poses[:, 2, :3] - (0, 0, 1)).max() > 1e-9 or np.abs(poses[:, :2, 3]).max() > 1e-9:
        _refuse("a rotation about the z axis, with no other motion than a belt along z")
    angles, levels = np.arctan2(poses[:, 1, 0], poses[:, 0, 0]), poses[:, 2, 3].round(9)
    distinct = np.unique(np.column_stack([levels, (angles % (2 * np.pi)).round(9)]), axis=0)
    if np.unique(distinct[:, 0], return_counts=True)[1].min() < 3:
        _refuse("several views on each circle, as twin.Rotation gives; a helix will not do")

    [(beam, lighting)] = stations[0].lighting.items()
    source, layout = rig.sources[rig.exposures.beam_source[beam]], stations[0].detector.layout
    rows, columns = np.divmod(lighting.pixels, layout.pixel_shape[-1])
    rows, columns = np.arange(rows.min(), rows.max() + 1), np.arange(columns.min(), columns.max() + 1)
    if len(columns) < 4:
        _refuse("a beam that lights a row of four or more pixels")
    pixels = rows[:, None] * layout.pixel_shape[-1] + columns
    position, parallel = np.array(source.position), source.collimator.parallel
    forward = rig.exposures.beam_frame[beam, 2] if parallel else -position * (1, 1, 0)
    if abs(forward[2]) > 1e-6 or not forward.any():
        _refuse("a beam that crosses the z axis at right angles")
    forward = unit(forward)
    right = np.cross(forward, (0, 0, 1))
    centers = layout.pixels.centers[pixels] + signal_shifts(rig, beam, stations[0].detector, pixels)
    depth = np.ones(pixels.shape) if parallel else (centers - position) @ forward
    if (depth <= 0).any():
        _refuse("a fan of less than 180°")
    across, rise = centers @ right / depth, (centers[..., 2] - position[2] * (not parallel)) / depth
    if across[0, -1] < across[0, 0]:
        across, rise, pixels = across[:, ::-1], rise[:, ::-1], pixels[:, ::-1]
    steps = np.diff(across[0])
    skew = np.ptp(across, axis=0).max() > 0.1 * steps.min() or (len(rows) > 1 and not np.diff(rise, axis=0).all())
    if steps.min() <= 0 or skew:
        _refuse("detector columns that run along z, in order across the beam")
    height = (
        np.linalg.norm(layout.pixels.upward[0]) / depth.min() if len(rows) == 1 else np.abs(rise[1] - rise[0]).max()
    )
    return Orbit(parallel, position, right, forward, across[0], rise, float(height), pixels, angles, levels)


def _refuse(need: str) -> NoReturn:
    raise NotAnOrbit(f"FBP needs {need}. The methods {GENERAL_METHODS}")
