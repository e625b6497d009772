"""Figures that need no reconstruction, against closed forms and against simulated observers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import EXACT, WATER_60, bench, ct, disc, random_phantom, random_scanner, slab, total
from scipy.special import ndtri
from scipy.stats import mannwhitneyu

import scanners
import twin
from twin.design.merit import exposure
from twin.models.transmission.sinogram import sinogram
from twin.physics.attenuation_basis import TWO_EFFECTS

ONE_PIXEL = twin.Panel(center=(0, 500, 0), shape=(1, 1), pitch=4.0)
TUBE = twin.Spectrum.tube(120, filters={"Al": 3})


def labelled(material, thickness=50.0):
    return slab(material, thickness).with_changes({"shapes.0.label": "slab"})


def observed(scanner, one, other, draws=6000):
    """d′ from the ROC area of a likelihood-ratio test on Poisson draws."""
    engine, random = twin.Analytic(noise=False, scatter_points=2**15), np.random.default_rng(0)
    low, high = (scanner.acquire(each, engine).counts["panel"].values.ravel() for each in (one, other))
    seen = (low > 0) & (high > 0)
    ratios = [random.poisson(mean[seen], (draws, seen.sum())) @ np.log(high[seen] / low[seen]) for mean in (high, low)]
    return 2**0.5 * ndtri(mannwhitneyu(*ratios).statistic / draws**2)


def test_closed_forms_for_one_ray():
    prediction = twin.Prediction(bench(layout=ONE_PIXEL, scanner={"exposure_time": 0.5}), labelled("water"))
    counts = 1e6 * np.exp(-50 * WATER_60)
    assert prediction.counts().value.item() == pytest.approx(counts, 1e-3)
    assert prediction.count_rates().peak.item() == pytest.approx(2 * counts, 1e-3)
    assert prediction.fisher("slab", ["water"]).value.item() == pytest.approx(counts * (50 * WATER_60) ** 2, 0.01)
    assert prediction.cramer_rao("slab", ["water"]).value.item() == pytest.approx(counts**-0.5 / (50 * WATER_60), 0.005)
    assert np.isinf(prediction.cramer_rao("slab", ["water", "aluminium"]).value).all()
    denser = prediction.detectability(labelled(twin.Material("water", 1.002)))
    assert denser == pytest.approx((counts**0.5 * 0.002 * 50 * WATER_60, 0), 0.005)
    hits = prediction.roc(labelled(twin.Material("water", 1.002))).value
    assert hits.sel(false_alarms=0.5, method="nearest") == pytest.approx(0.891, abs=0.003)


@pytest.mark.parametrize("photons", [3e3, 3e5])
def test_detectability_is_a_simulated_observers_in_ct(photons):
    scanner = ct("parallel", views=12, columns=24, photons=photons * 1e3)
    bead = twin.Sphere(material=twin.Material("water", 1 + 4.5 / photons**0.5), radius=12, center=(20, 0, 0))
    other = twin.Phantom([*disc().shapes, bead])
    predicted = twin.Prediction(scanner, disc()).detectability(other).value
    assert 0.7 < predicted < 4
    assert predicted == pytest.approx(observed(scanner, disc(), other), 0.1)


def test_detectability_is_a_simulated_observers_in_scatter():
    """With few counts, and between phantoms that share no geometry."""
    arc = twin.Arc(focus=(0, 0, 0), direction=(1, 0, 0), radius=200, shape=(1, 8), pitch=20)
    more = {"model": twin.ComptonScatter(), "motion": twin.Sweep(steps=5, step_deg=1)}
    scanner = bench(layout=arc, response=twin.BinnedCounter(edges=(20, 50, 120)), spectrum=TUBE, scanner=more)
    scanner, other = scanner.with_changes({"sources.photons": 6e2}), disc(22, "pvc", (4, 0, 0))
    predicted = twin.Prediction(scanner, disc(25), twin.Analytic(scatter_points=2048)).detectability(other)
    assert 0.7 < predicted.value < 4
    assert predicted.value == pytest.approx(observed(scanner, disc(25), other), 0.1)


def test_quadrature_error_does_not_pass_for_signal():
    """At a high exposure, two separate acquisitions would differ by far more than these phantoms do."""
    arc = twin.Arc(focus=(0, 0, 0), direction=(1, 0, 0), radius=200, shape=(1, 8), pitch=20)
    scanner = bench(
        twin.FanBeam(opening_deg=8, thickness_deg=1), arc, photons=1e13, scanner={"model": twin.ComptonScatter()}
    )
    other = twin.Phantom([*disc(25).shapes, twin.Sphere(material=twin.Material("water", 1.01), radius=10)])

    def found(points, seed):
        return twin.Prediction(scanner, disc(25), twin.Analytic(scatter_points=points), seed=seed).detectability(other)

    fine, (values, errors) = found(2**16, 0).value, np.transpose([found(8192, seed) for seed in range(12)])
    assert values.mean() == pytest.approx(fine, 0.03)
    assert 0.3 < np.sqrt(np.mean((values - fine) ** 2) / np.mean(errors**2)) < 2


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_counts_are_the_analytic_engines_for_any_layout(seed):
    random = np.random.default_rng(seed)
    scanner, phantom = random_scanner(random), random_phantom(random)
    engine = twin.Analytic(noise=False, scatter=True, scatter_points=512, samples=4)
    prediction = twin.Prediction(scanner, phantom, engine)
    assert prediction.counts().value.item() == pytest.approx(total(scanner, phantom, engine), 0.01)
    assert prediction.detectability(phantom).value == 0


@pytest.mark.parametrize("detector", ["integrating", "sandwich", "counting"])
def test_decomposition_reaches_the_cramer_rao_bound(detector):
    """Every view of a centred cylinder is one more noisy scan of the same ray."""
    preset, materials = scanners.dual_energy_ct(detector=detector, views=1), ["water", "aluminium"]
    one_ray = preset.with_changes({"detectors.layout.shape": (1, 1), "sources.mas": 1.0})
    phantom = disc(50, twin.Material.mixture({"water": 0.8, "aluminium": 0.2}, 1.1)).with_changes({"shapes.label": "a"})
    bound = twin.Prediction(one_ray, phantom).cramer_rao("a", materials).value
    integrals = sinogram(one_ray.with_changes({"motion.views": 8000}).acquire(phantom, seed=1)).data
    per_amount = np.transpose([TWO_EFFECTS.coefficients(twin.Material(name, 1.0)) for name in materials]) * 100
    np.testing.assert_allclose(np.linalg.solve(per_amount, integrals.T).var(axis=1), bound**2, rtol=0.1)


def test_dead_time_steadies_the_counts():
    counter = twin.BinnedCounter(edges=(10, 50, 130), dead_time=1000)
    scanner = bench(layout=ONE_PIXEL, response=counter, spectrum=TUBE, scanner={"exposure_time": 0.3})
    one, other = labelled("water"), labelled(twin.Material("water", 1.004))
    change = np.subtract(*(scanner.acquire(each, EXACT).counts["panel"].values.ravel() for each in (one, other)))
    repeated = scanner.with_changes({"motion": twin.Belt(steps=4000, step=0.01)}).acquire(one, seed=0)
    covariance = np.cov(repeated.counts["panel"].values.reshape(-1, 2).T)
    expected = np.sqrt(change @ np.linalg.solve(covariance, change))
    assert twin.Prediction(scanner, one).detectability(other).value == pytest.approx(expected, 0.04)


def test_scatter_from_monte_carlo_is_noise():
    scanner = bench(twin.ConeBeam(opening_deg=30), twin.Panel(center=(0, 120, 0), shape=(1, 1), pitch=20.0))
    one, other = slab("water", 200), slab(twin.Material("water", 1.01), 200)
    simulated = twin.Prediction(scanner, one, twin.MonteCarlo(histories=40_000))
    ratio = simulated.scatter_to_primary()
    assert 1 < ratio.value.item() < 6
    assert 0 < ratio.error.item() < 0.1 * ratio.value.item()
    clean = twin.Prediction(scanner, one).detectability(other).value
    assert simulated.detectability(other).value == pytest.approx(clean / (1 + ratio.value.item()) ** 0.5, 0.01)


def test_dose_in_a_thin_sheet_is_the_kerma():
    sheet = twin.Phantom([twin.Box(material="water", size=(10, 0.5, 10), label="sheet")])
    dose = twin.Prediction(bench(twin.ParallelBeam(width=10, height=10)), sheet).dose("sheet")
    kerma = 1e6 * 60e3 * 1.602e-19 * 0.0319 * 1e3  # photons per cm², J each, NIST's cm²/g for water, g/kg
    assert dose.value == pytest.approx(kerma, 0.04)
    assert 0 < dose.error <= 0.01 * dose.value


def test_tube_load_and_time():
    scanner = scanners.dual_energy_ct(views=10, columns=8)
    assert (exposure.tube_load(scanner), exposure.scan_time(scanner)) == pytest.approx((95 * 400 + 130 * 200, 2))
    by_photons = {f"sources.{each.name}.photons": each.emitted_photons for each in scanner.sources}
    half = exposure.exposed(scanner.with_changes({"sources.mas": None} | by_photons), 0.5)
    assert (exposure.tube_load(half), exposure.scan_time(half)) == pytest.approx((32_000, 1))
    with pytest.raises(twin.SettingError, match="no tube"):
        exposure.tube_load(bench())


def test_operator_figures_against_the_dense_matrix():
    scanner, grid = ct("parallel", views=10, arc_deg=90, columns=24), twin.Grid(shape=(8, 8), spacing=16.0)
    prediction = twin.Prediction(scanner, disc())
    counts = scanner.acquire(disc(), EXACT).counts["panel"].values.reshape(-1, 1)
    whitened = np.sqrt(counts) * scanner.system_matrix(grid).to_sparse().toarray()
    expected = np.linalg.svd(whitened, compute_uv=False)
    np.testing.assert_allclose(prediction.singular_values(grid=grid), expected, rtol=1e-3, atol=1e-4 * expected[0])
    np.testing.assert_allclose(prediction.singular_values(5, grid), expected[:5], rtol=1e-3)
    value, error = prediction.sensitivity(grid)
    assert 0.6 < np.std((value - np.linalg.norm(whitened, axis=0).reshape(8, 8)) / error) < 1.8
    coverage = twin.Prediction(scanner.with_changes({"motion.views": 90}), disc()).coverage(grid)
    assert (coverage.exposures == 90).all()
    np.testing.assert_allclose(coverage.directions, 0.5, atol=0.04)


def test_an_ideal_experiment_says_so():
    with pytest.warns(twin.TwinWarning, match="no physical scale"):
        twin.Prediction(scanners.translational_compton(pixels=16, gap=10), disc(5)).counts()


def test_refusals():
    prediction = twin.Prediction(bench(), labelled("water"))
    for call, message in (
        (prediction.count_rates, "exposure_time"),
        (lambda: prediction.dose("slap"), "Did you mean 'slab'"),
        (lambda: prediction.fisher("slab", "water"), "list of materials"),
        (lambda: prediction.detectability("luggage"), "expected a Phantom"),
    ):
        with pytest.raises(twin.SettingError, match=message):
            call()


def test_a_bound_in_compton_scatter_is_no_better_than_the_counts_allow():
    """A sharp line in fine bins shows every jump of the Doppler sampling."""
    scanner = scanners.translational_compton(physical=True, pixels=16, step=40, travel=40)
    rod = disc(10, twin.Material("salt", 1.2)).with_changes({"shapes.label": "rod"})
    prediction = twin.Prediction(scanner, rod, twin.Analytic(scatter_points=2048))
    for name in "salt", "calcite":
        bound = prediction.cramer_rao("rod", [name]).value.item()
        assert 0.9 < bound / (1.2 / prediction.counts().value.item() ** 0.5) < 2


def test_sharing_charge_tells_no_more_than_counting_each_photon_once():
    def separation(sharing, edges=(5, 100)):
        counter = twin.BinnedCounter(edges=edges, charge_sharing=sharing)
        return twin.Prediction(bench(response=counter), disc(20)).detectability(disc(20.1)).value

    # A split photon leaves 0, 1 or 2 counts, so the best that the total can do follows from their moments.
    pairs, singles = 5 / 6, 1 / 6
    assert separation(1) / separation(0) == pytest.approx((2 * pairs + singles) / (4 * pairs + singles) ** 0.5, 1e-3)
    # Just one part of each photon is over 30 keV, so with that threshold nothing is lost, and nothing gained.
    assert separation(1, (5, 30, 50, 100)) == pytest.approx(separation(0), 1e-3)


def test_rates_are_those_of_single_pixels():
    scanner = bench(twin.ParallelBeam(width=600, height=4), scanner={"exposure_time": 1.0})
    grouped = scanner.with_changes({"detectors.layout.groups": 8})
    one, other = (twin.Prediction(each, twin.Phantom([])).count_rates().to_array() for each in (scanner, grouped))
    np.testing.assert_allclose(one, other, rtol=1e-6)
