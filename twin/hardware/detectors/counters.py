"""Photon counters that sort pulses into energy bins."""

from abc import abstractmethod
from os import PathLike
from typing import Any, Literal

import numpy as np

from twin.base.arrays import Array, edges_round, ratio
from twin.base.component import convert, setting
from twin.base.given import Numeric
from twin.base.memo import by_energies
from twin.base.promises import public
from twin.formats import responses
from twin.formats.tables import Decimal
from twin.hardware.detectors import charge
from twin.hardware.detectors.cascade import typical_energies
from twin.hardware.detectors.coupling import Coupling, bands_of
from twin.hardware.detectors.dead_time import Timing
from twin.hardware.detectors.deposits import Deposits, blurred_below
from twin.hardware.detectors.layouts import Cell
from twin.hardware.detectors.noise import Statistics
from twin.hardware.detectors.response_scale import interacting_share
from twin.hardware.detectors.responses import Layer, Response
from twin.hardware.detectors.sensors import Sensor
from twin.hardware.detectors.wide_slab import slab_deposits

_FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))
_TRIGGER = 5.0  # keV, or the lowest edge if that is less
_SPLITS = 720  # ways in which a stated chance of sharing is taken to split a pulse
_SUMMED = 4  # pixels whose noise adds, and that are all dead, when charge is summed


class _Counter(Response):
    """Thresholds, and a non-paralysable dead time during which the first pulses add up."""

    edges: Numeric[tuple[float, ...]] = setting(
        doc="Rising thresholds. A bin holds its lower edge.", unit="keV", least=0
    )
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
    def _pulses_below(self, cell: Cell | None, energies: Array, heights: Array) -> Array:
        """Pulses per incident photon that are lower than each height, as (energies, heights)."""

    @property
    def thresholds(self) -> Array:
        """All the bins' edges."""
        return np.array(self.edges) if self.bins is None else np.linspace(*self.edges[:2], self.bins + 1)  # type: ignore[call-overload]

    def channels(self) -> tuple[str, Array]:
        return "energy", (self.thresholds[1:] + self.thresholds[:-1]) / 2

    def matrix(self, energies: Array) -> Array:
        return self._binned(energies, None)

    def matrix_in(self, cell: Cell, energies: Array) -> Array:
        return self._binned(energies, cell) if self.layers() else self.matrix(energies)

    @by_energies(32)
    def _binned(self, energies: Array, cell: Cell | None) -> Array:
        return np.maximum(np.diff(self._pulses_below(cell, np.asarray(energies, float), self.thresholds)), 0)

    def with_thresholds(self, thresholds: Array) -> Response:
        return self.with_changes({"edges": thresholds, "bins": None})

    @property
    def time_per_pulse(self) -> float:
        return self.dead_time * 1e-9

    @property
    def _timing(self) -> Timing:
        return Timing(self.time_per_pulse, self.time_per_pulse * self.pile_up_time / self.dead_time, self.thresholds)

    def tally_matrix(self, cell: Cell, energies: Array) -> Array:
        if not self.saturates:
            return self.matrix_in(cell, energies)
        # A cloud's faint edge is a pulse too, but one that trips no discriminator.
        trigger = min(self.edges[0], _TRIGGER) if self.layers() else -1e6
        heights = np.diff(self._pulses_below(cell, energies, np.maximum(self._timing.height_edges, trigger)))
        return np.column_stack([self.matrix_in(cell, energies), np.maximum(heights, 0)])

    def statistics(self, tallies: Array, exposure_time: Array | None) -> Statistics:
        if not self.saturates:
            return Statistics(tallies, tallies)
        assert exposure_time is not None  # the scanner has checked
        return self._timing.recorded(tallies, exposure_time)

    def before_dead_time(
        self, cell: Cell, energies: Array, photons: Array, counts: Array, exposure_time: Array
    ) -> Array:
        return self._timing.corrected(counts, photons @ self.tally_matrix(cell, energies), exposure_time)


class BinnedCounter(_Counter):
    """A counter with energy bins. With only `edges` it is ideal; each further setting adds one real effect.

    Examples:
        >>> import numpy as np, twin
        >>> counter = twin.BinnedCounter(edges=(20, 50, 80, 120))
        >>> counter.matrix(np.array([60.0])).round(2).tolist()  # a 60 keV photon's counts in each bin
        [[0.0, 1.0, 0.0]]
    """

    sensor: Sensor | None = setting(default=None, doc="The absorbing layer; without one, every photon is absorbed.")
    resolution: Numeric[float | tuple[tuple[float, float], ...]] = setting(
        default=0.0,
        doc="Full width at half maximum: one number, or (energy, width) pairs between which its square is linear.",
        unit="keV",
        least=0,
    )
    charge_sharing: float = setting(
        default=0.0,
        doc="A known chance that a deposit splits at random into two pulses, in place of the sensor's charge cloud.",
        least=0,
        most=1,
    )
    charge_summing: bool = setting(
        default=False, doc="Add up each block of 2 × 2 pixels. That doubles the noise, and takes four pixels' time."
    )

    def _check(self) -> None:
        super()._check()
        if self.sensor is not None and (self.sensor.lag or self.sensor.afterglow):
            self._refuse("lag and afterglow belong to integrating sensors. A counter has dead_time= and pile_up_time=.")
        if self.charge_summing and (not self.layers() or self.charge_sharing):
            self._refuse("charge_summing needs a sensor whose sharing is derived: no wide_slab, and no charge_sharing.")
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

    @property
    def time_per_pulse(self) -> float:
        return self.dead_time * 1e-9 * (_SUMMED if self.charge_summing else 1)

    def layers(self) -> tuple[Layer, ...]:
        return () if self.sensor is None or self.sensor.wide_slab else (Layer(self.sensor),)

    def _readout(self, cell: Cell) -> charge.Readout:
        assert self.sensor is not None
        return charge.Readout(
            self.sensor, cell.pitch, cell.aperture, cell.alone, self.charge_summing, not self.charge_sharing
        )

    def _deposits(self, cell: Cell | None, energies: Array) -> Deposits:
        if cell is not None and self.layers():
            return charge.pulse_heights(self._readout(cell), energies)
        return slab_deposits(self.sensor, energies)

    def _sigma(self, heights: Array) -> Array:
        return self.width(heights) / _FWHM_PER_SIGMA * np.sqrt(_SUMMED if self.charge_summing else 1)

    def _pulses_below(self, cell: Cell | None, energies: Array, heights: Array) -> Array:
        probability, low, high = (np.array(each, float) for each in self._deposits(cell, energies))
        middle, heights = (low + high) / 2, np.array(heights, float)
        below = blurred_below(Deposits(probability, low, high), self._sigma(middle), heights)
        if not self.charge_sharing:
            return below
        halves = blurred_below(Deposits(probability, 0 * low, middle), self._sigma(middle), heights)
        return (1 - self.charge_sharing) * below + 2 * self.charge_sharing * halves

    def _in_bands(self, heights: Array) -> Array:
        """The chance that a pulse of each height counts in each band of channels."""
        edges = np.append(self.thresholds[bands_of(self.channel_count)], self.thresholds[-1])
        own = np.array(heights, float).reshape(-1, 1)
        return np.diff(blurred_below(Deposits(np.ones_like(own), own, own), self._sigma(own), edges))

    def coupling(self, cell: Cell, energies: Array, photons: Array) -> Coupling | None:
        found = None
        if self.layers():
            found = charge.pulse_coupling(self._readout(cell), cell, energies, photons, self._in_bands)
        if not self.charge_sharing:
            return found
        found = found or Coupling.none(cell, len(bands_of(self.channel_count)))
        some, shares = typical_energies(energies, photons)
        probability, low, high = self._deposits(cell, some)
        parts = np.multiply.outer((low + high) / 2, (np.arange(_SPLITS) + 0.5) / _SPLITS)
        chances = self._in_bands(parts).reshape(*parts.shape, -1)
        both = (
            np.einsum("e,eo,eofa,eofb->ab", shares, probability, chances, chances[:, :, ::-1], optimize=True) / _SPLITS
        )
        means = np.add.reduceat(shares @ self.matrix_in(cell, some), bands_of(self.channel_count))
        return found.with_pairs(ratio(2 * self.charge_sharing * both, np.sqrt(np.outer(means, means))))


@public("read")
class MeasuredResponse(_Counter):
    """A counter described by a response matrix, measured or from another code.

    Examples:
        >>> import numpy as np, twin
        >>> energies = [20.0, 60.0, 100.0]
        >>> counts = [[0.9, 0, 0], [0.1, 0.7, 0], [0.1, 0.1, 0.4]]
        >>> counter = twin.MeasuredResponse(incident=energies, detected=energies, counts=counts, edges=(0, 40, 80, 120))
        >>> counter.matrix(np.array([60.0])).round(2).tolist()  # a 60 keV photon's counts in each bin
        [[0.1, 0.7, 0.0]]
    """

    incident: Numeric[np.ndarray] = setting(doc="Rising photon energies, one for each row.", unit="keV", least=0)
    detected: Numeric[np.ndarray] = setting(
        doc="Rising pulse heights, at the centre of each column.", unit="keV", least=0
    )
    counts: Numeric[np.ndarray] = setting(doc="Counts per incident photon, as [incident, detected].", least=0)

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

    def coupling(self, cell: Cell, energies: Array, photons: Array) -> Coupling | None:
        """A matrix does not say which pulses come together. Over one for each photon, the fewest pairs are taken."""
        by_band = np.add.reduceat(self.matrix(energies), bands_of(self.channel_count), axis=1)
        counted, means = by_band.sum(axis=1), photons @ by_band
        pairs = np.floor(counted) * (2 * counted - np.floor(counted) - 1)
        if photons @ pairs < 1e-6:
            return None
        both = np.einsum("e,ea,eb->ab", photons * ratio(pairs, counted**2), by_band, by_band)
        return Coupling.none(cell, len(means)).with_pairs(ratio(both, np.sqrt(np.outer(means, means))))

    def _pulses_below(self, cell: Cell | None, energies: Array, heights: Array) -> Array:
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
