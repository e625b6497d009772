"""What a sensor's construction costs: sharing, blur, slant, correlated noise, memory and dead time."""

import direct_slab
import numpy as np
import pytest
import xraylib
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import EXACT, WATER_60, bench, ct, disc, mean_within, slab
from sensor_rigs import (
    NOTHING,
    TUBE,
    counter,
    counts,
    flooded,
    hotelling,
    noise_power_over_predicted,
    peak_share,
    tilted,
)

import twin
from twin.kit import collected_warnings
from twin.models.transmission.sinogram import sinogram

SHARING = counter(edges=(10, 35, 80))
PLAIN = twin.MonteCarlo(histories=2000, variance_reduction=False, noise=False)


@pytest.fixture(scope="module")
def deposits():
    return direct_slab.deposits("CdTe", 1.6, 60, 20_000, np.random.default_rng(0))


@pytest.mark.parametrize("pitch", [0.055, 0.25, 2.0])
@pytest.mark.parametrize("clouds", [True, False])
def test_the_peaks_share_against_a_direct_simulation(deposits, pitch, clouds):
    heights = direct_slab.pulses("CdTe", 1.6, deposits, pitch, np.random.default_rng(1), clouds)[3]
    found = peak_share(counter(sensor={} if clouds else {"cloud": 0}), pitch)
    assert found == pytest.approx((heights >= 55).sum() / (heights >= 5).sum(), abs=0.02)


def test_bias_and_charge_summing_win_the_peak_back():
    low, usual, high = (peak_share(counter(sensor={"bias": bias}), 0.25) for bias in (200, None, 2000))
    assert (
        low
        < usual
        < high
        < peak_share(counter(charge_summing=True), 0.25)
        < peak_share(counter(sensor={"wide_slab": True}), 0.25)
    )


def test_noise_between_pixels_and_bins_against_a_direct_simulation(deposits):
    random = np.random.default_rng(0)
    pulses = direct_slab.pulses("CdTe", 1.6, deposits, 0.11, random)
    theirs = np.array([direct_slab.flat_field(pulses, 20_000, 64, 20, SHARING.edges, random) for _ in range(30)])
    ours = counts(flooded(SHARING, 0.11, (64, 64), 20, views=30), seed=0)

    def covariances(fields):
        fields = fields - fields.mean(axis=(0, 1, 2))
        return [np.einsum("vrca,vrcb->ab", fields, np.roll(fields, step, 2)) / fields[..., 0].size for step in (0, 1)]

    assert (ours == ours.round()).all()
    np.testing.assert_allclose(ours.mean(axis=(0, 1, 2)), theirs.mean(axis=(0, 1, 2)), rtol=0.03)
    assert covariances(theirs)[1][0, 0] > 1
    np.testing.assert_allclose(covariances(ours), covariances(theirs), rtol=0.04, atol=0.2)


@pytest.mark.parametrize(
    ("response", "pitch"), [("csi", 0.1), ("sandwich", 0.8), (SHARING, 0.11)], ids=["csi", "sandwich", "CdTe"]
)
def test_drawn_noise_has_the_predicted_power(response, pitch):
    np.testing.assert_allclose(noise_power_over_predicted(response, pitch, 100), 1, atol=0.1)


def test_d_prime_is_that_of_an_observer_of_drawn_scans():
    scanner, sheet = flooded(SHARING, 0.11, (4, 4), 2000, TUBE, 4000), slab("water", 0.4)
    predicted = twin.Prediction(scanner.with_changes({"motion.angles_deg": (0,)}), NOTHING).detectability(sheet)
    assert predicted.value == pytest.approx(hotelling(scanner, NOTHING, sheet), 0.07)


@pytest.mark.parametrize("rows", [1, 41])
@pytest.mark.parametrize(
    "beam", [twin.PencilBeam(diameter=0.1), twin.ParallelBeam(width=3, height=0.1)], ids=["pencil", "line"]
)
@pytest.mark.parametrize("response", [twin.response("csi", electronic_noise=0), SHARING], ids=["csi", "CdTe"])
def test_a_thin_beam_tells_no_more_than_its_photons(response, beam, rows):
    panel, settings = (
        twin.Panel(center=(0, 500, 0), shape=(rows, 41), pitch=0.11),
        {"motion": twin.Rotation(angles_deg=(0,))},
    )
    ideal, real = (bench(beam, panel, each, scanner=settings) for each in (twin.IdealCounter(), response))
    best, found = (twin.Prediction(each, NOTHING).detectability(slab("water", 0.2)).value for each in (ideal, real))
    stopped = 1 - response.sensor.passing(np.array([60.0]))[0]
    assert 0.6 * best < found < best * np.sqrt(stopped)
    repeated = real.with_changes({"motion.angles_deg": (0,) * 300})
    sums = counts(repeated, seed=0).reshape(300, -1).sum(axis=1)
    assert sums.mean() ** 2 / sums.var() < 1.1e6 * stopped


@pytest.mark.parametrize("engine", [EXACT, PLAIN], ids=["analytic", "plain"])
@pytest.mark.parametrize("tilt", [0, 30, -45])
def test_slanted_rays_cross_more_and_land_further_along(engine, tilt):
    scanner = tilted(counter("CsI", 2.0, (1, 200), {"escape": False}), tilt, 100)
    row = scanner.acquire(NOTHING, engine, seed=0).counts["panel"].values.ravel() / 1e6
    rate = (xraylib.CS_Total_CP("CsI", 100) - xraylib.CS_Rayl_CP("CsI", 100)) * 0.451
    path = 2.0 / np.cos(np.radians(tilt))
    assert row.sum() == pytest.approx(-np.expm1(-rate * path), 1e-3)
    centroid = row @ scanner.detectors[0].layout.pixels.centers / row.sum() - (0, 500, 0)
    along_ray = 1 / rate - path / np.expm1(rate * path)
    assert centroid[1] == pytest.approx(along_ray * np.sin(np.radians(tilt)) ** 2, abs=0.01)


def test_the_engines_agree_on_slanted_scatter_in_both_layers():
    side = twin.Panel(center=(150, 0, 0), normal=(-1, 1.2, 0), shape=(1, 3), pitch=30)
    scanner = bench(layout=side, response="sandwich", spectrum=twin.Spectrum.line(100), photons=1e9)
    found = [
        scanner.with_changes(changes).acquire(disc(5), engine, seed=0).counts["panel"].sum(("row", "column")).values
        for engine in (
            twin.Analytic(noise=False, scatter=True),
            twin.MonteCarlo(histories=20_000, max_scatters=1, noise=False),
        )
        for changes in ({}, {"detectors.response.front.wide_slab": True, "detectors.response.back.wide_slab": True})
    ]
    np.testing.assert_allclose(found[0], found[2], rtol=0.02)
    np.testing.assert_allclose(found[1], found[3], rtol=0.02)
    assert found[0][0] > 1.3 * found[1][0] and found[0][1] < found[1][1]


def test_a_wide_fan_on_a_flat_sandwich_decomposes_rightly_at_its_edge():
    beam, row = (
        twin.FanBeam(opening_deg=90, thickness_deg=0.5),
        twin.Panel(center=(0, 0, 0), normal=(0, -1, 0), shape=(1, 41), pitch=20),
    )
    scanner = bench(beam, row, "sandwich", twin.Spectrum.tube(140, filters={"Al": 3}), mas=1, anode_side=(0, 0, 1))
    sheet = twin.Phantom([twin.Box(material="pmma", size=(900, 100, 100), center=(0, -300, 0))])
    problem = sinogram(scanner.acquire(sheet, EXACT))
    paths = 100 * np.hypot(1, row.axes()["column"] / 500)
    np.testing.assert_allclose(problem.data / paths[:, None], np.tile(problem.data[20] / 100, (41, 1)), rtol=0.03)


@settings(max_examples=12)
@given(st.integers(1, 7), st.integers(1, 23), st.sampled_from(["csi", "gos", "sandwich", SHARING]))
def test_an_even_field_stays_even_at_any_size(rows, columns, response):
    found = counts(scanner := flooded(response, 0.2, (rows, columns), 1000))
    expected = 1000 * scanner.detectors[0].chain.matrix(np.array([60.0]))
    np.testing.assert_allclose(found.reshape(rows * columns, -1) / expected, 1, rtol=1e-6)
    assert np.isfinite(counts(scanner, seed=0)).all()


def test_thicker_scintillators_stop_more_and_blur_more():
    def quality(thickness, **more):
        sensor = twin.Sensor(material="CsI", thickness=thickness, **more)
        return flooded(twin.EnergyIntegrating(sensor=sensor), 0.1, (9, 9), 1).detectors[0].quality(TUBE)

    thin, usual, thick = map(quality, (0.15, 0.6, 2.0))
    assert thin.mtf50 > 1.5 * usual.mtf50 > 2.25 * thick.mtf50
    assert thin.dqe[0] < usual.dqe[0] < thick.dqe[0] < 1
    assert quality(0.6, structure="powder").mtf50 < usual.mtf50 < quality(0.6, structure="cut").mtf50
    assert quality(0.6, light_yield=0.1).dqe[-1] < 0.5 * usual.dqe[-1]


def test_a_columnar_layer_against_hybrid_mantis():
    detector = flooded(twin.response("csi", **{"sensor.thickness": 0.15}), 0.009, (9, 9), 1).detectors[0]
    mtf = detector.quality(twin.Spectrum.line(25)).mtf.interp(frequency=[1, 2, 5, 10])
    np.testing.assert_allclose(mtf, (0.74, 0.46, 0.21, 0.07), atol=0.08)


def test_an_ideal_pixels_figures(tmp_path):
    quality = flooded(twin.IdealCounter(), 0.5, (4, 4), 1).detectors[0].quality(TUBE, fluence=100)
    np.testing.assert_allclose(quality.dqe, np.sinc(0.5 * quality.dqe.frequency) ** 2)
    np.testing.assert_allclose(quality.nps, 0.01)
    assert (quality.nyquist, quality.mtf50) == pytest.approx((1, 1.2067), 1e-3)
    quality.draw(tmp_path / "curves.png")
    assert (tmp_path / "curves.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    "measured",
    [{}, {"mtf": ((0.5, 0.9), (1, 0.7), (2, 0.35), (4, 0.08))}, {"basic_spatial_resolution": 0.2}],
    ids=["own", "mtf", "wire"],
)
def test_a_scanned_pattern_has_the_stated_mtf(measured):
    scanner = flooded("csi", 0.05, (1, 400), 1e6, TUBE, detector=measured)
    bars = twin.Phantom(
        [twin.Box(material="water", size=(0.25, 0.1, 99), center=(x, 0, 0)) for x in np.arange(-12, 12, 0.5) + 0.125]
    )
    row = counts(scanner, bars).ravel()[100:300] / counts(scanner).ravel()[100:300]
    depth = 1 - counts(scanner, slab("water", 0.1)).mean() / counts(scanner).mean()
    found = np.abs(np.fft.rfft(row)[20]) / 200 / (depth / np.pi)
    assert found == pytest.approx(float(scanner.detectors[0].quality(TUBE).mtf.interp(frequency=2)), abs=0.03)
    if "mtf" in measured:
        assert found == pytest.approx(0.35, abs=0.03)


def test_lag_and_afterglow_trail_behind_an_edge():
    block = twin.Phantom([twin.Box(material="lead", size=(99, 50, 200), center=(0, 0, 100))])

    def after_edge(**memory):
        sensor = twin.Sensor(material="CdWO4", thickness=2, **memory)
        settings = {"motion": twin.Belt(steps=10, step=10), "exposure_time": 1e-3}
        scanner = bench(
            layout=twin.Panel(center=(0, 500, 0), shape=(1, 1), pitch=2),
            response=twin.EnergyIntegrating(sensor=sensor),
            scanner=settings,
        )
        found = counts(scanner, block).ravel()
        return found[5:8] / found[0]

    np.testing.assert_allclose(after_edge(), 0, atol=1e-9)
    np.testing.assert_allclose(after_edge(lag=0.2), 0.2 ** np.arange(1, 4), rtol=1e-6)
    # The mean over each exposure of a light that decays from the edge on.
    np.testing.assert_allclose(after_edge(afterglow=[(0.1, 2.0)]), -0.2 * np.diff(np.exp(-np.arange(4) / 2)), rtol=1e-6)


@pytest.mark.parametrize("faults", [None, twin.PixelFaults(dead=(10,), gain_spread=0.05)])
def test_a_reconstructor_takes_off_crosstalk_lag_and_afterglow(faults):
    """Behind steel, they are many times the true signal."""
    steel, found = twin.Phantom([twin.Box(material="Fe", size=(30, 8, 50), center=(30, 0, 0))]), []
    for sensor in {"crosstalk": 0}, {"crosstalk": 0.05, "lag": 0.1, "afterglow": [(0.02, 5.0)]}:
        response = twin.EnergyIntegrating(sensor={"material": "CdWO4", "thickness": 2, "escape": False} | sensor)
        scanner = ct("parallel", views=12, columns=47).with_changes(
            {"detectors.panel.response": response, "detectors.panel.faults": faults, "exposure_time": 0.002}
        )
        found.append((scan := scanner.acquire(steel, EXACT), sinogram(scan).data))
    assert float(abs(found[0][0].line_integrals() - found[1][0].line_integrals()).max()) > 3
    np.testing.assert_allclose(np.exp(-found[1][1]), np.exp(-found[0][1]), rtol=0.01, atol=1e-7)


def test_a_wide_blur_is_undone_in_part_and_without_overshoot():
    edge = twin.Phantom([twin.Box(material="W", size=(20, 0.7, 50), center=(10, 0, 0))])
    scan = flooded(twin.response("csi"), 0.1, (1, 80), 1e6).acquire(edge, EXACT)
    raw, restored = np.exp(-scan.line_integrals().values.ravel()), np.exp(-sinogram(scan).data.ravel())
    true = np.where(np.arange(80) < 40, 1, np.exp(-0.7 * twin.Material("W").attenuation(60)))
    assert 0.1 < np.abs(restored - true).sum() / np.abs(raw - true).sum() < 0.7
    assert true[-1] * 0.99 < restored.min() < restored.max() < 1.001


def test_a_system_matrix_knows_that_slanted_photons_land_further_along():
    silicon = twin.EnergyIntegrating(sensor=twin.Sensor(material="Si", thickness=4, escape=False))
    scanner = tilted(silicon, 40, 60).with_changes({"sources.collimator": twin.ParallelBeam(width=30, height=1)})
    wire = twin.Phantom([twin.Cylinder(material="water", radius=2, height=50)])
    grid, measured = twin.Grid(shape=(60, 60), spacing=0.1), sinogram(scanner.acquire(wire, EXACT)).data.ravel()
    modelled = scanner.system_matrix(grid) @ wire.truth(grid).attenuation.values.ravel()
    one, other = (np.average(np.arange(201) - 100, weights=each) for each in (measured, modelled))
    assert abs(one) > 10
    assert other == pytest.approx(one, abs=0.7)


def test_a_group_has_the_dead_time_of_its_pixels():
    response = twin.BinnedCounter(edges=(20, 70, 200), dead_time=100, pile_up_time=50)
    apart, grouped = (flooded(response, 1, (1, 8), 5000, groups=groups, exposure_time=1e-3) for groups in (None, 2))
    np.testing.assert_allclose(counts(grouped).sum(axis=(0, 1, 2)), counts(apart).sum(axis=(0, 1, 2)))
    assert counts(apart).sum() == pytest.approx(8 * 5000 / 1.5, 0.01)


@pytest.mark.parametrize("pile_up_time", [0, 10])
def test_a_reconstruction_corrects_dead_time(pile_up_time):
    response = twin.BinnedCounter(edges=(20, 400), dead_time=20, pile_up_time=pile_up_time)
    scanner = ct(views=60).with_changes({"detectors.response": response, "exposure_time": 1e-3})
    scan = scanner.acquire(disc(), EXACT)
    with pytest.warns(twin.TwinWarning, match="correct_dead_time"):
        assert mean_within(twin.FBP().reconstruct(scan).maps.attenuation, 30) < 0.97 * WATER_60
    corrected = twin.FBP(correct_dead_time=True).reconstruct(scan)
    assert mean_within(corrected.maps.attenuation, 30) == pytest.approx(WATER_60, 0.005)


@pytest.mark.parametrize("rate", [0.3, 1, 2, 4, 9])
@pytest.mark.parametrize(
    ("spectrum", "edges"),
    [(twin.Spectrum.line(40), (10, 50, 500)), (TUBE, (10, 35, 50, 400)), (TUBE, (*range(10, 90, 4), 400))],
    ids=["line", "tube", "fine"],
)
def test_pile_up_is_undone_or_given_up(spectrum, edges, rate):
    response = twin.BinnedCounter(edges=edges, dead_time=100, pile_up_time=50)
    scan = flooded(response, 1, (1, 2), rate * 1e7, spectrum, exposure_time=1.0).acquire(NOTHING, EXACT)
    with collected_warnings() as notes:
        found = scan.without_dead_time().counts["panel"].values[0, 0, 0] / (rate * 1e7)
    if rate > 2 and np.isnan(found).all():
        assert "too saturated" in notes[0]
    else:
        np.testing.assert_allclose(found, spectrum.weights @ response.matrix(spectrum.energies), atol=0.01)


def test_gaps_between_a_counters_pixels_sharpen_it():
    detector = flooded(SHARING, 0.2, (4, 4), 1).detectors[0]
    for response, least in (SHARING, 2.5), (twin.IdealCounter(), 2.49):
        whole, part = (
            detector.with_changes({"response": response, "layout.fill": fill}).quality(TUBE) for fill in (1, 0.4)
        )
        assert least * whole.mtf50 < part.mtf50 < 0.604 / 0.08  # that of the aperture alone


def test_a_measured_response_that_counts_twice_tells_no_more():
    twice = twin.MeasuredResponse(incident=[40, 80], detected=[20, 40], counts=[[1, 1], [1, 1]], edges=(0, 30, 99))
    assert float(flooded(twice, 1, (2, 2), 1).detectors[0].quality(twin.Spectrum.line(60)).dqe[0]) == pytest.approx(1)


@pytest.mark.parametrize(("rows", "cause"), [([1], "not .1,."), ([[1, 1]], "channels"), ([[np.nan]], "not finite")])
def test_a_users_matrix_is_checked(rows, cause):
    class Faulty(twin.Response):
        def matrix(self, energies):
            return np.repeat(rows, len(energies), axis=0)

    with pytest.raises(twin.SettingError, match=cause):
        counts(bench(response=Faulty()))


def test_a_scans_tallies_are_checked():
    with pytest.raises(twin.DataError, match="exposures and pixels"):
        (scanner := bench()).read(scanner.detectors[0], np.ones((257, 1)))


def test_a_study_ranks_by_the_detectors_own_figures(tmp_path):
    path = "detectors.response.sensor.thickness"
    figures = ["dqe", "detector_mtf50", "detector_mtf", "detector_nps"]
    study = twin.Study(
        flooded("csi", 0.1, (8, 8), 1e4, TUBE),
        disc(0.1),
        figures=figures,
        equal=None,
        frequency=3,
        vary={path: [0.05, 0.3, 3]},
    )
    with twin.cluster(workers=0):
        table = study.run(tmp_path).table
    assert (
        table.dqe.idxmax() == 1
        and table.detector_mtf50.is_monotonic_decreasing
        and table.detector_mtf.is_monotonic_decreasing
    )
    np.testing.assert_allclose(table.dqe, table.detector_mtf**2 / (1e6 * table.detector_nps), rtol=0.01)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: twin.Sensor(material="CsI", thickness=1, bias=100), "no known semiconductor"),
        (lambda: twin.Sensor(material="CsI", thickness=1, afterglow=[(1.2, 3)]), "sum to less than 1"),
        (lambda: twin.Sensor(material="GOS", thickness=1, light_spread=1), "continuous layer"),
        (lambda: counter(sensor={"lag": 0.1}), "integrating sensors"),
        (lambda: twin.BinnedCounter(edges=(1, 9), charge_summing=True), "needs a sensor"),
        (lambda: flooded("csi", 1, (2, 2), 1, detector={"mtf": ((0.5, 1), (0.9, 0.95))}), "no blur gives"),
        (lambda: flooded("csi", 1, (2, 2), 1, detector={"basic_spatial_resolution": 0.1}), "finer than its pixels"),
    ],
)
def test_refusals(build, cause):
    with pytest.raises(twin.SettingError, match=cause):
        build()


def test_a_thin_beam_keeps_its_ray_however_deep_the_sensor():
    silicon = twin.EnergyIntegrating(sensor=twin.Sensor(material="Si", thickness=4, escape=False))
    panel = twin.Panel(center=(0, 100, 0), normal=(1, -1, 0), shape=(1, 1), pitch=20)
    grid = twin.Grid(shape=(41, 41), spacing=0.2)
    row = bench(twin.PencilBeam(diameter=0.1), panel, silicon).system_matrix(grid).to_sparse().toarray()
    assert np.average(grid.axis("x"), weights=row.reshape(41, 41).sum(axis=0)) == pytest.approx(0, abs=0.01)
