"""The model of coherent-scatter imaging, for any layout with energy-resolving detectors."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from scipy import sparse

from twin.base.arrays import Array, ratio
from twin.base.component import setting
from twin.base.errors import DataError, SettingError, warn
from twin.base.given import Numeric
from twin.base.promises import public
from twin.data.measurement import Measurement
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.models import rows
from twin.models.coherent import profile_library
from twin.models.coherent.attenuation_correction import measured_layers
from twin.models.coherent.identification import identify
from twin.models.coherent.problem import ScatterProblem, Spectra, scatter_problem
from twin.models.identity import Identity
from twin.models.model import Model
from twin.operators.coherent import CoherentOperator, SightResponse, sight_responses
from twin.operators.scatter_centers import Layers, ScatterCenters, resolves_energy, scatter_centers
from twin.physics.constants import HC
from twin.physics.materials import Material
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom


@public("centers response_matrix")
class CoherentScatter(Model):
    """Counts in bins of q, from a diffraction profile in each voxel.

    Every energy-resolving pixel outside the direct beam is a scatter detector, and pixels in it measure attenuation.

    q is the momentum transfer, sin(θ/2)/λ in 1/Å, for the scattering angle θ and the wavelength λ.

    Examples:
        >>> import scanners, twin
        >>> model = twin.CoherentScatter(q_range=(0.05, 0.25), q_bins=40)
        >>> scanner = scanners.diffraction_imaging(length=5, sources=1, depths=2).with_changes({"model": model})
        >>> scanner.chosen_model.q_bins
        40
    """

    resolves_peaks: ClassVar[bool] = False

    q_range: Numeric[tuple[float, float] | None] = setting(
        default=None, doc="The outer edges of the bins; by default, what the hardware reaches.", unit="1/Å", least=0
    )
    q_bins: int = setting(default=64, doc="The number of equal bins of q.", least=2, most=4096)
    samples: int = setting(default=1024, doc="Ray-traced points for each pixel and beam.", least=16, most=2**16)
    compton: bool = setting(default=True, doc="Allow for the Compton scatter that light materials add at each q.")
    attenuator: Phantom | None = setting(
        default=None, doc="A known object whose attenuation is used, in place of the transmission data."
    )

    def _check(self) -> None:
        if self.q_range is not None and self.q_range[0] >= self.q_range[1]:
            self._refuse(f"q_range must rise, and {self.q_range} does not.")

    def reads_scatter(self, detector: Detector) -> bool:
        return resolves_energy(detector)

    def inspect(self, phantom: Phantom) -> None:
        if plain := sorted({material.name for material in phantom.materials if _lacks_structure(material)}):
            warn(
                f"Only independent atoms are known for {', '.join(map(repr, plain))}, so they show no diffraction "
                "peaks. Give each a structure=twin.FormFactor(...), or accept this with twin.IndependentAtoms()."
            )
        if beyond := sorted({each.name for each in phantom.materials if _peaks_just_beyond(each, self.q_range)}):
            warn(
                f"The scatter of {', '.join(map(repr, beyond))} is strongest just beyond q_range. It blurs into the "
                "bins, where the model cannot explain it, so profiles and names may be wrong. Widen model.q_range."
            )

    def centers(self, scanner: Rig, grid: Grid | None = None) -> ScatterCenters:
        """The ray-traced scatter centres, with H as their `spread` and β in their `sights`."""
        return scatter_centers(scanner, self.chosen_grid(scanner, grid), self.samples)

    def q_edges(self, scanner: Rig, grid: Grid | None = None) -> Array:
        if self.q_range is not None:
            return np.linspace(*self.q_range, self.q_bins + 1)
        sights, reach = self.centers(scanner, grid).sights, []
        for name in {sight.detector for sight in sights}:
            sines, counted = np.concatenate([sight.usual_half_sines for sight in sights if sight.detector == name]), []
            for spectrum in {source.spectrum for source in scanner.sources}:
                seen = scanner.detector(name).chain.matrix(spectrum.energies).sum(axis=1) * spectrum.weights
                counted += [*spectrum.energies[np.searchsorted(seen.cumsum(), np.array([0.002, 0.998]) * seen.sum())]]
            reach += [0.98 * min(counted) * min(sines) / HC, 1.02 * max(counted) * max(sines) / HC]
        return np.linspace(min(reach), max(reach), self.q_bins + 1)

    def q(self, scanner: Rig, grid: Grid | None = None) -> Array:
        """The middles of the bins."""
        edges = self.q_edges(scanner, grid)
        return (edges[1:] + edges[:-1]) / 2

    def _responses(self, scanner: Rig, grid: Grid | None) -> list[SightResponse]:
        edges = self.q_edges(scanner, grid)
        return sight_responses(self.centers(scanner, grid), edges[0], edges[-1], self.q_bins)

    def response_matrix(self, scanner: Rig, sight: int = 0) -> xr.DataArray:
        """For one of `centers(scanner).sights`: counts in each bin, per photon of a true q that reaches the pixel.

        It holds the detector's response and the spread of angles.
        """
        responses, q = self._responses(scanner, None), self.q(scanner)
        if not 0 <= sight < len(responses):
            raise SettingError(f"sight must be from 0 to {len(responses) - 1}, not {sight}.")
        arriving = responses[sight].scattered.sum(axis=0, dtype=float)
        matrix = ratio(arriving, arriving.sum(axis=1, keepdims=True)) @ responses[sight].detected
        return xr.DataArray(matrix.T, {"detected_q": q, "q": q}, ("detected_q", "q"))

    def system_matrix(self, scanner: Rig, grid: Grid, at: Any) -> CoherentOperator:
        """Takes `scatter` (q, voxels) to counts (readings, bins), with the attenuation of a Phantom or Measurement."""
        centers = self.centers(scanner, grid)
        if self.attenuator is not None and not isinstance(at, Phantom):
            at = self.attenuator
        if isinstance(at, Measurement):
            layers = measured_layers(at, centers)
        elif isinstance(at, Phantom):
            layers = centers.layers(at)
        elif at is None:
            layers = Layers((), np.zeros((len(centers.reading), 0)))
        else:
            raise SettingError(f"at= gives the attenuation, so it must be a Phantom or a Measurement, not {at!r}.")
        every_q = profile_library.spectral_bases(profile_library.usual_library(), tuple(self.q(scanner, grid)), None)
        return CoherentOperator(centers, self._responses(scanner, grid), layers, every_q.seen(compton=self.compton))

    def spectra(self, scan: Measurement, grid: Grid | None = None) -> Spectra:
        """The counts of every reading in bins of q, and the operator with this scan's attenuation."""
        scanner, grid = scan.scanner, self.chosen_grid(scan.scanner, grid)
        operator = self.system_matrix(scanner, grid, scan)
        centers, binned = operator.centers, np.zeros((operator.centers.reading_count, self.q_bins), np.float32)
        flat = {name: scan.flat(name, scan.counts[name]) for name in {sight.detector for sight in centers.sights}}
        for index, (sight, response) in enumerate(zip(centers.sights, operator.responses, strict=True)):
            counts = flat[sight.detector][sight.exposures, sight.pixel]
            if not (np.isfinite(counts) & (counts >= 0)).all():
                raise DataError(
                    f"Pixel {sight.pixel} of detector {sight.detector!r} has counts that are negative or not finite. "
                    "Give photons as they were counted, and list a bad pixel in the detector's faults=."
                )
            binned[centers.readings_of(index)] = counts @ (response.bin_of_channel[:, None] == np.arange(self.q_bins))
        if (lost := 1 - operator.known.mean()) > 0.2:
            warn(
                f"For {lost:.0%} of the scatter centres the direct beam is starved or its pixel bad. They are left out."
            )
        binned[~operator.known] = 0
        if not binned.any():
            raise DataError(
                "No usable photon falls in the bins of q. Check the model's q_range, or raise the exposure."
            )
        return Spectra(operator, sparse.csr_array(binned), self.q(scanner, grid))

    def problem(self, scan: Measurement, grid: Grid) -> ScatterProblem:
        spectra = self.spectra(scan, grid)
        seen = self.seen_voxels(scan.scanner, grid).reshape(grid.counts_xyz[2], -1).sum(axis=1) > 0
        if not seen.all():
            warn(
                f"No scatter comes from {(~seen).sum()} of the {len(seen)} slices, so their values mean nothing. "
                "Lengthen the belt's travel, or shorten the grid."
            )
        return scatter_problem(spectra, compton=self.compton)

    def seen_voxels(self, scanner: Rig, grid: Grid) -> Array:
        return self.centers(scanner, grid).spread.sum(axis=0) > 0

    def usual_library(self) -> tuple[Material, ...]:
        return profile_library.usual_library()

    def identify(
        self,
        scan: Measurement,
        grid: Grid,
        region: Array,
        profiles: Callable[[Array], Array],
        candidates: Sequence[Material],
        tolerance: float,
    ) -> Identity:
        return identify(self.spectra(scan, grid), region, profiles, tuple(candidates), tolerance, compton=self.compton)

    def row(self, scanner: Rig, grid: Grid, reading: rows.Reading, known: rows.Known) -> rows.Row:
        if rows.is_lit(scanner, reading):
            return rows.direct_row(scanner, grid, reading)
        operator = rows.kept(self.system_matrix, scanner, grid, known.phantom or known.scan)
        for at, sight in enumerate(operator.centers.sights):
            same_pixel = (sight.detector, sight.pixel) == (reading.detector.name, reading.pixel)
            if same_pixel and reading.exposure in sight.exposures:
                if (q_bin := operator.responses[at].bin_of_channel[reading.channel]) < 0:
                    raise DataError("This energy falls outside the model's q_range, so it has no row. Choose another.")
                first = operator.centers.first_reading[at] + np.flatnonzero(sight.exposures == reading.exposure)[0]
                meaning = "Counts in this reading's bin of q, for each 1/(mm sr)."
                return rows.Row(operator, int(first * operator.bins + q_bin), meaning)
        raise DataError("This pixel sees no part of this beam, so the system matrix has no row for it. Choose another.")


def _peaks_just_beyond(material: Material, q_range: tuple[float, float] | None) -> bool:
    """Whether a fifth further on either side holds more of its profile than the range itself."""
    if q_range is None or not material.has_structure:
        return False
    cells = np.unique([0.8 * q_range[0], *q_range, 1.2 * q_range[1]])
    areas = material.mean_coherent_profile(cells) * np.diff(cells)
    return bool(areas.sum() > 2 * areas[-2])


def _lacks_structure(material: Material) -> bool:
    """True of solid or liquid matter whose independent atoms the user has not asked for."""
    if material.structure is not None or material.density < 0.02:
        return False
    return any(_lacks_structure(part.material) for part in material.parts) or not (material.parts or material.order)
