"""Building the tables that scatter kernels read."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from twin.base.arrays import Array
from twin.physics import atoms
from twin.physics._lookup import (
    BINDING_STEP,
    COHERENT,
    COHERENT_NORM,
    ENERGY_STEP,
    STRAIGHT_ON,
    TOTAL,
    Tables,
    klein_nishina,
)
from twin.physics.constants import HC, HIGHEST_ENERGY, LOWEST_ENERGY
from twin.physics.materials import Material

_CELLS = 8192
_ELECTRONS = 2048
_BINDING_NODES = 2048


def energy_nodes(highest: float) -> Array:
    """The energies of the tables' rows, held inside the range that has cross sections."""
    return np.clip(np.arange(int(highest / ENERGY_STEP) + 3) * ENERGY_STEP, LOWEST_ENERGY, HIGHEST_ENERGY)


def interaction_tables(materials: Sequence[Material], highest: float) -> Tables:
    """Tables for photons of up to `highest` keV."""
    sections, binding, profile, below, electrons = map(
        np.array, zip(*(_of(each, highest) for each in materials), strict=True)
    )
    return Tables(sections, binding, _root_step(highest), profile, below, electrons)


def straight_on(material: Material, energies: Array) -> Array:
    """The part of the attenuation coefficient that is coherent scatter through no angle."""
    if not material.has_structure:
        return np.zeros(len(energies))
    sections = _of(material, highest := float(energies.max()))[0]
    return np.interp(energies, energy_nodes(highest), sections[:, COHERENT] * sections[:, STRAIGHT_ON])


def leave_out_straight_on(sections: Array) -> None:
    """Such photons then fly on as if nothing had happened."""
    turned = 1 - sections[..., STRAIGHT_ON]
    sections[..., TOTAL] -= sections[..., COHERENT] * (1 - turned)
    sections[..., COHERENT] *= turned
    sections[..., COHERENT_NORM] /= np.maximum(turned, 1e-300)
    sections[..., STRAIGHT_ON] = 0


def _root_step(highest: float) -> float:
    return float(np.sqrt((highest + 1) / HC) / _CELLS)


@lru_cache(maxsize=128)
def _of(material: Material, highest: float) -> tuple[Array, ...]:
    energies, electrons = energy_nodes(highest), atoms.electrons(material, _ELECTRONS).astype(np.float32)
    if material.density == 0:
        return (
            np.zeros((len(energies), 7)),
            np.ones(_BINDING_NODES),
            np.ones(_CELLS),
            np.arange(_CELLS + 1.0),
            electrons,
        )
    transfers = np.arange(_BINDING_NODES) * BINDING_STEP
    binding = np.maximum.accumulate(material.incoherent_profile(transfers))
    binding /= binding[-1]
    some = np.geomspace(LOWEST_ENERGY, max(highest, 2) + 1, 150)[:, None]
    half_sines = (np.arange(1000) + 0.5) / 1000  # dΩ = 8π sin(θ/2) d sin(θ/2)
    cosines = 1 - 2 * half_sines**2
    shapes = klein_nishina.py_func(atoms.compton_shift(some, cosines), cosines)
    integrals = 8 * np.pi * (shapes * np.interp(some / HC * half_sines, transfers, binding) * half_sines).mean(axis=1)
    compton_norm = np.exp(-np.interp(np.log(energies), np.log(some[:, 0]), np.log(integrals)))

    edges = (np.arange(_CELLS + 1) * _root_step(highest)) ** 2
    profile = material.mean_coherent_profile(edges)
    coherent_integral = atoms.coherent_cross_section(edges, profile, energies)
    whole = coherent_integral
    if material.has_structure:  # its profile is absolute: whatever it lacks of the total goes straight on
        whole = np.maximum(coherent_integral, material.attenuation(energies, "coherent"))
    coherent_norm = np.divide(1, whole, out=np.zeros(len(energies)), where=whole > 0)
    total, compton, coherent = (material.attenuation(energies, process) for process in ("total", "compton", "coherent"))
    # A measured profile can hold more than the tabulated total. Scaling it down to fit would falsify every peak,
    # and a larger total would part the engines' direct beams, so the excess comes out of Compton scatter.
    excess = np.minimum((whole - coherent) * material.has_structure, compton)
    columns = [
        total,
        compton - excess,
        coherent + excess,
        atoms.k_emission(material, energies)[1].sum(axis=1),
        compton_norm,
        coherent_norm,
        (whole - coherent_integral) * coherent_norm,
    ]
    return (
        np.column_stack(columns),
        binding,
        profile,
        np.concatenate([[0], np.cumsum(profile * np.diff(edges**2))]),
        electrons,
    )
