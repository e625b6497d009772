"""What follows an interaction: K X-rays, and the angles and energies of Compton scatter."""

import contextlib
from functools import cache

import numpy as np
import xraylib

from twin.base.arrays import Array
from twin.physics.constants import ELECTRON_ENERGY, HC, LOWEST_ENERGY
from twin.physics.matter import Matter
from twin.physics.xray_tables import tabulated

_MOMENTA = np.concatenate([np.linspace(0, 5, 101), np.geomspace(5.1, 100, 100)])  # atomic units
_FINE_STRUCTURE = 1 / 137.036
_HALVES = [
    (getattr(xraylib, f"{name[0]}{name[1]}_SHELL"), getattr(xraylib, f"{name[0]}{name[2]}_SHELL"))
    for name in ("L23", "M23", "M45", "N23", "N45", "N67", "O23", "O45", "O67", "P23", "P45", "Q23")
]
_OTHER_HALF = dict(_HALVES) | {second: first for first, second in _HALVES}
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


def k_emission(material: Matter, energies: Array) -> tuple[Array, Array]:
    """A material's K lines in keV, and for each incident energy the photons emitted in each line per mm."""
    lines, rates = [], []
    for element, share in material.composition.items():
        if not _k_lines(element):
            continue
        absorbing = tabulated("CS_Photo", [element], energies)[0] * share * material.density / 10
        above_edge = energies > xraylib.EdgeEnergy(element, xraylib.K_SHELL)
        vacancies = absorbing * above_edge * (1 - 1 / xraylib.JumpFactor(element, xraylib.K_SHELL))
        for energy, photons in _k_lines(element):
            lines.append(energy)
            rates.append(vacancies * photons)
    return np.array(lines), np.reshape(rates, (len(lines), len(energies))).T


def momentum_transfer(energy: Array, cosine: Array) -> Array:
    """q = sin(θ/2)/λ, in 1/Å."""
    return energy / HC * np.sqrt(np.maximum(1 - cosine, 0) / 2)


def compton_shift(energy: Array, cosine: Array | float) -> Array:
    """The scattered photon's share of the energy, for a free electron at rest.

    The energy is in keV, and the cosine is that of the scattering angle.

    Examples:
        >>> from twin import kit
        >>> round(float(661.7 * kit.compton_shift(661.7, -1.0)))  # Cs-137's backscatter peak, in keV
        184
    """
    return 1 / (1 + energy / ELECTRON_ENERGY * (1 - cosine))


def compton_by_angle(material: Matter, energy: Array, cosine: Array) -> Array:
    """Compton scatter from bound electrons, per mm and steradian."""
    ratio = compton_shift(energy, cosine)
    klein_nishina = ratio**2 * (ratio + 1 / ratio - 1 + cosine**2) / 2
    return klein_nishina * material.incoherent_profile(momentum_transfer(energy, cosine))


@cache
def _shells(element: int) -> list[tuple[float, float, Array]]:
    """For each shell: its electrons, their binding energy, and the distribution function of their |p_z|."""
    numbers, profiles = {}, {}
    for shell in range(xraylib.Q3_SHELL + 1):
        with contextlib.suppress(ValueError):  # an empty shell
            numbers[shell] = xraylib.ElectronConfig(element, shell)
        with contextlib.suppress(ValueError):
            profiles[shell] = [xraylib.ComptonProfile_Partial(element, shell, float(each)) for each in _MOMENTA]
    shells = []
    for shell, number in numbers.items():
        # Biggs's tables may give one profile for both halves of a sub-shell, or fill the outer shells differently.
        alike = shell, _OTHER_HALF.get(shell), min(profiles, key=lambda other: abs(other - shell))
        profile = next(profiles[each] for each in alike if each in profiles)
        try:
            binding = xraylib.EdgeEnergy(element, shell)
        except ValueError:  # a valence shell
            binding = 0.0
        below = np.append(0, np.cumsum(np.diff(_MOMENTA) * np.add(profile[1:], profile[:-1]) / 2))
        shells.append((number, binding, below / below[-1]))
    return shells


def electrons(material: Matter, count: int) -> Array:
    """`count` equally likely electrons: each one's momentum along the scattering vector (in mc), and binding energy."""
    shells = [
        (number * (atoms or 1), binding, below)
        for element, atoms in zip(*material.atoms, strict=True)
        for number, binding, below in _shells(int(element))
    ]
    edges = np.cumsum([0, *(shell[0] for shell in shells)])
    edges = np.round(edges / edges[-1] * (count // 2)).astype(int)
    half = [
        (momentum * _FINE_STRUCTURE, binding)
        for (_, binding, below), size in zip(shells, np.diff(edges), strict=True)
        for momentum in np.interp((np.arange(size) + 0.5) / max(size, 1), below, _MOMENTA)
    ]
    both = np.concatenate([half, np.multiply(half, (-1, 1))])
    return both[np.argsort(both[:, 0])]  # in order, so that evenly spread draws give evenly spread energies


def coherent_cross_section(edges: Array, profile: Array, energies: Array) -> Array:
    """The integral over all angles of a profile that is constant between `edges` in q, with the polarisation factor.

    With x = q² and X its largest value, dΩ = 4π dx/X and the factor is 1 − 2x/X + 2x²/X².
    """
    squares, reach = edges**2, (energies / HC) ** 2
    cell = np.clip(np.searchsorted(squares, reach) - 1, 0, len(profile) - 1)
    moments = []
    for power in 1, 2, 3:
        below = np.concatenate([[0], np.cumsum(profile * np.diff(squares**power))])
        moments.append((below[cell] + profile[cell] * (reach**power - squares[cell] ** power)) / (power * reach**power))
    return 4 * np.pi * (moments[0] - 2 * moments[1] + 2 * moments[2])
