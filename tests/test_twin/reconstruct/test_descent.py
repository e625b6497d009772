from itertools import islice, product

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import ct, disc, mean_within
from scipy import sparse
from scipy.optimize import Bounds, minimize

import twin
from twin.models.coherent.profile_library import factorised, spectral_bases, usual_library
from twin.reconstruct.descent import DataTerm, coordinate_descent
from twin.reconstruct.prior import QGGMRF

BACKGROUND = 0.01


def small_case(seed, shape=(3, 3, 4), q=1.0, parts=2):
    """A data term with two centres for each reading, a prior, and the same cost written out plainly."""
    random, voxels, readings, bins = np.random.default_rng(seed), np.prod(shape), 30, 5
    spread = sparse.random_array((2 * readings, voxels), density=0.1, rng=random, dtype=np.float32)
    gains = random.uniform(0, 1, (2 * readings, bins, parts)).astype(np.float32) ** 3
    matrix = np.einsum("cv,cmp->cmvp", spread.toarray(), gains, dtype=float).reshape(readings, 2, bins, -1).sum(axis=1)
    counts = random.poisson(matrix @ random.exponential(0.7, voxels * parts))
    reading = np.repeat(np.arange(readings), 2)
    totals = gains.sum(axis=1, dtype=float)
    data = DataTerm.poisson(spread, sparse.csr_array(counts), reading, gains[counts[reading] > 0], totals, BACKGROUND)
    prior = QGGMRF(shape=shape, spacing=(2.0, 1.0, 1.5), sigma=0.8, unit=0.7, c=0.5, q=q, coupling=seed % 2 / 5)
    places = np.array(list(product(*map(range, shape))))
    apart = places[:, None] - places
    one, other = np.nonzero(np.triu(np.abs(apart).max(axis=2) == 1))
    steps = [step for step in product(*[(-1, 0, 1) if size > 1 else (0,) for size in shape]) if any(step)]
    weights = 1 / np.linalg.norm(apart[one, other] * prior.spacing, axis=1)
    weights /= (1 / np.linalg.norm(np.multiply(steps, prior.spacing), axis=1)).sum()

    def cost(flat):
        means, image = matrix @ flat, flat.reshape(voxels, parts)
        gaps = np.abs(image[one] - image[other]) / 0.7 + 1e-100
        paper = gaps**2 * (gaps / 0.5) ** (q - 2) / (1 + (gaps / 0.5) ** (q - 2))  # equation 21
        smoothness = (weights @ paper).sum() / 0.8 + prior.coupling * ((image[:, 0] - image[:, 1]) ** 2).sum()
        return (means - counts * np.log(means + BACKGROUND)).sum() + smoothness

    return data, prior, cost


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([(3, 3, 4), (1, 5, 6), (9, 2, 1)]), st.sampled_from([1.0, 1.3, 2.0]))
def test_the_cost_is_the_papers_and_never_rises(seed, shape, q):
    data, prior, plain = small_case(seed, shape, q)
    start, costs = np.random.default_rng(seed).exponential(5, data.linear.shape), []
    for image, cost in islice(coordinate_descent(data, prior, start), 15):
        assert cost == pytest.approx(plain(image.ravel()), rel=1e-5, abs=1e-4)
        assert image.min() >= 0
        costs.append(cost)
    assert np.diff(costs).max() <= 1e-9


@pytest.mark.parametrize(("seed", "q"), [(0, 1.0), (1, 1.5)])
def test_it_reaches_the_minimum_that_a_general_optimiser_finds(seed, q):
    data, prior, plain = small_case(seed, q=q)
    options = {"ftol": 1e-14, "gtol": 1e-8, "maxfun": 10**6}
    best = minimize(plain, np.ones(data.linear.size), method="L-BFGS-B", bounds=Bounds(0, np.inf), options=options)
    image, cost = next(islice(coordinate_descent(data, prior), 400, None))
    assert cost == pytest.approx(best.fun, abs=1e-4)
    np.testing.assert_allclose(image.ravel(), best.x, atol=2e-3)


def test_gradients_match_differences():
    data, prior, plain = small_case(3)
    image, way = np.random.default_rng(0).uniform(0.2, 2, (2, *data.linear.shape))
    gradient = data.cost_and_gradient(image)[1] + prior.cost_and_gradient(image)[1]
    slope = (plain((image + 1e-6 * way).ravel()) - plain((image - 1e-6 * way).ravel())) / 2e-6
    assert (gradient * way).sum() == pytest.approx(slope, rel=1e-5)


def test_the_result_does_not_depend_on_the_threads():
    random, shape = np.random.default_rng(0), (40, 6, 6)
    matrix = sparse.diags_array(random.uniform(0, 1, (3, 1440)), offsets=(0, 40, 100), shape=(1340, 1440))
    data = DataTerm.gaussian(matrix, random.uniform(0, 2, 1340), np.ones(1340))
    prior, before, images = QGGMRF(shape=shape, spacing=(1, 1, 1), sigma=1), numba.get_num_threads(), []
    for threads in 1, numba.config.NUMBA_NUM_THREADS:
        numba.set_num_threads(threads)
        images.append(next(islice(coordinate_descent(data, prior), 5, None))[0])
    numba.set_num_threads(before)
    np.testing.assert_array_equal(*images)


def test_mbir_also_reconstructs_ct():
    scan, grid = ct(views=60, columns=48, photons=1e7).acquire(disc(), seed=0), twin.Grid(shape=(48, 48), spacing=4)
    result = twin.MBIR().reconstruct(scan, grid)
    assert mean_within(result.maps.attenuation, 45) == pytest.approx(0.02059, rel=0.02)
    assert twin.score(result)["nmse"] < twin.score(twin.FBP().reconstruct(scan, grid))["nmse"] / 2
    assert np.diff(result.history.cost).max() <= 0
    blurred = twin.BackProjection().reconstruct(scan, grid).maps.attenuation
    assert 0.02059 > mean_within(blurred, 20) > float(blurred[24, 2]) > 0


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_factorisation_recovers_a_library_of_low_rank(seed):
    random = np.random.default_rng(seed)
    library = random.uniform(0, 1, (9, 3)) @ random.uniform(0, 1, (3, 20)) ** 3
    amounts, rows = factorised(library, 3)
    assert min(amounts.min(), rows.min()) >= 0
    np.testing.assert_allclose(rows.sum(axis=1), 1)
    assert np.linalg.norm(amounts @ rows - library) < 2e-3 * np.linalg.norm(library)


def test_more_bases_than_materials_are_refused():
    with pytest.raises(twin.SettingError, match="9 bases cannot come from 8 materials"):
        spectral_bases(usual_library(), tuple(np.linspace(0.05, 0.2, 30)), 9)
