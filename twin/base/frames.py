"""Orientations and rigid poses. A pose is a 3 × 4 array [R | t] that takes x to R·x + t."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from twin.base.arrays import Array, Vector, unit
from twin.base.errors import SettingError

Z = (0.0, 0.0, 1.0)


def direction(vector: Any, what: str) -> Array:
    """`vector` at length one."""
    if not np.linalg.norm(vector, axis=-1).all():
        raise SettingError(f"{what} has no direction: its length is zero.")
    return unit(vector)


def looking_along(forward: Array, up: Vector | None, what: str) -> Array:
    """Rows right, up and forward. Without `up`, it is z, or y for something that looks along z."""
    along_z = np.hypot(forward[..., :1], forward[..., 1:2]) < 1e-9
    right = np.cross(forward, np.where(along_z, (0.0, 1.0, 0.0), Z) if up is None else up)
    if (np.linalg.norm(right, axis=-1) < 1e-10).any():
        raise SettingError(f"{what}: 'up' must not lie along the direction that it faces.")
    right = unit(right)
    return np.stack([right, np.cross(right, forward), forward], axis=-2)


def turned(rotation_deg: Any) -> Array:
    """Matrices for turns about the fixed x, y and z axes, in that order."""
    return Rotation.from_euler("xyz", np.array(rotation_deg, dtype=float), degrees=True).as_matrix()


def about(axis: Any, angles_deg: Array) -> Array:
    """Matrices for right-handed turns about one axis."""
    return Rotation.from_rotvec(np.outer(angles_deg, axis), degrees=True).as_matrix()


def poses(rotations: Any = None, shifts: Any = (0.0, 0.0, 0.0)) -> Array:
    """Poses from rotation matrices and shifts, broadcast against each other."""
    rotations, shifts = np.eye(3) if rotations is None else rotations, np.asarray(shifts)
    result = np.empty((*np.broadcast_shapes(rotations.shape[:-2], shifts.shape[:-1]), 3, 4))
    result[..., :3], result[..., 3] = rotations, shifts
    return result


def moved(pose: Array, points: Any) -> Array:
    """Points under poses, broadcast against each other."""
    return np.einsum("...ij,...j->...i", pose[..., :3], points) + pose[..., 3]


def chained(outer: Array, inner: Array) -> Array:
    """The pose that applies `inner`, then `outer`."""
    return poses(outer[..., :3] @ inner[..., :3], moved(outer, inner[..., 3]))
