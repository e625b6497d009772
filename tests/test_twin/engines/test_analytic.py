from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from rigs import EXACT, bench, ct, disc, random_phantom, random_scanner, slab, total

import twin

TUBE = twin.Spectrum.tube(120, filters={"Al": 3.0})
PIXEL = twin.Panel(center=(0, 500, 0), shape=(1, 1), pitch=2.0)
REPEATS = {"motion": twin.Belt(steps=20000, step=1e-6)}


def test_beers_law_with_beam_hardening():
    passed = TUBE.weights * np.exp(-150 * twin.Material("water").attenuation(TUBE.energies))
    assert total(bench(spectrum=TUBE), slab("water", 150)) == pytest.approx(1e6 * passed.sum(), 1e-9)
    integrating = bench(spectrum=TUBE, response=twin.EnergyIntegrating())
    assert total(integrating, slab("water", 150)) == pytest.approx(1e6 * passed @ TUBE.energies, 1e-9)


def test_air_attenuates_outside_the_phantom_only():
    depth = 900 * twin.Material("air").attenuation(60) + 100 * twin.Material("water").attenuation(60)
    assert total(bench(scanner={"world": "air"}), slab("water", 100)) == pytest.approx(1e6 * np.exp(-depth), 1e-9)


def test_thick_iron_is_not_clipped():
    assert float(bench().acquire(slab("iron", 50), EXACT).line_integrals().max()) == pytest.approx(47.4, abs=0.05)


def test_partial_volume_averages_counts_and_not_line_integrals():
    half = twin.Phantom([twin.Box(material="lead", size=(50, 20, 50), center=(25, 0, 0))])
    assert total(bench(), half) == pytest.approx(5e5, 1e-6)


def test_counts_are_poisson():
    counts = bench(layout=PIXEL, photons=3, scanner=REPEATS).acquire(twin.Phantom([]), seed=1).counts["panel"].values
    assert (counts == counts.round()).all()
    assert (counts.mean(), counts.var(), (counts == 0).mean()) == pytest.approx((3, 3, np.exp(-3)), rel=0.08)


def test_integrated_noise_is_compound_poisson_plus_electronic():
    scanner = bench(
        layout=PIXEL, spectrum=TUBE, response=twin.EnergyIntegrating(electronic_noise=400), photons=100, scanner=REPEATS
    )
    readings = scanner.acquire(twin.Phantom([]), seed=2).counts["panel"].values
    assert readings.mean() == pytest.approx(100 * TUBE.mean_energy, 0.005)
    assert readings.var() == pytest.approx(100 * TUBE.weights @ TUBE.energies**2 + 400**2, 0.03)


def test_starved_rays_are_flagged_and_left_as_they_are():
    scanner = ct(views=8, photons=1e7).with_changes(
        {"detectors.panel.response": twin.EnergyIntegrating(electronic_noise=50)}
    )
    scan = scanner.acquire(disc(20, "lead"), seed=0)
    behind = scan.counts["panel"].sel(column=slice(-30, 30))
    assert behind.min() < 0
    assert scan.starved["panel"].sel(column=slice(-30, 30)).mean() > 0.98
    assert not scan.starved["panel"].sel(column=slice(50, None)).any()
    assert (scan.line_integrals().isnull() == scan.starved["panel"]).all()


def test_seeds_and_threads():
    def counts(seed):
        return ct(views=30).acquire(disc(), seed=seed).counts["panel"]

    first, threads = counts(5), numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        assert counts(5).equals(first)
    finally:
        numba.set_num_threads(threads)
    with ThreadPoolExecutor(2) as pool:
        assert [each.equals(first) for each in pool.map(counts, [5, 6, 5])] == [True, False, True]
    unseeded = ct(views=30).acquire(disc())
    assert counts(unseeded.seed).equals(unseeded.counts["panel"])


def test_a_beam_that_misses_is_reported():
    with pytest.raises(twin.SettingError, match="never reaches the front of detector 'panel'"):
        bench(direction=(0, -1, 0)).acquire(twin.Phantom([]))
    with pytest.warns(twin.TwinWarning, match="never reaches"), pytest.raises(twin.SettingError, match="No pixel sees"):
        bench(layout=PIXEL.with_changes({"normal": (0, 1, 0)})).system_matrix(twin.Grid(shape=(4, 4), spacing=1))
    with pytest.raises(twin.SettingError, match="reads nothing"):
        bench(response=twin.BinnedCounter(edges=(100, 120))).acquire(disc())
    blind = twin.Detector(name="aside", layout=PIXEL.with_changes({"center": (300, 0, 0)}))
    with pytest.warns(twin.TwinWarning, match="'aside'"):
        bench().with_changes({"detectors": [*bench().detectors, blind]}).acquire(twin.Phantom([]))


def test_hardware_inside_the_phantom_is_reported():
    with pytest.warns(twin.TwinWarning, match="Source '0' lies inside"):
        bench().acquire(disc(50, center=(0, -480, 0)))


def test_users_arrays():
    scanner = ct(views=30)
    scan = scanner.acquire(disc(), EXACT)
    values = scan.counts["panel"].values[:, 0]
    for given in values, np.asfortranarray(values).astype(">f8"), scan.counts["panel"].T:
        own = twin.Measurement(scanner=scanner, counts={"panel": given})
        np.testing.assert_allclose(own.line_integrals(), scan.line_integrals(), atol=1e-12)
    with pytest.raises(twin.DataError, match=r"\(view, row, column\) = \(30, 1, 96\). They look transposed"):
        twin.Measurement(scanner=scanner, counts=values.T)
    with pytest.raises(twin.DataError, match="Change the data"):
        twin.Measurement(scanner=scanner, counts=values[0])
    with pytest.raises(twin.SettingError, match="Did you mean 'panel'"):
        scan.counts["pannel"]


def aside(scanner, random):
    """The scanner with a small panel of energy bins somewhere outside its beam."""
    axis = np.cross(scanner.sources[0].frame[2], random.normal(size=3))
    center = 300 * (axis / np.linalg.norm(axis) + random.uniform(-1, 1) * scanner.sources[0].frame[2])
    response = twin.BinnedCounter(
        edges=(10, 50, 80, 150), resolution=4, sensor=twin.Sensor(material="CdTe", thickness=2)
    )
    collimator = twin.AntiScatterGrid(height=5, gap=1, thickness=0.1, material="Cu") if random.random() < 0.5 else None
    panel = twin.Detector(
        name="panel", layout=twin.Panel(center=center, shape=(1, 2), pitch=30), response=response, collimator=collimator
    )
    return scanner.with_changes({"detectors": [panel]})


@pytest.mark.parametrize("seed", range(8))
def test_single_scatter_agrees_with_monte_carlo(seed):
    random = np.random.default_rng(seed)
    scanner, phantom = aside(random_scanner(random), random), random_phantom(random)
    ours = scanner.acquire(phantom, twin.Analytic(noise=False, scatter=True, scatter_points=16384)).counts["panel"]
    transport = scanner.acquire(
        phantom, twin.MonteCarlo(histories=300_000, max_scatters=1, noise=False), seed=0
    ).transport
    theirs = transport.parts["panel"].sel(kind=["primary", "compton", "coherent"]).sum("kind")
    assert (
        abs(ours - theirs) <= 0.02 * theirs + 4 * transport.errors["panel"].sel(kind="total") + 1e-4 * theirs.max()
    ).all()
    assert float(ours.sum()) == pytest.approx(float(theirs.sum()), 0.02)


def test_a_detector_outside_the_beam_reads_scatter_and_says_so():
    with pytest.warns(twin.TwinWarning, match="reads scatter alone"):
        assert total(bench(layout=PIXEL.with_changes({"center": (300, 0, 0)})), disc(20)) > 0.5


def test_the_engines_agree_on_the_scatter_of_air():
    scanner = bench(layout=twin.Panel(center=(300, 0, 0), shape=(1, 1), pitch=20), scanner={"world": "air"})
    engines = twin.Analytic(noise=False, scatter=True), twin.MonteCarlo(histories=50_000, max_scatters=1, noise=False)
    assert total(scanner, engine=engines[0]) == pytest.approx(total(scanner, engine=engines[1]), 0.02)


@pytest.mark.parametrize("curved", [True, False])
def test_a_group_too_wide_to_be_one_plate_is_named_with_its_loss(curved):
    def counts(groups):
        sizes = {"shape": (1, 512), "pitch": 1.0 + curved, "groups": groups}
        layout = (
            twin.Arc(focus=(0, -500, 0), radius=1000, **sizes) if curved else twin.Panel(center=(0, 500, 0), **sizes)
        )
        grid = None if curved else twin.AntiScatterGrid(height=10, gap=1, focus=(0, -500, 0))
        scanner = bench(twin.FanBeam(opening_deg=120, thickness_deg=2), layout, detector={"collimator": grid})
        return float(scanner.acquire(twin.Phantom([]), EXACT).counts["panel"].sum())

    with pytest.warns(twin.TwinWarning, match="modelled as flat") as remarks:
        loss = 1 - counts(1 if curved else 8) / counts(None)
    stated = float(str(remarks[0].message).split("about ")[1].split("%")[0]) / 100
    assert loss == pytest.approx(stated, abs=0.04)
