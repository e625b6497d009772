"""Whatever is saved comes back whole, and a sound file is never called damaged."""

import datetime
import errno
import os
import subprocess
import sys
from pathlib import Path

import attrs
import h5py
import hdf5plugin
import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st
from rigs import ct, disc

import twin
from twin.formats import native
from twin.formats.atomic import check_writable, replacing
from twin.scene.factored_maps import factored_maps

GRID = twin.Grid(shape=(2, 3), spacing=1.0)
IMAGE = GRID.label(np.arange(6.0).reshape(2, 3), "1/mm")
AWKWARD = [
    "",
    ".",
    "..",
    "/",
    "a/b",
    "a_b",
    "/maps",
    "axes",
    "axes_1",
    "NAME",
    "CLASS",
    "SCANNER_TWIN",
    "a\0b",
    "\udc80",
]
NAMES = st.sampled_from([*AWKWARD, "dataset", "bases", "coefficients", "scatter", "µ $x$"]) | st.text(
    "a/._ ", max_size=3
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.binary() | st.dates() | NAMES,
    lambda inner: st.lists(inner, max_size=3) | st.tuples(inner, inner) | st.dictionaries(NAMES, inner, max_size=2),
    max_leaves=4,
)
pytestmark = pytest.mark.lowest
posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX permissions and locks")


def result_of(maps, **more):
    settings = {"method": {"type": "own"}, "history": xr.Dataset()} | more
    return twin.Reconstruction(maps=maps, main=next(iter(maps)), grid=GRID, scanner=ct(views=2, columns=4), **settings)


def again(item, folder, **options):
    item.save(folder / "item.twin.h5")
    return twin.load(folder / "item.twin.h5", **options)


@given(st.lists(NAMES, min_size=1, max_size=5, unique=True), st.dictionaries(NAMES, VALUES, max_size=4))
@example(AWKWARD, dict.fromkeys([*AWKWARD, "SNR"], 3.0))
@example(["coefficients", "bases"], {})
@example(["bases", "coefficients", "scatter"], {})
def test_any_name_and_any_attributes(tmp_path, names, attributes):
    maps = xr.Dataset({name: (IMAGE + n).assign_attrs(attributes) for n, name in enumerate(names)}, attrs=attributes)
    history = xr.Dataset({name: ("iteration", [1.0, n]) for n, name in enumerate(names)}, attrs=attributes)
    back = again(result_of(maps, history=history), tmp_path)
    xr.testing.assert_identical(back.maps, maps)
    xr.testing.assert_identical(back.history, history)
    assert (list(back.maps), back.main, back.maps[names[0]].attrs) == (names, names[0], maps[names[0]].attrs)


@pytest.mark.parametrize("lazy", [False, True])
def test_any_coordinates_and_values(tmp_path, monkeypatch, lazy):
    monkeypatch.setattr(native, "LAZY_BYTES", 1)
    days = np.array(["2020-01-01", "NaT"], "datetime64[ns]")
    maps = xr.Dataset(
        {
            "image": IMAGE.assign_attrs(table=np.arange(1e5), when=datetime.datetime(2020, 1, 2), file=Path("a/b")),
            "by material": (("mg/ml", "y"), np.eye(2, dtype=np.complex64)),
            "dates": ("", days),
            "mixed": ("y", np.array([None, "a"], object)),
            "word": "one",
            "stacked": xr.DataArray(np.eye(2), {"a": [1, 2], "b": ["u", "v"]}).stack(pair=["a", "b"]),
            7: ("nothing", np.zeros(0, bool)),
        },
        {
            "energy": ((), 60.0, {"units": "keV", "ID": 4}),
            "mg/ml": ["I", "a\0b"],
            "radius": (("y", "x"), np.hypot(IMAGE.y, IMAGE.x).values),
            "unused": days - days[0],
            "axes": ("x", ["a", "b", "c"]),
        },
    )
    back = again(result_of(maps), tmp_path, lazy=lazy).maps
    xr.testing.assert_identical(back.compute(), maps)
    assert dict(back.dtypes) == dict(maps.dtypes)


def test_arrays_in_one_group_keep_their_own_axes(tmp_path):
    arrays = {"a": IMAGE, "b": IMAGE.assign_coords(x=[7, 8, 9]), "c": IMAGE.drop_vars("x"), "d": IMAGE[:1]}
    with native.writing(tmp_path / "a.h5", "Test") as file:
        native.write_arrays(file.create_group("all"), "a/b", arrays)
    with native.reading(tmp_path / "a.h5") as file:
        for name, found in native.read_arrays(native.members(file["all"])["a/b"]).items():
            xr.testing.assert_identical(found, arrays[name])


def test_a_factored_map_keeps_its_attributes_and_a_replaced_one_its_values(tmp_path):
    maps = factored_maps(GRID, np.array([0.1, 0.2]), np.eye(2), np.arange(12))[
        ["strength", "scatter", "coefficients", "bases"]
    ]
    maps["scatter"].attrs["SNR"] = 3
    for each, stored in (maps, False), (maps.assign(scatter=2 * maps["scatter"]), True):
        back = again(result_of(each), tmp_path).maps
        xr.testing.assert_identical(back, each)
        with h5py.File(tmp_path / "item.twin.h5") as file:
            assert (list(back), "scatter" in file["maps"]) == (list(each), stored)


def test_a_name_that_an_earlier_release_split_at_its_slash_is_found(tmp_path):
    result_of(xr.Dataset({"a": IMAGE})).save(path := tmp_path / "old.h5")
    with h5py.File(path, "r+") as file:
        file["maps/mg/ml"] = np.ones((2, 3))
        file["maps/mg/ml"].dims[0].label, file["maps/mg/ml"].dims[1].label = "yx"
    assert twin.load(path).maps["mg/ml"].sum() == 6


def test_settings_that_look_like_the_formats_own(tmp_path):
    method = {"type": "own", "data": {"dataset": "array0"}, "by_step": {1: 2.0}, "file": Path("a")}
    assert again(result_of(xr.Dataset({"a": IMAGE}), method=method), tmp_path).method == method


@pytest.mark.parametrize("name", ["axes", "a\0b", "counts", "1\N{NO-BREAK SPACE}mm"])
def test_names_of_detectors_and_sources(tmp_path, name):
    scanner = ct(views=2, columns=4).with_changes({"detectors.0.name": name, "sources.0.name": name})
    scan = twin.Measurement(scanner=scanner, counts=np.arange(8.0).reshape(2, 4), air=9.0)
    xr.testing.assert_identical(again(scan, tmp_path).counts[name], scan.counts[name])
    scanner.save(tmp_path / "scanner.toml")
    assert twin.load(tmp_path / "scanner.toml") == scanner


def test_what_no_file_can_hold_is_named(tmp_path):
    result = result_of(xr.Dataset({"a": IMAGE}))
    with pytest.warns(twin.TwinWarning, match="cannot hold a range"):
        back = again(attrs.evolve(result, maps=result.maps.assign_attrs(rows=range(3))), tmp_path)
    assert back.maps.attrs == {"rows": "range(0, 3)"}


@posix
@pytest.mark.parametrize("name", ["a.toml", "a.twin.h5", "字" * 80 + ".h5"], ids=["toml", "native", "long"])
def test_saving_over_a_file_keeps_its_permissions_and_links(tmp_path, name):
    disc().save(path := tmp_path / name)
    (link := tmp_path / f"link{path.suffix}").symlink_to(path)
    for radius, mode in enumerate([0o600, 0o444, 0o664], 1):
        path.chmod(mode)
        disc(radius).save(link)
        assert (path.stat().st_mode & 0o777, link.is_symlink(), twin.load(path)) == (mode, True, disc(radius))
    with replacing(path) as scratch:
        assert scratch.stat().st_mode & 0o077 == 0


@posix
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "a.toml")
    with pytest.raises(twin.FileError, match="device or pipe"):
        disc().save(path)


def test_a_missing_drive_is_named(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Path, "exists", lambda _: False)
        for write in check_writable, disc().save:
            with pytest.raises(twin.FileError, match=r"Cannot write.*no drive"):
                write(tmp_path / "a.h5")


@posix
def test_a_lock_is_named(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    disc().save(path := tmp_path / "a.h5")
    holder = [
        sys.executable,
        "-c",
        "import h5py, sys; f = h5py.File(sys.argv[1], 'a'); print(flush=True); input()",
        path,
    ]
    with subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(twin.FileError, match="in use by another program"):
            twin.load(path)
        other.communicate(b"\n")
    with h5py.File(path, locking=False):
        assert twin.load(path) == disc()


@pytest.mark.parametrize(("number", "cause"), [(errno.EACCES, "permission"), (errno.ESTALE, "drive")])
def test_faults_of_the_system_are_not_called_damage(tmp_path, monkeypatch, number, cause):
    with pytest.raises(twin.FileError, match="There is no file"):
        twin.StudyResults.read(tmp_path / "a.h5")

    def refuse(*_):
        raise OSError(number, "Unable to open file")

    monkeypatch.setattr(h5py, "File", refuse)
    with pytest.raises(twin.FileError, match=cause):
        twin.StudyResults.read(tmp_path / "a.h5")


def test_filters_are_read_or_named(tmp_path):
    values, filters = np.arange(4096, dtype="u2"), ["Blosc", "Blosc2", "Bitshuffle", "LZ4", "Zstd", "BZip2"]
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for name in filters:
            file.create_dataset(name, data=values, **getattr(hdf5plugin, name)())
        rare = file.create_dataset("rare", (4,), "u1", chunks=(4,), compression=65000, allow_unknown_filter=True)
        rare.id.write_direct_chunk((0,), b"1234")
    # In a process of its own, since this one has registered the filters.
    code = "import sys\nfrom twin.formats.hdf5 import opened\n"
    code += "with opened(sys.argv[1]) as file: print({int(file[name][-1]) for name in sys.argv[2:]})"
    assert subprocess.check_output([sys.executable, "-c", code, path, *filters], text=True).strip() == "{4095}"
    with pytest.raises(twin.FileError, match=r"filter 65000.*hdf5plugin"), native.reading(path) as file:
        native.read_values(file["rare"])
