"""The transmission row's readings, and what they say of the bodies in one slice."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.optimize import least_squares

import twin
from scanners.bragg.portal import Portal
from twin.kit import Array

RAYS = 4  # across a pixel
_LEAST_DEVIATION = 0.01  # of an optical depth: what grids and a single energy leave unexplained


@cache
def basis() -> tuple[twin.Material, twin.Material]:
    """Two materials whose mixtures give the attenuation of anything without a K edge in the spectrum."""
    return twin.Material("polyethylene"), twin.Material("calcium")


class Body(Protocol):
    """Part of a slice. It lies on top of earlier ones, and adds to their attenuation."""

    @property
    def amounts(self) -> Array:
        """Of the basis materials, that it adds."""

    @property
    def area(self) -> float: ...

    @property
    def center(self) -> Array: ...

    @property
    def box(self) -> Array:
        """Its lowest and highest (x, y)."""

    def holds(self, x: Any, y: Any) -> Array:
        """How much of it there is at these points; 1 inside an even body."""

    def chords(self, rays: Array) -> Array:
        """The integral of that along rays (…, 4), each from (x, y) to (x, y)."""


def attenuation_of(body: Body, energies: Array) -> Array:
    return body.amounts @ [material.attenuation(energies) for material in basis()]


def rays_between(*ends: Any) -> Array:
    """Starts' x and y, then ends' x and y, broadcast into rays."""
    return np.stack(np.broadcast_arrays(*ends), axis=-1).astype(float, copy=False)


class Depths(NamedTuple):
    """One slice at one energy. The arrays are (sources, columns)."""

    rays: Array  # (sources, columns, across a pixel, 4)
    spacing: float  # between pixels' rays, half-way to the sources
    passed: Array
    usable: Array
    floor: float  # below it, scatter and noise rule a reading
    noise: Array  # the deviation of `passed`

    @property
    def middles(self) -> Array:
        """One ray for each pixel."""
        return self.rays.mean(axis=2)

    @property
    def values(self) -> Array:
        """Optical depths, which level off at the floor."""
        return -np.log(np.hypot(self.passed, self.floor))

    @property
    def opaque(self) -> Array:
        return self.passed < self.floor

    @property
    def deviations(self) -> Array:
        relative = np.hypot(self.noise, self.floor / 3) / np.hypot(self.passed, self.floor)
        return np.where(self.usable, np.hypot(_LEAST_DEVIATION, relative), np.inf)


class Shadows:
    """The transmission row."""

    def __init__(self, portal: Portal, scan: twin.Measurement) -> None:
        self.portal, self.scan = portal, scan
        self.detector = next((each for each in scan.scanner.detectors if self._in_plane(each)), None)
        if self.detector is None:
            raise twin.SettingError(
                "This method needs a transmission row: a Panel of one row in the fans' plane, facing −y, "
                "with energy bins. Add one, as in bragg_scatter(), or use 2dbsr or ftv."
            )
        centers, across, _ = self.detector.layout.pixels
        self.pixel_x, self.pixel_y = centers[:, 0], float(centers[0, 1])
        spots = self.pixel_x[:, None] + ((np.arange(RAYS) + 0.5) / RAYS - 0.5) * across[0, 0]
        self.rays = rays_between(portal.source_x[:, None, None], portal.source_y, spots, self.pixel_y)
        passing = np.exp(-scan.scanner.medium.attenuation(portal.energies) * (self.pixel_y - portal.source_y))
        self.mixing = (portal.spectrum.weights * passing)[:, None] * self.detector.chain.matrix(portal.energies)

    def _in_plane(self, detector: twin.Detector) -> bool:
        layout, channels = detector.layout, detector.chain.channels
        return (
            isinstance(layout, twin.Panel)
            and layout.shape[0] == 1
            and np.allclose(layout.pixels.normals, (0, -1, 0))
            and abs(layout.pixels.centers[0, 2]) < abs(layout.pixels.upward[0, 2]) / 2
            and channels is not None
            and len(channels[1]) > 1
        )


class Slice:
    """The row's readings at one position of the belt. The arrays are (sources, columns, channels).

    scatter: the share of a typical reading that may be scatter.
    """

    def __init__(self, shadows: Shadows, step: int, scatter: float) -> None:
        assert shadows.detector is not None
        self.shadows, name, scan = shadows, shadows.detector.name, shadows.scan
        counts, air = (scan.flat(name, each[name])[shadows.portal.exposure[step]] for each in (scan.counts, scan.air))
        self.usable = usable = np.isfinite(counts) & (air > 0) & shadows.detector.chain.pixel_map.working[:, None]
        if not usable.any():
            raise twin.DataError(f"Detector {name!r} has no usable reading. Check its faults and its air scan.")
        self._air = np.where(usable, air, 1)
        self.passed = np.where(usable, np.maximum(counts, 0) / self._air, 1)
        # Below this floor, scatter and noise rule the reading. Data and model both level off there.
        bright = (air * usable).sum(axis=(0, 1)) / np.maximum(usable.sum(axis=(0, 1)), 1)
        self.floor = scatter * np.quantile(self.passed, 0.3, axis=(0, 1)) + 1e-5 + 400 / np.maximum(bright, 1e-9)
        self.hardest = int(np.flatnonzero(bright > 0.1 * bright.max())[-1])
        self._shares = shadows.mixing / np.maximum(shadows.mixing.sum(axis=0), 1e-300)

    def attenuation(self, material: twin.Material) -> float:
        """As `depths` has it."""
        return float(material.attenuation(self.shadows.portal.energies) @ self._shares[:, self.hardest])

    def depths(self) -> Depths:
        """In the hardest channel that is bright."""
        passed, usable, air = (each[..., self.hardest] for each in (self.passed, self.usable, self._air))
        across = self.shadows.pixel_x
        spacing = float(np.ptp(across)) / max(len(across) - 1, 1) / 2
        return Depths(self.shadows.rays, spacing, passed, usable, self.floor[self.hardest], np.sqrt(passed / air))

    def amounts(self, bodies: Sequence[Body], attenuations: Sequence[float]) -> Array:
        """Outlines come from one energy. All channels together give each body's two amounts, as (bodies, 2)."""
        lengths = np.stack([body.chords(self.shadows.rays) for body in bodies], axis=-1).reshape(-1, RAYS, len(bodies))
        passed, usable = (each.reshape(len(lengths), -1) for each in (self.passed, self.usable))
        lit = passed[:, self.hardest] > self.floor[self.hardest]
        crossing = [np.flatnonzero(each * lit) for each in lengths.max(axis=1).T]
        some = np.unique(np.concatenate([rays[:: 1 + len(rays) // 600] for rays in crossing]))
        lengths, passed, usable = lengths[some], passed[some], usable[some]
        per_amount = np.array([material.attenuation(self.shadows.portal.energies) for material in basis()])

        def misfit(amounts: Array) -> Array:
            depth = np.maximum(lengths @ amounts.reshape(len(bodies), -1) @ per_amount, -5)
            model = np.exp(-depth).mean(axis=1) @ self._shares
            return (usable * np.log(np.hypot(model, self.floor) / np.hypot(passed, self.floor))).ravel()

        start = np.outer(attenuations, [1 / len(basis()) / self.attenuation(each) for each in basis()])
        fitted = least_squares(
            misfit, start.ravel(), x_scale="jac", loss="soft_l1", f_scale=0.02, max_nfev=25, ftol=1e-4
        )
        return fitted.x.reshape(len(bodies), -1)
