"""Filtered total variation, the method that 2DBSR is compared with."""

import numpy as np
from scipy.ndimage import gaussian_filter

import twin
from scanners.bragg.poisson import Likelihood, LineByLine, LineIterates, descend
from twin.kit import Array


class FTV(LineByLine):
    """FTV: the Poisson likelihood of ψ-filtered counts with smoothed total variation over (q, x).

    Examples:
        >>> import phantoms, scanners.bragg
        >>> scanner = scanners.bragg_scatter(sources=3, columns=40, bare=True).with_changes({"model.q_count": 40})
        >>> scan = scanner.acquire(phantoms.bragg_analytic(), seed=0)
        >>> "q" in scanners.bragg.FTV(iterations=1, steps=3).reconstruct(scan).maps["scatter"].dims
        True
    """

    strength: float = twin.setting(default=0.3, doc="λ, in units of the noise in the likelihood's gradient.", least=0)
    smoothing: float = twin.setting(default=0.01, doc="β, as a share of the first guess's highest value.", above=0)
    iterations: int = twin.setting(default=2, doc="Runs of L-BFGS-B, each scaled anew.", least=1)
    steps: int = twin.setting(default=15, doc="Iterations in each run.", least=1)

    def _solve_line(self, likelihood: Likelihood) -> LineIterates:
        inside = np.abs(likelihood.transform.x) <= self.half_width
        image = likelihood.first_guess(inside, 5)
        seen = inside * (likelihood.sensitivity > 1e-3 * likelihood.sensitivity.max())
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), likelihood.counts.shape)
        noise = likelihood.transform.backward(likelihood.gains * signs / np.sqrt(likelihood.mean(image)), inside)
        matter = (image * likelihood.sensitivity) ** 2 + 1e-300
        weight = self.strength * np.sqrt(np.average(noise.astype(float) ** 2, weights=matter))
        image = image * seen
        beta = self.smoothing * image.max() + 1e-30

        def objective(image: Array) -> tuple[float, Array]:
            (value, gradient), (variation, slope) = likelihood(image, inside), total_variation(image, beta)
            return value + weight * variation, gradient + weight * slope

        for _ in range(self.iterations):
            level = gaussian_filter(image, 1) + 0.003 * image.max()
            image = descend(
                objective, image, seen * np.sqrt(level / (likelihood.sensitivity + weight + 1e-30)), self.steps
            )
            yield image, {"variation": total_variation(image, beta)[0]}


def total_variation(image: Array, beta: float) -> tuple[float, Array]:
    """Σ √(|∇f|² + β²), and its gradient."""
    steps = [np.diff(image, axis=axis, append=np.take(image, [-1], axis)) for axis in (0, 1)]
    lengths = np.sqrt(steps[0] ** 2 + steps[1] ** 2 + beta**2)
    return float(lengths.sum()), -np.add(*(np.diff(steps[axis] / lengths, axis=axis, prepend=0) for axis in (0, 1)))
