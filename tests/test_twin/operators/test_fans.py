"""The cone-beam kernels that take a vector of rays or voxels at a time, against those that take one."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import EXACT, ct

import twin
from twin.base import simd
from twin.models.transmission import streamed


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from(["fan", "arc", "parallel"]), st.sampled_from([np.float32, np.float64]))
def test_fans_give_the_matrix_that_single_rays_do(seed, beam, dtype):
    random = np.random.default_rng(seed)
    turned = (
        {"up": random.permutation([random.normal(0, 0.03), 1]).repeat([2, 1]) * (1, 0.03, 1)} if beam == "fan" else {}
    )
    helix = twin.Together([twin.Rotation(views=8), twin.Belt(steps=8, step=random.uniform(0.1, 9))])
    scanner = ct(beam, rows=int(random.integers(5, 30)), columns=int(random.integers(14, 30)), motion=helix, **turned)
    scanner = scanner.with_changes({"detectors.faults": twin.PixelFaults(dead=0.05, seed=seed)})
    grid = twin.Grid(shape=random.integers(1, 22, 3), spacing=random.uniform(4, 30, 3), center=random.normal(0, 5, 3))
    operator = scanner.system_matrix(grid)
    matrix, (image, rows) = operator.to_sparse(), (random.random(size).astype(dtype) for size in operator.shape[::-1])
    for found, expected in (operator @ image, matrix @ image), (operator.T @ rows, matrix.T @ rows):
        np.testing.assert_allclose(found, expected, atol=200 * np.finfo(dtype).eps * expected.max())


@pytest.mark.lowest
def test_a_plain_panel_goes_in_fans_and_so_do_its_subsets():
    operator = ct(views=6, rows=20, columns=20).system_matrix(twin.Grid(shape=(12, 14, 15), spacing=12))
    assert operator._fans(8).count.all() == simd.permutes_quickly()
    image = np.random.default_rng(0).random(operator.shape[1])
    for rows, part in operator.subsets(4):
        np.testing.assert_allclose(part @ image, (operator @ image)[rows], rtol=1e-12)


@pytest.mark.parametrize(("slices", "spacing"), [(3, 6.0), (17, 5.0), (41, 1.3)])
def test_fdk_in_columns_gives_what_it_does_slice_by_slice(slices, spacing):
    scan = ct(views=24, rows=33, columns=40).acquire(twin.Phantom([twin.Sphere(material="water", radius=40)]), EXACT)
    grid = twin.Grid(shape=(slices, 9, 18), spacing=(spacing, 6, 6))
    whole = twin.FBP().reconstruct(scan, grid).maps["attenuation"].values
    for at in 0, slices // 2, slices - 2:
        one = twin.Grid(shape=(1, 9, 18), spacing=(spacing, 6, 6), center=(0, 0, grid.axis("z")[at]))
        np.testing.assert_allclose(whole[at], twin.FBP().reconstruct(scan, one).maps["attenuation"][0], atol=1e-7)


@pytest.mark.parametrize("response", [twin.IdealCounter(), twin.response("gos").with_changes({"sensor.lag": 0.2})])
def test_a_large_scan_streams_to_the_same_image(response, monkeypatch):
    changes = {"detectors.response": response, "detectors.faults": twin.PixelFaults(dead=0.01, seed=0)}
    scanner = ct(rows=9, columns=40, motion=[twin.Belt(steps=2, step=40), twin.Rotation(views=30)]).with_changes(
        changes
    )
    scan = scanner.acquire(twin.Phantom([twin.Sphere(material="water", radius=40, center=(30, 0, 0))]), seed=0)
    grid = twin.Grid(shape=(7, 20, 20), spacing=9)
    expected = twin.FBP().reconstruct(scan, grid).maps["attenuation"]
    monkeypatch.setattr(streamed, "_LARGE", 1)
    monkeypatch.setattr("twin.reconstruct.fbp.reading._READINGS_AT_A_TIME", 1)
    assert isinstance(problem := twin.FBP().problem(scan, grid), streamed.Streamed)
    found = twin.FBP().reconstruct(scan, grid).maps["attenuation"]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert found.attrs == expected.attrs
    assert problem.data.shape == (scan.counts["panel"].size, 1)


def test_a_large_scan_streams_to_a_slice_and_warns_of_one_off_the_beam(monkeypatch):
    scan = ct(rows=9, columns=40, views=30).acquire(twin.Phantom([twin.Sphere(material="water", radius=40)]), seed=0)
    grid = twin.Grid(shape=(20, 20), spacing=9)
    expected = twin.FBP().reconstruct(scan, grid).maps["attenuation"]
    monkeypatch.setattr(streamed, "_LARGE", 1)
    assert isinstance(twin.FBP().problem(scan, grid), streamed.Streamed)
    np.testing.assert_allclose(twin.FBP().reconstruct(scan, grid).maps["attenuation"], expected, atol=1e-6)
    with pytest.warns(twin.TwinWarning, match="from the grid's plane"):
        twin.FBP().problem(scan, grid.with_changes({"center": (0, 0, 300)}))
    with pytest.raises(twin.SettingError, match="No ray crosses"):
        twin.FBP().problem(scan, grid.with_changes({"center": (5000, 0, 0)}))


def test_fdk_holds_no_copy_of_a_large_scan():
    counts = np.full((8000, 64, 64), 0.5, np.float32)
    scan = twin.Measurement(scanner=ct(views=8000, rows=64, columns=64), counts=counts, air=1.0, absolute=False)
    grid = twin.Grid(shape=(8, 8, 8), spacing=4)
    tracemalloc.start()
    with pytest.warns(twin.TwinWarning, match="wider than the field"):
        twin.FBP().reconstruct(scan, grid)
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < 0.8 * counts.nbytes


_PERMUTES = """
import numpy as np
from twin.base import kernels, simd
@kernels.lean
def turn(values, places, out, width):
    simd.store(out, 0, simd.permute(simd.load(values, 0, width), simd.load(places, 0, width)))
for dtype in np.float32, np.float64:
    count = len(width := simd.native_width(np.dtype(dtype)))
    values, out = np.arange(count, dtype=dtype) + 0.1, np.empty(count, dtype)
    places = np.arange(count, dtype=np.int32) * 3 - 5
    turn(values, places, out, width)
    assert (out == values[places % count]).all()
"""


@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"])
def test_permutations_are_right_on_lesser_processors(features):
    features = features if simd.permutes_quickly() else ""
    lesser = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    subprocess.run([sys.executable, "-c", _PERMUTES], env=lesser, check=True)
