"""A grid that fits a scanner's rays, for when the user names none."""

import numpy as np

from twin.base.arrays import unit
from twin.hardware.rig import Rig
from twin.models.rays import direct_rays
from twin.scene.grid import Grid

_MOST_PIXELS = 1024  # across a slice
_MOST_VOXELS = 256  # across a volume


def fitting_grid(rig: Rig) -> Grid:
    """A square about the z axis that holds the farthest ray, with voxels as large as a pixel appears on the axis."""
    rays, stations = direct_rays(rig)
    views = np.flatnonzero(rays.count)
    chosen = np.unique(np.linspace(0, len(views) - 1, 400).round().astype(int))
    members = rays.first[views[chosen], None] + (
        np.linspace(0, 1, 257) * (rays.count[views[chosen], None] - 1)
    ).round().astype(int)
    starts, ends = rays.placed(np.repeat(views[chosen], 257), members.ravel())
    run = ends - starts
    along = np.clip(-(starts * run)[:, :2].sum(axis=1) / np.maximum((run[:, :2] ** 2).sum(axis=1), 1e-12), 0, 1)
    nearest = starts + along[:, None] * run
    pixels = stations[0].detector.layout.pixels
    parallel = rig.sources[0].collimator.parallel
    shrink = 1.0 if parallel else max(float(np.median(along)), 0.01)
    width, height = (np.linalg.norm(edge[0]) * shrink for edge in (pixels.across, pixels.upward))
    # The pixels sampled above need not include the outermost, so take the radius from every ray of one view too.
    own_starts, own_ends = rays.placed(
        np.full(rays.count[views[0]], views[0]), rays.first[views[0]] + np.arange(rays.count[views[0]])
    )
    flat = (own_ends - own_starts)[:, :2]
    level = np.linalg.norm(flat, axis=1) > 0
    heading = unit(flat[level])
    offsets = np.abs(own_starts[level, 0] * heading[:, 1] - own_starts[level, 1] * heading[:, 0])
    span = 2 * max(np.hypot(*nearest[:, :2].T).max(), offsets.max(initial=0)) + width
    low, high = nearest[:, 2].min(), nearest[:, 2].max()
    is_slice = high - low < height / 2
    count = int(np.clip(np.ceil(span / width - 1e-6), 16, _MOST_PIXELS if is_slice else _MOST_VOXELS))
    spacing, center = float(f"{max(width, span / count):.6g}"), (0, 0, round((low + high) / 2, 6))
    if is_slice:
        return Grid(shape=(count, count), spacing=spacing, center=center)
    levels = np.unique(nearest[:, 2].round(6))
    thickness = max(height, np.diff(levels).min(), (high - low) / (_MOST_VOXELS - 1), spacing / 2)
    slices = round((high - low) / thickness) + 1
    return Grid(shape=(slices, count, count), spacing=(float(f"{thickness:.6g}"), spacing, spacing), center=center)
