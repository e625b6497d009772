"""The built-in liquids and plastics against Peplow and Verghese's measurements.

`fitted_terms` made the coefficients in twin/physics/_liquid_fits.py.
"""

import numpy as np
from matplotlib.figure import Figure
from runner import DATA, Report
from scipy.interpolate import PchipInterpolator
from scipy.optimize import least_squares

from twin.physics.constants import AVOGADRO, ELECTRON_RADIUS
from twin.physics.materials import Material

FILES = {"water": "water", "pmma": "pmma", "polycarbonate": "lexan", "fat": "pork_fat"}


def measured(name: str) -> tuple[np.ndarray, np.ndarray]:
    """q, and the measured profile at the material's usual density."""
    q, amplitude = np.loadtxt(DATA / "form_factors" / f"mff_{FILES[name]}.dat").T
    return q[q <= 3], ELECTRON_RADIUS**2 * AVOGADRO * Material(name).density / 1000 * amplitude[q <= 3] ** 2


def fitted_terms(name: str, tolerance: float = 0.025) -> np.ndarray:
    """Adds Gaussians to the logarithm of the interference function until it is within the tolerance."""
    known, profile = measured(name)
    q = np.concatenate([np.arange(0, 0.5, 0.0025), np.arange(0.5, 1.3, 0.02)])
    target = np.log(PchipInterpolator(known, profile**0.5)(q) ** 2 / Material(name).independent_profile(q)) * (q < 1)
    weights = np.where((q >= 0.045) & (q <= 0.51), 1, 0.4)

    def misfit(flat: np.ndarray) -> np.ndarray:
        size, center, width = flat.reshape(-1, 3).T
        shapes = np.exp(-0.5 * ((q[:, None] - center) / width) ** 2)
        return np.concatenate(
            [weights * (shapes @ size - target), 0.003 * size]
        )  # the ridge keeps terms from cancelling

    terms = np.array([(target[0], 0.02, 0.05)])
    while np.abs(left := misfit(terms)[: len(q)]).max() > tolerance:
        worst, count = np.abs(left).argmax(), len(terms) + 1
        bounds = np.tile((-6, -0.05, 0.004), count), np.tile((6, 0.9, 0.15), count)
        tries = [np.append(terms, (-left[worst], min(q[worst], 0.89), width)) for width in (0.008, 0.03)]
        fits = [least_squares(misfit, start, bounds=bounds, x_scale="jac", max_nfev=60) for start in tries]
        terms = min(fits, key=lambda fit: fit.cost).x.reshape(-1, 3)
    return terms[np.argsort(terms[:, 1])].round(5)


def run(report: Report) -> None:
    figure, fine = Figure((11, 7), layout="constrained"), np.linspace(0, 1, 1001)
    for name, panel in zip(FILES, figure.subplots(2, 2).flat, strict=True):
        material, (q, profile) = Material(name), measured(name)
        within, far = (q >= 0.05) & (q <= 0.5), np.linspace(1.2, 10, 200)
        error = material.coherent_profile(q[within]) / profile[within] - 1
        report.figure(f"{name}: worst error over q = 0.05 to 0.5 /Å, %", 100 * np.abs(error).max(), most=5)
        excess = material.coherent_profile(far) / material.independent_profile(far) - 1
        report.figure(f"{name}: worst departure from independent atoms past 1.2 /Å, %", 100 * abs(excess).max(), most=1)
        panel.plot(fine, material.coherent_profile(fine), label="built in")
        panel.plot(fine, material.independent_profile(fine), ":", label="independent atoms")
        panel.plot(q[q <= 1], profile[q <= 1], "k.", label="measured")
        panel.set(title=name, xlabel="q (1/Å)", ylabel="1/(mm sr)")
        panel.legend()
    figure.savefig(report.path(".png"), dpi=100)
