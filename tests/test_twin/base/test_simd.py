import numba
import numpy as np

from twin.base import simd


def test_exp_matches_numpy():
    @numba.njit(fastmath=True)
    def exponentials(values):
        out = np.empty_like(values)
        for index in range(len(values)):
            out[index] = simd.exp(values[index])
        return out

    values = np.concatenate([np.linspace(-699, 50, 20001), [0.0]])
    np.testing.assert_allclose(exponentials(values), np.exp(values), rtol=1e-12)
    assert not exponentials(np.array([-701.0, -1e9])).any()


def test_log_matches_numpy():
    values = np.concatenate([np.geomspace(2.0**-53, 1, 20001), [1 - 2.0**-53]])
    logarithm = numba.njit(lambda value: simd.log(value))
    np.testing.assert_allclose([logarithm(value) for value in values], np.log(values), rtol=3e-9)
