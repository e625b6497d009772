"""A reconstructor of your own. It runs on every scanner."""

import twin


class SteepestDescent(twin.Reconstructor):
    """Weighted least squares by gradient steps of the best length, kept non-negative."""

    iterations: int = twin.setting(default=50, doc="Gradient steps.", least=1)

    def solve(self, problem):
        images = problem.zeros()
        for _ in range(self.iterations):
            residual = problem.data - problem.forward(images)
            slope = problem.backward(problem.weights * residual)
            slope[(images <= 0) & (slope < 0)] = 0
            curvature = (problem.weights * problem.forward(slope).astype(float) ** 2).sum(axis=0)
            images = (images + slope * (slope.astype(float) ** 2).sum(axis=0) / curvature).clip(0).astype(slope.dtype)
            yield images, {"residual": problem.misfit(residual)}
