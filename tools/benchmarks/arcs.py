"""The double-arc transform, beside a direct compiled sum of the paper's equation 4.1."""

import sys
from functools import partial

import numpy as np
from runner import ROOT, Report, peak_gb, seconds

import phantoms
import scanners

sys.path.insert(0, str(ROOT / "tests"))
from direct_sums import arc_sum


def run(report: Report) -> None:
    both_ways = {}
    for pixels in 256, 128, 512, 1024:
        scanner = scanners.translational_compton(pixels=pixels, gap=pixels / 5 // 1)
        matrix, image = scanner.system_matrix(), phantoms.derenzo(pixels).truth(scanner.grid, samples=4).density.values
        flat, repeats = image.astype(np.float32).ravel(), 5 if pixels <= 256 else 1
        data = matrix @ flat
        times = {
            "forward": seconds(partial(matrix.dot, flat), repeats, warm=False),
            "adjoint": seconds(partial(matrix.T.dot, data), repeats, warm=pixels == 256),
        }
        both_ways[pixels] = sum(times.values())
        for way, time in times.items():
            report.figure(f"{pixels}²: {way}, s", time)
        if pixels == 256:
            direct, baseline = arc_sum(matrix, image), seconds(partial(arc_sum, matrix, image), repeats, warm=False)
            report.figure("256²: direct sum, s", baseline)
            for way, time in times.items():
                report.figure(f"256²: {way}, times faster", baseline / time, least=10)
            report.figure("256²: difference, %", 100 * np.linalg.norm(data - direct) / np.linalg.norm(direct), most=1)
            report.figure("256²: peak memory, GB", peak_gb(), most=1.5)
    for pixels in 256, 512, 1024:
        report.figure(f"{pixels}²: time over that of {pixels // 2}²", both_ways[pixels] / both_ways[pixels // 2])
