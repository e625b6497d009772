"""The ordinary corrections, against tabulated water, exact chords and scans that lack the fault."""

import attrs
import numpy as np
import pydicom
import pytest
import xraylib
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import EXACT, WATER_60, ct, disc, mean_within
from spectral_rigs import mean_at, solution, spectral_ct

import phantoms
import scanners
import twin
from twin.base.errors import collected_warnings
from twin.design.scores import true_map
from twin.models.transmission import streamed
from twin.reconstruct.corrections.stripes import without_stripes

GRID = twin.Grid(shape=(48, 48), spacing=4.0)
BOW_TIE = twin.BowTie(material="Al", angles_deg=(0, 5, 14), thickness=(0, 5, 25))
# With so few histories the estimate may rightly call itself noisy.
may_be_noisy = pytest.mark.filterwarnings("ignore:.*the estimate is off by")
FEW = {"correct_scatter": True, "scatter_histories": 40_000}


def with_tube(scanner, kvp=120, **changes):
    spectrum = twin.Spectrum.tube(kvp, filters={"Al": 3})
    return scanner.with_changes(
        {"sources.0.spectrum": spectrum, "detectors.0.response": twin.response("gos"), **changes}
    )


def rod(material, radius, x=0, y=0):
    return twin.Cylinder(material=material, radius=radius, height=600, center=(x, y, 0))


def with_gains(scan, gains):
    return attrs.evolve(scan, counts={"panel": scan.counts["panel"].values * gains})


def image(scan, grid=None, method=twin.FBP, **options):
    return method(**options).reconstruct(scan, grid).maps["attenuation"]


class Keeper(twin.Reconstructor):
    """Shows the problem that a method gets."""

    kept = []  # noqa: RUF012

    def solve(self, problem):
        self.kept[:] = [problem]
        return problem.zeros()


def posed(scan, grid=GRID, **options):
    Keeper(**options).reconstruct(scan, grid)
    return Keeper.kept[0]


# Hardening


@settings(max_examples=6)
@given(st.sampled_from([50, 140]), st.sampled_from(["parallel", "fan", "arc"]), st.integers(17, 41), st.booleans())
def test_corrected_line_integrals_are_chords_times_tabulated_water(kvp, beam, columns, shaded):
    changes = {"sources.0.bow_tie": BOW_TIE, "sources.0.anode_side": (1, 0, 0)} if shaded else {}
    changes["sources.0.collimator"] = twin.FanBeam(opening_deg=30 - 12 * shaded, thickness_deg=4)
    scanner = with_tube(ct(beam, views=3, columns=columns), kvp, **changes if beam != "parallel" else {})
    slab = twin.Phantom([twin.Box(material="water", size=(700, 150, 700))])
    still = scanner.with_changes({"motion": ()})
    with collected_warnings():
        problem = posed(still.acquire(slab, twin.Analytic(noise=False, samples=1)), correct_hardening=True)
    runs = still.detectors[0].layout.pixels.centers - still.sources[0].position
    chords = 150 * (np.ones(columns) if beam == "parallel" else np.linalg.norm(runs, axis=1) / runs[:, 1])
    water = xraylib.CS_Total_CP("H2O", problem.energy) / 10
    assert problem.data[problem.mask, 0] == pytest.approx(water * chords[problem.mask], rel=3e-3)


@pytest.fixture(scope="module")
def water_scan():
    return with_tube(ct(views=90), world="air").acquire(disc(80), EXACT)


@pytest.mark.parametrize("method", [twin.FBP, twin.CGLS])
def test_water_is_flat_at_zero(water_scan, method):
    plain, flat = (method(correct_hardening=each).reconstruct(water_scan).hounsfield() for each in (False, True))
    assert mean_within(plain, 70) - mean_within(plain, 15) > 10
    assert abs(mean_within(flat, 15)) < 2
    assert abs(mean_within(flat, 70)) < 2


def test_hardening_is_counted_once_in_files_and_scores(water_scan, tmp_path):
    twin.FBP(correct_hardening=True).reconstruct(water_scan).save(tmp_path / "water.h5")
    result = twin.load(tmp_path / "water.h5")
    assert np.array_equal(result.hounsfield(), result.maps["hounsfield"])
    result.save(tmp_path / "water.dcm")
    stored = pydicom.dcmread(next((tmp_path / "water.dcm").iterdir()))
    assert abs((stored.pixel_array[40:56, 40:56] * stored.RescaleSlope + stored.RescaleIntercept).mean()) < 2
    found, truth = (mean_within(each, 70) for each in (result.maps["attenuation"], true_map(result, "attenuation")))
    assert found == pytest.approx(truth, rel=3e-3)  # the map lacks the air's own attenuation
    assert twin.score(result, name="hounsfield")["mse"] < 50**2


def test_the_variance_follows_the_correction():
    scanner = with_tube(ct("parallel", views=400, columns=17, photons=1e8), 80)
    problem = posed(scanner.acquire(disc(70), seed=0), correct_hardening=True)
    data, variance = (each.reshape(400, 17)[:, 5:12] for each in (problem.data, problem.variance))
    plain = posed(scanner.acquire(disc(70), seed=0))
    as_before = plain.data.reshape(400, 17)[:, 5:12].var(axis=0) / plain.variance.reshape(400, 17)[:, 5:12].mean(axis=0)
    assert data.var(axis=0) / variance.mean(axis=0) == pytest.approx(as_before, rel=0.01)


def test_two_spectra_get_the_map_and_no_second_correction():
    scan = scanners.dual_energy_ct(views=30, columns=48).acquire(disc(80), EXACT)
    with pytest.warns(twin.TwinWarning, match="already allows"):
        result = twin.FBP(correct_hardening=True).reconstruct(scan)
    assert np.array_equal(result.maps["hounsfield"], twin.FBP().reconstruct(scan).hounsfield())
    with pytest.raises(twin.SettingError, match="one spectrum"):
        twin.FBP(correct_metal=True).reconstruct(scan)


def test_a_measured_scan_is_warned_of_its_spectrum(water_scan):
    with pytest.warns(twin.TwinWarning, match="only a guess"):
        image(attrs.evolve(water_scan, engine=None), correct_hardening=True)


def test_a_streamed_scan_gives_what_a_whole_one_does(monkeypatch):
    scanner = with_tube(ct(views=48, rows=5, columns=47), **{"sources.0.bow_tie": BOW_TIE})
    scan = with_gains(
        scanner.acquire(twin.Phantom([rod("water", 70), rod("steel", 5, 30)]), EXACT), 1 + 0.05 * (np.arange(47) == 14)
    )
    options = {"correct_hardening": True, "correct_stripes": True, "correct_metal": True}
    whole = image(scan, **options)
    monkeypatch.setattr(streamed, "_LARGE", 1)
    monkeypatch.setattr("twin.reconstruct.fbp.reading._READINGS_AT_A_TIME", 1)
    assert streamed.streams(scan)
    assert image(scan, **options).values == pytest.approx(whole.values, abs=2e-5)


# Stripes


@settings(max_examples=10)
@given(st.sampled_from(["parallel", "fan", "arc"]), st.integers(63, 101), st.floats(-0.7, 0.7), st.floats(0.15, 0.4))
def test_a_column_that_is_off_leaves_under_a_tenth_of_its_ring(beam, columns, offset, place):
    scanner = ct(beam, views=41, arc_deg=180 if beam == "parallel" else 360, columns=columns, offset=(0, offset))
    scan = scanner.acquire(disc(85), EXACT)
    faulty, clean = with_gains(scan, 1 + 0.05 * (np.arange(columns) == int(place * columns))), image(scan)
    assert abs(image(faulty, correct_stripes=True) - clean).max() < 0.1 * abs(image(faulty) - clean).max()


@pytest.mark.parametrize("beam", ["parallel", "fan"])
@pytest.mark.parametrize(
    "shapes",
    [
        [rod("water", 70), rod("aluminium", 0.7)],
        [rod("water", 70), rod("aluminium", 1, 0, 2)],
        [rod("water", 70), rod("pvc", 30), rod("water", 29)],
        [rod("aluminium", 30.3), rod("vacuum", 30)],
    ],
    ids=["pin", "pin beside the axis", "tube in water", "foil tube"],
)
def test_what_is_centred_on_the_axis_survives(beam, shapes):
    fan = beam == "fan"
    scanner = ct(beam, views=48, arc_deg=180 + 180 * fan, columns=129 - fan, offset=(0, 0.75 * fan))
    scan = scanner.acquire(twin.Phantom(shapes), EXACT)
    faulty = with_gains(scan, 1 - 0.05 * (np.arange(129 - fan) == 32))
    assert abs(image(faulty, correct_stripes=True) - image(scan)).max() < 0.005 * WATER_60


def test_uneven_gains_in_a_noisy_cone_beam_with_dead_pixels():
    scanner = ct(views=96, rows=3, photons=1e11).with_changes({"detectors.0.faults": twin.PixelFaults(dead=(20, 150))})
    scan = scanner.acquire(disc(60, center=(12, 5, 0)), seed=0)
    faulty, clean = with_gains(scan, np.random.default_rng(0).normal(1, 0.02, (3, 96))), image(scan)
    assert (image(faulty, correct_stripes=True) - clean).std() < 0.4 * (image(faulty) - clean).std()


def test_any_column_under_a_cluttered_bag():
    """Each row of the detector sees the same slice, and has another column that is off."""
    preset = scanners.dual_energy_ct(views=360, columns=256)
    preset = preset.with_changes({"sources": preset.sources[1:]})
    depths = preset.acquire(phantoms.luggage(5), seed=0).line_integrals().values
    stripes = 0.05 * np.eye(256)[60:200:3]
    tall = {"detectors.layout.shape": (len(stripes), 256), "sources.collimator.height": 2.0 * len(stripes)}
    faulty = twin.Measurement.from_line_integrals(preset.with_changes(tall), depths + stripes)
    left = (without_stripes(faulty).line_integrals().values - depths)[0]
    assert np.linalg.norm(left, axis=1).max() < 0.005


@pytest.mark.parametrize("column", [21, 26, 45, 74])
def test_a_column_beside_a_centred_edge_or_pin(column):
    scan = ct("parallel", views=32, columns=96).acquire(twin.Phantom([rod("water", 48.7), rod("aluminium", 1)]), EXACT)
    faulty, clean = with_gains(scan, 1 + 0.05 * (np.arange(96) == column)), image(scan)
    assert abs(image(faulty, correct_stripes=True) - clean).max() < 0.1 * abs(image(faulty) - clean).max()


def test_each_spectrum_has_its_own_stripes():
    scan = scanners.dual_energy_ct(views=32, columns=96).acquire(disc(200), EXACT)
    gains = np.ones((2, 1, 1, 96))
    gains[0, ..., 30], gains[1, ..., 58:60] = 1.05, 0.95
    faulty, clean = with_gains(scan, gains), image(scan)
    assert abs(image(faulty, correct_stripes=True) - clean).max() < 0.1 * abs(image(faulty) - clean).max()


def test_stripes_need_a_turn():
    with pytest.raises(twin.SettingError, match="needs a turn"):
        image(ct(views=30, arc_deg=60).acquire(disc(), EXACT), method=twin.CGLS, correct_stripes=True)


# Scatter


@pytest.fixture(scope="module")
def scattered():
    """One row in a thick beam, and a long object. The scan is not told its phantom."""
    scanner = ct(views=36, columns=40, magnification=1.5).with_changes(
        {"sources.0.collimator": twin.RectangularBeam(width_deg=28, height_deg=20)}
    )
    phantom = twin.Phantom([rod("water", 70), rod("bone", 15, 40)])
    scan = scanner.acquire(phantom, twin.Hybrid(noise=False, precision=0.02), seed=0)
    return attrs.evolve(scan, phantom=None), scanner.acquire(phantom, EXACT)


def test_scatter_is_removed_on_a_grid_that_holds_a_part_of_the_object(scattered):
    part = twin.Grid(shape=(8, 8), spacing=4.0)
    scan, right = scattered[0], image(scattered[1], part).mean()
    assert image(scan, part).mean() < 0.8 * right
    assert float(image(scan, part, **FEW).mean()) == pytest.approx(float(right), rel=0.02)


def test_scatter_is_removed_from_line_integrals_with_too_short_an_arc_for_fbp(scattered):
    scan, clean = (
        twin.Measurement.from_line_integrals(
            each.scanner.with_changes({"motion": twin.Rotation(angles_deg=np.arange(17) * 10.0)}),
            each.line_integrals().values[:17],
        )
        for each in scattered
    )
    found = image(scan, GRID, twin.SIRT, correct_scatter=True, scatter_histories=120_000)
    assert mean_within(found, 20) == pytest.approx(mean_within(image(clean, GRID, twin.SIRT), 20), rel=0.02)


@may_be_noisy
def test_scatter_is_removed_from_spectra_that_share_no_rays():
    switching = twin.Together([twin.Rotation(views=48), twin.SwitchedSources()])
    scanner = spectral_ct(["water", "I"], "gos", (80, 140), columns=40).with_changes(
        {"motion": switching, "sources.collimator.thickness_deg": 10}
    )
    phantom = twin.Phantom([rod("water", 50), rod(solution(I=0.01), 14, 25)])
    scan = scanner.acquire(phantom, twin.Hybrid(noise=False, precision=0.05), seed=0)
    before, after = (twin.OneStep(predict_noise=False, **each).reconstruct(scan).maps["I"] for each in ({}, FEW))
    assert mean_at(before, 25) < 0.009
    assert abs(mean_at(after, 25) - 0.01) < abs(mean_at(before, 25) - 0.01) / 2


def test_a_scan_without_scatter_is_left_alone_or_flagged(scattered):
    clean = scattered[1]
    with pytest.warns(twin.TwinWarning, match="simulated without scatter"):
        assert np.array_equal(image(clean, **FEW), image(clean))
    with collected_warnings() as notes:
        image(attrs.evolve(clean, engine=None), correct_scatter=True, scatter_histories=10_000)
    assert any("If it holds no scatter" in note for note in notes)
    assert any("Raise scatter_histories" in note for note in notes)


def test_a_scan_that_is_too_large_is_refused(scattered, monkeypatch):
    monkeypatch.setenv("TWIN_MEMORY_GB", "0.00008")
    for option in "correct_scatter", "correct_metal":
        with pytest.raises(twin.TooLargeError, match=f"{option} needs the whole scan"):
            image(scattered[0], twin.Grid(shape=(4, 4), spacing=4.0), **{option: True})


# Metal


@pytest.mark.parametrize("method", [twin.FBP, twin.CGLS])
def test_the_streak_between_two_pieces_of_metal_goes(method):
    phantom = twin.Phantom([rod("water", 75), rod("steel", 6, -35), rod("steel", 6, 35)])
    scan = with_tube(ct(views=150, photons=1e11)).acquire(phantom, seed=0)
    before, after = (
        method(correct_hardening=True, correct_metal=each).reconstruct(scan).hounsfield() for each in (False, True)
    )
    between = {"x": slice(-20, 20), "y": slice(-4, 4)}
    assert before.sel(between).mean() < -200
    assert abs(after.sel(between).mean()) < abs(before.sel(between).mean()) / 4
    assert mean_within(after, 4, (35, 0)) == pytest.approx(mean_within(before, 4, (35, 0)), rel=0.1)


@pytest.mark.parametrize(("material", "reason"), [("water", "nothing in the image"), ("titanium", "too many to fill")])
def test_no_metal_and_all_metal_are_left_alone(material, reason):
    scan = ct(views=40, columns=48).acquire(disc(12, material), EXACT)
    with pytest.warns(twin.TwinWarning, match=reason):
        assert np.array_equal(image(scan, correct_metal=True), image(scan))


# Together


@may_be_noisy
def test_all_corrections_together(scattered):
    scanner = with_tube(
        scattered[0].scanner,
        **{"motion.views": 60, "detectors.0.layout.shape": (1, 80), "detectors.0.layout.pitch": 3.6},
    )
    phantom = twin.Phantom([rod("water", 70), rod("steel", 4, 45)])
    scan = with_gains(
        scanner.acquire(phantom, twin.Hybrid(noise=False, precision=0.05), seed=0), 1 + 0.05 * (np.arange(80) == 30)
    )
    result = twin.FBP(correct_stripes=True, correct_hardening=True, correct_metal=True, **FEW).reconstruct(scan)
    assert mean_within(twin.FBP(correct_hardening=True).reconstruct(scan).hounsfield(), 30) < -100
    assert abs(mean_within(result.hounsfield(), 30)) < 20


def test_a_scatter_scanner_refuses():
    scan = ct(views=4, columns=8).acquire(disc(), EXACT)
    scan = scan.with_scanner(scan.scanner.with_changes({"model": twin.ComptonScatter()}))
    with pytest.raises(twin.SettingError, match="Only transmission scans take correct_stripes"):
        twin.CGLS(correct_stripes=True).reconstruct(scan, GRID)
