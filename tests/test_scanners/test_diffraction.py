import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import bench

import phantoms
import scanners
import twin
from twin.models.coherent.attenuation_correction import WEDGES, calibrate
from twin.models.coherent.list_mode import ListMode, center_table
from twin.models.coherent.profile_library import usual_library
from twin.physics.liquids import synthetic

EXACT = twin.Analytic(noise=False, scatter_points=6000)
SPIRIT = synthetic("synthetic spirit")
# Long along the belt and wide across it, so that three places of the belt and a coarse grid describe them exactly.
BLOCKS = twin.Phantom(
    [
        twin.Box(material="water", size=(100, 90, 400), center=(-100, 0, 0), label="water"),
        twin.Box(material=SPIRIT, size=(100, 90, 400), center=(100, 0, 0), label="spirit"),
        twin.Box(material="pmma", size=(400, 15, 400), center=(0, -97.5, 0)),
    ]
)


def small(**options):
    changes = {"motion.steps": 3, "grid.shape": (1, 16, 8), "grid.spacing": (100, 15, 50), "model.samples": 512}
    return scanners.diffraction_imaging(sources=4, mas=30, **options).with_changes(changes)


@pytest.fixture(scope="module")
def mean():
    return small().acquire(BLOCKS, EXACT, seed=0)


@pytest.fixture(scope="module")
def scan(mean):
    counts = np.random.default_rng(0).poisson(mean.counts["scatter"])
    return attrs.evolve(mean, counts={**mean.counts, "scatter": counts}, noisy=True)


@pytest.fixture(scope="module")
def result(scan):
    return twin.MBIR(sigma=5).reconstruct(scan)


def profile_of(material, scanner):
    return material.mean_coherent_profile(scanner.model.q_edges(scanner))


def test_the_preset_covers_a_cabin_bag_at_about_40_mrad():
    scanner = scanners.diffraction_imaging().with_changes({"model.samples": 128})
    centers = scanner.model.centers(scanner)
    assert (scanner.grid.counts_xyz * scanner.grid.spacing_xyz).tolist() == pytest.approx([400, 240, 560])
    assert (centers.spread.sum(axis=0) > 0).mean() > 0.99
    assert len(centers.reading) == centers.reading_count == 16 * 48 * 108  # no pixel sees a neighbour's beam
    angles = 2e3 * np.array([sight.half_sine for sight in centers.sights])
    assert 38 < angles.min() < angles.max() - 1 < 42


def test_beta_matches_a_hand_calculation_and_rows_of_h_sum_to_one():
    scanner = small()
    table, centers = center_table(scanner), scanner.model.centers(scanner)
    middle = table.isel(center=((table.pixel == 24) & (table.exposure == 4)).values).squeeze()
    distance = 600 - float(middle.y)
    length = 0.2 / 200 * distance / np.radians(2.3)  # of the triangle that the septa leave open
    assert float(middle.y) == pytest.approx(7.5, abs=1)
    assert float(middle.beta) == pytest.approx(length * 20 * 15 * np.radians(2.3) / distance**2 / 3, rel=0.03)
    deep = (np.abs(table.y) < 80) & (np.abs(table.x) < 180)
    np.testing.assert_allclose(centers.spread.sum(axis=1)[deep], 1, rtol=1e-5)


def test_a_wider_aperture_gives_more_counts_a_longer_center_and_broader_peaks():
    found = []
    for aperture in 0.2, 0.8:
        scanner = small(aperture=aperture)
        sight, response = scanner.model.centers(scanner).sights[24], scanner.model.response_matrix(scanner, 24)
        peak = response.values[:, 44]
        found.append((sight.betas.sum(), np.concatenate(sight.points)[:, 1].std(), peak.sum() / peak.max()))
    assert (np.divide(found[1], found[0]) > (3.5, 2, 1.2)).all()


def test_the_response_in_q_peaks_on_its_diagonal_and_tails_downwards():
    matrix = small().model.response_matrix(small(), 24).values
    assert np.abs(matrix.argmax(axis=0) - np.arange(64))[2:-2].max() <= 2
    assert np.triu(matrix, 7).sum() > 20 * np.tril(matrix, -7).sum()


def test_the_model_predicts_the_analytic_engine(mean):
    scanner = mean.scanner
    operator, counts, q = scanner.model.spectra(mean)
    truth = BLOCKS.scatter(scanner.grid, q).values.ravel()
    for each in operator, scanner.system_matrix(at=BLOCKS):
        predicted = (each @ truth).reshape(counts.shape)
        bands = [values.sum(axis=0).reshape(8, 8).sum(axis=1) for values in (predicted, counts)]
        np.testing.assert_allclose(*bands, rtol=0.05)
        assert np.corrcoef(predicted.sum(axis=1), counts.sum(axis=1))[0, 1] > 0.99


def test_the_engines_agree_and_monte_carlo_lists_its_photons(mean):
    simulated = mean.scanner.acquire(BLOCKS, twin.MonteCarlo(histories=60_000, max_scatters=1, noise=False), seed=0)
    assert float(simulated.counts["scatter"].sum()) == pytest.approx(float(mean.counts["scatter"].sum()), rel=0.03)
    counts = {name: simulated.transport.readings(name, np.random.default_rng(0)) for name in simulated.counts}
    assert len(ListMode.of(attrs.evolve(simulated, counts=counts))) == counts["scatter"].sum()


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_the_adjoint(seed):
    operator, random = small().system_matrix(at=BLOCKS), np.random.default_rng(seed)
    image, rows = random.normal(size=operator.shape[1]), random.normal(size=operator.shape[0])
    assert rows @ (operator @ image) == pytest.approx(image @ (operator.T @ rows), rel=1e-9)


@pytest.mark.parametrize("layers", [{"water": 150}, {"pmma": 60, "aluminium": 5}, {"water": 50, "steel": 1}])
def test_the_wedge_polynomial_gives_other_materials_transmission(layers):
    scanner = small()
    spectrum = scanner.sources[0].spectrum
    energies, response = spectrum.energies, scanner.detector("transmission").response.matrix(spectrum.energies)
    passing = np.exp(-sum(twin.Material(name).attenuation(energies) * size for name, size in layers.items()))
    depths = np.log(spectrum.weights @ response / (spectrum.weights * passing @ response))
    thickness = calibrate(energies, spectrum.weights, response).thickness(depths)
    estimate = np.exp(-thickness @ [twin.Material(name).attenuation(energies) for name in WEDGES])
    np.testing.assert_allclose(estimate[energies > 45], passing[energies > 45], rtol=0.06)


def test_mbir_recovers_and_names_both_liquids(scan, result):
    assert result.maps.scatter.dims == ("q", "z", "y", "x")
    assert np.diff(result.history.cost).max() <= 0
    np.testing.assert_allclose(result.maps.bases.sum("q"), 1)
    np.testing.assert_allclose(result.maps.scatter.sum("q"), result.maps.strength, rtol=1e-4, atol=1e-7)
    for label, material in ("water", twin.Material("water")), ("spirit", SPIRIT):
        profile, truth = result.profile(label), profile_of(material, scan.scanner)
        assert np.corrcoef(profile, truth)[0, 1] > 0.98
        assert float(profile.sum()) == pytest.approx(truth.sum(), rel=0.1)
        found = result.identify(label, scan)
        assert (found.name, found.poorly_fitted, found.rivals) == (material.name, False, ())
        assert found.scale == pytest.approx(1, abs=0.06)
        assert twin.name_material(profile, usual_library()).name == material.name


def test_a_material_outside_the_library_is_flagged_and_found_without_bases(scan):
    library = tuple(material for material in usual_library() if material != SPIRIT)
    found = twin.MBIR(library=library).reconstruct(scan).identify("spirit", scan)
    assert (found.name, found.poorly_fitted) == ("unknown", True)
    profile = twin.MBIR(bases=0).reconstruct(scan).profile("spirit")
    assert np.corrcoef(profile, profile_of(SPIRIT, scan.scanner))[0, 1] > 0.95


@pytest.mark.parametrize("method", ["cgls", "sirt", "mlem", "tv", "backprojection"])
def test_general_reconstructors_find_waters_peak(mean, method):
    result = twin.reconstructor(method, **{"iterations": 8} if method != "backprojection" else {}).reconstruct(mean)
    profile = result.profile("water")
    assert float(profile.sel(q=0.16, method="nearest")) > 1.5 * float(profile.sel(q=0.08, method="nearest")) > 0
    assert twin.score(result)["nmse"] < 1


def test_files_keep_everything_and_the_result_stays_small(tmp_path, scan, result):
    for name, item in ("scanner.toml", scan.scanner), ("bag.toml", phantoms.two_bottles()), ("bag.h5", BLOCKS):
        item.save(tmp_path / name)
        assert twin.load(tmp_path / name) == item
    scan.save(tmp_path / "scan.h5")
    assert twin.load(tmp_path / "scan.h5").counts["scatter"].equals(scan.counts["scatter"])
    fine = twin.MBIR(iterations=1).reconstruct(scan, twin.Grid(shape=(10, 32, 64), spacing=6))
    fine.save(tmp_path / "result.h5")
    assert (tmp_path / "result.h5").stat().st_size < fine.maps.scatter.nbytes / 6
    loaded = twin.load(tmp_path / "result.h5").maps
    assert loaded.identical(fine.maps)
    some = {"q": [5, 2, 40], "z": 6, "x": slice(3, 50, 7)}
    product = (loaded.bases * loaded.coefficients).sum("basis")
    np.testing.assert_allclose(loaded.scatter.isel(some), product.isel(some), rtol=1e-5)


def test_lists_round_trip_through_files_and_bin_like_the_scan(tmp_path, scan):
    photons = ListMode.of(scan)
    assert (photons.binned() != scan.scanner.model.spectra(scan).counts).nnz == 0
    photons.save(tmp_path / "list.h5")
    rows = np.column_stack([photons.center, photons.angle_deg, photons.energy + 0.3])
    np.savetxt(tmp_path / "list.csv", rows, "%.7g", ",", header="Centre,Angle (deg),Energy [keV]", comments="")
    own = ListMode.read_csv(tmp_path / "list.csv", scan.scanner, transmission=photons.transmission)
    shifted = attrs.evolve(own, angle_deg=1.01 * own.angle_deg)
    shifted.save(tmp_path / "own.h5")
    for name in "center", "energy", "angle_deg":
        np.testing.assert_array_equal(getattr(ListMode.read(tmp_path / "own.h5"), name), getattr(shifted, name))
    for again in twin.load(tmp_path / "list.h5"), own.measurement():
        for name in scan.counts:
            np.testing.assert_array_equal(again.counts[name], scan.counts[name])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"center": [10**7]}, "no scatter centre"),
        ({"energy": [-1]}, "in keV"),
        ({"energy": [50, 60]}, "one value for each photon"),
        ({"angle_deg": [0.04]}, "in degrees"),
        ({"transmission": {}}, "must hold the readings of"),
    ],
)
def test_bad_lists_are_refused(scan, change, message):
    good = {"center": [3], "energy": [60], "transmission": {"transmission": scan.counts["transmission"]}}
    with pytest.raises(twin.DataError, match=message):
        ListMode(scanner=scan.scanner, **good | change)


def test_other_bad_input_is_refused(mean, scan, result):
    with pytest.raises(twin.DataError, match="whole photons"):
        ListMode.of(mean)
    with pytest.raises(twin.DataError, match="No usable photon"):
        twin.MBIR().reconstruct(attrs.evolve(scan, counts={**scan.counts, "scatter": 0 * scan.counts["scatter"]}))
    with pytest.raises(twin.SettingError, match="inside the grid"):
        twin.MBIR().reconstruct(scan, twin.Grid(shape=(2, 2, 2), spacing=5, center=(900, 0, 0)))
    with pytest.raises(twin.DataError, match="grid's shape"):
        result.profile(np.ones(3, bool))
    with pytest.raises(twin.SettingError, match="resolves energy"):
        bench(scanner={"model": twin.CoherentScatter()}).system_matrix(result.grid)
    with pytest.raises(twin.SettingError, match="'fine' or 'standard'"):
        scanners.diffraction_imaging(voxels="huge")


def test_starved_beams_are_left_out(scan):
    transmission = scan.counts["transmission"].where(scan.counts["transmission"].pixel != 2, 0)
    with pytest.warns(twin.TwinWarning, match="33% of the scatter centres"):
        result = twin.MBIR().reconstruct(attrs.evolve(scan, counts={**scan.counts, "transmission": transmission}))
    assert np.corrcoef(result.profile("water"), profile_of(twin.Material("water"), scan.scanner))[0, 1] > 0.98


@pytest.mark.parametrize("engine", [twin.Analytic(scatter_points=64), twin.MonteCarlo(histories=600, noise=False)])
def test_a_material_without_structure_says_so(engine):
    box = twin.Box(material="nylon", size=(300, 100, 300))
    with pytest.warns(twin.TwinWarning, match="Only independent atoms are known for 'nylon'"):
        small().acquire(twin.Phantom([box]), engine, seed=0)


def test_another_layout_with_open_pixels_a_slice_and_a_turning_object():
    """Each pixel sees the whole beam, at many angles, and no detector measures the attenuation."""
    phantom = twin.Phantom([twin.Box(material="water", size=(80, 80, 200), label="water")])
    scanner = bench(
        twin.PencilBeam(diameter=0.5),
        twin.Panel(center=(10, 200, 0), normal=(0, -1, 0), shape=(1, 4), pitch=(1, 2), fill=(1, 0.3)),
        twin.BinnedCounter(edges=(30, 110), bins=80, resolution=2),
        twin.Spectrum.tube(140, filters={"Al": 2.0, "Cu": 0.1}),
        photons=1e11,
        scanner={
            "motion": twin.Rotation(views=3),
            "model": twin.CoherentScatter(q_bins=40, attenuator=phantom),
            "grid": twin.Grid(shape=(3, 3), spacing=80 / 3),
        },
    )
    scan = scanner.acquire(phantom, EXACT)
    operator, counts, q = scanner.model.spectra(scan)
    assert len(operator.centers.reading) > 5 * operator.centers.reading_count
    predicted = (operator @ phantom.scatter(scanner.grid, q).values.ravel()).reshape(counts.shape)
    np.testing.assert_allclose(predicted.sum(axis=1), counts.sum(axis=1), rtol=0.05)
    result = twin.MBIR().reconstruct(scan)
    assert np.corrcoef(result.maps.scatter[:, 1, 1], profile_of(twin.Material("water"), scanner))[0, 1] > 0.98
    with pytest.warns(twin.TwinWarning, match="attenuation is not corrected"):
        scanner.model.with_changes({"attenuator": None}).spectra(scan)


@settings(max_examples=5)
@given(st.integers(0, 10**9))
def test_two_bottles_hold_whole_liquids_that_ct_cannot_tell_apart(seed):
    bag, grid, q = phantoms.two_bottles(seed), twin.Grid(shape=(56, 24, 40), spacing=10), np.linspace(0.05, 0.21, 64)
    assert (np.abs(bag.bounds) <= (200, 120, 280)).all()
    one, other = liquids = [shape for shape in bag.shapes if shape.label.startswith("liquid")]
    for liquid in liquids:
        assert bag.mask(grid, liquid.label).equals(twin.Phantom([liquid]).mask(grid, liquid.label))
    assert other.material.attenuation(60.0) == pytest.approx(one.material.attenuation(60.0), rel=0.04)
    assert other.material.coherent_profile(q).sum() == pytest.approx(one.material.coherent_profile(q).sum(), rel=0.15)


def test_the_centres_on_a_dead_transmission_pixels_beam_are_left_out(scan):
    blind = scan.with_scanner(scan.scanner.with_changes({"detectors.transmission.faults": twin.PixelFaults(dead=[1])}))
    with pytest.warns(twin.TwinWarning, match="its pixel bad"):
        known = blind.scanner.model.spectra(blind).operator.known
    assert known.mean() == pytest.approx(2 / 3, abs=0.03)
