"""Air kerma: the energy that photons hand to electrons in air, for each unit of its mass."""

import numpy as np

from twin.base.arrays import Array
from twin.physics import atoms
from twin.physics.constants import GRAY, LOWEST_ENERGY
from twin.physics.materials import Material


def air_kerma_per_fluence(energies: Array) -> Array:
    """In Gy, for one photon per mm² at each energy."""
    air, energies = Material("air"), np.maximum(energies, LOWEST_ENERGY)
    cosines, weights = np.polynomial.legendre.leggauss(48)
    by_angle = atoms.compton_by_angle(air, energies[:, None], cosines) * weights
    to_electron = 1 - (by_angle * atoms.compton_shift(energies[:, None], cosines)).sum(axis=1) / by_angle.sum(axis=1)
    transfer = air.attenuation(energies, "photoelectric") + air.attenuation(energies, "compton") * to_electron
    return energies * transfer / air.density * GRAY


def halving_thickness(shares: Array, attenuation: Array) -> float:
    """The thickness t at which Σ shares·exp(−attenuation·t) is half of Σ shares."""
    # The sum's logarithm is convex in t, so Newton's steps rise to the root and never pass it.
    thickness, step = 0.0, np.inf
    while step > 1e-12 * thickness:
        left = shares / shares.sum() * np.exp(-attenuation * thickness)
        step = float(np.log(2 * left.sum()) * left.sum() / (left @ attenuation))
        thickness += step
    return thickness
