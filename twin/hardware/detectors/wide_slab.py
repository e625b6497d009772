"""What a photon leaves in a slab that has no pixels, at normal incidence, in closed form."""

import numpy as np
from scipy.special import expn

from twin.base.arrays import Array
from twin.base.memo import by_energies
from twin.hardware.detectors.deposits import Deposits, complete_absorption
from twin.hardware.detectors.sensors import Sensor
from twin.physics import atoms
from twin.physics.constants import ELECTRON_ENERGY, LOWEST_ENERGY

_ANGLES = 16  # bands of the Compton angle
_DEPTHS = np.polynomial.legendre.leggauss(24)


def slab_deposits(sensor: Sensor | None, energies: Array) -> Deposits:
    """It absorbs some photons whole; from others a K X-ray or a Compton photon escapes. No sensor absorbs all."""
    return complete_absorption(energies) if sensor is None else _deposits(sensor, energies)


@by_energies(16)
def _deposits(sensor: Sensor, energies: Array) -> Deposits:
    stopping = sensor.stopping(energies)
    interacting = -np.expm1(-stopping * sensor.thickness)
    whole = energies[:, None]
    if not sensor.escape:
        return Deposits(interacting[:, None], whole, whole)
    # Depths of the first interaction, at equal steps of its probability.
    shares, weights = (_DEPTHS[0] + 1) / 2, _DEPTHS[1] / 2
    depths = -np.log1p(-np.outer(interacting, shares)) / stopping[:, None]
    per_attenuation = (interacting / stopping)[:, None]

    lines, emitting = atoms.k_emission(sensor.material, energies)
    line_stopping = sensor.stopping(lines)[:, None]
    leaving = expn(2, line_stopping * depths[:, None]) + expn(2, line_stopping * (sensor.thickness - depths[:, None]))
    k_escape = per_attenuation * emitting * (leaving @ weights) / 2
    after_k = np.maximum(whole - lines, 0)

    edges = np.linspace(1, -1, _ANGLES + 1)
    cosines = (edges[1:] + edges[:-1]) / 2
    recoil = whole * (1 - atoms.compton_shift(whole, edges))
    angular = atoms.compton_by_angle(sensor.material, whole, cosines)
    scattering = sensor.material.attenuation(energies, "compton")[:, None] * angular / angular.sum(axis=1)[:, None]
    to_surface = np.where(cosines[:, None] > 0, sensor.thickness - depths[:, None], depths[:, None])
    scattered = whole - (recoil[:, 1:] + recoil[:, :-1]) / 2
    recapture = sensor.material.attenuation(np.maximum(scattered, LOWEST_ENERGY), "photoelectric")
    leaving = np.exp(-(recapture / np.abs(cosines))[..., None] * to_surface) @ weights
    # An escaping photon may scatter again first, which adds its mean recoil to the deposit.
    again = sensor.material.attenuation(np.maximum(scattered, LOWEST_ENERGY), "compton")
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
