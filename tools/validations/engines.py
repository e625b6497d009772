"""Monte Carlo against other codes, against itself without variance reduction, and against the analytic engine."""

import sys

import numpy as np
from benchmarks.transport import GRID, PANEL, cube, ompmc_cube, pencil
from runner import ROOT, Report

import phantoms
import scanners
import twin

sys.path.insert(0, str(ROOT / "tests"))
from rigs import random_phantom, random_scanner


def plain(histories: int, **settings) -> twin.MonteCarlo:
    return twin.MonteCarlo(histories=histories, variance_reduction=False, noise=False, **settings)


def primary_deviations(scanner: twin.Scanner, phantom: twin.Phantom, histories: int, samples: int) -> np.ndarray:
    """Plain transport less the analytic engine, in standard errors, wherever 100 or more histories are expected."""
    expected = scanner.acquire(phantom, twin.Analytic(noise=False, samples=samples)).counts["panel"].values
    transport = scanner.acquire(phantom, plain(histories, max_scatters=0), seed=0).transport
    found, error = (each["panel"].sel(kind="primary").values for each in (transport.parts, transport.errors))
    # A pixel that no history reached holds only a trace of its neighbours' light, whose error says nothing of its own.
    reached = transport.estimates.of(scanner, "panel")[0][:, 0].reshape(found.shape) > 0
    enough = (expected * found > 100 * error**2) & reached
    return (found - expected)[enough] / error[enough]


def run(report: Report) -> None:
    scan = pencil(PANEL).acquire(cube(), plain(10**7, dose_grid=GRID), seed=0)
    report.figure("60 keV into a 200 mm water cube: share absorbed", scan.absorbed_fraction, least=0.56, most=0.57)
    theirs = ompmc_cube(10**7)
    report.figure("the same by ompmc", theirs.sum() / 0.06)
    ours = scan.transport.dose.energy.sum(["z", "x"]).values / 1e12
    by_depth = (ours / (theirs.sum(axis=(0, 1)) * 1e3)).reshape(10, 10).mean(axis=1)
    report.figure(
        "its depth dose against ompmc's, in 20 mm layers: largest difference, %",
        100 * np.abs(by_depth - 1).max(),
        most=2,
    )
    ledger = scan.transport.energy.energy
    report.figure("energy not accounted for, relative", abs(float(ledger[1:].sum() / ledger[0]) - 1), most=1e-9)

    on_ct = primary_deviations(scanners.dual_energy_ct("fan", views=12), phantoms.luggage(1), 3 * 10**7, 64)
    randoms = [np.random.default_rng(seed) for seed in range(24)]
    on_random = np.concatenate(
        [primary_deviations(random_scanner(each), random_phantom(each), 10**6, 512) for each in randoms]
    )
    for title, deviations in ("the CT scanner", on_ct), ("24 random layouts", on_random):
        limit = 4 / len(deviations) ** 0.5
        report.figure(
            f"primary, {title}, {len(deviations):,} readings: mean deviation in σ",
            deviations.mean(),
            least=-limit - 0.02,
            most=limit + 0.02,
        )
        report.figure(f"primary, {title}: rms deviation in σ", np.sqrt((deviations**2).mean()), least=0.9, most=1.1)

    deviations = []
    for seed in range(24):
        random = np.random.default_rng(100 + seed)
        scanner, phantom = random_scanner(random), random_phantom(random)
        runs = [
            scanner.acquire(phantom, engine, seed=seed).transport
            for engine in (plain(3 * 10**6), twin.MonteCarlo(histories=50_000, noise=False))
        ]
        kinds = {"kind": ["compton", "coherent", "multiple"]}
        (one, other), errors = (
            [getattr(each, part)["panel"].sel(kinds).values for each in runs] for part in ("parts", "errors")
        )
        enough = (one * other > 50 * errors[0] ** 2) & (errors[0] > 0)
        deviations.append((one - other)[enough] / np.hypot(*errors)[enough])
    every = np.concatenate(deviations)
    report.figure(
        f"scatter, plain against variance reduction, {len(every):,} readings: mean in σ",
        every.mean(),
        least=-0.1,
        most=0.1,
    )
    report.figure(
        "scatter, plain against variance reduction: rms in σ", np.sqrt((every**2).mean()), least=0.9, most=1.1
    )
