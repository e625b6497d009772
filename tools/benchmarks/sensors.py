"""Scans with sensors that share, blur and see a slant, beside the same scans with wide slabs."""

import time
from functools import partial

from runner import Report, seconds

import phantoms
import scanners
import twin


def cone_beam(response: twin.Response, pitch: float) -> twin.Scanner:
    beam, tube = twin.RectangularBeam(width_deg=20, height_deg=20), twin.Spectrum.tube(100, filters={"Al": 3})
    source = twin.Source(spectrum=tube, position=(0, -200, 0), collimator=beam, mas=0.01)
    panel = twin.Detector(layout=twin.Panel(center=(0, 100, 0), shape=(192, 192), pitch=pitch), response=response)
    return twin.Scanner(sources=[source], detectors=[panel], motion=twin.Rotation(views=60))


def run(report: Report) -> None:
    rod = twin.Phantom([twin.Cylinder(material="water", radius=10, height=50), twin.Sphere(material="bone", radius=3)])
    counter = twin.BinnedCounter(edges=(20, 40, 60, 80, 110), sensor=twin.Sensor(material="CdTe", thickness=1.6))
    limited = scanners.limited_view_compton().with_changes({"motion.steps": 11})
    jobs = {
        "dual-energy CT, CdWO4": (scanners.dual_energy_ct(views=240), phantoms.luggage(1), twin.Analytic()),
        "counting CT": (scanners.dual_energy_ct(views=240, detector="counting"), phantoms.luggage(1), twin.Analytic()),
        "cone beam, CsI": (cone_beam(twin.response("csi"), 0.2), rod, twin.Analytic()),
        "cone beam, CdTe": (cone_beam(counter, 0.2), rod, twin.Analytic()),
        "single scatter": (limited, phantoms.three_targets(), twin.Analytic(scatter_points=256)),
        "Monte Carlo": (limited, phantoms.three_targets(), twin.MonteCarlo(histories=40_000, noise=False)),
    }
    for name, (scanner, phantom, engine) in jobs.items():
        before = scanner.with_changes({"detectors.response.sensor.wide_slab": True, "sources.flat_filters": False})
        baseline, start = seconds(partial(before.acquire, phantom, engine, seed=0), 2), time.perf_counter()
        scanner.acquire(phantom, engine, seed=0)
        first, cached = (
            time.perf_counter() - start,
            seconds(partial(scanner.acquire, phantom, engine, seed=0), 2, warm=False),
        )
        report.figure(f"{name}: computing the response, s", first - cached)
        report.figure(f"{name}: time over that with a wide slab ({baseline:.2f} s)", cached / baseline, most=1.5)
