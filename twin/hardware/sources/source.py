"""X-ray sources."""

from functools import cached_property
from os import PathLike
from typing import Literal

import numpy as np

from twin.base import frames
from twin.base.arrays import Array, Vector
from twin.base.component import Component, setting
from twin.base.given import Given, Numeric
from twin.base.promises import public
from twin.hardware.sources.collimators import Collimator
from twin.hardware.sources.focal_spot import FocalSpot, PowerLimit
from twin.hardware.sources.shading import BowTie, Shading
from twin.physics.spectra import IsotopeSpectrum, Spectrum, TubeSpectrum

_WIDEST_FLAT_DEG = 80.0  # from the axis. A wider beam needs a filter that bends round it


@public("emitted_photons frame intensity spot")
class Source(Component):
    """A spectrum emitted from a focal spot through a collimator. Give its output as `photons` or as `mas`.

    Examples:
        >>> import twin
        >>> tube = twin.Source(
        ...     spectrum=twin.Spectrum.tube(120, filters={"Al": 3}),
        ...     position=(0, -500, 0),
        ...     collimator=twin.FanBeam(opening_deg=30, thickness_deg=0.5),
        ...     mas=0.5,
        ... )
        >>> f"{tube.emitted_photons:.0e} photons in each exposure"
        '8e+09 photons in each exposure'
    """

    spectrum: Given[Spectrum, Spectrum | str | PathLike[str]] = setting(doc="What it emits, after its flat filters.")
    position: Numeric[Vector] = setting(doc="Centre of the focal spot.", unit="mm")
    collimator: Collimator = setting(doc="The beam's shape.")
    direction: Numeric[Vector | None] = setting(default=None, doc="The beam's axis; by default, towards the origin.")
    up: Numeric[Vector | None] = setting(default=None, doc="The direction across a fan's plane; by default z.")
    photons: float | None = setting(
        default=None, doc="Photons per exposure, after filters and collimator.", above=0, most=1e24
    )
    mas: float | None = setting(default=None, doc="Tube charge per exposure.", unit="mAs", above=0, most=1e9)
    focal_spot: Numeric[float | tuple[float, float]] = setting(
        default=0.0, doc="Width and height of the spot; of a Gaussian, at half its peak.", unit="mm", least=0
    )
    bow_tie: BowTie | None = setting(default=None, doc="A shaped filter.")
    name: str = setting(default="", doc="Its name in paths and on the source axis.")
    spot_shape: Numeric[Literal["uniform", "gaussian"] | np.ndarray] = setting(
        default="uniform",
        doc="How the spot's brightness is spread. An array is a picture (up, right) that spans focal_spot.",
    )
    off_focus: float = setting(
        default=0.0, doc="The share of the photons that start outside the spot.", least=0, most=0.9
    )
    off_focus_size: float = setting(
        default=20.0, doc="The diameter of the disc that they come from.", unit="mm", above=0
    )
    anode_side: Numeric[Vector | None] = setting(
        default=None, doc="The way from the cathode to the anode, for the heel effect."
    )
    flat_filters: bool | None = setting(
        default=None,
        doc="Whether slanted rays cross more of the filters; by default so, but not for isotopes or beams over 160°.",
    )
    power_limit: PowerLimit | None = setting(default=None, doc="What the tube takes, by the size of its spot.")

    def _check(self) -> None:
        self._check_spot()
        if (self.photons is None) == (self.mas is None):
            self._refuse("give its output as either photons= or mas=, and leave the other None.")
        self.frame  # noqa: B018
        if self.mas is not None and not hasattr(self.spectrum, "kvp"):
            self._refuse("mas= needs a tube spectrum. Give the output of a line, isotope or table as photons=.")
        needs_distance = self.mas is not None or self.bow_tie is not None or self.anode_side or any(self.emitter.extent)
        if self.collimator.parallel and needs_distance and self.distance == 0:
            self._refuse("a parallel beam from the origin needs its collimator's distance=.")
        if self.flat_filters and self._widest_deg > _WIDEST_FLAT_DEG:
            self._refuse(f"no flat filter covers a beam that reaches {self._widest_deg:.0f}° from its axis.")
        self._anode_normal  # noqa: B018

    def _check_spot(self) -> None:
        if isinstance(picture := self.spot_shape, np.ndarray):
            if picture.ndim != 2 or picture.min(initial=0) < 0 or not picture.sum() > 0:
                self._refuse("a measured spot_shape is a picture (up, right) with some brightness, and none below 0.")
            if not self.spot.all():
                self._refuse("give the width and height of the measured picture as focal_spot=.")
        if self.power_limit is not None and not (isinstance(self.spectrum, TubeSpectrum) and self.spot.all()):
            self._refuse("power_limit= needs a tube spectrum, and a focal_spot= above 0.")

    @cached_property
    def _anode_normal(self) -> tuple[float, ...] | None:
        if self.anode_side is None:
            return None
        if not isinstance(tube := self.spectrum, TubeSpectrum) or tube.transmission_target is not None:
            self._refuse("anode_side= needs the spectrum of a tube with a thick anode.")
        side = self.frame[:2] @ frames.direction(self.anode_side, "Source.anode_side")
        if np.linalg.norm(side) < 0.1:
            self._refuse("anode_side= must point across the beam, and not along it.")
        angle = np.radians(tube.anode_angle_deg)
        return (*(-np.cos(angle) * side / np.linalg.norm(side)).tolist(), float(np.sin(angle)))

    @property
    def _widest_deg(self) -> float:
        if self.collimator.parallel:
            return 0.0
        return float(np.degrees(np.arccos(self.collimator.triangles[0][..., 2].min().clip(-1, 1))))

    @cached_property
    def frame(self) -> Array:
        """Rows right, up and forward."""
        axis = np.negative(self.position) if self.direction is None else self.direction
        what = "A Source at the origin, without direction=," if self.direction is None else "Source.direction"
        return frames.looking_along(frames.direction(axis, what), self.up, "Source")

    @property
    def spot(self) -> Array:
        """The focal spot's width and height."""
        return np.broadcast_to(self.focal_spot, 2)

    @property
    def distance(self) -> float:
        """For a parallel beam, how far its aperture is from the focal spot."""
        return getattr(self.collimator, "distance", None) or float(np.linalg.norm(self.position))

    @property
    def emitter(self) -> FocalSpot:
        shape = self.spot_shape if isinstance(self.spot_shape, str) else self.spot_shape.astype(float)
        return FocalSpot(self.spot, shape, self.off_focus, self.off_focus_size)

    @cached_property
    def shading(self) -> Shading:
        flat = not isinstance(self.spectrum, IsotopeSpectrum) if self.flat_filters is None else self.flat_filters
        flat = flat and any(self.spectrum.filters.values()) and 0.1 < self._widest_deg <= _WIDEST_FLAT_DEG
        distance = self.distance * self.collimator.parallel
        return Shading(self.spectrum, self.collimator, distance, self.bow_tie, flat, self._anode_normal)

    @cached_property
    def photons_before_shading(self) -> Array:
        """Photons per exposure at each of the spectrum's energies, inside the collimator's openings."""
        weights = self.spectrum.weights
        if self.photons is not None:
            if (passing := weights @ self.shading.mean_passing) < 1e-15 and self.anode_side is not None:
                self._refuse("its whole beam lies behind the anode's face. Check anode_side= and the collimator.")
            return weights * self.photons / passing
        solid_angle = self.collimator.size / (self.distance**2 if self.collimator.parallel else 1)
        return weights * (self.mas or 0) * (self.spectrum.photons_per_mas or 0) * solid_angle

    @property
    def emitted_photons(self) -> float:
        """Photons that leave the source in one exposure."""
        return float(self.photons_before_shading @ self.shading.mean_passing)

    def intensity(self, corners: Array) -> Array:
        """Photons per exposure and sr at each energy, as (…, energies); per mm² in a parallel beam.

        `corners` (…, 3) are like those of `Collimator.openings`, and are taken to lie inside an opening.
        """
        passing = self.shading.passing(self.shading.paths(np.asarray(corners, float)))
        return self.photons_before_shading / self.collimator.size * passing

    @property
    def tube_load(self) -> float | None:
        """The energy that one exposure puts into the anode, in J; None if this is no tube."""
        if not hasattr(self.spectrum, "kvp"):  # as for mas=, a user's own spectrum may be a tube's
            return None
        mas = self.mas or self.emitted_photons / self.with_changes({"mas": 1.0, "photons": None}).emitted_photons
        return mas * self.spectrum.kvp

    def power_share(self, exposure_time: float) -> float:
        """The tube's power during an exposure, over its limit; 0 without one."""
        return (self.tube_load or 0) / exposure_time / self.power_limit.for_spot(self.spot) if self.power_limit else 0.0

    def may_light(self, local: Array) -> Array:
        """A quick, generous test of pixels (n, 3, 3): their centres and two edges, in the beam's frame."""
        corners, extent = self.collimator.triangles[0].reshape(-1, 3), self.emitter.extent
        size = np.abs(local[:, 1:, :2]).sum(axis=1) + extent
        depth = np.abs(local[:, 0, 2:]) + np.abs(local[:, 1:, 2:]).sum(axis=1)
        if self.collimator.parallel:
            reach = np.abs(corners[:, :2]).max(axis=0) + extent * depth / (self.distance or 1)
        elif corners[:, 2].min() > 0.01:
            reach = np.abs(corners[:, :2] / corners[:, 2:]).max(axis=0) * depth
        else:
            return np.ones(len(local), bool)
        return (np.abs(local[:, 0, :2]) <= reach + size).all(axis=1)
