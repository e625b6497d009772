"""What Compton scatter adds to a few views, by `Joint` on Monte Carlo data, from rods to cluttered bags with metal.

The channels are merged to 32, which saves time and loses nothing that the method uses. Its defaults were chosen on
other objects: rods of water, PMMA and glass, a PMMA tube, and a crate of foam.
"""

import time

import attrs
from runner import Report

import phantoms
import scanners
import twin
from twin.design.regions import interior
from twin.plots import pictures

CASES = {
    "three targets": (phantoms.three_targets(), (4, 6)),
    "coaxial": (phantoms.coaxial(), (4,)),
    "bag 1": (phantoms.luggage(1), (6,)),
    "bag 2": (phantoms.luggage(2), (6,)),
}
JUDGED = "pvc", "square delrin", "round delrin", "water", "teflon"


def testbed(sources: int) -> twin.Scanner:
    return scanners.limited_view_compton(sources).with_changes({"detectors.response.bins": 32})


def from_fewer_sources(scan: twin.Measurement, scanner: twin.Scanner) -> twin.Measurement:
    counts, air = (
        {name: each.sel(source=scanner.source_names) for name, each in part.items()} for part in (scan.counts, scan.air)
    )
    return attrs.evolve(scan, scanner=scanner, counts=counts, air=air, transport=None)


def case(report: Report, what: str, scan: twin.Measurement) -> None:
    start, phantom = time.process_time(), scan.phantom
    results = {data: twin.Joint(data=data).reconstruct(scan) for data in ("transmission", "both")}
    report.figure(f"{what}: processor time of the two, s", time.process_time() - start)
    alone, both = (100 * twin.score(result)["nmse"] for result in results.values())
    report.figure(f"{what}: nmse from transmission, %", alone)
    report.figure(f"{what}: nmse from both, %", both, most=alone)
    limits = {"least": -2, "most": 2} if what == "three targets, 4 sources" else {}
    for shape in (each for each in phantom.shapes if each.label in JUDGED):
        inside = interior(phantom, results["both"].grid, shape.label, 1)
        for kind in "electron_density", "density":
            error = results["both"].maps[kind].values[inside].mean() / getattr(shape.material, kind) - 1
            report.figure(f"{what}, {shape.label}: error of {kind}, %", 100 * error, **limits)
    pictures.side_by_side(results, report.path(f"_{what.replace(', ', '_').replace(' ', '_')}.png"))


def run(report: Report) -> None:
    for name, (phantom, sets) in CASES.items():
        scanner = testbed(max(sets))
        engine = twin.MonteCarlo(histories=1200 * len(scanner.exposures.beam), pixel_samples=10)
        scan = scanner.acquire(phantom, engine, seed=1)
        for sources in sets:
            case(report, f"{name}, {sources} sources", from_fewer_sources(scan, testbed(sources)))
