"""Predicted bounds and detectability, against many noisy scans."""

import numpy as np
from runner import ROOT, Report
from scipy.special import ndtri
from scipy.stats import mannwhitneyu

import scanners
import twin
from twin.design.merit.exposure import exposed
from twin.models.transmission.sinogram import sinogram
from twin.physics.attenuation_basis import TWO_EFFECTS

DRAWS = 4000


def run(report: Report) -> None:
    materials = ["water", "aluminium"]
    mixture = twin.Material.mixture({"water": 0.8, "aluminium": 0.2}, 1.1)
    rod = twin.Phantom([twin.Cylinder(material=mixture, radius=50, height=100, label="rod")])
    per_amount = np.transpose([TWO_EFFECTS.coefficients(twin.Material(name, 1.0)) for name in materials]) * 100
    for detector in "integrating", "sandwich", "counting":
        ray = scanners.dual_energy_ct(detector=detector, views=1)
        ray = ray.with_changes({"detectors.layout.shape": (1, 1), "sources.mas": 1.0})
        bound = twin.Prediction(ray, rod).cramer_rao("rod", materials).value
        integrals = sinogram(ray.with_changes({"motion.views": 40_000}).acquire(rod, seed=0)).data
        for name, ratio in zip(materials, np.linalg.solve(per_amount, integrals.T).var(axis=1) / bound**2, strict=True):
            report.figure(f"{detector}, {name}: variance over the Cramér-Rao bound", float(ratio), least=0.9, most=1.1)

    study = twin.Study.read(ROOT / "docs" / "examples" / "five_scanners.toml")
    changes = {
        "dual_energy_ct.detector": "counting",
        "translational_compton.engine.scatter_points": 2**16,
        "translational_compton.step": 200.0,
        "translational_compton.spacing": 200.0,
        "translational_compton.detectors.layout.pitch": 8.0,
    }
    for design in study._plan.designs:
        point = study._plan.point(design, changes)
        # The sandwich beside the diffraction scanner's counters has no Poisson readings, so it is left out.
        counters = [each for each in point.scanner.detectors if each.response.unit == "counts"]
        # The simulated observer's readings are independent, which they would not be with shared charge.
        # `tools/validate sensors` has an observer for that.
        counters = [
            each.with_changes({"response.sensor.wide_slab": True}) if each.chain.has_depth else each
            for each in counters
        ]
        scanner, pair = point.scanner.with_changes({"detectors": counters}), (*point.phantoms, *point.alternatives)
        first = twin.Prediction(scanner, pair[0], point.engine).detectability(pair[1]).value
        scanner = exposed(scanner, (2 / first) ** 2)
        predicted = twin.Prediction(scanner, pair[0], point.engine, seed=1).detectability(pair[1])
        engine = point.engine.with_changes({"noise": False, "scatter_points": 8 * (point.engine.scatter_points or 1)})
        found = observed(
            *(
                np.concatenate([each.values.ravel() for each in scanner.acquire(phantom, engine).counts.values()])
                for phantom in pair
            )
        )
        what = f"{design}: predicted d′ ({predicted.value:.2f} ± {predicted.error:.2f}) over a simulated observer's"
        report.figure(what, predicted.value / found, least=0.9, most=1.1)


def observed(one: np.ndarray, other: np.ndarray) -> float:
    """d′ from the ROC area of the log likelihood ratio. Readings with nearly one ratio are drawn as their sum."""
    seen = (one > 0) | (other > 0)
    one, other = one[seen] + 1e-12, other[seen] + 1e-12
    weights, random = np.log(other / one), np.random.default_rng(0)
    group = np.unique(np.round(np.arcsinh(weights / 1e-5) * 50), return_inverse=True)[1]
    one, other = np.bincount(group, one), np.bincount(group, other)
    ratios = [random.poisson(mean, (DRAWS, len(mean))) @ np.log(other / one) for mean in (other, one)]
    return float(2**0.5 * ndtri(mannwhitneyu(*ratios).statistic / DRAWS**2))
