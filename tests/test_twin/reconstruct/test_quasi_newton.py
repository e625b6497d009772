import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

from twin.reconstruct.quasi_newton import Surrogate


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.floats(0.01, 100))
def test_the_surrogate_finds_the_nonnegative_minimum_in_few_dear_evaluations(seed, misjudged):
    random, calls = np.random.default_rng(seed), []
    stiff, soft = 5 * random.standard_normal((20, 40)), random.standard_normal((80, 40))
    data = random.standard_normal(100)

    def squares(matrix, target):
        def term(images):
            calls.append(matrix is soft)
            residual = matrix @ images.ravel() - target
            return residual @ residual / 2, (matrix.T @ residual).reshape(images.shape)

        return term

    support = np.arange(20) > 1
    descent = Surrogate([squares(stiff, data[:20])], np.full(20, 80 * misjudged), support * 1.0)
    images, cost, _ = descent.run(squares(soft, data[20:]), np.ones((20, 2)), 100, 1e-4)
    best, misfit = nnls(np.vstack([stiff, soft])[:, 4:], data)
    assert not images[:2].any()
    assert images[2:].ravel() == pytest.approx(best, abs=1e-3)
    assert cost == pytest.approx(misfit**2 / 2, 1e-5)
    assert sum(calls) < 30
