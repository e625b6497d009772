"""Statistical reconstruction from transmission and Compton scatter together."""

from typing import Literal

import attrs
import numpy as np
from scipy import ndimage

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import SettingError, warn
from twin.data.measurement import Measurement
from twin.models.compton.model import ScatterData
from twin.models.compton.multiple_scatter import air_scatter
from twin.models.compton.nonlinear import ComptonProblem, compton_problem
from twin.models.problem import Iterates, Problem
from twin.operators.scatter_spectra import TYPICAL
from twin.physics.attenuation_basis import TWO_EFFECTS
from twin.reconstruct.differences import Differences
from twin.reconstruct.quasi_newton import Surrogate, Term, minimised
from twin.reconstruct.reconstructor import Reconstructor
from twin.scene.grid import Grid

_WATER = TWO_EFFECTS.coefficients(TYPICAL)[1]
_UNIT = 0.1 * _WATER  # of the unknowns
_CHEAP_STEPS = 400  # of L-BFGS-B on transmission alone
_UNSETTLED = 0.03
_SHARING = 100  # readings that err together when the model errs, so that each must count for less
_GAIN_ERROR = 0.2  # of a whole beam's scatter: a beam that grazes an object is ill drawn on a grid
_ALONE = 0.3  # of the penalty, without transmission: attenuation magnifies the contrast that it takes
_FEW_VOXELS = 32**2
_OUTLIER = 2.0  # deviations, past which a misfit counts linearly


class Joint(Reconstructor):
    """Photoelectric, Compton and density maps from the nonlinear scatter model and any transmission data.

    It minimises robust, variance-weighted misfits plus a total variation that both images share, over non-negative
    images. Each round first estimates coherent and multiple scatter by Monte Carlo on the images so far.

    Examples:
        >>> import phantoms, scanners, twin
        >>> small = {"motion.steps": 9, "motion.step_deg": 2, "detectors.layout.groups": 4}
        >>> small |= {"detectors.response.bins": 4, "grid": twin.Grid(shape=(6, 6), spacing=40)}
        >>> scanner = scanners.limited_view_compton(sources=(0.0,)).with_changes(small)
        >>> scan = scanner.acquire(phantoms.reference_rod(), twin.Analytic(scatter_points=64), seed=0)
        >>> twin.Joint(iterations=1).reconstruct(scan).maps["density"].shape
        (6, 6)
    """

    iterations: int = setting(
        default=3, doc="Rounds. Each starts with a new estimate of the multiple scatter.", least=1
    )
    steps: int = setting(default=25, doc="The most quasi-Newton steps in a round.", least=1)
    tolerance: float = setting(default=0.005, doc="A round ends once steps change the images by less.", least=0)
    data: Literal["both", "transmission", "scatter"] = setting(default="both", doc="Which readings to use.")
    strength: float = setting(default=1.0, doc="The penalty's weight, in units of the noise.", least=0)
    model_error: float = setting(
        default=0.02, doc="Relative error allowed to the scatter model, beside the noise.", least=0
    )

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        return compton_problem(scan, grid, "Joint")

    def solve(self, problem: Problem) -> Iterates:
        assert isinstance(problem, ComptonProblem)
        has_direct = len(problem.data) > 0 and self.data != "scatter"
        if self.data == "transmission" and not has_direct:
            raise SettingError("The beam reaches no detector of this scanner, so it has no transmission data.")
        if not has_direct and len(problem.grid.shape) == 2 and problem.grid.size <= _FEW_VOXELS:
            yield from self._on_halved_voxels(problem)
            return
        images, support, cheap = problem.zeros(), np.ones(problem.grid.size, bool), []
        if has_direct:
            curvature = problem.operator.power(2).T @ problem.weights[:, 1]
            cheap = [_transmission_term(problem), self._prior(problem, curvature)]
            images, cost = minimised(cheap, images, _UNIT * support, _CHEAP_STEPS)
            support = _support(images[:, 1].reshape(problem.shape))
        if self.data != "transmission":
            yield from self._with_scatter(problem, cheap, images, support)
            return
        for _ in range(self.iterations):
            images, cost = minimised(cheap, images, _UNIT * support, _CHEAP_STEPS)
            yield images.astype(np.float32), {"cost": cost}

    def _on_halved_voxels(self, problem: ComptonProblem) -> Iterates:
        """Large voxels draw a rim badly, and with scatter alone all that lies behind it inherits the error."""
        (rows, columns), (width, height, _) = problem.grid.shape, problem.grid.spacing_xyz
        grid = problem.grid.with_changes({"shape": (2 * rows, 2 * columns), "spacing": (height / 2, width / 2)})
        fine = attrs.evolve(problem, grid=grid, operator=np.zeros((0, grid.size), np.float32))
        for images, values in self._with_scatter(fine, [], fine.zeros(), np.ones(grid.size, bool)):
            yield images.reshape(rows, 2, columns, 2, -1).mean(axis=(1, 3)).reshape(rows * columns, -1), values

    def _prior(self, problem: Problem, curvature: Array) -> Term:
        return _total_variation(Differences(problem), self.strength * np.sqrt(_typical(curvature)))

    def _with_scatter(self, problem: ComptonProblem, direct: list[Term], images: Array, support: Array) -> Iterates:
        scatter = problem.model.scatter_data(problem.scan, problem.grid, support=support)
        # Without a support and gains, a beam that just misses the object would be trusted without limit.
        size = scatter.size if direct else np.hypot(scatter.size, scatter.size.mean())
        weights = scatter.mask / np.sqrt(scatter.variance + _SHARING * (self.model_error * size) ** 2)
        for turn in range(self.iterations):
            factor = problem.model.missing_scatter(problem.scan, scatter.model, images.astype(np.float32))
            if turn == 0:
                curvature = _curvature(scatter, images, factor * weights) * support
                diagonal = curvature + 0.3 * _typical(curvature)
                # Scatter alone sees near voxels far better than distant ones.
                scales = _UNIT * support * (1 if direct else np.sqrt(_typical(curvature) / diagonal))
                descent = Surrogate(direct or [self._prior(problem, _ALONE**2 * curvature)], diagonal, scales)
            air = factor * air_scatter(scatter.model, images, problem.model.object_height)
            own = scatter._replace(counts=scatter.counts - air)
            misfit = _scatter_term(own, factor, weights, _GAIN_ERROR * bool(direct))
            images, cost, change = descent.run(misfit, images, self.steps, self.tolerance)
            yield images.astype(np.float32), {"cost": cost, "last_step": change}
        if change > _UNSETTLED:
            warn(f"Joint's last step still changed the images by {change:.1%}. Raise iterations or steps.")


def _support(compton: Array) -> Array:
    """The voxels in or near matter."""
    filled = ndimage.uniform_filter(compton, 3) > 0.03 * _WATER
    return (ndimage.binary_dilation(filled, iterations=3) if filled.any() else ~filled).ravel()


def _robust(deviations: Array) -> tuple[float, Array]:
    """Huber's loss, and its slope."""
    slope = np.clip(deviations, -_OUTLIER, _OUTLIER)
    return float((slope * (deviations - slope / 2)).sum(dtype=float)), slope


def _transmission_term(problem: Problem) -> Term:
    weights, matrix, transposed = (
        np.sqrt(problem.weights),
        problem.operator.astype(float),
        problem.operator.T.tocsr().astype(float),
    )

    def term(images: Array) -> tuple[float, Array]:
        cost, slope = _robust((matrix @ images - problem.data) * weights)
        return cost, transposed @ (slope * weights)

    return term


def _scatter_term(scatter: ScatterData, factor: Array, weights: Array, gain_error: float) -> Term:
    """Each exposure gets the gain that fits it best, so that its pattern over the pixels is what counts."""
    model, target = scatter.model, scatter.counts * weights

    def by_exposure(values: Array) -> Array:
        return np.sum([part.sum(axis=(1, 2), dtype=float) for part in model.by_detector(values).values()], axis=0)

    def term(images: Array) -> tuple[float, Array]:
        near = model.linearised(images.astype(np.float32))
        predicted, scale = near.counts() * factor * weights, (factor * weights).astype(np.float32)
        change = by_exposure(predicted * (target - predicted)) / (
            by_exposure(predicted**2) + 1 / max(gain_error, 1e-9) ** 2
        )
        for values in predicted, scale:
            for part in model.by_detector(values).values():
                part *= 1 + change[:, None, None]
        residual = (predicted - target).astype(np.float32)
        cost = (np.square(residual).sum(dtype=float) + (change**2).sum() / max(gain_error, 1e-9) ** 2) / 2
        return cost, (near.jacobian().T @ (residual * scale)).reshape(images.shape)

    return term


def _curvature(scatter: ScatterData, images: Array, weights: Array) -> Array:
    """The diagonal of the scatter term's Hessian in the Compton image, from a few seeded random probes."""
    jacobian, random = (
        scatter.model.linearised(images.astype(np.float32)).jacobian(np.array([0, 1])),
        np.random.default_rng(0),
    )
    probes = [(jacobian.T @ (weights * random.standard_normal(len(weights))).astype(np.float32)) ** 2 for _ in range(8)]
    return ndimage.uniform_filter(np.mean(probes, axis=0, dtype=float).reshape(scatter.model.grid.shape), 3).ravel()


def _typical(curvature: Array) -> float:
    return float(np.median(curvature[curvature > 0]))


def _total_variation(differences: Differences, weight: float) -> Term:
    softness = 0.02 * _WATER  # rounds off the corner at zero

    def term(images: Array) -> tuple[float, Array]:
        slopes = differences.of(images)
        sizes = np.sqrt(np.einsum("avm,avm->v", slopes, slopes) + softness**2)[:, None]
        return weight * float((sizes - softness).sum()), differences.adjoint(slopes * (weight / sizes))

    return term
