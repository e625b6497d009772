"""Monte Carlo: plain transport beside ompmc, the gain of variance reduction, a steel bolt, and memory."""

import os

import numpy as np
from runner import Report, peak_gb, seconds

import phantoms
import scanners
import twin
from twin.base.kernels import thread_count

GRID = twin.Grid(shape=(100, 100, 100), spacing=2.0)
PANEL = twin.Detector(name="panel", layout=twin.Panel(center=(0, 500, 0), shape=(1, 257), pitch=2.0))


def pencil(detector: twin.Detector, photons: float = 1e12) -> twin.Scanner:
    beam = twin.PencilBeam(diameter=1.0)
    source = twin.Source(spectrum=twin.Spectrum.line(60), position=(0, -500, 0), collimator=beam, photons=photons)
    return twin.Scanner(sources=[source], detectors=[detector])


def cube(bolt: bool = False) -> twin.Phantom:
    indices = np.zeros(GRID.shape, np.uint8)
    indices[35:65, 30:35, 60:65] = bolt  # 10 × 10 × 60 mm, 20 mm from the beam
    return twin.Phantom([twin.Voxels(indices=indices, materials=["water", "steel"][: 1 + bolt], spacing=2.0)])


def ompmc_cube(histories: int) -> np.ndarray:
    """ompmc's energy in each voxel, for the same beam and cube."""
    os.environ["OMP_NUM_THREADS"] = str(thread_count())
    import ompmc

    across, ones = np.linspace(-10, 10, 101), np.ones(GRID.shape, order="F")
    geometry = ompmc.Geometry(across, across, across + 10, ["H2O521ICRU"], ones, ones.astype(np.int32))
    physics = ompmc.Physics(pegs_file=f"{ompmc.data_path()}/pegs4/521icru.pegs4dat", n_split=1, global_ecut=0.7)
    source, spectrum = ompmc.CollimatedSource(1000.0, -0.05, 0.05, -0.05, 0.05), ompmc.Spectrum.monoenergetic(0.06)
    return ompmc.calc_cube(geometry, source, spectrum, physics, n_histories=histories, output_dose=False)[0]


def run(report: Report) -> None:
    def plain(phantom: twin.Phantom, histories: int) -> twin.Measurement:
        engine = twin.MonteCarlo(histories=histories, variance_reduction=False, dose_grid=GRID, noise=False)
        return pencil(PANEL).acquire(phantom, engine, seed=0)

    for _ in range(2):  # the second run settles the allocator
        plain(cube(), 10**6)
    before = peak_gb()
    plain(cube(), 2 * 10**7)
    report.figure("growth of peak memory from 10⁶ to 2·10⁷ histories, GB", peak_gb() - before, most=0.02)
    histories = 10**7
    ours, theirs = seconds(lambda: plain(cube(), histories), 2), seconds(lambda: ompmc_cube(histories), 2, warm=False)
    report.figure("ompmc, million histories per second", histories / theirs / 1e6)
    report.figure("ours, million histories per second", histories / ours / 1e6)
    report.figure(f"times ompmc's rate, both on {thread_count()} threads", theirs / ours, least=7)
    report.figure(
        "time with a steel bolt in the cube, over that without",
        seconds(lambda: plain(cube(True), histories), 2) / ours,
        most=1.5,
    )

    limited = scanners.limited_view_compton(3).with_changes({"motion.steps": 5, "motion.step_deg": 4})
    engine = twin.MonteCarlo(histories=10**6, noise=False)
    scored = seconds(lambda: limited.acquire(phantoms.three_targets(), engine, seed=0), 1)
    report.figure(
        "a history with next events on the limited-view scanner, in plain ones", scored / 10**6 / (ours / histories)
    )

    collimator = twin.AntiScatterGrid(height=20, gap=1, between="both")
    small = twin.Detector(
        name="panel", layout=twin.Panel(center=(300, 0, 0), shape=(1, 1), pitch=1.0), collimator=collimator
    )
    scanner, ball = pencil(small), twin.Phantom([twin.Sphere(material="water", radius=50)])
    costs = {}
    for reduce, count in (True, 10**6), (False, 2 * 10**8):
        scans = []
        engine = twin.MonteCarlo(histories=count, variance_reduction=reduce, noise=False)
        time = seconds(lambda: scans.append(scanner.acquire(ball, engine, seed=0)), 1, warm=False)  # noqa: B023
        mean, error = (
            float(scans[0].counts["panel"].sum()),
            float(scans[0].transport.errors["panel"].sel(kind="total").sum()),
        )
        title = "with variance reduction" if reduce else "plain"
        report.figure(f"a collimated 1 mm pixel at 90°, {title}: counts", mean)
        report.figure(f"a collimated 1 mm pixel at 90°, {title}: error", error)
        costs[reduce] = time * error**2
    report.figure("times sooner that variance reduction reaches a given error", costs[False] / costs[True], least=1000)
