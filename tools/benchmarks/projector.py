"""Forward and back projection at 512² and 720 × 1024, beside ASTRA's CPU `linear` projector."""

from functools import partial

import astra
import numpy as np
from runner import Report, seconds

import phantoms
import scanners
from twin.models.transmission.sinogram import sinogram


def run(report: Report) -> None:
    random, scanner = np.random.default_rng(0), scanners.dual_energy_ct()
    image = phantoms.shepp_logan(400).truth(scanner.default_grid).attenuation.values.astype(np.float32)
    geometry = astra.create_proj_geom("parallel", 0.5, 1024, np.linspace(0, np.pi, 720, endpoint=False))
    peer = astra.OpTomo(astra.create_projector("linear", geometry, astra.create_vol_geom(512, 512)))
    projections = peer.FP(image[::-1].copy())  # ASTRA's rows run downwards
    baseline = {"forward": seconds(lambda: peer.FP(image), 2), "back": seconds(lambda: peer.BP(projections), 2)}
    difference = scanner.system_matrix() @ image.ravel() / 0.928 - projections.ravel()
    report.figure(
        "difference from ASTRA's sinogram, %", 100 * np.linalg.norm(difference) / np.linalg.norm(projections), most=0.1
    )

    times = {}
    for case, variant in {"one slice": {}, "16 slices": {"rows": 16}, "fan": {"geometry": "fan"}}.items():
        matrix = scanners.dual_energy_ct(**variant).system_matrix()
        for way, operator in {"forward": matrix, "back": matrix.T}.items():
            times[case, way] = seconds(partial(operator.dot, random.random(operator.shape[1], np.float32)), 5)
    for way, theirs in baseline.items():
        report.figure(f"{way}: ASTRA, s", theirs)
        report.figure(f"{way}: ours, s", times["one slice", way])
        report.figure(f"{way}: times faster on one slice", theirs / times["one slice", way], least=8)
        report.figure(f"{way}: times faster per slice on 16", 16 * theirs / times["16 slices", way], least=30)
        report.figure(f"{way}: fan beam's time over parallel's", times["fan", way] / times["one slice", way], most=2)
    scan = scanner.acquire(phantoms.luggage(1), seed=0)
    cost = seconds(lambda: sinogram(scan)) / times["one slice", "forward"]
    report.figure("decomposing a scan from its counts, in forward projections", cost, most=10)
