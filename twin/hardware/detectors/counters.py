"""Photon counters that sort pulses into energy bins."""

from abc import abstractmethod
from os import PathLike
from typing import Any, Literal

import numpy as np
from scipy import fft
from scipy.special import ndtr

from twin.base.arrays import Array, edges_round
from twin.base.component import convert, setting
from twin.base.memo import by_energies
from twin.base.promises import public
from twin.formats import responses
from twin.formats.tables import Decimal
from twin.hardware.detectors.response_scale import interacting_share
from twin.hardware.detectors.responses import Response, poisson
from twin.hardware.detectors.sensors import Deposits, Sensor, complete_absorption

_FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))
_PULSE_HEIGHTS = 160  # steps from zero to the last edge, on which piled-up pulses are summed


class _Counter(Response):
    """Thresholds, and a non-paralysable dead time during which the first pulses add up."""

    edges: tuple[float, ...] = setting(doc="Rising thresholds. A bin holds its lower edge.", unit="keV", least=0)
    bins: int | None = setting(
        default=None, doc="Split the range of two edges into this many equal bins.", least=1, most=16384
    )
    dead_time: float = setting(default=0.0, doc="Time after a pulse in which no other is counted.", unit="ns", least=0)
    pile_up_time: float = setting(default=0.0, doc="The first part of it, in which pulses add up.", unit="ns", least=0)

    def _check(self) -> None:
        if len(self.edges) < 2 or (np.diff(self.edges) <= 0).any():
            self._refuse(f"edges must be two or more rising energies, not {self.edges}.")
        if self.bins is not None and len(self.edges) != 2:
            self._refuse("with bins=, give only the lowest and the highest edge.")
        if self.pile_up_time > self.dead_time:
            self._refuse("pile_up_time is a part of dead_time, and cannot be longer.")

    @abstractmethod
    def _pulses_below(self, energies: Array, heights: Array) -> Array:
        """Pulses per incident photon that are lower than each height, as (energies, heights)."""

    @property
    def thresholds(self) -> Array:
        """All the bins' edges."""
        return np.array(self.edges) if self.bins is None else np.linspace(*self.edges[:2], self.bins + 1)  # type: ignore[call-overload]

    def channels(self) -> tuple[str, Array]:
        return "energy", (self.thresholds[1:] + self.thresholds[:-1]) / 2

    @by_energies(16)
    def matrix(self, energies: Array) -> Array:
        return np.maximum(np.diff(self._pulses_below(energies, self.thresholds)), 0)

    def with_thresholds(self, thresholds: Array) -> Response:
        return self.with_changes({"edges": thresholds, "bins": None})

    @property
    def time_per_pulse(self) -> float:
        return self.dead_time * 1e-9

    @property
    def _height_edges(self) -> Array:
        """Edges of steps that are centred on multiples of their width, so that sums of pulses fall on steps too."""
        return (np.arange(_PULSE_HEIGHTS + 2) - 0.5) * self.edges[-1] / _PULSE_HEIGHTS

    def tally_matrix(self, energies: Array) -> Array:
        if not self.saturates:
            return self.matrix(energies)
        inner = self._height_edges[1:] if self.pile_up_time else np.empty(0)
        heights = np.diff(self._pulses_below(energies, np.array([*inner, 1e6])), prepend=0)
        return np.column_stack([self.matrix(energies), np.maximum(heights, 0)])

    def _recorded(self, tallies: Array, exposure_time: float | None) -> tuple[Array, Array, Array]:
        """The mean reading, the mean number of pulses recorded at any height, and the live share of the time."""
        assert exposure_time is not None  # the scanner has checked
        alone, heights = np.split(tallies, [self.channel_count], axis=-1)
        pulses = heights.sum(axis=-1, keepdims=True)
        live = 1 / (1 + pulses * self.dead_time * 1e-9 / exposure_time)
        if not self.pile_up_time:
            return alone * live, pulses * live, live
        # A recorded pulse is the trigger plus a Poisson number of others. Damping keeps high sums from wrapping round.
        window = self.pile_up_time * 1e-9 / exposure_time
        steps = _PULSE_HEIGHTS + 1
        damping = 1e-3 ** (np.arange(steps) / steps)
        length = fft.next_fast_len(4 * steps, real=True)
        spectrum = fft.rfft(heights[..., :-1] * damping, length)
        untouched = np.exp(-pulses * window)
        summed = fft.irfft(spectrum * (np.exp((spectrum - pulses) * window) - untouched), length)[..., :steps] / damping
        edges = self._height_edges
        overlap = np.diff(np.clip((self.thresholds - edges[:-1, None]) / np.diff(edges)[:, None], 0, 1))
        return (alone * untouched + np.maximum(summed, 0) @ overlap) * live, pulses * live, live

    def mean_reading(self, tallies: Array, exposure_time: float | None) -> Array:
        return self._recorded(tallies, exposure_time)[0] if self.saturates else tallies

    def moments(self, tallies: Array, exposure_time: float | None) -> tuple[Array, Array]:
        if not self.saturates:
            return tallies, tallies
        # The inverse of a multinomial's covariance is that of Poisson bins, and one more reading for their total.
        mean, recorded, live = self._recorded(tallies, exposure_time)
        total = mean.sum(axis=-1, keepdims=True)
        spare = recorded / np.maximum(1 - live**2, 1e-12) - total
        return np.concatenate([mean, total], axis=-1), np.concatenate([mean, spare], axis=-1)

    def draw(self, tallies: Array, exposure_time: float | None, random: np.random.Generator) -> Array:
        if not self.saturates:
            return poisson(tallies, random)
        mean, recorded, live = self._recorded(tallies, exposure_time)
        # Dead time makes the total steadier than Poisson: its variance is the mean times live². A binomial has that.
        trials = np.minimum(np.ceil(recorded / np.maximum(1 - live**2, 1e-6)), 2.0**62)[..., 0]
        shares = mean / np.maximum(trials, 1)[..., None]
        shares /= np.maximum(shares.sum(axis=-1, keepdims=True) * (1 + 1e-12), 1)
        padded = np.concatenate([shares, np.zeros_like(recorded)], axis=-1)  # the last outcome takes what is left
        return random.multinomial(trials.astype(np.int64), padded)[..., :-1].astype(float)


class BinnedCounter(_Counter):
    """A counter with energy bins. With only `edges` it is ideal; each further setting adds one real effect."""

    sensor: Sensor | None = setting(default=None, doc="The absorbing layer; without one, every photon is absorbed.")
    resolution: float | tuple[tuple[float, float], ...] = setting(
        default=0.0,
        doc="Full width at half maximum: one number, or (energy, width) pairs between which its square is linear.",
        unit="keV",
        least=0,
    )
    charge_sharing: float = setting(
        default=0.0, doc="The chance that a photon's charge splits at random into two pulses.", least=0, most=1
    )

    def _check(self) -> None:
        super()._check()
        if isinstance(self.resolution, tuple):
            energies = [energy for energy, _ in self.resolution]
            if len(energies) < 2 or (np.diff(energies) <= 0).any():
                self._refuse("resolution needs two or more (energy, width) pairs, with rising energies.")

    def width(self, energy: Array) -> Array:
        """The full width at half maximum of a line, in keV. The last pair's trend continues upwards."""
        if not isinstance(self.resolution, tuple):
            return np.full(np.shape(energy), self.resolution)
        known, widths = np.transpose(self.resolution)
        slope = max((widths[-1] ** 2 - widths[-2] ** 2) / (known[-1] - known[-2]), 0)
        return np.sqrt(np.interp(energy, known, widths**2) + slope * np.maximum(energy - known[-1], 0))

    def redundancy(self, energies: Array, photons: Array) -> float:
        """A photon that two neighbours both count tells no more than if one had."""
        if not self.charge_sharing:
            return 1.0
        probability, low, high = self._deposits(energies)
        both_counted = np.maximum(1 - 4 * self.edges[0] / np.maximum(low + high, 1e-9), 0)
        pairs = self.charge_sharing * photons @ (probability * both_counted).sum(axis=1)
        return 1 + 2 * float(pairs / max(photons @ self.matrix(energies).sum(axis=1), 1e-300))

    def _deposits(self, energies: Array) -> Deposits:
        return self.sensor.deposits(energies) if self.sensor else complete_absorption(energies)

    def _pulses_below(self, energies: Array, heights: Array) -> Array:
        deposits = self._deposits(energies)
        below = np.zeros((len(energies), len(heights)))
        for probability, low, high in zip(*(part.T for part in deposits), strict=True):
            middle = (low + high) / 2
            sigma = self.width(middle) / _FWHM_PER_SIGMA
            pulses = (1 - self.charge_sharing) * _blurred_box_below(low, high, sigma, heights)
            if self.charge_sharing:  # neighbours trade halves equally, so both are credited to this pixel
                pulses += 2 * self.charge_sharing * _blurred_box_below(0 * low, middle, sigma, heights)
            below += probability[:, None] * pulses
        return below


@public("read")
class MeasuredResponse(_Counter):
    """A counter described by a response matrix, measured or from another code."""

    incident: np.ndarray = setting(doc="Rising photon energies, one for each row.", unit="keV", least=0)
    detected: np.ndarray = setting(doc="Rising pulse heights, at the centre of each column.", unit="keV", least=0)
    counts: np.ndarray = setting(doc="Counts per incident photon, as [incident, detected].", least=0)

    def _check(self) -> None:
        super()._check()
        for name, axis in ("incident", self.incident), ("detected", self.detected):
            if axis.ndim != 1 or len(axis) < 2 or (np.diff(axis.astype(float)) <= 0).any():
                self._refuse(f"{name} must be two or more rising energies.")
        if self.counts.shape != (expected := (len(self.incident), len(self.detected))):
            self._refuse(f"counts must have the axes (incident, detected) = {expected}, not {self.counts.shape}.")
        too_high = self.counts[self.detected > self.incident[:, None] * 1.15 + 5].sum()
        if too_high > 0.1 * self.counts.sum():
            self._refuse("many pulses are far above their photon's energy. Transpose counts to [incident, detected].")
        if self.counts.sum(axis=1).max() > 10:
            self._refuse("a row holds more than 10 counts per photon. Divide each row by its incident photons.")

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        *,
        incident: Any = None,
        detected: Any = None,
        rows: Literal["incident", "detected"] | None = None,
        decimal: Decimal | None = None,
        sensor: Sensor | None = None,
        per: Literal["incident", "interacting"] | None = None,
        **settings: Any,
    ) -> "MeasuredResponse":
        """From a MATLAB, NumPy or text matrix in either axis order. By default each pulse height is a bin.

        incident, detected: the energies, if the file has none. rows: which runs down the rows, if it does not show.
        per: the photons that the file's counts are per. XCIST's are per "interacting" one.
        sensor: the layer whose stopping scales such counts to incident photons; by default from XCIST's file name.
        """
        given = {"incident": incident, "detected": detected}
        incident, detected, counts, shown = responses.read(path, given, convert(rows, responses.Rows | None), decimal)
        sensor, per = convert(sensor, Sensor | None), convert(per, Literal["incident", "interacting"] | None)
        counts = counts * interacting_share(path, incident, sensor, per, shown)[:, None]
        if "edges" not in settings:
            edges = edges_round(detected).clip(0)
            settings["edges"] = edges if settings.get("bins") is None else edges[[0, -1]]
        return cls(incident=incident, detected=detected, counts=counts, **settings)

    @property
    def highest_energy(self) -> float:
        return float(1.5 * self.incident[-1] - 0.5 * self.incident[-2])

    def _pulses_below(self, energies: Array, heights: Array) -> Array:
        edges = edges_round(self.detected)
        cumulative = np.column_stack([np.zeros(len(self.counts)), self.counts.cumsum(axis=1)])
        place = np.interp(energies, self.incident, np.arange(len(self.incident)))
        below = np.zeros((len(energies), len(heights)))
        # Each neighbouring row is stretched to the photon's energy. Mixing them as they are would double each peak.
        for index, energy in enumerate(energies):
            lower = min(int(place[index]), len(self.incident) - 2)
            for row, weight in (lower, lower + 1 - place[index]), (lower + 1, place[index] - lower):
                below[index] += weight * np.interp(heights * self.incident[row] / energy, edges, cumulative[row])
        return below


def _blurred_box_below(low: Array, high: Array, sigma: Array, heights: Array) -> Array:
    """The distribution function of a uniform deposit plus Gaussian noise."""
    low, high, sigma = low[:, None], high[:, None], np.maximum(sigma, 1e-12)[:, None]
    heights = heights - 1e-9  # a line exactly on a threshold belongs to the bin above it
    if (high - low < 1e-6).all():
        return ndtr((heights - low) / sigma)

    def integral(gap: Array) -> Array:
        return gap * ndtr(gap / sigma) + sigma * np.exp(-0.5 * (gap / sigma) ** 2) / np.sqrt(2 * np.pi)

    high = np.maximum(high, low + 1e-6)
    heights = np.minimum(heights, high + 10 * sigma)
    return (integral(heights - low) - integral(heights - high)) / (high - low)
