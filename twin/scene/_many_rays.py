"""Path lengths of many rays at once. A shape's chords are found for a row of rays, in the processor's vectors."""

from typing import Any, NamedTuple

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import helper, index, inline
from twin.scene._solids import (
    BALL,
    CUBE,
    CYLINDER,
    MESH,
    Solids,
    Workspace,
    add_pieces,
    painted,
    painted_by_mesh,
    segments,
    unit_chord,
    workspace,
)

ROW = 64
_MOST_SHAPES = 62  # that have a bit each. More are quicker to find in their tree
_LENGTH = 6  # a ray's place in `rays`, after its start and heading


class Paths(NamedTuple):
    """For each ray, the few materials that it crosses and its length in each. The world is left out."""

    counts: Array
    materials: Array  # (rays, materials), like the next
    lengths: Array

    @staticmethod
    def empty(rays: int, materials: int) -> "Paths":
        return Paths(np.empty(rays, np.int64), np.empty((rays, materials), np.int32), np.empty((rays, materials)))


class Room(NamedTuple):
    """One thread's room for so many rays."""

    rays: Array  # (7, rays)
    paths: Paths
    by_material: Array
    chords: Array  # (shapes, 2, ROW)
    met: Array  # (ROW,), a bit for each shape
    work: Workspace

    @staticmethod
    def empty(solids: Solids, rays: int, materials: int) -> "Room":
        chords, met = np.empty((min(len(solids.kind), _MOST_SHAPES), 2, ROW)), np.empty(ROW, np.int64)
        return Room(
            np.empty((7, rays)), Paths.empty(rays, materials), np.empty(materials), chords, met, workspace(solids)
        )


@inline
def add_path(paths: Paths, ray: int, material: int, length: float) -> None:
    for at in range(paths.counts[ray]):
        if paths.materials[ray, at] == material:
            paths.lengths[ray, at] += length
            return
    at = index(paths.counts[ray])
    paths.materials[ray, at], paths.lengths[ray, at], paths.counts[ray] = material, length, at + 1


@inline
def _times(row: Any, x: float, y: float, z: float) -> float:
    return row[0] * x + row[1] * y + row[2] * z


@inline
def _row(maps: Array, shape: int, axis: int) -> tuple[float, float, float, float]:
    return maps[shape, axis, 0], maps[shape, axis, 1], maps[shape, axis, 2], maps[shape, axis, 3]


@inline
def _chords(kind: int, to_unit: Array, shape: int, first: int, count: int, space: Room) -> None:
    a, b, c, rays = _row(to_unit, shape, 0), _row(to_unit, shape, 1), _row(to_unit, shape, 2), space.rays
    for lane in range(count):
        at = index(first) + lane
        x, y, z, u, v, w = rays[0, at], rays[1, at], rays[2, at], rays[3, at], rays[4, at], rays[5, at]
        place = _times(a, x, y, z) + a[3], _times(b, x, y, z) + b[3], _times(c, x, y, z) + c[3]
        step = _times(a, u, v, w), _times(b, u, v, w), _times(c, u, v, w)
        enter, leave = unit_chord(kind, place, step, rays[_LENGTH, at])
        space.chords[shape, 0, lane], space.chords[shape, 1, lane] = enter, leave
        space.met[lane] |= np.int64(enter < leave) << shape


@helper
def _row_of_chords(solids: Solids, first: int, count: int, space: Room) -> None:
    space.met[:] = 0
    for shape in range(len(solids.kind)):
        if solids.kind[shape] == BALL:
            _chords(BALL, solids.to_unit, shape, first, count, space)
        elif solids.kind[shape] == CYLINDER:
            _chords(CYLINDER, solids.to_unit, shape, first, count, space)
        else:
            _chords(CUBE, solids.to_unit, shape, first, count, space)


@helper
def trace(solids: Solids, count: int, space: Room) -> None:
    """Set the `paths` of the first `count` rays."""
    rays, work, few = space.rays, space.work, len(solids.kind) <= _MOST_SHAPES
    for at in range(count):
        if few and (at & (ROW - 1)) == 0:
            _row_of_chords(solids, at, min(count - at, ROW), space)
        start, heading = (rays[0, at], rays[1, at], rays[2, at]), (rays[3, at], rays[4, at], rays[5, at])
        length, lane, pieces = rays[_LENGTH, at], at & (ROW - 1), 1
        met, work.ends[0], work.owner[0] = space.met[lane] if few else 0, length, -1
        while met:
            shape, met = index(simd.first_lane(met)), met & (met - 1)
            if solids.kind[shape] == MESH:
                pieces = painted_by_mesh(solids.trees, solids.to_unit, shape, start, heading, length, work, pieces)
            else:
                enter, leave = space.chords[shape, 0, lane], space.chords[shape, 1, lane]
                pieces = painted(work.ends, work.owner, pieces, shape, enter, leave)
        if not few:
            pieces = segments(solids, start, heading, length, work)
        space.paths.counts[at], enter = 0, 0.0
        if len(solids.voxel_material):
            space.by_material[:] = 0.0
            add_pieces(solids, start, heading, length, space.by_material, np.inf, work, pieces, space.by_material)
            for material in range(1, len(space.by_material)):
                if space.by_material[material] != 0.0:
                    add_path(space.paths, at, material, space.by_material[material])
            continue
        for piece in range(pieces):
            shape, leave = work.owner[piece], work.ends[piece]
            if shape >= 0 and leave > enter:
                add_path(space.paths, at, solids.material[index(shape)], leave - enter)
            enter = leave
