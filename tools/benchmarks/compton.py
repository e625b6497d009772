"""The limited-view scanner's Compton model, beside a direct compiled sum of the paper's equation 6."""

import sys
import time

import numpy as np
from runner import ROOT, Report, peak_gb, seconds

import phantoms
import scanners
import twin
from scanners.limited_view import Landweber

sys.path.insert(0, str(ROOT / "tests"))
from direct_sums import compton_sum


def run(report: Report) -> None:
    scanner = scanners.limited_view_compton().with_changes({"model.bins": 1, "model.lowest_energy": 40})
    model, truth = (
        scanner.model.forward_map(scanner, coherent=False, doppler=False),
        phantoms.packed_box().truth(scanner.grid),
    )
    # A little matter everywhere, as in an iteration, so that no voxel can be skipped.
    images = (
        np.column_stack([truth[name].values.ravel() for name in ("photoelectric", "compton")]).astype(np.float32) + 1e-6
    )
    weights = np.ones(model.rows, np.float32)

    def both_ways() -> None:
        near = model.linearised(images)
        near.counts()
        near.jacobian().T @ weights

    some = np.arange(0, len(scanner.exposures.beam), 13)
    direct, ours = compton_sum(model, images.astype(float), some), seconds(both_ways)
    theirs = seconds(direct, 1) * model.light.fluence.nnz / model.light.fluence[some].nnz
    report.figure("direct sum, forward only, scaled up from every 13th beam, s", theirs)
    report.figure("ours, forward and adjoint, s", ours)
    report.figure("times faster", theirs / ours, least=30)
    fast, slow = model.by_detector(model.forward(images)), direct()
    misfit = np.concatenate([(fast[name][some] - slow[name]).ravel() for name in slow])
    report.figure(
        "difference, %",
        100 * np.linalg.norm(misfit) / np.linalg.norm(np.concatenate([each.ravel() for each in slow.values()])),
        most=0.5,
    )

    scan = scanners.limited_view_compton().acquire(phantoms.three_targets(), twin.Analytic(scatter_points=32), seed=0)
    start = time.process_time()
    Landweber().reconstruct(scan)
    report.figure("150 Landweber iterations, six sources, core-seconds", time.process_time() - start, most=216)
    report.figure("peak memory, GB", peak_gb(), most=2)
