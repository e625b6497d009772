"""What a slant at the pixel does to Compton scatter: it adds more to the hard photons than to the soft."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from twin.base.arrays import Array
from twin.hardware.detectors._slant import STEEPEST
from twin.hardware.detectors.cascade import typical_energies
from twin.hardware.detectors.detector import Detector
from twin.physics.atoms import compton_shift
from twin.physics.attenuation_basis import AttenuationBasis
from twin.physics.constants import LOWEST_ENERGY
from twin.physics.spectra import Spectrum

_COSINES, _SECANTS = np.linspace(-1, 1, 13), np.geomspace(1, STEEPEST, 32)


class Slant(NamedTuple):
    """The gain at the energy E is factor · exp(−paths @ functions(E)). The factor makes the channels' sum exact."""

    factors: RegularGridInterpolator  # by the cosine of the scattering angle, and the secant at the pixel
    paths: Array  # (secants, functions)

    def at(self, cosines: Array, secants: Array) -> tuple[Array, Array]:
        paths = np.column_stack([np.interp(secants, _SECANTS, each) for each in self.paths.T])
        return np.exp(self.factors(np.column_stack([cosines, secants]))), paths


@lru_cache(maxsize=16)
def slant_in_basis(detector: Detector, spectrum: Spectrum, basis: AttenuationBasis) -> Slant:
    chain, (energies, photons) = detector.chain, typical_energies(spectrum.energies, spectrum.weights)
    after = np.maximum(energies * compton_shift(energies, _COSINES[:, None]), LOWEST_ENERGY).ravel()
    by_channel = np.tile(photons, len(_COSINES)) * chain.matrix(after).T + 1e-300
    signal = by_channel.sum(axis=0)
    slanted = (chain.slant_gains(_SECANTS, after)[:, chain.layer_of_channel] * by_channel).sum(axis=1)
    paths = basis.fitted(after, signal, -np.log(slanted / signal))[:, 1:]
    wanted, found = (
        each.reshape(len(_SECANTS), len(_COSINES), -1).sum(axis=2).T
        for each in (slanted, signal * np.exp(-paths @ basis.functions(after)))
    )
    table = np.log(wanted / found)
    return Slant(RegularGridInterpolator((_COSINES, _SECANTS), table, bounds_error=False, fill_value=None), paths)
