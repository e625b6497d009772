"""One contract for every reconstructor."""

import numpy as np
import pytest
from rigs import EXACT, WATER_60, bench, ct, disc, mean_within

import phantoms
import twin

GENERAL = ["cgls", "sirt", "mlem", "tv", "spde"]
pytestmark = pytest.mark.filterwarnings("ignore:SPDE is made for two")


@pytest.mark.parametrize("name", ["fbp", *GENERAL])
@pytest.mark.parametrize(
    ("beam", "scale", "magnification", "pixel"),
    [("parallel", 1, 2, 2.0), ("fan", 0.05, 8, 3.1), ("arc", 2, 1.3, 1.5), ("fan", 1, 3, 6.0)],
)
def test_water_is_water_at_any_pixel_size_and_magnification(name, beam, scale, magnification, pixel):
    scan = ct(beam, scale=scale, magnification=magnification).acquire(disc(60 * scale), EXACT)
    grid = twin.Grid(shape=(round(170 / pixel),) * 2, spacing=pixel * scale)
    image = twin.reconstructor(name).reconstruct(scan, grid).maps["attenuation"]
    assert mean_within(image, 45 * scale) == pytest.approx(WATER_60, 0.01)
    assert image.attrs == {"units": "1/mm", "energy_keV": pytest.approx(60)}


@pytest.mark.parametrize("name", ["fbp", *GENERAL])
@pytest.mark.parametrize("beam", ["parallel", "fan", "arc"])
def test_a_pin_comes_back_where_it_was_put(name, beam):
    scan = ct(beam, offset=(0, 5.3)).acquire(disc(5, center=(41, -23, 0)), EXACT)
    grid = twin.Grid(shape=(70, 80), spacing=(2.2, 2.0), center=(4, -6))
    image = twin.reconstructor(name).reconstruct(scan, grid).maps["attenuation"]
    pin = image.where(image > 0.1 * image.max(), 0)
    assert [float((pin * pin[dim]).sum() / pin.sum()) for dim in "xy"] == pytest.approx([41, -23], abs=0.15)


@pytest.mark.parametrize("name", ["fbp", *GENERAL])
def test_a_cone_beam_finds_a_ball(name):
    ball = twin.Phantom([twin.Sphere(material="water", radius=30, center=(20, -10, 8))])
    scan = ct(views=40, rows=28, columns=40).acquire(ball, twin.Analytic(noise=False, samples=4))
    image = twin.reconstructor(name).reconstruct(scan, twin.Grid(shape=(20, 28, 28), spacing=4.8)).maps["attenuation"]
    inner = np.sqrt((image.x - 20) ** 2 + (image.y + 10) ** 2 + (image.z - 8) ** 2) < 20
    assert float(image.where(inner).mean()) == pytest.approx(WATER_60, 0.02)
    solid = image.where(image > 0.002, 0)
    assert [float((solid * solid[dim]).sum() / solid.sum()) for dim in "xyz"] == pytest.approx([20, -10, 8], abs=0.3)


@pytest.mark.parametrize("name", ["fbp", *GENERAL])
def test_bad_readings_are_left_out(name):
    scanner = ct()
    counts = scanner.acquire(disc(), EXACT).counts["panel"].values.copy()
    counts[:, 0, 40], counts[7], counts[50, 0, 30:33] = 0, np.nan, (-5, np.inf, 0)
    scan = twin.Measurement(scanner=scanner, counts=counts)
    assert int(scan.starved["panel"].sum()) == 120 + 95 + 3
    image = twin.reconstructor(name).reconstruct(scan).maps["attenuation"]
    assert mean_within(image, 45) == pytest.approx(WATER_60, 0.01)


@pytest.mark.parametrize("name", GENERAL)
def test_history_and_callbacks(name):
    seen = []

    def watch(step):
        seen.append(step.maps["attenuation"])
        return step.number == 4

    result = twin.reconstructor(name).reconstruct(ct().acquire(disc(), seed=0), callback=watch)
    assert result.history.iteration.values.tolist() == [1, 2, 3, 4]
    assert result.history.residual[-1] < 0.3
    assert seen[-1].equals(result.maps["attenuation"])
    assert not seen[0].equals(seen[-1])


def test_progress_goes_to_standard_error(capsys):
    twin.CGLS(iterations=2, progress=True).reconstruct(ct().acquire(disc(), EXACT))
    printed = capsys.readouterr()
    assert ("CGLS" in printed.err, printed.out) == (True, "")


def test_cgls_reaches_the_least_squares_solution():
    scan, grid = ct(views=20, columns=24).acquire(disc(), seed=0), twin.Grid(shape=(8, 8), spacing=18.0)
    best = np.linalg.lstsq(
        scan.scanner.system_matrix(grid).to_sparse().toarray(), scan.line_integrals().values.ravel()
    )[0]
    np.testing.assert_allclose(
        twin.CGLS(iterations=300).reconstruct(scan, grid).maps["attenuation"].values.ravel(), best, atol=1e-6
    )


@pytest.mark.parametrize(("views", "photons"), [(14, 1e10), (120, 1e7)], ids=["few views", "low dose"])
def test_tv_beats_fbp_with_its_defaults(views, photons):
    scan = ct("parallel", views=views, arc_deg=180, photons=photons).acquire(phantoms.shepp_logan(180), seed=0)
    result = twin.TV().reconstruct(scan)
    assert result.maps["attenuation"].min() >= 0
    assert twin.score(result)["nmse"] < 0.5 * twin.score(twin.FBP().reconstruct(scan))["nmse"]


def test_tv_is_free_of_scale():
    images = []
    for scale in 1, 0.1:
        phantom = disc(60 * scale, twin.Material("water", 1 / scale))
        scan = ct(scale=scale, views=40, photons=1e8).acquire(phantom, EXACT)
        images.append(twin.TV(iterations=15).reconstruct(scan).maps["attenuation"].values * scale)
    np.testing.assert_allclose(*images, atol=2e-5)


def test_an_empty_scan_is_not_a_silent_image_of_zeros():
    with pytest.warns(twin.TwinWarning, match="Does the phantom lie in the beam"):
        twin.CGLS().reconstruct(
            ct().acquire(twin.Phantom([twin.Sphere(material="water", radius=5, center=(0, 0, 90))]), EXACT)
        )
    with pytest.raises(twin.DataError, match="No reading is usable"):
        twin.CGLS().reconstruct(twin.Measurement(scanner=ct(), counts=np.zeros((120, 96))))


@pytest.mark.parametrize(
    ("beam", "arc_deg", "offset"),
    [
        ("parallel", 180, 0),
        ("parallel", 250, 0),
        ("fan", 215, 0),
        ("arc", 215, 0),
        ("fan", -230, 0),
        ("fan", 540, 0),
        ("fan", 360, 150),
        ("parallel", 360, -70),
    ],
)
def test_fbp_counts_every_line_once(beam, arc_deg, offset):
    scan = ct(beam, views=240, arc_deg=arc_deg, offset=(0, offset)).acquire(disc(45, center=(25, 15, 0)), EXACT)
    image = twin.FBP().reconstruct(scan, twin.Grid(shape=(80, 80), spacing=2.0)).maps["attenuation"]
    inside = image.where(np.hypot(image.x - 25, image.y - 15) < 38)
    assert float(inside.mean()) == pytest.approx(WATER_60, 0.003)
    assert float(inside.std()) < 0.01 * WATER_60


def test_fbp_stacks_the_slices_of_a_belt():
    motion = [twin.Belt(steps=5, step=10), twin.Rotation(views=60)]
    short = twin.Phantom([twin.Cylinder(material="water", radius=50, height=28, center=(0, 0, 10))])
    image = twin.FBP().reconstruct(ct(motion=motion).acquire(short, EXACT)).maps["attenuation"]
    assert image.z.values.tolist() == [-20, -10, 0, 10, 20]
    assert [mean_within(each, 30) / WATER_60 for each in image] == pytest.approx([0, 0, 1, 1, 1], abs=0.01)


def test_cropping_one_side_of_the_detector_does_not_move_the_image():
    grid, phantom = twin.Grid(shape=(60, 60), spacing=2.0), disc(20, center=(15, 5, 0))
    whole, cropped = (
        ct(),
        ct().with_changes({"detectors.panel.layout.shape": (1, 86), "detectors.panel.layout.offset": (0, 20)}),
    )
    np.testing.assert_allclose(
        *(twin.FBP().reconstruct(each.acquire(phantom, EXACT), grid).maps["attenuation"] for each in (whole, cropped)),
        atol=3e-4,
    )


def test_fbp_says_what_it_needs():
    helix = ct(motion=twin.Together([twin.Rotation(views=40), twin.Belt(steps=40, step=1)]))
    with pytest.raises(twin.SettingError, match=r"helix.*cgls"):
        twin.FBP().reconstruct(helix.acquire(disc(), EXACT), twin.Grid(shape=(4, 16, 16), spacing=10))
    with pytest.raises(twin.SettingError, match="FBP needs"):
        twin.FBP().reconstruct(bench().acquire(disc(), EXACT))
    with pytest.warns(twin.TwinWarning, match="needs an arc of 207° here and has 120°"):
        twin.FBP().reconstruct(ct(arc_deg=120).acquire(disc(), EXACT))
    with pytest.warns(twin.TwinWarning, match="wider than the field of view"):
        twin.FBP().reconstruct(ct().acquire(disc(130), EXACT))


def test_a_users_own_reconstructor():
    class Lsqr(twin.Reconstructor):
        steps: int = twin.setting(15, doc="Iterations.", least=1)

        def solve(self, problem):
            from scipy.sparse.linalg import lsqr

            return np.column_stack([lsqr(problem.operator, data, iter_lim=self.steps)[0] for data in problem.data.T])

    assert mean_within(Lsqr().reconstruct(ct().acquire(disc(), EXACT)).maps["attenuation"], 45) == pytest.approx(
        WATER_60, 0.01
    )


def test_a_grid_smaller_than_the_object_is_named_unless_the_method_allows_it():
    scan, inner = ct(views=60).acquire(disc(40), twin.Analytic(noise=False)), twin.Grid(shape=(16, 16), spacing=2.5)
    with pytest.warns(twin.TwinWarning, match="rays that miss the grid"):
        twin.CGLS(iterations=1).reconstruct(scan, inner)
    assert float(twin.FBP().reconstruct(scan, inner).maps.attenuation.mean()) == pytest.approx(WATER_60, 0.01)
