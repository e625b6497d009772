import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import EXACT, WATER_60, bench, ct, disc, mean_within, slab, total
from scipy.io import loadmat

import twin

NOTHING = twin.Phantom([])
PIXEL = twin.Panel(center=(0, 500, 0), shape=(1, 1), pitch=2.0)


def spectrum_of(response, energy):
    return response.channels()[1], response.matrix(np.array([float(energy)]))[0]


@pytest.mark.parametrize(
    ("material", "thickness"), [("CdTe", 1.0), ("CsI", 0.5), ("GOS", 0.2), ("Si", 5.0), ("Ge", 5.0)]
)
@pytest.mark.parametrize("energy", [35, 60, 120])
@pytest.mark.filterwarnings("ignore:No photon was counted")
def test_a_sensor_absorbs_what_monte_carlo_finds_in_the_same_slab(material, thickness, energy):
    scanner = bench(layout=PIXEL, spectrum=twin.Spectrum.line(energy))
    engine = twin.MonteCarlo(histories=200_000, variance_reduction=False, noise=False)
    expected = scanner.acquire(slab(material, thickness), engine, seed=0).absorbed_fraction
    response = twin.EnergyIntegrating(sensor=twin.Sensor(material=material, thickness=thickness))
    assert total(scanner.with_changes({"detectors.panel.response": response})) / (1e6 * energy) == pytest.approx(
        expected, 0.06
    )


def test_a_sandwich_splits_the_spectrum():
    front, back = (twin.Sensor(material="CsI", thickness=each, escape=False) for each in (0.2, 5))
    csi = twin.Material("CsI")
    stopping = csi.attenuation(80) - csi.attenuation(80, "coherent")
    passed = np.exp(-0.2 * stopping - 0.5 * twin.Material("Cu").attenuation(80))
    expected = 80 * np.array([-np.expm1(-0.2 * stopping), passed * -np.expm1(-5 * stopping)])
    assert twin.Sandwich(front=front, back=back, filters={"Cu": 0.5}).matrix(np.array([80.0]))[0] == pytest.approx(
        expected
    )


@given(st.floats(25, 150))
def test_resolution_varies_with_energy(energy):
    heights, counts = spectrum_of(twin.BinnedCounter(edges=(0, 200), bins=2000, resolution=((20, 5), (160, 7))), energy)
    assert (counts.sum(), counts @ heights) == pytest.approx((1, energy), 1e-6)
    assert 2.3548 * np.sqrt(counts @ (heights - energy) ** 2) == pytest.approx(
        np.sqrt(25 + 24 * (energy - 20) / 140), 1e-3
    )


def test_a_line_on_a_threshold_is_counted_once_above_it():
    assert twin.BinnedCounter(edges=(20, 60, 100)).matrix(np.array([60.0])).tolist() == [[0, 1]]


def test_k_escape_peaks_sit_below_the_line():
    counter = twin.BinnedCounter(edges=(0, 70), bins=140, sensor=twin.Sensor(material="CdTe", thickness=1))
    heights, counts = spectrum_of(counter, 59.54)
    escapes = heights[np.argsort(-counts * (heights > 20))[1:3]]
    assert sorted(escapes) == pytest.approx([59.54 - 27.47, 59.54 - 23.17], abs=0.3)
    heights, counts = spectrum_of(counter, 25)
    assert not counts[(heights > 3) & (heights < 24)].any()  # below the K edges


def test_charge_sharing_adds_a_tail_and_keeps_the_energy():
    heights, counts = spectrum_of(twin.BinnedCounter(edges=(0, 100), bins=1000, charge_sharing=0.3), 80.05)
    assert (counts.sum(), counts @ heights, counts[heights < 40].sum()) == pytest.approx((1.3, 80.05, 0.3), 2e-3)


def test_dead_time_and_pile_up_match_a_simulated_pulse_train():
    random, duration, dead, window = np.random.default_rng(0), 0.2, 200e-9, 120e-9
    times = np.sort(random.uniform(0, duration, random.poisson(3e6 * duration)))
    energies, heights, start = random.choice([30.0, 50.0], len(times)), [], 0
    while start < len(times):
        heights.append(energies[start : times.searchsorted(times[start] + window)].sum())
        start = times.searchsorted(times[start] + dead)
    edges = (25, 35, 55, 65, 85, 95, 105, 155)
    scanner = bench(
        layout=PIXEL,
        spectrum=twin.Spectrum.table([30, 50], [1, 1]),
        response=twin.BinnedCounter(edges=edges, dead_time=200, pile_up_time=120),
        photons=3000,
        scanner={"exposure_time": 1e-3, "motion": twin.Belt(steps=4000, step=1e-6)},
    )
    mean = scanner.acquire(NOTHING, EXACT).counts["panel"].values[0].ravel()
    simulated = np.histogram(heights, edges)[0]
    assert np.abs((mean * 200 - simulated) / np.sqrt(simulated)).max() < 4
    noisy = scanner.acquire(NOTHING, seed=0).counts["panel"].sum("energy").values
    assert (noisy.mean(), noisy.var()) == pytest.approx((mean.sum(), 3000 / 1.6**3), 0.08)
    scan = scanner.with_changes({"motion": ()}).acquire(disc(5), twin.MonteCarlo(histories=1000, noise=False), seed=0)
    np.testing.assert_allclose(scan.transport.parts["panel"].sum("kind"), scan.counts["panel"], rtol=1e-9)


def test_faults_reach_both_engines_and_the_system_matrix():
    faults = twin.PixelFaults(dead=[40], hot=[50], hot_reading=1e5, gain_spread=0.1, seed=3)
    perfect = ct()
    scanner = perfect.with_changes({"detectors.panel.faults": faults})
    scan = scanner.acquire(disc(), EXACT)
    gain = (scan.counts["panel"] / perfect.acquire(disc(), EXACT).counts["panel"]).values[0, 0]
    assert (gain[40], gain[50] > 3) == (0, True)
    assert np.delete(gain, [40, 50]).std() == pytest.approx(0.1, 0.25)
    simulated = scanner.acquire(disc(), twin.MonteCarlo(histories=240, max_scatters=0, noise=False), seed=0)
    np.testing.assert_allclose(simulated.counts["panel"], scan.counts["panel"])
    A = scanner.system_matrix()
    assert not (A @ np.ones(A.shape[1])).reshape(120, 96)[:, 40].any()
    image = twin.FBP().reconstruct(scan).maps["attenuation"]
    assert mean_within(image, 6) == pytest.approx(WATER_60, 0.01)  # no ring from the hot or the uneven pixels
    assert (twin.PixelFaults(dead=0.1).pixel_map(1000).gain == 0).sum() == 100


@given(st.floats(0, 25), st.floats(30, 150))
def test_a_grid_passes_what_rays_through_its_septa_do(angle_deg, energy):
    grid = twin.AntiScatterGrid(height=3, gap=0.3, thickness=0.04, material="lead")
    angle = np.radians(angle_deg)
    along = np.linspace(0, 0.34, 1500, endpoint=False)[:, None] + np.tan(angle) * (np.arange(3000) + 0.5) / 1000
    path = (along % 0.34 < 0.04).mean(axis=1) * 3 / np.cos(angle)
    scanner = bench(
        twin.PencilBeam(diameter=0.1),
        PIXEL,
        spectrum=twin.Spectrum.line(energy),
        position=(-1000 * np.tan(angle), -500, 0),
        direction=(np.sin(angle), np.cos(angle), 0),
        detector={"collimator": grid},
    )
    assert total(scanner) / 1e6 == pytest.approx(
        np.exp(-twin.Material("lead").attenuation(energy) * path).mean(), rel=0.02, abs=1e-3
    )


def test_a_slit_sees_a_trapezoid():
    detector = twin.Detector(layout=PIXEL, collimator=twin.Slit(width=1, distance=50))
    slopes = np.array([0, 0.01, 0.02, 0.03, 0.04])
    towards = np.column_stack([0.3 + 0 * slopes, -np.ones(5), slopes])
    passed = detector.chain.acceptance(
        np.zeros(5, int), towards / np.linalg.norm(towards, axis=1)[:, None], np.array([60.0])
    )
    assert passed[:, 0] == pytest.approx([0.5, 0.5, 0.25, 0, 0], abs=1e-9)


def test_presets():
    me100 = twin.response("ME100")
    assert (me100.channel_count, *me100.thresholds[[0, -1]], *me100.width(np.array([20, 160]))) == pytest.approx(
        (128, 20, 160, 5, 7)
    )
    assert twin.response("me100", bins=16).channel_count == 16
    for name in "me100", "czt", "germanium":
        heights, counts = spectrum_of(twin.response(name), 100)
        assert heights[counts.argmax()] == pytest.approx(100, abs=1)
    assert 0.5 < total(bench(response="csi")) / 60e6 < 0.9
    with pytest.raises(twin.SettingError, match="Did you mean 'me100'"):
        twin.response("me10")


def test_a_measured_matrix_stands_in_for_the_model_that_made_it():
    model = twin.BinnedCounter(edges=(0, 160), bins=640, resolution=4, charge_sharing=0.2)
    incident, edges = np.arange(20.0, 150, 5), (20, 40, 55, 70, 150)
    tables = {"incident": incident, "detected": model.channels()[1], "counts": model.matrix(incident)}
    energies = np.array([33.0, 62.5, 101.0])
    expected = model.with_changes({"edges": edges, "bins": None}).matrix(energies)
    np.testing.assert_allclose(twin.MeasuredResponse(edges=edges, **tables).matrix(energies), expected, atol=0.005)
    with pytest.raises(twin.SettingError, match=r"\(incident, detected\)"):
        twin.MeasuredResponse(edges=edges, **tables | {"counts": tables["counts"].T})
    with pytest.raises(twin.SettingError, match="known only up to"):
        bench(response=twin.MeasuredResponse(edges=edges, **tables), spectrum=twin.Spectrum.line(200))


def test_xcists_czt_matrix_in_both_engines(data):
    file = loadmat(data / "detectors" / "xcist_PC_spectral_response_CZT0.25x0.25x1.6.mat", simplify_cells=True)
    incident, detected, counts = file["Evec0"], file["Dvec0"], file["res_mat"]
    response = twin.MeasuredResponse(incident=incident, detected=detected, counts=counts, edges=(-0.0, 30, 200))
    scanner = bench(layout=PIXEL, spectrum=twin.Spectrum.line(incident[60]), response=response)
    assert total(scanner) == pytest.approx(1e6 * counts[60, detected > 0].sum(), 0.02)
    assert total(
        scanner, engine=twin.MonteCarlo(histories=100, variance_reduction=False, noise=False)
    ) == pytest.approx(total(scanner))


def test_a_users_response_declares_its_thresholds_or_has_none():
    class Window(twin.Response):
        thresholds: tuple[float, ...] = twin.setting(default=(50.0, 70.0), doc="Its edges.")

        def matrix(self, energies):
            return ((energies >= self.thresholds[0]) & (energies < self.thresholds[1]))[:, None] * 1.0

    window = bench(layout=PIXEL, response=Window())
    assert window.detectors[0].chain.thresholds.tolist() == [50, 70]
    assert total(window) == pytest.approx(1e6)
    assert bench().detectors[0].chain.thresholds is None
