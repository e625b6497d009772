"""A detector's own figures: its MTF, its noise power spectrum and its DQE."""

from os import PathLike
from typing import Literal

import attrs
import numpy as np
import xarray as xr

from twin.base.errors import DataError
from twin.base.plotting import plot
from twin.base.promises import public
from twin.hardware.detectors.chain import DetectionChain
from twin.hardware.detectors.coupling import Coupling, at_frequencies, bands_of
from twin.physics.spectra import Spectrum

Axis = Literal["rows", "columns"]
_STEPS = 100  # up to the Nyquist frequency


@public("dqe draw mtf mtf50 nps nyquist")
@attrs.frozen(kw_only=True, eq=False, repr=False)
class DetectorQuality:
    """Curves against `frequency` in 1/mm, for the sum of all channels at a low count rate.

    mtf: the presampled modulation transfer function, with the pixel's aperture, to where that aperture's own is zero.
    nps: the noise power spectrum over the squared mean reading, in mm², with aliasing and the electronics' noise.
    dqe: the detective quantum efficiency, MTF²/(fluence · NPS).
    """

    mtf: xr.DataArray
    nps: xr.DataArray
    dqe: xr.DataArray

    @property
    def nyquist(self) -> float:
        """Half the readings per mm."""
        return float(self.dqe.frequency[-1])

    @property
    def mtf50(self) -> float:
        """The frequency at which the MTF first falls to a half, in 1/mm."""
        falling = np.minimum.accumulate(self.mtf.values)
        return float(np.interp(-0.5, -falling, self.mtf.frequency.values))

    def draw(self, path: str | PathLike[str]) -> None:
        """Draw the three curves."""
        plot("save_detector_quality", self, path)

    def __repr__(self) -> str:
        return f"<DetectorQuality: MTF 50% at {self.mtf50:.3g} /mm, DQE {float(self.dqe[0]):.2f} at zero>"


def quality_of(chain: DetectionChain, spectrum: Spectrum, fluence: float, along: Axis) -> DetectorQuality:
    cell, axis, starts = chain.cell, int(along == "columns"), bands_of(chain.channel_count)
    coupling = chain.coupling(spectrum) or Coupling.none(cell, len(starts))
    photons = fluence * cell.aperture[0] * cell.aperture[1] * cell.group * spectrum.weights
    means, variances = (
        np.add.reduceat(photons @ each(spectrum.energies), starts) for each in (chain.matrix, chain.second_moment)
    )
    if not means.sum() > 0:
        raise DataError("The detector reads nothing of this spectrum. Check its energy bins.")
    reach = min(cell.pitch[axis] / cell.aperture[axis], 100) if cell.group == 1 or not axis else 1
    cycles = np.arange(round(2 * _STEPS * reach) + 1) / (2 * _STEPS)  # per reading
    frequencies, sampled = cycles / cell.reading_pitch[axis], slice(_STEPS + 1)
    grouping = np.sinc(cycles) / np.sinc(cycles / cell.group) if axis and cell.group > 1 else 1.0
    mtf = np.abs(means @ coupling.transfer(axis, frequencies) * grouping)
    mtf /= mtf[0]
    line = (np.zeros(1), cycles[sampled])[:: 1 if axis else -1]
    correlation = at_frequencies(coupling.correlation, *line).reshape(len(starts), len(starts), -1)
    power = np.einsum("a,abf,b->f", np.sqrt(variances), correlation, np.sqrt(variances))
    nps = (power + chain.channel_count * chain.read_noise**2) * np.prod(cell.reading_pitch) / means.sum() ** 2

    def curve(values: np.ndarray, name: str, units: str) -> xr.DataArray:
        coords = {"frequency": ("frequency", frequencies[: len(values)], {"units": "1/mm"})}
        return xr.DataArray(values, coords, name=name, attrs={"units": units})

    dqe = mtf[sampled] ** 2 / (fluence * nps)
    return DetectorQuality(mtf=curve(mtf, "mtf", ""), nps=curve(nps, "nps", "mm²"), dqe=curve(dqe, "dqe", ""))
