"""Figures of merit that need no reconstruction."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from twin.base.arrays import Array, ratio
from twin.base.component import convert
from twin.base.errors import DataError, SettingError, warn
from twin.base.promises import public
from twin.base.seeds import checked_seed
from twin.data.measurement import Measurement
from twin.design.merit import exposure, information, leakage, operator_figures
from twin.design.merit.estimate import Estimate, mean_of
from twin.engines.analytic import Analytic
from twin.engines.engine import Engine
from twin.engines.expectation import REPLICAS, Expectation, Moments
from twin.engines.hybrid.engine import Hybrid
from twin.engines.hybrid.scatter import CoarseScatter, Share
from twin.engines.monte_carlo.engine import MonteCarlo
from twin.models.problem import Problem
from twin.physics.materials import Material
from twin.scanner import Scanner
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom

_RATIO_HISTORIES = 100_000
_BACKGROUND_HISTORIES, _BACKGROUND_PRECISION = 10**6, 0.01


@public(
    "air_kerma count_rates counts coverage cramer_rao detectability dose fisher roc scan_time scatter_to_primary",
    "sensitivity singular_values tube_load",
)
class Prediction:
    """What a scanner can tell of a phantom, from its expected readings and their noise.

    Random figures come as an `Estimate` of `value` and `error`. The signal is always the analytic engine's. With
    `engine=MonteCarlo(...)` or `Hybrid()`, the scatter which that leaves out is added as a background, and so as noise.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> water = phantoms.water_cylinder()
        >>> denser = water.with_changes({"shapes.water.material.density": 1.01})
        >>> bool(twin.Prediction(scanner, water).detectability(denser).value > 5)  # d′
        True
    """

    def __init__(self, scanner: Scanner, phantom: Phantom, engine: Engine | None = None, *, seed: int = 0) -> None:
        self.scanner, self.phantom = scanner, phantom
        self.engine: Engine = (engine or Analytic()).with_changes({"noise": False})
        self.seed = checked_seed(seed)

    def counts(self) -> Estimate:
        """Photons counted over the whole scan, by detector. An integrator's are noise-equivalent."""
        return Estimate(*(self._by_detector(each, "counts") for each in self._tally[0]))

    def count_rates(self) -> xr.Dataset:
        """Counts per second in each detector's `mean` pixel and at its `peak`, with the phantom in place.

        A group's counts are shared evenly among its pixels, so a beam narrower than a group has a higher peak.
        """
        exposure.scan_time(self.scanner)  # which refuses a scanner without times
        duration, pixels = self.scanner.duration or 1, [each.layout.physical_count for each in self.scanner.detectors]
        mean = self.counts().value / pixels / (duration * len(self.scanner.shots.pattern))
        peak = self._tally[1] / duration
        return xr.Dataset({"mean": self._by_detector(mean.values, "1/s"), "peak": self._by_detector(peak, "1/s")})

    def scatter_to_primary(self) -> Estimate:
        """By detector, over the readings that the beam reaches through the phantom, by Monte Carlo; else NaN."""
        scan = self._simulated or self.scanner.acquire(self.phantom, self._short_run, seed=self.seed)
        assert scan.transport is not None
        ratios = []
        for name in scan.counts:
            means, errors, _ = scan.transport.by_shot(name)
            primary, air = means[:, 0].sum(axis=2, dtype=float), scan.by_shot(name, scan.air[name]).sum(axis=2)
            # Pixels that the beam only grazes, or that it reaches past the phantom, would say little of the shadow.
            shadow = (air > 0.05 * air.max(axis=1, keepdims=True)) & (primary < 0.99 * air)
            scatter = means[:, 1:].sum(axis=(1, 3), dtype=float) * shadow
            # One history feeds many pixels, so their errors are added as if they went together.
            error = (np.sqrt((errors[:, 1:-1].astype(float) ** 2).sum(axis=(1, 3))) * shadow).sum(axis=1)
            total = (primary * shadow).sum() or np.nan
            ratios.append((scatter.sum() / total, np.linalg.norm(error) / total))
        return Estimate(*(self._by_detector(each, "") for each in np.transpose(ratios)))

    def dose(self, label: str | None = None) -> Estimate:
        """The mean dose in Gy to the whole phantom, or to the shapes with this label, by Monte Carlo."""
        return exposure.dose(self.scanner, self.phantom, self.seed, label)

    def air_kerma(self, points: ArrayLike) -> Estimate:
        """In Gy over the whole scan, at points (…, 3) that move with the scanner, by Monte Carlo.

        It takes the histories of this prediction's engine, if that is `MonteCarlo`.
        """
        histories = self.engine.histories if isinstance(self.engine, MonteCarlo) else None
        return leakage.air_kerma(self.scanner, self.phantom, points, histories, self.seed)

    def tube_load(self) -> float:
        """Voltage times charge over the whole scan, in J."""
        return exposure.tube_load(self.scanner)

    def scan_time(self) -> float:
        """The time that the scan takes, in s. Sources that fire together share theirs."""
        return exposure.scan_time(self.scanner)

    def coverage(self, grid: Grid | None = None) -> xr.Dataset:
        """For each voxel: the `exposures` whose beam crosses it, and the share of in-plane `directions` they span."""
        return operator_figures.coverage(self.scanner, grid or self.scanner.default_grid)

    def sensitivity(self, grid: Grid | None = None) -> Estimate:
        """For each voxel, the signal-to-noise ratio of a unit change of the model's map there, all else being known."""
        return operator_figures.sensitivity(self._problem(grid), self.seed)

    def singular_values(self, count: int | None = None, grid: Grid | None = None) -> xr.DataArray:
        """The largest of the system matrix with rows in units of their noise: 20, or all on a small grid."""
        return operator_figures.singular_values(self._problem(grid), convert(count, int | None))

    def fisher(self, label: str, materials: Sequence[Material | str]) -> Estimate:
        """Fisher's information on the amounts of materials, in g/cm³, that are spread through the labelled shapes."""
        separation, steps, names = self._amounts(label, materials)
        found = separation.estimate(lambda matrix: matrix / np.outer(steps, steps))
        axes = {"material": names, "other": names}
        return Estimate(*(xr.DataArray(each, axes, list(axes), attrs={"units": "(g/cm³)⁻²"}) for each in found))

    def cramer_rao(self, label: str, materials: Sequence[Material | str]) -> Estimate:
        """The least standard deviation of each of those amounts, with the rest of the phantom known."""
        separation, steps, names = self._amounts(label, materials)
        with np.errstate(invalid="ignore"):
            found = separation.estimate(lambda matrix: information.lowest_deviations(matrix) * steps)
        return Estimate(*(xr.DataArray(each, {"material": names}, attrs={"units": "g/cm³"}) for each in found))

    def detectability(self, other: Phantom) -> Estimate:
        """d′ between this phantom and another. It is a limit, for its ideal observer knows both exactly."""
        separation = information.Separation.of(self._expectation([self.phantom, convert(other, Phantom)]))
        value, error = map(float, separation.estimate(lambda matrix: np.sqrt(max(matrix[0, 0], 0))))
        if error > 0.2 * value:
            warn(f"d′ is only known to {value:.3g} ± {error:.2g}. Raise samples, scatter_points or histories.")
        return Estimate(value, error)

    def roc(self, other: Phantom) -> Estimate:
        """That observer's share of hits against its share of false alarms."""
        return roc_curve(self.detectability(other))

    @cached_property
    def _simulated(self) -> Measurement | None:
        return self._expected if isinstance(self.engine, MonteCarlo) else None

    @cached_property
    def _expected(self) -> Measurement:
        return self.scanner.acquire(self.phantom, self.engine, seed=self.seed)

    @property
    def _short_run(self) -> MonteCarlo:
        histories = max(_RATIO_HISTORIES, 20 * len(self.scanner.exposures.beam))
        return MonteCarlo(histories=histories, noise=False, progress=self.engine.progress)

    @cached_property
    def _analytic(self) -> Analytic:
        if isinstance(self.engine, Hybrid):
            return self.engine.analytic or Analytic(samples=self.engine.samples)
        return self.engine if isinstance(self.engine, Analytic) else Analytic()

    @cached_property
    def _background(self) -> CoarseScatter | None:
        """On a coarse lattice, for a single pixel's simulated scatter would be mostly noise."""
        engine, single = (
            self.engine,
            [self._analytic.adds_scatter(self.scanner, each) for each in self.scanner.detectors],
        )
        if isinstance(engine, Hybrid):
            return engine.scatter(self.scanner, self.phantom, self.seed, single)
        if isinstance(engine, MonteCarlo):
            shares: list[Share] = ["multiple" if each else "all" for each in single]
            most, precision = engine.histories or _BACKGROUND_HISTORIES, engine.precision or _BACKGROUND_PRECISION
            return CoarseScatter(
                self.scanner, self.phantom, self.seed, precision, most, lambda _: None, shares, engine.max_scatters
            )
        if not isinstance(engine, Analytic):
            warn(f"Predicted figures take no background from {type(engine).__name__}. For one, use Hybrid.")
        return None

    def _expectation(self, phantoms: list[Phantom]) -> Expectation:
        return Expectation(self.scanner, phantoms, self._analytic, self._background, self.seed)

    @cached_property
    def _tally(self) -> tuple[Estimate, Array]:
        """Each detector's total counts, and its most in one pixel and exposure."""
        names, expectation = [detector.name for detector in self.scanner.detectors], self._expectation([self.phantom])
        totals, peaks = np.zeros((REPLICAS, len(names))), np.zeros(len(names))
        weights = {name: np.zeros(len(self.scanner.shots.pattern)) for name in names}
        for block in expectation.blocks():
            index, counts = names.index(block.detector.name), _counted(block)
            members = (layout := block.detector.layout).summed(np.ones(layout.physical_count))
            totals[:, index] += counts.sum(axis=(1, 2))
            peaks[index] = max(peaks[index], (counts.mean(axis=0) / members).max())
            weights[names[index]][block.shots] = counts[0].sum(axis=1)
        value, error = mean_of(list(totals))
        correction, changes = expectation.doubts(
            lambda block: _counted(block).sum() * (np.array(names) == block.detector.name), value, weights
        )
        return Estimate(value + correction, np.linalg.norm([error, *changes], axis=0)), peaks

    def _by_detector(self, values: Array, units: str) -> xr.DataArray:
        names = [detector.name for detector in self.scanner.detectors]
        return xr.DataArray(values, {"detector": names}, attrs={"units": units})

    def _problem(self, grid: Grid | None) -> Problem:
        return self.scanner.chosen_model.problem(self._expected, convert(grid or self.scanner.default_grid, Grid))

    def _amounts(self, label: str, wanted: Sequence[Material | str]) -> tuple[information.Separation, Array, list[str]]:
        if isinstance(wanted, str | Material):
            raise SettingError(f"Give a list of materials, such as [{wanted!r}].")
        materials = convert(list(wanted), tuple[Material, ...])
        energy = min(source.spectrum.mean_energy for source in self.scanner.sources)
        phantoms, steps = information.with_more(self.phantom, label, materials, energy)
        separation = information.Separation.of(self._expectation(phantoms))
        if not separation.whole.any():
            raise DataError(f"No reading depends on the shapes labelled {label!r}. Does the beam cross them?")
        return separation, steps, [material.name for material in materials]


def _counted(block: Moments) -> Array:
    """As (replicas, shots, pixels)."""
    mean, variance = (each[:, 0, ..., : block.detector.chain.channel_count] for each in (block.mean, block.variance))
    return (mean if block.detector.chain.unit == "counts" else ratio(mean**2, variance)).sum(axis=3)


def roc_curve(detectability: Estimate) -> Estimate:
    """The curve of two normal distributions that lie d′ apart."""
    alarms = np.concatenate([[0], np.geomspace(1e-4, 0.1, 30, endpoint=False), np.linspace(0.1, 1, 46)])
    low, hits, high = (ndtr(ndtri(alarms) + detectability.value + side * detectability.error) for side in (-1, 0, 1))
    return Estimate(*(xr.DataArray(each, {"false_alarms": alarms}) for each in (hits, (high - low) / 2)))
