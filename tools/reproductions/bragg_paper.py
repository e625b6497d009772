"""Webber and Miller's own methods, 2DBSR and FTV, on their tables 1 to 3, and their salt against their graphite.

Table 3 runs under three kinds of physics: the paper's as stated, the same with one inferred change, and ours. That
change was fitted to the paper's two counts, not to a score. The methods' settings were chosen on other objects: bars of
KCl and diamond at y = 100 and of corundum and calcite at y = −120, and parcels of salt and diamond and of corundum and
graphite, with other places and radii.
"""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from reproductions._bragg_appendix import Assumptions, mean_counts
from reproductions.bragg import PARCELS, monte_carlo_scan, scored, sheet, truth
from runner import Report

import phantoms
import scanners
import twin
from scanners.bragg import FTV, TwoDBSR, edge_f1
from scanners.bragg.exchange import Exchange

# The paper's F₁ for 2DBSR and FTV, by phantom, mean count and line.
ANALYTIC = {
    (1, 1): {0: (0.86, 0.74), 205: (0.88, 0.73), -205: (0.88, 0.84)},
    (2, 1): {0: (0.78, 0.89), 205: (0.79, 0.89), -205: (0.79, 0.89)},
    (1, 10): {0: (0.86, 0.74), 205: (0.88, 0.93), -205: (0.88, 0.93)},
    (2, 10): {0: (0.77, 0.89), 205: (0.79, 0.89), -205: (0.79, 0.89)},
}
IN_CLUTTER = {"background": True, "filter": "none"}
SALT, GRAPHITE = 7.1e5, 1.7e6  # the paper's counts from the spheres of parcel 8
STATED, INFERRED = Assumptions(), Assumptions(salt_paths=1 / 3)
LIKE_OURS = Assumptions(depth=12, scaled_to_tables=False, step_3=False)
# Down to the stated physics, each row adds its change to the row above. The later ones each change the stated physics.
CHANGES = {
    "like ours, without clutter": replace(LIKE_OURS, clutter=0),
    "clutter that only attenuates": LIKE_OURS,
    "the line y = 0 alone": replace(LIKE_OURS, depth=0),
    "bare peaks and Klein-Nishina": Assumptions(step_3=False),
    "step 3, which completes the stated physics": STATED,
    "step 4 without the sine": Assumptions(per_angle=True),
    "packed to 0.6": Assumptions(packing=0.6),
    "density left out": Assumptions(packing=1 / 2.2, clutter=0.1),
    "packed to 0.24": Assumptions(packing=0.24),
    "every coefficient a tenth": Assumptions(packing=0.1, clutter=0.015),
    "spheres that do not attenuate": Assumptions(paths=0),
    "salt attenuates a third as much": INFERRED,
}
PASSES, PICKED = ("2DBSR, pass 1", "2DBSR, pass 2"), "2DBSR, λ picked with the truth"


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


def salt_against_graphite(report: Report) -> None:
    """What each sphere of parcel 8 scatters into the row, as one assumption changes at a time."""
    spheres, scanner = phantoms.parcel().shapes[1:], scanners.bragg_scatter()
    lit = scanner.with_changes({"detectors": scanner.detectors[:1]})
    engine = twin.Analytic(noise=False, scatter_points=4000, doppler=False)
    alone = (lit.acquire(twin.Phantom((sphere,)), engine) for sphere in spheres)
    counts = {"analytic engine, without clutter": [float(scan.counts["scatter"].sum()) for scan in alone]}
    counts |= {name: mean_counts(spheres, assumed).sum(axis=(1, 2, 3)) for name, assumed in CHANGES.items()}
    for name, (salt, graphite) in counts.items():
        report.figure(f"{name}: salt's counts (paper {SALT:g})", salt)
        report.figure(f"{name}: graphite's counts (paper {GRAPHITE:g})", graphite)
        report.figure(f"{name}: their ratio (paper {SALT / GRAPHITE:.2f})", salt / graphite)
    chords, estimates = 20 * np.sqrt(1 - ((np.arange(1000) + 0.5) / 1000) ** 2), []
    for material in (sphere.material for sphere in spheres):
        passing = np.exp(-material.attenuation(29) * chords).mean()
        report.figure(f"{material.name} at 29 keV: mean share that crosses the sphere", passing)
        estimates.append(passing * material.attenuation(29, "coherent"))
    report.figure("the ratio by hand, at 29 keV", estimates[0] / estimates[1])


@cache
def exposure() -> float:
    """The paper gives no size for a site. This factor gives the graphite of parcel 8 the paper's counts."""
    return GRAPHITE / mean_counts(phantoms.parcel().shapes[1:], STATED)[1].sum()


def appendix_scan(parcel: twin.Phantom, assumed: Assumptions, seed: int) -> twin.Measurement:
    mean = exposure() * mean_counts(parcel.shapes[1:], assumed).sum(axis=0)
    counts = np.random.default_rng(seed).poisson(mean[:, None]).astype(np.float32)
    return twin.Measurement(scanner=scanners.bragg_scatter(bare=True), counts=counts, phantom=parcel)


class FurtherPasses(TwoDBSR):
    """After its two passes, it makes the second anew at 3λ and at 30λ, each from where that one ended."""

    def _passes(self, search, sparsity):
        yield from super()._passes(search, sparsity)
        second = search.state
        for number, factor in (3, 3), (4, 30):
            search.state = second
            search.exchange(factor * sparsity, self.exchanges)
            search.settle(factor * sparsity, sweeps=2)
            yield search.image(search.state.profiles), {"pass": number}


def passes(scan: twin.Measurement) -> dict:
    """2DBSR's two images at a fixed λ, and the best by the truth of those at λ, 3λ, 10λ and 30λ."""
    images, true = {}, truth(scan)

    def keep(step) -> None:
        images[step.values["pass"]] = step.maps.scatter

    # The paper's clutter does not scatter. A free floor would then take up the rings themselves.
    options = {"strength": 2e-3, "refit_background": False} if scan.scanner.model.bare else {"strength": 3e-4}
    FurtherPasses(**options, **IN_CLUTTER).reconstruct(scan, callback=keep)
    best = max(images.values(), key=lambda image: edge_f1(image, true))
    return {PASSES[0]: images[1], PASSES[1]: images[2], PICKED: best}


def parcel_case(report: Report, what: str, scan: twin.Measurement, paper: Sequence[float]) -> dict:
    """The truth, and then each method's image."""
    start, true = time.process_time(), truth(scan)
    images = passes(scan)
    report.figure(f"{what}, 2DBSR: processor time, s", time.process_time() - start)
    if not scan.scanner.model.bare:
        images["FTV"] = FTV(**IN_CLUTTER).reconstruct(scan).maps.scatter
    theirs = dict(zip((*PASSES, "FTV"), paper, strict=True))
    for name, image in images.items():
        scored(report, f"{what}, {name}" + (f" (paper {theirs[name]})" if name in theirs else ""), image, true)
    return {what: true, **images}


def table_3(report: Report) -> None:
    tables = {"stated": [], "inferred": [], "our": []}
    for number, (materials, *places, paper) in enumerate(PARCELS, 1):
        parcel = phantoms.parcel(materials, *places)
        for physics, rows in tables.items():
            if physics == "inferred" and "salt" not in materials:
                rows.append(tables["stated"][-1])
                continue
            assumed = {"stated": STATED, "inferred": INFERRED}.get(physics)
            scan = appendix_scan(parcel, assumed, number) if assumed else monte_carlo_scan(report, parcel, number)
            rows.append(parcel_case(report, f"parcel {number}, {physics} physics", scan, paper))
    for physics, rows in tables.items():
        sheet(report, f"_table3_{physics}.png", rows)
        for name in list(rows[0])[1:]:
            what, pairs = f"table 3, {physics} physics, {name}", [(row[name], next(iter(row.values()))) for row in rows]
            least = 0.6 if physics == "inferred" and name != PASSES[0] else None
            report.figure(f"{what}: mean F₁", np.mean([edge_f1(*pair) for pair in pairs]), least=least)
            report.figure(
                f"{what}: mean F₁ without tolerance", np.mean([edge_f1(*pair, tolerance=0) for pair in pairs])
            )


def salt_alone(report: Report, packing: float, seed: int) -> dict:
    """Parcel 1 without its clutter, to tell what clutter costs 2DBSR from what the salt's own absorption does."""
    salt = twin.Material("salt", packing * twin.Material("salt").density)
    scan, what = (
        monte_carlo_scan(report, phantoms.parcel((salt,), (0,), 10, 0), seed),
        f"salt alone, packed to {packing}",
    )
    for name, image in (images := passes(scan)).items():
        scored(report, f"{what}, {name}", image, truth(scan))
    return {what: truth(scan), **images}


def run(report: Report) -> None:
    warnings.filterwarnings("ignore", ".*(knows no attenuation|its map is empty)")
    salt_against_graphite(report)
    for number in 1, 2:
        rows = [analytic_case(report, number, mean, line) for mean in (1, 10) for line in ANALYTIC[number, mean]]
        sheet(report, f"_table{number}.png", rows)
    table_3(report)
    sheet(report, "_salt.png", [salt_alone(report, 1, 12), salt_alone(report, 0.1, 13)])
