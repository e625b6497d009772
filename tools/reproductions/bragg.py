"""Webber and Miller's table 3 by Outlines and Segments, a volume, and the engines' agreement on coherent scatter.

Outlines' settings were chosen on `lumpy_parcel` with seeds from 100 on. Segments' were chosen on parcels of salt and
diamond and of corundum and graphite, with other places and radii, and on parcel 8 with other seeds than here. Monte
Carlo scans are kept beside the figures, and used again while scanner, phantom, engine and the simulation's code are
the same.
"""

import hashlib
import math
import time
import warnings
from collections.abc import Sequence

import attrs
import numpy as np
from matplotlib.figure import Figure
from runner import ROOT, Report

import phantoms
import scanners
import twin
from scanners.bragg import AimedMonteCarlo, Outlines, Segments, edge_f1, found_objects
from twin.photons.single_scatter import SingleScatter
from twin.plots.pictures import save_figure

# Materials, centres and radius, then the paper's F₁ for the two passes and FTV.
PARCELS = [
    (("salt",), (0,), 10, (0.82, 0.83, 0.17)),
    (("salt",), (0,), 15, (0.66, 0.76, 0.08)),
    (("graphite",), (0,), 15, (0.64, 0.73, 0.05)),
    (("diamond",), (-6.25,), 8.75, (0.60, 0.71, 0.42)),
    (("salt", "diamond"), (-75, 75), 5, (0.73, 0.70, 0.54)),
    (("salt", "diamond"), (-75, 75), 10, (0.59, 0.66, 0.10)),
    (("salt", "salt"), (-72.5, 77.5), 6.25, (0.57, 0.52, 0.30)),
    (("salt", "graphite"), (-75, 75), 10, (0.42, 0.35, 0.05)),
    (("graphite", "diamond"), (-75, 75), 10, (0.60, 0.67, 0.05)),
]
METHODS = {"Outlines": Outlines(), "Segments": Segments()}


def truth(scan: twin.Measurement):
    return scan.phantom.scatter(scan.scanner.default_grid, scan.scanner.model.q).isel(y=0)


def scored(report: Report, what: str, image, true, least: float | None = None) -> float:
    report.figure(f"{what}: F₁", score := edge_f1(image, true), least=least)
    report.figure(f"{what}: F₁ without tolerance", edge_f1(image, true, tolerance=0))
    return score


def sheet(report: Report, ending: str, rows: Sequence[dict]) -> None:
    """Square roots of the images, each on its own scale."""
    figure = Figure((3.2 * len(rows[0]), 2.6 * len(rows)), layout="constrained")
    for panels, images in zip(figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True):
        for panel, (title, image) in zip(panels, images.items(), strict=True):
            shown = np.sqrt(image.squeeze().sel(q=slice(0, 0.6), x=slice(-150, 150)).clip(0))
            shown.plot.imshow(ax=panel, add_colorbar=False, vmin=0, vmax=float(shown.max()) or 1)
            panel.set(title=title)
    save_figure(figure, report.path(ending))


def simulation_digest() -> str:
    """Of the code that a Monte Carlo scan depends on."""
    folders = [ROOT / "twin" / each for each in ("engines", "hardware", "physics", "scene")]
    files = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    files += [ROOT / "scanners" / "bragg" / each for each in ("aimed.py", "blind.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:8]


def monte_carlo_scan(report: Report, parcel: twin.Phantom, seed: int) -> twin.Measurement:
    scanner, engine = scanners.bragg_scatter(), AimedMonteCarlo()
    if (path := report.path(f"_scan{seed}_{simulation_digest()}.twin.h5")).exists():
        scan = twin.load(path)
        if (scan.scanner, scan.phantom, scan.engine) == (scanner, parcel, engine):
            return scan
    start = time.process_time()
    with warnings.catch_warnings(record=True) as remarks:
        scan = scanner.acquire(parcel, engine, seed=seed)
    print(*(f"  {each.message}" for each in remarks), sep="\n")
    report.figure(f"scan {seed}: processor time of the Monte Carlo, s", time.process_time() - start)
    report.figure(
        f"scan {seed}: the simulation's error over the photon noise",
        scan.transport.variance_over_noise("scatter") ** 0.5,
        most=1,
    )
    attrs.evolve(scan, transport=None).save(path)
    return scan


def by_objects(report: Report, what: str, method: twin.Reconstructor, scan: twin.Measurement):
    """The image, after reporting what each sphere was taken for."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as remarks:
        result = method.reconstruct(scan)
    print(*(f"  {each.message}" for each in remarks), sep="\n")
    report.figure(f"{what}: processor time, s", time.process_time() - start)
    report.figure(f"{what}: nmse", twin.score(result)["nmse"])
    count, objects = len(scan.phantom.shapes), found_objects(result)
    report.figure(f"{what}: objects", len(objects), least=count, most=count)
    for sphere in (each for each in scan.phantom.shapes if each.label != "clutter"):
        found = min(
            (each for each in objects if each.size[0] < 60), key=lambda each: math.dist(each.center, sphere.center)
        )
        named = f"{what}, {sphere.material.name} is named {found.material}"
        report.figure(f"{named}: score", found.score * (found.material == sphere.material.name), least=0.8)
        report.figure(f"{named}: packing (true 1)", found.packing)
        report.figure(f"{named}: error of the centre, mm", math.dist(found.center, sphere.center))
    return result.maps.scatter


def parcel_case(report: Report, what: str, parcel: twin.Phantom, seed: int) -> tuple[dict, list[float]]:
    scan = monte_carlo_scan(report, parcel, seed)
    images = {name: by_objects(report, f"{what}, {name}", method, scan) for name, method in METHODS.items()}
    scores = [scored(report, f"{what}, {name}", image, truth(scan)) for name, image in images.items()]
    return {what: truth(scan), **images}, scores


def engines(report: Report) -> None:
    """Once-scattered coherent photons from one source, whose fan is narrowed to the sphere to save histories."""
    portal = scanners.bragg_scatter()
    source = portal.sources[15].with_changes({"collimator.opening_deg": 3.0})
    scanner = portal.with_changes({"sources": [source], "detectors": portal.detectors[:1]})
    for name in "salt", "graphite", "diamond":
        parcel = phantoms.parcel((name,), (0,), 5)
        analytic = SingleScatter(scanner, scanner.detectors[0], parcel, 100_000, doppler=False).tallies(0)[1]
        engine = twin.MonteCarlo(histories=600_000, max_scatters=1, pixel_samples=150, doppler=False, noise=False)
        counted = scanner.acquire(parcel, engine, seed=1).transport.parts["scatter"].sel(kind="coherent")
        difference = 100 * (float(counted.sum()) / analytic.sum() - 1)
        report.figure(f"{name}: coherent counts, Monte Carlo against analytic, %", difference, least=-5, most=5)


def volume(report: Report) -> None:
    """Two spheres at different y and z, in the whole portal: 31 sources, 28 rows of 600 pixels, and 5 slices."""
    scanner = scanners.bragg_scatter(rows=28, belt_steps=5, belt_step=8)
    parcel = phantoms.parcel(("diamond", "graphite"), ((-60, -49, -6), (50, 71, 7)), 9)
    scan = scanner.acquire(parcel, twin.MonteCarlo(histories=2 * 10**7), seed=0)
    report.figure(
        "volume: the simulation's error over the photon noise", scan.transport.variance_over_noise("scatter") ** 0.5
    )
    scan = attrs.evolve(scan, transport=None)
    by_objects(report, "volume", Outlines(), scan)


def run(report: Report) -> None:
    cases = [parcel_case(report, f"parcel {at}", phantoms.parcel(*each[:3]), at) for at, each in enumerate(PARCELS, 1)]
    for name, mean in zip(METHODS, np.mean([scores for _, scores in cases], axis=0), strict=True):
        report.figure(f"table 3, {name}: mean F₁", mean, least=0.9)
    bare = phantoms.parcel(centers=(-60, 90), radii=(8, 11), clutter=0)
    sheet(report, "_table3.png", [images for images, _ in [*cases, parcel_case(report, "bare spheres", bare, 0)]])
    engines(report)
    volume(report)
