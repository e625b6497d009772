"""Alvarez and Macovski's two effects, and the effective atomic number that their ratio gives.

μ(E) = p·(E₀/E)³ + c·KN(E)/KN(E₀), with KN the Klein-Nishina cross section. Both functions are 1 at E₀ = 60 keV, so p
and c are each effect's attenuation there, in 1/mm.
"""

from functools import cache

import numpy as np
import xraylib
from numpy.typing import ArrayLike

from twin.base.arrays import Array
from twin.physics.constants import ELECTRON_ENERGY
from twin.physics.xray_tables import tabulated

REFERENCE_ENERGY = 60.0
# A material's true coefficients are the best relative fit over the energies that cross a bag.
FIT_ENERGIES = np.linspace(30, 150, 61)
_HEAVIEST = 50  # past tin a K edge lies among those energies, and the ratio p/c no longer tells the element
_WORST_FIT = 0.1  # relative, root mean square. Tin has 0.05, and antimony 0.39


def _klein_nishina(energy: ArrayLike) -> Array:
    k = np.asarray(energy) / ELECTRON_ENERGY
    log = np.log1p(2 * k)
    return (1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log / k) + log / (2 * k) - (1 + 3 * k) / (1 + 2 * k) ** 2


def photoelectric_effect(energies: Array) -> Array:
    return (REFERENCE_ENERGY / energies) ** 3


def compton_effect(energies: Array) -> Array:
    return _klein_nishina(energies) / _klein_nishina(REFERENCE_ENERGY)


def best_fit(functions: Array, attenuation: Array) -> Array:
    """The coefficients of functions (functions, energies) whose sum has the least relative error."""
    return np.linalg.lstsq((functions / attenuation).T, np.ones(len(attenuation)), rcond=None)[0]


def _both() -> Array:
    return np.stack([photoelectric_effect(FIT_ENERGIES), compton_effect(FIT_ENERGIES)])


@cache
def _elements() -> tuple[Array, Array]:
    """For Z = 1, 2, …: the ratio p/c, and electron density over c."""
    numbers = list(range(1, _HEAVIEST + 1))
    at_unit_density = tabulated("CS_Total", numbers, FIT_ENERGIES) / 10
    photoelectric, compton = np.transpose([best_fit(_both(), each) for each in at_unit_density])
    return photoelectric / compton, np.array([z / xraylib.AtomicWeight(z) for z in numbers]) / compton


def atomic_number_and_electrons(photoelectric: Array, compton: Array) -> tuple[Array, Array]:
    """The element, by interpolation, that attenuates like these coefficients, and its electrons in mol/cm³.

    Calibrating on the elements accounts for coherent scatter and binding, which the two functions absorb.
    """
    ratios, electrons = _elements()
    ratio = np.divide(photoelectric, compton, out=np.zeros(np.shape(compton)), where=compton > 0)
    atomic_number = np.interp(np.cbrt(ratio), np.cbrt(ratios), np.arange(1, _HEAVIEST + 1))
    return atomic_number, compton * np.interp(ratio, ratios, electrons)


def atomic_number_of(attenuation: Array) -> float:
    """That of an attenuation curve at `FIT_ENERGIES`; NaN if a K edge keeps the two effects from fitting it."""
    coefficients = best_fit(_both(), attenuation)
    if np.sqrt(np.mean((coefficients @ _both() / attenuation - 1) ** 2)) > _WORST_FIT:
        return np.nan
    return float(atomic_number_and_electrons(*coefficients[:, None])[0][0])
