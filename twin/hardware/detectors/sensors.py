"""What a photon leaves in a slab of sensor, at normal incidence."""

from typing import NamedTuple

import numpy as np
from scipy.special import expn

from twin.base.arrays import Array
from twin.base.component import Component, setting
from twin.base.memo import by_energies
from twin.physics import atoms
from twin.physics.constants import ELECTRON_ENERGY, LOWEST_ENERGY
from twin.physics.materials import Material

_ANGLES = 16  # bands of the Compton angle
_DEPTHS = np.polynomial.legendre.leggauss(24)


class Deposits(NamedTuple):
    """Outcomes for each incident energy, all (energies, outcomes): a deposit between `low` and `high` keV."""

    probability: Array
    low: Array
    high: Array

    def moment(self, order: int) -> Array:
        """The mean of the deposit (order 1) or of its square (order 2), per incident photon."""
        middle, spread = (self.low + self.high) / 2, self.high - self.low
        return (self.probability * (middle if order == 1 else middle**2 + spread**2 / 12)).sum(axis=1)


def complete_absorption(energies: Array) -> Deposits:
    """Every photon leaves all of its energy."""
    return Deposits(np.ones((len(energies), 1)), energies[:, None], energies[:, None])


class Sensor(Component):
    """A wide slab. It absorbs some photons whole; from others a K X-ray or a Compton photon escapes."""

    material: Material = setting(doc="Such as CdTe, CZT, CsI, GOS or germanium.")
    thickness: float = setting(doc="Depth along the beam.", unit="mm", above=0)
    escape: bool = setting(default=True, doc="Whether K X-rays and Compton photons may leave it.")

    def _check(self) -> None:
        if self.material.density == 0:
            self._refuse("a vacuum absorbs nothing. Choose a material such as 'CdTe'.")

    def _stopping(self, energies: Array) -> Array:
        """Attenuation without coherent scatter, which deposits nothing and barely turns the photon."""
        energies = np.maximum(energies, LOWEST_ENERGY)
        return self.material.attenuation(energies) - self.material.attenuation(energies, "coherent")

    def passing(self, energies: Array) -> Array:
        """The share of photons that come out of the back unchanged."""
        return np.exp(-self._stopping(energies) * self.thickness)

    @by_energies(16)
    def deposits(self, energies: Array) -> Deposits:
        stopping = self._stopping(energies)
        interacting = -np.expm1(-stopping * self.thickness)
        whole = energies[:, None]
        if not self.escape:
            return Deposits(interacting[:, None], whole, whole)
        # Depths of the first interaction, at equal steps of its probability.
        shares, weights = (_DEPTHS[0] + 1) / 2, _DEPTHS[1] / 2
        depths = -np.log1p(-np.outer(interacting, shares)) / stopping[:, None]
        per_attenuation = (interacting / stopping)[:, None]

        lines, emitting = atoms.k_emission(self.material, energies)
        line_stopping = self._stopping(lines)[:, None]
        leaving = expn(2, line_stopping * depths[:, None]) + expn(2, line_stopping * (self.thickness - depths[:, None]))
        k_escape = per_attenuation * emitting * (leaving @ weights) / 2
        after_k = np.maximum(whole - lines, 0)

        edges = np.linspace(1, -1, _ANGLES + 1)
        cosines = (edges[1:] + edges[:-1]) / 2
        recoil = whole * (1 - atoms.compton_shift(whole, edges))
        angular = atoms.compton_by_angle(self.material, whole, cosines)
        scattering = self.material.attenuation(energies, "compton")[:, None] * angular / angular.sum(axis=1)[:, None]
        to_surface = np.where(cosines[:, None] > 0, self.thickness - depths[:, None], depths[:, None])
        scattered = whole - (recoil[:, 1:] + recoil[:, :-1]) / 2
        recapture = self.material.attenuation(np.maximum(scattered, LOWEST_ENERGY), "photoelectric")
        leaving = np.exp(-(recapture / np.abs(cosines))[..., None] * to_surface) @ weights
        # An escaping photon may scatter again first, which adds its mean recoil to the deposit.
        again = self.material.attenuation(np.maximum(scattered, LOWEST_ENERGY), "compton")
        chance = 1 - np.exp(-((recapture + again) / np.abs(cosines))[..., None] * to_surface) @ weights / np.maximum(
            leaving, 1e-300
        )
        more = np.clip(chance, 0, 1) * scattered**2 / (ELECTRON_ENERGY + 2 * scattered)
        compton_escape = per_attenuation * scattering * leaving

        absorbed = interacting - k_escape.sum(axis=1) - compton_escape.sum(axis=1)
        return Deposits(
            np.column_stack([absorbed, k_escape, compton_escape]),
            np.column_stack([whole, after_k, recoil[:, :-1] + more]),
            np.column_stack([whole, after_k, recoil[:, 1:] + more]),
        )
