"""Motion within an exposure, and sources that fire together."""

import numpy as np
import pytest
from rigs import EXACT, WATER_60, bench, ct, disc, mean_within

import twin
from twin.design.merit.exposure import exposed
from twin.models.transmission.sinogram import sinogram

NOTHING = twin.Phantom([])


def line(motion, photons=1e6, **scanner):
    row = twin.Panel(center=(0, 500, 0), shape=(1, 5), pitch=1.6)
    return bench(
        twin.FanBeam(opening_deg=4, thickness_deg=0.2), row, photons=photons, scanner={"motion": motion, **scanner}
    )


def counts(scanner, phantom, engine=EXACT):
    return scanner.acquire(phantom, engine, seed=0).counts["panel"]


@pytest.mark.parametrize("z", [0.0, 0.63, 1.0])
def test_a_belt_integrates_over_its_step(z):
    wire = twin.Phantom(
        [twin.Cylinder(material="Cu", radius=0.15, height=100, rotation_deg=(0, 90, 0), center=(0, 0, z))]
    )
    moving = line(twin.Belt(steps=5, speed=500), exposure_time=0.004)
    fine = line([twin.Belt(steps=5, step=2.0), twin.Belt(steps=40, step=0.05, dim="within")], 1e6 / 40)
    air, expected = (
        counts(fine, each, twin.Analytic(noise=False, samples=256)).sum("within") for each in (NOTHING, wire)
    )
    np.testing.assert_allclose(air - counts(moving, wire), air - expected, atol=0.05 * float((air - expected).max()))
    right = np.sqrt(((expected - air) ** 2 / ((expected + air) / 2)).sum())
    assert twin.Prediction(moving, NOTHING).detectability(wire).value == pytest.approx(float(right), 0.04)


def test_a_rotation_smears_scatter_and_dose_too():
    pin = twin.Phantom([twin.Cylinder(material="water", radius=6, height=40, center=(30, 0, 0))])
    aside, beam = twin.Panel(center=(200, 0, 0), shape=(1, 1), pitch=20), twin.ParallelBeam(width=16, height=2)
    moving, fine = (
        bench(beam, aside, scanner={"motion": each, "model": twin.ComptonScatter()})
        for each in (twin.Rotation(views=2, continuous=True), twin.Rotation(views=90))
    )
    expected = float(counts(fine, pin, twin.Analytic(noise=False, scatter_points=256)).mean())
    assert float(counts(moving, pin, twin.Analytic(noise=False, scatter_points=4096)).mean()) == pytest.approx(
        expected, 0.05
    )
    assert float(twin.Prediction(moving, pin).counts().value[0]) == pytest.approx(2 * expected, 0.05)
    engine = twin.MonteCarlo(histories=40_000, max_scatters=1, noise=False, listed_histories=300)
    scan = moving.acquire(pin, engine, seed=0)
    assert float(scan.counts["panel"].mean()) == pytest.approx(expected, 0.05)
    struck = scan.transport.tracks.where(scan.transport.tracks.event == "compton", drop=True)
    assert 0 < np.hypot(struck.x - 30, struck.y).max() <= 6
    parts = twin.MonteCarlo.merge([moving.acquire(pin, each, seed=0) for each in engine.split(3)])
    np.testing.assert_allclose(parts.counts["panel"], scan.counts["panel"], rtol=1e-9)


def test_speeds_and_periods_set_steps_and_times():
    helix = line(twin.Together([twin.Rotation(views=8, arc_deg=720, period=0.4), twin.Belt(steps=8, speed=50)]))
    assert helix.duration == pytest.approx(0.1)
    np.testing.assert_allclose(np.diff(helix.exposures.poses[:, 2, 3]), 5)
    assert twin.Prediction(helix, NOTHING).scan_time() == pytest.approx(0.8)
    slower = exposed(helix, 3)
    assert slower.duration == pytest.approx(0.3)
    np.testing.assert_allclose(slower.exposures.poses, helix.exposures.poses, atol=1e-12)
    pulsed = line(twin.Belt(steps=3, step=10, speed=100), exposure_time=0.02)
    np.testing.assert_allclose(pulsed.schedule.poses(1, [-0.5, 0.5])[:, 2, 3], [-1, 1])
    assert twin.Prediction(pulsed, NOTHING).scan_time() == pytest.approx(0.3)
    # A flying spot: the belt goes on while the beam sweeps.
    flying = line([twin.Belt(steps=2, speed=100), twin.Sweep(steps=4, step_deg=0.1)], exposure_time=0.01)
    np.testing.assert_allclose(flying.exposures.poses[:, 2, 3], np.arange(8) - 3.5)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: twin.Belt(steps=3), "step"),
        (lambda: line(twin.Belt(steps=3, speed=5)), "exposure_time"),
        (lambda: line(twin.Rotation(views=10, period=1), exposure_time=0.2), "longer than the 0.1 s"),
        (lambda: line([twin.Belt(steps=2, step=1, speed=5), twin.Rotation(views=10, period=1)]), "another's"),
        (lambda: twin.Rotation(angles_deg=(0, 20, 10), continuous=True), "all rise"),
        (lambda: twin.Rotation(angles_deg=(0, 20, 30), period=1), "evenly"),
        (lambda: twin.Together([twin.Belt(steps=2, step=1), twin.SimultaneousSources()]), "beside"),
        (lambda: line([twin.SwitchedSources(), twin.SimultaneousSources(dim="other")]), "only one"),
    ],
)
def test_refusals(build, cause):
    with pytest.raises(twin.SettingError, match=cause):
        build()


def two_views(motion, response="gos", **scanner):
    tubes, rows = [], []
    for name, way in ("up", np.array([0, 1, 0])), ("side", np.array([1, 0, 0])):
        fan = twin.FanBeam(opening_deg=16, thickness_deg=0.3)
        tubes.append(
            twin.Source(name=name, spectrum=twin.Spectrum.line(60), position=-400 * way, photons=1e8, collimator=fan)
        )
        rows.append(
            twin.Detector(name=name, response=response, layout=twin.Panel(center=400 * way, shape=(1, 33), pitch=6))
        )
    return twin.Scanner(sources=tubes, detectors=rows, motion=motion, exposure_time=0.005, **scanner)


@pytest.mark.parametrize(
    "engine",
    [twin.Analytic(noise=False, scatter=True, scatter_points=256), twin.MonteCarlo(histories=4000, noise=False)],
)
def test_each_detector_reads_the_other_tubes_scatter_too(engine, tmp_path):
    belt, response = twin.Belt(steps=2, step=3), twin.BinnedCounter(edges=(20, 58, 70))
    together, in_turn = (
        two_views([belt, each], response) for each in (twin.SimultaneousSources(), twin.SwitchedSources())
    )
    scan, apart = (each.acquire(disc(30), engine, seed=0) for each in (together, in_turn))
    assert scan.counts["up"].dims == ("belt", "row", "column", "energy")
    assert apart.counts["up"].sel(source="side").sum() > 0
    for name in "up", "side":
        np.testing.assert_allclose(scan.counts[name], apart.counts[name].sum("source"), rtol=1e-9)
        np.testing.assert_allclose(scan.air[name], apart.air[name].sum("source"), rtol=1e-9)
    if scan.transport:
        np.testing.assert_allclose(scan.transport.parts["up"].sum("kind"), scan.counts["up"])
    scan.save(tmp_path / "scan.twin.h5")
    assert twin.load(tmp_path / "scan.twin.h5").counts["up"].equals(scan.counts["up"])


def test_two_views_share_their_time_and_add_their_information():
    both = two_views([twin.Belt(steps=20, step=3.2), twin.SimultaneousSources()])
    one = both.with_changes({"sources": both.sources[:1], "detectors": both.detectors[:1]})
    predictions = [twin.Prediction(each, disc(20)) for each in (one, both)]
    assert [each.scan_time() for each in predictions] == pytest.approx([0.1, 0.1])
    denser = disc(20, twin.Material("water", 1.001))
    assert predictions[1].detectability(denser).value == pytest.approx(
        2**0.5 * predictions[0].detectability(denser).value, 1e-3
    )
    rates = [float(each.count_rates()["mean"][0]) for each in predictions]
    assert rates[1] == pytest.approx(rates[0])


def test_dead_time_acts_on_the_sum_and_a_pixel_of_two_beams_is_left_out():
    single = ct(views=3, columns=9).with_changes(
        {"exposure_time": 1, "detectors.panel.response": twin.BinnedCounter(edges=(20, 70), dead_time=5000)}
    )
    narrow = single.sources[0].with_changes(
        {"collimator": twin.ConeBeam(opening_deg=1), "photons": 1e5, "position": (1, -400, 0)}
    )
    both = single.with_changes(
        {"sources": [*single.sources, narrow], "motion": [single.motion, twin.SimultaneousSources()]}
    )
    scan, true = (
        both.acquire(NOTHING, EXACT),
        counts(both.with_changes({"detectors.panel.response.dead_time": 0}), NOTHING),
    )
    np.testing.assert_allclose(scan.counts["panel"], true / (1 + 5e-6 * true), rtol=1e-6)
    np.testing.assert_allclose(scan.without_dead_time().counts["panel"], true, rtol=1e-5)
    with pytest.warns(twin.TwinWarning, match="light 1 pixels"):
        assert sinogram(scan).mask.sum() == 3 * 8


def test_dual_source_ct_needs_only_a_quarter_turn():
    scanner = two_views([twin.Rotation(views=16, arc_deg=110), twin.SimultaneousSources()], twin.IdealCounter())
    result = twin.CGLS(iterations=30).reconstruct(
        scanner.acquire(disc(35), EXACT), twin.Grid(shape=(20, 20), spacing=4.5)
    )
    assert mean_within(result.maps["attenuation"], 25) == pytest.approx(WATER_60, 0.02)


def test_the_compton_model_sums_sources_that_fire_together():
    aside = twin.Detector(name="panel", layout=twin.Panel(center=(-100, -100, 0), shape=(1, 4), pitch=8))
    scanner = two_views([twin.SimultaneousSources(), twin.Rotation(views=2)], model=twin.ComptonScatter()).with_changes(
        {"detectors": [aside]}
    )
    rod, grid = disc(20, center=(8, 0, 0)), twin.Grid(shape=(20, 20), spacing=3.0)
    truth = rod.truth(grid)
    data = scanner.model.scatter_data(scanner.acquire(rod, twin.Analytic(noise=False, scatter_points=2048)), grid)
    images = np.column_stack([truth[name].values.ravel() for name in ("photoelectric", "compton")])
    np.testing.assert_allclose(data.model.forward(images), data.counts, rtol=0.04)


def test_motions_in_lock_step_go_on_together():
    helix = twin.Together([twin.Rotation(views=4, period=1), twin.Belt(steps=4, step=4)])
    edge = twin.Phantom([twin.Box(material="W", size=(50, 50, 50), center=(0, 0, 28))])
    scan = bench(twin.PencilBeam(diameter=0.01), scanner={"motion": helix}).acquire(edge, EXACT)
    assert scan.counts["panel"].sum(("row", "column")).values / 1e6 == pytest.approx([1, 1, 0.75, 0], abs=0.02)


def test_a_study_says_when_its_budget_changes_a_speed(tmp_path):
    scanner = bench(scanner={"motion": twin.Belt(steps=2, step=4, speed=100)})
    ball = twin.Phantom([twin.Sphere(material="water", radius=10)])
    study = twin.Study(scanner, ball, vary={"motion.speed": [100, 400]}, equal="scan_time", figures=["scan_time"])
    with twin.cluster(workers=0), pytest.warns(twin.TwinWarning, match="have notes"):
        notes = study.run(tmp_path).table.notes
    assert ["0.25 times its stated speed" in each for each in notes] == [False, True]
