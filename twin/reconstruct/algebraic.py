"""The classic solvers, which need only the operator and its adjoint."""

import numpy as np

from twin.base.arrays import ratio
from twin.base.component import setting
from twin.base.sequences import GOLDEN
from twin.models.problem import Problem, column_dots
from twin.reconstruct.reconstructor import Iterates, Reconstructor


class CGLS(Reconstructor):
    """Conjugate gradients on the least-squares problem. Stopping early is its only regularisation."""

    iterations: int = setting(default=20, doc="Each costs one forward and one back projection.", least=1)
    weighted: bool = setting(default=False, doc="Weigh each datum by its inverse variance.")

    def solve(self, problem: Problem) -> Iterates:
        weights = problem.weights / problem.weights.max() if self.weighted else problem.mask[:, None]
        images, residual = problem.zeros(), problem.data.copy()
        direction, previous = problem.zeros(), np.zeros(len(problem.maps))
        for _ in range(self.iterations):
            gradient = problem.backward(weights * residual)
            size = column_dots(gradient, gradient)
            direction = gradient + ratio(size, previous).astype(images.dtype) * direction
            projected, previous = problem.forward(direction), size
            # An exact line search, which unlike the textbook step stays stable once rounding is all that is left.
            step = ratio(column_dots(gradient, direction), column_dots(weights * projected, projected)).astype(
                images.dtype
            )
            images += step * direction
            residual -= step * projected
            yield images, {"residual": problem.misfit(residual)}


class SIRT(Reconstructor):
    """Gradient descent scaled by the operator's row and column sums. Slow, smooth and very stable."""

    iterations: int = setting(default=100, doc="Each costs one forward and one back projection.", least=1)
    relaxation: float = setting(default=1.5, doc="The step length; it converges below 2.", above=0, most=1.99)
    nonnegative: bool = setting(default=False, doc="Clip negative values after each step.")

    def solve(self, problem: Problem) -> Iterates:
        mask = problem.mask[:, None].astype(problem.data.dtype)
        images, residual = problem.zeros(), problem.data
        per_row = ratio(mask, problem.forward(np.ones_like(images[:, :1])))
        per_voxel = ratio(self.relaxation, problem.backward(mask))
        for _ in range(self.iterations):
            images += per_voxel * problem.backward(per_row * residual)
            if self.nonnegative:
                np.maximum(images, 0, out=images)
            residual = problem.data - problem.forward(images)
            yield images, {"residual": problem.misfit(residual)}


class MLEM(Reconstructor):
    """Expectation maximisation with ordered subsets. Its images are never negative.

    It is the maximum-likelihood method for Poisson data. On line integrals it minimises the same divergence.
    """

    iterations: int = setting(default=10, doc="Passes through all subsets.", least=1)
    subsets: int = setting(
        default=12, doc="Groups of views. With 1 it converges; with more it is that much faster.", least=1
    )

    def solve(self, problem: Problem) -> Iterates:
        operator, mask = problem.operator, problem.mask[:, None].astype(problem.data.dtype)
        parts = operator.subsets(self.subsets) if hasattr(operator, "subsets") else [(slice(None), operator)]
        sensitivities = [part.T @ mask[rows] for rows, part in parts]
        # Noise makes some line integrals negative. Lifting data and model alike keeps them, where clipping would bias.
        lift = np.maximum(-np.quantile(problem.data[problem.mask], 0.001, axis=0), 0).astype(mask.dtype)
        lifted, total = np.maximum(problem.data + lift, 0) * mask, np.sum(sensitivities, axis=0)
        images = ((total > 0) * lifted.sum(axis=0, dtype=float) / total.sum(dtype=float)).astype(mask.dtype)
        # Strides near the golden section make each subset unlike the last.
        order = np.argsort(np.arange(len(parts)) * GOLDEN % 1)
        residual = np.zeros_like(lifted)
        for _ in range(self.iterations):
            for index in order:
                (rows, part), sensitivity = parts[index], sensitivities[index]
                projected = part @ images
                residual[rows] = problem.data[rows] - projected
                correction = part.T @ ratio(lifted[rows], projected + lift)
                images = np.where(sensitivity > 0, images * ratio(np.maximum(correction, 0), sensitivity), images)
            yield images, {"residual": problem.misfit(residual)}
