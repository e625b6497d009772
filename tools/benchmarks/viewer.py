"""A 4-D result of 4 GB in a real window: memory and time. It needs 4 GB of disk, and as much memory to write it."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from runner import Report, peak_gb

import phantoms
import scanners
import twin
from twin.scene import maps

Q = np.linspace(0.05, 0.21, 256)
SHAPE = (64, 256, 256)


def write(path: Path) -> None:
    """Water's profile, scaled by a ramp along x, so that any voxel's values are known."""
    grid = twin.Grid(shape=SHAPE, spacing=(4.0, 1.6, 1.6))
    values = np.empty((len(Q), *SHAPE), np.float32)
    values[:] = twin.Material("water").coherent_profile(Q)[:, None, None, None] * np.linspace(0, 1, SHAPE[-1])
    twin.Reconstruction(
        maps=xr.Dataset({"scatter": maps.scatter(grid, Q, values)}),
        main="scatter",
        grid=grid,
        scanner=scanners.diffraction_imaging(),
        method={"type": "CGLS"},
        history=xr.Dataset(),
        phantom=phantoms.two_bottles(),
    ).save(path)


def run(report: Report) -> None:
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        if not shutil.which("xvfb-run"):
            sys.exit("This needs a display, or else xvfb-run. On Debian or Ubuntu, install xvfb.")
        sys.exit(
            subprocess.run(["xvfb-run", "-a", "-s", "-screen 0 1600x1000x24", sys.executable, *sys.argv]).returncode
        )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "large.twin.h5"
        writer = multiprocessing.get_context("spawn").Process(target=write, args=(path,))  # its memory is not ours
        writer.start()
        writer.join()
        report.figure("size of the file, GB", path.stat().st_size / 1e9, least=4)
        browse(path, report)


def browse(path: Path, report: Report) -> None:
    from twin.viewer.workbench import workbench_of

    start = time.perf_counter()
    viewer = twin.view(path, block=False)
    viewer.screenshot(flash=False)
    report.figure("opening, to the first picture, s", time.perf_counter() - start)
    report.figure("peak memory once open, GB", peak_gb(), most=1)
    viewer.dims.ndisplay = 2
    start = time.perf_counter()
    for step in range(len(Q)):
        viewer.dims.set_current_step((0, 1), (step, step % SHAPE[0]))
    report.figure("a step of the q and z sliders, ms", (time.perf_counter() - start) / len(Q) * 1e3)
    inspector = workbench_of(viewer).inspector
    inspector.click((Q[0], 2.0, 0.8, 204.0))
    error = inspector.plots.chart.curves[0].y / twin.Material("water").coherent_profile(Q) - 1
    report.figure("largest relative error of a clicked profile", np.abs(error).max(), most=1e-6)
    viewer.layers["result − truth"].visible = True
    viewer.screenshot(flash=False)
    viewer.layers["result − truth"].visible = False
    viewer.dims.ndisplay = 3
    for step in range(0, len(Q), 64):
        viewer.dims.set_current_step(0, step)
        workbench_of(viewer).three_d.rebuild()
    viewer.screenshot(flash=False)
    report.figure("peak memory after every q, a click, the difference and 3-D, GB", peak_gb(), most=1)
    viewer.close()
