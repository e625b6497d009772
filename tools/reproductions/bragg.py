"""Webber and Miller's tables 1 to 3, a volume, and the engines' agreement on coherent scatter.

The methods' settings were chosen on other objects: bars of KCl and diamond at y = 100 and of corundum and calcite at y
= −120, and parcels of salt and diamond and of corundum and graphite, with other places and radii. Segments' test of
agreement among the sources was set on parcels of other crystals, and on parcel 8 with other seeds than here. Monte
Carlo scans are kept beside the figures, and used again while scanner, phantom, engine and the simulation's code are
the same.
"""

import hashlib
import time
import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from runner import ROOT, Report

import phantoms
import scanners
import twin
from scanners.bragg import FTV, AimedMonteCarlo, Segments, TwoDBSR, edge_f1, found_objects
from scanners.bragg.exchange import Exchange
from twin.photons.single_scatter import SingleScatter
from twin.plots.pictures import save_figure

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


def sheet(report: Report, ending: str, rows: Sequence[dict]) -> None:
    """Square roots of the images, each on its own scale."""
    figure = Figure((3.2 * len(rows[0]), 2.6 * len(rows)), layout="constrained")
    for panels, images in zip(figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True):
        for panel, (title, image) in zip(panels, images.items(), strict=True):
            shown = np.sqrt(image.squeeze().sel(q=slice(0, 0.6), x=slice(-150, 150)).clip(0))
            shown.plot.imshow(ax=panel, add_colorbar=False, vmin=0, vmax=float(shown.max()) or 1)
            panel.set(title=title)
    save_figure(figure, report.path(ending))


def analytic_case(report: Report, number: int, mean: int, line: int) -> dict:
    bars, bare = phantoms.bragg_analytic(number, line), scanners.bragg_scatter(line, bare=True)
    expected = float(bare.acquire(bars, twin.Analytic(noise=False)).counts["scatter"].mean())
    scanner = scanners.bragg_scatter(line, bare=True, photons=bare.sources[0].photons * mean / expected)
    scan, what = scanner.acquire(bars, seed=number), f"table {number}, mean count {mean}, y = {line}"
    images = {f"phantom {number}, mean {mean}, y = {line}": (true := truth(scan))}
    methods = ("2DBSR", TwoDBSR(second_pass=False), {1: 0.86, 2: 0.77}[number]), ("FTV", FTV(), None)
    for (name, method, least), paper in zip(methods, ANALYTIC[number, mean][line], strict=True):
        images[name] = method.reconstruct(scan).maps.scatter
        scored(report, f"{what}, {name} (paper {paper})", images[name], true, least)
    if number == 2:
        nearest = [[(x - 75, width), (x + 75, width)] for x in (0, 5) for width in (10, 15, 20)]
        report.figure(f"{what}, 2DBSR told the intervals and λ: F₁", ceiling(scan, nearest))
    if (number, line) == (2, 0):
        finer = TwoDBSR(second_pass=False, spacing=2.5, widths=tuple(np.arange(10, 31, 2.5)))
        scored(report, f"{what}, 2DBSR with a library twice as fine", finer.reconstruct(scan).maps.scatter, true)
    return images


def ceiling(scan: twin.Measurement, choices: Sequence[Sequence[tuple[float, float]]], **options) -> float:
    """The best F₁ that 2DBSR's objective allows, were its intervals (centre, width) and its λ picked with the truth."""
    true, scores = truth(scan), []

    class Told(TwoDBSR):
        def _solve_line(self, likelihood):
            x = likelihood.transform.x
            unit = (likelihood.sensitivity @ self.library(x, 1.0).T).max()
            for places in choices:
                library = np.array([np.clip(width / 2 - np.abs(x - center) + 0.5, 0, 1) for center, width in places])
                start = likelihood.first_guess(library.any(axis=0), 3) @ library.T / library.sum(axis=1)
                search = Exchange(likelihood, library, dict(enumerate(start.T)), self.background)
                for strength in 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 1e-1:
                    search.settle(strength * unit, sweeps=3)
                    yield search.image(search.state.profiles), {}

    Told(**options).reconstruct(scan, callback=lambda step: scores.append(edge_f1(step.maps.scatter, true)))
    return max(scores)


def lump(material: str, x: float, turn: float) -> twin.Voxels:
    """A rod with three uneven lobes, 7 to 13 mm from its axis: no ellipse or rectangle, and not convex."""
    across, along = np.meshgrid(*[(np.arange(112) - 55.5) / 4] * 2)
    angle = np.arctan2(along, across) - turn
    inside = np.hypot(across, along) < 10 + 2.2 * np.cos(3 * angle) + np.sin(5 * angle)
    materials = phantoms.parcel().shapes[0].material, twin.Material(material)
    return twin.Voxels(indices=inside[None] * 1, materials=materials, spacing=(20, 0.25, 0.25), center=(x, 0, 0))


def lumpy_parcel(materials: tuple[str, str]) -> twin.Phantom:
    lumps = (lump(*each) for each in zip(materials, (-75, 75), (0.3, 1.4), strict=True))
    return twin.Phantom((phantoms.parcel().shapes[0], *lumps), name="lumps")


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


def segments(report: Report, what: str, scan: twin.Measurement, least_score: float | None = None):
    """The image, after reporting what each object was taken for: the largest small one found at its place."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as remarks:
        result = Segments().reconstruct(scan)
    report.figure(f"{what}, Segments: processor time, s", time.process_time() - start)
    report.figure(f"{what}, Segments: NMSE", twin.score(result)["nmse"])
    report.figure(f"{what}, Segments: objects (true {len(scan.phantom.shapes)})", len(objects := found_objects(result)))
    report.figure(f"{what}, Segments: warns of a poor fit", any("unexplained" in str(each.message) for each in remarks))
    for shape in scan.phantom.shapes[1:]:
        true = (shape.materials[-1] if isinstance(shape, twin.Voxels) else shape.material).name
        there = (each for each in objects if each.size[0] < 60 and abs(each.center[0] - shape.center[0]) < 15)
        found = next(there, None)
        name, score, packing = (found.material, found.score, found.packing) if found else ("nothing", 0, 0)
        report.figure(f"{what}, {true} is named {name}: score", score * (name == true), least=least_score)
        report.figure(f"{what}, {true} is named {name}: packing (true 1)", packing)
    return result.maps.scatter


def two_passes(scan: twin.Measurement) -> dict:
    images = {}

    def keep(step) -> None:
        images[f"2DBSR, pass {step.values['pass']}"] = step.maps.scatter

    TwoDBSR(strength=3e-4, **IN_CLUTTER).reconstruct(scan, callback=keep)
    return images


def parcel_case(report: Report, number: int) -> tuple[dict, dict[str, float]]:
    *spheres, paper = PARCELS[number - 1]
    scan, what = monte_carlo_scan(report, phantoms.parcel(*spheres), number), f"table 3, parcel {number}"
    images = {"Segments": segments(report, what, scan, 0.8 if number == 8 else None), **two_passes(scan)}
    images["FTV"] = FTV(**IN_CLUTTER).reconstruct(scan).maps.scatter
    scores, true = {}, truth(scan)
    for (name, image), theirs in zip(images.items(), (None, *paper), strict=True):
        label = f"{what}, {name}" + (f" (paper {theirs})" if theirs else "")
        scores[name] = scored(report, label, image, true, None if theirs else 0.7)
        for sphere in scan.phantom.shapes[1:] if name != "2DBSR, pass 1" else ():
            for kind, error in zip(("peak, 1/Å", "centre, mm", "width, mm"), errors(image, sphere), strict=True):
                report.figure(f"{what}, {name}, {sphere.material.name}: error of {kind}", error)
    nearest = [(5 * round(x / 5), 5 * round(2 * spheres[2] / 5)) for x in spheres[1]]
    scores[told := "2DBSR told the intervals and λ"] = ceiling(scan, [nearest], **IN_CLUTTER)
    report.figure(f"{what}, {told}: F₁", scores[told])
    return {f"parcel {number}": true, **images}, scores


def salt_alone(report: Report, packing: float, seed: int) -> dict:
    """Parcel 1 without its clutter, to tell what clutter costs 2DBSR from what the salt's own absorption does."""
    salt = twin.Material("salt", packing * twin.Material("salt").density)
    scan, what = (
        monte_carlo_scan(report, phantoms.parcel((salt,), (0,), 10, 0), seed),
        f"salt alone, packed to {packing}",
    )
    for name, image in (images := two_passes(scan)).items():
        scored(report, f"{what}, {name}", image, truth(scan))
    return {what: truth(scan), **images}


def lumps_case(report: Report, materials: tuple[str, str], seed: int) -> dict:
    scan, what = monte_carlo_scan(report, lumpy_parcel(materials), seed), f"lumps of {' and '.join(materials)}"
    scored(report, f"{what}, Segments", image := segments(report, what, scan), true := truth(scan))
    return {what: true, "Segments": image}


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


def salt_against_graphite(report: Report) -> None:
    """What each sphere of parcel 8 scatters into the detector. The paper counts 7.1 × 10⁵ and 1.7 × 10⁶."""
    scanner = scanners.bragg_scatter()
    for name, x in ("salt", -75), ("graphite", 75):
        parcel, lit = (
            phantoms.parcel((name,), (x,), 10, clutter=0),
            scanner.with_changes({"detectors": scanner.detectors[:1]}),
        )
        counts = lit.acquire(parcel, twin.Analytic(noise=False, scatter_points=4000, doppler=False)).counts["scatter"]
        report.figure(f"{name} of parcel 8, without clutter: scatter counts", float(counts.sum()))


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
    warnings.filterwarnings("ignore", ".*(knows no attenuation|its map is empty)")
    engines(report)
    salt_against_graphite(report)
    for number in 1, 2:
        rows = [analytic_case(report, number, mean, line) for mean in (1, 10) for line in ANALYTIC[number, mean]]
        sheet(report, f"_table{number}.png", rows)
    rows, scores = zip(*(parcel_case(report, number) for number in range(1, len(PARCELS) + 1)), strict=True)
    sheet(report, "_table3.png", rows)
    for name in scores[0]:
        least = {"Segments": 0.85, "2DBSR, pass 2": 0.66}.get(name)
        report.figure(f"table 3, {name}: mean F₁", np.mean([each[name] for each in scores]), least=least)
    for seed in 31, 32, 33:
        scan, what = monte_carlo_scan(report, phantoms.parcel(), seed), f"parcel 8 with seed {seed}"
        scored(report, f"{what}, Segments", segments(report, what, scan, 0.8), truth(scan), 0.7)
    lumps = lumps_case(report, ("salt", "graphite"), 10), lumps_case(report, ("graphite", "diamond"), 11)
    sheet(report, "_lumps.png", lumps)
    sheet(report, "_salt.png", [salt_alone(report, 1, 12), salt_alone(report, 0.1, 13)])
    volume(report)
