"""Models: what a scanner's readings are taken to say about an object."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Protocol, cast

from twin.base.arrays import Array
from twin.base.component import Component
from twin.base.errors import DataError, SettingError
from twin.base.promises import public
from twin.data.measurement import Measurement
from twin.hardware.rig import Purpose, Rig
from twin.models import rows
from twin.models.identity import Identity
from twin.models.problem import Problem
from twin.operators.operator import Operator
from twin.physics.libraries import library
from twin.physics.materials import Material
from twin.scene.grid import Grid


@public("chosen_grid default_grid problem system_matrix")
class Model(Component, Purpose):
    """Links hardware to unknowns. It holds no number of the hardware, and reads them all from the scanner.

    A subclass writes `system_matrix` and `problem`. General code asks it for all else, and never tests its type.

    Examples:
        >>> import scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> model = scanner.chosen_model
        >>> isinstance(model, twin.Model), model.system_matrix(scanner, scanner.default_grid, None).shape
        (True, (768, 256))
    """

    uses_scatter: ClassVar[bool] = True
    resolves_peaks: ClassVar[bool] = True  # whether its profiles are compared by their peaks, and not as a whole

    @abstractmethod
    def system_matrix(self, scanner: Rig, grid: Grid, at: Any) -> Operator:
        """The linear map from unknowns to data; for a nonlinear model, its Jacobian at the object `at`."""

    @abstractmethod
    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        """The data and the operator, on just this grid."""

    def default_grid(self, scanner: Rig) -> Grid:
        """The grid for a scanner that names none."""
        raise SettingError(
            "A scatter scanner has no natural field of view. Give grid=twin.Grid(...), here or to the Scanner."
        )

    def chosen_grid(self, scanner: Rig, grid: Grid | None = None) -> Grid:
        """The given grid, else the scanner's, else the default."""
        return grid or scanner.grid or self.default_grid(scanner)

    def problem_to_solve(self, scan: Measurement, grid: Grid) -> Problem:
        """What a general reconstructor gets. Unlike `problem`, it may be on a larger grid."""
        return self.problem(scan, grid)

    def problem_to_invert(self, scan: Measurement, grid: Grid) -> Problem:
        """What a method gets that inverts rays directly, and so needs no grid round the whole object."""
        return self.problem_to_solve(scan, grid)

    def problem_in_readings(self, scan: Measurement, grid: Grid) -> Problem:
        """What a method gets that fits the readings themselves, by `Problem.likelihood`."""
        raise SettingError(
            f"A one-step reconstruction needs the Transmission model, and this scanner has {type(self).__name__}."
        )

    def true_value(self, name: str) -> Callable[[Material], float] | None:
        """What a map should read in each material, if it is one that only this model knows."""
        return None

    def material_maps(self) -> Mapping[str, Material]:
        """The maps that are concentrations in g/cm³, with the material of each."""
        return {}

    def has_only_radiographs(self, scanner: Rig) -> bool:
        """Whether the scanner's readings make pictures, and too few of them for a volume."""
        return False

    def seen_voxels(self, scanner: Rig, grid: Grid) -> Array | None:
        """For each voxel, whether any reading depends on it; or None if that is not known."""
        return None

    def water_attenuation(self, scanner: Rig, grid: Grid, image: Array) -> float:
        """What water reads in this attenuation map, which is not that of one energy."""
        raise DataError(
            f"The {type(self).__name__} model does not know what water reads in its attenuation map. Give that as "
            "result.hounsfield(water=...), in 1/mm."
        )

    def usual_library(self) -> tuple[Material, ...]:
        """The materials that its profiles are compared with, unless the user names others."""
        return library("crystals")

    def identify(
        self,
        scan: Measurement,
        grid: Grid,
        region: Array,
        profiles: Callable[[Array], Array],
        candidates: Sequence[Material],
        tolerance: float,
    ) -> Identity:
        """Name a region's material by the scan's photons. `profiles` gives the reconstruction at flat indices."""
        raise DataError("identify needs the scan that this result was made from, by a coherent-scatter scanner.")

    def row(self, scanner: Rig, grid: Grid, reading: rows.Reading, known: rows.Known) -> rows.Row:
        """One reading's row of the system matrix.

        By default the matrix has a row for each reading of all detectors, or of those whose scatter it reads.
        """
        if not self.reads_scatter(reading.detector) and rows.is_lit(scanner, reading):
            return rows.direct_row(scanner, grid, reading)
        operator = rows.kept(self.system_matrix, scanner, grid, known.phantom)
        for detectors in scanner.detectors, tuple(filter(self.reads_scatter, scanner.detectors)):
            if (index := rows.in_reading_order(scanner, detectors, operator, reading)) is not None:
                return rows.Row(operator, index, "The weight of each voxel in this reading.")
        raise DataError(
            f"The {type(self).__name__} model has no row for each reading of detector {reading.detector.name!r}, so "
            "none can be shown."
        )


class _Modelled(Protocol):
    @property
    def chosen_model(self) -> Model: ...


def model_of(scanner: Rig) -> Model:
    """The model that a scanner's readings are taken by."""
    return cast(_Modelled, scanner).chosen_model
