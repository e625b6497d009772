"""The one way from photons that arrive at a detector to its readings.

1. `acceptance`: the collimator passes a share of the photons, by pixel, direction and energy.
2. `tally_matrix`: each photon that passes adds a row to its pixel's tallies. Tallies are linear in the photons, so an
   engine or an operator may sum them in any order.
3. `read` and `moments`: tallies become mean readings, their variances, or a noisy draw.

The third step takes all pixels and channels of an exposure together, and never one pixel alone. Whatever couples
neighbouring pixels or channels belongs there, and no caller has to know of it.
"""

from functools import cached_property

import attrs
import numpy as np

from twin.base.arrays import Array
from twin.base.promises import public
from twin.hardware.detectors import _acceptance
from twin.hardware.detectors.collimators import DetectorCollimator
from twin.hardware.detectors.faults import PixelFaults, PixelMap
from twin.hardware.detectors.layouts import PixelLayout
from twin.hardware.detectors.responses import Response, poisson
from twin.physics.spectra import Spectrum

_NOISE_FLOOR = 3.0  # a reading within this many deviations of the electronic noise says nothing of the photons


@public(
    "acceptance channel_count channel_energies channels matrix pixel_map read saturates tally_matrix thresholds unit"
)
@attrs.frozen(slots=False, eq=False, repr=False)
class DetectionChain:
    """A detector's collimator, response and faults, as engines, operators and models use them."""

    _layout: PixelLayout
    _collimator: DetectorCollimator | None
    _response: Response
    _faults: PixelFaults | None

    def check(self) -> None:
        """Raise SettingError now if the collimator or the faults do not fit the pixels."""
        if self._collimator is not None:
            self.acceptance_tables  # noqa: B018
        if self._faults is not None:
            self.pixel_map  # noqa: B018

    # What the readings are.

    @cached_property
    def channels(self) -> tuple[str, Array] | None:
        """The name and coordinates of the channels' axis, or None for a single reading."""
        return self._response.channels()

    @property
    def channel_count(self) -> int:
        """Readings of one pixel in one exposure."""
        return 1 if self.channels is None else len(self.channels[1])

    @property
    def channel_energies(self) -> Array | None:
        """Each channel's energy in keV, or None if the channels are not by energy."""
        return self.channels[1] if self.channels is not None and self.channels[0] == "energy" else None

    @property
    def thresholds(self) -> Array | None:
        """The edges of a counter's energy bins, or None if it does not sort pulses by height."""
        return None if self._response.thresholds is None else np.asarray(self._response.thresholds)

    @property
    def unit(self) -> str:
        """Of a reading: "counts", or "keV" for an integrating detector."""
        return self._response.unit

    @property
    def highest_energy(self) -> float:
        """The energy up to which the response is known, in keV."""
        return self._response.highest_energy

    @property
    def saturates(self) -> bool:
        """Whether readings depend on the count rate."""
        return self._response.saturates

    @property
    def reads_its_tallies(self) -> bool:
        """Whether the mean readings are just the first columns of the tallies."""
        return self._faults is None and not self.saturates

    @cached_property
    def pixel_map(self) -> PixelMap:
        """Each pixel's gain and dark reading."""
        layout = self._layout
        if self._faults is None:
            return PixelMap(np.ones(layout.count), np.zeros(layout.count))
        gain, dark = self._faults.pixel_map(layout.physical_count)
        return PixelMap(layout.summed(gain) / layout.summed(np.ones(len(gain))), layout.summed(dark))

    # Step 1: the collimator.

    def acceptance(self, pixels: Array, towards: Array, energies: Array) -> Array:
        """The share that passes the collimator, as (rays, energies), for unit vectors from pixels to the origins."""
        shares, walls = np.empty((len(pixels), len(energies))), self.wall_attenuation(energies)
        _acceptance.accepted_table(*self.acceptance_tables, pixels, np.ascontiguousarray(towards), walls, shares)
        return shares

    @cached_property
    def acceptance_tables(self) -> tuple[Array, Array]:
        """The `axes` and `plates` with which kernels call `_acceptance.accepted`."""
        if self._collimator is None:
            return np.zeros((1, 2, 2, 3)), np.zeros((2, 4))
        families = self._collimator.plates(self._layout)
        plates = np.array([(_acceptance.OPEN, 0, 0, 0) if each is None else each.numbers for each in families], float)
        return self._collimator.axes(self._layout), plates

    def wall_attenuation(self, energies: Array) -> Array:
        """The attenuation coefficient of the collimator's plates, for those kernels."""
        return self._collimator.wall_attenuation(energies) if self._collimator else np.ones(len(energies))

    # Step 2: what one photon adds.

    def tally_matrix(self, energies: Array) -> Array:
        """What to add up for each photon that passes, as (energies, columns). The first columns are `matrix`."""
        return self._response.tally_matrix(energies)

    def matrix(self, energies: Array) -> Array:
        """The mean reading for each photon that passes, at low flux and a gain of one, as (energies, channels)."""
        return self._response.matrix(energies)

    def second_moment(self, energies: Array) -> Array:
        """The variance that each such photon adds, likewise."""
        return self._response.second_moment(energies)

    # Step 3: the readings. Tallies are (…, pixels, columns), and readings (…, pixels, channels).

    def read(self, tallies: Array, exposure_time: float | None, random: np.random.Generator | None = None) -> Array:
        """The mean readings, or with `random` a noisy draw."""
        (gain, dark), collected = self.pixel_map, self._collected(tallies)
        if random is None:
            readings = self._response.mean_reading(collected, exposure_time)
        else:
            readings = self._response.draw(collected, exposure_time, random)
        if self._faults is not None:
            false_counts = np.broadcast_to(dark[dark > 0, None] / self.channel_count, readings[..., dark > 0, :].shape)
            readings[..., dark > 0, :] += false_counts if random is None else poisson(false_counts, random)
            readings[..., gain == 0, :] = 0
        return readings

    def moments(self, tallies: Array, exposure_time: float | None, spectrum: Spectrum) -> tuple[Array, Array]:
        """Means and variances of independent readings that tell as much as the real ones, which come first.

        The means leave out what hot pixels add. `spectrum` is the beam's, and sets how much neighbours repeat.
        """
        mean, variance = self._response.moments(self._collected(tallies), exposure_time)
        if self._faults is not None:
            is_real = np.arange(mean.shape[-1]) < self.channel_count
            variance = variance + np.outer(self.pixel_map.dark / self.channel_count, is_real)
        return mean, variance * self._response.redundancy(spectrum.energies, spectrum.weights)

    def photon_noise(self, tallies: Array) -> Array:
        """The variance of the readings at low flux and a gain of one."""
        return self._response.variance(tallies)

    def _collected(self, tallies: Array) -> Array:
        """What each pixel's electronics get of the photons that passed."""
        return tallies if self._faults is None else tallies * self.pixel_map.gain[:, None]

    # The way back: what readings say of their own noise.

    def quantum(self, energy: float) -> float:
        """The variance of a reading over its mean, for photons of one energy: 1 for a counter."""
        return self._response.quantum(energy)

    @property
    def read_noise(self) -> float:
        """The standard deviation that the electronics add to a reading."""
        return self._response.read_noise

    @property
    def noise_floor(self) -> float:
        """Noisy readings up to this value say nothing of the photons."""
        return _NOISE_FLOOR * self.read_noise

    def dead_share(self, counted: float, exposure_time: float | None) -> float:
        """The share of an exposure for which a pixel that counted so many pulses was dead."""
        return counted * self._response.time_per_pulse / (exposure_time or 1)

    def rebinned(self, thresholds: Array) -> Response:
        """The response with other edges of its energy bins. It must have `thresholds`."""
        return self._response.with_thresholds(thresholds)
