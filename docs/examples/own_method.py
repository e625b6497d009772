"""A reconstructor of your own. It runs on every scanner."""

import twin


class SteepestDescent(twin.Reconstructor):
    """Weighted least squares by scaled gradient steps of the best length, kept non-negative."""

    iterations: int = twin.setting(default=50, doc="Gradient steps.", least=1)

    def solve(self, problem):
        images, weights = problem.zeros(), problem.weights
        stiffness = problem.backward(weights * problem.forward(images + 1))
        for _ in range(self.iterations):
            slope = problem.backward(weights * (residual := problem.data - problem.forward(images)))
            step = slope * ((images > 0) | (slope > 0)) / stiffness.clip(1e-3 * stiffness.max(axis=0))
            length = (step * slope).sum(axis=0, dtype=float) / (weights * problem.forward(step) ** 2).sum(axis=0)
            images = (images + length * step).clip(0).astype(slope.dtype)
            yield images, {"residual": problem.misfit(residual)}
