"""The recommended method: even objects of any shape, in surroundings that are free on a grid."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

import twin
from scanners.bragg import polygons
from scanners.bragg.by_object import ObjectByObject
from scanners.bragg.first_image import Image, first_image
from scanners.bragg.outline_fit import fitted_regions
from scanners.bragg.polygons import Packed
from scanners.bragg.profiles import Evidence
from scanners.bragg.shadows import Body, Depths, Shadows, Slice, basis
from twin.kit import Array, Iterates, warn

_SCATTER = 2e-3  # of a typical reading
_FAINTEST = 0.03  # the optical depth below which there are no surroundings
_ONE_CRYSTAL = 0.97  # the score below which an object may be two
_PLAIN = 7.0  # deviations of the noise, by which peaks must stand out
_FEWEST_DEGREES = 35.0  # between the rays through an object
_POOR_FIT = 0.05  # in optical depth


@attrs.frozen(slots=False, eq=False)
class Outlined:
    """A `Body` within an outline, less what later ones cover."""

    outlines: list[Array]  # its own, and then those
    amounts: Array

    @cached_property
    def _shown(self) -> Array:
        """Points spread evenly over the box, of which these are in it."""
        corners = self.outlines[0]
        x, y = np.meshgrid(*np.linspace(corners.min(axis=0), corners.max(axis=0), 201)[1::2].T)
        inside = self.holds(x, y)
        return np.column_stack([x[inside], y[inside]]) if inside.any() else corners.mean(axis=0, keepdims=True)

    @property
    def area(self) -> float:
        return float(len(self._shown) * np.ptp(self.outlines[0], axis=0).prod() / 100**2)

    @property
    def center(self) -> Array:
        return self._shown.mean(axis=0)

    @property
    def box(self) -> Array:
        cell = np.ptp(self.outlines[0], axis=0) / 200
        return np.array([self._shown.min(axis=0) - cell, self._shown.max(axis=0) + cell])

    def holds(self, x: Any, y: Any) -> Array:
        return Packed.of(self.outlines).on_top(x, y) == 0

    def chords(self, rays: Array) -> Array:
        return Packed.of(self.outlines).lengths(rays)[..., 0]

    def halves(self) -> list[Body]:
        (own, *later), part = self.outlines, polygons.beyond_waist(self.outlines[0])
        return [Outlined([own, part, *later], self.amounts), Outlined([part, *later], self.amounts)]


@attrs.frozen(eq=False)
class Diffuse:
    """A `Body` whose density is free on a grid. It is 1 where most of the matter is."""

    image: Image
    amounts: Array

    @property
    def area(self) -> float:
        return float(self.image.values.sum() * self.image.patch.step**2)

    @property
    def center(self) -> Array:
        return np.array([(axis * self.image.values).sum() for axis in self.image.patch.axes]) / self.image.values.sum()

    @property
    def box(self) -> Array:
        return self.image.patch.box(self.image.values > 0.1)

    def holds(self, x: Any, y: Any) -> Array:
        return self.image.patch.at(self.image.values, x, y)

    def chords(self, rays: Array) -> Array:
        return self.image.patch.integrals(self.image.values, rays)


class Outlines(ObjectByObject):
    """Objects of any shape, corrected for attenuation and background, each with a profile and a name.

    The transmission row gives attenuation on a grid. Its dense parts are cut into even objects, whose outlines then
    follow the readings freely. All voxels of an object share one profile. The looser matter stays on the grid.

    Examples:
        >>> import phantoms, scanners.bragg, twin
        >>> scanner = scanners.bragg_scatter(sources=7, columns=150).with_changes({"model.q_count": 40})
        >>> ball = phantoms.parcel(materials=("graphite",), centers=(0.0,), clutter=0)
        >>> scan = scanner.acquire(ball, twin.Analytic(scatter_points=256), seed=0)
        >>> "q" in scanners.bragg.Outlines(points=64, iterations=1).reconstruct(scan).maps["scatter"].dims
        True
    """

    least_density: float = twin.setting(
        default=0.35, doc="What attenuates less than water of this density is clutter.", unit="g/cm³", above=0
    )
    widest: float | None = twin.setting(
        default=None, doc="A wider object gets a coarse profile, as clutter does.", unit="mm", above=0
    )

    def _bodies(self, shadows: Shadows, step: int) -> list[Body]:
        readings = Slice(shadows, step, _SCATTER)
        depths, least = readings.depths(), readings.attenuation(twin.Material("water", self.least_density))
        around, images = first_image(depths, least)
        regions, unexplained = fitted_regions(depths, around, images, least, self.most_bodies)
        if unexplained > _POOR_FIT:
            warn(
                f"{len(regions)} even objects leave {unexplained:.2g} of the optical depth in a shadow unexplained, so "
                "their profiles, packings and names may be wrong. Compare the map 'attenuation' with what you expect, "
                "or raise most_bodies."
            )
        corners, values = [each.corners for each in regions], [each.value for each in regions]
        bodies: list[Any] = [
            Outlined([own, *polygons.meeting(own, corners[at + 1 :])], np.zeros(2)) for at, own in enumerate(corners)
        ]
        # A hollow only cuts its shell.
        bodies, values = (
            [each for each, value in zip(own, values, strict=True) if value > least / 3] for own in (bodies, values)
        )
        for body in bodies:
            _warn_of_few_angles(body, depths)
        if np.quantile(around.integrals(), 0.95) > _FAINTEST:
            usual = float((around.values**2).sum() / around.values.sum())
            clutter = Diffuse(Image(around.patch, around.values / usual), np.zeros(2))
            every = _with_amounts([clutter, *bodies], [usual, *values], readings)
            # The coarse grid takes up a little of what the outlines miss, and that is no clutter.
            if _casts_a_shadow(every[0], readings):
                return every
        return _with_amounts(bodies, values, readings) if bodies else []

    def _is_clutter(self, body: Body) -> bool:
        return isinstance(body, Diffuse) or bool(np.ptp(body.box[:, 0]) > (self.widest or np.inf))

    def _reconsidered(self, problem: Any) -> Iterates:
        """Objects that touch, and that attenuate alike or are opaque, cast one shadow. Their peaks tell them apart."""
        contents, first = problem.contents, attrs.evolve(problem.contents)
        chosen = [
            at
            for at, (pieces, found, evidence) in enumerate(zip(first.objects, first.found, first.evidence, strict=True))
            if not any(self._is_clutter(each.body) for each in pieces)
            and found.score < _ONE_CRYSTAL
            and evidence.gain(evidence.fitted) > _PLAIN**2
        ]
        while chosen:
            contents.become(first.divided(dict.fromkeys(chosen, Outlined.halves)))
            *_, last = self._fits(problem)
            halves = zip(chosen, contents.evidence[len(first.objects) :], strict=True)
            if (kept := [at for at, other in halves if _differ(contents.evidence[at], other)]) == chosen:
                yield last
                return
            chosen = kept
        contents.become(first)


def _with_amounts(bodies: list[Any], attenuations: list[float], readings: Slice) -> list[Any]:
    amounts = readings.amounts(bodies, attenuations)
    return [attrs.evolve(body, amounts=own) for body, own in zip(bodies, amounts, strict=True)]


def _casts_a_shadow(body: Diffuse, readings: Slice) -> bool:
    attenuation = body.amounts @ [readings.attenuation(each) for each in basis()]
    return bool(attenuation * np.quantile(body.chords(readings.depths().middles), 0.95) > _FAINTEST)


def _warn_of_few_angles(body: Outlined, depths: Depths) -> None:
    x0, y0, x1, y1 = depths.middles[depths.usable & (body.chords(depths.middles) > 0)].T
    if len(x0) and (span := np.degrees(np.ptp(np.arctan2(x1 - x0, y1 - y0)))) < _FEWEST_DEGREES:
        warn(
            f"The rays through the object at x = {body.center[0]:.0f} mm span only {span:.0f}°, which does not fix a "
            "free outline. Its depth, attenuation and packing may be far off. Widen the fans, or use segments."
        )


def _differ(one: Evidence, other: Evidence) -> bool:
    """Whether both have plain peaks, and each one's profile explains under half of the other's."""
    return all(
        own.gain(own.fitted) > max(_PLAIN**2, 2 * own.gain(rival.fitted)) for own, rival in ((one, other), (other, one))
    )
