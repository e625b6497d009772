"""Time and memory at ten times the usual size, against the usual size in the same run."""

import tempfile
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import trimesh
from runner import Report, seconds

import phantoms
import scanners
import twin


def spectrum(folder: Path, scale: int):
    energies = np.linspace(10, 150, 16_384 * scale)
    np.savetxt(folder / "spectrum.csv", np.column_stack([energies, 150 - energies]), delimiter=",")
    return lambda: twin.Spectrum.read(folder / "spectrum.csv")


def measured(folder: Path, scale: int):
    one = scanners.dual_energy_ct(detector="sandwich").acquire(phantoms.luggage(), seed=0)
    with h5py.File(folder / "frames.h5", "w") as file:
        file["exchange/data"] = np.repeat(
            (one.counts["panel"] / one.air["panel"]).values[..., 1], 16 * scale, axis=1
        ).astype("f4")
        file["exchange/theta"] = one.counts["panel"].view.values
    return lambda: twin.load(folder / "frames.h5", air=1, pixel_size=0.5)


def mesh(folder: Path, scale: int):
    trimesh.creation.torus(50, 20, 200 * scale, 100).export(folder / "part.stl")
    return lambda: twin.load(folder / "part.stl", material="water")


def phantom_file(folder: Path, scale: int):
    labels = np.random.default_rng(0).integers(0, 2, (40 * scale, 256, 256), np.uint8)
    phantom = twin.Phantom([twin.Voxels(indices=labels, materials=["air", "water"], spacing=1)])
    return lambda: (phantom.save(folder / "phantom.h5"), twin.load(folder / "phantom.h5"))


def scan(folder: Path, scale: int):
    scanner = scanners.dual_energy_ct(rows=scale)
    return lambda: twin.FBP().reconstruct(scanner.acquire(phantoms.luggage(), twin.Analytic(samples=4), seed=0))


JOBS = {
    "a spectrum of 16,384 rows": spectrum,
    "Data Exchange, 720 × 16 × 1024": measured,
    "an STL mesh of 40,000 triangles": mesh,
    "saving and opening 40 × 256² voxels": phantom_file,
    "a dual-energy slice, acquired and reconstructed by FBP": scan,
}


def run(report: Report) -> None:
    for name, prepared in JOBS.items():
        times, peaks = [], []
        for scale in 1, 10:
            with tempfile.TemporaryDirectory() as folder:
                job = prepared(Path(folder), scale)
                tracemalloc.start()
                job()
                peaks.append(tracemalloc.get_traced_memory()[1] / 1e9)
                tracemalloc.stop()
                times.append(seconds(job, 1, warm=False))
        report.figure(f"{name}: time at ten times ({times[1]:.2g} s) over the usual", times[1] / times[0], most=15)
        report.figure(f"{name}: memory at ten times ({peaks[1]:.2g} GB) over the usual", peaks[1] / peaks[0], most=12)
