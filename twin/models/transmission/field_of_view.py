"""A grid that fits a scanner's rays, for when the user names none."""

import numpy as np

from twin.hardware.rig import Rig
from twin.photons.rays import direct_rays
from twin.scene.grid import Grid

_MOST_PIXELS = 1024  # across a slice
_MOST_VOXELS = 256  # across a volume
_MOST_RAYS = 500_000  # looked at


def fitting_grid(rig: Rig) -> Grid:
    """A square about the z axis that holds the farthest ray, with voxels as large as a pixel appears on the axis."""
    rays, stations = direct_rays(rig)
    some, _ = rays.sample(_MOST_RAYS)
    starts, ends = some.placed(*some.each())
    run = ends - starts
    along = np.clip(-(starts * run)[:, :2].sum(axis=1) / np.maximum((run[:, :2] ** 2).sum(axis=1), 1e-12), 0, 1)
    nearest = starts + along[:, None] * run
    radii, pixels = np.hypot(*nearest[:, :2].T), stations[0].detector.layout.pixels
    shrink = 1.0 if rig.sources[0].collimator.parallel else max(float(along[radii.argmin()]), 0.01)
    width, height = (float(np.linalg.norm(edge[0])) * shrink for edge in (pixels.across, pixels.upward))
    span, low, high = 2 * radii.max() + width, nearest[:, 2].min(), nearest[:, 2].max()
    is_slice = high - low < height / 2
    count = int(np.clip(2 * np.ceil(span / width / 2 - 1e-3), 16, _MOST_PIXELS if is_slice else _MOST_VOXELS))
    spacing, center = float(f"{max(width, span / count):.5g}"), (0, 0, round((low + high) / 2, 6))
    if is_slice:
        return Grid(shape=(count, count), spacing=spacing, center=center)
    levels = np.unique(rays.poses[:, 2, 3].round(6))
    belt_step = np.diff(levels).min() if len(levels) > 1 and np.ptp(rays.ends[:, 2]) < height / 2 else 0
    thickness = float(f"{max(height, belt_step, (high - low) / (_MOST_VOXELS - 1), spacing / 2):.5g}")
    return Grid(
        shape=(round((high - low) / thickness) + 1, count, count), spacing=(thickness, spacing, spacing), center=center
    )
