"""The bodies of all slices, the objects that they form, and those objects on a grid."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

import twin
from scanners.bragg.objects import Found
from scanners.bragg.portal import Portal
from scanners.bragg.profiles import Evidence
from scanners.bragg.shadows import Body, attenuation_of, rays_between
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
    evidence: list[Evidence] = attrs.field(factory=list)
    on_the_lines: list[float] = attrs.field(factory=list)  # each one's density there, over what the shadows gave

    def divided(self, parts: Mapping[int, Callable[[Any], Sequence[Body]]]) -> "Contents":
        """With some objects in two. `parts` cuts their bodies. The second halves come last, in the same order."""
        cut = {id(piece.body): part(piece.body) for at, part in parts.items() for piece in self.objects[at]}
        slices = [[each for body in bodies for each in cut.get(id(body), [body])] for bodies in self.slices]

        def half(pieces: list[Piece], side: int) -> list[Piece]:
            own = [(step, cut.get(id(body), [body])[side]) for step, _, body in pieces]
            return [Piece(step, [*map(id, slices[step])].index(id(body)), body) for step, body in own]

        return Contents(
            self.portal,
            slices,
            [*(half(each, 0) for each in self.objects), *(half(self.objects[at], 1) for at in parts)],
        )

    def become(self, other: "Contents") -> None:
        for field in attrs.fields(Contents):
            setattr(self, field.name, getattr(other, field.name))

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
        for pieces, gain in zip(self.objects, self.on_the_lines, strict=True):
            for step, _, body in pieces:
                image[step] += gain * body.holds(x, y).mean(axis=(1, 3)) * attenuation_of(body, np.array([energy]))
        return image

    def visibility(self, grid: twin.Grid) -> Array:
        """How many of the hardest photons a voxel could scatter into its row, as (z, y, x), in no unit."""
        portal, seen = self.portal, np.zeros(grid.counts_xyz[::-1])
        x, columns = grid.axis("x"), slice(None, None, 1 + len(portal.pixel_x) // 32)
        for step, line in np.ndindex(seen.shape[:2]):
            y, seen[step, line] = portal.lines[line], 1.0
            for weights, rays in (
                (portal.incoming(x, y)[2], rays_between(portal.source_x, portal.source_y, x[:, None], y)),
                (
                    portal.outgoing(x, y)[2][:, columns],
                    rays_between(x[:, None], y, portal.pixel_x[columns], portal.pixel_y),
                ),
            ):
                depths = sum(
                    body.chords(rays) * attenuation_of(body, portal.energies[-1:]) for body in self.slices[step]
                )
                seen[step, line] *= (weights * np.exp(-np.maximum(depths, 0))).sum(axis=1)
        return seen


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
