import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import WATER_60, bench, ct, random_scanner
from scipy.sparse.linalg import LinearOperator

import scanners
import twin
from twin.operators.ray_transform import _Stack, _Volume

SLICE = twin.Grid(shape=(70, 91), spacing=(2.1, 1.7), center=(5, -3))
VOLUME = twin.Grid(shape=(9, 30, 37), spacing=(5.0, 4.3, 3.9), center=(5, -3, 1))
BELT = [twin.Belt(steps=19, step=2.3), twin.Rotation(views=20)]
HELIX = twin.Together([twin.Rotation(views=40, arc_deg=720), twin.Belt(steps=40, step=1)])
CASES = {
    "parallel": (ct("parallel", views=40), SLICE),
    "fan": (ct("arc", views=40, offset=(0, 13)), SLICE),
    "a slice of a cone": (ct(views=20, rows=6), SLICE),
    "stack": (ct("parallel", views=20, rows=21), VOLUME),
    "belt": (ct(motion=BELT), VOLUME),
    "helix": (ct(motion=HELIX), VOLUME),
    "cone": (ct(views=20, rows=16), VOLUME),
    "sweep": (bench(scanner={"motion": [twin.Sweep(steps=15, step_deg=0.9), twin.Belt(steps=5, step=5)]}), VOLUME),
}


def dot_error(A, dtype):
    random = np.random.default_rng(0)
    x, y = (random.standard_normal(size).astype(dtype) for size in A.shape[::-1])
    forward, back = A @ x, A.T @ y
    assert forward.dtype == back.dtype == dtype
    return abs(forward.astype(float) @ y / (back.astype(float) @ x) - 1)


@pytest.mark.parametrize("case", CASES)
def test_adjoint_and_sparse_form(case):
    A = CASES[case][0].system_matrix(CASES[case][1])
    assert isinstance(A, LinearOperator)
    assert dot_error(A, np.float64) < 1e-10
    assert dot_error(A, np.float32) < 1e-4
    matrix, random = A.to_sparse(), np.random.default_rng(1)
    x, y = random.random((A.shape[1], 2)), random.random((A.shape[0], 2))
    np.testing.assert_allclose(matrix @ x, A @ x, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(matrix.T @ y, A.T @ y, rtol=1e-10, atol=1e-10)
    parts = A.subsets(3)
    np.testing.assert_allclose(sum(part.T @ y[rows] for rows, part in parts), A.T @ y, rtol=1e-6, atol=1e-6)


@given(st.integers(0, 10**6))
def test_random_layouts_against_a_gaussians_closed_form(seed):
    random = np.random.default_rng(seed)
    scanner = random_scanner(random)
    grid = twin.Grid(shape=(50, 54, 58), spacing=random.uniform(2.6, 3, 3), center=random.uniform(-3, 3, 3))
    A, center = scanner.system_matrix(grid), random.uniform(-8, 8, 3)
    z, y, x = np.meshgrid(*(grid.axis(dim) - center["xyz".index(dim)] for dim in "zyx"), indexing="ij")
    views, rays = A.rays.each()
    starts, ends = A.rays.placed(views, rays)
    miss = np.linalg.norm(np.cross(center - starts, ends - starts), axis=1) / np.linalg.norm(ends - starts, axis=1)
    expected = np.zeros(A.shape[0])
    expected[A.rays.row[views] + A.rays.pixel[rays]] = np.exp(-(miss**2) / 512)
    np.testing.assert_allclose(
        A @ np.exp(-(x**2 + y**2 + z**2) / 512).ravel() / (512 * np.pi) ** 0.5, expected, atol=0.01
    )
    assert dot_error(A, np.float64) < 1e-10


@pytest.mark.parametrize("case", ["stack", "belt", "sweep"])
def test_the_fast_path_equals_the_general_one(case):
    fast = CASES[case][0].system_matrix(VOLUME)
    image = np.random.default_rng(0).random(VOLUME.size)
    assert isinstance(fast, _Stack)
    np.testing.assert_allclose(fast @ image, _Volume(fast.rays, VOLUME) @ image, atol=1e-5)


@pytest.mark.parametrize("beam", ["parallel", "fan", "arc"])
def test_rows_match_the_engines_line_integrals(beam):
    scanner, grid = ct(beam, views=24, offset=(0, 7)), twin.Grid(shape=(400, 380), spacing=0.5, center=(3, 4))
    phantom = twin.Phantom(
        [twin.Ellipsoid(material="water", radii=(50, 25, 400), center=(20, -10, 0), rotation_deg=30)]
    )
    exact = scanner.acquire(phantom, twin.Analytic(noise=False, samples=1)).line_integrals().values.ravel()
    projected = scanner.system_matrix(grid) @ phantom.truth(grid).attenuation.values.ravel()
    assert np.linalg.norm(projected - exact) < 0.005 * np.linalg.norm(exact)
    assert exact.max() == pytest.approx(100 * WATER_60, 0.01)


@pytest.mark.parametrize("shape", [(10, 10), (10, 10, 10)])
def test_a_ray_along_a_voxel_face_counts_once(shape):
    A = bench().system_matrix(twin.Grid(shape=shape, spacing=2.0))
    assert (A @ np.ones(A.shape[1])).sum() == pytest.approx(20)


def test_refusals():
    A = scanners.dual_energy_ct().system_matrix()
    assert A.shape == (720 * 1024, 512**2)
    with pytest.raises(twin.TooLargeError, match=r"about 7\.\d+ GB"):
        A.to_sparse()
    with pytest.raises(twin.DataError, match="length 262,144"):
        A @ np.zeros((512, 512))
    with pytest.raises(twin.DataError, match="length 737,280"):
        A.T @ np.zeros(5)
    with pytest.raises(twin.SettingError, match="No ray crosses"):
        bench().system_matrix(twin.Grid(shape=(4, 4), spacing=1, center=(100, 0)))
    with pytest.warns(twin.TwinWarning, match="from the grid's plane"):
        bench().system_matrix(twin.Grid(shape=(4, 4), spacing=1, center=(0, 0, 50)))
