"""Energy responses: from the photons that reach a pixel to its readings. Counters are in `counters`."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.component import Component, FrozenMapping, convert, setting
from twin.base.errors import unknown
from twin.base.plotting import Summarised, plot
from twin.base.promises import public
from twin.hardware.detectors import light
from twin.hardware.detectors.coupling import Coupling
from twin.hardware.detectors.layouts import Cell
from twin.hardware.detectors.noise import Statistics
from twin.hardware.detectors.presets import PRESETS
from twin.hardware.detectors.sensors import Sensor
from twin.hardware.detectors.wide_slab import slab_deposits
from twin.physics.materials import Material, transmitted, without_synonyms


class Layer(NamedTuple):
    """A sensor that some of the channels read, and what lies between it and the detector's face."""

    sensor: Sensor
    top: float = 0.0  # mm
    in_front: Callable[[Array], Array] = np.zeros_like  # the optical depth, by energy


@public("channels matrix plot thresholds")
class Response(Component, Summarised):
    """How a pixel answers a photon. A new kind of counter needs only `matrix`, and `channels` if it has several.

    Examples:
        >>> import numpy as np, twin
        >>> class Threshold(twin.Response):
        ...     level: float = twin.setting(doc="The least energy that is counted.", unit="keV")
        ...     def matrix(self, energies):
        ...         return 1.0 * (energies[:, None] >= self.level)
        >>> Threshold(level=50).matrix(np.array([40.0, 80.0])).tolist()
        [[0.0], [1.0]]
    """

    unit: ClassVar[str] = "counts"

    @classmethod
    def _from_shorthand(cls, value: object) -> Component:
        return response(value) if isinstance(value, str) else super()._from_shorthand(value)

    @abstractmethod
    def matrix(self, energies: Array) -> Array:
        """The mean reading per incident photon at low flux, as (energies, channels).

        A sensor is taken as one wide pixel here. In a detector, `detector.chain.matrix` allows for its pitch.
        """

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

    def plot(self) -> Any:
        """A Matplotlib figure of the mean reading per photon, by energy; for a counter, also what a few lines give.

        The sensor is taken as one wide pixel, as in `matrix`.

        >>> import twin
        >>> figure = twin.EnergyIntegrating().plot()
        """
        return plot("response_figure", self)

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

    # The rest is what the detection chain asks of a response that has a sensor. `cell` is the pattern of its pixels.

    def layers(self) -> tuple[Layer, ...]:
        """The sensors whose depth matters: none, one for all channels, or one for each."""
        return ()

    def stack(self) -> list[tuple[Material, float]]:
        """What a photon crosses from the face to the back, with each thickness."""
        return [(layer.sensor.material, layer.sensor.thickness) for layer in self.layers()]

    def matrix_in(self, cell: Cell, energies: Array) -> Array:
        """`matrix`, summed over all the pixels that a photon reaches."""
        found, shape = np.asarray(self.matrix(energies), float), (len(energies), self.channel_count)
        if found.shape != shape:
            self._refuse(
                f"matrix must give (energies, channels) = {shape}, not {found.shape}. Several need channels()."
            )
        if not (np.isfinite(found) & (found >= 0)).all():
            self._refuse("matrix gave a value that is negative or not finite.")
        return found

    def second_moment(self, cell: Cell, energies: Array) -> Array:
        """The variance that each incident photon adds, if neighbours did not share it."""
        return self.matrix_in(cell, energies)

    def tally_matrix(self, cell: Cell, energies: Array) -> Array:
        """What engines sum over photons: `matrix_in`, then any further columns that `statistics` needs."""
        return self.matrix_in(cell, energies)

    def statistics(self, tallies: Array, exposure_time: Array | None) -> Statistics:
        """From sums of `tally_matrix`. A group of pixels has the time of all of them, so that is an array."""
        return Statistics(tallies, tallies)

    def coupling(self, cell: Cell, energies: Array, photons: Array) -> Coupling | None:
        """How pixels and channels go together under this spectrum, or None if they do not."""
        return None

    def before_dead_time(
        self, cell: Cell, energies: Array, photons: Array, counts: Array, exposure_time: Array
    ) -> Array:
        """The counts that a low rate would have given, for a beam of about this spectrum."""
        return counts


def response(name: str, **settings: Any) -> Response:
    """A ready response: me100, czt, germanium, csi, gos, cdwo4 or sandwich. Keywords replace its settings.

    Examples:
        >>> import twin
        >>> counter = twin.response("czt", edges=(20, 60, 120), bins=None)
        >>> counter.thresholds.tolist()
        [20.0, 60.0, 120.0]
    """
    if str(name).casefold() not in PRESETS:
        raise unknown("response", name, PRESETS)
    return convert(PRESETS[name.casefold()], Response).with_changes(settings)


class IdealCounter(Response):
    """Counts every photon once, whatever its energy.

    It is a detector's response unless another is given.

    Examples:
        >>> import numpy as np, twin
        >>> twin.IdealCounter().matrix(np.array([40.0, 80.0])).tolist()
        [[1.0], [1.0]]
    """

    def matrix(self, energies: Array) -> Array:
        return np.ones((len(energies), 1))


class _Integrating(Response):
    unit: ClassVar[str] = "keV"

    electronic_noise: float = setting(default=0.0, doc="Standard deviation of a dark reading.", unit="keV", least=0)

    @abstractmethod
    def _layers(self) -> tuple[Layer | None, ...]:
        """One for each channel. None absorbs everything."""

    def layers(self) -> tuple[Layer, ...]:
        layers = [each for each in self._layers() if each is not None]
        return () if all(each.sensor.wide_slab for each in layers) else tuple(layers)

    def _moments(self, energies: Array) -> Array:
        """The mean signal and its mean square, as (2, energies, channels)."""
        found = []
        for layer in self._layers():
            if layer is None or layer.sensor.wide_slab:
                deposits = slab_deposits(layer.sensor if layer else None, energies)
                own = deposits.moment(1), deposits.moment(2)
            else:
                own = light.moments(layer.sensor, energies)
            found.append(np.multiply(own, np.exp(-layer.in_front(energies)) if layer else 1))
        return np.stack(found, axis=-1)

    def matrix(self, energies: Array) -> Array:
        return self._moments(np.asarray(energies, float))[0]

    def second_moment(self, cell: Cell, energies: Array) -> Array:
        return self._moments(energies)[1]

    @property
    def read_noise(self) -> float:
        return self.electronic_noise

    def tally_matrix(self, cell: Cell, energies: Array) -> Array:
        return np.hstack(list(self._moments(energies)))

    def statistics(self, tallies: Array, exposure_time: Array | None) -> Statistics:
        return Statistics(tallies[..., : self.channel_count], tallies[..., self.channel_count :])

    def coupling(self, cell: Cell, energies: Array, photons: Array) -> Coupling | None:
        if not self.layers():
            return None
        spreads, crosstalk = [], []
        for sensor, _, in_front in self.layers():
            arriving = photons * np.exp(-in_front(energies))
            spreads.append(light.SHARP if sensor.wide_slab else light.spread(sensor, energies, arriving))
            crosstalk.append(sensor.crosstalk * (sensor.chosen_structure == "cut" and not sensor.wide_slab))
        return light.coupling(cell, spreads, crosstalk)


class EnergyIntegrating(_Integrating):
    """Reads the energy deposited, in keV, as a scintillator does.

    Examples:
        >>> import numpy as np, twin
        >>> twin.EnergyIntegrating().matrix(np.array([40.0, 80.0])).round(1).tolist()  # keV for each photon
        [[40.0], [80.0]]
        >>> real = twin.EnergyIntegrating(sensor=twin.Sensor(material="CsI", thickness=0.6), electronic_noise=50)
    """

    sensor: Sensor | None = setting(default=None, doc="The absorbing layer; without one, every photon is absorbed.")

    def _layers(self) -> tuple[Layer | None, ...]:
        return (None if self.sensor is None else Layer(self.sensor),)


class Sandwich(_Integrating):
    """Two integrating layers. The front one sees the softer photons.

    Examples:
        >>> import numpy as np, twin
        >>> thin, thick = twin.Sensor(material="CsI", thickness=0.2), twin.Sensor(material="CsI", thickness=4)
        >>> sandwich = twin.Sandwich(front=thin, back=thick, filters={"Cu": 0.5})
        >>> (sandwich.matrix(np.array([30.0, 120.0])).argmax(axis=1)).tolist()  # the layer that reads more of each
        [0, 1]
    """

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

    def stack(self) -> list[tuple[Material, float]]:
        filters = [(Material(name), thickness) for name, thickness in self.filters.items() if thickness]
        return [sensors[0], *filters, sensors[1]] if (sensors := super().stack()) else []

    def _before_back(self, energies: Array) -> Array:
        filters = (Material(name).attenuation(energies) * thickness for name, thickness in self.filters.items())
        return sum(filters, self.front.stopping(energies) * self.front.thickness)

    def _layers(self) -> tuple[Layer | None, ...]:
        return Layer(self.front), Layer(self.back, self.front.thickness + sum(self.filters.values()), self._before_back)
