"""The dual-energy preset at full size: time and memory."""

from runner import Report, peak_gb, seconds

import phantoms
import scanners
import twin


def run(report: Report) -> None:
    scanner, bag = scanners.dual_energy_ct(), phantoms.luggage(1)
    report.figure("analytic acquisition, s", seconds(lambda: scanner.acquire(bag, seed=0), 1))
    scan = scanner.acquire(bag, seed=0)
    baseline = seconds(lambda: twin.FBP().reconstruct(scan), 1)
    report.figure("FBP of both images, s", baseline)
    report.figure("SPDE, in FBPs", seconds(lambda: twin.SPDE().reconstruct(scan), 1, warm=False) / baseline)
    report.figure("peak memory with SPDE, GB", peak_gb(), most=1)
