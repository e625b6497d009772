"""The recommended method: objects from the transmission row, then their profiles from the scatter."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr
from scipy import sparse

import twin
from scanners.bragg.bodies import Body, Shadows, basis
from scanners.bragg.objects import Found, listed, match
from scanners.bragg.poisson import require_bragg
from scanners.bragg.portal import Portal
from scanners.bragg.profiles import ProfileFit, Readings, Unknown
from scanners.bragg.responses import LineResponse, Scatterer, air_counts
from twin import kit
from twin.kit import HC, Array, Iterates, warn

_COARSE = 8  # cells of q in one of a wide body's
_PACKINGS = 0.25, 1.5  # the plausible ones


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
    objects: list[list[Piece]]
    found: list[Found] = attrs.field(factory=list)


@attrs.frozen(kw_only=True, slots=False, eq=False)
class _Problem(twin.Problem):
    contents: Contents


class Segments(twin.Reconstructor):
    """Objects with free edges, corrected for attenuation and background, each with a profile and a name.

    Ellipses and rectangles are fitted to the transmission row. They give the attenuation of every broken ray, and so a
    linear model of each object's profile, which is fitted to all rows and belt positions at once.

    Examples:
        >>> import phantoms, scanners.bragg, twin
        >>> scanner = scanners.bragg_scatter(sources=5, columns=60).with_changes({"model.q_count": 40})
        >>> ball = phantoms.parcel(materials=("graphite",), centers=(0.0,), clutter=0)
        >>> scan = scanner.acquire(ball, twin.Analytic(scatter_points=256), seed=0)
        >>> "q" in scanners.bragg.Segments(points=64, iterations=1).reconstruct(scan).maps["scatter"].dims
        True
    """

    threshold: float | None = twin.setting(
        default=None, doc="Deviations of the noise that a peak must reach; by default √(2 ln cells).", least=0
    )
    library: tuple[twin.Material, ...] | None = twin.setting(
        default=None, doc="Materials to name objects by; by default the built-in crystals."
    )
    least_score: float = twin.setting(default=0.8, doc="A poorer match is called unknown.", least=0, most=1)
    most_bodies: int = twin.setting(default=8, doc="In one slice.", least=1)
    widest: float = twin.setting(
        default=60.0, doc="A wider body is clutter, with a coarse profile.", unit="mm", above=0
    )
    points: int = twin.setting(default=1500, doc="Scattering points in a body; clutter gets half as many.", least=16)
    iterations: int = twin.setting(
        default=3, doc="Fits. Each after the first has learnt the noise from the last.", least=1
    )

    def _check(self) -> None:
        if self.library == ():
            self._refuse("the library is empty. Give materials or their names, or leave it out.")

    def problem(self, scan: twin.Measurement, grid: twin.Grid) -> twin.Problem:
        require_bragg(self, scan)
        plain = super().problem(scan, grid)
        portal = plain.operator.portal
        shadows = Shadows(portal, scan)
        slices = [shadows.bodies(step, self.most_bodies) for step in range(len(portal.slices))]
        if not any(slices):
            raise twin.DataError(
                "The transmission row shows no object that a quarter of the fans cross. Widen the fans; or, for an "
                "object too faint to cast a shadow, use 2dbsr."
            )
        fields: dict[str, Any] = attrs.asdict(plain, recurse=False) | {"labeller": _labelled}
        return _Problem(**fields, contents=Contents(portal, slices, _joined(slices)))

    def solve(self, problem: Any) -> Iterates:
        contents, q = problem.contents, problem.q
        strides = [
            _COARSE if max(2 * each.body.reach[0] for each in pieces) > self.widest else 1
            for pieces in contents.objects
        ]
        reached = min(len(q), int(contents.portal.energies[-1] / HC * _widest_half_sine(contents.portal) / q[1]) + 1)
        axes = [q[:reached:stride] for stride in strides]
        unknowns = [_unknown(*each) for each in zip(contents.objects, axes, strides, strict=True)]
        starts = np.cumsum([0, *map(len, axes)])
        readings = list(self._readings(problem, strides, starts))
        if not readings:
            raise twin.DataError("No object lies on a line that the scatter detector sees. Move line=, or add rows.")
        fit = ProfileFit(readings, unknowns, contents.portal.pixel_x)
        shares = _shares(contents, problem.grid)
        for _ in range(self.iterations):
            fitted = fit.solve(self.threshold)
            fit.learn_noise(fitted)
            profiles, precision = (
                np.array(
                    [
                        np.interp(q, axis, part, right=0)
                        for axis, part in zip(axes, np.split(each, starts[1:-1]), strict=True)
                    ]
                )
                for each in (fitted, fit.measurable * fit.precision)
            )
            contents.found = [
                self._found(contents, at, q, profiles[at], precision[at], strides[at]) for at in range(len(axes))
            ]
            images = profiles.T.astype(np.float32) @ shares.reshape(len(axes), -1).astype(np.float32)
            yield images, {"dispersion": fit.dispersion, "background_error": fit.doubt}
        for found, share in zip(contents.found, shares, strict=True):
            if found.packing and not _PACKINGS[0] < found.packing < _PACKINGS[1]:
                warn(
                    f"Object {found.number} scatters {found.packing:.2g} times as much as {found.material!r} does, so "
                    "that name is in doubt. More energies, sources or columns give more of its peaks."
                )
            if share.any() and found.q_range[1] == 0:
                warn(
                    f"Too few photons leave object {found.number} to measure its profile, so the map holds zero there."
                )

    def _readings(self, problem: Any, strides: list[int], starts: Array) -> Iterator[Readings]:
        contents, portal = problem.contents, problem.contents.portal
        counts, usable = (each.reshape(portal.reading_shape) for each in (problem.data, problem.mask))
        totals = counts.sum(axis=(0, 1, 2), dtype=float)
        channels = np.flatnonzero(totals > 3e-3 * totals.max())
        for step, line in _lines_to_use(contents, strides):
            seen = [
                (at, piece)
                for at, pieces in enumerate(contents.objects)
                for piece in pieces
                if piece.step == step and _closeness(portal, piece.body, line) > 0
            ]
            response = LineResponse(portal, portal.lines[line], contents.slices[step], channels)
            blocks = []
            for at, piece in seen:
                points = self.points // (1 if strides[at] == 1 else 2)
                scatterer = Scatterer(piece.place, problem.q[1] * strides[at], starts[at + 1] - starts[at], points)
                blocks.append(list(response.blocks(scatterer)))
            cells = np.concatenate([np.arange(starts[at], starts[at + 1]) for at, _ in seen])
            own, known = (each[portal.of_line(step, line)][..., channels] for each in (counts, usable))
            air = air_counts(portal, portal.lines[line], contents.slices[step], channels, self.points)
            for source, parts in enumerate(zip(*blocks, strict=True)):
                matrix = sparse.hstack(parts, "csr")
                yield Readings(own[source].astype(float), known[source], matrix, cells, air[source])

    def _found(self, contents: Contents, at: int, q: Array, profile: Array, precision: Array, stride: int) -> Found:
        library = self.library or kit.library("crystals")
        best, pieces, heights = (
            match(q, profile, precision, library, self.least_score, stride),
            contents.objects[at],
            contents.portal.slices,
        )
        middles = np.array([[*piece.body.numbers[:2], heights[piece.step]] for piece in pieces])
        x, y, z = np.average(middles, axis=0, weights=[piece.body.area for piece in pieces]).tolist()
        width, depth = (2 * np.max([piece.body.reach for piece in pieces], axis=0)).tolist()
        length = float(len(pieces) * np.ptp(heights) / max(len(heights) - 1, 1))
        low, high = q[precision > 0][[0, -1]].tolist() if precision.any() else (0.0, 0.0)
        packing = best.scale if best.name != "unknown" else 0.0
        return Found(at + 1, best.name, float(best.score), packing, (x, y, z), (width, depth, length), (low, high))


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
    first, second = (body.attenuation(np.array([30.0]))[0] for body in (small, large))
    # A fan that grazes an object's end is only partly in it, and so shows a small, faint body.
    cap = small.area < large.area / 4 and 0 < first / second < 1
    alike = abs(first - second) < 0.2 * abs(first + second)
    return bool(one.holds(*other.numbers[:2]) and other.holds(*one.numbers[:2]) and (alike or cap))


def _closeness(portal: Portal, body: Body, line: int) -> float:
    """How far a body reaches into what a row sees, in mm."""
    return float(body.reach[1] + portal.line_reach(portal.lines[line]) - abs(body.numbers[1] - portal.lines[line]))


def _lines_to_use(contents: Contents, strides: list[int]) -> list[tuple[int, int]]:
    """Every slice and row that sees a small object. Clutter needs no more than one, so it adds one if it has none."""
    chosen: set[tuple[int, int]] = set()
    for stride, pieces in sorted(zip(strides, contents.objects, strict=True), key=lambda each: each[0]):
        closeness = {
            (piece.step, line): _closeness(contents.portal, piece.body, line)
            for piece in pieces
            for line in range(len(contents.portal.lines))
        }
        # The edge of a row's sight passes next to nothing.
        seeing = {
            key
            for key, depth in closeness.items()
            if depth > 0.3 * contents.portal.line_reach(contents.portal.lines[key[1]])
        }
        if stride == 1:
            chosen |= seeing
        elif seeing and not seeing & chosen:
            chosen.add(max(sorted(seeing), key=closeness.__getitem__))
    return sorted(chosen)


def _widest_half_sine(portal: Portal) -> float:
    """No ray turns more than one that leaves along the fan's edge and ends on the far end of the detector."""
    across = max(portal.pixel_x.max() - portal.source_x.min(), portal.source_x.max() - portal.pixel_x.min())
    turn = portal.opening / 2 + np.arctan2(across, portal.pixel_y - portal.lines[-1])
    return float(np.sin(turn / 2))


def _unknown(pieces: list[Piece], q: Array, stride: int) -> Unknown:
    amounts = max(pieces, key=lambda piece: piece.body.area).body.amounts
    return Unknown(
        stride == 1,
        np.abs(amounts) @ [material.independent_profile(q) for material in basis()],
        np.maximum(amounts @ [material.incoherent_profile(q) for material in basis()], 0),
    )


def _within_voxels(grid: twin.Grid) -> tuple[Array, Array]:
    """x and y of points that broadcast to (y, 8, x, 8)."""
    within = (np.arange(8) + 0.5) / 8 - 0.5
    x, y = (grid.axis(dim)[:, None] + within * size for dim, size in zip("xy", grid.spacing_xyz, strict=False))
    return x[None, None], y[:, :, None, None]


def _shares(contents: Contents, grid: twin.Grid) -> Array:
    """The share of each voxel that each object fills, as (objects, z, y, x)."""
    x, y = _within_voxels(grid)
    shares = np.zeros((len(contents.objects), *grid.counts_xyz[::-1]))
    for at, pieces in enumerate(contents.objects):
        for step, place, body in pieces:
            inside = body.holds(x, y)
            for later in contents.slices[step][place + 1 :]:
                inside &= ~later.holds(x, y)
            shares[at, step] = inside.mean(axis=(1, 3))
    return shares


def _labelled(problem: Any, columns: Array) -> xr.Dataset:
    contents, grid = problem.contents, problem.grid
    (x, y), shares, energy = _within_voxels(grid), _shares(contents, grid), contents.portal.energies[-1:]
    attenuation = np.zeros(shares.shape[1:])
    for step, bodies in enumerate(contents.slices):
        for body in bodies:
            attenuation[step] += body.holds(x, y).mean(axis=(1, 3)) * body.attenuation(energy)
    numbers = np.concatenate([1 - shares.sum(axis=0, keepdims=True), shares]).argmax(axis=0)
    return (
        attrs.evolve(problem, labeller=None)
        .labelled(columns)
        .assign(
            attenuation=grid.label(attenuation, "1/mm", energy_keV=float(energy[0])),
            object=grid.label(numbers, "", objects=listed(contents.found)),
        )
    )
