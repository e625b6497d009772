"""What follows an interaction: K X-rays, and the angles and energies of Compton scatter."""

from functools import cache

import numpy as np
import xraylib
import xraylib_np

from twin.base.arrays import Array
from twin.physics.constants import ELECTRON_ENERGY, HC, LOWEST_ENERGY
from twin.physics.materials import Material

_K_LINES = ("KL3", "KL2", "KM3", "KM2", "KN3", "KN2")


@cache
def _k_lines(element: int) -> list[tuple[float, float]]:
    """The element's K lines: energy, and photons per vacancy."""
    lines = []
    for name in _K_LINES:
        line = getattr(xraylib, f"{name}_LINE")
        try:
            lines.append((xraylib.LineEnergy(element, line), xraylib.RadRate(element, line)))
        except ValueError:  # a light element lacks the outer shells
            continue
    total = sum(rate for _, rate in lines)
    return [
        (energy, rate / total * xraylib.FluorYield(element, xraylib.K_SHELL))
        for energy, rate in lines
        if energy >= LOWEST_ENERGY
    ]


def k_emission(material: Material, energies: Array) -> tuple[Array, Array]:
    """A material's K lines in keV, and for each incident energy the photons emitted in each line per mm."""
    lines, rates = [], []
    for element, share in material.composition.items():
        if not _k_lines(element):
            continue
        absorbing = xraylib_np.CS_Photo(np.array([element]), energies)[0] * share * material.density / 10
        above_edge = energies > xraylib.EdgeEnergy(element, xraylib.K_SHELL)
        vacancies = absorbing * above_edge * (1 - 1 / xraylib.JumpFactor(element, xraylib.K_SHELL))
        for energy, photons in _k_lines(element):
            lines.append(energy)
            rates.append(vacancies * photons)
    return np.array(lines), np.reshape(rates, (len(lines), len(energies))).T


def momentum_transfer(energy: Array, cosine: Array) -> Array:
    """q = sin(θ/2)/λ, in 1/Å."""
    return energy / HC * np.sqrt(np.maximum(1 - cosine, 0) / 2)


def compton_by_angle(material: Material, energy: Array, cosine: Array) -> Array:
    """Compton scatter from bound electrons, per mm and steradian."""
    ratio = 1 / (1 + energy / ELECTRON_ENERGY * (1 - cosine))
    klein_nishina = ratio**2 * (ratio + 1 / ratio - 1 + cosine**2) / 2
    return klein_nishina * material.incoherent_profile(momentum_transfer(energy, cosine))
