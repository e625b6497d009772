"""The bodies of all slices, the objects that they form, and those objects on a grid."""

from typing import NamedTuple

import attrs
import numpy as np

import twin
from scanners.bragg.objects import Found
from scanners.bragg.portal import Portal
from scanners.bragg.shadows import Body, attenuation_of
from twin.kit import Array


class Piece(NamedTuple):
    """An object's body in one slice."""

    step: int
    place: int  # among that slice's bodies
    body: Body


@attrs.define
class Contents:
    """What is known of a scan: each slice's bodies, the objects that they form, and then those objects' profiles."""

    portal: Portal
    slices: list[list[Body]]
    objects: list[list[Piece]] = attrs.Factory(lambda self: _joined(self.slices), takes_self=True)
    found: list[Found] = attrs.field(factory=list)

    def closeness(self, body: Body, line: int) -> float:
        """How far a body reaches into what a row sees, in mm."""
        (low, high), y = body.box[:, 1], self.portal.lines[line]
        return float(self.portal.line_reach(y) + min(high - y, y - low))

    def lines_to_use(self, clutter: list[bool]) -> list[tuple[int, int]]:
        """Every slice and row that sees a small object. Clutter needs only one, so it adds one if it has none."""
        chosen: set[tuple[int, int]] = set()
        for wide, pieces in sorted(zip(clutter, self.objects, strict=True), key=lambda each: each[0]):
            closeness = {
                (piece.step, line): self.closeness(piece.body, line)
                for piece in pieces
                for line in range(len(self.portal.lines))
            }
            # The edge of a row's sight passes next to nothing.
            reaches = [0.3 * self.portal.line_reach(line) for line in self.portal.lines]
            seeing = {key for key, depth in closeness.items() if depth > reaches[key[1]]}
            if not wide:
                chosen |= seeing
            elif seeing and not seeing & chosen:
                chosen.add(max(sorted(seeing), key=closeness.__getitem__))
        return sorted(chosen)

    def shares(self, grid: twin.Grid) -> Array:
        """How much of each object each voxel holds, as (objects, z, y, x)."""
        x, y = _within_voxels(grid)
        shares = np.zeros((len(self.objects), *grid.counts_xyz[::-1]))
        for at, pieces in enumerate(self.objects):
            for step, place, body in pieces:
                inside = body.holds(x, y) * 1.0
                for later in self.slices[step][place + 1 :]:
                    inside *= 1 - later.holds(x, y)
                shares[at, step] = inside.mean(axis=(1, 3))
        return shares

    def attenuation(self, grid: twin.Grid, energy: float) -> Array:
        """As (z, y, x)."""
        (x, y), image = _within_voxels(grid), np.zeros(grid.counts_xyz[::-1])
        for step, bodies in enumerate(self.slices):
            for body in bodies:
                image[step] += body.holds(x, y).mean(axis=(1, 3)) * attenuation_of(body, np.array([energy]))
        return image


def _joined(slices: list[list[Body]]) -> list[list[Piece]]:
    """Bodies in neighbouring slices are one object if each holds the other's centre and they attenuate alike."""
    objects: list[list[Piece]] = []
    for step, bodies in enumerate(slices):
        for place, body in enumerate(bodies):
            same = (each for each in objects if each[-1].step == step - 1 and _continues(each[-1].body, body))
            if (pieces := next(same, None)) is None:
                objects.append(pieces := [])
            pieces.append(Piece(step, place, body))
    return sorted(objects, key=lambda pieces: -sum(piece.body.area for piece in pieces))


def _continues(one: Body, other: Body) -> bool:
    small, large = sorted((one, other), key=lambda body: body.area)
    first, second = (attenuation_of(body, np.array([30.0]))[0] for body in (small, large))
    # A fan that grazes an object's end is only partly in it, and so shows a small, faint body.
    cap = small.area < large.area / 4 and 0 < first / second < 1
    alike = abs(first - second) < 0.2 * abs(first + second)
    return bool(one.holds(*other.center) > 0 and other.holds(*one.center) > 0 and (alike or cap))


def _within_voxels(grid: twin.Grid) -> tuple[Array, Array]:
    """x and y of points that broadcast to (y, 8, x, 8)."""
    within = (np.arange(8) + 0.5) / 8 - 0.5
    x, y = (grid.axis(dim)[:, None] + within * size for dim, size in zip("xy", grid.spacing_xyz, strict=False))
    return x[None, None], y[:, :, None, None]
