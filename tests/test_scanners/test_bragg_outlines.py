import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

import phantoms
import scanners
import twin
from scanners.bragg import Outlines, found_objects, polygons
from scanners.bragg.nonnegative import nonnegative
from scanners.bragg.patches import Patch
from scanners.bragg.polygons import Packed
from scanners.bragg.shadows import attenuation_of

ANALYTIC = twin.Analytic(scatter_points=600, samples=4, doppler=False)


def portal(**options):
    scanner = scanners.bragg_scatter(**{"sources": 9, "columns": 200} | options)
    return scanner.with_changes({"model.q_max": 0.6, "model.q_count": 120})


def rays(random, count):
    return np.column_stack(
        [random.uniform(-40, 40, count), [-60.0] * count, random.uniform(-40, 40, count), random.uniform(-5, 60, count)]
    )


def corners_of(box):
    own = np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)]) * box.half_size
    turn = np.radians(box.rotation_deg)
    return own[:, :2] @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]] + box.center[:2]


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_rays_through_outlines_are_those_through_the_phantoms_shapes(seed):
    random = np.random.default_rng(seed)
    boxes = [
        twin.Box(
            material=name,
            size=(*random.uniform(3, 40, 2), 9),
            center=(*random.uniform(-9, 9, 2), 0),
            rotation_deg=random.uniform(0, 90),
        )
        for name in ("water", "Al", "Fe")
    ]
    some, packed = rays(random, 50), Packed.of([corners_of(each) for each in boxes])
    starts, ends = (np.pad(each, ((0, 0), (0, 1))) for each in (some[:, :2], some[:, 2:]))
    np.testing.assert_allclose(packed.lengths(some), twin.Phantom(boxes).path_lengths(starts, ends), atol=1e-4)


def test_the_slopes_are_those_of_the_lengths():
    random, values = np.random.default_rng(0), np.array([1.0, 2.5])
    outlines = [
        corners_of(twin.Box(material="Al", size=(30, 20, 1), center=(x, x, 0), rotation_deg=x)) for x in (-5.0, 8.0)
    ]
    some, moves = rays(random, 200) + np.array([0, 0, 0, 60]), random.normal(size=(8, 2)) * 1e-2
    before, after = (
        Packed.of(np.split(np.concatenate(outlines) + sign * moves, 2)).lengths(some) @ values for sign in (-1, 1)
    )
    predicted = (Packed.of(outlines).slopes(some[:, None], values, np.ones((200, 1))) * moves).sum(axis=(1, 2))
    assert np.quantile(np.abs(predicted - (after - before) / 2), 0.8) < 1e-3 < np.abs(predicted).mean()


def test_a_patchs_integrals_are_a_discs_chords_and_its_matrixs():
    patch, some = Patch.over((-21, -23), (22, 21), 0.25), rays(np.random.default_rng(0), 100)
    image, disc = 1.0 * (np.hypot(*patch.axes) < 20), twin.Cylinder(material="Al", radius=20, height=1)
    assert np.abs(patch.integrals(image, some) - disc.chords(some[:, :2], some[:, 2:])).mean() < 0.1
    some[:, 3] = 60
    np.testing.assert_allclose(patch.matrix(some) @ image.ravel(), patch.integrals(image, some), atol=1e-2)


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(1, 40))
def test_nonnegative_least_squares_are_scipys(seed, size):
    random = np.random.default_rng(seed)
    matrix, data = random.random((60, size)) ** 3, random.normal(1, 2, 60)
    matrix /= np.linalg.norm(matrix, axis=0)
    found = nonnegative(matrix.T @ matrix, matrix.T @ data, random.random(size) * (seed % 2))
    np.testing.assert_allclose(found, nnls(matrix, data)[0], atol=5e-3)


def test_an_outline_is_cut_at_its_waist():
    turn = np.linspace(0, 2 * np.pi, 80, endpoint=False)
    x = 20 * np.cos(turn)
    part = polygons.beyond_waist(np.column_stack([x, np.sin(turn) * (2 + np.abs(x - 3))]))
    assert part[:, 0].min() == pytest.approx(3, abs=1.5)


@pytest.fixture(scope="module")
def lumps():
    """An L of graphite in clutter, and diamond that touches a ball of salt."""
    shapes = [
        twin.Box(material=twin.Material("cellulose", 0.1), size=(240, 160, 40), label="clutter"),
        twin.Box(material="graphite", size=(36, 12, 40), center=(-60, 0, 0), label="L"),
        twin.Box(material="graphite", size=(12, 30, 40), center=(-72, 9, 0), label="L"),
        twin.Box(material="diamond", size=(22, 14, 40), center=(40, 0, 0), rotation_deg=25, label="diamond"),
        twin.Cylinder(material="salt", radius=10, height=40, center=(58, 1, 0), label="salt"),
    ]
    scan = portal(sources=9, columns=300).acquire(
        twin.Phantom(shapes), twin.MonteCarlo(histories=400_000, noise=False), seed=0
    )
    return Outlines(points=400, iterations=2).reconstruct(scan)


def test_it_counts_and_names_shapes_of_any_kind(lumps):
    clutter, *objects = found_objects(lumps)
    assert clutter.size[0] > 200
    assert {each.material: each.packing for each in objects} == pytest.approx(
        dict.fromkeys(("graphite", "diamond", "salt"), 1), abs=0.3
    )
    for label, material in ("L", "graphite"), ("diamond", "diamond"), ("clutter", twin.Material("cellulose", 0.1)):
        true = float((twin.Material(material) if isinstance(material, str) else material).attenuation(29.0))
        assert np.median(lumps.maps.attenuation.values[lumps.region(label)]) == pytest.approx(true, rel=0.1)


def test_only_the_inside_of_the_salt_is_unseen(lumps):
    unseen = lumps.maps.x[lumps.maps.unseen.squeeze() >= 0.5]
    assert 48 < unseen.min() < 58 < unseen.max() < 68


def test_touching_powders_that_attenuate_alike_are_told_apart_by_their_peaks():
    diamond = twin.Material("diamond", twin.Material("graphite").density)
    balls = [
        twin.Cylinder(material=each, radius=11, height=40, center=(x, 0, 0))
        for each, x in (("graphite", -9), (diamond, 9))
    ]
    result = Outlines(points=300, iterations=1).reconstruct(portal().acquire(twin.Phantom(balls), ANALYTIC, seed=0))
    found = {each.material: each.center[0] for each in found_objects(result)}
    assert found == pytest.approx({"graphite": -9, "diamond": 9}, abs=2)


def test_k_lines_do_not_pass_for_an_opaque_powders_scatter():
    scan = portal().acquire(phantoms.parcel(("salt",), (20,), 8, clutter=0), ANALYTIC, seed=0)
    counts = scan.counts["scatter"].copy()
    counts[..., 2] += counts.sum("energy").mean() / 5  # 3 keV, like chlorine's
    result = Outlines(points=300, iterations=2).reconstruct(
        attrs.evolve(scan, counts={**scan.counts, "scatter": counts})
    )
    assert twin.score(result)["nmse"] < 0.3
    assert [each.material for each in found_objects(result)] == ["salt"]


def test_compton_counts_show_that_a_wide_layer_is_not_on_the_line():
    layer = twin.Box(material=twin.Material("cellulose", 0.3), size=(900, 100, 40), center=(0, 120, 0))
    scanner = portal(sources=7, columns=150).with_changes({"model.q_max": 1.5, "model.q_count": 200})
    scan = scanner.acquire(twin.Phantom([layer, twin.Sphere(material="diamond", radius=9)]), ANALYTIC, seed=0)
    method = Outlines(points=300, iterations=2)
    [[smeared, _]] = method.problem(scan, scan.scanner.default_grid).contents.slices
    assert smeared.holds(np.array(100.0), 0.0) > 0.5  # the shadows cannot tell its depth
    found = method.reconstruct(scan).maps.attenuation.squeeze().sel(x=100, method="nearest")
    assert found < 0.03 * layer.material.attenuation(29.0)


def test_lumpy_parcels_are_seeded_and_lie_on_the_line():
    grid = scanners.bragg_scatter().default_grid
    for seed in range(6):
        parcel = phantoms.lumpy_parcel(seed, clutter=0)
        assert parcel == phantoms.lumpy_parcel(seed, clutter=0) != phantoms.lumpy_parcel(seed + 1, clutter=0)
        assert all(parcel.mask(grid, shape.label).any() for shape in parcel.shapes)
    with pytest.raises(twin.SettingError, match="four or more"):
        phantoms.lumpy_parcel(powders=("salt",))


@pytest.mark.parametrize("inside", ["vacuum", twin.Material("diamond", 1.2)], ids=["empty", "filled"])
def test_a_jar_is_a_shell_round_its_contents(inside):
    parts = [
        twin.Cylinder(material=each, radius=r, height=40, center=(30, 0, 0))
        for each, r in (("graphite", 20), (inside, 13))
    ]
    scan = portal().acquire(twin.Phantom(parts), twin.Analytic(scatter_points=64, doppler=False), seed=0)
    contents = Outlines().problem(scan, scan.scanner.default_grid).contents
    found = [attenuation_of(body, np.array([29.0]))[0] for body in contents.slices[0]]
    assert found == pytest.approx(
        [each.material.attenuation(29.0) for each in parts if each.material.density], rel=0.15
    )
