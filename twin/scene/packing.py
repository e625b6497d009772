"""From shapes to the plain arrays that kernels take."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from twin.base import frames
from twin.base.arrays import Array
from twin.base.errors import TooLargeError
from twin.base.kernels import in_parallel
from twin.physics.materials import Material
from twin.scene import _queries, _tree
from twin.scene._solids import Solids, Trees
from twin.scene.shapes import Shape, Voxels

_FEW = 8  # shapes, which are tried in turn sooner than a tree is searched


def materials_of(shapes: Sequence[Shape]) -> tuple[Material, ...]:
    return tuple(dict.fromkeys(material for shape in shapes for material in shape.made_of))


def packed(
    groups: Sequence[Sequence[Shape]], materials: Sequence[Sequence[Material]], layers: Sequence[int] | None = None
) -> Solids:
    """Groups of shapes that each move as one. Each has its own materials, and all are numbered in turn from 1.

    layers: the groups from the bottom to the top, if not as they are listed.
    """
    layers, firsts, numbers = layers or range(len(groups)), np.cumsum([1, *map(len, materials)]), []
    for layer in layers:
        number = {material: index for index, material in enumerate(materials[layer], firsts[layer])}
        numbers += [np.array([number[each] for each in shape.made_of], np.uint16) for shape in groups[layer]]
    groups = [groups[layer] for layer in layers]
    shapes = list(chain(*groups))
    count = len(shapes)
    material, voxel_counts, voxel_start = np.full(count, -1), np.ones((count, 3), int), np.zeros(count, int)
    voxel_material, voxel_density = [np.zeros(0, np.uint16)], [np.zeros(0, np.float32)]
    for index, shape in enumerate(shapes):
        if not isinstance(shape, Voxels):
            material[index] = numbers[index][0]
            continue
        voxel_counts[index], voxel_start[index] = shape.indices.shape[::-1], sum(map(len, voxel_material))
        indices = shape.indices.ravel().astype(np.int32)
        usual = np.array([each.density for each in shape.materials], np.float32)[indices]
        actual = usual if shape.density is None else shape.density.ravel().astype(np.float32)
        voxel_material.append(numbers[index][indices])
        voxel_density.append(np.divide(actual, usual, out=np.zeros_like(usual), where=usual > 0))
    bounds = np.array([shape.bounds for shape in shapes]).reshape(count, 2, 3)
    return Solids(
        np.array([shape.solid for shape in shapes], int),
        np.array([shape.to_unit for shape in shapes]).reshape(count, 3, 4),
        bounds,
        material,
        voxel_counts,
        voxel_start,
        np.concatenate(voxel_material),
        np.concatenate(voxel_density),
        _trees(shapes, bounds, [len(group) for group in groups]),
    )


def _trees(shapes: Sequence[Shape], bounds: Array, sizes: Sequence[int]) -> Trees:
    nodes, corners, roots = [np.zeros((0, _tree.ROW), np.float32)], [np.zeros((0, 3, 3))], {}

    def added(tree: Array, first_item: int) -> int:
        nodes.append(_tree.renumbered(tree, root := sum(map(len, nodes)), first_item))
        return root

    surfaces = [shape.surface for shape in shapes]
    for surface in dict.fromkeys(filter(None, surfaces)):
        roots[surface] = added(surface.nodes, sum(map(len, corners)))
        corners.append(surface.corners)
    if (triangles := sum(map(len, corners))) > _tree.MOST_ITEMS:
        raise TooLargeError(f"The meshes have {triangles:,} triangles, and the most is {_tree.MOST_ITEMS:,}.")
    group_root, to_group = [], []
    for first, size in zip(np.cumsum([0, *sizes]), sizes if len(shapes) > _FEW else (), strict=False):
        if size:
            low, high = bounds[first : first + size, 0].min(axis=0), bounds[first : first + size, 1].max(axis=0)
            to_group.append(frames.poses(np.diag(2 / (high - low)), -(high + low) / (high - low)))
            group_root.append(
                added(_tree.tree_of(frames.moved(to_group[-1], bounds[first : first + size]), high - low), first)
            )
    return Trees(
        np.concatenate(nodes).ravel(),
        np.concatenate(corners).ravel(),
        np.array([roots[each] if each else -1 for each in surfaces], int),
        np.array(group_root, int),
        np.reshape(to_group, (-1, 3, 4)),
        sum(len(each.faces) for each in surfaces if each),
    )


def placed(solids: Solids, moving: slice, pose: Array) -> Solids:
    """The solids in another frame, from which `pose` leads to that of the `moving` ones: the first or second group."""
    to_unit, to_group, group = solids.to_unit.copy(), solids.trees.to_group.copy(), int(moving.start > 0)
    to_unit[moving] = frames.chained(to_unit[moving], pose)
    if moving.stop > moving.start and len(to_group):
        to_group[group] = frames.chained(to_group[group], pose)
    return solids._replace(to_unit=to_unit, trees=solids.trees._replace(to_group=to_group))


def lengths_between(solids: Solids, materials: int, starts: Array, ends: Array) -> Array:
    """For rays between points (…, 3), the length in each material but the world's, as (…, materials)."""
    starts, ends = np.broadcast_arrays(starts, ends)
    lengths = np.zeros((starts.size // 3, 1 + materials))
    if materials:
        flat = (np.array(each, float, order="C").reshape(-1, 3) for each in (starts, ends))
        in_parallel(_queries.paths_between, len(lengths), solids, *flat, lengths, grain=1024)
    return lengths[:, 1:].reshape(*starts.shape[:-1], materials)


def located(solids: Solids, points: Array) -> tuple[Array, Array, Array]:
    """At points (n, 3): the top shape's index or −1, the material's number, and its relative density."""
    found = np.empty(len(points), int), np.empty(len(points), int), np.empty(len(points))
    in_parallel(_queries.locate, len(points), solids, np.require(points, float, ["C", "W"]), *found, grain=4096)
    return found
