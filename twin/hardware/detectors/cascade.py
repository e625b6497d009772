"""Photons followed through a slab of sensor: where they, their K X-rays and their Compton photons leave energy.

All photons enter at the origin at normal incidence, and are made to interact. Every energy uses the same random
numbers, so what follows from them changes smoothly with the energy and the construction.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import xraylib

from twin.base.arrays import Array
from twin.base.sequences import evenly_spread
from twin.hardware.detectors.sensors import Sensor
from twin.physics import atoms
from twin.physics.constants import HIGHEST_ENERGY, LOWEST_ENERGY
from twin.physics.materials import Material

PHOTONS = 2**14
_GENERATIONS = 10  # after which a photon is absorbed where it is
_NODE_RATIO = 1.12
_COSINES = np.cos(np.linspace(np.pi, 0, 65))
_TYPICAL_ENERGIES = 10


class Cascades(NamedTuple):
    """Deposits, in order of their photon."""

    photon: Array
    places: Array  # (deposits, 3): across, and the depth from the front
    energies: Array


class _Tables(NamedTuple):
    energies: Array
    stopping: Array
    below: Array  # (energies, 1 + lines): the share of Compton scatter, and then running on with each K line
    lines: Array
    angles_below: Array  # (energies, cosines): the distribution function of the Compton angle


def _edges(material: Material) -> list[float]:
    """Each K edge, as the energies just below and above it."""
    edges = [xraylib.EdgeEnergy(element, xraylib.K_SHELL) for element in material.composition if element > 11]
    return [edge + side for edge in edges for side in (-0.01, 0.01)]


@lru_cache(maxsize=16)
def _tables(material: Material) -> _Tables:
    energies = np.unique([*np.geomspace(LOWEST_ENERGY, HIGHEST_ENERGY, 700), *_edges(material)])
    stopping = material.attenuation(energies) - material.attenuation(energies, "coherent")
    lines, emitting = atoms.k_emission(material, energies)
    below = np.column_stack([material.attenuation(energies, "compton"), emitting]).cumsum(axis=1) / stopping[:, None]
    middles = (_COSINES[1:] + _COSINES[:-1]) / 2
    by_angle = (atoms.compton_by_angle(material, energies[:, None], middles) * np.diff(_COSINES)).cumsum(axis=1)
    return _Tables(energies, stopping, below, lines, np.pad(by_angle / by_angle[:, -1:], ((0, 0), (1, 0))))


def k_lines(material: Material) -> Array:
    return _tables(material).lines


@cache
def draws() -> Array:
    """Uniform numbers (generations + 1, 4, photons). The first generation's are evenly spread; the last are spare."""
    numbers = np.random.default_rng(0).random((_GENERATIONS + 1, 4, PHOTONS))
    numbers[0] = evenly_spread(PHOTONS, 4).T
    return numbers


def cascades(sensor: Sensor, energy: float) -> Cascades:
    return _followed(sensor.material, sensor.thickness, sensor.escape, float(energy))


@lru_cache(maxsize=128)
def _followed(material: Material, thickness: float, escape: bool, energy: float) -> Cascades:
    tables, photon, found = _tables(material), np.arange(PHOTONS), []
    energies, places = np.full(PHOTONS, energy), np.zeros((PHOTONS, 3))
    headings = np.tile([0.0, 0.0, 1.0], (PHOTONS, 1))
    for generation in range(_GENERATIONS):
        path, process, angle, azimuth = draws()[generation][:, photon]
        stopping = np.interp(energies, tables.energies, tables.stopping)
        reach = 1.0 if generation else -np.expm1(-stopping * thickness)
        places = places - headings * (np.log1p(-path * reach) / stopping)[:, None]
        inside = (places[:, 2] >= 0) & (places[:, 2] <= thickness)
        row = np.searchsorted(tables.energies, energies).clip(1, len(tables.energies) - 1)
        row -= energies - tables.energies[row - 1] < tables.energies[row] - energies
        outcome = (process[:, None] >= tables.below[row]).sum(axis=1)  # Compton, a K line, or nothing that leaves
        scattered = outcome == 0
        cosines = 2 * angle - 1
        cosines[scattered] = _inverted(tables.angles_below[row[scattered]], angle[scattered])
        after = np.concatenate([[0], tables.lines, [0]])[outcome]
        after = np.minimum(np.where(scattered, energies * atoms.compton_shift(energies, cosines), after), energies)
        goes_on = inside & (after >= LOWEST_ENERGY) & (escape and generation < _GENERATIONS - 1)
        found.append((photon[inside], places[inside], (energies - after * goes_on)[inside]))
        photon, places, energies = photon[goes_on], places[goes_on], after[goes_on]
        headings = _deflected(headings[goes_on], cosines[goes_on], 2 * np.pi * azimuth[goes_on])
    photon, places, energies = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(photon, kind="stable")
    return Cascades(photon[order], places[order], energies[order])


def _inverted(below: Array, draw: Array) -> Array:
    cell, each = (below[:, 1:-1] <= draw[:, None]).sum(axis=1), np.arange(len(draw))
    within = (draw - below[each, cell]) / np.maximum(below[each, cell + 1] - below[each, cell], 1e-300)
    return _COSINES[cell] + within * np.diff(_COSINES)[cell]


def _deflected(headings: Array, cosines: Array, azimuths: Array) -> Array:
    one = np.cross(headings, np.where(np.abs(headings[:, 2:]) < 0.9, (0, 0, 1), (1, 0, 0)))
    one /= np.linalg.norm(one, axis=1, keepdims=True)
    aside = np.cos(azimuths)[:, None] * one + np.sin(azimuths)[:, None] * np.cross(headings, one)
    return cosines[:, None] * headings + np.sqrt(1 - cosines**2)[:, None] * aside


def nodes_for(material: Material, energies: Array) -> tuple[Array, Array]:
    """The fixed energies at which a sensor is simulated, and the weights (energies, nodes) that interpolate them."""
    steps = np.arange(int(np.log(HIGHEST_ENERGY / 8) / np.log(_NODE_RATIO)) + 1)
    nodes = np.unique([LOWEST_ENERGY, 3, *8 * _NODE_RATIO**steps, HIGHEST_ENERGY, *_edges(material)])
    place = np.interp(energies, nodes, np.arange(len(nodes)))
    weights = np.maximum(1 - np.abs(place[:, None] - np.arange(len(nodes))), 0)
    return nodes[weights.any(axis=0)], weights[:, weights.any(axis=0)]


def typical_energies(energies: Array, photons: Array) -> tuple[Array, Array]:
    """A few energies that stand for a spectrum, and the photons of each."""
    if len(energies) <= _TYPICAL_ENERGIES:
        return energies[photons > 0], photons[photons > 0]
    # Groups are even in energy carried, which both kinds of detector weigh about so.
    carried = np.cumsum(photons * energies)
    groups = ((carried - photons * energies / 2) / carried[-1] * _TYPICAL_ENERGIES).astype(int)
    totals = np.bincount(groups, photons)
    return np.bincount(groups, photons * energies)[totals > 0] / totals[totals > 0], totals[totals > 0]


def pairs(photon: Array) -> tuple[Array, Array]:
    """Each pair of different items that belong to one photon, once. `photon` must not fall."""
    found, step = [(np.zeros(0, int), np.zeros(0, int))], 1
    while len(first := np.flatnonzero(photon[step:] == photon[:-step])):
        found.append((first, first + step))
        step += 1
    first, second = map(np.concatenate, zip(*found, strict=True))
    return first, second
