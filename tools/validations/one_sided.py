"""The physical translational scanner: what it can see, how its defaults compare with others, and rods new to it."""

import numpy as np
from matplotlib.figure import Figure
from runner import Report

import scanners
import twin
from twin.design.regions import interior
from twin.models.compton.multiple_scatter import beyond_compton
from twin.operators.scatter_spectra import TYPICAL
from twin.physics.attenuation_basis import TWO_EFFECTS
from twin.plots import pictures
from twin.reconstruct.one_sided import doubts, reading_weights

WATER = TWO_EFFECTS.coefficients(TYPICAL).astype(np.float32)
NEW_SEEDS = range(101, 107)  # seeds 1 to 4 guided the defaults
HISTORIES = 10**7
PLACES, RADIUS, DENSITY = ((-20, 24), (18, 0), (-8, -24)), 9.0, 1.2  # of the rods in the bounds
UNKNOWNS = {"shapes known": 1, "circles unknown": 4, "outlines unknown": 10}  # of each rod
DESIGNS = [
    *({"spacing": spacing} for spacing in (100, 200, 600)),
    *({"gap": gap} for gap in (5, 20)),
    *({"travel": travel} for travel in (48, 96, 240)),
    *({"step": step} for step in (2, 8)),
    *({"detectors.layout.pitch": pitch} for pitch in ((24, 4), (24, 16), (12, 8), (48, 8))),
    {"detectors.response.bins": 30},
]


def random_rods(seed: int) -> twin.Phantom:
    random, rods = np.random.default_rng(seed), []
    while len(rods) < 3:
        radius = random.uniform(7, 14)
        center = random.uniform(-1, 1, 2) * (34 - radius)
        if all(np.hypot(*(center - rod.center[:2])) > radius + rod.half_size[0] + 4 for rod in rods):
            name = str(random.choice(["water", "pmma", "teflon", "hdpe", "glass", "pvc"]))
            label = f"rod{len(rods)}"
            rods.append(twin.Cylinder(material=name, radius=radius, height=60, center=(*center, 0), label=label))
    return twin.Phantom(rods)


def scan_seconds(scanner: twin.Scanner) -> float:
    return scanner.exposure_time * scanner.motion.steps


def in_equal_time(design: dict) -> twin.Scanner:
    """A variant of the preset, with the same source and the same time for the whole scan."""
    changes = {path: value for path, value in design.items() if "." in path}
    scanner = scanners.translational_compton(physical=True, **{key: design[key] for key in design.keys() - changes})
    longer = scan_seconds(scanners.translational_compton(physical=True)) / scan_seconds(scanner)
    return scanner.with_changes(changes | {"sources.photons": scanner.sources[0].photons * longer})


def bounds(scanner: twin.Scanner) -> dict[tuple[str, str], np.ndarray]:
    """Cramér-Rao bounds on the rods' densities, in per cent. Their Doppler widths and multiple scatter are in doubt."""
    points, pixel, changes = scanner.grid.points(), scanner.grid.spacing_xyz[0], []
    for x, y in PLACES:
        inside = (RADIUS - np.hypot(points[:, 0] - x, points[:, 1] - y)) / pixel
        angles, rim = np.arctan2(points[:, 1] - y, points[:, 0] - x), np.clip(1 - np.abs(inside), 0, 1)
        ripples = [rim * wave(order * angles) for order in (1, 2, 3, 4) for wave in (np.cos, np.sin)]
        changes.append([DENSITY * np.clip(inside + 0.5, 0, 1), rim, *ripples])
    changes = np.array(changes, np.float32)
    density, model = changes[:, 0].sum(axis=0)[:, None], scanner.model.forward_map(scanner, coherent=False)
    at = model.linearised(density * WATER)
    background = beyond_compton(scanner, model, density * WATER, 60.0, 3 * 10**5 // scanner.motion.steps)
    slopes = (at.jacobian(WATER) @ changes.reshape(-1, len(density)).T).reshape(model.rows, len(PLACES), -1)
    nuisances, counts = doubts(at, density, background), at.counts() + background
    scan = twin.Measurement(scanner=scanner, counts=counts.reshape(scanner.motion.steps, -1))
    errors = {
        "noise": 1 / np.sqrt(counts + 1),
        "noise and model": reading_weights(scanner.model.scatter_data(scan, scanner.grid)),
    }
    found = {}
    for error, weights in errors.items():
        for name, count in UNKNOWNS.items():
            columns = np.hstack([slopes[..., :count].reshape(model.rows, -1), nuisances]) * weights[:, None]
            prior = np.diag(np.arange(columns.shape[1]) >= len(PLACES) * count)
            variances = np.diag(np.linalg.inv(columns.T @ columns + prior))
            found[error, name] = 100 * np.sqrt(variances[: len(PLACES) * count : count])
    return found


def study(report: Report) -> None:
    for (error, name), values in bounds(in_equal_time({})).items():
        for (_, y), value in zip(PLACES, values, strict=True):
            report.figure(f"bound at y = {y} mm, {error}, {name}, %", value)
    for design in DESIGNS:
        values = bounds(in_equal_time(design))["noise and model", "outlines unknown"]
        report.figure(f"{design}: rms of the three bounds, %", np.sqrt(np.mean(values**2)))


def prices(report: Report) -> None:
    scanner, rod = scanners.translational_compton(physical=True), twin.Cylinder(material="water", radius=30, height=60)
    report.figure("time of a scan, minutes", scan_seconds(scanner) / 60)
    every = scanner.with_changes({"detectors.response.edges": (10, 700), "detectors.response.bins": 1})
    engine = twin.MonteCarlo(histories=10**6, noise=False, dose_grid=twin.Grid(shape=(1, 1, 1), spacing=(6, 20, 20)))
    scan = every.acquire(twin.Phantom([rod]), engine, seed=0)
    report.figure("60 mm of water: highest count rate, /s", scan.counts["detector"].max() / scanner.exposure_time)
    report.figure(
        "60 mm of water: dose in the middle of the slice, mGy", 1e3 * scan.transport.dose["dose"].values.max()
    )


def judged(report: Report, title: str, result: twin.Reconstruction, phantom: twin.Phantom, *, target: bool) -> None:
    report.figure(f"{title}: nmse", twin.score(result, phantom)["nmse"], most=0.15 if target else None)
    found, truth = result.maps["density"].values, phantom.truth(result.grid).density.values
    for rod in phantom.shapes:
        whole, density = phantom.mask(result.grid, rod.label).values, rod.material.density
        inner = found[interior(phantom, result.grid, rod.label, 1)].mean()
        report.figure(
            f"  {rod.material.name}, ⌀ {2 * rod.half_size[0]:.0f} at ({rod.center[0]:.0f}, {rod.center[1]:.0f}) "
            f"(interior {inner / density:.0%}, true image {truth[whole].mean() / density:.0%}): % of the density",
            100 * found[whole].mean() / density,
            **({"least": 85, "most": 115} if target else {}),
        )


def own_data(report: Report) -> None:
    """With no noise and no error of the model, what is lost is the prior's doing."""
    scanner = scanners.translational_compton(physical=True).with_changes({"model.histories": 0})
    for seed in NEW_SEEDS[-1:]:  # the set with the worst rod
        phantom = random_rods(seed)
        truth = phantom.truth(scanner.grid)
        counts = scanner.model.forward_map(scanner).forward(truth.compton.values.reshape(-1, 1) * WATER / WATER[1])
        scan = twin.Measurement(scanner=scanner, counts=counts.reshape(scanner.motion.steps, -1))
        judged(
            report,
            f"seed {seed}, the model's own data",
            scanner.reconstructor().reconstruct(scan),
            phantom,
            target=False,
        )


def new_rods(report: Report) -> None:
    scanner = scanners.translational_compton(physical=True)
    figure = Figure((2.6 * len(NEW_SEEDS), 5.2), layout="constrained")
    for seed, (above, below) in zip(NEW_SEEDS, figure.subplots(2, len(NEW_SEEDS)).T, strict=True):
        phantom = random_rods(seed)
        result = scanner.reconstructor().reconstruct(
            scanner.acquire(phantom, twin.MonteCarlo(histories=HISTORIES), seed=0)
        )
        judged(report, f"seed {seed}", result, phantom, target=True)
        pictures.show_slice(above, phantom.truth(scanner.grid).density, 2.6)
        pictures.show_slice(below, result.maps["density"], 2.6)
        above.set_title(f"seed {seed}")
    pictures.save_figure(figure, report.path(".png"))


def run(report: Report) -> None:
    for part in prices, study, own_data, new_rods:
        part(report)
