"""The pulses that a photon makes in a pixelated counter: their heights, where they lie, and which come together."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.hardware.detectors import _pulses
from twin.hardware.detectors.cascade import PHOTONS, cascades, draws, k_lines, nodes_for, pairs, typical_energies
from twin.hardware.detectors.coupling import MATCHED_AT, Coupling, symmetric
from twin.hardware.detectors.deposits import Deposits
from twin.hardware.detectors.layouts import Cell
from twin.hardware.detectors.sensors import Sensor

_LOWEST_PULSE = 0.3  # keV. No discriminator sees less, and the clouds' far tails would make any number of those
_SAME = 0.02  # keV, within which a pulse is on a line
_BOXES = (1 - np.cos(np.linspace(0, np.pi, 57))) / 2  # of the continuum, as shares of the energy; fine at both ends
_FARTHEST = 24  # pixels between a photon and its pulse
_KEPT = 0.998  # of the pulses, by the kernels' reach
_PLACES = np.linspace(-4, 4, 257)  # in pixels: the bins of a line spread function


class Readout(NamedTuple):
    """All of a counter that its pulses depend on, before thresholds and noise."""

    sensor: Sensor
    pitch: tuple[float, float]
    aperture: tuple[float, float]
    alone: tuple[bool, bool]
    summing: bool
    clouds: bool  # false if a stated chance of sharing takes their place


class _Pulses(NamedTuple):
    photon: Array
    offsets: Array  # (pulses, 2): in rows and columns from the pixel that the photon entered
    heights: Array


def _entries(readout: Readout) -> Array:
    """Where each photon enters its pixel, from 0 to 1."""
    return 0.5 + (draws()[-1, :2].T - 0.5) * readout.aperture / readout.pitch


def _pulses_at(readout: Readout, energy: float) -> _Pulses:
    photon, places, energies = cascades(readout.sensor, energy)
    widths = readout.sensor.cloud_width(places[:, 2], energies) * readout.clouds
    centers, sigmas = _entries(readout)[photon] + places[:, :2] / readout.pitch, widths[:, None] / readout.pitch
    found = _pulses.pulses(photon, centers, sigmas, energies, np.array(readout.alone), readout.summing)
    found = found[found[:, 3] >= _LOWEST_PULSE]
    return _Pulses(found[:, 0].astype(int), found[:, 1:3].astype(int), found[:, 3])


@lru_cache(maxsize=4096)
def _outcomes(readout: Readout, energy: float) -> Array:
    """Pulses for each photon that interacts: of its whole energy, short of each K line, of each line, in each box."""
    heights, lines = _pulses_at(readout, energy).heights, k_lines(readout.sensor.material)
    gaps = np.abs(heights[:, None] - np.concatenate([[energy], energy - lines, lines]))
    on_line = gaps.min(axis=1, initial=np.inf) < _SAME
    sharp = np.bincount(gaps[on_line].argmin(axis=1), minlength=gaps.shape[1])
    return np.concatenate([sharp, np.histogram((heights[~on_line] / energy).clip(0, 1), _BOXES)[0]]) / PHOTONS


def pulse_heights(readout: Readout, energies: Array) -> Deposits:
    """The pulses in all pixels together, for each incident photon. Lines stay sharp at any energy."""
    nodes, weights = nodes_for(readout.sensor.material, energies)
    shares = weights @ np.array([_outcomes(readout, float(node)) for node in nodes])
    whole, lines = energies[:, None], k_lines(readout.sensor.material)
    sharp = np.column_stack([whole, np.maximum(whole - lines, 0), lines + 0 * whole])
    low, high = (np.column_stack([sharp, whole * edges]) for edges in (_BOXES[:-1], _BOXES[1:]))
    return Deposits(shares * (1 - readout.sensor.passing(energies))[:, None], low, high)


def pulse_coupling(
    readout: Readout, cell: Cell, energies: Array, photons: Array, in_bands: Callable[[Array], Array]
) -> Coupling:
    """For a spectrum. `in_bands` gives the chance that pulses of some heights count in each band."""
    some, shares = typical_energies(energies, photons * (1 - readout.sensor.passing(energies)))
    each = [_pulses_at(readout, energy) for energy in some]
    photon = np.concatenate([part.photon + at * PHOTONS for at, part in enumerate(each)])
    offsets, heights = (np.concatenate([part[field] for part in each]) for field in (1, 2))
    chances = in_bands(heights)
    counted = chances.sum(axis=1) > 1e-6
    photon, offsets, chances = photon[counted], offsets[counted], chances[counted]
    weights = shares[photon // PHOTONS] / PHOTONS
    weighted, bands = chances * weights[:, None], chances.shape[1]
    means = weighted.sum(axis=0)
    per_mean = np.divide(1, means, out=np.zeros(bands), where=means > 0)

    # Where the photons entered that a pixel counts, from its middle.
    places = _entries(readout)[photon % PHOTONS] - 0.5 - offsets
    spread_functions = np.array(
        [[np.histogram(along, _PLACES, weights=own)[0] for own in weighted.T] for along in places.T]
    )
    spread_functions = (spread_functions + spread_functions[..., ::-1]) / 2 * per_mean[:, None]

    def transfer(axis: int, frequencies: Array) -> Array:
        phases = 2 * np.pi * np.outer((_PLACES[1:] + _PLACES[:-1]) / 2, frequencies * cell.pitch[axis])
        aperture = np.sinc(frequencies * cell.aperture[axis])
        return np.where(means[:, None] > 0, spread_functions[axis] @ np.cos(phases), aperture)

    spread = _on_readings(offsets, weighted * per_mean, cell)
    spread[:, spread.shape[1] // 2, spread.shape[2] // 2] += 1 - spread.sum(axis=(1, 2))
    first, second = pairs(photon)
    together = (weighted[first, :, None] * chances[second, None, :]).reshape(len(first), bands**2)
    covariance = _on_readings(offsets[second] - offsets[first], together, cell)
    covariance = covariance.reshape(bands, bands, *covariance.shape[1:])
    excess = (covariance + covariance.transpose(1, 0, 2, 3)) * np.sqrt(np.outer(per_mean, per_mean))[..., None, None]
    return Coupling.of(_as_sharp_as(spread, transfer, cell), excess, transfer)


def _on_readings(offsets: Array, weights: Array, cell: Cell) -> Array:
    """A kernel (weights' columns, rows, columns) of readings, from offsets in pixels.

    A pulse lies in the next group as often as its offset is a share of the group's width.
    """
    scaled, sizes = np.abs(offsets) / (1, cell.group), weights.sum(axis=1)
    reach = []
    for along in scaled.T:
        below = np.bincount(np.ceil(along).astype(int), sizes, 1).cumsum()
        reach.append(min(int(np.searchsorted(below, _KEPT * below[-1])), _FARTHEST))
    rows, columns = scaled[:, 0].astype(int), scaled[:, 1].astype(int)
    quarter = np.zeros((weights.shape[1], (reach[0] + 1) * (reach[1] + 1)))
    for step, share in (0, 1 - scaled[:, 1] % 1), (1, scaled[:, 1] % 1):
        near = (rows <= reach[0]) & (columns + step <= reach[1]) & (share > 0)
        cells = (rows * (reach[1] + 1) + columns + step)[near]
        for out, own in zip(quarter, weights[near].T * share[near], strict=True):
            out += np.bincount(cells, own, len(out))
    return symmetric(quarter.reshape(-1, reach[0] + 1, reach[1] + 1))


def _as_sharp_as(spread: Array, transfer: Callable[[int, Array], Array], cell: Cell) -> Array:
    """A kernel that blurs an image as much as the sensor does.

    Most pulses in a neighbour come from photons at the common edge. Engines know a photon's pixel and no more, so
    moving all those pulses a whole pixel would blur far too much. A share of them is left where it is.
    """
    for axis, pitch in enumerate(cell.reading_pitch):
        steps = np.arange(spread.shape[1 + axis]) - spread.shape[1 + axis] // 2
        frequency = np.array([MATCHED_AT / pitch])
        wanted = 1 - transfer(axis, frequency)[:, 0] / np.sinc(frequency[0] * cell.aperture[axis])
        given = 1 - spread.sum(axis=2 - axis) @ np.cos(2 * np.pi * MATCHED_AT * steps)
        moved = np.clip(wanted / np.maximum(given, 1e-12), 0, 1)[:, None, None]
        stays = spread.sum(axis=1 + axis, keepdims=True) * np.expand_dims(steps == 0, (0, 2 - axis))
        spread = moved * spread + (1 - moved) * stays
    return spread
