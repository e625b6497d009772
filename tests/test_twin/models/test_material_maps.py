import attrs
import numpy as np
import pytest
import xraylib
from hypothesis import given
from hypothesis import strategies as st
from rigs import EXACT, WATER_60, bench
from scipy.optimize import minimize
from spectral_rigs import AGENTS, FIVE_BINS, REAL_BINS, mean_at, solution, spectral_ct, vials

import phantoms
import scanners
import twin
from twin.design.scores import true_map
from twin.models.transmission.materials import MaterialMaps
from twin.models.transmission.sinogram import sinogram
from twin.plots.volumes import Truth, map_names

TUBE = twin.Spectrum.tube(120, filters={"Al": 6})
ONE_PIXEL = twin.Panel(center=(0, 500, 0), shape=(1, 1), pitch=4.0)


def per_gram(names):
    """In 1/mm at 1 g/cm³, straight from xraylib."""
    return np.array([[xraylib.CS_Total_CP(name, each) / 10 for each in TUBE.energies] for name in names])


def one_ray(response, views=1, photons=1e6):
    scanner = {"motion": twin.Rotation(views=views), "world": "vacuum"}
    return bench(layout=ONE_PIXEL, response=response, spectrum=TUBE, photons=photons, scanner=scanner)


def line_integrals(scan, names):
    return MaterialMaps(twin.Transmission(materials=names).materials).sinogram(scan)


RAY = one_ray(FIVE_BINS)
DETECTED, RATES = TUBE.weights * FIVE_BINS.matrix(TUBE.energies).T, per_gram(["H2O", "I", "Gd"])


def ray_of(counts, photons):
    air = photons * DETECTED.sum(axis=1)
    return twin.Measurement(scanner=RAY, counts=counts.reshape(1, 1, 1, 5), air=air.reshape(1, 1, 1, 5))


@pytest.fixture(scope="module")
def scan():
    return spectral_ct().acquire(vials("I", "Gd"), EXACT)


@given(st.floats(5, 300), st.floats(-0.01, 2), st.floats(-0.01, 2))
def test_exact_counts_give_the_amounts_back(water, iodine, gadolinium):
    found = line_integrals(ray_of(1e9 * DETECTED @ np.exp(-np.array([water, iodine, gadolinium]) @ RATES), 1e9), AGENTS)
    np.testing.assert_allclose(found.data[0], [water, iodine, gadolinium], 2e-3, 5e-4)


@pytest.mark.parametrize("seed", range(4))
def test_few_photons_reach_the_poisson_maximum(seed):
    def means(amounts):
        return 4000 * DETECTED @ np.exp(-amounts @ RATES)

    truth = np.array([150, 0.3, 0.3])
    counts = np.random.default_rng(seed).poisson(means(truth)).astype(float)
    counts[0] *= seed % 2  # an empty bin counts too
    with pytest.warns(twin.TwinWarning, match="under 300 photons"):
        found = line_integrals(ray_of(counts, 4000), AGENTS)
    best = minimize(lambda at: (means(at * truth) - counts * np.log(means(at * truth))).sum(), np.ones(3), tol=1e-9)
    assert (np.abs(found.data[0] - best.x * truth) < 0.02 * np.sqrt(found.variance[0])).all()


@pytest.mark.parametrize(("response", "names"), [(FIVE_BINS, AGENTS), (REAL_BINS, AGENTS), ("sandwich", AGENTS[:2])])
def test_the_variance_is_the_cramer_rao_bound(response, names):
    material = solution(**dict.fromkeys(names[1:], 0.003))
    rod = twin.Phantom([twin.Cylinder(material=material, radius=75, height=50, label="rod")])
    bound = (150 * twin.Prediction(one_ray(response), rod).cramer_rao("rod", names).value.values) ** 2
    found = line_integrals(one_ray(response, 4000).acquire(rod, seed=0), names)
    assert found.data.var(axis=0) == pytest.approx(bound, 0.1)
    assert found.variance.mean(axis=0) == pytest.approx(bound, 0.03)
    assert found.data.mean(axis=0) == pytest.approx([150, 0.45, 0.45][: len(names)], 0.02)


@pytest.mark.parametrize("method", ["fbp", "cgls", "spde", "one_step"])
def test_iodine_and_gadolinium_come_apart(scan, method):
    maps = twin.reconstructor(method).reconstruct(scan).maps
    assert [mean_at(maps["I"], 25), mean_at(maps["Gd"], -25)] == pytest.approx([0.01, 0.01], 0.03)
    assert [mean_at(maps["I"], -25), mean_at(maps["Gd"], 25)] == pytest.approx([0, 0], abs=3e-4)
    electrons = 0.5551 + 0.01 * 64 / xraylib.AtomicWeight(64)
    assert mean_at(maps["electron_density"], -25) == pytest.approx(electrons, 0.02)
    assert maps["I"].attrs["units"] == "g/cm³"


def test_the_attenuation_at_any_energy_has_the_k_edges(scan):
    result = twin.FBP(predict_noise=False).reconstruct(scan)
    for element, x, energy in (53, 25, 33.0), (53, 25, 33.4), (64, -25, 50.0), (64, -25, 50.5), (64, -25, 120.0):
        right = (xraylib.CS_Total_CP("H2O", energy) + 0.01 * xraylib.CS_Total(element, energy)) / 10
        assert mean_at(result.attenuation(energy), x) == pytest.approx(right, 0.01)


def test_fbp_judges_the_objects_width_by_the_main_map():
    wide = twin.Phantom([twin.Cylinder(material="water", radius=90, height=50)])
    with pytest.warns(twin.TwinWarning, match="wider than the field"):
        twin.FBP(predict_noise=False).reconstruct(spectral_ct(views=8).acquire(wide, EXACT))
    for seed in range(12):  # the noise of an absent agent is no object
        twin.FBP(predict_noise=False).reconstruct(spectral_ct(views=8).acquire(vials(), seed=seed))


def test_water_alone_takes_out_beam_hardening():
    result = twin.FBP().reconstruct(spectral_ct(["water"], "gos").acquire(vials(), EXACT))
    assert [mean_at(result.maps["attenuation"], x) for x in (0, 35)] == pytest.approx([WATER_60] * 2, 0.005)
    assert abs(mean_at(result.hounsfield(), 0)) < 5


def test_results_save_score_and_have_a_truth(scan, tmp_path):
    twin.FBP().reconstruct(scan).save(tmp_path / "vials.twin.h5")
    result = twin.load(tmp_path / "vials.twin.h5")
    assert result.scanner == scan.scanner
    assert map_names(result) == [
        *(scored := [*AGENTS, "attenuation", "electron_density"]),
        *(f"{n}_noise" for n in AGENTS),
    ]
    assert all(twin.score(result, name=name)["nmse"] < 0.05 for name in scored)
    for truth in true_map(result, "I"), Truth(result.phantom, result.grid).like("I", result):
        assert [mean_at(truth, x) for x in (25, -25)] == pytest.approx([0.01, 0], abs=1e-6)
    with pytest.raises(twin.DataError, match="Gd is zero"):
        twin.score(result, vials("I"), name="Gd")


def test_lost_readings_and_an_unknown_gain(scan):
    depths = scan.line_integrals().values.copy()
    depths[:, :, 20, 0], depths[:, :, 30, :3] = np.nan, np.nan
    problem = scan.scanner.model.problem(twin.Measurement.from_line_integrals(scan.scanner, depths), scan.scanner.grid)
    assert np.flatnonzero(~problem.mask.reshape(-1, 64).all(axis=0)).tolist() == [30]
    whole, partial = (each.data.reshape(-1, 64, 3)[:, 20] for each in (line_integrals(scan, AGENTS), problem))
    np.testing.assert_allclose(partial, whole, 5e-3, 5e-3)


@pytest.mark.parametrize(
    ("names", "response", "method", "words"),
    [
        (AGENTS, "sandwich", "fbp", "2 channels cannot tell water, I, Gd apart"),
        (["water", "pmma", "aluminium"], FIVE_BINS, "cgls", "only two degrees of freedom"),
        (AGENTS, "sandwich", "one_step", "cannot tell water, I, Gd apart"),
        (None, "gos", "one_step", "For one spectrum"),
    ],
)
def test_too_many_materials(names, response, method, words):
    bow_tie = twin.BowTie(material="Al", angles_deg=(0, 8), thickness=(0, 20))  # its many spectra are no help
    scan = spectral_ct(names, response, views=8).with_changes({"sources.bow_tie": bow_tie}).acquire(vials(), EXACT)
    with pytest.raises(twin.SettingError, match=words):
        twin.reconstructor(method).reconstruct(scan)


@pytest.mark.parametrize("names", [[], "water", ["water", "water"], ["vacuum"], ["water", "wtaer"]])
def test_bad_lists_of_materials(names):
    with pytest.raises(twin.SettingError, match="Transmission"):
        twin.Transmission(materials=names)


def scattered(scan, share):
    return attrs.evolve(scan, counts={name: each + share * scan.air[name] for name, each in scan.counts.items()})


@pytest.mark.parametrize(("element", "response"), [("I", FIVE_BINS), ("Gd", FIVE_BINS), ("Gd", REAL_BINS)])
def test_the_two_effects_warn_of_an_edge(element, response):
    scan = spectral_ct(None, response, views=8, columns=128).acquire(vials(element), seed=0)
    with pytest.warns(twin.TwinWarning, match="K edge"):
        sinogram(scattered(scan, 0.003))
    with pytest.warns(twin.TwinWarning, match="K edge"):
        twin.OneStep().problem(scan, scan.scanner.grid)


def test_steel_noise_and_scatter_are_no_edge():
    bag = scanners.dual_energy_ct(detector="counting", views=16, columns=128).acquire(phantoms.luggage(7), seed=0)
    dim, bright = (spectral_ct(None, views=8, mas=mas).acquire(vials(), seed=0) for mas in (0.001, 10))
    for scan in bag, scattered(bag, 0.002), dim, scattered(bright, 0.02):
        sinogram(scan)
