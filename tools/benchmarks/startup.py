"""The first answer in a fresh process, beside the import of two libraries that any user has."""

import subprocess
import sys

from runner import Report, seconds


def fresh(program: str) -> float:
    return seconds(lambda: subprocess.run([sys.executable, "-c", program], check=True), 7)


def run(report: Report) -> None:
    ours, baseline = fresh("import twin; twin.Material('water').attenuation(60)"), fresh("import numpy, xarray")
    report.figure("a material's attenuation, s", ours)
    report.figure("that over importing numpy and xarray", ours / baseline, most=1)
