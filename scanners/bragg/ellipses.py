"""A slice as a few ellipses and rectangles, fitted to the transmission row.

The fans span too few angles for an image sharp enough: of a 20 mm ball of salt, only the outer millimetre lets photons
out. A few shapes are well determined by the same rays.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

import twin
from scanners.bragg.shadows import RAYS, Shadows, Slice, basis
from twin.kit import Array, warn

_SEARCH_STEP = 2.0  # mm
_FAINTEST = 0.03  # optical depth
_POOR_FIT = 0.05  # root mean square, in optical depth


class Simple(NamedTuple):
    """A `Body` that is an ellipse or a rectangle."""

    round: bool
    numbers: Array  # x, y, half-sizes in mm, and the angle in radians
    amounts: Array

    @property
    def area(self) -> float:
        return float(self.numbers[2] * self.numbers[3] * (np.pi if self.round else 4))

    @property
    def center(self) -> Array:
        return self.numbers[:2]

    @property
    def box(self) -> Array:
        a, b, angle = self.numbers[2:]
        parts = np.abs([[a * np.cos(angle), b * np.sin(angle)], [a * np.sin(angle), b * np.cos(angle)]])
        return self.center + np.outer((-1, 1), np.linalg.norm(parts, axis=1) if self.round else parts.sum(axis=1))

    def holds(self, x: Any, y: Any) -> Array:
        cx, cy, a, b, angle = self.numbers
        u = ((x - cx) * np.cos(angle) + (y - cy) * np.sin(angle)) / a
        v = ((y - cy) * np.cos(angle) - (x - cx) * np.sin(angle)) / b
        return u**2 + v**2 <= 1 if self.round else np.maximum(np.abs(u), np.abs(v)) <= 1

    def chords(self, rays: Array) -> Array:
        """Its length on rays (…, 4), each from (x, y) to (x, y)."""
        x, y, a, b, angle = self.numbers.tolist()
        placed: dict[str, Any] = {"material": basis()[0], "center": (x, y, 0), "rotation_deg": math.degrees(angle)}
        shape = (
            twin.Cylinder(radius=(a, b), height=1, **placed)
            if self.round
            else twin.Box(size=(2 * a, 2 * b, 1), **placed)
        )
        return shape.chords(rays[..., :2], rays[..., 2:])


def fitted_bodies(readings: Slice, most: int) -> list[Simple]:
    """Those of one slice, largest first."""
    hardest = readings.hardest
    outline = _Outline(
        readings.shadows, readings.passed[..., hardest], readings.usable[..., hardest], readings.floor[hardest]
    )
    if not (found := outline.bodies(most)):
        return []
    amounts = readings.amounts(found, [body.amounts[0] for body in found])
    return sorted(
        (body._replace(amounts=own) for body, own in zip(found, amounts, strict=True)), key=lambda body: -body.area
    )


class _Outline:
    """Adds one body at a time where the most attenuation is unexplained. Here `amounts` is an attenuation in 1/mm."""

    def __init__(self, shadows: Shadows, passed: Array, usable: Array, floor: float) -> None:
        self.shadows, self.passed, self.usable, self.floor = shadows, passed, usable, floor

    def _depth(self, bodies: list[Simple], rays: Array) -> Array:
        return sum((body.amounts[0] * body.chords(rays) for body in bodies), np.zeros(rays.shape[:-1]))

    def _residual(self, bodies: list[Simple]) -> Array:
        model = np.exp(-np.maximum(self._depth(bodies, self.shadows.rays), -5)).mean(axis=-1)
        return self.usable * np.log(np.hypot(model, self.floor) / np.hypot(self.passed, self.floor))

    def bodies(self, most: int) -> list[Simple]:
        found: list[Simple] = []
        residual = self._residual(found)
        while len(found) < most and (guess := self._guess(residual)) is not None:
            near = (
                guess._replace(numbers=guess.numbers + np.array([0, 0, 6, 20, 0])).chords(self.shadows.rays[:, :, 0])
                > 0
            )
            tried = [self._fitted([guess._replace(round=kind)], found, near, 40) for kind in (True, False)]
            better = [*found, *min(tried, key=lambda bodies: np.abs(self._residual([*found, *bodies])).sum())]
            if found:
                better = self._fitted(better, [], self.usable, 25)
            following = self._residual(better)
            if np.abs(residual).sum() - np.abs(following).sum() < 0.2 * np.abs(residual[near]).sum():
                break
            found, residual = better, following
        if found:
            found = self._fitted(found, [], self.usable, 25)
        self._warn_of_misfit(found)
        return found

    def _warn_of_misfit(self, found: list[Simple]) -> None:
        """Each shadow is judged by itself, since a small object's misfit would vanish in the mean over all rays."""
        residual = self._residual(found)
        noise = 1.5 * np.median(np.abs(np.diff(residual, axis=1)))
        shadows = [body.chords(self.shadows.rays).any(axis=-1) & self.usable for body in found]
        left = max(np.sqrt(np.mean(residual[rays] ** 2)) for rays in [self.usable, *shadows] if rays.any())
        if left > _POOR_FIT + noise:
            warn(
                f"{len(found)} ellipses and rectangles leave {left:.2g} of the optical depth in a shadow unexplained. "
                "One object may be listed as several, and profiles, packings and names may be wrong. "
                "Compare the map 'attenuation' with what you expect, or raise most_bodies."
            )

    def _guess(self, residual: Array) -> Simple | None:
        """The heaviest patch whose shadow nearly every source sees."""
        shadows, portal = self.shadows, self.shadows.portal
        x = np.arange(shadows.pixel_x.min(), shadows.pixel_x.max(), _SEARCH_STEP)
        y = portal.source_y + np.linspace(0.1, 0.9, 165) * (shadows.pixel_y - portal.source_y)
        stretch, order = (
            (shadows.pixel_y - portal.source_y) / (y[:, None] - portal.source_y),
            np.argsort(shadows.pixel_x),
        )
        views = []
        for at, row, lit in zip(portal.source_x, ndimage.median_filter(residual, (1, 3)), self.usable, strict=True):
            places, pixels = at + (x - at) * stretch, shadows.pixel_x[order]
            # A ray outside its fan has seen nothing, which is not the same as empty space.
            known = np.interp(places, pixels, lit[order], left=0, right=0) > 0.5
            views.append(np.where(known, np.interp(places, pixels, row[order]), np.inf))
        seen = np.isfinite(views).sum(axis=0)
        hull = np.where(
            seen >= max(len(views) / 4, 2), np.take_along_axis(np.sort(views, axis=0), seen[None] // 6, 0)[0], 0
        )
        if hull.max() < _FAINTEST:
            return None
        best: Any = 0, None, None
        for level in np.geomspace(0.7 * _FAINTEST, 0.7 * hull.max(), 16):
            for rows, columns in ndimage.find_objects(ndimage.label(hull > level)[0]):
                best = max(
                    best, (level * (columns.stop - columns.start), level, (rows, columns)), key=lambda each: each[0]
                )
        _, level, (rows, columns) = best
        patch = np.maximum(hull[rows, columns] - level, 0)
        center = np.average(x[columns], weights=patch.sum(axis=0)), np.average(y[rows], weights=patch.sum(axis=1))
        a = (np.ptp(x[columns]) + _SEARCH_STEP) / 2
        b = min(a, (np.ptp(y[rows]) + y[1] - y[0]) / 2)
        return Simple(True, np.array([*center, a, b, 0.0]), np.array([1.2 * level / (2 * b)]))

    def _fitted(self, free: list[Simple], fixed: list[Simple], chosen: Array, steps: int) -> list[Simple]:
        where = np.flatnonzero(chosen & self.usable)
        where = where[:: 1 + len(where) // 7000]
        if len(where) < 12:
            return free
        rays, passed = self.shadows.rays.reshape(-1, RAYS, 4)[where], self.passed.ravel()[where]
        behind = self._depth(fixed, rays)

        def bodies(values: Array) -> list[Simple]:
            return [Simple(body.round, own[:5], own[5:]) for body, own in zip(free, values.reshape(-1, 6), strict=True)]

        def passing(values: Array) -> Array:
            return np.exp(-np.maximum(behind + self._depth(bodies(values), rays), -5))

        def misfit(values: Array) -> Array:
            return np.log(np.hypot(passing(values).mean(axis=1), self.floor) / np.hypot(passed, self.floor))

        def slopes(values: Array) -> Array:
            each = passing(values)
            mean = each.mean(axis=1, keepdims=True)
            weights, columns = -each * mean / (RAYS * (mean**2 + self.floor**2)), []
            for body in bodies(values):
                lengths = body.chords(rays)
                # Steps of about a ray's spacing smooth the square root at a tangent.
                for nudge in np.diag([0.03, 0.03, 0.03, 0.03, 0.03 / body.numbers[2:4].max()]):
                    low, high = (body._replace(numbers=body.numbers + sign * nudge).chords(rays) for sign in (-1, 1))
                    columns.append(np.einsum("rs,rs->r", weights, high - low) * body.amounts[0] / (2 * nudge.sum()))
                columns.append(np.einsum("rs,rs->r", weights, lengths))
            return np.transpose(columns)

        start = np.concatenate([[*body.numbers, *body.amounts] for body in free])
        lowest = np.tile([-np.inf, -np.inf, 0.2, 0.2, -np.inf, -np.inf], len(free))
        scales = np.concatenate(
            [[*[0.2 * body.numbers[2:4].min()] * 4, 0.1, 0.2 * abs(body.amounts[0])] for body in free]
        )
        found = least_squares(
            misfit,
            start,
            slopes,
            (lowest, np.inf),
            x_scale=scales,
            loss="soft_l1",
            f_scale=0.02,
            max_nfev=steps,
            ftol=1e-4,
        )
        return bodies(found.x)
