import numpy as np
import pytest
from direct_sums import arc_sum
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import EXACT, disc, mean_within
from scipy import ndimage

import phantoms
import scanners
import twin
from scanners.translational import ArcFourier, DoubleArcs
from scanners.translational.arcs import arcs
from scanners.translational.sine_sums import SineSums
from twin.reconstruct import one_sided

SMALL = scanners.translational_compton(pixels=48, gap=10)
RODS = twin.Phantom([disc(r, center=(x, y, 0)).shapes[0] for x, y, r in ((-10, 10, 6), (9, -4, 8), (-8, -14, 4))])


def integrals(scanner, phantom):
    return scanner.acquire(phantom, EXACT).counts["detector"].values.ravel() / scanner.sources[0].photons


def test_the_defaults_are_the_papers_experiment():
    scanner = scanners.translational_compton()
    geometry = arcs(scanner)
    assert (scanner.grid.shape, geometry.half_spacing, scanner.detectors[0].layout.center[1]) == (
        (256, 256),
        1,
        128 + 51,
    )
    np.testing.assert_allclose(geometry.radii, np.arange(768, 1, -1), atol=1e-3)
    np.testing.assert_allclose(geometry.positions, np.arange(-768, 769), atol=1e-9)


@settings(max_examples=6)
@given(st.floats(-10, 10), st.floats(-10, 10), st.floats(8, 13), st.floats(2, 40), st.sampled_from([0.7, 1.0, 2.5]))
def test_the_operator_against_arc_lengths_through_a_disc(x, y, radius, spacing, step):
    scanner = scanners.translational_compton(
        pixels=48, gap=10, spacing=spacing, step=step, travel=30, largest_radius=70
    )
    A, phantom = (
        scanner.system_matrix(scanner.grid.with_changes({"shape": (160, 160), "spacing": 0.3})),
        disc(radius, center=(x, y, 0)),
    )
    exact = integrals(scanner, phantom)
    assert np.linalg.norm(A @ phantom.truth(A.grid).density.values.ravel() - exact) < 0.015 * np.linalg.norm(exact)


def test_the_closed_form_against_points_along_one_arc():
    geometry, angles = arcs(SMALL), np.linspace(0, np.pi, 200_001)
    radius, position = geometry.radii[100], geometry.positions[190]
    lengths = [
        (
            RODS.locate(
                np.column_stack(
                    [
                        position + side * (radius**2 - 1) ** 0.5 + radius * np.cos(angles),
                        35 - radius * np.sin(angles),
                        0 * angles,
                    ]
                )
            )[0]
            >= 0
        ).mean()
        * np.pi
        * radius
        for side in (-1, 1)
    ]
    assert integrals(SMALL, RODS).reshape(-1, len(geometry.radii))[190, 100] == pytest.approx(sum(lengths), 1e-3)
    assert sum(lengths) > 5


def test_sine_sums_against_the_sines_themselves():
    random = np.random.default_rng(0)
    weights, near, far = random.uniform(0, 3, (3, 11, 150))  # no size is a whole number of the kernel's pieces
    weights[:4, :70], weights[4:8] = 0, 0
    values, k = random.standard_normal((150, 2 * 37)).view(complex), np.arange(37)
    matrices = weights[..., None] * (np.sin(k * near[..., None]) - np.sin(k * far[..., None]))
    np.testing.assert_allclose(SineSums(weights, near, far)(values), (matrices * values).sum(axis=1), atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"pixels": 45, "gap": 10, "rotated_scan": True, "step": 2.5}])
def test_adjoint(options):
    A, random = scanners.translational_compton(**options).system_matrix(), np.random.default_rng(0)
    for dtype, tolerance in (np.float64, 1e-11), (np.float32, 1e-4):
        x, y = (random.standard_normal(size).astype(dtype) for size in A.shape[::-1])
        assert (A @ x).astype(float) @ y == pytest.approx((A.T @ y).astype(float) @ x, tolerance)


def test_it_equals_the_direct_sum():
    A, image = SMALL.system_matrix(), RODS.truth(SMALL.grid).density.values
    direct = arc_sum(A, image)
    assert np.linalg.norm(A @ image.ravel() - direct) < 0.015 * np.linalg.norm(direct)


def test_shapes_without_a_closed_form():
    nearly_round = RODS.with_changes({"shapes.0.radius": (6, 6.0001)})
    exact = integrals(SMALL, RODS)
    assert np.linalg.norm(integrals(SMALL, nearly_round) - exact) < 0.005 * np.linalg.norm(exact)


def ripple(x, y):
    """Twelve pixels a period, in directions that the arcs touch."""
    return np.exp(-(x**2 + y**2) / 128) * np.cos(0.5 * y + 0.15 * x)


def ripple_integrals(scanner):
    """(positions, radii), by the midpoint rule on the formula itself."""
    geometry = arcs(scanner)
    out = np.zeros((len(geometry.positions), len(geometry.radii)))
    for arc, radius in enumerate(geometry.radii):
        angles = np.arange(0.5, np.pi * radius) / radius
        angles = angles[np.abs(geometry.passes[0, 1, 3] - radius * np.sin(angles)) < 24]
        for shift in np.array([-1, 1]) * np.sqrt(radius**2 - geometry.half_spacing**2):
            x = geometry.positions[:, None] + shift + radius * np.cos(angles)
            near = (np.abs(x) < 24).any(axis=1)
            out[near, arc] += ripple(x[near], geometry.passes[0, 1, 3] - radius * np.sin(angles)).sum(axis=1)
    return out


@pytest.mark.parametrize("spacing", [2, 20])
def test_arc_fourier_has_unit_gain_in_visible_directions(spacing):
    scanner = scanners.translational_compton(pixels=48, gap=10, spacing=spacing, travel=250, largest_radius=250)
    pattern, exact = ripple(*scanner.grid.points().T[:2]), ripple_integrals(scanner).ravel()
    projected = scanner.system_matrix() @ pattern

    def gain(data):
        scan = twin.Measurement(scanner=scanner, counts=data.reshape(501, -1) * scanner.sources[0].photons)
        return ArcFourier().reconstruct(scan).maps["density"].values.ravel() @ pattern / (pattern @ pattern)

    # The operator and the back projection each interpolate linearly once, and the regularised division loses ε.
    interpolation = 1 - (0.5**2 + 0.15**2) / 12
    assert projected @ exact / (exact @ exact) == pytest.approx(interpolation, abs=0.01)
    assert gain(exact) == pytest.approx(interpolation * 0.99, abs=0.01)
    assert gain(projected) == pytest.approx(1, abs=0.08)


def test_iterative_methods_remove_the_shadows():
    scan = SMALL.acquire(RODS, seed=0)
    direct, iterative = ArcFourier().reconstruct(scan), SMALL.reconstructor().reconstruct(scan)
    assert twin.score(iterative)["nmse"] < twin.score(direct)["nmse"] / 5
    for method in "sirt", "mlem":
        assert twin.score(twin.reconstructor(method, iterations=40).reconstruct(scan))["nmse"] < 0.3


def test_a_second_scan_removes_shadows():
    scan = SMALL.acquire(RODS, seed=0)
    twice = scanners.translational_compton(pixels=48, gap=10, rotated_scan=True).acquire(RODS, seed=0)
    assert twin.score(twin.CGLS().reconstruct(twice))["nmse"] < 0.7 * twin.score(twin.CGLS().reconstruct(scan))["nmse"]


def test_monte_carlo_gives_the_weighted_arc_integrals():
    scanner = scanners.translational_compton(physical=True, pixels=24, step=30).with_changes(
        {"detectors.response.bins": 12}
    )
    thin = twin.Material("water", 0.01)
    phantom = twin.Phantom([disc(16, thin, (4, -2, 0)).shapes[0]])
    simulated = (
        scanner.acquire(phantom, twin.MonteCarlo(histories=2 * 10**6, max_scatters=1, noise=False), seed=0)
        .counts["detector"]
        .values.ravel()
    )
    grid = twin.Grid(shape=(48, 48), spacing=1.0)
    weighted = scanner.system_matrix(grid) @ phantom.truth(grid).density.values.ravel()
    assert simulated.sum() == pytest.approx(weighted.sum(), 0.03)
    assert np.linalg.norm(simulated - weighted) < 0.03 * np.linalg.norm(weighted)


def test_arc_fourier_finds_in_counts_what_it_finds_in_bare_integrals():
    """Without attenuation, Doppler broadening and escape to the side, only the weights differ. They are divided out."""
    scanner = scanners.translational_compton(physical=True, pixels=24, spacing=200, gap=20, travel=160).with_changes(
        {
            "detectors.response.edges": (185, 245),
            "detectors.response.bins": 40,
            "detectors.response.sensor.wide_slab": True,
            "detectors.layout.pitch": 8,
            "sources.collimator.thickness_deg": 1,
        }
    )
    bare = scanner.with_changes(
        {"model": DoubleArcs(), "detectors.response": twin.BinnedCounter(edges=(185, 245), bins=40)}
    )
    thin = disc(12, twin.Material("water", 0.01), (4, -2, 0))
    expected = ArcFourier(epsilon=0.1).reconstruct(bare.acquire(thin, EXACT)).maps["density"]
    with pytest.warns(twin.TwinWarning, match="densities are far too low"):
        found = ArcFourier().reconstruct(
            scanner.acquire(thin, twin.Analytic(noise=False, doppler=False, scatter_points=512))
        )
    assert mean_within(found.maps["density"], 8, (4, -2)) == pytest.approx(mean_within(expected, 8, (4, -2)), 0.1)
    assert np.corrcoef(found.maps["density"].values.ravel(), expected.values.ravel())[0, 1] > 0.9


def test_the_physical_twin_in_two_and_three_dimensions():
    scanner = scanners.translational_compton(physical=True, pixels=20, step=8, travel=120)
    ball = twin.Phantom([twin.Sphere(material="water", radius=11, center=(4, 3, 3))])
    scan = scanner.acquire(ball, twin.Analytic(scatter_points=512), seed=0)
    assert mean_within(scanner.reconstructor().reconstruct(scan).maps["density"], 6, (4, 3)) == pytest.approx(1, 0.2)
    with pytest.warns(twin.TwinWarning, match="densities are far too low"):
        blurred = ndimage.gaussian_filter(ArcFourier().reconstruct(scan).maps["density"].values, 2)
    assert np.abs(np.subtract(np.unravel_index(blurred.argmax(), blurred.shape), (11, 11.5))).max() < 3
    planes = scanner.with_changes({"motion": [twin.Belt(steps=7, step=6), scanner.motion]})
    result = twin.MLEM(iterations=30).reconstruct(
        planes.acquire(ball, twin.Analytic(scatter_points=256), seed=0), twin.Grid(shape=(6, 8, 8), spacing=5.0)
    )
    density = result.maps["density"]
    assert [float((density * density[dim]).sum() / density.sum()) for dim in "xyz"] == pytest.approx([4, 3, 3], abs=1.5)


def test_derenzo_fits_its_square():
    pattern = phantoms.derenzo()
    assert np.abs(pattern.bounds[:, :2]).max() < 128
    assert len({shape.radius for shape in pattern.shapes}) == 6


def test_a_grid_too_fine_for_the_memory_is_refused(monkeypatch):
    monkeypatch.setenv("TWIN_MEMORY_GB", "0.1")
    with pytest.raises(twin.TooLargeError, match="coarser grid"):
        SMALL.system_matrix(twin.Grid(shape=(2, 200), spacing=0.01))


def test_refusals():
    with pytest.raises(twin.SettingError, match="crosses the detector's line"):
        SMALL.acquire(disc(8, center=(0, 27, 0)).with_changes({"shapes.0.radius": 7.5, "shapes.0.center.0": 400}))
    with pytest.raises(twin.SettingError, match="Compton range"):
        SMALL.with_changes({"detectors.response.edges": (100, 150, 200)}).acquire(RODS)
    with pytest.raises(twin.SettingError, match="grid crosses"):
        SMALL.system_matrix(twin.Grid(shape=(100, 100), spacing=1.0))
    with pytest.raises(twin.SettingError, match="one energy"):
        SMALL.with_changes({"sources.spectrum": twin.Spectrum.table([500, 662], [1, 1])}).system_matrix()
    with pytest.raises(twin.DataError, match="real physics"):
        ArcFourier().reconstruct(SMALL.acquire(RODS, twin.MonteCarlo(histories=2000, noise=False), seed=0))


def test_one_sided_finds_a_deep_rod_beside_a_near_one():
    changes = {"detectors.response.edges": (170, 260), "detectors.response.bins": 45, "sources.photons": 1e10}
    scanner = scanners.translational_compton(physical=True, pixels=20, spacing=400, gap=10, step=6, travel=150)
    scanner = scanner.with_changes(changes | {"grid.spacing": 2.0, "detectors.layout.pitch": (24, 4)})
    rods = [
        twin.Cylinder(material=name, radius=7, height=60, center=(x, y, 0), label=name)
        for name, x, y in (("water", -9, 10), ("delrin", 8, -9))
    ]
    scan = scanner.acquire(twin.Phantom(rods), twin.Analytic(scatter_points=1024), seed=0)
    result = twin.OneSided().reconstruct(scan)
    assert twin.score(result)["nmse"] < 0.15
    for rod in rods:
        assert mean_within(result.maps["density"], 5, rod.center[:2]) == pytest.approx(rod.material.density, rel=0.15)


def test_the_physical_presets_photons_are_those_of_its_source():
    """Cs-137 gives 0.851 photons of 662 keV a decay, into all directions."""
    for options in {}, {"spacing": 600, "step": 1, "travel": 30}:
        scanner = scanners.translational_compton(physical=True, **options)
        source = scanner.sources[0]
        decays = (
            source.photons * 4 * np.pi / source.collimator.size / 0.851 / np.exp(-twin.Material("Pb").attenuation(662))
        )
        assert decays / scanner.exposure_time == pytest.approx(100e9, rel=0.03)


def test_the_dense_scatter_matrix_equals_the_operator():
    scanner = scanners.translational_compton(physical=True, pixels=5, step=8)
    second = twin.Detector(
        name="second",
        layout=twin.Panel(center=(20, 20, 0), shape=(1, 3), pitch=9),
        response=twin.response("czt", bins=3),
    )
    scanner = scanner.with_changes(
        {"detectors": [*scanner.detectors, second], "sources.spectrum": twin.Spectrum.table([150, 662], [1, 1])}
    )
    at, direction = (
        scanner.model.forward_map(scanner).linearised(np.random.default_rng(0).uniform(0, 0.05, (25, 2))),
        np.array([0.1, 1]),
    )
    np.testing.assert_allclose(at.dense(direction), at.jacobian(direction, attenuating=False) @ np.eye(25), rtol=1e-9)


def test_the_recommended_method_on_monte_carlo_data_with_and_without_its_matrix(monkeypatch):
    monkeypatch.setattr(one_sided, "_HISTORIES", 10**5)
    scanner = scanners.translational_compton(physical=True, pixels=14, step=8, travel=64).with_changes(
        {"detectors.response.bins": 30}
    )
    scan = scanner.acquire(disc(9, "aluminium", (2, -2, 0)), twin.MonteCarlo(histories=10**6, noise=False), seed=0)
    for room in 1e9, 0:
        monkeypatch.setattr(one_sided, "_DENSE_BYTES", room)
        result = scanner.reconstructor(iterations=60).reconstruct(scan)
        assert result.history.sizes["iteration"] < 15
        assert twin.score(result)["nmse"] < 0.15
        assert mean_within(result.maps["density"], 9, (2, -2)) == pytest.approx(2.7, rel=0.15)
