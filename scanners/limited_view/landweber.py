"""The paper's Algorithm 1."""

from typing import Any

import numpy as np

import twin
from twin.kit import TWO_EFFECTS, Array, Differences, Iterates, compton_problem

_NEW_STEP_AT = {0, 1, 2, 10, 20, 30, 40, 50, 75, 100, 150}  # iterations at which the paper finds σ again
_TYPICAL = twin.Material("delrin")


class Landweber(twin.Reconstructor):
    """Nonlinear Landweber iterations on the density, from high-energy scatter and decomposed transmission.

    Each term's step is 1/σ² of its own operator, by power iteration. The photoelectric effect is left out.

    Examples:
        >>> import phantoms, scanners.limited_view, twin
        >>> small = {"motion.steps": 9, "motion.step_deg": 2, "detectors.layout.groups": 4}
        >>> small |= {"detectors.response.bins": 4, "grid": twin.Grid(shape=(6, 6), spacing=40)}
        >>> scanner = scanners.limited_view_compton(sources=(0.0,)).with_changes(small)
        >>> scan = scanner.acquire(phantoms.reference_rod(), twin.Analytic(scatter_points=64), seed=0)
        >>> scanners.limited_view.Landweber(iterations=2).reconstruct(scan).maps["density"].dims
        ('y', 'x')
    """

    iterations: int = twin.setting(default=150, doc="Steps of descent.", least=1)
    gamma_scatter: float = twin.setting(default=1.0, doc="The weight γ of the scatter data.", least=0, most=1)
    gamma_transmission: float = twin.setting(default=1.0, doc="The weight γ of the transmission data.", least=0, most=1)
    tv: float = twin.setting(default=0.01, doc="λ of the total variation, for densities in g/cm³.", least=0)
    beta: float = twin.setting(default=1e-6, doc="β, which rounds off the total variation at zero.", above=0)
    lowest_energy: float = twin.setting(default=40.0, doc="Scatter is summed from here upwards.", unit="keV", least=0)
    flux: float = twin.setting(default=1.0, doc="The calibration factor α of the scatter model.", above=0)

    def _check(self) -> None:
        if not (self.gamma_scatter or self.gamma_transmission):
            self._refuse("with both weights zero it has no data.")

    def problem(self, scan: twin.Measurement, grid: twin.Grid) -> twin.Problem:
        return compton_problem(scan, grid, "Landweber")

    def solve(self, problem: Any) -> Iterates:
        per_density = np.array([0, TWO_EFFECTS.coefficients(_TYPICAL)[1] / _TYPICAL.density], np.float32)
        density, differences = np.zeros(problem.grid.size, np.float32), Differences(problem)
        direct = problem.operator * per_density[1] if self.gamma_transmission and len(problem.data) else None
        if direct is None and not self.gamma_scatter:
            raise twin.SettingError("The beam reaches no detector of this scanner, so it has no transmission data.")
        if direct is not None:
            direct_step = 1 / _largest_eigenvalue(direct, np.ones(direct.shape[0], bool), np.ones_like(density), 20)[0]
        if self.gamma_scatter:
            model = problem.model.with_changes({"bins": 1, "lowest_energy": self.lowest_energy})
            scatter, vector = model.scatter_data(problem.scan, problem.grid, coherent=True), np.ones_like(density)
        for iteration in range(self.iterations):
            slopes = differences.of(density[:, None])
            step = self.tv * differences.adjoint(slopes / np.sqrt((slopes**2).sum(axis=0) + self.beta))[:, 0]
            misfits = {}
            if direct is not None:
                residual = direct @ density - problem.data[:, 1]
                step += self.gamma_transmission * direct_step * (direct.T @ residual)
                misfits["transmission_residual"] = float(np.linalg.norm(residual) / np.linalg.norm(problem.data[:, 1]))
            if self.gamma_scatter:
                near = scatter.model.linearised(np.outer(density, per_density))
                jacobian = near.jacobian(per_density)
                if iteration in _NEW_STEP_AT:
                    largest, vector = _largest_eigenvalue(jacobian, scatter.mask, vector, 4 if iteration < 3 else 2)
                residual = (near.counts() - scatter.counts / self.flux) * scatter.mask
                step += self.gamma_scatter / largest * (jacobian.T @ residual)
                misfits["scatter_residual"] = float(
                    np.linalg.norm(residual) * self.flux / np.linalg.norm(scatter.counts)
                )
            density = np.maximum(density - step, 0)
            yield np.outer(density, per_density), misfits


def _largest_eigenvalue(operator: Any, mask: Array, vector: Array, steps: int) -> tuple[float, Array]:
    """σ² of an operator's unmasked rows, and its vector, by power iteration."""
    for _ in range(steps):
        vector = operator.T @ (mask * (operator @ (vector / np.linalg.norm(vector))))
    return float(np.linalg.norm(vector)), vector
