"""The model of transmission, for any layout."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.given import Given
from twin.data.measurement import Measurement
from twin.hardware.rig import Rig
from twin.models import rows
from twin.models.model import Model
from twin.models.problem import Problem
from twin.models.transmission import coverage, water
from twin.models.transmission.directions import sees_few_directions
from twin.models.transmission.field_of_view import fitting_grid
from twin.models.transmission.materials import MaterialMaps, fault_in
from twin.models.transmission.polychromatic import polychromatic_problem
from twin.models.transmission.sinogram import transmission_problem
from twin.models.transmission.streamed import Streamed, streams
from twin.operators.operator import Operator
from twin.operators.ray_transform import direct_transform
from twin.physics.materials import Material
from twin.physics.two_effects import REFERENCE_ENERGY
from twin.scene.grid import Grid


class Transmission(Model):
    """Line integrals along the direct rays. Two or more spectra give photoelectric and Compton maps.

    With `materials`, the maps are the concentration of each in g/cm³ instead, and its noise as `NAME_noise`.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scanner = scanner.with_changes({"model": twin.Transmission(materials=["water", "Al"])})
        >>> result = twin.FBP().reconstruct(scanner.acquire(phantoms.water_cylinder(), seed=0))
        >>> result.main, result.maps["water"].units
        ('water', 'g/cm³')
    """

    uses_scatter: ClassVar[bool] = False

    materials: Given[tuple[Material, ...] | None, Sequence[Material | str] | None] = setting(
        default=None, doc="The basis to decompose into, K edges included. The first one's map is the main one."
    )

    def _check(self) -> None:
        if self.materials is not None and (fault := fault_in(self.materials)):
            self._refuse(fault)

    @cached_property
    def _material_maps(self) -> MaterialMaps | None:
        return None if self.materials is None else MaterialMaps(self.materials)

    def system_matrix(self, scanner: Rig, grid: Grid, at: Any) -> Operator:
        return direct_transform(scanner, grid)

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        return (
            transmission_problem(scan, grid) if self._material_maps is None else self._material_maps.problem(scan, grid)
        )

    def default_grid(self, scanner: Rig) -> Grid:
        return fitting_grid(scanner)

    def has_only_radiographs(self, scanner: Rig) -> bool:
        return sees_few_directions(scanner)

    def problem_to_solve(self, scan: Measurement, grid: Grid) -> Problem:
        coverage.warn_of_empty_slices(problem := self.problem(scan, grid))
        return coverage.lengthened(problem)

    def problem_to_invert(self, scan: Measurement, grid: Grid) -> Problem:
        if self._material_maps is not None:
            return self._material_maps.problem(scan, grid, whole=False)
        return Streamed(scan, grid) if streams(scan) else transmission_problem(scan, grid, whole=False)

    def problem_in_readings(self, scan: Measurement, grid: Grid) -> Problem:
        coverage.warn_of_empty_slices(problem := polychromatic_problem(scan, grid, self._material_maps))
        return coverage.lengthened(problem)

    def true_value(self, name: str) -> Callable[[Material], float] | None:
        return None if self._material_maps is None else self._material_maps.true_value(name)

    def material_maps(self) -> Mapping[str, Material]:
        return {each.name: each for each in self.materials or ()}

    def water_attenuation(self, scanner: Rig, grid: Grid, image: Array) -> float:
        if self.materials is not None:  # the map is that of one energy, less the air's
            return Material("water").attenuation(REFERENCE_ENERGY) - scanner.medium.attenuation(REFERENCE_ENERGY)
        return water.calibrated(scanner, grid, image)

    def row(self, scanner: Rig, grid: Grid, reading: rows.Reading, known: rows.Known) -> rows.Row:
        return rows.direct_row(scanner, grid, reading)
