"""Two plain iterations. A nonlinear model needs them for the estimate that it is made linear at.

The reconstructors of the same names are these with settings.
"""

import numpy as np

from twin.base.arrays import ratio
from twin.base.sequences import GOLDEN
from twin.models.problem import Iterates, Problem
from twin.operators.operator import Operator


def sirt(problem: Problem, iterations: int, relaxation: float = 1.5, *, nonnegative: bool) -> Iterates:
    mask = problem.mask[:, None].astype(problem.data.dtype)
    images, residual = problem.zeros(), problem.data
    per_row = ratio(mask, problem.forward(np.ones_like(images[:, :1])))
    per_voxel = ratio(relaxation, problem.backward(mask))
    for _ in range(iterations):
        images += per_voxel * problem.backward(per_row * residual)
        if nonnegative:
            np.maximum(images, 0, out=images)
        residual = problem.data - problem.forward(images)
        yield images, {"residual": problem.misfit(residual)}


def mlem(problem: Problem, iterations: int = 10, subsets: int = 12) -> Iterates:
    operator, mask = problem.operator, problem.mask[:, None].astype(problem.data.dtype)
    parts = operator.subsets(subsets) if isinstance(operator, Operator) else [(slice(None), operator)]
    sensitivities = [part.T @ mask[rows] for rows, part in parts]
    # Noise makes some line integrals negative. Lifting data and model alike keeps them, where clipping would bias.
    lift = np.maximum(-np.quantile(problem.data[problem.mask], 0.001, axis=0), 0).astype(mask.dtype)
    lifted, total = np.maximum(problem.data + lift, 0) * mask, np.sum(sensitivities, axis=0)
    images = ((total > 0) * lifted.sum(axis=0, dtype=float) / total.sum(dtype=float)).astype(mask.dtype)
    # Strides near the golden section make each subset unlike the last.
    order = np.argsort(np.arange(len(parts)) * GOLDEN % 1)
    residual = np.zeros_like(lifted)
    for _ in range(iterations):
        for index in order:
            (rows, part), sensitivity = parts[index], sensitivities[index]
            projected = part @ images
            residual[rows] = problem.data[rows] - projected
            correction = part.T @ ratio(lifted[rows], projected + lift)
            images = np.where(sensitivity > 0, images * ratio(np.maximum(correction, 0), sensitivity), images)
        yield images, {"residual": problem.misfit(residual)}
