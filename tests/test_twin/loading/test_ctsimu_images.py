"""A scenario's spectra, spots, detector and grey values, against closed forms."""

import numpy as np
import pytest
import tifffile
import xraylib
from scenarios import COLUMNS, PITCH_U, PITCH_V, ROWS, centroids, depths, layer, read, sample, value, vector
from scipy.stats import truncnorm

import twin

# So far off that the beam is even, and at right angles.
EVEN = {"samples": [], "geometry.detector.center.x": value(100, "m")}
SOLID_ANGLE, JOULES_PER_KEV = PITCH_U * PITCH_V / 1e10, 1.602176634e-16
SLAB = sample("xyz", 50, 0, 0, file="cube.stl", material_id="mix", scaling_factor=vector("rst", 2, 30, 30))
ABSOLUTE = {"source.spectrum.file": "lines.tsv", "detector.gray_value": {"factor": value(1e15, "1/J"), "offset": 100}}
ENERGIES, PHOTONS = np.array([40.0, 80]), np.array([3e12, 1e12])


def per_mm(formula, density, energies=ENERGIES):
    return np.array([xraylib.CS_Total_CP(formula, each) * density / 10 for each in energies])


def mix(energies=ENERGIES):
    return per_mm("Cu", 1, energies) + per_mm("SiO2", 3, energies)


def levels(folder, changes):
    (folder / "lines.tsv").write_text("# keV\tphotons\terror\n40\t3e12\t1\n80\t1e12\t1\n")
    return read(folder, EVEN | changes).images(noise=False).mean(axis=(1, 2), dtype=float)


def absolute(passing):
    return 100 + 1e15 * JOULES_PER_KEV * 0.05 * SOLID_ANGLE * (PHOTONS * ENERGIES * passing).sum()


def test_the_free_beam_falls_with_distance_and_slant(tmp_path):
    image = read(tmp_path, {"samples": [], "detector.gray_value.imin": 500}).images(noise=False)[0]
    u, v = (np.arange(COLUMNS) - 15.5) * PITCH_U, (np.arange(ROWS)[:, None] - 11.5) * PITCH_V
    falling = (200**2 + u**2 + v**2) ** -1.5
    assert image == pytest.approx(500 + 49500 * falling / falling.max(), abs=0.5)


def test_a_spectrum_file_is_behind_the_window_and_before_the_filters(tmp_path):
    changes = {"source.window": [layer("Al", 9)], "source.filters": [layer("mix", 1)], "samples": [SLAB]}
    changes["detector.filters.front"], changes["detector.window.front"] = [layer("Al", 2)], [layer("Al", 1)]
    expected = absolute(np.exp(-3 * mix() - 3 * per_mm("Al", 2.7)))
    assert levels(tmp_path, ABSOLUTE | changes) == pytest.approx(expected, rel=1e-4)


def test_a_scintillator_and_a_measured_efficiency(tmp_path):
    real = ABSOLUTE | {"detector.type": "real", "detector.scintillator": layer("mix", 0.2)}
    absorbed = [0.2 * xraylib.CS_Energy_CP("Cu", e) / 10 + 0.6 * xraylib.CS_Energy_CP("SiO2", e) / 10 for e in ENERGIES]
    assert levels(tmp_path, real) == pytest.approx(
        absolute(absorbed * -np.expm1(-0.2 * mix()) / (0.2 * mix())), rel=0.1
    )
    (tmp_path / "efficiency.csv").write_text("20,1\n100,0.2\n")
    real["detector.gray_value"] = real["detector.gray_value"] | {"efficiency_characteristics_file": "efficiency.csv"}
    assert levels(tmp_path, real) == pytest.approx(absolute(np.array([0.8, 0.4])), rel=1e-5)


def test_a_characteristic_goes_before_the_factor(tmp_path):
    (tmp_path / "curve.csv").write_text("0,7\n1e-12,1000\n")
    grey = ABSOLUTE["detector.gray_value"] | {"intensity_characteristics_file": "curve.csv"}
    expected = 7 + 993 * (absolute(1) - 100) / 1000
    assert levels(tmp_path, ABSOLUTE | {"detector.gray_value": grey}) == pytest.approx(expected, rel=1e-5)


def test_a_tube_keeps_its_recipe(tmp_path):
    target = {"material_id": "W", "angle": {"emission": value(20, "deg"), "incidence": value(70, "deg")}}
    changes = {"source.spectrum": None, "source.target": target, "source.window": [layer("Al", 2)]}
    changes |= {"materials.2": {"id": "W", "density": value(19300, "kg/m^3"), "composition": {"value": "W"}}}
    [source] = read(tmp_path, changes | {"acquisition.frame_average": 3}).scanner.sources
    assert (source.mas, source.spectrum.kvp, source.spectrum.anode_angle_deg) == pytest.approx((0.15, 60, 20))
    assert source.spectrum.filters["Al"] == pytest.approx(2, rel=1e-3)


def test_drifts_of_voltage_current_and_density(tmp_path):
    changes = {"source.voltage": value(60, "kV", [0, 30]), "source.current": value(100, "uA", {"file": "current.csv"})}
    changes |= {"samples": [SLAB], "materials.2.density": value(4, "g/cm^3", {"value": [0, 0.3], "unit": "relative"})}
    (tmp_path / "current.csv").write_text("# uA\n0\n-50\n-100\n10\n")
    energies = np.array([60.0, 70, 80, 90])
    expected = 50000 * energies / 60 * [1, 0.5, 0, 1.1] * np.exp(-2 * mix(energies) * [1, 1.1, 1.2, 1.3])
    assert levels(tmp_path, changes) == pytest.approx(expected, rel=1e-4)
    with pytest.warns(twin.TwinWarning, match=r"drift of source\.voltage; the drift of source\.current"):
        assert read(tmp_path, changes).scanner


def test_a_file_holds_until_the_next_one(tmp_path):
    (tmp_path / "half.tsv").write_text("40 1.5e12\n80 0.5e12\n")
    (tmp_path / "list.tsv").write_text("lines.tsv\nhalf.tsv\nlines.tsv\n")
    found = levels(tmp_path, {"source.spectrum.file": value("lines.tsv", None, {"file": "list.tsv"})})
    assert found == pytest.approx([50000, 50000, 25000, 50000], rel=1e-5)


def test_lag_and_a_choice_of_frames(tmp_path):
    changes = {"source.current": value(1, "mA", [0, -1, -1, -1]), "detector.image_lag": 0.1}
    assert levels(tmp_path, changes) == pytest.approx([50000, 5000, 500, 50], rel=1e-5)
    assert levels(tmp_path, changes | {"acquisition.frame_average": 2})[1:3] == pytest.approx([2750, 27.5], rel=1e-5)
    scenario = read(tmp_path, changes | {"detector.noise.snr_at_imax": 50})
    assert (scenario.images(seed=1, frames=[3, 1]) == scenario.images(seed=1)[[3, 1]]).all()


def test_noise_goes_with_the_signal_and_the_averaging(tmp_path):
    changes = EVEN | {"detector.rows": 100, "detector.columns": 100, "detector.noise.snr_at_imax": 100}
    changes |= {"source.current": value(1, "mA", [0, -0.75]), "acquisition.frame_average": 4, "detector.bit_depth": 16}
    images = (scenario := read(tmp_path, changes)).images(seed=0)
    assert images.mean(axis=(1, 2)) / images.std(axis=(1, 2)) == pytest.approx(
        200 * np.sqrt([1, 0.75, 0.5, 0.25]), rel=0.03
    )
    assert not (images % 1).any()
    assert (images != scenario.images(seed=1)).mean() > 0.9
    (tmp_path / "snr.csv").write_text("0,0\n100000,60\n")
    image = read(tmp_path, changes | {"detector.noise.noise_characteristics_file": "snr.csv"}).images(seed=0)[0]
    assert image.mean() / image.std() == pytest.approx(60, rel=0.03)


def test_saturation_bad_pixels_binning_and_correction(tmp_path):
    assert levels(tmp_path, {"detector.bit_depth": 12}) == pytest.approx(4095)
    stuck = np.full((ROWS, COLUMNS), -1, ">i2")
    stuck[1, 5] = 2000
    (tmp_path / "bad.raw").write_bytes(b"head" + stuck.tobytes())
    changes = {"detector.bad_pixel_map": {"file": "bad.raw", "type": "int16", "endian": "big", "headersize": 4}}
    image = read(tmp_path, EVEN | changes | {"acquisition.pixel_binning": {"u": 2, "v": 1}}).images(noise=False)[0]
    assert image.shape == (ROWS, COLUMNS // 2)
    assert image[1, 1:4] == pytest.approx([50000, 26000, 50000])
    changes = {"acquisition.flat_field.correction": True, "acquisition.dark_field.correction": True, "samples": []}
    assert read(tmp_path, changes | {"detector.gray_value.imin": 500}).images(noise=False) == pytest.approx(49500)


def spread(scenario):
    """The variance of the bead's shadow along u."""
    profile, u = depths(scenario)[0].sum(axis=0), np.arange(COLUMNS) * PITCH_U
    return np.cov(u, aweights=profile.clip(0), ddof=0)


@pytest.mark.parametrize(
    ("changes", "added"),
    [
        ({"source.spot.sigma": vector("uv", 2, 0.1)}, 4),
        ({"source.spot.size": vector("uv", 6, 1)}, 3),
        ({"source.spot": {"size": vector("uv", 6, 1), "sigma": vector("uv", 2, 2)}}, 4 * truncnorm(-1.5, 1.5).var()),
        ({"detector.unsharpness.mtf": "mtf.tsv"}, 4),
    ],
)
def test_blur_adds_its_variance(tmp_path, changes, added):
    frequencies = np.linspace(0, 0.3, 31)
    transfer = np.exp(-2 * (np.pi * 2 * frequencies) ** 2) * np.sinc(PITCH_U * frequencies)
    np.savetxt(tmp_path / "mtf.tsv", np.column_stack([frequencies, transfer]))
    one = {"acquisition.number_of_projections": 1, "samples": [sample("uvw", 0, 0, 0)]}
    assert spread(read(tmp_path, one | changes)) - spread(read(tmp_path, one)) == pytest.approx(added, rel=0.05)


@pytest.mark.parametrize("w", [1, -1])
def test_a_spots_picture_runs_along_u_and_v(tmp_path, w):
    picture = np.zeros((5, 10), np.float32)
    picture[0, 8] = 1  # 3.5 mm along u, and 2 mm against v
    tifffile.imwrite(tmp_path / "spot.tif", picture)
    changes = {"source.spot": {"size": vector("uv", 10, 5), "intensity_map": {"file": "spot.tif"}}}
    changes |= {
        "samples": [sample("uvw", 0, 0, 0)],
        "geometry.source.vector_w.x": w,
        "acquisition.number_of_projections": 1,
    }
    assert centroids(depths(read(tmp_path, changes)))[0] == pytest.approx([-3.5, 2 * w], abs=0.05)
