"""What a Monte Carlo run knows beyond its counts."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import attrs
import h5py
import numpy as np
import xarray as xr

from twin.base.arrays import Array, ratio
from twin.base.component import convert
from twin.base.errors import DataError, warn
from twin.base.promises import public
from twin.data.readings import ByDetector, labelled, shaped
from twin.formats import native
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.physics.constants import GRAY
from twin.scene.grid import Grid
from twin.scene.mass import mean_density
from twin.scene.phantom import Phantom

KINDS = ("primary", "compton", "coherent", "fluorescence", "multiple")
FIXTURES = "fixtures"  # a further kind and a last entry in the ledger, in a scanner that has some
# The energy ledger's first entries. One for each of the phantom's shapes follows.
LEDGER = ("emitted", "phantom", "world", "escaped", "cut_off")


def kinds_of(rig: Rig) -> tuple[str, ...]:
    """A photon that has collided in a fixture is of that kind, whatever else it has met."""
    return (*KINDS, FIXTURES) if rig.fixtures else KINDS


class Estimates(NamedTuple):
    """Means and standard errors at the real exposure, before pixel faults and dead time. Detectors lie end to end."""

    histories: Array  # (exposures,)
    means: Array  # (exposures, kinds, readings)
    errors: Array  # (exposures, kinds + 1, readings); the last is of the total
    further: Array  # (exposures, the other columns of the tally matrices)
    ledger: Array  # (exposures, entries), in keV
    ledger_errors: Array
    energy_map: Array  # (z, y, x), in keV

    def of(self, rig: Rig, name: str) -> tuple[Array, Array, Array]:
        """Views of one detector's `means`, `errors` and `further`, each ending in (pixels, columns)."""
        start = further_start = 0
        for detector in rig.detectors:
            pixels, channels = detector.layout.count, detector.chain.channel_count
            more = detector.chain.tally_matrix(np.array([60.0])).shape[1] - channels
            if detector is rig.detector(name):
                break
            start, further_start = start + pixels * channels, further_start + pixels * more
        own, count = slice(start, start + pixels * channels), len(self.histories)
        means, errors = (part[..., own].reshape(count, -1, pixels, channels) for part in (self.means, self.errors))
        return (
            means,
            errors,
            self.further[:, further_start : further_start + pixels * more].reshape(count, pixels, more),
        )

    def merged(self, other: "Estimates") -> "Estimates":
        """What one run over both sets of histories would have given."""
        total = self.histories + other.histories
        means, errors = np.empty_like(self.means), np.empty_like(self.errors)
        ledger, ledger_errors = np.empty((2, *self.ledger.shape))
        for at in range(len(total)):
            counts = float(self.histories[at]), float(other.histories[at])
            one, two = (np.vstack([each.means[at], each.means[at].sum(axis=0, dtype=float)]) for each in (self, other))
            both, errors[at] = _pooled(counts, (one, two), (self.errors[at], other.errors[at]))
            means[at] = both[:-1]
            ledger[at], ledger_errors[at] = _pooled(
                counts, (self.ledger[at], other.ledger[at]), (self.ledger_errors[at], other.ledger_errors[at])
            )
        share, overall = (other.histories / total)[:, None].astype(means.dtype), other.histories.sum() / total.sum()
        further = self.further * (1 - share) + other.further * share
        return Estimates(
            total,
            means,
            errors,
            further,
            ledger,
            ledger_errors,
            self.energy_map * (1 - overall) + other.energy_map * overall,
        )

    def relative_error(self, rig: Rig, *, silence_counts: bool) -> float:
        """The worst of the absorbed energy's, and of each detector's ‖errors‖/‖readings‖."""
        phantom = LEDGER.index("phantom")
        sizes = [(np.linalg.norm(self.ledger_errors[:, phantom]), self.ledger[:, phantom].sum())]
        for detector in rig.detectors:
            means, errors, _ = self.of(rig, detector.name)
            sizes.append((np.linalg.norm(errors[:, -1].astype(float)), np.linalg.norm(means.sum(axis=1, dtype=float))))
        return max(float(error / size) if size else float(silence_counts) for error, size in sizes)


def _pooled(
    counts: tuple[float, float], means: tuple[Array, Array], errors: tuple[Array, Array]
) -> tuple[Array, Array]:
    (one, two), total, gap = counts, sum(counts), means[1] - means[0]
    scatter = sum(error.astype(float) ** 2 * count * (count - 1) for error, count in zip(errors, counts, strict=True))
    return means[0] + gap * two / total, np.sqrt((scatter + gap**2 * one * two / total) / (total * (total - 1)))


@public("absorbed absorbed_fraction dose dose_grid energy errors parts phantom photons readings tallies tracks")
@attrs.frozen(kw_only=True, slots=False, eq=False, repr=False)
class Transport:
    """A Monte Carlo scan's `transport`: expected counts by kind, their errors, and where the energy went.

    photons: the listed histories' photons at the pixels, past any collimator and before the energy response.
    tracks: the same histories' vertices, in order.
    """

    rig: Rig
    phantom: Phantom
    estimates: Estimates
    runs: Array  # rows of seed, first history and histories
    dose_grid: Grid | None = None
    photons: xr.Dataset | None = None
    tracks: xr.Dataset | None = None

    @property
    def histories(self) -> int:
        return int(self.estimates.histories.sum())

    def tallies(self, name: str, exposures: Any = slice(None)) -> Array:
        """A detector's sums over the photons that entered each pixel, as `Rig.read` takes them."""
        means, _, further = self.estimates.of(self.rig, name)
        return np.concatenate([means[exposures].sum(axis=1, dtype=float), further[exposures]], axis=-1)

    def by_shot(self, name: str) -> tuple[Array, Array, Array]:
        """As `Estimates.of`, with the exposures by sources that fire together as one."""
        (means, errors, further), shots = self.estimates.of(self.rig, name), self.rig.shots
        return (
            shots.summed(means),
            np.sqrt(shots.summed(errors**2)) if shots.together else errors,
            shots.summed(further),
        )

    def readings(self, name: str, random: np.random.Generator | None = None) -> xr.DataArray:
        """A detector's readings: noiseless, or with fresh photon noise from `random`."""
        found = self.rig.read(self.rig.detector(name), partial(self.tallies, name), random)
        return self._labelled(name, found.astype(self.estimates.means.dtype, copy=False))

    @cached_property
    def parts(self) -> Mapping[str, xr.DataArray]:
        """Expected readings along a first axis `kind`. They sum to the noiseless reading, less dark counts."""
        parts = {}
        for detector in self.rig.detectors:
            means, signal = self.by_shot(detector.name)[0], self._signal(detector.name)
            if signal is not None:
                means = self._spread(detector, means)
                # Pile-up fills bins that no photon reached; those are shared out like the pixel's whole reading.
                shares = np.where(means.any(axis=1, keepdims=True), means, means.sum(axis=3, keepdims=True))
                means = shares * ratio(signal, shares.sum(axis=1))[:, None]
            parts[detector.name] = self._by_kind(detector.name, means, kinds_of(self.rig))
        return ByDetector(parts)

    @cached_property
    def errors(self) -> Mapping[str, xr.DataArray]:
        """The standard errors of `parts`, and of their sum as the kind "total"."""
        found = {}
        for detector in self.rig.detectors:
            (means, errors, _), signal = self.by_shot(detector.name), self._signal(detector.name)
            if signal is not None:
                # A reading that takes in its neighbours' signal errs by no more than their errors add up to.
                errors = (
                    self._spread(detector, errors) * ratio(signal, self._spread(detector, means).sum(axis=1))[:, None]
                )
            found[detector.name] = self._by_kind(detector.name, errors, (*kinds_of(self.rig), "total"))
        return ByDetector(found)

    def variance_over_noise(self, name: str) -> float:
        """The simulation's variance over that of the real noise, averaged over the readings that got a photon."""
        (means, errors, further), chain = self.by_shot(name), self.rig.detector(name).chain
        total = count = 0.0
        for mean, error, more in zip(means, errors[:, -1], further, strict=True):
            reading = mean.sum(axis=0, dtype=float)
            noise = chain.photon_noise(np.concatenate([reading, more], axis=-1))
            counted = reading > 1e-6 * reading.max(axis=-1, keepdims=True)
            total, count = total + (error[counted].astype(float) ** 2 / noise[counted]).sum(), count + counted.sum()
        return total / max(count, 1)

    @property
    def energy(self) -> xr.Dataset:
        """Where the emitted energy went over the whole scan, in keV, along the axis `place`."""
        fixed = range(len(LEDGER) + len(self.phantom.shapes), self.estimates.ledger.shape[1])
        return self._ledger([*range(len(LEDGER)), *fixed], "place", {"place": [*LEDGER, *[FIXTURES] * len(fixed)]})

    @property
    def absorbed(self) -> xr.Dataset:
        """The energy left in the visible part of each shape over the whole scan, in keV."""
        self._warn_if_cut_off()
        labels = [shape.label for shape in self.phantom.shapes]
        return self._ledger(
            range(len(LEDGER), len(LEDGER) + len(labels)),
            "shape",
            {"shape": range(len(labels)), "label": ("shape", labels)},
        )

    @property
    def absorbed_fraction(self) -> float:
        self._warn_if_cut_off()
        emitted, phantom = self.estimates.ledger[:, :2].sum(axis=0)
        return float(phantom / emitted)

    @property
    def dose(self) -> xr.Dataset:
        """The `energy` left in each voxel of the engine's `dose_grid`, and its `dose` in Gy (zero in a vacuum)."""
        if (grid := self.dose_grid) is None:
            raise DataError("This run kept no dose map. Ask for one with MonteCarlo(dose_grid=twin.Grid(...)).")
        self._warn_if_cut_off()
        energy = self.estimates.energy_map
        mass = mean_density(self.phantom, grid, energy > 0).reshape(energy.shape) * grid.spacing_xyz.prod()
        return xr.Dataset({"energy": grid.label(energy, "keV"), "dose": grid.label(ratio(energy, mass) * GRAY, "Gy")})

    def _warn_if_cut_off(self) -> None:
        ledger = self.estimates.ledger.sum(axis=0)
        if (lost := ledger[LEDGER.index("cut_off")]) > 1e-3 * ledger[LEDGER.index("phantom")]:
            warn(
                f"max_scatters dropped {lost / ledger[0]:.1%} of the emitted energy, so the absorbed energy is too low."
            )

    def _ledger(self, entries: Sequence[int], dim: str, coords: dict[str, Any]) -> xr.Dataset:
        energy, error = (
            self.estimates.ledger[:, entries].sum(axis=0),
            np.linalg.norm(self.estimates.ledger_errors[:, entries], axis=0),
        )
        return xr.Dataset({"energy": (dim, energy, {"units": "keV"}), "error": (dim, error, {"units": "keV"})}, coords)

    def _spread(self, detector: Detector, values: Array) -> Array:
        """Values (shots, kinds, pixels, channels), moved to the pixels that read them."""
        moved = np.empty_like(values)
        for pattern, blocks in self.rig.shots_by_pattern(detector, max(2**22 // values[0].size, 1)):
            incidence = self.rig.incidence(pattern, detector)
            for some in blocks:
                moved[some] = detector.chain.spread(values[some], incidence)
        return moved

    def _signal(self, name: str) -> Array | None:
        """What photons add to the readings, as (shots, pixels, channels), or None if that is just their tally."""
        detector = self.rig.detector(name)
        if detector.chain.reads_its_tallies:
            return None
        channels = detector.chain.channel_count
        readings = self.readings(name).values.reshape(-1, detector.layout.count, channels)
        return np.maximum(readings - detector.chain.pixel_map.dark[:, None] / channels, 0)

    def _labelled(self, name: str, values: Array) -> xr.DataArray:
        return labelled(self.rig, name, shaped(self.rig, name, values))

    def _by_kind(self, name: str, values: Array, kinds: tuple[str, ...]) -> xr.DataArray:
        like = self._labelled(name, values[:, 0])
        shaped = values.transpose(1, 0, 2, 3).reshape(len(kinds), *like.shape)
        return xr.DataArray(shaped, {"kind": list(kinds), **like.coords}, ("kind", *like.dims), attrs=like.attrs)

    def write(self, group: h5py.Group) -> None:
        native.write_description(group, "run", {"runs": self.runs, "dose_grid": self.dose_grid})
        native.write_arrays(
            group,
            "estimates",
            {name: xr.DataArray(array, dims=_DIMS[name]) for name, array in self.estimates._asdict().items()},
        )
        for name, listed in ("photons", self.photons), ("tracks", self.tracks):
            if listed is not None:
                native.write_arrays(group, name, listed.data_vars)

    @classmethod
    def read(cls, group: h5py.Group, rig: Rig, phantom: Phantom) -> "Transport":
        run, arrays = native.read_description(group["run"]), native.read_arrays(group["estimates"])
        lists = {name: xr.Dataset(native.read_arrays(group[name])) for name in ("photons", "tracks") if name in group}
        estimates = Estimates(**{name: array.values for name, array in arrays.items()})
        return cls(
            rig=rig,
            phantom=phantom,
            estimates=estimates,
            runs=run["runs"],
            dose_grid=convert(run["dose_grid"], Grid | None),
            **lists,
        )

    def __repr__(self) -> str:
        return f"<Transport of {self.histories:,} histories: parts, errors, energy, absorbed, dose, photons, tracks>"


_DIMS = {
    "histories": ("exposure",),
    "means": ("exposure", "kind", "reading"),
    "errors": ("exposure", "kind_or_total", "reading"),
    "further": ("exposure", "column"),
    "ledger": ("exposure", "entry"),
    "ledger_errors": ("exposure", "entry"),
    "energy_map": ("z", "y", "x"),
}
