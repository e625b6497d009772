"""Readings, together with the scanner that took them."""

from collections.abc import Callable, Mapping
from functools import cached_property
from importlib import import_module
from os import PathLike
from typing import Any, Generic

import attrs
import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.base.component import Component
from twin.base.errors import DataError, SettingError, warn
from twin.base.helping import Plain
from twin.base.limits import require_memory
from twin.base.plotting import Summarised, plot
from twin.base.promises import public
from twin.base.seeds import checked_seed
from twin.data.readings import ByDetector, by_beam, labelled
from twin.data.tallies import Transport
from twin.formats import native
from twin.formats.lazy import Key, is_lazy, lazy_variable, parts
from twin.hardware.rig import AnyRig, Rig
from twin.photons.primary import DirectPhotons
from twin.scene.phantom import Phantom


@public(
    "absolute absorbed_fraction air counts engine flat from_line_integrals line_integrals masked noisy phantom",
    "plot radiographs save scanner scatter_error seed starved transport with_scanner without_dead_time",
)
@attrs.frozen(kw_only=True, slots=False, eq=False, repr=False)
class Measurement(Summarised, Generic[AnyRig], metaclass=Plain):
    """What a scanner read. Engines return one, and users make one from their own arrays.

    counts: for each detector, an array with the motions' axes, then the pixels', then the channels'.
    air: the readings with no phantom. They need only the axes that they vary on. By default they are modelled.
    noisy: False for expected values.
    absolute: False if the readings have an unknown gain, so that their noise must be estimated from them.
    phantom, engine, seed: how a simulated scan was made.
    transport: what a Monte Carlo run adds: the kinds of scatter, errors and dose.
    scatter_error: from `Hybrid`, each detector's root mean square error of the scatter, over that of the scatter.

    Examples:
        >>> import numpy as np, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> shape = (2, 24, 1, 32)  # sources, views, rows and columns
        >>> scan = twin.Measurement(scanner=scanner, counts=np.full(shape, 5e5), air=1e6)
        >>> round(float(scan.line_integrals().mean()), 3)  # ln 2
        0.693
    """

    scanner: AnyRig
    counts: Mapping[str, Any]
    air: Mapping[str, Any] = attrs.field(factory=dict)
    noisy: bool = True
    absolute: bool = True
    phantom: Phantom | None = None
    engine: Any = None
    seed: int | None = None
    transport: Transport | None = None
    scatter_error: Mapping[str, float] | None = None

    def __attrs_post_init__(self) -> None:
        rig = self.scanner
        if not isinstance(self.engine, Component | None):
            raise SettingError(f"engine= takes the engine of a simulated scan, not {self.engine!r}. Else leave it out.")
        if self.seed is not None:
            object.__setattr__(self, "seed", checked_seed(self.seed))
        counts, air = _by_name(rig, self.counts, "counts"), _by_name(rig, self.air, "air")
        if missing := [detector.name for detector in rig.detectors if detector.name not in counts]:
            raise DataError(f"counts has no array for the detector {missing[0]!r}.")
        counts = {detector.name: labelled(rig, detector.name, counts[detector.name]) for detector in rig.detectors}
        air = {
            name: labelled(rig, name, air[name], partial=True) if name in air else _modelled_air(rig, name)
            for name in counts
        }
        if not self.absolute:
            for readings in *counts.values(), *air.values():
                readings.attrs["units"] = "arbitrary units"
        object.__setattr__(self, "counts", ByDetector(counts))
        object.__setattr__(self, "air", ByDetector(air))

    @classmethod
    def from_line_integrals(cls, scanner: AnyRig, line_integrals: Any) -> "Measurement":
        """Wrap data that are already −ln(counts/air): an array, or one for each detector by name."""
        counts, air = {}, {}
        for name, values in _by_name(scanner, line_integrals, "line_integrals").items():
            depth = labelled(scanner, name, values)
            counts[name], air[name] = depth.copy(data=np.exp(-depth.values.astype(float))), 1.0
        return cls(scanner=scanner, counts=counts, air=air, absolute=False)

    def with_scanner(self, scanner: AnyRig) -> "Measurement":
        """The same readings in the same order, as taken by another twin. Air readings that were modelled follow it."""
        own = {name: each for name, each in self.air.items() if not self._air_is_modelled(name)}
        counts, air = (
            {name: each.drop_vars(list(each.coords)) for name, each in part.items()} for part in (self.counts, own)
        )
        return attrs.evolve(self, scanner=scanner, counts=counts, air=air)

    def _air_is_modelled(self, name: str) -> bool:
        """A simulated scan's stand for measured ones."""
        if self.engine is not None or not self.absolute:
            return False
        return bool((abs(self.air[name] - (modelled := _modelled_air(self.scanner, name))) <= 1e-9 * modelled).all())

    @property
    def absorbed_fraction(self) -> float:
        """The share of the emitted energy that the phantom absorbed."""
        if self.transport is None:
            raise DataError("Absorbed energy depends on every order of scatter. Acquire with engine=twin.MonteCarlo().")
        return self.transport.absorbed_fraction

    @cached_property
    def starved(self) -> Mapping[str, xr.DataArray]:
        """Readings in the direct beam that hold no usable signal: zero, negative, NaN or lost in electronic noise."""
        return ByDetector({name: self._of_readings(name, self._starved) for name in self.counts})

    @property
    def masked(self) -> dict[str, int]:
        """How many readings of each detector are starved or NaN, or lie in the beam and have no usable air reading."""
        return {
            name: sum(int(self._lost(name, *self._part(name, key)).sum()) for key in parts(counts.shape))
            for name, counts in self.counts.items()
        }

    def line_integrals(self, detector: str | None = None) -> xr.DataArray:
        """−ln(counts/air), for the only detector or the one named. It is NaN where starved or outside the beam."""
        if detector is None and len(self.counts) > 1:
            raise SettingError(f"Name the detector: one of {', '.join(self.counts)}.")
        name = detector or next(iter(self.counts))
        return self._of_readings(name, self._depth).rename("line_integral")

    def radiographs(self) -> dict[str, xr.Dataset]:
        """For a scanner that does not turn: the picture by each source that lights a detector, under its name.

        Each holds "transmission" and "effective_atomic_number" on the even axes (along, across), in mm. Either is NaN
        where the readings do not tell it. With one energy channel that is so for all of the atomic number.
        """
        # What readings mean is the models' business. They stand above this layer, so they are found by name.
        return import_module("twin.models.radiography.radiographs").radiographs(self)

    def without_dead_time(self) -> "Measurement":
        """The counts that counters would have read at a low rate, in the scan and in air. Saturated ones are NaN."""
        rig, found = self.scanner, {"counts": dict(self.counts), "air": dict(self.air)}
        for detector in (each for each in rig.detectors if each.chain.saturates):
            if not self.absolute:
                raise DataError("Dead time can be corrected only in true counts. Load the scan with values='counts'.")
            for arrays in found.values():
                values = self.by_shot(detector.name, arrays[detector.name]).astype(float)
                known = np.isfinite(values)
                spectra = [rig.spectrum_on(pattern, detector) for pattern in range(len(rig.shots.beams))]
                for spectrum in dict.fromkeys(spectra):
                    own = np.array([each == spectrum for each in spectra])[rig.shots.pattern]
                    values[own] = detector.chain.before_dead_time(values[own], rig.duration, spectrum)
                if lost := (known & np.isnan(values)).mean():
                    warn(
                        f"In detector {detector.name!r}, {lost:.1%} of the readings of the scan or of its air are too "
                        "saturated to correct, and are left out. Lower the count rate."
                    )
                arrays[detector.name] = values.reshape(self.counts[detector.name].shape)
        return attrs.evolve(self, counts=found["counts"], air=found["air"])

    def noise_floor(self, name: str) -> float:
        """Readings up to this value are starved."""
        return self.scanner.detector(name).chain.noise_floor if self.noisy and self.absolute else 0.0

    def _usable(self, name: str, counts: Array) -> Array:
        return (counts > self.noise_floor(name)) & np.isfinite(counts)

    def _starved(self, name: str, counts: Array, air: Array) -> Array:
        return ~self._usable(name, counts) & (air > 0)

    def _lost(self, name: str, counts: Array, air: Array) -> Array:
        lost = self._starved(name, counts, air) | ~np.isfinite(counts) | ~np.isfinite(air)
        # Without scatter or a known gain, a reading means nothing but by its flat field.
        return lost if self.absolute or self.scanner.purpose.uses_scatter else lost | (air <= 0)

    def _depth(self, name: str, counts: Array, air: Array) -> Array:
        air = np.where((air > 0) & np.isfinite(air), air, np.nan)
        return np.log(air) - np.log(np.where(self._usable(name, counts), counts, np.nan))

    def _part(self, name: str, key: Key) -> tuple[Array, Array]:
        """Some counts, and their air readings in a shape that broadcasts to theirs."""
        counts, air = self.counts[name].variable, self.air[name].variable
        some = counts[key]
        air = air.isel(dict(zip(counts.dims, key, strict=False)), missing_dims="ignore")
        return some.values, air.set_dims(some.dims).values

    def _of_readings(self, name: str, function: Callable[[str, Array, Array], Array]) -> xr.DataArray:
        """A function of each reading and its air reading. It is lazy if the counts are."""
        counts = self.counts[name]

        def part(key: Key) -> Array:
            return function(name, *self._part(name, key))

        if not is_lazy(counts.variable):
            return xr.DataArray(part((slice(None),)), counts.coords, counts.dims)
        dtype = part((slice(1),) * counts.ndim).dtype
        return xr.DataArray(lazy_variable(counts.dims, counts.shape, dtype, part), counts.coords)

    def require_whole(self) -> None:
        """Refuse work that needs all readings at once, if they stayed in their file for want of room."""
        require_memory(
            16.0 * sum(each.size for each in self.counts.values() if is_lazy(each.variable)),
            "This needs the whole scan at once, which",
            "Only FBP reads a scan in parts, and only one with one beam and one channel. Use that, load fewer rows "
            "of a Data Exchange, NXtomo or Nikon scan with rows=(first, stop), or set TWIN_MEMORY_GB.",
        )

    def flat(self, name: str, array: xr.DataArray) -> Array:
        """An array on some or all of a detector's axes, as (exposures, pixels, channels).

        The exposures by sources that fire together each have their one common reading.
        """
        values, shots = self.by_shot(name, array), self.scanner.shots
        return values[shots.of_exposure] if shots.together else values

    def by_shot(self, name: str, array: xr.DataArray) -> Array:
        """As `flat`, with each reading once."""
        detector, counts = self.scanner.detector(name), self.counts[name]
        self.require_whole()
        values = array.variable.set_dims(dict(counts.sizes)).values
        return values.reshape(-1, detector.layout.count, detector.chain.channel_count)

    def some_shots(self, name: str, start: int, stop: int) -> Array:
        """Those of `by_shot`'s counts. A scan that stayed in its file reads no more than the steps that hold them."""
        detector, counts = self.scanner.detector(name), self.counts[name].variable
        shape = -1, detector.layout.count, detector.chain.channel_count
        if not is_lazy(counts):
            return counts.values.reshape(shape)[start:stop]
        steps = [len(each.coordinates) for each in self.scanner.exposures.axes.values() if not each.together]
        found = []
        while start < stop:
            *outer, inner = map(int, np.unravel_index(start, steps))
            count = min(stop - start, steps[-1] - inner)
            found.append(counts[(*outer, slice(inner, inner + count))].values.reshape(shape))
            start += count
        return np.concatenate(found)

    def plot(self, detector: str | None = None, **at: Any) -> Any:
        """A Matplotlib figure of a detector's readings, as a picture and a curve; by default, of the first four's.

        at: a coordinate on any axis, such as `source="high"`; the nearest is taken. Of the other axes two are shown,
        energy bins are summed, and the rest are at their middle. Of a large scan only a sample is read.

        >>> import numpy as np, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=8, columns=16)
        >>> scan = twin.Measurement.from_line_integrals(scanner, np.ones((2, 8, 16)))
        >>> figure = scan.plot(source="high")
        """
        return plot("scan_figure", self, detector, at)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the native format, with the whole scanner and phantom."""
        about = {name: getattr(self, name) for name in ("noisy", "absolute", "engine", "seed")}
        if self.scatter_error is not None:
            about["scatter_error"] = list(self.scatter_error.values())
        with native.writing(path, "Measurement", scanner=self.scanner, phantom=self.phantom, acquisition=about) as file:
            detectors = file.create_group("detectors")
            for name in self.counts:
                native.write_arrays(detectors, name, {"counts": self.counts[name], "air": self.air[name]})
            if self.transport is not None:
                self.transport.write(file.create_group("transport"))

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}: {dict(counts.sizes)}" for name, counts in self.counts.items())
        return f"<Measurement by {self.scanner.name or 'a scanner'}; {shapes}>"


def _modelled_air(rig: Rig, name: str) -> xr.DataArray:
    readings = DirectPhotons(rig, rig.detector(name)).air_readings()
    return labelled(rig, name, by_beam(rig, name, readings), partial=True)


def _by_name(rig: Rig, arrays: Any, what: str) -> Mapping[str, Any]:
    if not isinstance(arrays, Mapping):
        if len(rig.detectors) > 1:
            raise DataError(f"With several detectors, {what} must be a dict from their names to arrays.")
        return {rig.detectors[0].name: arrays}
    for name in arrays:
        rig.detector(name)
    return arrays
