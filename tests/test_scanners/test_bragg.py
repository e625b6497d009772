import subprocess
import sys

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import phantoms
import scanners
import twin
from scanners.bragg import FTV, AimedMonteCarlo, Segments, TwoDBSR, edge_f1, found_objects
from scanners.bragg.exchange import Exchange
from scanners.bragg.poisson import Likelihood, taper
from twin.loading import recipes
from twin.photons.single_scatter import SingleScatter


def small(cells=100, **options):
    scanner = scanners.bragg_scatter(**{"sources": 5, "columns": 60} | options)
    return scanner.with_changes({"model.q_max": 0.6, "model.q_count": cells})


def bar(material, x, width, line=0.0):
    return twin.Box(material=material, size=(width, 80, 40), center=(x, line, 0))


def test_the_portal_is_the_papers():
    scanner = scanners.bragg_scatter()
    assert scanner.system_matrix().shape == (539_400, 450_000)
    np.testing.assert_allclose(
        scanner.detector("scatter").layout.pixels.centers[[0, -1]], [(-300, 410, 37.5), (299, 410, 37.5)]
    )
    source = scanner.sources[0]
    assert source.emitted_photons / 29 / source.collimator.size / 1e4 == pytest.approx(2.94e9, rel=1e-3)
    assert len(TwoDBSR().library(np.arange(-300.0, 300), 1.0)) == 405
    np.testing.assert_allclose(taper(np.array([1, 14, 21, 28.0])), [1, 1, 0.375, 0])


@settings(max_examples=6)
@given(st.floats(-250, 250), st.integers(1, 3), st.integers(1, 2), st.integers(0, 99))
def test_the_adjoint_and_the_sparse_matrix_are_exact(line, rows, steps, seed):
    operator = small(32, line=line, rows=rows, belt_steps=steps, sources=2, columns=9).system_matrix()
    image, readings = (np.random.default_rng(seed).random(size) for size in operator.shape[::-1])
    assert (operator @ image) @ readings == pytest.approx(image @ (operator.T @ readings), rel=1e-12)
    np.testing.assert_allclose(operator.to_sparse() @ image, operator @ image, rtol=1e-9)


@pytest.mark.parametrize(("line", "kvp"), [(0, None), (-150, None), (120, 30)])
def test_the_transform_is_the_general_model_without_attenuation(line, kvp):
    scanner = small(225, line=line, kvp=kvp, sources=3, columns=200)
    changes = {"collimator.gap": 0.04, "layout.fill": (0.3, 1)}  # a thin line, as the transform takes it
    scanner = scanner.with_changes({f"detectors.scatter.{path}": value for path, value in changes.items()})
    wisp = twin.Phantom([twin.Box(material=twin.Material("diamond", 1e-6), size=(21, 16, 9), center=(-46.5, line, 0))])
    general = SingleScatter(scanner, scanner.detectors[0], wisp, 20_000, doppler=False).tallies(1)[1]
    special = scanner.system_matrix() @ wisp.scatter(scanner.default_grid, scanner.model.q).values.ravel()
    # Keep to the readings that the short q axis covers.
    general, special = (
        each.reshape(-1, 4, general.shape[1]).sum(axis=1)[5:35, :22]
        for each in (general, special.reshape(3, 200, -1)[1])
    )
    assert special.sum() == pytest.approx(general.sum(), rel=0.03)
    assert np.linalg.norm(special - general) < 0.15 * np.linalg.norm(general)


def test_a_slant_adds_to_the_transform_what_it_adds_in_the_engine():
    wisp = twin.Phantom([twin.Box(material=twin.Material("diamond", 1e-6), size=(20, 16, 9), center=(-250, 0, 0))])
    found = []
    for wide in False, True:
        thin = {"material": "Si", "thickness": 0.01, "escape": False, "wide_slab": wide}
        scanner = small(kvp=30, sources=2).with_changes({"detectors.scatter.response.sensor": thin})
        engine = SingleScatter(scanner, scanner.detectors[0], wisp, 500, doppler=False).tallies(1)[1]
        transform = scanner.system_matrix() @ wisp.scatter(scanner.default_grid, scanner.model.q).values.ravel()
        found.append((engine.sum(axis=1), transform.reshape(2, 60, -1)[1].sum(axis=1)))
    engine, transform = np.divide(*(np.array(each)[:, 10:50] for each in found))
    assert engine[-1] > 1.3 * engine[0]
    np.testing.assert_allclose(transform, engine, rtol=0.03)


@pytest.mark.parametrize("kvp", [None, 30])
def test_an_intervals_products_are_the_sparse_matrixs(kvp):
    line, random = small(40, kvp=kvp, sources=2, columns=20).system_matrix().lines[0], np.random.default_rng(0)
    shares = np.pad([0.5, 1, 0.25], (7, 10))
    matrix = np.array([line.block(source).toarray().reshape(20, -1, 40, 20) @ shares for source in range(2)])[..., :35]
    weights, curves = random.random(matrix.shape[:3]), random.random((20, 3))
    expected = (
        np.einsum("spci,spc,spcj->ij", matrix, weights, matrix),
        np.einsum("pk,spc,spcj->sckj", curves, weights, matrix),
    )
    for found, true in zip(line.products(shares, 35, weights, curves), expected, strict=True):
        np.testing.assert_allclose(found, true, atol=1e-4 * true.max())


def test_aiming_keeps_the_mean():
    scanner, ball = small(sources=2, columns=12), phantoms.parcel(("graphite",), (20,), 8, clutter=0.02)
    scanner = scanner.with_changes({"detectors": scanner.detectors[:1]})
    aimed = AimedMonteCarlo(histories=300_000, per_object=60_000, max_scatters=1, noise=False)
    counted, expected = (
        float(scanner.acquire(ball, engine, seed=0).counts["scatter"].sum())
        for engine in (aimed, twin.Analytic(noise=False, scatter_points=60_000))
    )
    assert counted == pytest.approx(expected, rel=0.05)


def test_aimed_scans_split_and_merge():
    scanner, engine = small(sources=2, columns=12), AimedMonteCarlo(histories=2000, per_object=8, noise=False)
    for engines, seeds in (engine.split(2), (0, 0)), ((engine, engine), (0, 1)):
        scans = [scanner.acquire(phantoms.parcel(), each, seed=seed) for each, seed in zip(engines, seeds, strict=True)]
        assert twin.MonteCarlo.merge(scans).transport.histories == sum(each.transport.histories for each in scans)


def test_the_command_line_takes_an_engine_by_its_type():
    assert recipes.engine("AimedMonteCarlo", {"histories": 99}) == AimedMonteCarlo(histories=99)
    with pytest.raises(twin.SettingError, match="Unknown engine"):
        recipes.engine("aimed", {})


def test_grouped_pixels_read_as_wide_ones():
    wide, grouped = small(columns=30), small().with_changes({"detectors.scatter.layout.groups": 30})
    image = np.ones(wide.system_matrix().shape[1])
    assert (grouped.system_matrix() @ image).sum() == pytest.approx((wide.system_matrix() @ image).sum(), 0.01)


def test_the_edge_score():
    truth = np.zeros((80, 80))
    truth[20, 10:30] = truth[50, 45:65] = 1
    assert edge_f1(7 * truth, truth) == edge_f1(np.roll(truth, 1, 0), truth) == 1
    assert edge_f1(np.roll(truth, 12, 0), truth) == edge_f1(0 * truth, truth) == 0
    assert edge_f1(truth * (np.arange(80) < 40), truth) == pytest.approx(2 / 3)


@pytest.fixture(scope="module")
def bare_scan():
    return small(bare=True, columns=120, photons=1e10).acquire(twin.Phantom([bar("diamond", 42.5, 20)]), seed=0)


@pytest.mark.parametrize(
    "method",
    [TwoDBSR(spacing=2.5, half_width=80), FTV(), *map(twin.reconstructor, ["cgls", "sirt", "mlem", "tv"])],
    ids=lambda each: type(each).__name__,
)
def test_every_method_finds_the_peak(bare_scan, method):
    result = method.reconstruct(bare_scan)
    image = result.maps.scatter.squeeze().sel(q=slice(0.1, 0.5))
    top = image[image.argmax(...)]
    assert (float(top.q), float(top.x)) == (pytest.approx(0.2428, abs=0.007), pytest.approx(42.5, abs=10))
    assert twin.score(result)["nmse"] < (0.1 if isinstance(method, TwoDBSR) else 0.9)


def test_2dbsr_finds_a_bar_with_its_floor_fixed_or_free(bare_scan):
    method = TwoDBSR(spacing=2.5, half_width=50, background=True, filter="none", exchanges=1, second_pass=False)
    free, fixed = (
        method.with_changes({"refit_background": each}).reconstruct(bare_scan).maps.scatter.squeeze()
        for each in (True, False)
    )
    assert not np.allclose(free, fixed, atol=1e-3 * float(free.max()))
    for image in free, fixed:
        top = image[image.argmax(...)]
        assert (float(top.q), float(top.x)) == (pytest.approx(0.2428, abs=0.007), pytest.approx(42.5, abs=10))


@pytest.mark.parametrize("floor", [0, 30])
def test_an_exchange_leaves_a_narrow_interval_for_the_true_one(floor):
    line = small(bare=True, columns=120, photons=1e10).system_matrix().lines[0]
    library = TwoDBSR(half_width=60).library(line.x, line.width)
    true, narrow = (
        int(np.abs(library - np.clip((half - abs(line.x - 20)) / 5 + 0.5, 0, 1)).sum(axis=1).argmin())
        for half in (15, 5)
    )
    peak = 0.5 * (np.arange(100) == 30)
    mean = line.forward(np.outer(peak, library[true])) + floor * (1.5 + np.sin(line.x / 90))[:, None]
    counts = np.random.default_rng(0).poisson(mean)
    search = Exchange(Likelihood(line, counts, np.ones(mean.shape), 1.0 * floor), library, {narrow: peak}, floor > 0)
    search.settle(10, sweeps=3)
    search.exchange(10, 1)
    search.settle(10, sweeps=3)
    assert list(search.state.profiles) == [true]
    assert search.state.profiles[true][29:32].sum() == pytest.approx(0.5, rel=0.05)


def test_segments_warns_of_a_small_object_that_is_no_ellipse_or_rectangle():
    across, along = np.meshgrid(*[np.arange(40)] * 2)
    wedge = twin.Voxels(indices=(across > along)[None] * 1, materials=("vacuum", "diamond"), spacing=(20, 0.5, 0.5))
    scanner = small(sources=7, columns=300)
    scan = scanner.acquire(twin.Phantom([wedge]), twin.Analytic(scatter_points=50, doppler=False), seed=0)
    with pytest.warns(twin.TwinWarning, match="in a shadow unexplained"):
        Segments(most_bodies=1).problem(scan, scanner.default_grid)


@pytest.fixture(scope="module")
def volume():
    """A turned block of graphite and a ball of diamond, in different rows and slices."""
    scanner = small(150, rows=4, belt_steps=2, belt_step=12, sources=7, columns=150)
    phantom = twin.Phantom(
        [
            twin.Box(material="graphite", size=(22, 14, 8), center=(-60, -12, -6), rotation_deg=20),
            twin.Sphere(material="diamond", radius=7, center=(50, 11, 6)),
        ]
    )
    return scanner.acquire(phantom, twin.Analytic(scatter_points=500, samples=8, doppler=False), seed=0)


def test_segments_places_names_and_weighs_objects_in_a_volume(volume, tmp_path):
    Segments(points=300, iterations=2).reconstruct(volume).save(tmp_path / "result.twin.h5")
    result = twin.load(tmp_path / "result.twin.h5")
    assert result.maps.scatter.dims == ("q", "z", "y", "x")
    for found, shape in zip(found_objects(result), volume.phantom.shapes, strict=True):
        assert (found.material, found.packing) == (shape.material.name, pytest.approx(1, abs=0.2))
        np.testing.assert_allclose(found.center, shape.center, atol=0.5)


def test_a_ring_that_only_one_source_shows_is_no_peak():
    scanner, engine = small(150, sources=15, columns=150), twin.Analytic(scatter_points=500, samples=8, doppler=False)
    scan, other = (
        scanner.acquire(twin.Phantom([twin.Sphere(material=name, radius=7)]), engine, seed=0)
        for name in ("diamond", "graphite")
    )
    spoilt = scan.counts["scatter"].copy()
    spoilt[7] += other.counts["scatter"][7]
    result = Segments(points=300).reconstruct(attrs.evolve(scan, counts={**scan.counts, "scatter": spoilt}))
    profile = result.maps.scatter.squeeze().sel(x=0, method="nearest")
    assert profile.sel(q=slice(0.14, 0.16)).max() < 0.02 * profile.max()  # graphite's strongest would be at 0.149


def test_segments_allows_for_the_scatter_of_air():
    scanner = small(150, sources=7, columns=150).with_changes({"world": "air"})
    ball = twin.Phantom([twin.Sphere(material="graphite", radius=12, center=(30, 0, 0))])
    scan = scanner.acquire(ball, twin.Analytic(scatter_points=20_000, samples=8, doppler=False), seed=0)
    [found] = found_objects(Segments(points=600).reconstruct(scan))
    assert (found.material, found.packing) == ("graphite", pytest.approx(1, abs=0.1))


def test_a_slice_that_grazes_a_ball_adds_no_object():
    scanner = small(belt_steps=2, belt_step=8.9, sources=7, columns=300)
    ball = twin.Phantom([twin.Sphere(material="diamond", radius=9, center=(30, 0, -4.45))])
    scan = scanner.acquire(ball, twin.Analytic(scatter_points=50, doppler=False), seed=0)
    contents = Segments().problem(scan, scanner.default_grid).contents
    assert ([len(each) for each in contents.slices], len(contents.objects)) == ([1, 1], 1)


def test_the_papers_methods_warn_of_physical_data_and_of_an_empty_map(volume, bare_scan):
    with pytest.warns(twin.TwinWarning, match="knows no attenuation"):
        FTV().problem(volume, volume.scanner.default_grid)
    with pytest.warns(twin.TwinWarning, match="map is empty"):
        TwoDBSR(strength=1e6, half_width=60, rounds=2, steps=1).reconstruct(bare_scan)


def test_what_the_library_lacks_is_unknown(volume):
    result = Segments(points=100, iterations=1, library=("salt", "diamond", "quartz")).reconstruct(volume)
    assert [each.material for each in found_objects(result)] == ["unknown", "diamond"]


def test_a_fresh_process_opens_a_scan(bare_scan, tmp_path):
    bare_scan.save(path := tmp_path / "scan.twin.h5")
    code = "import sys, twin; print(twin.load(sys.argv[1]).scanner.fingerprint)"
    printed = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=True).stdout
    assert printed.strip() == bare_scan.scanner.fingerprint


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"detectors.scatter.collimator": None}, "VenetianBlind"),
        ({"sources.0.position": (0, -400, 0)}, "in a row"),
        ({"sources.1.direction": (1, 1, 0)}, "point along"),
        ({"motion": twin.Rotation(views=2)}, "only motion"),
        ({"detectors.scatter.response": twin.IdealCounter()}, "energy bins"),
        ({"grid": twin.Grid(shape=(9, 9), spacing=2)}, "one y for each line"),
    ],
)
def test_hardware_that_breaks_the_transform_is_named(changes, words):
    with pytest.raises(twin.SettingError, match=words):
        small().with_changes(changes).system_matrix()


def test_other_refusals(bare_scan):
    with pytest.raises(twin.SettingError, match="transmission row"):
        Segments().reconstruct(bare_scan)
    with pytest.raises(twin.SettingError, match="outside the portal"):
        scanners.bragg_scatter(line=405)
    with pytest.raises(twin.SettingError, match="equally many"):
        phantoms.parcel(("salt",))
