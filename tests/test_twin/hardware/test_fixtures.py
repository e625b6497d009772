"""Matter that moves with the scanner: fixtures, and detectors that shade each other."""

import numpy as np
import pytest
import trimesh
from rigs import EXACT, WATER_60, bench, ct, disc, mean_within, random_phantom, random_scanner, slab, total

import scanners
import twin
from twin.plots import drawing

NOTHING = twin.Phantom([])
TUBE = twin.Spectrum.tube(120, filters={"Al": 3})
SINGLE = twin.Analytic(noise=False, scatter=True, scatter_points=8192)


def carlo(histories, **settings):
    return twin.MonteCarlo(histories=histories, noise=False, **settings)


def jaws(gap, y=-400):
    return [twin.Box(material="W", size=(200, 3, 20), center=(0, y, side * (10 + gap / 2))) for side in (-1, 1)]


def with_fixtures(scanner, *fixtures):
    return scanner.with_changes({"fixtures": fixtures})


@pytest.mark.parametrize("gap", [0.2, 0.013])
def test_a_slit_stays_with_the_gantry_and_dims_the_air_scan(gap):
    row = twin.Panel(center=(0, 500, 0), shape=(1, 16), pitch=(10, 4))
    bare = bench(twin.FanBeam(opening_deg=20, thickness_deg=0.4), row, scanner={"motion": twin.Belt(steps=3, step=2)})
    scan = with_fixtures(bare, *jaws(gap)).acquire(slab("water", 10), EXACT)
    share = scan.air["panel"] / bare.acquire(NOTHING, EXACT).air["panel"]
    np.testing.assert_allclose(share, gap / 101.5 / np.radians(0.4), rtol=0.06)
    np.testing.assert_allclose(scan.line_integrals(), 10 * WATER_60, rtol=0.002)


def test_a_jaw_gives_the_spot_its_penumbra():
    column = twin.Panel(center=(0, 500, 0), shape=(31, 1), pitch=0.5)
    bare = bench(twin.ConeBeam(opening_deg=10), column, spectrum=twin.Spectrum.line(20), focal_spot=1)
    blade = twin.Box(material="W", size=(200, 0.2, 20), center=(0, -400, 10))
    shaded, whole = (each.acquire(NOTHING, EXACT).counts["panel"] for each in (with_fixtures(bare, blade), bare))
    np.testing.assert_allclose((shaded / whole)[:, 0], np.clip(0.5 - shaded.row / 9, 0, 1), atol=0.012)


@pytest.mark.parametrize("engine", [carlo(10**5, variance_reduction=False), carlo(5000)], ids=["plain", "reduced"])
def test_a_plate_scatters_alike_as_a_fixture_and_as_a_phantom(engine):
    plate, beside = (
        twin.Box(material="tin", size=(50, 0.3, 50)),
        twin.Sphere(material="water", radius=5, center=(0, 0, 900)),
    )
    scanner = bench(layout=twin.Panel(center=(100, 30, 0), shape=(1, 1), pitch=200))
    one = scanner.acquire(twin.Phantom([plate]), engine, seed=0).transport
    other = with_fixtures(scanner, plate).acquire(twin.Phantom([beside]), engine, seed=0).transport
    assert list(one.parts["panel"].kind) == list(other.parts["panel"].kind)[:-1]
    assert one.parts["panel"].sel(kind="fluorescence").sum() > 0.3 * one.parts["panel"].sum()
    assert float(other.parts["panel"].sel(kind="fixtures").sum()) == pytest.approx(
        float(one.parts["panel"].sum()), 1e-3
    )
    assert float(other.energy.energy.sel(place="fixtures")) == pytest.approx(float(one.absorbed.energy[0]), 1e-3)
    assert other.absorbed_fraction < 1e-4


def test_a_filter_takes_none_of_the_phantoms_dose():
    scanner, foil = bench(), twin.Box(material="Cu", size=(20, 0.5, 20), center=(0, -450, 0))
    bare, behind = (
        twin.Prediction(each, slab("water", 50)).dose().value for each in (scanner, with_fixtures(scanner, foil))
    )
    assert behind / bare == pytest.approx(np.exp(-0.5 * foil.material.attenuation(60)), 0.05)


@pytest.mark.parametrize("seed", range(6))
def test_the_engines_agree_on_random_layouts_with_fixtures_and_continuous_motion(seed):
    random = np.random.default_rng(seed)
    scanner, phantom = random_scanner(random), random_phantom(random, count=3 + 2 * seed)
    axis, fixtures = np.array(scanner.sources[0].direction), []
    for along, shape in zip((-210, 210, 200), random_phantom(random, 30, 3).shapes, strict=True):
        fixtures.append(shape.with_changes({"center": along * axis + random.normal(0, 3, 3)}))
    ring = trimesh.creation.annulus(2, 9, 3)
    fixtures.append(
        twin.Mesh(vertices=ring.vertices, faces=ring.faces, material="Cu", center=-170 * axis, rotation_deg=(40, 50, 0))
    )
    motion = [
        twin.Rotation(views=3, continuous=True),
        twin.Belt(steps=2, step=40, continuous=True, direction=np.cross(axis, (0, 0, 1))),
        twin.Together(
            [twin.Rotation(views=2, arc_deg=90, continuous=True), twin.Belt(steps=2, step=20, continuous=True)]
        ),
    ][seed % 3]
    scanner = scanner.with_changes({"fixtures": fixtures, "motion": motion})
    expected = scanner.acquire(phantom, EXACT).counts["panel"]
    plain = scanner.acquire(phantom, carlo(400_000, variance_reduction=False), seed=seed).transport
    deviations = (plain.parts["panel"][0] - expected) / (plain.errors["panel"][0] + 0.004 * expected.max())
    assert np.abs(deviations).max() < 4.5
    ledger = plain.energy.energy
    assert float(ledger[1:].sum()) == pytest.approx(float(ledger[0]), 1e-10)
    assert float(plain.absorbed.energy.sum()) == pytest.approx(float(ledger.sel(place="phantom")), 1e-10)
    assert ledger.sel(place="fixtures") > 0

    reduced = scanner.acquire(phantom, carlo(20_000), seed=seed).transport
    single = float((scanner.acquire(phantom, SINGLE).counts["panel"] - expected).sum())
    for kinds, other in (["compton", "coherent"], single), (["fixtures"], None):
        counted, estimated = (float(each.parts["panel"].sel(kind=kinds).sum()) for each in (plain, reduced))
        error = float((plain.errors["panel"].sel(kind=kinds) ** 2).sum()) ** 0.5
        assert [estimated, other or estimated] == pytest.approx([counted] * 2, abs=4 * error + 0.06 * counted)


@pytest.mark.parametrize("engine", [EXACT, carlo(10**5, variance_reduction=False)], ids=["analytic", "plain"])
@pytest.mark.parametrize("arc", [False, True])
def test_a_detector_shades_the_one_behind_it(engine, arc):
    layers = {"front": {"material": "ZnSe", "thickness": 0.3}, "back": {"material": "CdWO4", "thickness": 0.1}}
    half = {"shape": (2, 5), "pitch": 10, "offset": (0, 25), "fill": 0.8}
    layout = twin.Arc(focus=(0, -500, 0), radius=900, **half) if arc else twin.Panel(center=(0, 400, 0), **half)
    front = twin.Detector(name="front", layout=layout, response=twin.Sandwich(**layers, filters={"Cu": 0.1}))
    alone = bench(
        twin.RectangularBeam(width_deg=2, height_deg=0.5), twin.Panel(center=(0, 500, 0), shape=(1, 2), pitch=50)
    )
    both = alone.with_changes({"detectors": [front, *alone.detectors]})
    depth = sum(twin.Material(name).attenuation(60) * mm for name, mm in (("ZnSe", 0.3), ("Cu", 0.1), ("CdWO4", 0.1)))
    counts = both.acquire(NOTHING, engine, seed=0).counts
    np.testing.assert_allclose(counts["panel"].values.ravel(), 5e5 * np.exp([0, -depth]), rtol=0.02)
    assert counts["front"].sum() > 0
    assert total(both.with_changes({"detectors.front.shades": False})) == pytest.approx(1e6)


def test_a_detector_that_is_shielded_altogether_reads_nothing():
    assert total(with_fixtures(bench(), twin.Box(material="Pb", size=(50, 400, 50)))) < 1e-100


def test_ct_through_a_tunnel_and_a_slit():
    wall = trimesh.creation.annulus(150, 152, 200, sections=96)
    tunnel = twin.Mesh(vertices=wall.vertices, faces=wall.faces, material="iron")
    changes = {"sources.spectrum": TUBE, "detectors.panel.response": twin.BinnedCounter(edges=(20, 70, 125))}
    scanner = with_fixtures(ct(views=45, columns=48).with_changes(changes), tunnel, *jaws(0.2, -300))
    found = twin.FBP().reconstruct(scanner.acquire(disc(), EXACT)).maps["electron_density"]
    assert mean_within(found, 40) == pytest.approx(twin.Material("water").electron_density, 0.015)


def test_the_compton_model_sees_through_fixtures():
    arc = twin.Arc(focus=(0, 0, 0), direction=(1, -0.3, 0), radius=200, shape=(1, 6), pitch=(8, 20))
    response, grid = twin.BinnedCounter(edges=(20, 55, 70, 125)), twin.Grid(shape=(20, 20), spacing=4.0)
    scanner = bench(
        twin.FanBeam(opening_deg=8, thickness_deg=2), arc, response, TUBE, scanner={"model": twin.ComptonScatter()}
    )
    screens = [
        twin.Box(material="Cu", size=(0.5, 40, 60), center=(150, -20, 0)),
        twin.Box(material="Pb", size=(3, 30, 60), center=(150, -70, 0)),
        twin.Box(material="Al", size=(30, 6, 60), center=(15, -300, 0)),
    ]
    rod, shielded = disc(28), with_fixtures(scanner, *screens, *jaws(0.4))
    truth = rod.truth(grid)
    images = np.column_stack([truth[name].values.ravel() for name in ("photoelectric", "compton")])
    expected, found = (
        shielded.acquire(rod, SINGLE).counts["panel"].values.ravel(),
        shielded.model.forward_map(shielded, grid).forward(images),
    )
    assert expected.sum() < 0.1 * total(scanner, rod, SINGLE)
    assert np.linalg.norm(found - expected) < 0.07 * np.linalg.norm(expected)


def test_the_coherent_model_sees_through_a_mask():
    pixels = twin.Panel(center=(30, 500, 0), shape=(1, 4), pitch=4)
    model, grid = (
        twin.CoherentScatter(q_range=(0.02, 0.5), q_bins=24, compton=False),
        twin.Grid(shape=(5, 3), spacing=4.0),
    )
    scanner = bench(
        None, pixels, twin.BinnedCounter(edges=(20, 120), bins=25), TUBE, scanner={"model": model, "grid": grid}
    )
    bars = [twin.Box(material="W", size=(0.5, 0.15, 40), center=(x, 300, 0)) for x in np.arange(10, 19, 0.8)]
    masked = with_fixtures(scanner, *bars, twin.Box(material="Cu", size=(9, 0.3, 9), center=(0, -300, 0)))
    wisp = twin.Phantom([twin.Box(material=twin.Material("water", 1e-3), size=(12, 20, 20))])
    image = wisp.scatter(grid, model.q(scanner)).values.ravel()
    engine = np.divide(
        *(each.acquire(wisp, SINGLE).counts["panel"].sum(("row", "energy")).values for each in (masked, scanner))
    )
    modelled = np.divide(*((each.system_matrix() @ image).reshape(4, -1).sum(axis=1) for each in (masked, scanner)))
    assert engine.min() < 0.4
    np.testing.assert_allclose(modelled, engine, rtol=0.06)


@pytest.mark.filterwarnings("error::FutureWarning")
def test_the_bragg_transform_sees_through_fixtures():
    bare = scanners.bragg_scatter(sources=2, columns=12).with_changes({"model.q_max": 0.6, "model.q_count": 40})
    window, post = (
        twin.Box(material="pmma", size=(900, 0.5, 200), center=(0, 380, 0)),
        twin.Box(material="Pb", size=(50, 5, 200), center=(-50, 405, 0)),
    )
    wisp = twin.Phantom([twin.Box(material=twin.Material("water", 1e-6), size=(50, 16, 9), center=(-25, 0, 0))])
    image, both = (
        wisp.scatter(bare.default_grid, bare.model.q).values.ravel(),
        (with_fixtures(bare, window, post), bare),
    )
    engine = np.divide(
        *(
            each.acquire(wisp, twin.Analytic(noise=False, scatter_points=1024))
            .counts["scatter"]
            .values[:, 0, 4:9, 8:14]
            .sum(axis=0)
            for each in both
        )
    )
    modelled = np.divide(
        *((each.system_matrix() @ image).reshape(2, 12, -1)[:, 4:9, 8:14].sum(axis=0) for each in both)
    )
    assert engine[1].max() < 0.05 < engine[3].max() < 0.96
    np.testing.assert_allclose(modelled, engine, atol=0.05)


def test_air_kerma_from_any_direction_behind_a_shield():
    wall = twin.Box(material="Pb", size=(300, 0.5, 300), center=(0, -400, 0))
    scanner = bench(twin.ConeBeam(opening_deg=360), photons=1e12, position=(0, -500, 0))
    points = np.array([(0, 500, 0), (1000, -500, 0), (577, -1077, 577)])
    # NIST gives air's mass energy-absorption coefficient at 60 keV as 0.03041 cm²/g.
    open_air = 1e12 / (4 * np.pi * 100**2) * 60 * 1.602e-16 * 0.03041 * 1e3
    found = twin.Prediction(scanner, NOTHING, carlo(100)).air_kerma(points)
    np.testing.assert_allclose(found.value, open_air, rtol=0.01)
    shielded = twin.Prediction(with_fixtures(scanner, wall), NOTHING, carlo(20_000)).air_kerma(points[0])
    # Photons that are only scattered may still arrive, and those that are absorbed cannot.
    depths = (0.5 * wall.material.attenuation(60, process) for process in ("total", "photoelectric"))
    assert 1.1 * np.exp(-next(depths)) < shielded.value / open_air < np.exp(-next(depths))


def test_air_kerma_of_scatter_against_the_cross_section():
    import xraylib

    speck = twin.Phantom([twin.Sphere(material="Be", radius=0.5)])
    found = twin.Prediction(bench(twin.PencilBeam(diameter=0.01)), speck, carlo(5000)).air_kerma(
        [(500, 0, 0), (300, 0, 400)]
    )
    per_steradian = 1e6 * 0.1 * speck.materials[0].density * xraylib.DCS_Compt(4, 60, np.pi / 2)
    np.testing.assert_allclose(found.value, per_steradian / 50**2 * 53.7 * 1.602e-13 * 0.0358, rtol=0.05)


def test_a_phantom_that_runs_into_a_fixture_is_warned_of():
    scanner = with_fixtures(
        ct(views=4, columns=8), twin.Box(material="Al", size=(9, 9, 9), center=(50, 0, 0), label="post")
    )
    with pytest.warns(twin.TwinWarning, match="'post' runs into"):
        scanner.acquire(disc(10, center=(0, 50, 0)), EXACT)


def test_fixtures_are_drawn_stored_and_changed_by_path(tmp_path):
    wall = trimesh.creation.annulus(150, 160, 200)
    scanner = with_fixtures(
        ct(views=2, columns=8),
        twin.Mesh(vertices=wall.vertices, faces=wall.faces, material="Al", label="wall"),
        *jaws(5, -300),
    )
    assert "fixtures" in [text.get_text() for text in drawing.draw(scanner).legends[0].texts]
    assert scanner.with_changes({"fixtures.wall.material": "Pb"}).fixtures[0].material == twin.Material("Pb")
    scan = scanner.acquire(disc(), carlo(500), seed=0)
    scan.save(tmp_path / "scan.twin.h5")
    again = twin.load(tmp_path / "scan.twin.h5")
    assert again.scanner == scanner
    assert again.transport.parts["panel"].equals(scan.transport.parts["panel"])
    assert again.transport.energy.equals(scan.transport.energy)


@pytest.mark.parametrize("beads", [0, 9])
@pytest.mark.parametrize("bore", ["vacuum", "air"])
def test_a_tunnels_bore_leaves_the_phantom_in_it_whole(bore, beads):
    tunnel = [
        twin.Cylinder(material="C", radius=100.01, height=50),
        twin.Cylinder(material=bore, radius=100, height=50),
    ]
    jaw = twin.Box(material="W", size=(5, 5, 5), center=(0, 0, 200))
    side = twin.Panel(center=(300, 0, 0), shape=(1, 1), pitch=10)
    bare = bench(twin.PencilBeam(diameter=4), side, scanner={"motion": twin.Belt(steps=1, step=1, center=30)})
    ball = twin.Phantom([twin.Sphere(material="water", radius=20 - at, center=(0, 0, 30)) for at in range(1 + beads)])
    for engine in (
        twin.MonteCarlo(histories=5000, noise=False),
        twin.Analytic(noise=False, scatter=True, scatter_points=256),
    ):
        one, other = (
            each.acquire(ball, engine, seed=0) for each in (bare, bare.with_changes({"fixtures": [*tunnel, jaw]}))
        )
        assert other.counts["panel"].item() == pytest.approx(one.counts["panel"].item(), rel=0.05)
        if one.transport:
            assert other.absorbed_fraction == pytest.approx(one.absorbed_fraction, rel=0.1)


def test_a_collision_within_a_step_and_a_phantom_that_erases_a_wall_are_warned_of():
    plate = twin.Box(material="steel", size=(50, 50, 2), center=(0, 0, 25))
    moving = bench(scanner={"fixtures": [plate], "motion": twin.Belt(steps=1, step=200, continuous=True)})
    with pytest.warns(twin.TwinWarning, match="Move one"):
        moving.acquire(twin.Phantom([twin.Sphere(material="water", radius=10)]), EXACT)
    tunnel = [twin.Cylinder(material=each, radius=radius, height=50) for each, radius in (("C", 60), ("air", 50))]
    with pytest.warns(twin.TwinWarning, match="crop it"):
        bench(scanner={"fixtures": tunnel}).acquire(twin.Phantom([twin.Box(material="air", size=(98, 98, 50))]), EXACT)
