"""What comes out of a collision: Compton and coherent angles, Doppler shifts and K X-rays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import inline, lean
from twin.engines.monte_carlo._random import drawn, uniform
from twin.physics import atoms
from twin.physics._lookup import Tables, at_energy, bound_share, compton_ratio, klein_nishina, transfer
from twin.physics.constants import HC
from twin.physics.materials import Material
from twin.physics.tables import energy_nodes


class Atoms(NamedTuple):
    """Electron shells and K lines of all materials, end to end."""

    first_shell: Array
    shell_below: Array
    binding: Array
    momenta: Array  # (shells, quantiles)
    first_line: Array
    line_energy: Array
    line_rates: Array  # (1, energies, lines), laid out for `at_energy`


def atom_tables(materials: Sequence[Material], highest: float) -> Atoms:
    shells = [atoms.electron_shells(material) for material in materials]
    lines = [atoms.k_emission(material, energy_nodes(highest)) for material in materials]
    below, binding, momenta = (np.concatenate(part) for part in zip(*shells, strict=True))
    return Atoms(
        np.cumsum([0, *(len(each[0]) for each in shells)]),
        below,
        binding,
        momenta,
        np.cumsum([0, *(len(each[0]) for each in lines)]),
        np.concatenate([each[0] for each in lines]),
        np.ascontiguousarray(np.hstack([each[1] for each in lines])[None]),
    )


@inline
def compton_cosine(state: Array, binding: Array, material: int, energy: float) -> float:
    most = bound_share(binding, material, energy * (1 / HC))
    while True:
        cosine = 2.0 * uniform(state) - 1.0
        shape = klein_nishina(compton_ratio(energy, cosine), cosine) * bound_share(
            binding, material, transfer(energy, cosine)
        )
        if uniform(state) * most <= shape:
            return cosine


@inline
def compton_energy(state: Array, table: Atoms, material: int, energy: float, cosine: float, doppler: bool) -> float:
    """The impulse approximation: a shell by its electrons, and a momentum from its Compton profile.

    A draw that leaves the electron less than its binding energy is made again (Namito, Ban and Hirayama, 1994).
    """
    ratio, quantiles = compton_ratio(energy, cosine), table.momenta.shape[1]
    for _ in range(12 if doppler else 0):
        shell, chosen = table.first_shell[material], uniform(state)
        while table.shell_below[shell] < chosen and shell + 1 < table.first_shell[material + 1]:
            shell += 1
        signed = (2.0 * uniform(state) - 1.0) * quantiles
        square = table.momenta[shell, int(abs(signed))] ** 2
        linear, leading = 1.0 - square * ratio * cosine, 1.0 - square * ratio * ratio
        root = math.sqrt(max(linear * linear - leading * (1.0 - square), 0.0))
        scattered = energy * ratio * (linear + math.copysign(root, signed)) / leading
        if scattered <= energy - table.binding[shell]:
            return scattered
    return energy * ratio


@lean
def coherent_cosine(state: Array, tables: Tables, material: int, energy: float) -> float:
    """Draws q² from the profile's running integral, then rejects by the polarisation factor."""
    below, reach, step = tables.profile_below[material], (energy / HC) ** 2, tables.root_step
    last = int(reach**0.25 / step)
    whole = below[last] + tables.profile[material, last] * (reach - (last * step) ** 4)
    while whole > 0.0:
        value = uniform(state) * whole
        cell = drawn(below, 1, last + 2, value) - 1
        cosine = 1.0 - 2.0 * ((cell * step) ** 4 + (value - below[cell]) / tables.profile[material, cell]) / reach
        if 2.0 * uniform(state) < 1.0 + cosine * cosine:
            return max(cosine, -1.0)
    return 1.0


@inline
def k_line(table: Atoms, material: int, energy: float, value: float) -> float:
    """The energy of the line at `value`, between zero and the material's fluorescence coefficient."""
    line = table.first_line[material]
    while line + 1 < table.first_line[material + 1]:
        value -= at_energy(table.line_rates, 0, energy, line)
        if value < 0.0:
            break
        line += 1
    return min(table.line_energy[line], energy)
