"""The classic solvers, which need only the operator and its adjoint."""

from typing import ClassVar

import numpy as np

from twin.base.arrays import ratio
from twin.base.component import setting
from twin.models import estimates
from twin.models.problem import Iterates, Problem, column_dots
from twin.reconstruct.reconstructor import Reconstructor


class CGLS(Reconstructor):
    """Conjugate gradients on the least-squares problem. Stopping early is its only regularisation.

    It minimises ‖Af − y‖², where A is the system matrix, f the image and y the data. It works for any scanner.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> result = twin.CGLS(iterations=5).reconstruct(scan)
        >>> bool(result.history.residual[-1] < result.history.residual[0])
        True
    """

    noise_share: ClassVar[float] = 1.0

    iterations: int = setting(
        default=20, doc="The number of steps. Each costs one forward and one back projection.", least=1
    )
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
    """Gradient descent scaled by the operator's row and column sums. Slow, smooth and very stable.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> result = twin.SIRT(iterations=10).reconstruct(scan)
        >>> bool(result.history.residual[-1] < result.history.residual[0])
        True
    """

    iterations: int = setting(
        default=100, doc="The number of steps. Each costs one forward and one back projection.", least=1
    )
    relaxation: float = setting(default=1.5, doc="The step length; it converges below 2.", above=0, most=1.99)
    nonnegative: bool = setting(default=False, doc="Clip negative values after each step.")

    @property
    def noise_share(self) -> float:  # type: ignore[override]
        return 0.0 if self.nonnegative else 1.0

    def solve(self, problem: Problem) -> Iterates:
        return estimates.sirt(problem, self.iterations, self.relaxation, nonnegative=self.nonnegative)


class MLEM(Reconstructor):
    """Expectation maximisation with ordered subsets. Its images are never negative.

    It is the maximum-likelihood method for Poisson data. On line integrals it minimises the same divergence.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> result = twin.MLEM(iterations=3, subsets=4).reconstruct(scan)
        >>> bool(result.maps["compton"].min() >= 0)
        True
    """

    iterations: int = setting(default=10, doc="Passes through all subsets.", least=1)
    subsets: int = setting(
        default=12, doc="Groups of views. With 1 it converges; with more it is that much faster.", least=1
    )

    def solve(self, problem: Problem) -> Iterates:
        return estimates.mlem(problem, self.iterations, self.subsets)
