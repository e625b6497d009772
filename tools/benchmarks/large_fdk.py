"""The memory of a 512³ FDK from 720 views of 768²."""

import numpy as np
from benchmarks.cone import BALL, cone_beam
from runner import Report, peak_gb, seconds

import twin


def run(report: Report) -> None:
    """The ball lies on the axis, so one view serves for all."""
    ball, results = BALL.with_changes({"shapes.0.center": (0, 0, 0)}), []
    one = cone_beam(1, 768).acquire(ball, twin.Analytic(noise=False, samples=1))
    counts = np.repeat(one.counts["detector"].values.astype(np.float32), 720, axis=0)
    scan = twin.Measurement(scanner=cone_beam(720, 768), counts=counts, air=one.air)
    grid = twin.Grid(shape=(512,) * 3, spacing=0.375)
    report.figure("time, s", seconds(lambda: results.append(twin.FBP().reconstruct(scan, grid)), 1, warm=False))
    image = results[0].maps["attenuation"].values
    report.figure("peak memory over the data and the image", 1e9 * peak_gb() / (counts.nbytes + image.nbytes), most=1.5)
    water = float(twin.Material("water").attenuation(60))
    report.figure(
        "the middle over water's attenuation", image[250:262, 240:272, 240:272].mean() / water, least=0.99, most=1.01
    )
