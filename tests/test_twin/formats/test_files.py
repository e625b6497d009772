import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from rigs import ct, disc, mean_within, random_phantom, random_scanner

import phantoms
import scanners
import twin
from twin.formats import native

VOXELS = twin.Phantom(
    [
        twin.Voxels(
            indices=np.eye(3, dtype=np.uint8)[None],
            materials=["air", "bone"],
            spacing=1,
            density=np.full((1, 3, 3), 0.1),
        )
    ]
)


@pytest.mark.parametrize("suffix", ["toml", "twin.h5"])
@given(seed=st.integers(0, 10**6))
def test_random_descriptions_round_trip(tmp_path, suffix, seed):
    random = np.random.default_rng(seed)
    for item in random_scanner(random), random_phantom(random):
        item.save(tmp_path / f"item.{suffix}")
        assert twin.load(tmp_path / f"item.{suffix}") == item


@pytest.mark.parametrize("suffix", ["toml", "twin.h5"])
@pytest.mark.parametrize(
    "item",
    [
        *(scanners.dual_energy_ct(detector=kind) for kind in ("integrating", "sandwich", "counting")),
        *(getattr(scanners, name)() for name in scanners.__all__),
        scanners.translational_compton(physical=True),
        *(getattr(phantoms, name)() for name in phantoms.__all__),
        VOXELS,
        twin.Phantom([]),
    ],
    ids=lambda item: type(item).__name__,
)
def test_presets_round_trip(tmp_path, suffix, item):
    item.save(tmp_path / f"item.{suffix}")
    assert twin.load(tmp_path / f"item.{suffix}") == item


def test_results_round_trip(tmp_path):
    scan = scanners.dual_energy_ct(views=20, columns=32).acquire(phantoms.water_cylinder(), seed=7)
    result = twin.CGLS(iterations=3).reconstruct(scan)
    scan.save(tmp_path / "scan.h5")
    result.save(tmp_path / "result.h5")
    scan_again, result_again = twin.load(tmp_path / "scan.h5"), twin.load(tmp_path / "result.h5")
    xr.testing.assert_identical(scan_again.counts["panel"], scan.counts["panel"])
    xr.testing.assert_identical(scan_again.air["panel"], scan.air["panel"])
    xr.testing.assert_identical(result_again.maps, result.maps)
    xr.testing.assert_identical(result_again.history, result.history)
    assert (scan_again.scanner, scan_again.phantom, scan_again.engine, scan_again.seed) == (
        scan.scanner,
        scan.phantom,
        scan.engine,
        7,
    )
    assert (result_again.grid, result_again.method, result_again.seed) == (result.grid, result.method, 7)
    with h5py.File(tmp_path / "result.h5") as file:
        image = file["maps/compton"]
        assert ([axis.label for axis in image.dims], image.attrs["units"]) == (["y", "x"], "1/mm")
        np.testing.assert_array_equal(image.dims[1][0], result.maps.x)


def test_a_hand_written_scanner(tmp_path):
    (tmp_path / "mine.toml").write_text(
        """
        [[sources]]
        position = [0, -500, 0]
        photons = 1e6
        spectrum = { type = "LineSpectrum", energy = 60 }
        collimator = { type = "fanbeam", opening_deg = 30, thickness_deg = 0.5 }
        [[detectors]]
        layout = { type = "Panel", center = [0, 500, 0], shape = [1, 64], pitch = 2 }
        """,
        encoding="utf-16",
    )
    assert twin.load(tmp_path / "mine.toml").sources[0].collimator == twin.FanBeam(opening_deg=30, thickness_deg=0.5)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    scan = ct(views=4).acquire(disc(), seed=0)
    scan.save(tmp_path / "scan.h5")
    before = (tmp_path / "scan.h5").read_bytes()

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(native, "write_arrays", full_disk)
    with pytest.raises(twin.FileError, match="No space left"):
        scan.save(tmp_path / "scan.h5")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_bad_files(tmp_path):
    path = tmp_path / "file.h5"
    with pytest.raises(twin.FileError, match="There is no file"):
        twin.load(path)
    disc().save(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(twin.FileError, match=r"version 99.*Upgrade"):
        twin.load(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(twin.FileError, match="damaged or incomplete"):
        twin.load(path)
    (tmp_path / "typo.toml").write_text('[[shapes]]\ntype = "Spere"')
    with pytest.raises(twin.SettingError, match=r"typo.toml.*Did you mean 'Sphere'"):
        twin.load(tmp_path / "typo.toml")


@pytest.mark.parametrize(("tube", "expected"), [("Low", 0.0410), ("High", 0.0191)])
def test_the_measured_quail(data, tube, expected):
    scan = twin.load(data / "ct" / f"QuailChestPhantomA{tube}_ct_project_2d.mat")
    assert mean_within(scan.scanner.reconstructor().reconstruct(scan).maps["attenuation"], 20) == pytest.approx(
        expected, 0.02
    )


def test_both_quail_scans_give_tissues_electron_density(data):
    scan = twin.load(*sorted((data / "ct").glob("Quail*.mat")))
    assert [source.spectrum.kvp for source in scan.scanner.sources] == [120, 50]
    maps = twin.SPDE(iterations=4).reconstruct(scan, twin.Grid(shape=(100, 100), spacing=0.66)).maps
    muscle = twin.Material("muscle")
    assert mean_within(maps.electron_density, 6, (0, 15)) == pytest.approx(muscle.electron_density, 0.1)
    assert mean_within(maps.effective_atomic_number, 6, (0, 15)) == pytest.approx(7.5, abs=1.5)


@pytest.mark.parametrize("suffix", ["toml", "twin.h5"])
def test_options_may_be_numpy_numbers_and_go_with_their_method(tmp_path, suffix):
    scanner = ct().with_changes({"options": {"iterations": np.int64(3)}})
    scanner.save(tmp_path / f"scanner.{suffix}")
    assert twin.load(tmp_path / f"scanner.{suffix}") == scanner
    assert scanner.with_changes({"method": "fbp"}).reconstructor() == twin.FBP()
