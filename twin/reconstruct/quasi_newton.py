"""Descent over non-negative images, for a sum of cheap terms and at most one that is dear to evaluate."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits

from twin.base.arrays import Array

Term = Callable[[Array], tuple[float, Array]]  # from images (voxels, maps) to a cost and its gradient

_MEMORY = 20  # steps whose change of gradient shapes the model
_INNER_STEPS = 50
_CAUTION = 10.0  # times the diagonal, until a step has shown the true curvature


def minimised(
    terms: Sequence[Term], start: Array, scales: Array, steps: int, least: float = 0.0
) -> tuple[Array, float]:
    """By L-BFGS-B, on unknowns in units of `scales` (voxels,). Voxels with a scale of 0 are held empty."""
    support, images = scales > 0, np.zeros(start.shape)
    units = scales[support, None]

    def cost(unknowns: Array) -> tuple[float, Array]:
        images[support] = unknowns.reshape(len(units), -1) * units
        values, slopes = zip(*(term(images) for term in terms), strict=True)
        return sum(values), (np.sum(slopes, axis=0)[support] * units).ravel()

    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-9, "maxcor": 6}
    with threadpool_limits(1, "blas"):  # its idle threads would spin on the cores that the kernels need
        found = minimize(
            cost, (start[support] / units).ravel(), jac=True, method="L-BFGS-B", bounds=Bounds(least), options=options
        )
    images[support] = found.x.reshape(len(units), -1) * units
    return images, float(found.fun)


class Surrogate:
    """Minimises the cheap terms together with a quadratic model of the dear one, which each step then corrects.

    Plain L-BFGS-B on the sum would spend hundreds of dear evaluations on learning the cheap terms' curvature. The
    model is BFGS's, from about the `diagonal` (voxels,) of the dear term's Hessian. It is kept from run to run.
    """

    def __init__(self, cheap: Sequence[Term], diagonal: Array, scales: Array) -> None:
        self._cheap, self._scales, self._support = cheap, scales, scales > 0
        self._diagonal, self._stiffness = diagonal[self._support, None], _CAUTION
        self._history: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)

    def run(self, dear: Term, images: Array, steps: int, tolerance: float) -> tuple[Array, float, float]:
        """The images, their cost, and the relative size of the last step. Two steps below `tolerance` end the run."""
        images = images.astype(float) * self._support[:, None]
        (cost, slope), sizes = self._evaluated(dear, images), [np.inf]
        while len(sizes) <= steps and max(sizes[-2:]) >= tolerance:
            with threadpool_limits(1, "blas"):
                model = self._model(images, slope)
            tried, _ = minimised([*self._cheap, model], images, self._scales, _INNER_STEPS)
            tried_cost, tried_slope = self._evaluated(dear, tried)
            step = (tried - images)[self._support]
            sizes.append(float(np.sqrt(np.square(step).sum() / max(np.square(tried).sum(), 1e-300))))
            self._learn(step, tried_slope - slope)
            if tried_cost < cost:
                images, cost, slope = tried, tried_cost, tried_slope
            else:
                self._stiffness *= 2
        return images, cost, sizes[-1]

    def _evaluated(self, dear: Term, images: Array) -> tuple[float, Array]:
        """The whole cost, and the dear term's gradient."""
        cost, slope = dear(images)
        return float(cost + sum(term(images)[0] for term in self._cheap)), slope[self._support].astype(float)

    def _learn(self, step: Array, change: Array) -> None:
        if (step * change).sum() > 0:
            self._history.append((step.ravel(), change.ravel()))
            self._stiffness = np.sqrt((change**2 / self._diagonal).sum() / (step**2 * self._diagonal).sum())

    def _model(self, center: Array, slope: Array) -> Term:
        diagonal = np.broadcast_to(self._stiffness * self._diagonal, slope.shape).ravel()
        vectors, signs = np.zeros((2 * len(self._history), slope.size)), np.tile([1.0, -1.0], len(self._history))

        def bent(step: Array) -> Array:
            return diagonal * step + (signs * (vectors @ step)) @ vectors

        for at, (step, change) in enumerate(self._history):
            expected = bent(step)
            if expected @ step > 0:  # which only rounding can deny
                vectors[2 * at : 2 * at + 2] = change / np.sqrt(change @ step), expected / np.sqrt(expected @ step)

        def term(images: Array) -> tuple[float, Array]:
            step, gradient = (images - center)[self._support], np.zeros(images.shape)
            change = bent(step.ravel()).reshape(step.shape)
            gradient[self._support] = slope + change
            return float((step * (slope + change / 2)).sum()), gradient

        return term
