"""The number of basis functions is data: a third one, for iodine's K edge, goes through every kernel."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import bench
from scipy.optimize import least_squares

import twin
from twin.models.transmission.decomposition import decompose, quadrature
from twin.operators.compton import ComptonMap
from twin.physics.attenuation_basis import TWO_EFFECTS, AttenuationBasis

IODINE = twin.Material("I", 1.0)
THREE = AttenuationBasis({**TWO_EFFECTS.by_name, "iodine": lambda energies: IODINE.attenuation(energies.clip(1))})
ENERGIES = np.array([24.0, 28, 31, 35, 38, 45, 55, 70, 85, 110])
SPECTRA = np.repeat(np.eye(5), 2, axis=1)[None]  # five bins of two lines each


def depths_of(amounts, basis=THREE):
    return -np.log(SPECTRA[0] @ np.exp(-amounts @ basis.functions(ENERGIES)) / 2)


def solved(depths, basis=THREE):
    rules = quadrature(ENERGIES, SPECTRA, basis)
    return [each[0] for each in decompose(depths[None, None], np.ones((1, 1, 5)), np.zeros((1, 1), np.int32), rules)]


@given(st.floats(0, 0.3), st.floats(0, 3), st.floats(0, 0.5))
def test_three_coefficients_come_back(photoelectric, compton, iodine):
    amounts = np.array([photoelectric, compton, iodine])
    np.testing.assert_allclose(solved(depths_of(amounts))[0], amounts, atol=1e-4)


@given(st.integers(0, 10**6))
def test_noisy_data_reach_the_bounded_minimum(seed):
    random = np.random.default_rng(seed)
    depths = depths_of(random.uniform(0, (0.05, 1, 0.05))) + random.normal(0, 0.1, 5)
    best = least_squares(lambda at: depths_of(at) - depths, np.full(3, 0.1), bounds=(0, np.inf), gtol=1e-14)
    found, variance = solved(depths)
    np.testing.assert_allclose(found, best.x, atol=2e-3)
    np.testing.assert_allclose(variance, np.diag(np.linalg.inv(best.jac.T @ best.jac)), rtol=0.02)


def test_compton_scatter_with_a_third_function():
    arc = twin.Arc(focus=(0, 0, 0), direction=(1, -0.3, 0), radius=200, shape=(1, 7), pitch=(8, 14))
    scanner = bench(twin.ParallelBeam(width=30, height=2), arc, spectrum=twin.Spectrum.line(80))
    grid, random = twin.Grid(shape=(11, 13), spacing=4.0), np.random.default_rng(0)
    # Half of the photoelectric image moves into a function that repeats it, which must change nothing.
    twice = AttenuationBasis({**TWO_EFFECTS.by_name, "again": TWO_EFFECTS.by_name["photoelectric"]})
    images = random.uniform(0, (0.004, 0.02), (grid.size, 2))
    split, three = images @ [[0.5, 0, 0.5], [0, 1, 0]], ComptonMap(scanner, grid, basis=twice)
    np.testing.assert_allclose(three.forward(split), ComptonMap(scanner, grid).forward(images), rtol=1e-3)
    jacobian, change = three.linearised(split).jacobian(), random.standard_normal(split.shape)
    difference = (three.forward(split + 1e-7 * change) - three.forward(split - 1e-7 * change)) / 2e-7
    np.testing.assert_allclose(jacobian @ change.ravel(), difference, rtol=1e-6)
    rows = random.standard_normal(jacobian.shape[0])
    assert rows @ difference == pytest.approx(change.ravel() @ (jacobian.T @ rows), 1e-6)
