"""Tables 1 and 2 and figures 7 to 11 of Desmal et al., on Monte Carlo data with all orders of scatter.

The channels are merged to 32, which saves the simulation time and loses nothing that the method uses. The sensor is a
wide slab, which loses no charge between pixels, as the paper's model has it.
"""

import numpy as np
from matplotlib.figure import Figure
from runner import Report
from validations.joint import from_fewer_sources

import phantoms
import scanners
import twin
from scanners.limited_view import Landweber, calibrate_flux, find_bad_pixels, mask_pixels
from twin.plots import pictures

FAULTS = twin.PixelFaults(dead=0.01, hot=0.005, hot_reading=5000, gain_spread=0.02)
CASES = {"three_targets": (3, 4, 6), "coaxial": (3, 4, 6), "packed_box": (6,)}
WEIGHTS = {"scatter": {"gamma_transmission": 0}, "transmission": {"gamma_scatter": 0}, "both": {}}


def testbed(sources, **options) -> twin.Scanner:
    return scanners.limited_view_compton(sources, **options).with_changes(
        {"detectors.response.bins": 32, "detectors.faults": FAULTS, "detectors.response.sensor.wide_slab": True}
    )


def calibrated(report: Report) -> tuple[dict[str, list[int]], float]:
    """The bad pixels and the flux factor, from one long exposure of the reference rod."""
    rod, still = phantoms.reference_rod(), {"motion": ()}
    single = testbed((0.0,), grouped=False, mas=200).with_changes(still)
    bad = find_bad_pixels(single.acquire(rod, twin.MonteCarlo(histories=200_000, noise=False), seed=0))
    wrong = sum(
        len(set(bad[each.name]) ^ set(np.flatnonzero(~each.chain.pixel_map.working))) for each in single.detectors
    )
    report.figure(f"bad pixels missed or wrongly flagged, of {sum(map(len, bad.values()))} found", wrong, most=0)
    scanner = mask_pixels(testbed((0.0,), mas=200).with_changes(still), bad)
    scan = scanner.acquire(rod, twin.MonteCarlo(histories=600_000, noise=False), seed=0)
    analytic, figure = scanner.acquire(rod, twin.Analytic(noise=False)), Figure((12, 4), layout="constrained")
    parts = np.concatenate([each.values[:, 0] for each in scan.transport.parts.values()], axis=1)
    model = np.concatenate([each.values[0] for each in analytic.counts.values()])
    aside = np.concatenate([each.values[0].sum(axis=1) == 0 for each in analytic.air.values()])
    simulated, energies = parts[1:3].sum(axis=0), analytic.counts["long"].energy
    for panel, (title, axis, along) in zip(
        figure.subplots(1, 2), (("pixel group", 1, np.flatnonzero(aside)), ("energy (keV)", 0, energies)), strict=True
    ):
        ours, theirs = model[aside].sum(axis=axis), simulated[aside].sum(axis=axis)
        panel.semilogy(along, ours, label="analytic single scatter")
        panel.semilogy(along, theirs, ".", label="Monte Carlo, single scatter")
        panel.semilogy(
            along, parts[1:, aside].sum(axis=(0, axis + 1)), ".", markersize=3, label="Monte Carlo, all orders"
        )
        panel.set(xlabel=title, ylabel="counts")
        held = theirs > 0.01 * np.median(theirs)
        report.figure(
            f"rod, by {title}: analytic against Monte Carlo, worst, %",
            100 * np.abs(ours / theirs - 1)[held].max(),
            most=3,
        )
    panel.legend()
    pictures.save_figure(figure, report.path("_figure7.png"))
    report.figure(
        "rod: multiple scatter's share of the scatter, %", 100 * parts[4, aside].sum() / parts[1:, aside].sum()
    )
    flux = calibrate_flux(scan)
    report.figure("flux factor", flux)
    return bad, flux


def run(report: Report) -> None:
    bad, flux = calibrated(report)
    for name in CASES:
        cases(report, name, bad, flux)


def cases(report: Report, name: str, bad: dict[str, list[int]], flux: float) -> None:
    phantom = getattr(phantoms, name)()
    whole = mask_pixels(testbed(6), bad).acquire(
        phantom, twin.MonteCarlo(histories=846 * 1200, pixel_samples=10), seed=1
    )
    totals = sum(each.sum(each.dims[1:]) for each in whole.transport.parts.values())
    report.figure(f"{name}: multiple scatter's share of the scatter, %", float(100 * totals[4] / totals[1:].sum()))
    for sources in CASES[name]:
        scan, case = from_fewer_sources(whole, mask_pixels(testbed(sources), bad)), f"{name}, {sources} sources"
        results = {
            f"Landweber, {kind}": Landweber(flux=flux, **weights).reconstruct(scan) for kind, weights in WEIGHTS.items()
        }
        errors = {title: 100 * twin.score(result)["nmse"] for title, result in results.items()}
        limits = {
            "Landweber, both": min(errors["Landweber, scatter"], errors["Landweber, transmission"]),
        }
        for title, result in results.items():
            report.figure(
                f"{case}, {title} (SSIM {twin.score(result)['ssim']:.2f}): error, %",
                errors[title],
                most=limits.get(title),
            )
        if sources == 4 or name == "packed_box":
            pictures.side_by_side(results, report.path(f"_{name}.png"))
        if (name, sources) == ("coaxial", 4):
            _homogeneity(report, scan, flux)


def _homogeneity(report: Report, scan: twin.Measurement, flux: float) -> None:
    """Table 2 and figure 10."""
    ring, truth = scan.phantom.mask(scan.scanner.grid, "hdpe").values, scan.phantom.truth(scan.scanner.grid).density
    figure = Figure((11, 4), layout="constrained")
    picture, curves = figure.subplots(1, 2)
    for kind, weights in (
        ("transmission", WEIGHTS["transmission"]),
        ("both", {}),
        ("both, γ = 0.5 for transmission", {"gamma_transmission": 0.5}),
    ):
        errors = []
        result = Landweber(flux=flux, **weights).reconstruct(
            scan,
            callback=lambda step, errors=errors: errors.append(
                100 * float(((step.maps.density - truth) ** 2).sum() / (truth**2).sum())
            ),
        )
        curves.plot(errors, label=kind)
        for low in 25, 10:
            spread = np.ptp(np.percentile(result.maps.density.values[ring], [low, 100 - low]))
            report.figure(f"coaxial, 4 sources, {kind}: the ring's {100 - low}th less {low}th percentile", spread)
    pictures.show_slice(picture, result.maps.density, 1.5)
    curves.set(xlabel="iteration", ylabel="error, %")
    curves.legend()
    pictures.save_figure(figure, report.path("_figure10.png"))
