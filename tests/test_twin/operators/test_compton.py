import attrs
import numpy as np
import pytest
from direct_sums import compton_sum
from hypothesis import given
from hypothesis import strategies as st
from rigs import bench, disc, mean_within

import twin
from twin.models.compton.multiple_scatter import air_scatter
from twin.operators.site_paths import SitePaths
from twin.photons.single_scatter import SingleScatter

SLICE, VOLUME = twin.Grid(shape=(30, 36), spacing=4.0), twin.Grid(shape=(10, 12, 14), spacing=8.0)
TUBE = twin.Spectrum.tube(140, filters={"Al": 3})
RODS = twin.Phantom(
    [
        twin.Cylinder(material="delrin", radius=30, height=64, center=(-10, 5, 0)),
        twin.Box(material="water", size=(32, 24, 48), center=(32, -24, 0)),
    ]
)
SINGLE = twin.Analytic(noise=False, scatter=True, scatter_points=4096)


def backscatter(collimator=None, motion=None, **source):
    """An arc of pixels round the side of the object, outside the beam."""
    arc = twin.Arc(focus=(0, 0, 0), direction=(1, -0.3, 0), radius=200, shape=(1, 24), pitch=(8, 14))
    response = twin.BinnedCounter(edges=(20, 50, 70, 140), resolution=5)
    scanner = {
        "motion": twin.Sweep(steps=15, step_deg=0.8) if motion is None else motion,
        "model": twin.ComptonScatter(),
    }
    return bench(collimator, arc, response, TUBE, photons=1e9, scanner=scanner, **source)


def images_of(phantom, grid):
    truth = phantom.truth(grid)
    return np.column_stack([truth[name].values.ravel() for name in ("photoelectric", "compton")])


BOW_TIE = twin.BowTie(material="Al", angles_deg=(0, 8), thickness=(0, 10))
CASES = {
    "pencils": (backscatter(twin.PencilBeam(diameter=4)), SLICE),
    "fan": (
        backscatter(twin.FanBeam(opening_deg=16, thickness_deg=0.3), twin.Rotation(views=3), bow_tie=BOW_TIE),
        SLICE,
    ),
    "parallel": (backscatter(twin.ParallelBeam(width=70, height=2), twin.Rotation(views=3)), SLICE),
    "cone": (backscatter(twin.ConeBeam(opening_deg=9), twin.Rotation(views=2)), VOLUME),
}


@given(st.integers(0, 10**6))
def test_paths_to_any_point_against_a_gaussians_closed_form(seed):
    from scipy.special import erf

    random = np.random.default_rng(seed)
    grid = twin.Grid(shape=(60, 70), spacing=(2.2, 2.0))
    site, points = np.append(random.normal(0, random.choice([30, 300]), 2), 0), grid.points()
    length = np.linalg.norm(site - points, axis=1)
    along = -(points * (site - points)).sum(axis=1) / length
    expected = (
        np.exp(-((points**2).sum(axis=1) - along**2) / 450)
        * (erf(along / 450**0.5) + erf((length - along) / 450**0.5))
        / 2
    )
    paths, image = SitePaths(site[None], grid), np.exp(-(points**2).sum(axis=1) / 450) / (450 * np.pi) ** 0.5
    found = paths.forward(np.column_stack([image, 2 * image]))
    np.testing.assert_allclose(found[0, length > 6], np.outer(expected, [1, 2])[length > 6], atol=0.05)
    weights = random.standard_normal(found.shape)
    assert (paths.backward(weights) @ [1, 2]) @ image == pytest.approx((found * weights).sum(), 1e-10)


@pytest.mark.parametrize("case", CASES)
def test_the_grid_model_gives_the_engines_counts(case):
    scanner, grid = CASES[case]
    expected = scanner.acquire(RODS, SINGLE).counts["panel"].values.ravel()
    counts = scanner.model.forward_map(scanner, grid).forward(images_of(RODS, grid))
    assert counts.sum() == pytest.approx(expected.sum(), 0.03)
    assert np.linalg.norm(counts - expected) < 0.08 * np.linalg.norm(expected)


def test_a_slant_adds_to_each_channel_what_it_adds_in_the_engine():
    panel = twin.Panel(center=(200, 40, 0), normal=(-1, 2, 0), shape=(1, 4), pitch=8)
    ratios = []
    for sensor in ({"material": "CdTe", "thickness": 0.5, "wide_slab": wide} for wide in (False, True)):
        changes = {"layout": panel, "response.sensor": sensor, "response.edges": (20, 50, 80, 140)}
        scanner = CASES["pencils"][0].with_changes({f"detectors.panel.{path}": each for path, each in changes.items()})
        engine = scanner.acquire(RODS, SINGLE).counts["panel"].values.reshape(-1, 3).sum(axis=0)
        model = scanner.model.forward_map(scanner, SLICE).forward(images_of(RODS, SLICE)).reshape(-1, 3).sum(axis=0)
        ratios.append((engine, model))
    engine, model = np.divide(*ratios)
    assert engine[-1] > 1.4 * engine[0]
    np.testing.assert_allclose(model, engine, rtol=0.06)


@pytest.mark.parametrize("case", CASES)
def test_jacobian_and_adjoint(case):
    (scanner, grid), random = CASES[case], np.random.default_rng(0)
    model, images = scanner.model.forward_map(scanner, grid), images_of(RODS, grid)
    jacobian, change = model.linearised(images).jacobian(), random.standard_normal(images.shape)
    difference = (model.forward(images + 1e-7 * change) - model.forward(images - 1e-7 * change)) / 2e-7
    assert np.linalg.norm(jacobian @ change.ravel() - difference) < 1e-7 * np.linalg.norm(difference)
    for operator in jacobian, scanner.system_matrix(grid, at=RODS):
        for dtype, tolerance in (np.float64, 1e-10), (np.float32, 1e-4):
            x, y = (random.standard_normal(size).astype(dtype) for size in operator.shape[::-1])
            assert (operator @ x).astype(float) @ y == pytest.approx((operator.T @ y).astype(float) @ x, tolerance)


def test_it_equals_the_direct_sum():
    scanner = CASES["pencils"][0].with_changes({"detectors.panel.layout.pitch": 8})
    model, images = scanner.model.forward_map(scanner, SLICE, coherent=False, doppler=False), images_of(RODS, SLICE)
    direct = compton_sum(model, images, range(15))()["panel"].ravel()
    assert np.linalg.norm(model.forward(images) - direct) < 0.01 * np.linalg.norm(direct)


COARSE = twin.Grid(shape=(12, 12), spacing=6.0)


@pytest.fixture(scope="module", params=["water", "pmma"])
def scan(request):
    motion = [twin.Rotation(views=8), twin.Sweep(steps=15, step_deg=0.55)]
    block = twin.Phantom([twin.Box(material="pmma", size=(44, 34, 400), center=(4, -3, 0), rotation_deg=20)])
    phantom = disc(24) if request.param == "water" else block
    return backscatter(twin.PencilBeam(diameter=4), motion).acquire(phantom, twin.Analytic(scatter_points=128), seed=0)


@pytest.mark.parametrize("method", ["cgls", "sirt", "mlem", "tv", "joint"])
def test_a_designers_backscatter_scanner_measures_density(scan, method):
    result, shape = twin.reconstructor(method).reconstruct(scan, COARSE), scan.phantom.shapes[0]
    found = mean_within(result.maps["electron_density"], 0.65 * shape.half_size[1], shape.center)
    # The model's binding and coherent scatter are water's, and a thick object magnifies any error of attenuation.
    assert found == pytest.approx(shape.material.electron_density, 0.08 if shape.material.name == "water" else 0.15)
    assert twin.score(result)["nmse"] < (0.15 if method == "cgls" else 0.1)


def test_stray_counts_in_air_hide_no_scatter_and_an_unknown_gain_is_named(scan):
    stray = attrs.evolve(scan, air=2.0, absolute=False)
    masks = [scan.scanner.model.scatter_data(each, COARSE).mask for each in (scan, stray)]
    np.testing.assert_array_equal(*masks)
    assert attrs.evolve(stray, air=0.0).masked == {"panel": 0}
    with pytest.warns(twin.TwinWarning, match="gain is unknown"):
        twin.MLEM(iterations=1).reconstruct(stray, COARSE, callback=lambda step: True)


def test_the_airs_own_scatter_is_what_the_engine_adds_to_a_shading_block():
    scanner = CASES["pencils"][0].with_changes({"world": "air"})
    # The grid's own air is left to the images, so here it has none.
    hole = twin.Box(material="vacuum", size=(*(SLICE.counts_xyz * SLICE.spacing_xyz)[:2], 150))
    block = twin.Phantom([hole, twin.Box(material="carbon", size=(40, 40, 150))])
    engine, expected = SingleScatter(scanner, scanner.detectors[0], block), []
    for exposure in range(15):
        solids, points = engine._sampled(exposure, 20_000)
        in_air = type(points)(*(each[points.material == 0] for each in points))
        expected.append(engine.gathered(exposure, solids, in_air)[..., :3].sum())
    model, images = scanner.model.forward_map(scanner, SLICE), images_of(block, SLICE)
    shaded, plain = (air_scatter(model, each, 150).reshape(15, -1).sum(axis=1) for each in (images, 0 * images))
    np.testing.assert_allclose(shaded, expected, rtol=0.05)
    assert plain[7] != pytest.approx(expected[7], 0.1)  # so the shade is tested too


def test_an_object_that_sticks_out_of_the_grid_is_named(scan):
    with pytest.warns(twin.TwinWarning, match="beams that miss the grid"):
        scan.scanner.model.scatter_data(scan, twin.Grid(shape=(6, 6), spacing=6.0))


def test_joint_weighs_an_integrators_readings_as_it_does_counts():
    motion = [twin.Rotation(views=8), twin.Sweep(steps=15, step_deg=0.55)]
    scanner, found = backscatter(twin.PencilBeam(diameter=4), motion), []
    for response in twin.IdealCounter(), twin.EnergyIntegrating():
        changed = scanner.with_changes({"detectors.response": response})
        scan = changed.acquire(disc(24), twin.Analytic(scatter_points=128), seed=0)
        found.append(mean_within(twin.Joint().reconstruct(scan, COARSE).maps.density, 15))
    assert found[1] == pytest.approx(found[0], 0.15)


def test_dead_time_in_a_scatter_detector_is_named():
    scanner = CASES["pencils"][0].with_changes({"exposure_time": 0.01, "detectors.response.dead_time": 1000})
    scan = scanner.acquire(disc(24), twin.Analytic(scatter_points=32), seed=0)
    with pytest.warns(twin.TwinWarning, match="to dead time"):
        twin.MLEM(iterations=1).reconstruct(scan, COARSE, callback=lambda step: True)


def test_refusals():
    scanner = CASES["pencils"][0]
    with pytest.raises(twin.SettingError, match="no natural field of view"):
        scanner.system_matrix()
    with pytest.raises(twin.SettingError, match="No beam crosses"):
        scanner.system_matrix(SLICE.with_changes({"center": (900, 0)}))
    with pytest.raises(twin.DataError, match="photoelectric then Compton"):
        scanner.model.forward_map(scanner, SLICE).forward(np.zeros(SLICE.size))
    with pytest.warns(twin.TwinWarning, match="Use a 3-D grid"):
        CASES["cone"][0].system_matrix(SLICE)
    with pytest.raises(twin.SettingError, match="ComptonScatter"):
        twin.Joint().reconstruct(bench().acquire(disc()), SLICE)
