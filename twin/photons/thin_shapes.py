"""Wires, beads and sheets seen edge-on, which may lie between all of a pixel's first rays."""

import numpy as np

from twin.base import frames
from twin.base.arrays import Array, unit
from twin.base.kernels import in_parallel, kernel
from twin.photons._primary import Bundles
from twin.scene import packing
from twin.scene._solids import CUBE, Solids, candidate, candidates, chord, point_under, vector_under, workspace
from twin.scene.phantom import Phantom
from twin.scene.shapes import Box, corners_of

_HITS = 8  # rays that must meet a shape before their jumps tell of it
_LEAST_CHORD, _LONGEST_CHORD, _RATE, _ENOUGH, _LONG = range(5)


class ThinShapes:
    """A box round each, wider by a bundle's radius. The middle ray meets it if any ray may meet the shape."""

    def __init__(self, phantom: Phantom, guide: Array, bundles: Bundles, poses: Array) -> None:
        """guide: each material's attenuation. poses: those of one exposure's instants."""
        radius, boxes, rows = _radius(phantom, bundles, poses), [], []
        solids, thinnest = phantom.solids, 8 * radius / bundles.shares.shape[1]
        for index, shape in enumerate(phantom.shapes):
            if (number := solids.material[index]) < 0 or not 0 < (thickness := shape.thickness) < 0.75 * thinnest:
                continue
            least, middle, longest = np.sort(2 * shape.half_size)
            is_sheet, is_bead = middle > 2 * radius and least < thickness, longest < 2 * radius
            size = tuple(2 * (shape.half_size + radius))
            boxes.append(
                Box(material=shape.made_of[0], size=size, center=shape.center, rotation_deg=shape.rotation_deg)
            )
            # A hole counts like the densest matter that it may lie in.
            rate = abs(guide[number]) if guide[number] > 0.01 * guide.max() else guide.max()
            enough = _HITS * (2 * radius / thickness) ** (1 + is_bead)
            rows.append(
                (3 * (least + 2 * radius) * is_sheet, longest if is_sheet else thickness, rate, enough, not is_bead)
            )
        self.count, self._table = len(boxes), np.reshape(rows, (-1, 5))
        self._solids = packing.packed([boxes], [packing.materials_of(boxes)])
        self._instants = len(poses)

    def hidden(self, bundles: Bundles, poses: Array) -> tuple[Array, Array, Array]:
        """As (pixels, exposures): the jump that a thin shape may make, the rays that find it, and if it is long."""
        middles = np.ascontiguousarray(poses.reshape(-1, self._instants, 3, 4)[:, self._instants // 2])
        out = np.zeros((3, len(bundles.pixels), len(middles)), np.float32)
        rays = bundles.starts.mean(axis=1), bundles.ends.mean(axis=1)
        in_parallel(_met, out.shape[1], *rays, middles, self._solids, self._table, out, grain=1 + 4096 // len(middles))
        return out[0], out[1], out[2] > 0


def _radius(phantom: Phantom, bundles: Bundles, poses: Array) -> float:
    """Of the widest bundle of rays where it crosses the phantom, with its travel in an exposure."""
    some = slice(None, None, 1 + len(bundles.pixels) // 64)
    starts, runs = bundles.starts[some], bundles.ends[some] - bundles.starts[some]
    corners = (corners_of(phantom.bounds) - poses[0, :, 3]) @ poses[0, :, :3]
    along = np.einsum("pcx,px->pc", corners - starts[:, :1], runs[:, 0]) / (runs[:, 0] ** 2).sum(axis=1)[:, None]
    radius, headings = 0.0, unit(runs[:, :1])
    for share in along.min(axis=1), along.max(axis=1):
        points = starts + share.clip(0, 1)[:, None, None] * runs
        aside = np.cross(points - points.mean(axis=1, keepdims=True), headings)
        radius = max(radius, 1.6 * float(np.linalg.norm(aside, axis=2).max()))  # the rays stop short of the corners
    travel = np.linalg.norm(frames.moved(poses[-1], corners) - frames.moved(poses[0], corners), axis=1).max()
    return radius + 0.6 * float(travel)


@kernel
def _met(
    start: int, stop: int, starts: Array, ends: Array, poses: Array, boxes: Solids, table: Array, out: Array
) -> None:
    work = workspace(boxes)
    for pixel in range(start, stop):
        x, y, z = starts[pixel, 0], starts[pixel, 1], starts[pixel, 2]
        u, v, w = ends[pixel, 0] - x, ends[pixel, 1] - y, ends[pixel, 2] - z
        length = (u * u + v * v + w * w) ** 0.5
        for view in range(len(poses)):
            origin, heading = (
                point_under(poses, view, (x, y, z)),
                vector_under(poses, view, (u / length, v / length, w / length)),
            )
            for at in range(candidates(boxes, origin, heading, length, work)):
                box = candidate(boxes, work, at)
                enter, leave = chord(CUBE, boxes.to_unit, box, origin, heading, length)
                if leave - enter > table[box, _LEAST_CHORD]:
                    depth = table[box, _RATE] * min(leave - enter, table[box, _LONGEST_CHORD])
                    out[0, pixel, view] = max(out[0, pixel, view], depth / (1.0 + depth))
                    out[1, pixel, view] = max(out[1, pixel, view], table[box, _ENOUGH])
                    out[2, pixel, view] = max(out[2, pixel, view], table[box, _LONG])
