"""Exact meshes, and the trees over shapes and triangles."""

import numpy as np
import pytest
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from rigs import EXACT, bench, ct, random_phantom

import twin
from twin.loading import recipes


def mesh(part, material="Al", **settings):
    return twin.Mesh(vertices=part.vertices, faces=part.faces, material=material, **settings)


def hollow(outer, inner):
    cavity = trimesh.creation.box([inner] * 3)
    cavity.invert()
    return trimesh.creation.box([outer] * 3) + cavity


@pytest.mark.parametrize("turn", [0, (20, 30, 40)])
@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_a_mesh_of_a_box_gives_the_boxs_counts(beam, turn):
    settings = {"material": "Al", "rotation_deg": turn, "center": (5, 0, 1)}
    scanner, size = ct(beam, views=8, rows=3, columns=31), (41, 30.5, 2.3)
    shapes = twin.Box(size=size, **settings), mesh(trimesh.creation.box(size).subdivide(), **settings)
    box, meshed = (scanner.acquire(twin.Phantom([each]), EXACT).counts["panel"] for each in shapes)
    assert box.min() < 0.7 * box.max()
    np.testing.assert_allclose(meshed, box, rtol=1e-6)


def test_rays_through_edges_and_corners_neither_slip_nor_count_twice():
    cube = trimesh.creation.box((2, 2, 2)).subdivide().subdivide()
    starts, ends = 3 * cube.vertices[:, None], 4 * cube.vertices[None] - 3 * cube.vertices[:, None]
    kept = (np.abs(starts + ends) != 0).any(axis=2) & ~((starts == ends) & (np.abs(ends) == 1)).any(axis=2)
    found, expected = (each.chords(starts, ends) for each in (mesh(cube), twin.Box(material="Al", size=(2, 2, 2))))
    assert (expected[kept] > 1).sum() > 500
    np.testing.assert_allclose(found[kept], expected[kept], atol=1e-9)


@given(st.integers(0, 10**6), st.sampled_from([1e-3, 1.0, 300.0]))
def test_concave_hollow_and_nested_meshes_against_the_same_in_boxes(seed, scale):
    random = np.random.default_rng(seed)
    place = {"center": random.normal(0, 50 * scale, 3), "rotation_deg": random.uniform(0, 360, 3)}
    bead = twin.Sphere(material="iron", radius=scale, **place)
    walls = [twin.Box(material=name, size=[size * scale] * 3, **place) for name, size in (("Al", 10), ("vacuum", 6))]
    # The bead comes first, and the shell must leave it be.
    exact, boxes = twin.Phantom([bead, mesh(hollow(10 * scale, 6 * scale), **place)]), twin.Phantom([*walls, bead])
    starts, ends = place["center"] + random.normal(0, 4 * scale, (2, 300, 3))
    np.testing.assert_allclose(
        exact.path_lengths(starts, ends), boxes.path_lengths(starts, ends)[:, [2, 0]], atol=1e-9 * scale
    )
    grid = twin.Grid(shape=(5, 6, 7), spacing=2.1 * scale, center=place["center"])
    np.testing.assert_allclose(exact.truth(grid).density, boxes.truth(grid).density, atol=1e-6)
    np.testing.assert_array_equal(exact.labels(grid) == 1, boxes.labels(grid) == 0)
    np.testing.assert_allclose(exact.bounds, boxes.bounds, atol=1e-9 * scale)


@given(st.integers(0, 10**6), st.integers(9, 150))
def test_many_shapes_lie_on_each_other_as_a_few_do(seed, count):
    random = np.random.default_rng(seed)
    shapes = [
        each.with_changes({"center": random.normal(0, 15, 3)}) for each in random_phantom(random, 12, count).shapes
    ]
    phantom, (start, end) = twin.Phantom(shapes), random.normal(0, 20, (2, 3))
    points, top = start + np.outer((np.arange(4000) + 0.5) / 4000, end - start), np.zeros(4000, int)
    for shape in shapes:
        top[shape.chords(points, points + 1e-7) > 0] = 1 + phantom.materials.index(shape.material)
    expected = np.bincount(top, minlength=len(phantom.materials) + 1)[1:] * np.linalg.norm(end - start) / 4000
    np.testing.assert_allclose(phantom.path_lengths([start], [end])[0], expected, atol=0.15)
    np.testing.assert_array_equal(phantom.locate(points)[1], top)


@pytest.mark.parametrize("reduce", [False, True])
def test_a_hollow_mesh_transports_as_its_walls_do(reduce):
    scanner = bench(twin.ConeBeam(opening_deg=4), twin.Panel(center=(0, 100, 0), shape=(1, 1), pitch=200))
    beads = [twin.Sphere(material="Al", radius=2, center=(x, 0, 0)) for x in range(-16, 17, 4)]
    walls = [twin.Box(material=name, size=[size] * 3) for name, size in (("water", 80), ("vacuum", 50))]
    engine = twin.MonteCarlo(histories=20_000 if reduce else 200_000, variance_reduction=reduce, noise=False)
    one, other = (
        scanner.acquire(twin.Phantom(shapes), engine, seed=0).transport
        for shapes in ([*beads, mesh(hollow(80, 50), "water")], [*walls, *beads])
    )
    np.testing.assert_allclose(one.parts["panel"][[0, 1, 2, 4]], other.parts["panel"][[0, 1, 2, 4]], rtol=0.06)
    np.testing.assert_allclose(one.absorbed.energy[-1], other.absorbed.energy[0], rtol=0.03)
    np.testing.assert_allclose(one.absorbed.energy[:9].sum(), other.absorbed.energy[2:].sum(), rtol=0.06)


@pytest.mark.lowest
@pytest.mark.parametrize(("kind", "options"), [("stl", {}), ("obj", {}), ("ply", {}), ("ply", {"encoding": "ascii"})])
def test_parts_of_an_assembly_keep_their_places_and_each_other(tmp_path, kind, options):
    parts = {"iron": trimesh.creation.box((30, 30, 30)), "Al": trimesh.creation.annulus(25, 29, 30, sections=256)}
    for name, part in parts.items():
        part.apply_translation((7, 0, 0)).export(tmp_path / f"{name}.{kind}", **options)
    phantom = twin.Phantom([twin.Mesh.read(tmp_path / f"{name}.{kind}", material=name) for name in parts])
    np.testing.assert_allclose(phantom.path_lengths([(7.1, -99, 0)], [(7.1, 99, 0)]), [[30, 8]], rtol=1e-3)
    np.testing.assert_allclose(phantom.bounds, parts["Al"].bounds, atol=1e-5)
    assert twin.load(tmp_path / f"Al.{kind}", material="Al", exact=True).shapes == phantom.shapes[1:]
    assert twin.Mesh.read(tmp_path / f"Al.{kind}", material="Al", unit="cm").center == pytest.approx(
        (70, 0, 0), abs=1e-4
    )
    for path in tmp_path / "both.toml", tmp_path / "both.twin.h5":
        phantom.save(path)
        assert recipes.described("phantom", path, {}) == phantom


def test_voxels_that_erase_a_part_are_warned_of(tmp_path):
    trimesh.creation.cylinder(13, 30).export(tmp_path / "pin.stl")
    trimesh.creation.annulus(20, 24, 30).export(tmp_path / "ring.stl")
    pin, ring = (twin.load(tmp_path / f"{name}.stl", material="Al", spacing=0.5).shapes[0] for name in ("pin", "ring"))
    with pytest.warns(twin.TwinWarning, match="'ring' erase part of shape 'pin'"):
        bench().acquire(twin.Phantom([pin, ring]), EXACT)
    bench().acquire(twin.Phantom([ring, pin]), EXACT)


def test_a_surface_that_is_not_closed_is_refused(tmp_path):
    ball = trimesh.creation.icosphere(2, 10)
    apart = [int(np.argmax(ball.triangles_center @ way)) for way in np.eye(3)]
    holed, flipped = np.delete(ball.faces, apart, axis=0), ball.faces.copy()
    flipped[0] = flipped[0, ::-1]
    trimesh.Trimesh(ball.vertices, holed).export(tmp_path / "holed.ply")
    with pytest.raises(twin.FileError, match="3 holes"):
        twin.Mesh.read(tmp_path / "holed.ply", material="Al")
    for faces, cause in (
        (holed, "3 holes"),
        (flipped, "flipped"),
        (ball.faces + 1, "whole numbers"),
        (holed[0], "shape"),
    ):
        with pytest.raises(twin.SettingError, match=cause):
            twin.Mesh(vertices=ball.vertices, faces=faces, material="Al")
    soup = twin.Mesh(
        vertices=ball.triangles.reshape(-1, 3), faces=np.arange(ball.faces.size).reshape(-1, 3), material="Al"
    )
    assert soup.chords((-20, 0, 0), (20, 0, 0)) == pytest.approx(20, 0.02)
