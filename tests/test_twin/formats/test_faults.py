"""Kills, full disks, damage, and files that ask for too much."""

import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import tifffile
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import ct, disc
from scipy.io import savemat

import twin
from twin.formats import tables

SAVING = """
import os, resource, signal, sys, numpy as np, twin
from twin.formats import native
values = np.random.rand(40, 40, 40)
big = twin.Phantom([twin.Voxels(indices=0 * values, density=values, materials=["water"], spacing=1)])
if sys.argv[2] == "full":
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
else:
    write = native._write_values
    native._write_values = lambda *given: (write(*given).file.flush(), os.kill(os.getpid(), signal.SIGKILL))
try:
    big.save(sys.argv[1])
except twin.FileError as error:
    print(error, flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals")
@pytest.mark.parametrize("fault", ["killed", "full"])
def test_a_fault_during_a_save_leaves_the_old_file(tmp_path, fault):
    disc().save(path := tmp_path / "phantom.h5")
    ended = subprocess.run([sys.executable, "-c", SAVING, path, fault], capture_output=True, text=True)
    assert twin.load(path) == disc()
    if fault == "killed":
        assert ended.returncode == -9
    else:
        assert (ended.returncode, list(tmp_path.iterdir())) == (0, [path])
        assert "earlier file there is unchanged" in ended.stdout


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """One of each binary kind, with what opens it."""
    folder, scan = tmp_path_factory.mktemp("files"), ct(views=6, rows=2, columns=8).acquire(disc(), seed=0)
    counts, bare = scan.counts["panel"].values, {"scanner": scan.scanner, "values": "counts"}
    scan.save(folder / "scan.h5")
    twin.CGLS(iterations=1).reconstruct(scan).save(folder / "result.h5")
    np.save(folder / "scan.npy", counts)
    np.savez_compressed(folder / "scan.npz", counts)
    savemat(folder / "scan.mat", {"counts": counts})
    for page in counts:
        tifffile.imwrite(folder / "pages.tif", page, append=True, metadata=None)
    trimesh.creation.box((9, 9, 9)).export(folder / "box.stl")
    options = {".h5": {}, ".stl": {"material": "water", "spacing": 1}}
    return {path: options.get(path.suffix, bare) for path in sorted(folder.iterdir())}


@settings(max_examples=20)
@given(st.floats(0, 0.98))
def test_a_truncated_file_gets_a_message(files, tmp_path, share):
    for path, options in files.items():
        (cut := tmp_path / path.name).write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
        with pytest.raises(twin.TwinError, match=path.name):
            twin.load(cut, **options)


def test_the_whole_files_open_and_damage_is_noticed(files, tmp_path):
    assert all(twin.load(path, **options) for path, options in files.items())
    source = next(path for path in files if path.name == "scan.h5")
    with h5py.File(source) as file:
        place = file["detectors/panel/counts"].id.get_chunk_info(0).byte_offset
    content = bytearray(source.read_bytes())
    content[place + 5] ^= 1
    (tmp_path / "flipped.h5").write_bytes(content)
    with pytest.raises(twin.FileError, match="damaged"):
        twin.load(tmp_path / "flipped.h5")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_opening_runs_no_code(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "a.npy", np.array([trap]), allow_pickle=True)
    np.savez(tmp_path / "b.npz", np.array([trap]))
    (tmp_path / "c.h5").write_bytes(pickle.dumps(trap))
    for name in "a.npy", "b.npz", "c.h5":
        with pytest.raises(twin.FileError):
            twin.load(tmp_path / name, materials=["water"], spacing=1)
    (tmp_path / "d.toml").write_text('[[shapes]]\ntype = "os.system"')
    with pytest.raises(twin.SettingError, match="Unknown Shape type"):
        twin.load(tmp_path / "d.toml")
    assert not trap.path.exists()


def test_what_is_too_large_is_refused_before_it_is_allocated(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("exchange/data", (10**5, 10**4, 10**4), "u2", chunks=(1, 64, 64))
    with (tmp_path / "huge.txt").open("wb") as file:
        file.truncate(tables.LARGEST + 1)
    (tmp_path / "deep.toml").write_text("a" + ".a" * 100 + " = 1")
    (tmp_path / "deeper.toml").write_text("a = " + "[" * 5000 + "]" * 5000)
    trimesh.creation.box((99, 99, 99)).export(tmp_path / "box.stl")
    tracemalloc.start()
    for job, message in (
        (lambda: twin.load(tmp_path / "huge.h5"), r"GB.*rows="),
        (lambda: twin.Spectrum.read(tmp_path / "huge.txt"), "may have 64"),
        (lambda: twin.load(tmp_path / "deep.toml"), "nested more than 64"),
        (lambda: twin.load(tmp_path / "deeper.toml"), "nested more than 64"),
        (lambda: twin.load(tmp_path / "box.stl", material="water", spacing=1e-3), "GB.*spacing="),
        (lambda: twin.Grid(shape=(10**5,) * 3, spacing=1), "GB"),
        (lambda: ct(motion=[twin.Rotation(views=10**6), twin.Belt(steps=10**6, step=1)]), "GB"),
    ):
        with pytest.raises(twin.TwinError, match=message):
            job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e8


def test_two_threads_acquire_at_once():
    scanner = ct(views=8, columns=24)
    engines = [twin.Analytic(scatter=True, scatter_points=256), twin.MonteCarlo(histories=4000, noise=False)] * 2

    def counts(engine):
        return scanner.acquire(disc(), engine, seed=1).counts["panel"].values

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(counts, engines)), list(map(counts, engines)))
