"""Webber and Miller's tables 1 to 3, a volume, and the engines' agreement on coherent scatter.

The defaults were chosen on other objects: bars of KCl and diamond at y = 100, and two parcels of salt and diamond, and
of corundum and graphite, with other places and radii. Monte Carlo scans are kept beside the figures, and used again
while scanner, phantom and engine are the same.
"""

import time
import warnings

import numpy as np
from matplotlib.figure import Figure
from runner import Report

import phantoms
import scanners
import twin
from scanners.bragg import FTV, AimedMonteCarlo, Segments, TwoDBSR, edge_f1, found_objects
from twin.design.pictures import save_figure
from twin.models.single_scatter import SingleScatter

# The paper's F₁ for 2DBSR and FTV, by phantom, mean count and line.
ANALYTIC = {
    (1, 1): {0: (0.86, 0.74), 205: (0.88, 0.73), -205: (0.88, 0.84)},
    (2, 1): {0: (0.78, 0.89), 205: (0.79, 0.89), -205: (0.79, 0.89)},
    (1, 10): {0: (0.86, 0.74), 205: (0.88, 0.93), -205: (0.88, 0.93)},
    (2, 10): {0: (0.77, 0.89), 205: (0.79, 0.89), -205: (0.79, 0.89)},
}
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
IN_CLUTTER = {"background": True, "filter": "none"}


def truth(scan: twin.Measurement):
    return scan.phantom.scatter(scan.scanner.default_grid, scan.scanner.model.q).isel(y=0)


def scored(report: Report, what: str, image, true, least: float | None = None) -> float:
    report.figure(f"{what}: F₁", score := edge_f1(image, true), least=least)
    report.figure(f"{what}: F₁ without tolerance", edge_f1(image, true, tolerance=0))
    return score


def picture(report: Report, ending: str, images: dict) -> None:
    figure = Figure((4 * len(images), 4), layout="constrained")
    for panel, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        shown = np.sqrt(image.squeeze().sel(q=slice(0, 0.6), x=slice(-150, 150)).clip(0))
        shown.plot.imshow(ax=panel, add_colorbar=False)
        panel.set(title=f"{title} (square root)")
    save_figure(figure, report.path(ending))


def analytic_case(report: Report, number: int, mean: int, line: int, name: str) -> None:
    bars, bare = phantoms.bragg_analytic(number, line), scanners.bragg_scatter(line, bare=True)
    expected = float(bare.acquire(bars, twin.Analytic(noise=False)).counts["scatter"].mean())
    scanner = scanners.bragg_scatter(line, bare=True, photons=bare.sources[0].photons * mean / expected)
    scan, ours = scanner.acquire(bars, seed=number), name == "2DBSR"
    image = (TwoDBSR(second_pass=False) if ours else FTV()).reconstruct(scan).maps.scatter
    what = f"table {number}, mean count {mean}, y = {line}, {name} (paper {ANALYTIC[number, mean][line][not ours]})"
    scored(report, what, image, truth(scan), {1: 0.86, 2: 0.77}[number] if ours else None)
    if (mean, line) == (1, 0):
        picture(report, f"_phantom{number}_{name}.png", {"truth": truth(scan), name: image})


def parcel_scan(report: Report, number: int) -> twin.Measurement:
    scanner, parcel, engine = scanners.bragg_scatter(), phantoms.parcel(*PARCELS[number - 1][:3]), AimedMonteCarlo()
    if (path := report.path(f"_parcel{number}.twin.h5")).exists():
        scan = twin.load(path)
        if (scan.scanner, scan.phantom, scan.engine) == (scanner, parcel, engine):
            return scan
    with warnings.catch_warnings(record=True) as remarks:
        scan = scanner.acquire(parcel, engine, seed=number)
    print(*(f"  {each.message}" for each in remarks), sep="\n")
    scan.save(path)
    return scan


def errors(image, sphere: twin.Sphere) -> tuple[float, float, float]:
    """Of the brightest peak near a sphere: its distance from a strong true peak, its centre and its width."""
    near = image.squeeze().sel(x=slice(sphere.center[0] - 25, sphere.center[0] + 25))
    if not near.any():
        return np.nan, np.nan, np.nan
    top = int(near.sum("x").argmax("q"))
    peak = near.isel(q=slice(max(top - 1, 0), top + 2))
    q, areas = sphere.material.bragg_peaks(1.0)
    across = peak.sum("q")
    bright = across > across.max() / 2
    return (
        float(np.abs(q[areas > 0.2 * areas.max()] - float(peak.q.weighted(peak.sum("x")).mean())).min()),
        abs(float(across.x.weighted(across * bright).mean()) - sphere.center[0]),
        abs(float((across * (across > across.max() / 4)).sum() / across.max()) - 2 * sphere.radius),
    )


def parcel_case(report: Report, number: int, name: str) -> dict[str, float]:
    scan, paper, start = parcel_scan(report, number), PARCELS[number - 1][3], time.process_time()
    images, what = {}, f"table 3, parcel {number}"
    if name == "Segments":
        result = Segments().reconstruct(scan)
        images[name] = result.maps.scatter
        report.figure(f"{what}, Segments: NMSE", twin.score(result)["nmse"])
        for sphere in scan.phantom.shapes[1:]:
            found = min(
                found_objects(result), key=lambda each: abs(each.center[0] - sphere.center[0]) + each.size[0] / 9
            )
            named = f"{what}, {sphere.material.name} is named {found.material}"
            report.figure(
                f"{named}: score",
                found.score * (found.material == sphere.material.name),
                least=0.8 if number == 8 else None,
            )
            report.figure(f"{named}: packing (true 1)", found.packing)
    elif name == "FTV":
        images[f"FTV (paper {paper[2]})"] = FTV(**IN_CLUTTER).reconstruct(scan).maps.scatter
    else:

        def keep(step) -> None:
            index = int(step.values["pass"])
            images[f"{name}, pass {index} (paper {paper[index - 1]})"] = step.maps.scatter

        TwoDBSR(strength=1e-4, **IN_CLUTTER).reconstruct(scan, callback=keep)
    report.figure(f"{what}, {name}: processor time, s", time.process_time() - start)
    least = 0.7 if name == "Segments" else None
    scores = {
        key.partition(" (")[0]: scored(report, f"{what}, {key}", image, truth(scan), least)
        for key, image in images.items()
    }
    for sphere in scan.phantom.shapes[1:]:
        for kind, error in zip(
            ("peak, 1/Å", "centre, mm", "width, mm"), errors([*images.values()][-1], sphere), strict=True
        ):
            report.figure(f"{what}, {name}, {sphere.material.name}: error of {kind}", error)
    picture(report, f"_parcel{number}_{name}.png", {"truth": truth(scan), **images})
    return scores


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
    """Two spheres at different y and z, in 28 rows and 5 positions of the belt. Fewer sources and columns save time."""
    scanner = scanners.bragg_scatter(rows=28, belt_steps=5, belt_step=8, sources=11, columns=300)
    parcel = phantoms.parcel(("diamond", "graphite"), ((-60, -49, -6), (50, 71, 7)), 9)
    result = Segments(points=600, iterations=2).reconstruct(
        scanner.acquire(parcel, twin.Analytic(scatter_points=1500), seed=0)
    )
    report.figure(f"volume {result.maps.scatter.shape}: NMSE", twin.score(result)["nmse"])
    report.figure("volume: objects found (true 3)", len(objects := found_objects(result)), least=3, most=3)
    for sphere in parcel.shapes[1:]:
        found = min(objects, key=lambda each: np.linalg.norm(np.subtract(each.center, sphere.center)))
        named = f"volume, {sphere.material.name} is named {found.material}"
        report.figure(f"{named}: score", found.score * (found.material == sphere.material.name), least=0.8)
        report.figure(f"{named}: error of centre, mm", np.linalg.norm(np.subtract(found.center, sphere.center)))


def run(report: Report) -> None:
    engines(report)
    for name in "2DBSR", "FTV":
        for (number, mean), lines in ANALYTIC.items():
            for line in lines:
                analytic_case(report, number, mean, line, name)
    targets = {"Segments": 0.85, "2DBSR, pass 2": 0.66}
    for name in "Segments", "2DBSR", "FTV":
        scores = [parcel_case(report, number, name) for number in range(1, len(PARCELS) + 1)]
        for key in scores[0]:
            report.figure(f"table 3, {key}: mean F₁", np.mean([each[key] for each in scores]), least=targets.get(key))
    volume(report)
