import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import EXACT, bench, random_phantom

import twin

MU = twin.Material("water").attenuation(60.0)
RAY = bench(twin.PencilBeam(diameter=1e-6))


def depth(phantom, scanner=RAY):
    return float(scanner.acquire(phantom, twin.Analytic(noise=False, samples=1)).line_integrals().max())


def test_closed_form_chords():
    assert depth(twin.Phantom([twin.Sphere(material="water", radius=50, center=(30, 7, 0))])) == pytest.approx(80 * MU)
    box = twin.Box(material="water", size=(40, 40, 10), rotation_deg=45)
    assert depth(twin.Phantom([box])) == pytest.approx(40 * 2**0.5 * MU)
    rod = twin.Cylinder(material="water", radius=5, height=120, rotation_deg=(90, 0, 0))
    assert depth(twin.Phantom([rod])) == pytest.approx(120 * MU)
    egg = twin.Ellipsoid(material="water", radii=(30, 10, 20), rotation_deg=90)
    assert depth(twin.Phantom([egg])) == pytest.approx(60 * MU)


def test_a_later_shape_replaces_what_it_overlaps():
    block, hole = (
        twin.Box(material="water", size=(50, 100, 50)),
        twin.Sphere(material="vacuum", radius=20, center=(0, 40, 0)),
    )
    assert depth(twin.Phantom([block, hole])) == pytest.approx(70 * MU)
    assert depth(twin.Phantom([hole, block])) == pytest.approx(100 * MU)


@given(st.integers(0, 10**6))
def test_traced_paths_equal_a_sum_over_points(seed):
    phantom = random_phantom(np.random.default_rng(seed), count=8)
    line = twin.Grid(shape=(100_000, 1), spacing=0.003)
    assert depth(phantom) == pytest.approx(float(phantom.truth(line, samples=1).attenuation.sum()) * 0.003, abs=2e-3)


@given(st.integers(0, 10**6))
def test_voxels_equal_the_same_cells_as_boxes(seed):
    random = np.random.default_rng(seed)
    indices, density = random.integers(0, 2, (2, 3, 4)), random.uniform(0.2, 2, (2, 3, 4)).astype(np.float32)
    names, spacing = ["water", "pvc"], np.array([20.0, 10, 15])
    voxels = twin.Voxels(
        indices=indices, materials=names, spacing=spacing, density=density, rotation_deg=random.uniform(0, 360, 3)
    )
    cells = [
        twin.Box(
            material=twin.Material(names[indices[at]], density[at]),
            size=spacing[::-1],
            center=voxels.rotation @ ((np.array(at) - (0.5, 1, 1.5)) * spacing)[::-1],
            rotation_deg=voxels.rotation_deg,
        )
        for at in np.ndindex(indices.shape)
    ]
    one, other = twin.Phantom([voxels]), twin.Phantom(cells)
    fan = bench(twin.FanBeam(opening_deg=8, thickness_deg=0.1))
    np.testing.assert_allclose(*(fan.acquire(each, EXACT).counts["panel"] for each in (one, other)), rtol=1e-5)
    grid = twin.Grid(shape=(5, 9, 9), spacing=8.1)
    np.testing.assert_allclose(one.truth(grid).attenuation, other.truth(grid).attenuation, rtol=1e-5)


@pytest.mark.parametrize("turn", [0, 90, 180])
def test_a_ray_along_a_face_counts_once(turn):
    boxes = [
        twin.Box(material="water", size=(20, 20, 20), center=(x, 0, 0), rotation_deg=turn * (x > 0)) for x in (-10, 10)
    ]
    voxels = twin.Voxels(indices=np.zeros((2, 2, 2), int), materials=["water"], spacing=10, rotation_deg=turn)
    assert depth(twin.Phantom(boxes)) == pytest.approx(20 * MU)
    assert depth(twin.Phantom([voxels])) == pytest.approx(20 * MU)


def test_truth_keeps_mass_and_place():
    ball = twin.Phantom([twin.Sphere(material="delrin", radius=10, center=(12, -7, 3), label="ball")])
    grid = twin.Grid(shape=(20, 30, 40), spacing=(1.5, 1.2, 1.0), center=(10, -5, 2))
    density = ball.truth(grid).density
    assert float(density.sum()) * 1.8 == pytest.approx(1.425 * 4 / 3 * np.pi * 1000, 0.002)
    assert [float((density * density[dim]).sum() / density.sum()) for dim in "xyz"] == pytest.approx(
        [12, -7, 3], abs=0.02
    )
    assert ball.mask(grid, "ball").sel(x=12, y=-7, z=3, method="nearest")
    with pytest.raises(twin.SettingError, match="Did you mean 'ball'"):
        ball.mask(grid, "bal")


def test_chords_and_path_lengths_are_a_circles():
    ball, heights = twin.Sphere(material="water", radius=10, center=(3, 0, 0)), np.array([0.0, 6, 11])
    starts, ends = (np.column_stack([x + 0 * heights, heights, 0 * heights]) for x in (-50, 50))
    np.testing.assert_allclose(ball.chords(starts, ends), [20, 16, 0])
    np.testing.assert_allclose(ball.chords(starts[:, :2], (3, 0))[0], 10)
    cored = twin.Phantom([ball, twin.Box(material="bone", size=(4, 4, 4))])
    np.testing.assert_allclose(cored.path_lengths(starts, ends), [[16, 4], [16, 0], [0, 0]])
    for measure in ball.chords, cored.path_lengths:
        with pytest.raises(twin.DataError, match="between points"):
            measure(np.zeros((2, 4)), np.ones((2, 4)))
