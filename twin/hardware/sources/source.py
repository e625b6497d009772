"""X-ray sources."""

from functools import cached_property

import numpy as np

from twin.base import frames
from twin.base.arrays import Array, Vector
from twin.base.component import Component, setting
from twin.base.promises import public
from twin.hardware.sources.collimators import Collimator
from twin.physics.materials import Material
from twin.physics.spectra import Spectrum


class BowTie(Component):
    """A filter whose thickness depends on the angle across the fan."""

    material: Material = setting(doc="What it is made of.")
    angles_deg: tuple[float, ...] = setting(doc="Rising fan angles. If none is negative, the profile is mirrored.")
    thickness: tuple[float, ...] = setting(doc="Path through it at each angle; linear between.", unit="mm", least=0)

    def _check(self) -> None:
        if not 0 < len(self.angles_deg) == len(self.thickness) or (np.diff(self.angles_deg) <= 0).any():
            self._refuse("needs rising angles, and one thickness for each.")

    def path(self, angle_deg: Array) -> Array:
        """The thickness met at each fan angle."""
        return np.interp(np.abs(angle_deg) if self.angles_deg[0] >= 0 else angle_deg, self.angles_deg, self.thickness)


@public("emitted_photons frame spot")
class Source(Component):
    """A spectrum emitted from a focal spot through a collimator. Give its output as `photons` or as `mas`."""

    spectrum: Spectrum = setting(doc="What it emits, after its flat filters.")
    position: Vector = setting(doc="Centre of the focal spot.", unit="mm")
    collimator: Collimator = setting(doc="The beam's shape.")
    direction: Vector | None = setting(default=None, doc="The beam's axis; by default, towards the origin.")
    up: Vector | None = setting(default=None, doc="The direction across a fan's plane; by default z.")
    photons: float | None = setting(
        default=None, doc="Photons per exposure, after filters and collimator.", above=0, most=1e24
    )
    mas: float | None = setting(default=None, doc="Tube charge per exposure.", unit="mAs", above=0, most=1e9)
    focal_spot: float | tuple[float, float] = setting(
        default=0.0, doc="Width and height of the spot.", unit="mm", least=0
    )
    bow_tie: BowTie | None = setting(default=None, doc="A shaped filter.")
    name: str = setting(default="", doc="Its name in paths and on the source axis.")

    def _check(self) -> None:
        if (self.photons is None) == (self.mas is None):
            self._refuse("give its output as either photons= or mas=, and leave the other None.")
        self.frame  # noqa: B018
        if self.mas is not None and not hasattr(self.spectrum, "kvp"):
            self._refuse("mas= needs a tube spectrum. Give the output of a line, isotope or table as photons=.")
        needs_distance = self.mas is not None or self.bow_tie is not None or any(self.spot)
        if self.collimator.parallel and needs_distance and self.distance == 0:
            self._refuse("a parallel beam from the origin needs its collimator's distance=.")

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

    def bow_tie_path(self, corners: Array) -> Array:
        """The bow-tie's thickness for points or directions like those of `Collimator.openings`."""
        if self.bow_tie is None:
            return np.zeros(corners.shape[:-1])
        depth = self.distance if self.collimator.parallel else corners[..., 2]
        return self.bow_tie.path(np.degrees(np.arctan2(corners[..., 0], depth)))

    @cached_property
    def past_bow_tie(self) -> Array:
        """The share of each energy that passes the bow-tie, averaged over the beam."""
        energies = self.spectrum.energies
        if self.bow_tie is None:
            return np.ones(len(energies))
        points, weights = self.collimator.spread(200_000)
        paths = self.bow_tie_path(points)
        share, edges = np.histogram(paths, 2048, weights=weights)
        mean_path = np.histogram(paths, edges, weights=weights * paths)[0][share > 0] / share[share > 0]
        passed = np.exp(-np.outer(self.bow_tie.material.attenuation(energies), mean_path))
        return passed @ share[share > 0] / share.sum()

    @cached_property
    def photons_before_bow_tie(self) -> Array:
        """Photons per exposure at each of the spectrum's energies, inside the collimator's openings."""
        weights = self.spectrum.weights
        if self.photons is not None:
            return weights * self.photons / (weights @ self.past_bow_tie)
        solid_angle = self.collimator.size / (self.distance**2 if self.collimator.parallel else 1)
        return weights * (self.mas or 0) * (self.spectrum.photons_per_mas or 0) * solid_angle

    @property
    def emitted_photons(self) -> float:
        """Photons that leave the source in one exposure."""
        return float(self.photons_before_bow_tie @ self.past_bow_tie)
