"""The problem for methods that use the nonlinear map of Compton scatter itself."""

import attrs
import numpy as np

from twin.base.arrays import Array
from twin.base.errors import DataError, SettingError, collected_warnings
from twin.base.promises import public
from twin.data.measurement import Measurement
from twin.models.compton.model import MODEL_ERROR, ComptonScatter, line_integral_error, with_density
from twin.models.model import model_of
from twin.models.problem import GENERAL_METHODS, Problem
from twin.physics.attenuation_basis import TWO_EFFECTS
from twin.scene.grid import Grid


@public("model scan")
@attrs.frozen(kw_only=True, slots=False, eq=False)
class ComptonProblem(Problem):
    """For methods that use the nonlinear map itself. The linear fields are transmission's, and may have no rows."""

    scan: Measurement
    model: ComptonScatter

    def information(self, images: Array) -> Array:
        direct = np.square(self.operator.T @ np.sqrt(self.weights[:, 1]), dtype=float)
        try:
            with collected_warnings():  # the method has given them, if it used the scatter
                scatter = self.model.scatter_data(self.scan, self.grid, coherent=False)
        except DataError:  # the scan holds none
            return direct
        jacobian = scatter.model.linearised(images.astype(np.float32)).jacobian(np.array([0, 1]), attenuating=False)
        roots = scatter.mask / np.sqrt(scatter.variance + (MODEL_ERROR * scatter.size) ** 2)
        return direct + np.square(jacobian.T @ roots.astype(np.float32), dtype=float)


@public()
def compton_problem(scan: Measurement, grid: Grid, method: str) -> ComptonProblem:
    """The problem for a method that uses the nonlinear map of Compton scatter itself. It holds the `scan` and `model`.

    The scanner needs the `ComptonScatter` model. Any other is refused in the name of the `method`.

    Examples:
        >>> import phantoms, scanners, twin
        >>> from twin import kit
        >>> small = {"motion.steps": 9, "motion.step_deg": 2, "detectors.layout.groups": 4}
        >>> small |= {"detectors.response.bins": 4, "grid": twin.Grid(shape=(6, 6), spacing=40)}
        >>> scanner = scanners.limited_view_compton(sources=(0.0,)).with_changes(small)
        >>> scan = scanner.acquire(phantoms.reference_rod(), twin.Analytic(scatter_points=64), seed=0)
        >>> problem = kit.compton_problem(scan, scanner.default_grid, "my method")
        >>> problem.maps, problem.main
        (('photoelectric', 'compton'), 'density')
    """
    model = model_of(scan.scanner)
    if not isinstance(model, ComptonScatter):
        raise SettingError(f"{method} needs a scanner with model=twin.ComptonScatter(). The methods {GENERAL_METHODS}")
    direct, nothing = model.transmission(scan, grid), np.zeros((0, len(TWO_EFFECTS)), np.float32)
    rows = np.flatnonzero(direct.mask) if direct else np.zeros(0, int)
    return ComptonProblem(
        operator=direct.operator.to_sparse()[rows].astype(np.float32)
        if direct
        else np.zeros((0, grid.size), np.float32),
        data=direct.data[rows] if direct else nothing,
        variance=line_integral_error(direct)[rows] ** 2 if direct else nothing,
        mask=np.ones(len(rows), bool),
        grid=grid,
        maps=TWO_EFFECTS.names,
        labeller=with_density,
        main="density",
        scan=scan,
        model=model,
    )
