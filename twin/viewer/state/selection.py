"""From clicks and drawn shapes to voxels."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.path import Path

from twin.base.arrays import Array
from twin.plots.volumes import SPACE
from twin.scene.grid import Grid
from twin.viewer.state.pages import Axis, Layer, space_axes


class Outline(NamedTuple):
    """A shape as napari names it, with its corners (n, len(dims)) in world coordinates."""

    kind: str
    dims: Sequence[str]
    corners: Array


def voxel_outline(axes: Sequence[Axis], point: Mapping[str, float], plane: Sequence[str]) -> Outline | None:
    """The edge of the voxel that holds a point, in the plane of two axes. Against q it is the voxel's whole column."""
    corners = np.empty((4, len(axes)))
    for at, axis in enumerate(axes):
        if (index := axis.step_at(point[axis.dim])) is None:
            return None
        ends = (index - 0.5, index + 0.5) if axis.dim in SPACE else (-0.5, len(axis.values) - 0.5)
        order = {plane[0]: [0, 0, 1, 1], plane[1]: [0, 1, 1, 0]}.get(axis.dim)
        corners[:, at] = axis.world(np.take(ends, order) if order else index)
    return Outline("rectangle", [axis.dim for axis in axes], corners)


def brightest_on_line(layer: Layer, point: Sequence[float], direction: Array) -> dict[str, float] | None:
    """The place that a maximum-intensity picture shows along a line of sight. Both are over the layer's axes."""
    fixed = [axis.step_at(world) for axis, world in zip(layer.axes[:-3], point, strict=False)]
    if None in fixed:
        return None
    first, step = (np.array([getattr(axis, part) for axis in layer.axes[-3:]]) for part in ("start", "step"))
    return highest_on_line(np.asarray(layer.data[tuple(fixed)]), first, step, point, direction)


def highest_on_line(
    values: Array, first: Array, step: Array, point: Sequence[float], direction: Array
) -> dict[str, float] | None:
    """In a volume whose voxels lie at `first` plus multiples of `step`."""
    origin, heading = (np.array(point[-3:]) - first) / step, direction[-3:] / step
    heading /= np.linalg.norm(heading)
    reach = np.linalg.norm(values.shape) / 2
    along = (np.divide(values.shape, 2) - origin) @ heading + np.arange(-reach - 1, reach + 1, 0.2)
    voxels = np.floor(origin + along[:, None] * heading + 0.5).astype(int)
    voxels = voxels[((voxels >= 0) & (voxels < values.shape)).all(axis=1)]
    if not len(voxels):
        return None
    return dict(zip(SPACE, first + step * voxels[values[tuple(voxels.T)].argmax()], strict=True))


def voxels_in(outlines: Sequence[Outline], grid: Grid) -> Array:
    """Flat indices of the voxels whose centres lie in any outline. One that holds no centre takes the nearest."""
    axes = {axis.dim: axis for axis in space_axes(grid)}
    found = [np.zeros((0, 3), int), *(_inside(outline, axes) for outline in outlines)]
    return np.unique(np.ravel_multi_index(tuple(np.concatenate(found).T), tuple(grid.counts_xyz[::-1])))


def _inside(outline: Outline, axes: Mapping[str, Axis]) -> Array:
    """Indices as (voxels, 3)."""
    columns = dict(zip(outline.dims, outline.corners.T, strict=True))
    corners = np.column_stack([columns.get(dim, np.full(len(outline.corners), axes[dim].start)) for dim in SPACE])
    if outline.kind in ("line", "path"):
        along = np.linspace(0, len(corners) - 1, 4 * len(corners) * max(len(axis.values) for axis in axes.values()))
        return _holding(np.column_stack([np.interp(along, np.arange(len(corners)), each) for each in corners.T]), axes)
    flat = int(np.ptp(corners, axis=0).argmin())
    plane = [at for at in range(3) if at != flat]
    if (depth := axes[SPACE[flat]].step_at(corners[0, flat])) is None:
        return np.zeros((0, 3), int)
    centers = np.stack(np.meshgrid(*(axes[SPACE[at]].values for at in plane), indexing="ij"), axis=-1)
    polygon = corners[:, plane]
    if "y" not in outline.dims:  # drawn against q, so only its reach along x counts
        inside = (centers[..., 1] >= polygon[:, 1].min()) & (centers[..., 1] <= polygon[:, 1].max())
    elif outline.kind == "ellipse":  # given by the corners of its box
        half_edges = np.array([polygon[1] - polygon[0], polygon[3] - polygon[0]]) / 2
        inside = np.linalg.norm((centers - polygon.mean(axis=0)) @ np.linalg.pinv(half_edges), axis=-1) <= 1
        inside &= abs(np.linalg.det(half_edges)) > 0
    else:
        inside = Path(polygon).contains_points(centers.reshape(-1, 2)).reshape(centers.shape[:2])
    if not inside.any():
        return _holding(corners.mean(axis=0, keepdims=True), axes)
    return np.insert(np.argwhere(inside), flat, depth, axis=1)


def _holding(points: Array, axes: Mapping[str, Axis]) -> Array:
    indices = np.floor((points - [axes[dim].start for dim in SPACE]) / [axes[dim].step for dim in SPACE] + 0.5)
    return indices[((indices >= 0) & (indices < [len(axes[dim].values) for dim in SPACE])).all(axis=1)].astype(int)
