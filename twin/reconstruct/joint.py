"""Statistical reconstruction from transmission and Compton scatter together."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import ndimage
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import SettingError
from twin.measurement import Measurement
from twin.models.compton import TYPICAL
from twin.physics import basis
from twin.reconstruct.base import Iterates, Reconstructor
from twin.reconstruct.compton import NonlinearProblem, ScatterData, nonlinear_problem
from twin.reconstruct.differences import Differences
from twin.reconstruct.problem import Problem
from twin.scene.grid import Grid

_Term = Callable[[Array], tuple[float, Array]]
_WATER = basis.coefficients(TYPICAL)[1]
_SHARING = 100  # readings that err together when the model errs, so that each must count for less
_GAIN_ERROR = 0.2  # of a whole beam's scatter: a beam that grazes an object is ill drawn on a grid
_OUTLIER = 2.0  # deviations, past which a misfit counts linearly


class Joint(Reconstructor):
    """Photoelectric, Compton and density maps from the nonlinear scatter model and any transmission data.

    It minimises robust, variance-weighted misfits plus a total variation that both images share, over non-negative
    images, by L-BFGS-B. Between rounds it estimates coherent and multiple scatter by Monte Carlo on its own image.
    """

    iterations: int = setting(default=3, doc="Rounds.", least=1)
    steps: int = setting(
        default=50,
        doc="Quasi-Newton steps in a round; transmission alone, being cheap, gets six times as many.",
        least=1,
    )
    data: Literal["both", "transmission", "scatter"] = setting(default="both", doc="Which readings to use.")
    strength: float = setting(default=1.0, doc="The penalty's weight, in units of the noise.", least=0)
    model_error: float = setting(
        default=0.02, doc="Relative error allowed to the scatter model, beside the noise.", least=0
    )

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        return nonlinear_problem(scan, grid, "Joint")

    def solve(self, problem: Problem) -> Iterates:
        assert isinstance(problem, NonlinearProblem)
        has_direct = len(problem.data) > 0 and self.data != "scatter"
        if self.data == "transmission" and not has_direct:
            raise SettingError("The beam reaches no detector of this scanner, so it has no transmission data.")
        differences, images = Differences(problem), problem.zeros()
        terms: list[_Term] = []
        support, curvature = np.ones(len(images), bool), np.zeros(len(images))
        if has_direct:
            terms.append(_transmission_term(problem))
            curvature = problem.operator.power(2).T @ problem.weights[:, 1]
            noise = _typical(curvature, curvature > 0)
            prior = _total_variation(differences, self.strength * noise)
            images, cost = _minimised([*terms, prior], images, support, 8 * self.steps)
            filled = ndimage.uniform_filter(images[:, 1].reshape(problem.shape), 3) > 0.03 * _WATER
            support = ndimage.binary_dilation(filled, iterations=3).ravel() if filled.any() else support
        scatter = None
        if self.data != "transmission":
            scatter = problem.model.scatter_data(problem.scan, problem.grid, support=support)
        factor = np.ones(1, np.float32)
        for turn in range(self.iterations):
            own, steps = list(terms), 6 * self.steps
            if scatter is not None:
                if turn < 2 or not has_direct:
                    factor = problem.model.missing_scatter(problem.scan, scatter.model, images)
                # Without a support and gains, a beam that just misses the object would be trusted without limit.
                size = scatter.variance if has_direct else np.hypot(scatter.variance, scatter.variance.mean())
                weights = scatter.mask / np.sqrt(scatter.variance + _SHARING * (self.model_error * size) ** 2)
                own.append(_scatter_term(scatter, factor, weights, _GAIN_ERROR * has_direct))
                steps = self.steps
                if turn == 0 and not has_direct:
                    curvature = _curvature(scatter, images, factor * weights)
                    noise = _typical(curvature, support)
            prior = _total_variation(differences, self.strength * noise)
            images, cost = _minimised([*own, prior], images, support, steps, None if has_direct else curvature)
            yield images, {"cost": cost}


def _robust(deviations: Array) -> tuple[float, Array]:
    """Huber's loss, and its slope."""
    slope = np.clip(deviations, -_OUTLIER, _OUTLIER)
    return float((slope * (deviations - slope / 2)).sum(dtype=float)), slope


def _transmission_term(problem: Problem) -> _Term:
    weights, matrix, transposed = (
        np.sqrt(problem.weights),
        problem.operator.astype(float),
        problem.operator.T.tocsr().astype(float),
    )

    def term(images: Array) -> tuple[float, Array]:
        cost, slope = _robust((matrix @ images - problem.data) * weights)
        return cost, transposed @ (slope * weights)

    return term


def _scatter_term(scatter: ScatterData, factor: Array, weights: Array, gain_error: float) -> _Term:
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
        return cost, (near.jacobian().T @ (residual * scale)).reshape(-1, 2)

    return term


def _curvature(scatter: ScatterData, images: Array, weights: Array) -> Array:
    """The diagonal of the scatter term's Hessian in the Compton image, from a few seeded random probes."""
    jacobian, random = (
        scatter.model.linearised(images.astype(np.float32)).jacobian(np.array([0, 1])),
        np.random.default_rng(0),
    )
    probes = [(jacobian.T @ (weights * random.standard_normal(len(weights))).astype(np.float32)) ** 2 for _ in range(8)]
    return ndimage.uniform_filter(np.mean(probes, axis=0, dtype=float).reshape(scatter.model.grid.shape), 3).ravel()


def _typical(curvature: Array, where: Array) -> float:
    return float(np.sqrt(np.median(curvature[where & (curvature > 0)])))


def _total_variation(differences: Differences, weight: float) -> _Term:
    softness = 0.02 * _WATER  # rounds off the corner at zero

    def term(images: Array) -> tuple[float, Array]:
        slopes = differences.of(images)
        sizes = np.sqrt(np.einsum("avm,avm->v", slopes, slopes) + softness**2)[:, None]
        return weight * float((sizes - softness).sum()), differences.adjoint(slopes * (weight / sizes))

    return term


def _minimised(
    terms: list[_Term], start: Array, support: Array, steps: int, curvature: Array | None = None
) -> tuple[Array, float]:
    """With `curvature`, unknowns are scaled by it: scatter alone sees near voxels far better than distant ones."""
    scales = np.full((support.sum(), 1), 0.1 * _WATER)
    if curvature is not None:
        scales /= np.sqrt(curvature[support, None] / np.median(curvature[support]) + 0.3)
    images = np.zeros(start.shape)

    def cost(unknowns: Array) -> tuple[float, Array]:
        images[support] = unknowns.reshape(-1, 2) * scales
        values, slopes = zip(*(term(images) for term in terms), strict=True)
        return sum(values), (np.sum(slopes, axis=0)[support] * scales).ravel()

    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-9, "maxcor": 6}
    with threadpool_limits(1, "blas"):  # its idle threads would spin on the cores that the kernels need
        found = minimize(
            cost, (start[support] / scales).ravel(), jac=True, method="L-BFGS-B", bounds=Bounds(0), options=options
        )
    images[support] = found.x.reshape(-1, 2) * scales
    return images.astype(np.float32), float(found.fun)
