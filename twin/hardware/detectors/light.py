"""The signal of an integrating sensor: its size, its Swank noise, and how it spreads.

A deposit's light goes straight to the pixels on the back, or first to the reflector on the front. It spreads and dims
with its path, so both depend on the depth. Signals are in keV: the mean of each energy's is the energy absorbed.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from twin.base.arrays import Array
from twin.hardware.detectors import gaussians
from twin.hardware.detectors.cascade import PHOTONS, cascades, nodes_for, pairs, typical_energies
from twin.hardware.detectors.coupling import Coupling, padded_to, summed
from twin.hardware.detectors.gaussians import WIDTHS, on_widths
from twin.hardware.detectors.layouts import Cell
from twin.hardware.detectors.sensors import Sensor

_LEVELS = 24  # of depth
_REFLECTED = 0.8  # at the front
_TYPICAL_DEPOSIT = 40.0  # keV, for the width of a cloud of charge
# Light has a sharp core and a wide skirt: its width is log-normal about the typical one.
_SKIRT = 0.8
_STEPS, _STEP_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


class Spread(NamedTuple):
    """As weights of `WIDTHS`."""

    signal: Array  # of the quanta about the place where their photon entered; the weights sum to 1
    pairs: Array  # of one quantum about another of the same photon; they sum to 1 less `lone`
    lone: float  # the share of the variance that comes from counting the quanta, and is white


@lru_cache(maxsize=64)
def _by_level(sensor: Sensor) -> Array:
    """What reaches the pixels from each level of depth, as (levels, widths). The best is about 1 in all."""
    depths = (np.arange(_LEVELS) + 0.5) / _LEVELS * sensor.thickness
    if sensor.chosen_structure == "direct":
        return np.array(
            [on_widths(each, np.ones(1)) for each in sensor.cloud_width(depths, _TYPICAL_DEPOSIT + 0 * depths)]
        )
    paths = np.column_stack([sensor.thickness - depths, sensor.thickness + depths])
    arriving = np.exp(-sensor.light_loss * paths) * (1, _REFLECTED) / (1 + _REFLECTED)
    widths = sensor.light_width(paths)[..., None] * np.exp(_SKIRT * _STEPS)
    shares = arriving[..., None] * _STEP_WEIGHTS / _STEP_WEIGHTS.sum()
    return np.array([on_widths(*each) for each in zip(widths, shares, strict=True)])


def _levels(sensor: Sensor, depths: Array) -> Array:
    return np.minimum((depths / sensor.thickness * _LEVELS).astype(int), _LEVELS - 1)


@lru_cache(maxsize=4096)
def _moments_at(sensor: Sensor, energy: float) -> tuple[float, float, float]:
    """For a photon that interacts: its mean signal over its energy; then, over that squared, the two variances."""
    photon, places, energies = cascades(sensor, energy)
    arriving = _by_level(sensor).sum(axis=1)
    light = np.bincount(
        photon, energies * np.interp(places[:, 2] / sensor.thickness * _LEVELS - 0.5, np.arange(_LEVELS), arriving)
    )
    # The yield is that of a deposit in the middle of the layer.
    quanta = light.mean() / arriving[_LEVELS // 2] * sensor.quanta_per_kev
    swank = (light**2).mean() / light.mean() ** 2 * (1 + sensor.chosen_variation**2)
    return energies.sum() / PHOTONS / energy, swank, energy / quanta


def moments(sensor: Sensor, energies: Array) -> tuple[Array, Array]:
    """The mean signal for each incident photon, and its mean square."""
    nodes, weights = nodes_for(sensor.material, energies)
    absorbed, swank, counting = (weights @ np.array([_moments_at(sensor, float(node)) for node in nodes])).T
    interacting = 1 - sensor.passing(energies)
    return interacting * absorbed * energies, interacting * (absorbed * energies) ** 2 * (swank + counting / energies)


def spread(sensor: Sensor, energies: Array, photons: Array) -> Spread:
    """For the spectrum that falls on the sensor. A deposit r aside counts as a Gaussian of the same variance."""
    light, lone = _by_level(sensor), 0.0
    aside, apart = np.zeros((_LEVELS, len(WIDTHS))), np.zeros((_LEVELS, _LEVELS, len(WIDTHS)))
    for energy, share in zip(*typical_energies(energies, photons * (1 - sensor.passing(energies))), strict=True):
        photon, places, deposited = cascades(sensor, energy)
        level = _levels(sensor, places[:, 2])
        signal = deposited * deposited.sum() / (deposited * light.sum(axis=1)[level]).sum()
        np.add.at(aside, (level, _nearest_width(places[:, :2])), share * signal)
        np.add.at(apart, (level, level, 0 * level), share * signal**2)
        first, second = pairs(photon)
        between = level[first], level[second], _nearest_width(places[first, :2] - places[second, :2])
        np.add.at(apart, between, 2 * share * signal[first] * signal[second])
        absorbed, _, counting = _moments_at(sensor, float(energy))
        lone += share * PHOTONS * (absorbed * energy) ** 2 * counting / energy
    squares = WIDTHS**2
    of_signal = on_widths(np.sqrt(np.add.outer(squares, squares)), light.T @ aside)
    together = np.einsum("ia,jb,ijc->abc", light, light, apart, optimize=True) * (1 + sensor.chosen_variation**2)
    of_pairs = on_widths(np.sqrt(squares[:, None, None] + squares[:, None] + squares), together)
    total = of_pairs.sum() + lone
    return Spread(of_signal / of_signal.sum(), of_pairs / total, lone / total)


def _nearest_width(offsets: Array) -> Array:
    sigmas = np.maximum(np.linalg.norm(offsets, axis=1) / np.sqrt(2), 1e-9)
    return np.interp(np.log(sigmas), np.log(WIDTHS), np.arange(len(WIDTHS))).round().astype(int)


SHARP = Spread(np.eye(len(WIDTHS))[0], np.zeros(len(WIDTHS)), 1.0)


def only_blurred(signal: Array) -> Spread:
    """A blur that adds no noise of its own."""
    return Spread(signal, on_widths(np.sqrt(np.add.outer(WIDTHS**2, WIDTHS**2)), np.outer(signal, signal)), 0.0)


def coupling(cell: Cell, spreads: Sequence[Spread], crosstalk: Sequence[float]) -> Coupling:
    """Of layers that each have a spread, and pass a share of their light to each next pixel."""
    blurs, correlations, bands = [], [], np.eye(len(spreads))
    for band, (own, share) in enumerate(zip(spreads, crosstalk, strict=True)):
        sides = [share / members * (count > 1) for members, count in zip((1, cell.group), cell.shape, strict=True)]
        down, across = ([side, 1 - 2 * side, side] if side else [1.0] for side in sides)
        leak = np.outer(down, across)
        blur = _convolved(gaussians.blur_kernel(own.signal, cell.reading_pitch, cell.shape), leak)
        together = np.zeros((1, 1))
        if own.pairs.any():
            together = gaussians.covariance_kernel(own.pairs, cell.reading_pitch, cell.shape)
        together = summed(_convolved(together, _convolved(leak, leak)), np.full((1, 1), own.lone))
        blurs.append(bands[band, :, None, None] * blur)
        correlations.append(np.diag(bands[band])[..., None, None] * together)

    def transfer(axis: int, frequencies: Array) -> Array:
        leaks = 4 * np.outer(crosstalk, np.sin(np.pi * frequencies * cell.pitch[axis]) ** 2) * (not cell.alone[axis])
        blurs = gaussians.transfer(np.array([each.signal for each in spreads]), frequencies)
        return blurs * (1 - leaks) * np.sinc(frequencies * cell.aperture[axis])

    return Coupling(summed(*blurs), summed(*correlations), transfer)


def _convolved(kernel: Array, small: Array) -> Array:
    shape = tuple(np.add(kernel.shape, small.shape) - 1)
    return ndimage.convolve(padded_to(kernel, shape), small, mode="constant")
