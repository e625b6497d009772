"""The energy that photons leave in a sensor, as a short list of outcomes."""

import math
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import inline, kernel

_TAILS = 8.5  # standard deviations, past which a Gaussian is over to double precision


class Deposits(NamedTuple):
    """Outcomes for each incident energy, all (energies, outcomes): a deposit between `low` and `high` keV."""

    probability: Array
    low: Array
    high: Array

    def moment(self, order: int) -> Array:
        """The mean of the deposit (order 1) or of its square (order 2), per incident photon."""
        middle, spread = (self.low + self.high) / 2, self.high - self.low
        return (self.probability * (middle if order == 1 else middle**2 + spread**2 / 12)).sum(axis=1)


def complete_absorption(energies: Array) -> Deposits:
    """Every photon leaves all of its energy."""
    return Deposits(np.ones((len(energies), 1)), energies[:, None], energies[:, None])


@inline
def _ramp(gap: float, sigma: float) -> float:
    """The integral of the Gaussian's distribution function."""
    z = gap / sigma
    if abs(z) > _TAILS:
        return max(gap, 0.0)
    return gap * 0.5 * math.erfc(-z * 0.7071067811865476) + sigma * 0.3989422804014327 * math.exp(-0.5 * z * z)


@kernel
def blurred_below(deposits: Deposits, sigmas: Array, heights: Array) -> Array:
    """Pulses below each of the rising heights, as (energies, heights). Each outcome has Gaussian noise of its own."""
    out = np.zeros((len(sigmas), len(heights)))
    for energy in range(len(out)):
        for outcome in range(sigmas.shape[1]):
            share, low = deposits.probability[energy, outcome], deposits.low[energy, outcome]
            high, sigma = deposits.high[energy, outcome], max(sigmas[energy, outcome], 1e-12)
            for at in range(len(heights) if share != 0.0 else 0):
                height = heights[at] - 1e-9  # a line exactly on a threshold belongs to the bin above it
                if height >= high + _TAILS * sigma:
                    out[energy, at] += share
                elif height <= low - _TAILS * sigma:
                    continue
                elif high - low < 1e-6:
                    out[energy, at] += share * 0.5 * math.erfc((low - height) / sigma * 0.7071067811865476)
                else:
                    out[energy, at] += share * (_ramp(height - low, sigma) - _ramp(height - high, sigma)) / (high - low)
    return out
