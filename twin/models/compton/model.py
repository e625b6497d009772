"""The general model of Compton scatter, alone or together with transmission."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import attrs
import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.optimize import least_squares

from twin.base.arrays import Array, unit
from twin.base.component import setting
from twin.base.errors import DataError, SettingError, warn
from twin.base.frames import moved
from twin.base.promises import public
from twin.data.measurement import Measurement
from twin.engines.analytic import Analytic
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.models import derived_maps, estimates, rows
from twin.models.compton.multiple_scatter import air_scatter, all_over_compton
from twin.models.model import Model
from twin.models.problem import Problem
from twin.models.transmission.sinogram import transmission_problem
from twin.operators.compton import ComptonMap
from twin.operators.operator import Operator, Stacked
from twin.operators.scatter_spectra import TYPICAL
from twin.photons.rays import in_beam, reaches_a_detector
from twin.physics.atoms import compton_shift
from twin.physics.attenuation_basis import TWO_EFFECTS
from twin.physics.two_effects import REFERENCE_ENERGY
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom

MAPS = TWO_EFFECTS.names
MODEL_ERROR = 0.05  # of a reading of scatter, from drawing beams on a grid
_FAINT = 0.1  # of the brightest beam's scatter: air and noise give less
_GRAZING = 0.003  # of the most that a beam can scatter in the grid
_SETTLED = 0.015  # the change of scale between passes below which one more is enough


@runtime_checkable
class _Result(Protocol):
    """A Reconstruction, as far as it stands for an object."""

    maps: xr.Dataset
    grid: Grid


@public("counts mask model")
class ScatterData(NamedTuple):
    """Counts in the rows of a ComptonMap."""

    model: ComptonMap
    counts: Array
    variance: Array
    mask: Array
    size: Array  # about what each reading is expected to be


@public("forward_map scatter_data")
class ComptonScatter(Model):
    """Single scatter along broken rays, for any layout. Detectors that the beam reaches give transmission too.

    Give it as a scanner's `model`, to reconstruct density from the photons that the object scatters.

    Examples:
        >>> import scanners, twin
        >>> model = twin.ComptonScatter(bins=8, lowest_energy=30)
        >>> scanners.limited_view_compton().with_changes({"model": model}).chosen_model.bins
        8
    """

    bins: int | None = setting(
        default=4, doc="Sum the energy channels into this many, of about equal counts; None keeps all.", least=1
    )
    lowest_energy: float = setting(default=0.0, doc="Leave out scatter counted below this.", unit="keV", least=0)
    least_angle_deg: float = setting(
        default=15.0,
        doc="Leave out pixels this near to a pencil beam, where coherent scatter rules.",
        least=0,
        most=180,
    )
    passes: int = setting(
        default=6,
        doc="With scatter alone: the most runs of a linear method, each with the last one's attenuation.",
        least=1,
    )
    histories: int = setting(
        default=200, doc="Per exposure, to estimate coherent and multiple scatter; 0 leaves the latter out.", least=0
    )
    object_height: float = setting(
        default=150.0, doc="How tall a slice's object is taken to be, for multiple scatter.", unit="mm", above=0
    )

    def forward_map(self, scanner: Rig, grid: Grid | None = None, **options: Any) -> ComptonMap:
        """The nonlinear map from images to scatter counts, with `forward` and `linearised(...).jacobian()`."""
        channels = {detector.name: self._channels(scanner, detector) for detector in scanner.detectors}
        return ComptonMap(scanner, self.chosen_grid(scanner, grid), channels, **options)

    def system_matrix(self, scanner: Rig, grid: Grid, at: Any) -> Operator:
        """The change of the scatter counts with the density of water that is added to each voxel."""
        if not isinstance(at, Phantom | _Result | None) or (isinstance(at, _Result) and at.grid != grid):
            raise SettingError("at= must be a Phantom, or a Reconstruction on the same grid.")
        maps = at.maps if isinstance(at, _Result) else (at or Phantom(())).truth(grid)
        if not set(MAPS) <= maps.keys():
            raise SettingError("at= needs photoelectric and Compton maps.")
        images = np.column_stack([maps[name].values.ravel() for name in MAPS]).astype(float)
        return self.forward_map(scanner, grid).linearised(images).jacobian(TWO_EFFECTS.coefficients(TYPICAL))

    def scatter_data(self, scan: Measurement, grid: Grid, **options: Any) -> ScatterData:
        """The scan's counts in the rows of `forward_map`, which gets the options."""
        # A scan that was simulated with single scatter only has no other to allow for.
        single = isinstance(scan.engine, Analytic) or getattr(scan.engine, "max_scatters", None) in (0, 1)
        options.setdefault("coherent", single or not self.histories)
        rig, model = scan.scanner, self.forward_map(scan.scanner, grid, **options)
        parts = []
        for detector in rig.detectors:
            name, chain = detector.name, detector.chain
            counts = scan.by_shot(name, scan.counts[name]) @ model.channels[name].astype(np.float32)
            usable = (
                np.isfinite(counts)
                & ~in_beam(rig, detector)[..., None]
                & (detector.chain.pixel_map.working & self._far_from_beam(rig, detector, grid))[..., None]
            )
            counts = np.where(usable, counts, 0)
            quantum = chain.quantum(rig.sources[0].spectrum.mean_energy)
            # Weights from a reading's own count would favour those that happen to be low.
            typical = ndimage.uniform_filter(counts, 3) / np.maximum(
                ndimage.uniform_filter(usable.astype(float), 3), 0.01
            )
            size = np.maximum(typical, 0) + 0.3 * quantum
            parts.append((counts, size * quantum + chain.read_noise**2, usable, size))
        counts, variance, mask, size = (
            np.concatenate([each.ravel() for each in part]) for part in zip(*parts, strict=True)
        )
        if not counts.any():
            raise DataError(
                "The scan holds no usable scatter. Check that an object lies in the beam, and the flux, the bins and "
                "the pixels' faults. Acquire with MonteCarlo or Analytic(scatter=True)."
            )
        if not reaches_a_detector(rig):  # transmission has a sharper test of its own
            air = air_scatter(model, np.zeros((grid.size, len(MAPS))), self.object_height)
            _warn_of_matter_outside(model, np.maximum(counts - air, 0))
        return ScatterData(model, counts.astype(np.float32), variance.astype(np.float32), mask, size.astype(np.float32))

    def transmission(self, scan: Measurement, grid: Grid) -> Problem | None:
        """Photoelectric and Compton line integrals, if the beam reaches a detector."""
        if not reaches_a_detector(scan.scanner):
            return None
        problem = transmission_problem(scan, grid)
        if problem.maps != MAPS:  # one channel: take the matter to be typical
            warn(
                "With one energy channel, the direct beam cannot tell photoelectric from Compton, so all matter is "
                "taken to be like water. Heavier matter will seem far too dense. Give the detector energy bins."
            )
            shares = TWO_EFFECTS.coefficients(TYPICAL) / TYPICAL.attenuation(problem.energy or REFERENCE_ENERGY)
            data, variance = (
                (problem.data * shares).astype(np.float32),
                (problem.variance * shares**2).astype(np.float32),
            )
            problem = attrs.evolve(problem, data=data, variance=variance, maps=MAPS)
        # A pixel that the beam only grazes reads mostly scatter.
        in_air = problem.variance[:, 1] * np.exp(-np.asarray(problem.depth))
        mask = problem.mask & (in_air < 20 * np.median(in_air[problem.mask]))
        return attrs.evolve(
            problem, mask=mask, data=problem.data * mask[:, None], rig=None, labeller=with_density, main="density"
        )

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        """A linear problem in the Compton coefficient, with attenuation fixed at the best estimate so far."""
        scatter, direct = self.scatter_data(scan, grid), self.transmission(scan, grid)
        direction = (TWO_EFFECTS.coefficients(TYPICAL) / TWO_EFFECTS.coefficients(TYPICAL)[1]).astype(np.float32)
        estimate = np.zeros((grid.size, 1), np.float32)
        if direct is not None:
            direction[0] = direct.data[:, 0].sum() / max(direct.data[:, 1].sum(), 1e-30)
            estimate = list(estimates.sirt(direct, 50, nonnegative=True))[-1][0][:, 1:]
        return self._linear(scan, scatter, direct, direction, self.passes if direct is None else 1, estimate)

    def _linear(
        self,
        scan: Measurement,
        scatter: ScatterData,
        direct: Problem | None,
        direction: Array,
        passes: int,
        estimate: Array,
    ) -> Problem:
        images = np.maximum(estimate, 0).astype(np.float32) * direction
        factor = self.missing_scatter(scan, scatter.model, images)
        data = scatter.counts / factor - scatter.mask * air_scatter(scatter.model, images, self.object_height)
        variance, mask = scatter.variance / factor**2, scatter.mask
        if direct is None:
            variance = variance + MODEL_ERROR**2 * (data**2 + data.mean() ** 2)
            if images.any():
                scale, direction = _best_multiple(scatter.model, images[:, 1:], direction, data, mask / variance)
                images, passes = scale * images[:, 1:] * direction, 1 if abs(scale - 1) < _SETTLED else passes
        operator = scatter.model.linearised(images).jacobian(direction, attenuating=False)
        if direct is not None:
            # Line integrals and counts share one sum of squares, so each row is put in units of its own error. Scatter
            # inherits the errors of the attenuation that was assumed, and all of a beam's pixels share them.
            errors = [line_integral_error(direct)[:, 1], np.sqrt(variance + variance**2 + data.mean() ** 2)]
            data, mask = np.concatenate([direct.data[:, 1], data]), np.concatenate([direct.mask, mask])
            scales = mask / np.concatenate(errors)
            operator, data, variance = Stacked([direct.operator, operator], scales), data * scales, np.ones_like(data)
        problem = Problem(
            operator=operator,
            data=data[:, None].astype(np.float32),
            variance=variance[:, None].astype(np.float32),
            mask=mask,
            grid=scatter.model.grid,
            maps=("compton",),
            labeller=lambda problem, columns: with_density(problem, columns * direction),
            main="density",
        )

        def refined(found: Array) -> Problem:
            # Negative matter cannot attenuate, and clipping it would leave too much of the rest.
            if np.maximum(-found, 0).sum() > 0.03 * np.maximum(found, 0).sum():
                found = list(estimates.mlem(problem))[-1][0]
            return self._linear(scan, scatter, direct, direction, passes - 1, found)

        return attrs.evolve(problem, refined=refined) if passes > 1 else problem

    def missing_scatter(self, scan: Measurement, model: ComptonMap, images: Array) -> Array:
        """For each row, the factor from the model's single scatter to all that the scan holds."""
        if model.coherent or not images.any():
            return np.ones(model.rows, np.float32)
        return all_over_compton(scan.scanner, model, images, self.object_height, self.histories)

    def row(self, scanner: Rig, grid: Grid, reading: rows.Reading, known: rows.Known) -> rows.Row:
        if rows.is_lit(scanner, reading):
            return rows.direct_row(scanner, grid, reading)
        first = 0
        for detector in scanner.detectors:
            groups = self._channels(scanner, detector)
            if detector.name == reading.detector.name:
                break
            first += len(scanner.shots.pattern) * detector.layout.count * groups.shape[1]
        if not groups[reading.channel].any():
            raise DataError("This energy bin lies below the model's lowest_energy, so it has no row. Choose another.")
        group = int(groups[reading.channel].argmax())
        shot = int(scanner.shots.of_exposure[reading.exposure])
        number = first + (shot * detector.layout.count + reading.pixel) * groups.shape[1] + group
        at = known.phantom or (known.result if known.result and "compton" in known.result.maps else None)
        merged = int(groups[:, group].sum())
        meaning = (
            "The change of the counts for each g/cm³ of water added to a voxel: red where it scatters more, blue where "
            "it only shades." + f" The model sums {merged} energy bins into this row." * (merged > 1)
        )
        return rows.Row(rows.kept(self.system_matrix, scanner, grid, at), number, meaning, signed=True)

    def _channels(self, scanner: Rig, detector: Detector) -> Array:
        chain = detector.chain
        if (thresholds := chain.thresholds) is None:
            return np.eye(chain.channel_count)
        kept = np.flatnonzero(thresholds[:-1] >= self.lowest_energy - 1e-9)
        if not len(kept):
            self._refuse(f"detector {detector.name!r} has no bin above {self.lowest_energy:g} keV.")
        if self.bins is None or self.bins >= len(kept):
            return np.eye(chain.channel_count)[:, kept]
        spectrum = scanner.sources[0].spectrum
        sideways = np.maximum(spectrum.energies * compton_shift(spectrum.energies, 0.0), 1)
        counts = (spectrum.weights @ chain.matrix(sideways))[kept] + 1e-12
        groups = np.unique(
            ((counts.cumsum() - counts / 2) / counts.sum() * self.bins).astype(int), return_inverse=True
        )[1]
        return np.eye(chain.channel_count)[:, kept] @ np.eye(groups.max() + 1)[groups]

    def _far_from_beam(self, rig: Rig, detector: Detector, grid: Grid) -> Array:
        """(shots, pixels), by the angle at the point where a narrow beam passes the grid's middle."""
        exposures = rig.exposures
        narrow = np.array(
            [
                np.ptp(each.collimator.triangles[0][..., :2])
                < (grid.spacing_xyz[0] * 2 if each.collimator.parallel else 0.03)
                for each in rig.sources
            ]
        )
        starts = moved(exposures.poses, np.array([each.position for each in rig.sources])[exposures.source])
        axes = np.einsum("eij,ej->ei", exposures.poses[..., :3], exposures.beam_frame[exposures.beam, 2])
        middles = starts + axes * ((grid.center_xyz - starts) * axes).sum(axis=1, keepdims=True)
        towards = unit(moved(exposures.poses[:, None], detector.layout.pixels.centers) - middles[:, None])
        far = (towards * axes[:, None]).sum(axis=2) < np.cos(np.radians(self.least_angle_deg))
        return (far | ~narrow[exposures.source, None])[rig.shots.exposures].all(axis=1)


def _warn_of_matter_outside(model: ComptonMap, counts: Array) -> None:
    """Beams that miss the grid should scatter next to nothing."""
    thin = np.tile(1e-3 * TWO_EFFECTS.coefficients(TYPICAL).astype(np.float32), (model.grid.size, 1))
    possible, counted = (
        sum(part.sum(axis=(1, 2), dtype=float) for part in model.by_detector(each).values())
        for each in (model.forward(thin), counts)
    )
    missing = (possible < _GRAZING * np.max(possible)) & (counted > _FAINT * np.max(counted))
    if missing.any():
        warn(
            f"{np.sum(counted, where=missing) / np.sum(counted):.1%} of the scatter comes from beams that miss the "
            "grid. Matter outside it will spoil the values inside. Use a grid that holds the whole object."
        )


def _best_multiple(
    model: ComptonMap, compton: Array, direction: Array, data: Array, weights: Array
) -> tuple[np.float32, Array]:
    """The scale of an image, and its photoelectric share, that fit the nonlinear map best.

    A pass that assumed too little attenuation finds too little matter, and unaided that takes dozens to die away.
    """
    typical, roots = TWO_EFFECTS.coefficients(TYPICAL), np.sqrt(weights / (weights @ data.astype(float) ** 2))

    def share(log: float) -> Array:
        return np.array([typical[0] / typical[1] * np.exp(log), 1], np.float32)

    def misfit(logs: Array) -> Array:
        # The last entry keeps the share typical where the data say nothing of it, as at high energies.
        counts = model.forward(np.float32(np.exp(logs[0] - 5)) * compton * share(logs[1] - 5))
        return np.append(roots * (counts - data), 0.01 * (logs[1] - 5))

    # The logarithms are kept away from zero, since the finite differences are relative to them.
    start = 5 + np.log([1, direction[0] / share(0)[0]])
    logs = least_squares(misfit, start, bounds=((4.3, 3), (6.4, 8)), diff_step=2e-3, xtol=2e-3, max_nfev=6).x - 5
    return np.float32(np.exp(logs[0])), share(logs[1])


def line_integral_error(direct: Problem) -> Array:
    """Noise, and the error of standing a ray on a grid: about a tenth of a voxel of the object's matter."""
    typical = direct.data[direct.mask].max(axis=0) / max(direct.grid.shape) * 0.4
    return np.sqrt(direct.variance + typical**2 + (0.01 * direct.data) ** 2 + 1e-12)


def with_density(problem: Problem, columns: Array) -> xr.Dataset:
    """Photoelectric and Compton images with all that follows from them, and the mass density too."""
    return derived_maps.with_density(problem.grid, derived_maps.from_two_effects(problem.grid, *np.array(columns.T)))
