"""How a source's spectrum depends on the direction: its bow-tie, the slant through its flat filters, and its anode."""

from functools import cached_property, lru_cache

import attrs
import numpy as np

from twin.base.arrays import Array, unit
from twin.base.component import Component, setting
from twin.base.given import Named, Numeric
from twin.hardware.sources.collimators import Collimator
from twin.hardware.sources.heel import TERMS, Heel, heel, tilt_steps
from twin.physics.attenuation_basis import AttenuationBasis
from twin.physics.materials import Material
from twin.physics.spectra import Spectrum, TubeSpectrum

BOW_TIE, SLANT, HEEL = range(3)  # the terms' places in `all_rates`; the heel's are the last
_TOLD_APART = 0.004  # the change of optical depth across a spectrum that makes it another one


class BowTie(Component):
    """A filter whose thickness depends on the angle across the fan.

    Give it to a `Source`, to spare the thin edges of an object some dose.

    Examples:
        >>> import scanners, twin
        >>> bow_tie = twin.BowTie(material="Al", angles_deg=(0, 10, 25), thickness=(1, 5, 30))
        >>> shaped = scanners.dual_energy_ct(geometry="fan").with_changes({"sources.bow_tie": bow_tie})
        >>> shaped.sources[0].bow_tie.thickness
        (1.0, 5.0, 30.0)
    """

    material: Named[Material] = setting(doc="What it is made of.")
    angles_deg: Numeric[tuple[float, ...]] = setting(
        doc="Rising fan angles. If none is negative, the profile is mirrored."
    )
    thickness: Numeric[tuple[float, ...]] = setting(
        doc="Path through it at each angle; linear between.", unit="mm", least=0
    )

    def _check(self) -> None:
        if not 0 < len(self.angles_deg) == len(self.thickness) or (np.diff(self.angles_deg) <= 0).any():
            self._refuse("needs rising angles, and one thickness for each.")

    def path(self, angle_deg: Array) -> Array:
        """The thickness met at each fan angle."""
        return np.interp(np.abs(angle_deg) if self.angles_deg[0] >= 0 else angle_deg, self.angles_deg, self.thickness)


@attrs.frozen(slots=False)
class Shading:
    """A ray has exp(−paths @ rates) of the photons of the bare central ray. Only terms that act are listed."""

    spectrum: Spectrum
    collimator: Collimator
    distance: float  # of a parallel beam's aperture; else 0
    bow_tie: BowTie | None
    flat_filters: bool
    anode_normal: tuple[float, ...] | None  # in the source's frame

    def _directions(self, corners: Array) -> Array:
        return unit(corners + np.array([0, 0, self.distance]))

    @cached_property
    def heel(self) -> Heel | None:
        if self.anode_normal is None or not isinstance(self.spectrum, TubeSpectrum):
            return None
        sines = self._directions(self.collimator.triangles[0].reshape(-1, 3)) @ self.anode_normal
        return heel(self.spectrum, *tilt_steps(self.spectrum, sines))

    @cached_property
    def _acting(self) -> Array:
        return np.flatnonzero([self.bow_tie is not None, self.flat_filters, *[self.heel is not None] * TERMS])

    def _filters(self) -> list[tuple[Material, float]]:
        return [(Material(name), depth) for name, depth in self.spectrum.filters.items() if self.flat_filters]

    @cached_property
    def all_rates(self) -> Array:
        """Of every term, acting or not, as (terms, energies)."""
        energies = self.spectrum.energies
        rates = np.zeros((HEEL + TERMS, len(energies)))
        if self.bow_tie is not None:
            rates[BOW_TIE] = self.bow_tie.material.attenuation(energies)
        rates[SLANT] = sum(depth * material.attenuation(energies) for material, depth in self._filters())
        if self.heel is not None:
            rates[HEEL:] = self.heel.rates
        return rates

    @property
    def rates(self) -> Array:
        """As (terms, energies)."""
        return self.all_rates[self._acting]

    def paths(self, corners: Array) -> Array:
        """As (…, terms), for points or directions like those of `Collimator.openings`."""
        found = [np.zeros((*corners.shape[:-1], 0))]
        if self.bow_tie is not None:
            angles = np.arctan2(corners[..., :1], corners[..., 2:] + self.distance)
            found.append(self.bow_tie.path(np.degrees(angles)))
        if self.flat_filters:
            found.append(1 / np.maximum(self._directions(corners)[..., 2:], 1e-3) - 1)
        if self.heel is not None:
            found.append(self.heel.at(self._directions(corners) @ self.anode_normal))
        return np.concatenate(found, axis=-1)

    def passing(self, paths: Array) -> Array:
        """As (…, energies)."""
        return np.exp(-paths @ self.rates)

    def kinds(self, paths: Array) -> Array:
        """Paths, rounded so that rays of much the same spectrum get the same."""
        return np.where(self._acting == BOW_TIE, (100 * paths).round(), self.told_apart(paths, self.rates))

    def told_apart(self, paths: Array, rates: Array) -> Array:
        """The same for paths through any filters, whose `rates` are (filters, energies)."""
        # The softest photons would set the spread, though none of them passes.
        weights, kept = self.spectrum.weights, self.spectrum.weights > 1e-4 * self.spectrum.weights.max()
        spreads = np.sqrt((rates - (rates @ weights)[:, None]) ** 2 @ (weights * kept))
        return (paths * spreads / _TOLD_APART).round()

    def in_basis(self, basis: AttenuationBasis) -> Array:
        """Each term's rate as a constant and then a basis's coefficients, (terms, 1 + functions)."""
        found = np.zeros((HEEL + TERMS, 1 + len(basis)))
        if self.bow_tie is not None:
            found[BOW_TIE, 1:] = basis.coefficients(self.bow_tie.material)
        found[SLANT, 1:] = sum(depth * basis.coefficients(material) for material, depth in self._filters())
        if self.heel is not None:
            found[HEEL:] = basis.fitted(self.spectrum.energies, self.spectrum.weights, self.heel.rates)
        return found[self._acting]

    @property
    def mean_passing(self) -> Array:
        """At each energy, averaged over the beam."""
        return _mean_passing(self) if len(self._acting) else np.ones(len(self.spectrum.energies))


@lru_cache(maxsize=64)
def _mean_passing(shading: Shading) -> Array:
    """Rays of much the same optical depth go together."""
    points, weights = shading.collimator.spread(20_000 if shading.bow_tie is None else 200_000)
    paths = shading.paths(points)
    depths = paths @ (shading.rates @ shading.spectrum.weights)
    depths = np.minimum(depths, depths.min() + 20)
    share, edges = np.histogram(depths, 2048, weights=weights)
    sums = np.column_stack([np.histogram(depths, edges, weights=weights * path)[0] for path in paths.T])
    return share[share > 0] @ shading.passing(sums[share > 0] / share[share > 0, None]) / share.sum()
