"""What comes out of a collision: Compton and coherent angles, Doppler shifts and K X-rays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import index, inline
from twin.engines.monte_carlo._random import Photon, drawn, uniform
from twin.physics import atoms
from twin.physics._lookup import (
    BINDING_STEP,
    STRAIGHT_ON,
    Tables,
    at_energy,
    compton_ratio,
    compton_shape,
    doppler_energy,
    klein_nishina,
)
from twin.physics.constants import HC
from twin.physics.materials import Material
from twin.physics.tables import energy_nodes

_BAND = 2.0  # keV
_STRIPS = 64
_GUIDES = 2048


class Atoms(NamedTuple):
    """What collisions are drawn from. The K lines of all materials lie end to end."""

    strips: Array  # (materials, bands, _STRIPS + 2): edges in the Compton cosine, then the area of each strip
    guide: Array  # (materials, _GUIDES + 1): the coherent profile's cell at even steps of its running integral
    first_line: Array
    line_energy: Array
    line_rates: Array  # (1, energies, lines), laid out for `at_energy`


def atom_tables(materials: Sequence[Material], tables: Tables, highest: float) -> Atoms:
    lines = [atoms.k_emission(material, energy_nodes(highest)) for material in materials]
    return Atoms(
        np.array([_compton_strips(binding, highest) for binding in tables.binding]),
        np.array(
            [np.searchsorted(below[1:-1], np.linspace(0, below[-1], _GUIDES + 1)) for below in tables.profile_below],
            np.uint16,
        ),
        np.cumsum([0, *(len(each[0]) for each in lines)]),
        np.concatenate([each[0] for each in lines]),
        np.ascontiguousarray(np.hstack([each[1] for each in lines])[None]),
    )


def _compton_strips(binding: Array, highest: float) -> Array:
    """For each band of energy, strips of equal area that cover the angular shape, so that few draws are rejected.

    Klein-Nishina is largest at a band's lowest energy, and the incoherent function at its highest.
    """
    cosines, lows = np.linspace(-1, 1, 1025), np.arange(int(highest / _BAND) + 1)[:, None] * _BAND
    free = klein_nishina.py_func(compton_ratio.py_func(lows, cosines), cosines)
    bound = np.interp(atoms.momentum_transfer(lows + _BAND, cosines), np.arange(len(binding)) * BINDING_STEP, binding)
    covers = np.maximum(free[:, 1:], free[:, :-1]) * bound[:, :-1]
    ahead = cosines[1:] > 0.3  # the dip straight ahead is left filled, or its strip would be too tall for its area
    covers[:, ahead] = np.maximum.accumulate(covers[:, ahead], axis=1)
    rows = []
    for cover in covers:
        edges = np.interp(np.linspace(0, 1, _STRIPS + 1), np.cumsum([0, *cover]) / cover.sum(), cosines)
        cells = np.minimum(np.searchsorted(cosines, edges, "right") - 1, len(cover) - 1)
        heights = np.maximum(np.maximum.reduceat(cover, cells[:-1]), cover[cells[1:]])
        rows.append([*edges, (heights * np.diff(edges)).max()])
    return np.array(rows)


@inline
def compton_cosine(photon: Photon, tables: Tables, table: Atoms, material: int, energy: float) -> float:
    band, material = index(int(energy * (1 / _BAND))), index(material)
    while True:
        place = uniform(photon) * _STRIPS
        strip = index(int(place))
        left = table.strips[material, band, strip]
        width = table.strips[material, band, strip + 1] - left
        cosine = left + (place - strip) * width
        if uniform(photon) * table.strips[material, band, _STRIPS + 1] <= width * compton_shape(
            tables, material, energy, cosine
        ):
            return cosine


@inline
def compton_energy(photon: Photon, tables: Tables, material: int, energy: float, cosine: float, doppler: bool) -> float:
    for _ in range(12 if doppler else 0):
        scattered = doppler_energy(tables.electrons, material, uniform(photon), energy, cosine)
        if scattered > 0.0:
            return scattered
    return energy * compton_ratio(energy, cosine)


@inline
def coherent_cosine(photon: Photon, tables: Tables, table: Atoms, material: int, energy: float) -> float:
    """Draws q² from the profile's running integral, then rejects by the polarisation factor."""
    material = index(material)
    below, reach, step = tables.profile_below[material], (energy / HC) ** 2, tables.root_step
    last = int(math.sqrt(energy / HC) / step)
    whole = below[last] + tables.profile[material, last] * (reach - (last * step) ** 4)
    if uniform(photon) < at_energy(tables.sections, material, energy, STRAIGHT_ON):
        return 1.0
    while whole > 0.0:
        value = uniform(photon) * whole
        guide = index(min(int(value / below[-1] * _GUIDES), _GUIDES - 1))
        cell = drawn(below, table.guide[material, guide] + 1, table.guide[material, guide + 1] + 2, value) - 1
        cosine = 1.0 - 2.0 * ((cell * step) ** 4 + (value - below[cell]) / tables.profile[material, cell]) / reach
        if 2.0 * uniform(photon) < 1.0 + cosine * cosine:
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
