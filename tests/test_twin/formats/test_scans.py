"""Users' scans: HDF5 layouts, bare arrays, the rotation axis, and calibration."""

import warnings

import attrs
import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import EXACT, WATER_60, ct, disc, mean_within, random_phantom
from skimage.filters import threshold_otsu
from skimage.io import imread

import phantoms
import scanners
import twin

ROD = disc(30, center=(35, -10, 0))
GRID = twin.Grid(shape=(48, 48), spacing=4.0)


def frames(beam="parallel", arc_deg=180):
    """Raw frames with an uneven gain and a dark current, and the axis on column 47.5 − 3.25."""
    pitch = 2.0 if beam == "parallel" else 4.0
    scan = ct(beam, views=90, arc_deg=arc_deg, rows=2, offset=(0, 3.25 * pitch)).acquire(ROD, EXACT)
    gain = np.random.default_rng(0).uniform(2e4, 4e4, (2, 96))
    data = (scan.counts["panel"] / scan.air["panel"]).values * gain + 100
    return data.astype(">u2"), np.stack([gain + 90, gain + 110]), np.full((3, 2, 96), 100), scan.counts["panel"].view


def assert_shows_the_rod(scan):
    image = twin.FBP().reconstruct(scan).maps.attenuation
    assert mean_within(image, 20, (35, -10)) == pytest.approx(WATER_60, 0.01)
    assert abs(mean_within(image, 20, (-35, 10))) < 0.01 * WATER_60
    assert twin.find_axis(scan) == pytest.approx(44.25, abs=0.15)


def put(file, name, value, units=None, **more):
    file.create_dataset(name, data=value).attrs.update(more | ({"units": units} if units else {}))


@pytest.mark.parametrize("order", ["theta:y:x", "y:theta:x"])
def test_data_exchange(tmp_path, order):
    *images, angles = frames()
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        for name, image in zip(("data", "data_white", "data_dark"), images, strict=True):
            put(file, f"exchange/{name}", image if order[0] == "t" else image.swapaxes(0, 1), axes=order)
        put(file, "exchange/theta", np.radians(angles), "radians")
        put(file, "measurement/instrument/detector/pixel_size_x", 2000, "µm")
    assert_shows_the_rod(twin.load(tmp_path / "scan.h5"))
    assert_shows_the_rod(upper := twin.load(tmp_path / "scan.h5", rows=(1, 2)))
    assert (upper.counts["panel"].row.item(), upper.scanner.grid.center[2]) == (1, 1)
    with pytest.raises(twin.SettingError, match="Did you mean 'pixel_size'"):
        twin.load(tmp_path / "scan.h5", pixelsize=1)


@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_nxtomo_with_linked_frames(tmp_path, beam):
    data, flats, darks, angles = frames(beam, 360)
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["all"] = np.concatenate([darks, flats[:1], data, 0 * data[:1], flats[1:]])
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["entry/definition"] = "NXtomo"
        file["entry/instrument/detector/data"] = h5py.ExternalLink("/elsewhere/frames.h5", "all")
        file["entry/instrument/detector/image_key"] = [2, 2, 2, 1, *[0] * 90, 3, 1]
        put(file, "entry/sample/rotation_angle", [0] * 4 + [*angles.values, 0, 0], "degree")
        put(file, "entry/instrument/detector/x_pixel_size", [2e-3 if beam == "parallel" else 4e-3], "m")
        if beam == "fan":
            put(file, "entry/instrument/detector/distance", 40, "cm")
            put(file, "entry/instrument/source/distance", -400, "mm")
    assert_shows_the_rod(twin.load(tmp_path / "scan.nxs"))
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(twin.FileError, match=r"link to all in the file '/elsewhere/frames.h5', which is missing"):
        twin.load(tmp_path / "scan.nxs")


def test_a_virtual_dataset_with_a_missing_part(tmp_path):
    layout = h5py.VirtualLayout((4, 2, 8), "f4")
    layout[:] = h5py.VirtualSource("gone.h5", "data", (4, 2, 8))
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
    with pytest.raises(twin.FileError, match=r"'gone.h5', which is missing"):
        twin.load(tmp_path / "scan.h5")


def test_the_measured_tooth(data):
    with pytest.warns(twin.TwinWarning, match="no pixel size.*pixel_size="):
        scan = twin.load(data / "ct" / "tooth.h5")
    assert twin.find_axis(scan) == pytest.approx(296, abs=1)
    assert scan.counts["panel"].column.values[296] == pytest.approx(0, abs=1)
    with pytest.raises(twin.FileError, match=r"pco1-24888.hdf', which is missing"):
        twin.load(data / "ct" / "nxtomo_i13_24888_no_frames.nxs")


def test_sixty_degrees_match_the_full_scans_segmentation(data):
    scan = twin.load(data / "ct" / "htc2022_ta_sparse_example.mat")
    grid = twin.Grid(shape=(128, 128), spacing=4 * 0.14832)
    image = scan.scanner.reconstructor().reconstruct(scan, grid).maps.attenuation.values
    truth = (
        imread(data / "ct" / "htc2022_ta_full_recon_fbp_seg.png")[::-1].reshape(128, 4, 128, 4).mean(axis=(1, 3)) > 0.5
    )
    found = image > threshold_otsu(image)
    turned = [np.rot90(each, turns) for each in (found, found[::-1]) for turns in range(4)]
    matches = [np.corrcoef(each.ravel(), truth.ravel())[0, 1] for each in turned]
    assert matches[0] > max(0.7, *matches[1:])


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.floats(-9, 9), st.sampled_from([("parallel", 180), ("parallel", 360), ("fan", 360)]))
def test_the_axis_of_any_object(seed, shift, geometry):
    beam, arc = geometry
    scanner = ct(beam, arc_deg=arc, views=180, offset=(0, shift * (2 if beam == "parallel" else 4)))
    phantom = twin.Phantom(
        [*random_phantom(np.random.default_rng(seed), 50).shapes, *disc(9, "pvc", (30, 9, 0)).shapes]
    )
    assert twin.find_axis(scanner.acquire(phantom, seed=seed)) == pytest.approx(47.5 - shift, abs=0.3)


def test_a_short_arc_has_no_axis():
    with pytest.raises(twin.DataError, match="needs 180°"):
        twin.find_axis(ct("parallel", views=20, arc_deg=60).acquire(ROD, EXACT))


def test_arrays_with_a_scanners_toml(tmp_path):
    data, flats, darks, _ = frames()
    ct("parallel", views=90, arc_deg=180, rows=2, offset=(0, 6.5)).save(scanner := tmp_path / "scanner.toml")
    tifffile.imwrite(tmp_path / "stack.tif", data)
    np.save(tmp_path / "flats.npy", flats)
    for index, image in enumerate(data):
        (tmp_path / "folder").mkdir(exist_ok=True)
        tifffile.imwrite(tmp_path / "folder" / f"view{index}.tif", image)
        tifffile.imwrite(tmp_path / "pages.tif", image, append=True)
    for name in "stack.tif", "folder", "pages.tif":
        assert_shows_the_rod(twin.load(tmp_path / name, scanner=scanner, air=tmp_path / "flats.npy", dark=darks))
    depth = np.log((flats.mean(axis=0) - 100) / (data - 100))
    depth[3, 0, :5] = np.nan
    np.save(tmp_path / "depth.npy", depth)
    with pytest.warns(twin.TwinWarning, match="5 readings .* masked"):
        assert_shows_the_rod(twin.load(tmp_path / "depth.npy", scanner=scanner, values="line_integrals"))
    np.save(tmp_path / "turned.npy", data.T)
    for name, options, message in (
        ("stack.tif", {}, "give scanner="),
        ("stack.tif", {"scanner": scanner}, "say what it holds"),
        ("turned.npy", {"scanner": scanner, "air": 1}, r"\(view, row, column\).*transposed"),
    ):
        with pytest.raises(twin.TwinError, match=message):
            twin.load(tmp_path / name, **options)


FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "integers": lambda array: array.astype(np.uint32),
    "big-endian": lambda array: array.astype(">f8"),
    "big-endian integers": lambda array: array.astype(">i4"),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_an_array_changes_nothing(form):
    scanner = ct(views=24, columns=32)
    counts = scanner.acquire(ROD, seed=0).counts["panel"].values
    labels = np.arange(24.0).reshape(2, 3, 4) % 3
    matrix = scanner.system_matrix(GRID)

    def results(shaped):
        given = [shaped(each) for each in (counts, labels, np.arange(GRID.size) % 7.0, np.array([30.0, 60]))]
        for each in given:
            each.flags.writeable = False
        scan = twin.Measurement(scanner=scanner, counts=given[0])
        voxels = twin.Phantom([twin.Voxels(indices=given[1], materials=["air", "water", "bone"], spacing=20)])
        return [
            *(twin.reconstructor(name).reconstruct(scan, GRID).maps.attenuation for name in ("fbp", "cgls")),
            scanner.acquire(voxels, EXACT).counts["panel"],
            matrix @ given[2],
            twin.Spectrum.table(given[3], given[3]).weights,
        ]

    for found, expected in zip(results(FORMS[form]), results(np.array), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_bad_readings_are_masked_and_counted():
    counts = (scan := ct().acquire(ROD, seed=0)).counts["panel"].values.copy()
    counts[5, 0, 40:44] = 0, -3, np.nan, np.inf
    before, spoilt = counts.copy(), twin.Measurement(scanner=scan.scanner, counts=counts)
    assert spoilt.masked == {"panel": 4}
    for name in "fbp", "cgls", "tv":
        image = twin.reconstructor(name).reconstruct(spoilt, GRID).maps.attenuation
        assert mean_within(image, 20, (35, -10)) == pytest.approx(WATER_60, 0.02)
    np.testing.assert_array_equal(counts, before)


TUBE = {"sources.spectrum": twin.Spectrum.tube(80, filters={"Al": 2.0})}
TRUE = {"detectors.layout.offset.1": 3.0, "sources.photons": 1.3e9, "sources.spectrum.filters.Al": 3.2}


def test_calibration_finds_offset_flux_and_filter(tmp_path):
    nominal = ct(views=12, columns=48).with_changes(TUBE)
    scan = twin.Measurement(
        scanner=nominal, counts=nominal.with_changes(TRUE).acquire(ROD, seed=0).counts["panel"].values
    )
    found = twin.calibrate(scan, ROD, list(TRUE))
    for path, (value, error) in found.values.items():
        assert abs(value - TRUE[path]) < 4 * error < 0.1 * TRUE[path]
    assert found.rms == pytest.approx(1, 0.1)
    assert found.rms_before > 10
    assert found.scanner.sources[0].photons == found.values["sources.photons"].value
    found.draw(tmp_path / "residual.png")
    assert (tmp_path / "residual.png").stat().st_size > 10_000
    with pytest.raises(twin.DataError, match=r"does not determine sources.photons.*true scale"):
        twin.calibrate(attrs.evolve(scan, absolute=False), ROD, ["sources.photons", "phantom.shapes.radius"])
    with pytest.raises(twin.SettingError, match="not one number"):
        twin.calibrate(scan, ROD, ["detectors.layout.offset"])


@pytest.mark.parametrize(
    ("motion", "by_source"),
    [
        ([twin.Rotation(views=3), twin.Sweep(steps=5, step_deg=0.3)], False),
        (twin.Together([twin.Rotation(views=6), twin.SwitchedSources()]), False),
        (twin.Together([twin.Rotation(views=6), twin.SwitchedSources()]), True),
        ([twin.SwitchedSources(dim="kv", order=["high", "low"]), twin.Rotation(views=3)], False),
    ],
)
def test_each_beam_keeps_its_own_flat_field(tmp_path, motion, by_source):
    scanner = scanners.dual_energy_ct("fan", views=3, columns=16).with_changes({"motion": motion})
    scan = scanner.acquire(phantoms.water_cylinder(), twin.Analytic(noise=False))
    air = scan.air["panel"].values
    np.save(tmp_path / "counts.npy", scan.counts["panel"].values)
    with warnings.catch_warnings(action="ignore"):  # a swept beam leaves some pixels dark
        again = twin.load(tmp_path / "counts.npy", scanner=scanner, air=air[:2] if by_source else air)
    np.testing.assert_allclose(again.line_integrals(), scan.line_integrals(), atol=1e-9)


def test_labels_in_another_order_are_followed():
    scan = scanners.dual_energy_ct(views=5, columns=16).acquire(phantoms.luggage(), seed=0)
    shuffled = scan.counts["panel"].sortby("source").isel(view=[2, 0, 4, 1, 3])
    again = twin.Measurement(scanner=scan.scanner, counts=shuffled)
    np.testing.assert_array_equal(again.counts["panel"], scan.counts["panel"])


def test_another_twin_takes_the_readings_as_they_lie_and_models_its_own_air(tmp_path):
    scan = scanners.dual_energy_ct(views=5, columns=16).acquire(phantoms.luggage(), seed=0)
    other = scan.scanner.with_changes({"sources.low.name": "high", "sources.high.name": "low", "sources.mas": 1})
    twin.Measurement(scanner=scan.scanner, counts=scan.counts).save(tmp_path / "scan.h5")
    moved = twin.load(tmp_path / "scan.h5", scanner=other)
    np.testing.assert_array_equal(moved.counts["panel"], scan.counts["panel"])
    np.testing.assert_allclose(moved.air["panel"], other.acquire(twin.Phantom([]), seed=0).air["panel"])
    np.testing.assert_array_equal(scan.with_scanner(other).air["panel"], scan.air["panel"])


def test_masks_count_and_slips_are_refused():
    scanner = scanners.dual_energy_ct(detector="sandwich", views=2, columns=4)
    counts = np.ma.masked_equal(np.arange(1e4, 1e4 + 16).reshape(2, 4, 2), 1e4)
    assert twin.Measurement(scanner=scanner, counts=counts).masked == {"panel": 1}
    for slip, words in (
        ({"engine": "my lab"}, "of a simulated scan"),
        ({"phantom": "water_cylinder"}, "expected a Phantom"),
    ):
        with pytest.raises(twin.SettingError, match=words):
            twin.Measurement(scanner=scanner, counts=counts, **slip)
