"""Plain back-projection, the baseline that other methods are held against."""

from twin.base.arrays import Array
from twin.base.component import setting
from twin.data.measurement import Measurement
from twin.models.problem import Problem
from twin.reconstruct.reconstructor import Reconstructor
from twin.scene.grid import Grid


class BackProjection(Reconstructor):
    """Each datum is laid back where it came from, with no model of the noise and no sharpening.

    It gives a quick, blurred picture for any scanner.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> twin.BackProjection().reconstruct(scan).maps["compton"].dims
        ('y', 'x')
    """

    normalised: bool = setting(default=True, doc="Divide by what a uniform object would give, for true units.")

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        return super().problem(scan, grid).for_laying_back(normalised=self.normalised)

    def solve(self, problem: Problem) -> Array:
        return problem.laid_back(normalised=self.normalised)
