import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import EXACT, WATER_60
from spectral_rigs import FIVE_BINS, mean_at, row, spectral_ct, tube, vials

import phantoms
import scanners
import twin
from twin.design.regions import interior
from twin.reconstruct import _one_step
from twin.reconstruct.differences import Differences
from twin.reconstruct.whole_objects import WholeObjects

GRID = twin.Grid(shape=(10, 12), spacing=12)


def apart(kind, materials):
    scanner = spectral_ct(materials, "gos", (80, 140))
    if kind == "switching":
        return scanner.with_changes({"motion": twin.Together([twin.Rotation(views=96), twin.SwitchedSources()])})
    sources = [tube(80, "a"), tube(140, "b", (500, 0, 0))]
    return scanner.with_changes({"sources": sources, "detectors": [row("gos", "a"), row("gos", "b", (-500, 0, 0), 77)]})


@pytest.mark.parametrize("kind", ["dual source", "switching"])
def test_spectra_that_share_no_rays(kind):
    scan = apart(kind, ["water", "I"]).acquire(vials("I"), EXACT)
    maps = twin.OneStep().reconstruct(scan).maps
    assert [mean_at(maps["I"], x) for x in (25, -25)] == pytest.approx([0.01, 0], abs=3e-4)
    assert [mean_at(maps["water"], x) for x in (25, -25)] == pytest.approx([1, 1], 0.02)
    with pytest.raises(twin.SettingError, match="use the method one_step"):
        twin.CGLS().reconstruct(scan)

    maps = twin.OneStep().reconstruct(apart(kind, None).acquire(vials(), EXACT)).maps
    assert mean_at(maps["attenuation"], 0) == pytest.approx(WATER_60, 0.01)
    assert mean_at(maps["electron_density"], 0) == pytest.approx(0.555, 0.01)


def test_a_bag_with_steel_has_less_than_half_of_spdes_streaks():
    bag = phantoms.luggage(11)
    scan = scanners.dual_energy_ct(views=120, columns=192).acquire(bag, seed=0)
    grid = scan.scanner.grid
    inside = np.any([interior(bag, grid, label) for label in ("water", "doped water", "teflon", "clutter")], axis=0)
    errors = [each.reconstruct(scan).maps - bag.truth(grid) for each in (twin.OneStep(), twin.SPDE())]
    for name in "photoelectric", "effective_atomic_number":
        own, spde = (np.abs(each[name].values[inside]).mean() for each in errors)
        assert own < spde / 2


def test_whole_objects_get_the_exact_step_of_a_dense_system():
    problem = twin.OneStep().problem(spectral_ct(["water", "I"], views=8).acquire(vials(), EXACT), GRID)
    random, differences, boundary = np.random.default_rng(0), Differences(problem), np.zeros(GRID.shape)
    boundary[:, 4] = 1  # it parts the columns up to 4 from the rest
    roots, stiffness = random.normal(size=(len(problem.mask), 2, 2)), random.random((GRID.size, 2))
    curvatures = roots @ roots.swapaxes(1, 2)
    images = np.where(np.arange(GRID.size)[:, None] % 12 < 5, [1.0, -2.0], [3.0, 0.5])
    applied = problem.backward(np.einsum("rjk,rk->rj", curvatures, problem.forward(images)))
    applied += differences.adjoint(stiffness * differences.of(images))
    step = WholeObjects(problem, differences, boundary.reshape(-1, 1), curvatures).given(stiffness)
    np.testing.assert_allclose(step(applied), images, rtol=1e-3)


def test_a_few_photons_in_each_bin():
    scanner = spectral_ct(mas=2e-5, views=240)
    scan = scanner.acquire(vials("I", "Gd"), seed=0)
    assert np.median(scan.counts["row"][:, 0, 32]) < 30
    maps = twin.OneStep().reconstruct(scan).maps
    assert float(maps["water"].sel(x=slice(-30, 30), y=slice(-30, 30)).mean()) == pytest.approx(1, 0.05)


@settings(max_examples=4)
@given(st.sampled_from([(), (1,), (3,)]), st.integers(23, 30), st.integers(23, 30), st.integers(41, 50))
def test_awkward_sizes(slices, rows, columns, pixels):
    detector = row(FIVE_BINS, columns=pixels, rows=max(slices, default=1))
    scanner = spectral_ct(["water", "I"], views=37).with_changes({"detectors": [detector]})
    grid = twin.Grid(shape=(*slices, rows, columns), spacing=(1,) * len(slices) + (5, 5))
    maps = twin.OneStep(iterations=6).reconstruct(scanner.acquire(vials(), EXACT), grid).maps
    assert mean_at(maps["water"], 0) == pytest.approx(1, 0.03)


def test_an_empty_scan_and_another_model():
    scan = twin.Measurement.from_line_integrals(spectral_ct(views=8), np.zeros((8, 1, 64, 5)))
    with pytest.warns(twin.TwinWarning, match="will be empty"):
        assert np.abs(twin.OneStep(iterations=2).reconstruct(scan).maps["water"]).max() < 1e-6
    with pytest.raises(twin.SettingError, match="needs the Transmission model"):
        twin.OneStep().problem(scan.with_scanner(scan.scanner.with_changes({"model": twin.ComptonScatter()})), GRID)


@given(st.integers(0, 10**6))
def test_doubts_add_to_the_covariance(seed):
    random = np.random.default_rng(seed)
    root, score = random.normal(size=(3, 5)), random.normal(size=(1, 3))
    axes, gap, doubts = (
        each.astype(np.float32) for each in (np.eye(3) + random.uniform(0, 0.3, (3, 3)), *random.random((2, 1, 3)))
    )
    curvature, pull = np.empty((1, 3, 3), np.float32), np.empty((1, 3), np.float32)
    _one_step.with_doubts(0, 1, (0,) * 3, (root @ root.T)[None], score, axes, gap, doubts, curvature, pull)
    covariance = np.linalg.inv(axes.T @ root @ root.T @ axes)
    expected = np.linalg.inv(covariance + np.diag(doubts[0]))
    np.testing.assert_allclose(curvature[0], expected, 1e-4, 1e-5)
    np.testing.assert_allclose(pull[0], expected @ (gap[0] + covariance @ axes.T @ score[0]), 1e-4, 1e-5)
