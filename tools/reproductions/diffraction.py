"""Diffraction imaging of a bag from Monte Carlo data at low counts (the paper's figures 4 to 6).

The defaults were chosen on analytic scans of the bag of seed 100. This is the bag of seed 0.
"""

import attrs
import numpy as np
from matplotlib.figure import Figure
from runner import Report
from scipy import ndimage

import phantoms
import scanners
import twin
from twin.design.regions import signal_to_noise
from twin.models.coherent.list_mode import center_table
from twin.models.coherent.profile_library import usual_library
from twin.operators.coherent import CoherentOperator
from twin.photons.single_scatter import SingleScatter

HISTORIES = 4_000_000
DRAWS = 100
LIQUIDS = {"liquid A": "water", "liquid B": "synthetic spirit"}
BAG, SCANNER = phantoms.two_bottles(), scanners.diffraction_imaging()
FINE, STANDARD = SCANNER.grid, scanners.diffraction_imaging(voxels="standard").grid


def simulated() -> twin.Measurement:
    return SCANNER.acquire(BAG, twin.MonteCarlo(histories=HISTORIES, noise=False), seed=0)


def drawn(mean: twin.Measurement, seed: int) -> twin.Measurement:
    random = np.random.default_rng(seed)
    counts = {name: mean.transport.readings(name, random) for name in mean.counts}
    return attrs.evolve(mean, counts=counts, noisy=True, transport=None)


def inside(label: str, grid: twin.Grid) -> np.ndarray:
    """A liquid without its outer 11 to 15 mm, where edges blur."""
    return ndimage.binary_erosion(BAG.mask(grid, label).values, iterations=2 if grid == FINE else 1)


def true_profile(label: str) -> np.ndarray:
    liquid = next(shape.material for shape in BAG.shapes if shape.label == label)
    return liquid.mean_coherent_profile(SCANNER.model.q_edges(SCANNER))


def correlation(result: twin.Reconstruction, label: str, *, blurred: bool = False) -> float:
    found, truth = result.profile(inside(label, result.grid)).values, true_profile(label)
    if blurred:  # by the width of the response's main peak, at the middle of the range
        response = SCANNER.model.response_matrix(SCANNER, 24).values[:, 32]
        width = response[26:39].sum() / response.max() / np.sqrt(2 * np.pi)
        found, truth = (ndimage.gaussian_filter1d(each, width, mode="nearest") for each in (found, truth))
    return np.corrcoef(found, truth)[0, 1]


def counts(report: Report, mean: twin.Measurement, scan: twin.Measurement) -> None:
    operator, binned, _ = SCANNER.model.spectra(scan)
    photons = binned.sum(axis=1)
    report.figure("scatter centres", len(photons))
    report.figure("photons per scatter centre, mean", photons.mean())
    for label in LIQUIDS:
        within = operator.centers.spread @ BAG.mask(FINE, label).values.ravel() > 0.8
        report.figure(f"photons per scatter centre in {label}", photons[within].mean())
    report.figure("empty bins, %", 100 - 100 * binned.nnz / np.prod(binned.shape), least=50)
    report.figure("simulation's variance over the photon noise's", mean.transport.variance_over_noise("scatter"))
    strengths = [true_profile(label).sum() for label in LIQUIDS]
    report.figure(
        "difference of the liquids' scatter strengths, %", 100 * (1 - min(strengths) / max(strengths)), most=15
    )

    # Every ninth place of the belt is enough for sums.
    some = SCANNER.with_changes({"motion.steps": 12, "motion.step": 9 * SCANNER.motion.step})
    analytic = some.acquire(BAG, twin.Analytic(noise=False, scatter_points=5000), seed=0).counts["scatter"]
    parts = mean.transport.parts["scatter"].sel(belt=analytic.belt, method="nearest")
    assert np.allclose(parts.belt, analytic.belt)
    for name, simulation in ("single", parts.sel(kind=["compton", "coherent"])), ("all", parts):
        report.figure(
            f"Monte Carlo ({name} scatter) against analytic, total counts, %",
            100 * float(simulation.sum() / analytic.sum() - 1),
            least=-5,
            most=5,
        )
        one, other = (each.values.reshape(-1, 7, 16).sum(axis=(0, 2), dtype=float) for each in (simulation, analytic))
        worst = 100 * np.abs(one / other - 1).max()
        report.figure("  the same, worst 16 keV band, %", worst, most=5 if name == "single" else None)
    pixels(report)
    attenuation(report, operator)


def pixels(report: Report) -> None:
    """Pixel by pixel, for two exposures through the bottles. The analytic engine's quadrature limits this."""
    scanner = scanners.diffraction_imaging(sources=2).with_changes({"motion.steps": 1})

    def totals(engine: twin.Analytic | twin.MonteCarlo) -> np.ndarray:
        return scanner.acquire(BAG, engine, seed=0).counts["scatter"].sum(["source", "belt", "energy"]).values

    simulation = totals(twin.MonteCarlo(histories=400_000, max_scatters=1, noise=False))
    usual = SingleScatter(SCANNER, SCANNER.detector("scatter"), BAG).points  # the default for a whole bag
    for points in usual, 20_000, 200_000:
        errors = 100 * (totals(twin.Analytic(noise=False, scatter_points=points)) / simulation - 1)
        report.figure(f"single pixels, {points:,} analytic points: root mean square, %", np.sqrt((errors**2).mean()))
        report.figure("  the worst pixel, %", np.abs(errors).max(), most=5 if points == 200_000 else None)


def attenuation(report: Report, measured: CoherentOperator) -> None:
    """Expected photons of a level profile, with each estimate of the attenuation over the true broken ray's."""
    centers, level = measured.centers, np.ones((1, measured.bins))
    direct, broken = (
        CoherentOperator(centers, measured.responses, centers.layers(BAG, direct=flag), level) for flag in (True, False)
    )
    low_angle, estimated, true = (
        each.on(level).from_centers(np.ones((len(centers.reading), 1))).sum(axis=1)
        for each in (direct, measured, broken)
    )
    table = center_table(SCANNER)
    shapes = BAG.locate(np.column_stack([table.x, table.y, table.z]))[0]
    in_bag = (shapes >= 0) & measured.known
    in_liquid = in_bag & np.isin([shape.label for shape in BAG.shapes], list(LIQUIDS))[shapes]
    for name, found in ("low-angle approximation", low_angle), ("with the dual-energy estimate", estimated):
        error = 100 * (found / true - 1)
        for share in 50, 90, 99:
            size = np.percentile(np.abs(error[in_bag]), share)
            report.figure(f"attenuation, {name}: percentile {share} of the error's size, %", size)
        report.figure(f"attenuation, {name}: mean error in the liquids, %", error[in_liquid].mean())


def figures(report: Report, scan: twin.Measurement) -> twin.Reconstruction:
    """Draws the three figures, and returns the reconstruction with the defaults."""
    results = {
        (grid, sigma): twin.MBIR(bases=4, sigma=sigma).reconstruct(scan, grid)
        for sigma in (1.2, 0.6)
        for grid in (STANDARD, FINE)
    }
    by_bases = {4: results[FINE, 0.6], 6: twin.MBIR().reconstruct(scan)}
    rises = max(float(np.diff(each.history.cost).max()) for each in (*results.values(), by_bases[6]))
    report.figure("largest change of the cost in one sweep", rises, most=0)

    figure = Figure((11, 4), layout="constrained")
    for (count, result), panel in zip(by_bases.items(), figure.subplots(1, 2, sharey=True), strict=True):
        panel.plot(result.maps.q, result.maps.bases.T)
        panel.set(title=f"{count} bases, from 4 measured and 4 synthetic profiles", xlabel="q (1/Å)")
    figure.savefig(report.path("_figure4.png"), dpi=100)

    y = np.mean([shape.center[1] for shape in BAG.shapes if shape.label in LIQUIDS])
    plain = twin.BackProjection(normalised=False).reconstruct(scan).maps.strength
    images = {
        "(a) transmission": scan.line_integrals("transmission").sel(layer="back"),
        "(b) back-projection": plain,
        **{
            f"({letter}) {'fine' if grid == FINE else 'standard'} voxels, σ = {sigma}": result.maps.strength
            for letter, ((grid, sigma), result) in zip("cdef", results.items(), strict=True)
        },
        "(f) with six bases": by_bases[6].maps.strength,
        "truth": BAG.scatter(FINE, SCANNER.model.q(SCANNER), samples=2).sum("q"),
    }
    figure = Figure((14, 9.5), layout="constrained")
    for (title, image), panel in zip(images.items(), figure.subplots(2, 4, sharex=True, sharey=True).flat, strict=True):
        if "source" in image.dims:  # each beam at its place halfway up the tunnel
            sources = np.array([source.position for source in SCANNER.sources])
            for pixel, end in enumerate(SCANNER.detector("transmission").layout.pixels.centers):
                x, _, z = (sources + (end - sources) * (sources[:, 1] / (sources[:, 1] - end[1]))[:, None]).T
                panel.pcolormesh(x, image.belt + z[0], image.isel(pixel=pixel).T, cmap="gray", vmin=0, vmax=3)
        else:
            shown, top = image.sel(y=y, method="nearest"), None if image is plain else 0.9
            mesh = panel.pcolormesh(shown.x, shown.z, shown, cmap="gray", vmin=0, vmax=top)
        panel.set(title=title, xlabel="x (mm)", ylabel="z (mm)", aspect="equal", xlim=(-200, 200), ylim=(-280, 280))
        panel.label_outer()
    figure.colorbar(mesh, ax=figure.axes, label="scatter strength, 1/(mm sr); (a) and (b) differ", shrink=0.6)
    figure.savefig(report.path("_figure5.png"), dpi=90)

    figure = Figure((11, 4), layout="constrained")
    for (label, name), panel in zip(LIQUIDS.items(), figure.subplots(1, 2, sharey=True), strict=True):
        panel.plot(SCANNER.model.q(SCANNER), true_profile(label), "k:", label="truth")
        for count, result in by_bases.items():
            panel.plot(result.maps.q, result.profile(inside(label, FINE)), label=f"{count} bases")
            for blurred, words in (False, "on the 64 bins"), (True, "at the scanner's resolution"):
                report.figure(
                    f"{label}, {count} bases: correlation with the truth {words}",
                    correlation(result, label, blurred=blurred),
                    least=0.98 if blurred else None,
                )
        peak = by_bases[6].profile(inside(label, FINE)).values.max() / true_profile(label).max()
        report.figure(f"{label}, 6 bases: error of the peak's height, %", 100 * (peak - 1))
        panel.set(title=f"{label}: {name}", xlabel="q (1/Å)", ylabel="1/(mm sr)")
        panel.legend()
    figure.savefig(report.path("_figure6.png"), dpi=100)

    baseline = twin.BackProjection().reconstruct(scan)
    for label in LIQUIDS:
        region, strength = inside(label, FINE), by_bases[6].maps.strength
        ours, theirs = signal_to_noise(strength, region), signal_to_noise(baseline.maps.strength, region)
        report.figure(f"{label}: SNR of normalised back-projection", theirs)
        report.figure(f"{label}: SNR of MBIR over that", ours / theirs, least=3)
        report.figure(f"{label}: the same with four bases", signal_to_noise(by_bases[4].maps.strength, region) / theirs)
        for name, image in ("MBIR", strength), ("back-projection", baseline.maps.strength):
            error = image.values[region].mean() / true_profile(label).sum() - 1
            report.figure(f"{label}: error of the mean strength by {name}, %", 100 * error)
    return by_bases[6]


def naming(report: Report, scan: twin.Measurement, result: twin.Reconstruction) -> None:
    for label, name in LIQUIDS.items():
        found = result.identify(label, scan)
        report.figure(f"{label}: named {name}", found.name == name, least=1)
        report.figure(f"{label}: its misfit, %", 100 * found.misfit)
        report.figure(f"{label}: its strength over the library's, from the counts", found.scale)
        others = tuple(material for material in usual_library() if material.name != name)
        without = twin.MBIR(library=others).reconstruct(scan, STANDARD)
        found = without.identify(label, scan)
        report.figure(f"{label}, left out of the library: flagged as poorly fitted", found.poorly_fitted, least=1)
        report.figure(f"{label}, left out: misfit of the best candidate, %", 100 * found.misfit)
        report.figure(f"{label}, left out: correlation on six bases", correlation(without, label, blurred=True))
    every_q = twin.MBIR(bases=0, library=("pmma", "polycarbonate", "fat")).reconstruct(scan, STANDARD)
    for label in LIQUIDS:
        report.figure(f"{label}: correlation without bases", correlation(every_q, label, blurred=True), least=0.98)


def draws(report: Report, mean: twin.Measurement) -> None:
    """Only the belt's places that cross the bottles are reconstructed, on standard voxels."""
    steps = slice(36, 72)
    grid = STANDARD.with_changes({"shape": (22, *STANDARD.shape[1:])})
    scanner = SCANNER.with_changes({"motion.steps": steps.stop - steps.start, "grid": grid})
    assert np.allclose(scanner.reading_axes("scatter")["belt"][0], mean.counts["scatter"].belt[steps])
    tallies = mean.transport.tallies("transmission").reshape(16, -1, 3, 4)[:, steps]
    middle = np.abs(grid.axis("z"))[:, None, None] < 80
    regions, right = {label: inside(label, grid) & middle for label in LIQUIDS}, 0
    for seed in range(DRAWS):
        random = np.random.default_rng([1, seed])
        readings = {
            "scatter": random.poisson(mean.counts["scatter"].values[:, steps]),
            "transmission": scanner.read(scanner.detector("transmission"), tallies.reshape(-1, 3, 4), random).reshape(
                16, -1, 3, 2
            ),
        }
        result = twin.MBIR().reconstruct(twin.Measurement(scanner=scanner, counts=readings, air=mean.air))
        names = {label: twin.name_material(result.profile(regions[label]), usual_library()).name for label in LIQUIDS}
        right += names == LIQUIDS
    report.figure(f"draws of {DRAWS} in which both profiles are named rightly, among 8 materials", right, least=95)


def run(report: Report) -> None:
    mean = simulated()
    scan = drawn(mean, 0)
    counts(report, mean, scan)
    naming(report, scan, figures(report, scan))
    draws(report, mean)
