"""Every operator, and the scatter methods, at odd, even and prime sizes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import EXACT, bench, ct, disc, mean_within

import scanners
import twin
from scanners.bragg import FTV, TwoDBSR
from scanners.limited_view import Landweber
from scanners.translational import ArcFourier

SIDES = st.tuples(st.integers(23, 67), st.integers(23, 67))


def assert_adjoint(operator):
    image, rows = (np.random.default_rng(0).standard_normal(size) for size in operator.shape[::-1])
    assert rows @ (operator @ image) == pytest.approx(image @ (operator.T @ rows), rel=1e-8)


def gap(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@given(st.integers(1, 70), st.integers(1, 19), st.integers(1, 9), SIDES, st.integers(0, 19), st.integers(1, 5))
def test_line_integrals_of_a_gaussian(columns, views, rows, sides, slices, vectors):
    rows = min(rows, slices or 1)
    scanner = ct("parallel", columns=columns, views=views, rows=rows).with_changes(
        {"detectors.layout.pitch": (1.0, 100 / columns)}
    )
    spacing = [140 / side for side in sides]
    grid = (
        twin.Grid(shape=(slices, *sides), spacing=(1.0, *spacing))
        if slices
        else twin.Grid(shape=sides, spacing=spacing)
    )
    x, y, _ = grid.points().T
    image = np.exp(-((x - 6) ** 2 + (y + 4) ** 2) / 512) / np.sqrt(512 * np.pi)
    angles, across = np.radians(np.arange(views) * 360 / views), scanner.detectors[0].layout.axes()["column"]
    miss = across - (6 * np.cos(angles) - 4 * np.sin(angles))[:, None, None]
    expected = np.broadcast_to(np.exp(-(miss**2) / 512), (views, rows, columns)).ravel()
    operator, scales = scanner.system_matrix(grid), np.arange(1.0, vectors + 1)
    np.testing.assert_allclose(operator @ np.outer(image, scales) / scales, np.outer(expected, scales**0), atol=0.025)
    assert_adjoint(operator)


def backscatter(pixels, channels, motion):
    arc = twin.Arc(focus=(0, 0, 0), direction=(1, -0.3, 0), radius=200, shape=(1, pixels), pitch=(8, 300 / pixels))
    response = twin.BinnedCounter(edges=(20, 140), bins=channels, resolution=5)
    settings = {"motion": motion, "model": twin.ComptonScatter(bins=None)}
    spectrum = twin.Spectrum.tube(140, filters={"Al": 3})
    return bench(twin.ParallelBeam(width=70, height=2), arc, response, spectrum, photons=1e9, scanner=settings)


@settings(max_examples=5)
@given(st.integers(9, 53), st.integers(1, 7), st.integers(1, 3), SIDES)
def test_compton_scatter_against_the_engine(pixels, channels, views, sides):
    scanner, rod = backscatter(pixels, channels, twin.Rotation(views=views)), disc(28, center=(3, -2, 0))
    grid = twin.Grid(shape=sides, spacing=[80 / side for side in sides])
    truth, model = rod.truth(grid), scanner.model.forward_map(scanner, grid)
    images = np.column_stack([truth[name].values.ravel() for name in ("photoelectric", "compton")])
    expected = scanner.acquire(rod, twin.Analytic(noise=False, scatter_points=2048)).counts["panel"].values.ravel()
    assert gap(model.forward(images), expected) < 0.04
    assert_adjoint(model.linearised(images).jacobian())


@pytest.mark.parametrize("method", [twin.Joint(iterations=1), Landweber(iterations=60, tv=0.001)], ids=repr)
@settings(max_examples=3)
@given(st.integers(7, 13), st.tuples(st.integers(11, 17), st.integers(11, 17)))
def test_methods_that_add_scatter_to_transmission(method, pixels, sides):
    side = backscatter(pixels, 3, twin.Rotation(views=11))
    row = twin.Panel(center=(0, 300, 0), shape=(1, 3 * pixels), pitch=(2, 70 / (3 * pixels)))
    scanner = side.with_changes(
        {"detectors": [*side.detectors, side.detectors[0].with_changes({"name": "row", "layout": row})]}
    )
    scan = scanner.acquire(disc(24, "delrin"), twin.Analytic(noise=False, scatter_points=512))
    result = method.reconstruct(scan, twin.Grid(shape=sides, spacing=[64 / side for side in sides]))
    assert mean_within(result.maps.density, 14) == pytest.approx(1.425, 0.06)


@settings(max_examples=6)
@given(st.integers(71, 131), st.integers(71, 131), st.integers(13, 40), st.integers(50, 83))
def test_double_arcs_through_a_disc(rows, columns, travel, radius):
    scanner = scanners.translational_compton(pixels=48, gap=10, travel=travel, largest_radius=radius)
    grid, phantom = twin.Grid(shape=(rows, columns), spacing=(40 / rows, 40 / columns)), disc(11, center=(3, -2, 0))
    operator = scanner.system_matrix(grid)
    exact = scanner.acquire(phantom, EXACT).counts["detector"].values.ravel() / scanner.sources[0].photons
    assert gap(operator @ phantom.truth(grid).density.values.ravel(), exact) < 0.025
    assert_adjoint(operator)


@settings(max_examples=6)
@given(st.integers(29, 53))
def test_arc_fourier_does_not_depend_on_the_size(pixels):
    def peak(across):
        scanner = scanners.translational_compton(
            pixels=across, gap=34 - across / 2, travel=150 + across, largest_radius=150 + across
        )
        return mean_within(ArcFourier().reconstruct(scanner.acquire(disc(8), EXACT)).maps.density, 5)

    assert peak(pixels) == pytest.approx(peak(48), 0.05)


@settings(max_examples=8)
@given(st.integers(2, 5), st.integers(5, 41), st.integers(97, 211), st.integers(17, 29))
def test_the_bragg_transform_of_a_level_profile(sources, columns, cells, energies):
    spectrum = twin.Spectrum.table(np.arange(1.0, energies + 1), np.ones(energies))
    changes = {"sources.spectrum": spectrum, "model.q_count": cells, "model.q_max": 3.0}
    scanner = scanners.bragg_scatter(sources=sources, columns=columns, bare=True).with_changes(changes)
    operator, x = scanner.system_matrix(), scanner.default_grid.axis("x")
    source, pixel = scanner.sources[0], scanner.detectors[0].layout.pixels
    incoming, outgoing = np.outer(x, (1, 0, 0)) - source.position, pixel.centers[:, None] - np.outer(x, (1, 0, 0))
    near, far = np.linalg.norm(incoming, axis=1), np.linalg.norm(outgoing, axis=2)
    cosines, slope = (incoming * outgoing).sum(axis=2) / (near * far), 75 / 820
    area = 600 / columns * 0.001 * 410 * (1 + slope**2) / slope
    fluence = source.photons / (np.radians(120) * near)
    expected = (fluence * area * pixel.areas[:, None] * 410 / far**3 * (1 + cosines**2) / 2).sum(axis=1)
    found = (operator @ np.ones(operator.shape[1])).reshape(sources, columns, -1)[0].sum(axis=1)
    np.testing.assert_allclose(found, expected, rtol=0.005)
    assert_adjoint(operator)


@pytest.mark.parametrize("method", [FTV(iterations=30), TwoDBSR()], ids=repr)
@settings(max_examples=3)
@given(st.integers(4, 7), st.integers(53, 67), st.integers(89, 113))
def test_bragg_methods_find_a_bars_place_and_peak(method, sources, columns, cells):
    scanner = scanners.bragg_scatter(sources=sources, columns=columns, bare=True)
    scanner = scanner.with_changes({"model.q_max": 0.6, "model.q_count": cells})
    bar = twin.Phantom([twin.Box(material="diamond", size=(30, 80, 40), center=(-60, 0, 0))])
    found = method.reconstruct(scanner.acquire(bar, EXACT)).maps.scatter.sum("y")
    assert float(found.sum("q").idxmax()) == pytest.approx(-60, abs=16)
    assert float(found.sum("x").idxmax()) == pytest.approx(3**0.5 / 2 / 3.567, abs=0.012)


@settings(max_examples=5)
@given(st.integers(1, 3), st.integers(3, 11), st.integers(19, 67), st.tuples(st.integers(5, 17), st.integers(3, 13)))
def test_coherent_scatter_against_the_engine(sources, depths, bins, sides):
    grid = twin.Grid(shape=(1, *sides), spacing=(100, 240 / sides[0], 400 / sides[1]))
    changes = {"motion.steps": 1, "grid": grid, "model.samples": 256, "model.q_bins": bins}
    scanner = scanners.diffraction_imaging(sources=sources, depths=depths).with_changes(changes)
    mist = twin.Phantom([twin.Box(material=twin.Material("water", 0.05), size=(400, 240, 100))])
    scan = scanner.acquire(mist, twin.Analytic(noise=False, scatter_points=6000))
    operator, counts, q = scanner.model.spectra(scan)
    assert (operator @ mist.scatter(grid, q).values.ravel()).sum() == pytest.approx(counts.sum(), 0.05)
    assert_adjoint(operator)
    laid_back = twin.BackProjection().reconstruct(scan).maps.scatter.sel(q=slice(0.1, 0.18))
    true = mist.materials[0].coherent_profile(laid_back.q.values) + mist.materials[0].incoherent_profile(
        laid_back.q.values
    )
    assert float(laid_back.where(laid_back > 0).mean()) == pytest.approx(true.mean(), 0.1)
