"""The correction of scatter on objects that are unlike the bag of `cupping`."""

from runner import Report

import scanners
import twin
from twin.design.regions import interior


def rod(material: str, radius: float, x: float = 0, y: float = 0, label: str = "") -> twin.Cylinder:
    return twin.Cylinder(material=material, radius=radius, height=800, center=(x, y, 0), label=label)


def run(report: Report) -> None:
    """A cone 110 mm thick on the axis, of which the grid holds 27 mm. The estimate has half its usual histories."""
    preset = scanners.dual_energy_ct("cone", views=48, columns=64, rows=12)
    both = preset.with_changes(
        {
            "detectors.panel.layout.pitch": (16, preset.detectors[0].layout.pitch[1]),
            "sources.collimator.height_deg": 9.5,
            "grid": twin.Grid(shape=(3, 48, 48), spacing=9),
        }
    )
    low, high = (both.with_changes({"sources": [source]}) for source in both.sources)
    water = rod("water", 35, label="read")
    limb = [rod("water", 110), water, rod("bone", 22, 65), rod("bone", 22, -65), rod("steel", 5, 0, 70)]
    cases = {
        "a long cylinder of water, 300 mm wide, 130 kVp": (high, [rod("water", 150), water]),
        "a ball of water, 90 mm wide, 95 kVp": (low, [twin.Sphere(material="water", radius=45, label="read")]),
        "water between bones, beside steel, 130 kVp": (high, limb),
        "the same with two spectra": (both, limb),
        "two spectra, without the steel": (both, limb[:-1]),
    }
    for title, (scanner, shapes) in cases.items():
        phantom = twin.Phantom(shapes)
        scan = scanner.acquire(phantom, twin.Hybrid(histories=10**6, precision=0.04), seed=0)
        clean = twin.FBP().reconstruct(scanner.acquire(phantom, twin.Analytic(noise=False)))
        region = interior(phantom, clean.grid, "read", 1)
        for corrected in False, True:
            result = twin.FBP(correct_scatter=corrected, scatter_histories=500_000).reconstruct(scan)
            found, right = (each.maps["attenuation"].values[region].mean() for each in (result, clean))
            limits = {"least": -2, "most": 2} if corrected else {}
            report.figure(f"{title}{', corrected' * corrected}: too low by, %", 100 * (1 - found / right), **limits)
