"""Weighted least squares with a total-variation penalty."""

import numpy as np

from twin.base.arrays import Array, ratio
from twin.base.component import setting
from twin.models.problem import Iterates, Problem, column_dots
from twin.reconstruct.differences import Differences
from twin.reconstruct.fbp.method import first_guess
from twin.reconstruct.reconstructor import Reconstructor


class TV(Reconstructor):
    """Minimises ½‖Af − y‖²_W + λ·TV(f) over f ≥ 0, by FISTA with a diagonal metric.

    W is the inverse variance. λ is `strength` times the standard deviation that noise gives the data term's gradient,
    so one strength suits any dose, pixel size and unit.

    A is the system matrix, y the data, and TV(f) the sum of the image's gradient magnitudes.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> result = twin.TV(iterations=10, strength=2).reconstruct(scan)
        >>> bool(result.maps["compton"].min() >= 0)
        True
    """

    iterations: int = setting(
        default=60, doc="The number of steps. Each costs one forward and one back projection.", least=1
    )
    strength: float = setting(default=1.0, doc="The penalty's weight, in units of the noise.", least=0)
    nonnegative: bool = setting(default=True, doc="Keep the images at or above zero.")

    def solve(self, problem: Problem) -> Iterates:
        weights, images = problem.weights, first_guess(problem)
        curvature = problem.backward(weights * problem.forward(np.ones_like(images[:, :1])))
        seen = curvature > 0
        curvature = np.maximum(curvature, 1e-3 * np.median(curvature[seen.all(axis=1)], axis=0))
        noise = gradient_noise(problem, weights)
        denoiser = Denoiser(Differences(problem), 1 / curvature, self.nonnegative)
        projected = problem.forward(images)
        ahead, projected_ahead, momentum = images, projected, 1.0
        for _ in range(self.iterations):
            residual = problem.data - projected_ahead
            # Where the model fits worse than the noise explains, that misfit is the noise to guard against.
            excess = np.maximum(np.sqrt(column_dots(weights * residual, residual) / problem.mask.sum()), 1)
            penalty = (self.strength * noise * excess).astype(images.dtype)
            following = denoiser(ahead + problem.backward(weights * residual) / curvature, penalty) * seen
            projected_following = problem.forward(following)
            if column_dots(curvature * (ahead - following), following - images).sum() > 0:
                momentum = 1.0  # it has overshot
            previous, momentum = momentum, (1 + (1 + 4 * momentum**2) ** 0.5) / 2
            push = (previous - 1) / momentum
            ahead = following + push * (following - images)
            projected_ahead = projected_following + push * (projected_following - projected)
            images, projected = following, projected_following
            yield images, {"residual": problem.misfit(problem.data - projected)}


def gradient_noise(problem: Problem, weights: Array) -> Array:
    """For each map, the typical √diag(AᵀWA) inside the object, from one back projection of seeded noise."""
    signs = np.random.default_rng(0).integers(0, 2, (len(weights), 1), np.int8) * 2 - 1
    squares = problem.backward(np.sqrt(weights) * signs) ** 2
    coverage = problem.backward(problem.mask[:, None].astype(weights.dtype))
    matter = ratio(np.maximum(problem.backward(problem.data), 0), coverage) ** 4
    matter = np.where(matter.any(axis=0), matter, coverage)
    return np.sqrt(column_dots(squares, matter) / matter.sum(axis=0, dtype=float))


class Denoiser:
    """The proximal map of TV in a diagonal metric, by projected ascent on its dual, which is kept between calls."""

    def __init__(self, differences: Differences, inverse_metric: Array, nonnegative: bool, steps: int = 6) -> None:
        self._differences, self._inverse_metric, self._steps = differences, inverse_metric, steps
        self._lowest = 0.0 if nonnegative else -np.inf
        neighbours = inverse_metric + np.maximum(differences.of(inverse_metric).max(axis=0), 0) / min(
            differences.scales
        )
        self._step = 1 / (differences.norm_squared * neighbours)
        self._dual = np.zeros((len(differences.shape), *inverse_metric.shape), inverse_metric.dtype)

    def __call__(self, target: Array, penalty: Array) -> Array:
        for _ in range(self._steps):
            self._dual += self._step * self._differences.of(self._primal(target))
            length = np.sqrt(np.einsum("a...,a...->...", self._dual, self._dual))
            self._dual *= ratio(penalty, np.maximum(length, penalty))
        return self._primal(target)

    def _primal(self, target: Array) -> Array:
        return np.maximum(target - self._inverse_metric * self._differences.adjoint(self._dual), self._lowest)
