"""Kernels that ask solids about many points or rays."""

import math

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import kernel
from twin.scene._solids import (
    MESH,
    Solids,
    candidate,
    candidates,
    chord,
    contains,
    material_in,
    painted_by_mesh,
    path_lengths,
    segments,
    workspace,
)

_ALONG_X = 1.0, 0.0, 0.0
_HAIR = 1e-9  # mm


@kernel
def locate(
    start: int, stop: int, solids: Solids, points: Array, shapes: Array, materials: Array, density: Array
) -> None:
    """For each point: the top shape there (−1 for none), its material and its relative density."""
    kind, to_unit, work = solids.kind, solids.to_unit, workspace(solids)
    for at in range(start, stop):
        point, shapes[at] = (points[at, 0], points[at, 1], points[at, 2]), -1
        for layer in range(candidates(solids, point, _ALONG_X, 0.0, work) - 1, -1, -1):
            shape, work.ends[0] = candidate(solids, work, layer), _HAIR
            if contains(kind[shape], to_unit, shape, point) and (
                kind[shape] != MESH
                or painted_by_mesh(solids.trees, to_unit, shape, point, _ALONG_X, _HAIR, work, 1) > 1
            ):
                shapes[at] = shape
                break
        materials[at], density[at] = material_in(solids, shapes[at], point)


@kernel
def average(
    start: int,
    stop: int,
    solids: Solids,
    rows: Array,
    offsets: Array,
    step: float,
    samples: int,
    values: Array,
    out: Array,
) -> None:
    """Set out[row, x] to the mean of values[material] over each voxel, from lines along x.

    A row's lines start at `offsets` from rows[row], which lies on the grid's face. Each has `samples` points in a
    voxel, `step` apart.
    """
    work, weight = workspace(solids), 1.0 / (samples * len(offsets))
    for row in range(start, stop):
        for line in range(len(offsets)):
            x, y, z = rows[row, 0], rows[row, 1] + offsets[line, 0], rows[row, 2] + offsets[line, 1]
            point = 0
            for piece in range(segments(solids, (x, y, z), _ALONG_X, out.shape[1] * samples * step, work)):
                shape, beyond = work.owner[piece], int(work.ends[piece] / step + 0.5)
                while shape >= 0 and point < beyond:
                    material, density = material_in(solids, shape, (x + (point + 0.5) * step, y, z))
                    column = point // samples
                    alike = min(beyond, (column + 1) * samples) - point if solids.material[shape] >= 0 else 1
                    for quantity in range(values.shape[1]):
                        out[row, column, quantity] += values[material, quantity] * density * alike * weight
                    point += alike
                point = beyond


@kernel
def paths_between(start: int, stop: int, solids: Solids, starts: Array, ends: Array, out: Array) -> None:
    """Set out[ray, material] to the length of each ray in each material."""
    work = workspace(solids)
    for ray in range(start, stop):
        x, y, z = ends[ray, 0] - starts[ray, 0], ends[ray, 1] - starts[ray, 1], ends[ray, 2] - starts[ray, 2]
        length = max(math.sqrt(x * x + y * y + z * z), 1e-12)
        origin, heading = (starts[ray, 0], starts[ray, 1], starts[ray, 2]), (x / length, y / length, z / length)
        path_lengths(solids, origin, heading, length, work, out[ray])


@kernel
def chords(kind: int, to_unit: Array, starts: Array, ends: Array) -> Array:
    """The length of each ray inside one convex solid. Points with only x and y lie at z = 0."""
    out, deep = np.empty(len(starts)), starts.shape[1] > 2
    for ray in range(len(out)):
        start = starts[ray, 0], starts[ray, 1], starts[ray, 2] if deep else 0.0
        run = ends[ray, 0] - start[0], ends[ray, 1] - start[1], ends[ray, 2] - start[2] if deep else 0.0
        enter, leave = chord(kind, to_unit, 0, start, run, 1.0)
        out[ray] = (leave - enter) * math.sqrt(run[0] ** 2 + run[1] ** 2 + run[2] ** 2) if enter < leave else 0.0
    return out
