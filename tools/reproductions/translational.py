"""Figures 4 to 7 of Tarpau et al., the iterative method, and the physical twin.

The iterative method's settings are the solver's general defaults, with 100 iterations chosen on random discs.
The ε for real physics was chosen on random discs too, at other spacings and travels.
"""

import numpy as np
from matplotlib.figure import Figure
from runner import Report
from validations.one_sided import HISTORIES, judged

import phantoms
import scanners
import twin
from scanners.translational import ArcFourier
from twin.plots import pictures

N = 256
STUDIES = {
    "figure5": [{"gap": gap} for gap in (1, 26, 51)],
    "figure6": [*({"travel": times * N} for times in (2, 3, 4)), *({"step": step} for step in (2, 1, 0.5))],
    "figure7": [
        *({"largest_radius": times * N} for times in (2, 3, 4)),
        *({"radius_step": step} for step in (1, 2, 4)),
    ],
}


def panels(report: Report, name: str, results: dict[str, twin.Reconstruction]) -> None:
    rows = -(-len(results) // 3)
    figure = Figure((12.5, 4.2 * rows), layout="constrained")
    for panel, (title, result) in zip(figure.subplots(rows, 3).flat, results.items(), strict=True):
        scores = twin.score(result)
        pictures.show_slice(panel, result.maps["density"], 1.2)
        panel.set_title(f"{title}: mse {scores['mse']:.4f}")
        report.figure(f"{name}, {title} (mse {scores['mse']:.4f}): nmse", scores["nmse"])
    pictures.save_figure(figure, report.path(f"_{name}.png"))


def ideal(report: Report) -> None:
    pattern, scanner = phantoms.derenzo(), scanners.translational_compton()
    scan = scanner.acquire(pattern, seed=0)
    figure = Figure((12, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 2))
    pictures.show_slice(left, pattern.truth(scanner.grid).density, 1.2)
    right.imshow(scan.counts["detector"].values.reshape(6 * N + 1, -1).T, "gray", extent=(-3 * N, 3 * N, 2, 3 * N))
    right.set(xlabel="position (mm)", ylabel="radius (mm)")
    pictures.save_figure(figure, report.path("_figure4.png"))
    twice = scanners.translational_compton(rotated_scan=True)
    results = {
        "arc_fourier": ArcFourier().reconstruct(scan),
        "tv": scanner.reconstructor().reconstruct(scan),
        "tv, two scans": twice.reconstructor().reconstruct(twice.acquire(pattern, seed=0)),
    }
    panels(report, "methods", results)
    direct = twin.score(results["arc_fourier"])["nmse"]
    report.figure("arc_fourier: nmse", direct, most=0.27)
    report.figure("tv: nmse", twin.score(results["tv"])["nmse"], most=direct / 5)
    for name, variants in STUDIES.items():
        scans = {", ".join(f"{key} {value:g}" for key, value in each.items()): each for each in variants}
        panels(
            report,
            name,
            {
                title: ArcFourier().reconstruct(scanners.translational_compton(**each).acquire(pattern, seed=0))
                for title, each in scans.items()
            },
        )
    report.figure(
        "narrowest energy bin of the ideal experiment, eV",
        1e3 * np.diff(scanner.detectors[0].response.thresholds).min(),
    )


def rods() -> twin.Phantom:
    return twin.Phantom(
        [
            twin.Cylinder(material=name, radius=radius, height=60, center=(x, y, 0), label=name)
            for name, radius, x, y in (("water", 14, -20, 18), ("delrin", 10, 20, 15), ("aluminium", 7, 0, -15))
        ]
    )


def physical(report: Report) -> None:
    phantom, scanner = rods(), scanners.translational_compton(physical=True)
    scan = scanner.acquire(phantom, twin.MonteCarlo(histories=HISTORIES), seed=0)
    methods = {
        "one_sided": scanner.reconstructor(),
        "tv": twin.reconstructor("tv", iterations=60),
        "arc_fourier": ArcFourier(),
    }
    results = {title: method.reconstruct(scan) for title, method in methods.items()}
    panels(report, "monte_carlo", results)
    for title, result in results.items():
        judged(report, title, result, phantom, target=title == "one_sided")

    thin = twin.Phantom([twin.Cylinder(material=twin.Material("water", 0.01), radius=16, height=60, center=(4, -2, 0))])
    sparse, grid = (
        scanner.with_changes({"motion.steps": 9, "motion.step": 30, "detectors.response.bins": 20}),
        twin.Grid(shape=(48, 48), spacing=1.0),
    )
    simulated = (
        sparse.acquire(thin, twin.MonteCarlo(histories=4 * 10**6, max_scatters=1, noise=False), seed=0)
        .counts["detector"]
        .values.ravel()
    )
    weighted = sparse.system_matrix(grid) @ thin.truth(grid).density.values.ravel()
    report.figure(
        "thin object: Monte Carlo against the weighted arc integrals, %",
        100 * np.linalg.norm(simulated - weighted) / np.linalg.norm(weighted),
        most=3,
    )


def volume(report: Report) -> None:
    small = scanners.translational_compton(physical=True, pixels=24, step=8, travel=120)
    planes = small.with_changes({"motion": [twin.Belt(steps=12, step=4), small.motion]})
    balls = twin.Phantom(
        [
            twin.Sphere(material="water", radius=10, center=(-8, 8, -8)),
            twin.Sphere(material="delrin", radius=8, center=(10, 0, 8)),
        ]
    )
    grid = twin.Grid(shape=(10, 10, 10), spacing=4.8)
    result = planes.reconstructor().reconstruct(planes.acquire(balls, twin.Analytic(scatter_points=512), seed=0), grid)
    report.figure("two planes, 10³ voxels: nmse", twin.score(result)["nmse"])
    figure = Figure((14, 5.5), layout="constrained")
    images = {"truth": balls.truth(grid).density, "one_sided": result.maps.density}
    for row, (title, image) in zip(figure.subplots(2, 5), images.items(), strict=True):
        for panel, layer in zip(row, image[1::2], strict=True):
            pictures.show_slice(panel, layer, 1.5)
            panel.set_title(f"{title}, z = {float(layer.z):.1f}")
    pictures.save_figure(figure, report.path("_volume.png"))


def run(report: Report) -> None:
    ideal(report)
    physical(report)
    volume(report)
