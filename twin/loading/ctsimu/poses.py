"""Poses (…, 3, 4) as the settings of shapes and motions."""

import numpy as np

from twin.base import frames
from twin.base.arrays import Array
from twin.hardware.motion import Belt, Motion, Poses, Rotation, Together

_SAME = 1e-9  # in mm, and in a rotation matrix


def seen_from(base: Array, poses: Array) -> Array:
    """Poses in the axes that `base` leads from."""
    back = np.swapaxes(base[..., :3], -1, -2)
    return frames.chained(frames.poses(back, -np.einsum("...ij,...j->...i", back, base[..., 3])), poses)


def alike(poses: Array, others: Array) -> bool:
    return bool(np.abs(poses - others).max(initial=0) < _SAME)


def turns_deg(poses: Array) -> Array:
    """About x, then y, then z. The last two follow from what the first leaves, which stays exact at gimbal lock."""
    x = np.arctan2(poses[..., 2, 1], poses[..., 2, 2])
    cos, sin = np.cos(x)[..., None], np.sin(x)[..., None]
    second, third = poses[..., 1] * cos - poses[..., 2] * sin, poses[..., 1] * sin + poses[..., 2] * cos
    y, z = np.arctan2(-poses[..., 2, 0], third[..., 2]), np.arctan2(-second[..., 0], second[..., 1])
    return np.degrees(np.stack([x, y, z], axis=-1)) + 0.0


def motion_through(poses: Array, stage_angles_deg: Array) -> Motion:
    """A circle or a helix if the poses are one, so that methods know it and studies can vary it."""
    count = len(poses)
    # Of the angles that give each pose, those nearest to the stage's own, since it may turn by over 180° a step.
    beyond = np.degrees(np.arctan2(poses[:, 1, 0], poses[:, 0, 0])) + stage_angles_deg
    angles = np.unwrap((beyond + 180) % 360 - 180, period=360) - stage_angles_deg
    turn, rise = ((each[-1] - each[0]) / max(count - 1, 1) for each in (angles, poses[:, 2, 3]))
    arc = round(turn * count, 11)
    simple: Motion = Rotation(views=count, arc_deg=arc or 360, start_deg=round(angles[0], 11) + 0.0)
    if abs(rise) > _SAME:
        way = (0.0, 0.0, float(np.sign(rise)))
        simple = Together(
            (simple, Belt(steps=count, step=abs(rise), center=way[2] * poses[:, 2, 3].mean(), direction=way))
        )
    if alike(np.asarray(simple.sequence([]).poses), poses):
        return simple
    return Poses(shifts=poses[..., 3], rotations_deg=turns_deg(poses), dim="view")
