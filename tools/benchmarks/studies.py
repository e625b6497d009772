"""Studies: d′ against noisy reconstructions, two workers against one, and memory against the number of points."""

import contextlib
import os
import threading
import time

import attrs
import numba
import numpy as np
import psutil
from runner import Report, seconds

import phantoms
import scanners
import twin
from twin.hardware.detectors.responses import poisson

SCANS = 100


def run(report: Report) -> None:
    _ranking(report)
    _workers(report)
    _memory(report)


def _ranking(report: Report) -> None:
    """The baseline is spared all but one acquisition of each phantom, and only draws the noise anew."""
    bag = phantoms.luggage(seed=1)
    pair = bag, bag.with_changes({"shapes.water.material.density": 1.0002})
    base = scanners.dual_energy_ct(detector="counting", views=180, columns=256)
    designs = [base.with_changes({"sources.spectrum.kvp": kvp}) for kvp in (80, 130)]
    predicted = seconds(lambda: [twin.Prediction(each, bag).detectability(pair[1]) for each in designs])

    def reconstructions(count: int) -> None:
        random = np.random.default_rng(0)
        for scanner in designs:
            for phantom in pair:
                mean = scanner.acquire(phantom, twin.Analytic(noise=False))
                for _ in range(count // 2):
                    noisy = attrs.evolve(mean, counts=poisson(mean.counts["panel"].values, random), noisy=True)
                    scanner.reconstructor().reconstruct(noisy)

    reconstructions(2)
    baseline = seconds(lambda: reconstructions(SCANS), 1, warm=False)
    report.figure(
        f"d′ ({predicted:.2f} s) over {SCANS} SPDE reconstructions of each design ({baseline:.0f} s)",
        baseline / predicted,
        least=100,
    )


def _workers(report: Report) -> None:
    def study(values: range) -> twin.Study:
        small = {"views": 120, "columns": 128}
        return twin.Study("dual_energy_ct", "luggage", set=small, vary={"phantom.seed": values}, repeats=2)

    times, cores = [], numba.get_num_threads()
    for count in 1, 2:
        numba.set_num_threads(count)  # so that each worker gets one thread
        with twin.cluster(workers=count):
            started = seconds(study(range(100, 104)).run, 1, warm=False)
            times.append(seconds(study(range(32)).run, 1, warm=False))
        report.figure(f"{count} single-threaded: 32 points, s (start and four more took {started:.0f} s)", times[-1])
    numba.set_num_threads(cores)
    report.figure("two workers over one", times[0] / times[1], least=1.7)


def _memory(report: Report) -> None:
    peaks = []
    for count in 100, 1000:
        study = twin.Study(
            "dual_energy_ct",
            "water_cylinder",
            alternative={"shapes.material": "pmma"},
            set={"views": 12, "columns": 32},
            vary={"phantom.diameter": {"low": 50, "high": 250, "steps": count}},
            equal="tube_load",
        )
        peaks.append(_peak_of_family(study.run))
        report.figure(f"{count:,} points: peak memory of this process, the scheduler and the workers, GB", peaks[-1])
    report.figure("1,000 points over 100", peaks[1] / peaks[0], most=1.1)


def _peak_of_family(job) -> float:
    me, peak, ended = psutil.Process(os.getpid()), 0, threading.Event()

    def watch() -> None:
        nonlocal peak
        while not ended.is_set():
            with contextlib.suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in (me, *me.children(recursive=True))))
            time.sleep(0.25)

    (watcher := threading.Thread(target=watch)).start()
    try:
        job()
    finally:
        ended.set()
        watcher.join()
    return peak / 1e9
