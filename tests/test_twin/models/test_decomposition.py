import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import twin
from twin.models.transmission.decomposition import decompose, quadrature
from twin.physics.attenuation_basis import TWO_EFFECTS

TUBE = twin.Spectrum.tube(140, filters={"Al": 3.0})
SPECTRA = TUBE.weights * twin.BinnedCounter(edges=(20, 50, 70, 140), resolution=8).matrix(TUBE.energies).T
RULES = quadrature(TUBE.energies, SPECTRA)[None]


def line_integrals(coefficients):
    return -np.log(
        SPECTRA @ np.exp(-np.asarray(coefficients) @ TWO_EFFECTS.functions(TUBE.energies)) / SPECTRA.sum(axis=1)
    )


def solved(depths, weights):
    values, variance = decompose(np.array([[depths]]), np.array([[weights]], float), np.zeros((1, 1), np.int32), RULES)
    return values[0], variance[0]


@given(st.floats(0, 6), st.floats(0, 8))
def test_exact_data_give_the_coefficients_back(photoelectric, compton):
    depths = line_integrals([photoelectric, compton])
    assert solved(depths, np.exp(-depths))[0] == pytest.approx([photoelectric, compton], abs=2e-3)


@given(st.integers(0, 10**6))
def test_noisy_data_reach_the_bounded_weighted_minimum(seed):
    random = np.random.default_rng(seed)
    depths = line_integrals(random.uniform(0, (0.3, 3))) + random.normal(0, 0.15, 3)
    weights = random.uniform(10, 1000, 3)
    best = least_squares(
        lambda x: np.sqrt(weights) * (line_integrals(x) - depths), [0.1, 1], bounds=(0, np.inf), xtol=1e-12
    )
    assert solved(depths, weights)[0] == pytest.approx(best.x, abs=2e-3)


def test_the_variance_is_that_of_repeated_scans():
    air, random = 1e6 * SPECTRA.sum(axis=1), np.random.default_rng(0)
    counts = random.poisson(air * np.exp(-line_integrals([0.4, 3])), (1, 5000, 3)).astype(float)
    values, variance = decompose(np.log(air / counts), counts, np.zeros((1, 5000), np.int32), RULES)
    assert values.var(axis=0) == pytest.approx(variance.mean(axis=0), 0.06)


def test_one_usable_channel_gives_no_answer():
    assert not solved(line_integrals([0.4, 3]), [0, 0, 50])[1].any()
