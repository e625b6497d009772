"""Cross sections as kernels read them. Both engines use these, so their single scatter is the same physics."""

import math
from typing import NamedTuple

from twin.base.arrays import Array
from twin.base.kernels import index, inline
from twin.physics.constants import ELECTRON_ENERGY, HC

# Columns of `sections`. The first four are in 1/mm; the next two turn the angular shapes below into densities; the
# last is the share of coherent scatter that has no angle (see `Structure`).
TOTAL, COMPTON, COHERENT, FLUORESCENCE, COMPTON_NORM, COHERENT_NORM, STRAIGHT_ON = range(7)
ENERGY_STEP = 0.05  # keV
BINDING_STEP = 0.01  # 1/Å


class Tables(NamedTuple):
    """Arrays by material."""

    sections: Array  # (materials, energies, 7), in even steps from zero
    binding: Array  # (materials, q): the incoherent scattering function, relative to its limit
    # The coherent profile is a histogram, so a ring of any sharpness keeps its strength. Its cells are even in √q.
    root_step: float
    profile: Array  # (materials, cells)
    profile_below: Array  # (materials, cells + 1): its running integral over q²
    electrons: Array  # (materials, equally likely electrons, 2): momentum in units of mc, and binding energy


@inline
def at_energy(table: Array, material: int, energy: float, column: int) -> float:
    place = energy * (1 / ENERGY_STEP)
    node, material = index(int(place)), index(material)
    low = table[material, node, column]
    return low + (place - node) * (table[material, node + 1, column] - low)


@inline
def compton_ratio(energy: float, cosine: float) -> float:
    """The scattered photon's share of the energy, for a free electron at rest."""
    return 1.0 / (1.0 + energy * (1 / ELECTRON_ENERGY) * (1.0 - cosine))


@inline
def transfer(energy: float, cosine: float) -> float:
    return energy * (1 / HC) * math.sqrt(max(0.5 - 0.5 * cosine, 0.0))


@inline
def bound_share(binding: Array, material: int, q: float) -> float:
    place = min(q * (1 / BINDING_STEP), binding.shape[1] - 1.001)
    node, material = index(int(place)), index(material)
    return binding[material, node] + (place - node) * (binding[material, node + 1] - binding[material, node])


@inline
def klein_nishina(ratio: float, cosine: float) -> float:
    """The angular factor, which is 1 straight ahead."""
    return 0.5 * ratio * (1.0 + ratio * (ratio - 1.0 + cosine * cosine))


@inline
def compton_shape(tables: Tables, material: int, energy: float, cosine: float) -> float:
    bound = bound_share(tables.binding, material, transfer(energy, cosine))
    return klein_nishina(compton_ratio(energy, cosine), cosine) * bound


@inline
def coherent_shape(tables: Tables, material: int, energy: float, cosine: float) -> float:
    cell = int(math.sqrt(transfer(energy, cosine)) / tables.root_step)
    return tables.profile[material, cell] * (0.5 + 0.5 * cosine * cosine)


@inline
def per_steradian(tables: Tables, process: int, material: int, energy: float, cosine: float) -> float:
    """The angular density of one process, times its attenuation coefficient."""
    strength = at_energy(tables.sections, material, energy, process)
    if process == COMPTON:
        return (
            strength
            * at_energy(tables.sections, material, energy, COMPTON_NORM)
            * compton_shape(tables, material, energy, cosine)
        )
    if process == COHERENT:
        return (
            strength
            * at_energy(tables.sections, material, energy, COHERENT_NORM)
            * coherent_shape(tables, material, energy, cosine)
        )
    return strength / (4 * math.pi)


@inline
def optical_depth(sections: Array, paths: Array, energy: float) -> float:
    depth = 0.0
    for material in range(len(paths)):
        if paths[material] > 0.0:
            depth += paths[material] * at_energy(sections, material, energy, TOTAL)
    return depth


@inline
def doppler_energy(electrons: Array, material: int, which: float, energy: float, cosine: float) -> float:
    """The energy after Compton scatter from the electron at `which`, 0 to 1, in the impulse approximation.

    It is 0 if the electron would stay bound. Callers then draw another (Namito, Ban and Hirayama, 1994).
    """
    material, electron, ratio = index(material), index(int(which * electrons.shape[1])), compton_ratio(energy, cosine)
    momentum = electrons[material, electron, 0] * 1.0
    linear, leading = 1.0 - momentum**2 * ratio * cosine, 1.0 - (momentum * ratio) ** 2
    root = math.sqrt(max(linear * linear - leading * (1.0 - momentum**2), 0.0))
    scattered = energy * ratio / leading * (linear + math.copysign(root, momentum))
    return scattered if scattered <= energy - electrons[material, electron, 1] else 0.0
