"""Models: what a scanner's readings are taken to say about an object."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from twin.base.arrays import Array
from twin.base.component import Component
from twin.base.errors import SettingError
from twin.data.measurement import Measurement
from twin.hardware.detectors.detector import Detector
from twin.models.problem import Problem
from twin.models.transmission.field_of_view import fitting_grid
from twin.models.transmission.sinogram import transmission_problem
from twin.operators.operator import Operator
from twin.operators.ray_transform import direct_transform
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom

if TYPE_CHECKING:
    from twin.scanner import Scanner


class Model(Component):
    """Links hardware to unknowns. It holds no number of the hardware, and reads them all from the scanner."""

    uses_scatter: ClassVar[bool] = True  # whether the analytic engine adds single scatter by default

    @abstractmethod
    def system_matrix(self, scanner: "Scanner", grid: Grid, at: Any) -> Operator:
        """The linear map from unknowns to data; for a nonlinear model, its Jacobian at the object `at`."""

    @abstractmethod
    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        """What a general reconstructor solves."""

    def default_grid(self, scanner: "Scanner") -> Grid:
        raise SettingError(
            "A scatter scanner has no natural field of view. Give grid=twin.Grid(...), here or to the Scanner."
        )

    def reads_scatter(self, detector: Detector) -> bool:
        """Whether the analytic engine adds single scatter to this detector by default."""
        return self.uses_scatter

    def inspect(self, phantom: Phantom) -> None:
        """Before any engine scans a phantom: warn of what it lacks for this kind of scanner."""

    def ideal_readings(self, scanner: "Scanner", phantom: Phantom) -> Mapping[str, Array] | None:
        """For a paper's experiment that is defined without physics: the analytic engine's mean readings."""
        return None


class Transmission(Model):
    """Line integrals along the direct rays. Two or more spectra give photoelectric and Compton maps."""

    uses_scatter: ClassVar[bool] = False

    def system_matrix(self, scanner: "Scanner", grid: Grid, at: Any) -> Operator:
        return direct_transform(scanner, grid)

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        return transmission_problem(scan, grid)

    def default_grid(self, scanner: "Scanner") -> Grid:
        return fitting_grid(scanner)
