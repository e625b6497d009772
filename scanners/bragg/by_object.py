"""What Outlines and Segments share: from bodies to profiles and names."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import xarray as xr
from scipy import sparse

import twin
from scanners.bragg.contents import Contents, Piece
from scanners.bragg.objects import Found, listed, match
from scanners.bragg.poisson import require_bragg
from scanners.bragg.portal import Portal
from scanners.bragg.profiles import Evidence, ProfileFit, Readings, Unknown
from scanners.bragg.responses import LineResponse, Scatterer, air_counts
from scanners.bragg.shadows import Body, Shadows, basis
from twin import kit
from twin.kit import HC, Array, Iterates, warn

_COARSE = 8  # cells of q in one of a wide body's
_COMPTON_RATIOS = 0.7, 1.8  # to what is expected, that multiple scatter and unknown atoms can explain
_PACKINGS = 0.25, 1.5  # the plausible ones


@attrs.frozen(kw_only=True, slots=False, eq=False)
class _Problem(twin.Problem):
    contents: Contents

    def information(self, images: Array) -> Array:
        return self.contents.visibility(self.grid).ravel()

    def usual_voxels(self, images: Array) -> Array:
        """All alike: an opaque lump may hold most of the matter, and is no measure of what can be seen."""
        return np.ones(self.grid.size)


class ObjectByObject(twin.Reconstructor):
    """Finds bodies in the transmission row, and then each object's profile and name in the scatter.

    The bodies give the attenuation of every broken ray, and so a linear model of each object's profile. That is fitted
    to all rows and belt positions at once.
    """

    threshold: float | None = twin.setting(
        default=None, doc="Deviations of the noise that a peak must reach; by default √(2 ln cells).", least=0
    )
    library: tuple[twin.Material, ...] | None = twin.setting(
        default=None, doc="Materials to name objects by; by default the built-in crystals."
    )
    least_score: float = twin.setting(default=0.8, doc="A poorer match is called unknown.", least=0, most=1)
    most_bodies: int = twin.setting(default=8, doc="In one slice.", least=1)
    points: int = twin.setting(default=1500, doc="Scattering points in a body; clutter gets half as many.", least=16)
    iterations: int = twin.setting(
        default=3, doc="Fits. Each after the first has learnt the noise from the last.", least=1
    )

    def _check(self) -> None:
        if self.library == ():
            self._refuse("the library is empty. Give materials or their names, or leave it out.")

    @abstractmethod
    def _bodies(self, shadows: Shadows, step: int) -> list[Body]:
        """Those at one position of the belt, from the bottom up."""

    @abstractmethod
    def _is_clutter(self, body: Body) -> bool:
        """Whether a coarse profile will do for it."""

    def problem(self, scan: twin.Measurement, grid: twin.Grid) -> twin.Problem:
        require_bragg(self, scan)
        plain = super().problem(scan, grid)
        portal = plain.operator.portal
        shadows = Shadows(portal, scan)
        slices = [self._bodies(shadows, step) for step in range(len(portal.slices))]
        if not any(slices):
            raise twin.DataError(
                "The transmission row shows no object that a quarter of the fans cross. Widen the fans; or, for an "
                "object too faint to cast a shadow, use 2dbsr."
            )
        fields: dict[str, Any] = attrs.asdict(plain, recurse=False) | {"labeller": _labelled}
        return _Problem(**fields, contents=Contents(portal, slices))

    def solve(self, problem: Any) -> Iterates:
        yield from self._fits(problem)
        yield from self._reconsidered(problem)
        for found, share in zip(problem.contents.found, problem.contents.shares(problem.grid), strict=True):
            _warn_of_doubts(found, on_grid=bool(share.any()))

    def _reconsidered(self, problem: Any) -> Iterates:
        """Further fits, if the first ones cast doubt on the bodies."""
        yield from ()

    def _fits(self, problem: Any) -> Iterates:
        """Each also fills in the problem's `contents`."""
        contents, q = problem.contents, problem.q
        strides = [_COARSE if any(self._is_clutter(each.body) for each in pieces) else 1 for pieces in contents.objects]
        reached = min(len(q), int(contents.portal.energies[-1] / HC * _widest_half_sine(contents.portal) / q[1]) + 1)
        axes = [q[:reached:stride] for stride in strides]
        unknowns = [_unknown(*each) for each in zip(contents.objects, axes, strides, strict=True)]
        starts = np.cumsum([0, *map(len, axes)])
        readings = list(self._readings(problem, strides, starts))
        if not readings:
            raise twin.DataError("No object lies on a line that the scatter detector sees. Move line=, or add rows.")
        fit = ProfileFit(readings, unknowns, contents.portal.pixel_x)
        shares = contents.shares(problem.grid)
        compton = np.concatenate(
            [
                _smooth_scatter(pieces, each.q)[1] * (not each.sharp)
                for pieces, each in zip(contents.objects, unknowns, strict=True)
            ]
        )
        for _ in range(self.iterations):
            fitted = fit.solve(self.threshold)
            fit.learn_noise(fitted)
            contents.evidence = [fit.evidence(at, fitted) for at in range(len(axes))]
            # Past the end of a short q axis there is scatter that the model lacks, so then only a lack is telling.
            found = fit.clutter_ratio(fitted)
            factor = float(np.clip(1, found / _COMPTON_RATIOS[1] * (reached < len(q)), found / _COMPTON_RATIOS[0]))
            contents.on_the_lines = [1.0 if each.sharp else factor for each in unknowns]
            coherent = np.maximum(fitted - factor * compton, 0)
            profiles, precision = (
                np.array(
                    [
                        np.interp(q, axis, part, right=0)
                        for axis, part in zip(axes, np.split(each, starts[1:-1]), strict=True)
                    ]
                )
                for each in (coherent, fit.measurable * fit.precision)
            )
            contents.found = [
                self._found(contents, at, axis, contents.evidence[at], q[precision[at] > 0])
                for at, axis in enumerate(axes)
            ]
            images = profiles.T.astype(np.float32) @ shares.reshape(len(axes), -1).astype(np.float32)
            yield images, {"dispersion": fit.dispersion, "background_error": fit.doubt}

    def _readings(self, problem: Any, strides: list[int], starts: Array) -> Iterator[Readings]:
        contents, portal = problem.contents, problem.contents.portal
        counts, usable = (each.reshape(portal.reading_shape) for each in (problem.data, problem.mask))
        totals = counts.sum(axis=(0, 1, 2), dtype=float)
        channels = np.flatnonzero(totals > 3e-3 * totals.max())
        for step, line in contents.lines_to_use([stride > 1 for stride in strides]):
            seen = [
                (at, piece)
                for at, pieces in enumerate(contents.objects)
                for piece in pieces
                if piece.step == step and contents.closeness(piece.body, line) > 0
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

    def _found(self, contents: Contents, at: int, q: Array, evidence: Evidence, measured: Array) -> Found:
        name, score, packing = match(q, evidence, self.library or kit.library("crystals"), self.least_score)
        pieces, heights = contents.objects[at], contents.portal.slices
        middles = np.array([[*piece.body.center, heights[piece.step]] for piece in pieces])
        x, y, z = np.average(middles, axis=0, weights=[piece.body.area for piece in pieces]).tolist()
        width, depth = np.max([np.ptp(piece.body.box, axis=0) for piece in pieces], axis=0).tolist()
        length = float(len(pieces) * np.ptp(heights) / max(len(heights) - 1, 1))
        low, high = measured[[0, -1]].tolist() if len(measured) else (0.0, 0.0)
        return Found(at + 1, name, score, packing, (x, y, z), (width, depth, length), (low, high))


def _widest_half_sine(portal: Portal) -> float:
    """No ray turns more than one that leaves along the fan's edge and ends on the far end of the detector."""
    across = max(portal.pixel_x.max() - portal.source_x.min(), portal.source_x.max() - portal.pixel_x.min())
    turn = portal.opening / 2 + np.arctan2(across, portal.pixel_y - portal.lines[-1])
    return float(np.sin(turn / 2))


def _smooth_scatter(pieces: list[Piece], q: Array) -> tuple[Array, Array]:
    """The coherent scatter of an object's atoms, were they independent, and their Compton scatter."""
    amounts = max(pieces, key=lambda piece: piece.body.area).body.amounts
    return (
        np.abs(amounts) @ [material.independent_profile(q) for material in basis()],
        np.maximum(amounts @ [material.incoherent_profile(q) for material in basis()], 0),
    )


def _unknown(pieces: list[Piece], q: Array, stride: int) -> Unknown:
    """Shadows say little of how deep wide clutter lies, so its Compton scatter is fitted too."""
    level, compton = _smooth_scatter(pieces, q)
    return Unknown(True, q, level, compton) if stride == 1 else Unknown(False, q, level + compton, 0 * compton)


def _warn_of_doubts(found: Found, *, on_grid: bool) -> None:
    if found.packing and not _PACKINGS[0] < found.packing < _PACKINGS[1]:
        warn(
            f"Object {found.number} scatters {found.packing:.2g} times as much as {found.material!r} does, so that "
            "name is in doubt. More energies, sources or columns give more of its peaks."
        )
    if on_grid and found.q_range[1] == 0:
        warn(f"Too few photons leave object {found.number} to measure its profile, so the map holds zero there.")


def _labelled(problem: Any, columns: Array) -> xr.Dataset:
    contents, grid, energy = problem.contents, problem.grid, float(problem.contents.portal.energies[-1])
    shares = contents.shares(grid)
    numbers = np.concatenate([1 - shares.sum(axis=0, keepdims=True), shares]).argmax(axis=0)
    return (
        attrs.evolve(problem, labeller=None)
        .labelled(columns)
        .assign(
            attenuation=grid.label(contents.attenuation(grid, energy), "1/mm", energy_keV=energy),
            object=grid.label(numbers, "", objects=listed(contents.found)),
        )
    )
