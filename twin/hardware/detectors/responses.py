"""Energy responses: from the photons that reach a pixel to its readings. Counters are in `counters`."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from twin.base.arrays import Array
from twin.base.component import Component, FrozenMapping, convert, setting
from twin.base.errors import unknown
from twin.base.promises import public
from twin.hardware.detectors.presets import PRESETS
from twin.hardware.detectors.sensors import Sensor, complete_absorption
from twin.physics.materials import transmitted, without_synonyms

_LARGEST_POISSON = 1e15  # numpy refuses means near 2⁶³; long before that a Gaussian is exact


@public("channels matrix thresholds")
class Response(Component):
    """How a pixel answers a photon. A new kind of counter needs only `matrix`, and `channels` if it has several."""

    unit: ClassVar[str] = "counts"

    @classmethod
    def _from_shorthand(cls, value: object) -> Component:
        return response(value) if isinstance(value, str) else super()._from_shorthand(value)

    @abstractmethod
    def matrix(self, energies: Array) -> Array:
        """The mean reading per incident photon at low flux, as (energies, channels)."""

    def second_moment(self, energies: Array) -> Array:
        """The mean squared reading per incident photon, which is the variance that each adds."""
        return self.matrix(energies)

    def quantum(self, energy: float) -> float:
        """The variance of a reading over its mean, for photons of one energy: 1 for a counter."""
        energies = np.array([energy])
        return float(self.second_moment(energies).sum() / max(self.matrix(energies).sum(), 1e-300)) or 1.0

    def redundancy(self, energies: Array, photons: Array) -> float:
        """The variance of the sum over many pixels, over what independent readings would give, for this spectrum."""
        return 1.0

    def channels(self) -> tuple[str, Array] | None:
        """The name and coordinates of the channels' axis, or None for a single reading."""
        return None

    @property
    def channel_count(self) -> int:
        channels = self.channels()
        return 1 if channels is None else len(channels[1])

    # Not a plain property, which would hide a subclass's setting of this name.
    @cached_property
    def thresholds(self) -> Array | None:
        """The edges of its energy bins, or None if it does not sort pulses by height."""
        return None

    def with_thresholds(self, thresholds: Array) -> "Response":
        """The same sensor and electronics with other bins."""
        self._refuse("its energy bins cannot be changed.")

    @property
    def time_per_pulse(self) -> float:
        """The time for which a counted pulse leaves its pixel dead, in s."""
        return 0.0

    @property
    def read_noise(self) -> float:
        """The standard deviation that the electronics add to a reading."""
        return 0.0

    @property
    def highest_energy(self) -> float:
        """The energy up to which the response is known, in keV."""
        return np.inf

    @property
    def saturates(self) -> bool:
        """Whether readings depend on the count rate."""
        return self.time_per_pulse > 0

    def tally_matrix(self, energies: Array) -> Array:
        """What engines sum over photons: `matrix`, then any further columns that the two methods below need."""
        return self.matrix(energies)

    def mean_reading(self, tallies: Array, exposure_time: float | None) -> Array:
        """The mean reading, from sums of `tally_matrix` along the last axis."""
        return tallies[..., : self.channel_count]

    def variance(self, tallies: Array) -> Array:
        """The variance of the readings at low flux."""
        return tallies[..., : self.channel_count]

    def moments(self, tallies: Array, exposure_time: float | None) -> tuple[Array, Array]:
        """Means and variances of independent readings that tell as much as the real ones, which come first."""
        return self.mean_reading(tallies, exposure_time), self.variance(tallies)

    def draw(self, tallies: Array, exposure_time: float | None, random: np.random.Generator) -> Array:
        """Noisy readings."""
        return poisson(tallies, random)


def response(name: str, **settings: Any) -> Response:
    """A ready response: me100, czt, germanium, csi, gos, cdwo4 or sandwich. Keywords replace its settings."""
    if str(name).casefold() not in PRESETS:
        raise unknown("response", name, PRESETS)
    return convert(PRESETS[name.casefold()], Response).with_changes(settings)


def poisson(mean: Array, random: np.random.Generator) -> Array:
    """Poisson draws as floats, for means of any size."""
    drawn = random.poisson(np.clip(mean, 0, _LARGEST_POISSON)).astype(float)
    huge = mean > _LARGEST_POISSON
    drawn[huge] = random.normal(mean[huge], np.sqrt(mean[huge]))
    return drawn


class IdealCounter(Response):
    """Counts every photon once, whatever its energy."""

    def matrix(self, energies: Array) -> Array:
        return np.ones((len(energies), 1))


class _Integrating(Response):
    unit: ClassVar[str] = "keV"

    electronic_noise: float = setting(default=0.0, doc="Standard deviation of a dark reading.", unit="keV", least=0)

    @abstractmethod
    def _moment(self, energies: Array, order: int) -> Array: ...

    def matrix(self, energies: Array) -> Array:
        return self._moment(energies, 1)

    def second_moment(self, energies: Array) -> Array:
        return self._moment(energies, 2)

    @property
    def read_noise(self) -> float:
        return self.electronic_noise

    def tally_matrix(self, energies: Array) -> Array:
        return np.column_stack([self.matrix(energies), self.second_moment(energies)])

    def variance(self, tallies: Array) -> Array:
        return tallies[..., self.channel_count :] + self.electronic_noise**2

    def draw(self, tallies: Array, exposure_time: float | None, random: np.random.Generator) -> Array:
        """A Poisson number of equal quanta, of the size that gives the true mean and variance, plus the electronics."""
        mean, variance = np.split(tallies, 2, axis=-1)
        quantum = np.divide(variance, mean, out=np.ones_like(mean), where=(mean > 0) & (variance > 0))
        return poisson(mean / quantum, random) * quantum + random.normal(0, self.electronic_noise, mean.shape)


class EnergyIntegrating(_Integrating):
    """Reads the energy deposited, in keV, as a scintillator does."""

    sensor: Sensor | None = setting(default=None, doc="The absorbing layer; without one, every photon is absorbed.")

    def _moment(self, energies: Array, order: int) -> Array:
        deposits = self.sensor.deposits(energies) if self.sensor else complete_absorption(energies)
        return deposits.moment(order)[:, None]


class Sandwich(_Integrating):
    """Two integrating layers. The front one sees the softer photons."""

    front: Sensor = setting(doc="The thin layer that faces the beam.")
    back: Sensor = setting(doc="The thick layer behind it.")
    filters: Mapping[str, float] = setting(
        default=FrozenMapping(), doc="Filters between the layers.", unit="mm", least=0
    )

    def _implied(self, changed: list[list[str]], replaced: Mapping[str, Any]) -> dict[str, Any]:
        return without_synonyms(changed, replaced)

    def _check(self) -> None:
        transmitted(self.filters, np.array([60.0]))

    def channels(self) -> tuple[str, Array]:
        return "layer", np.array(["front", "back"])

    def _moment(self, energies: Array, order: int) -> Array:
        reaching_back = self.front.passing(energies) * transmitted(self.filters, energies)
        front, back = (layer.deposits(energies).moment(order) for layer in (self.front, self.back))
        return np.column_stack([front, reaching_back * back])
