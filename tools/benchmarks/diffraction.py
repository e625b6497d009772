"""MBIR of a whole bag: time and memory, against scipy's L-BFGS-B on the same cost, and against the bag's length."""

import time

import attrs
import numpy as np
from runner import Report, peak_gb
from scipy.optimize import Bounds, minimize

import phantoms
import scanners
import twin
from twin.reconstruct.descent import coordinate_descent

PATIENCE = 45.0  # seconds that L-BFGS-B gets; past them its time is only a lower bound
SWEEPS = 60  # for the lowest cost


def scanned() -> twin.Measurement:
    # Few quadrature points: their error is under the photon noise, and it is the reconstruction that is timed.
    return scanners.diffraction_imaging().acquire(phantoms.two_bottles(), twin.Analytic(scatter_points=512), seed=0)


def shortened(scan: twin.Measurement, length: float) -> twin.Measurement:
    scanner = scanners.diffraction_imaging(length=length)
    belt = scanner.reading_axes("scatter")["belt"][0]
    counts = {name: each.sel(belt=belt, method="nearest") for name, each in scan.counts.items()}
    return attrs.evolve(scan, scanner=scanner, counts=counts)


def timed(scan: twin.Measurement) -> float:
    """With the ray tracing, since each scanner here is new."""
    start = time.perf_counter()
    twin.MBIR().reconstruct(scan)
    return time.perf_counter() - start


def race(report: Report, scan: twin.Measurement) -> None:
    """Both get the same compiled cost and the same level image. Only descent's clock includes its coarse start."""
    method = twin.MBIR()
    [(data, prior)] = method.terms(method.problem(scan, scan.scanner.grid))
    level = data.level_image()
    scale = level.max()

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        image = flat.reshape(level.shape) * scale
        (one, slope), (other, more) = data.cost_and_gradient(image), prior.cost_and_gradient(image)
        return one + other, ((slope + more) * scale).ravel()

    first, ours, start = cost(level.ravel() / scale)[0], [], time.perf_counter()
    for _, (_, value) in zip(range(SWEEPS), coordinate_descent(data, prior), strict=False):
        ours.append((time.perf_counter() - start, value))
    # What further sweeps would gain, if the gains go on falling as they have.
    gains = -np.diff([ours[-21][1], ours[-11][1], ours[-1][1]])
    lowest = ours[-1][1] - gains[1] ** 2 / (gains[0] - gains[1])
    goal = lowest + 1e-3 * (first - lowest)
    descent = next(seconds for seconds, value in ours if value <= goal)
    theirs, start = [], time.perf_counter()

    def watch(intermediate_result) -> None:
        theirs.append((time.perf_counter() - start, intermediate_result.fun))
        if theirs[-1][1] <= goal or theirs[-1][0] > max(PATIENCE, 6 * descent):
            raise StopIteration

    options = {"ftol": 0, "gtol": 0}
    bounds = Bounds(0, np.inf)
    minimize(cost, level.ravel() / scale, jac=True, method="L-BFGS-B", bounds=bounds, callback=watch, options=options)
    report.figure("coordinate descent to within 0.1% of the total decrease, s", descent)
    report.figure("  its sweeps on the full grid", sum(value > goal for _, value in ours))
    report.figure("L-BFGS-B: iterations", len(theirs))
    report.figure(
        "  share of the decrease still missing when it stopped, %", 100 * (theirs[-1][1] - lowest) / (first - lowest)
    )
    report.figure("  its time over descent's (a lower bound if over 0.1% is missing)", theirs[-1][0] / descent, least=5)


def run(report: Report) -> None:
    scan = scanned()
    twin.MBIR(iterations=1).reconstruct(shortened(scan, 11.2))  # compiles
    half, whole = timed(shortened(scan, 280)), timed(scan)
    report.figure(f"MBIR of {scan.scanner.grid.shape} voxels and 64 bins of q, with ray tracing, s", whole, most=60)
    report.figure("  peak memory, with the acquisition, GB", peak_gb(), most=2)
    report.figure("  time over that for a bag half as long", whole / half, most=2)
    race(report, scan)
