"""Powders against measured patterns and pymatgen."""

import warnings

import numpy as np
from pymatgen.analysis.diffraction.xrd import XRDCalculator
from pymatgen.core import Structure
from runner import DATA, Report
from scipy.ndimage import gaussian_filter1d

import twin

WAVELENGTH = 1.5418  # Å, copper's Kα
FILES = {
    "salt": "NaCl-Halite",
    "kcl": "KCl-Sylvite",
    "calcite": "CaCO3-Calcite",
    "corundum": "Al2O3-Corundum",
    "graphite": "C-Graphite",
    "diamond": "C-Diamond",
    "aluminium": "Al-Aluminum",
}


def summit(axis: np.ndarray, counts: np.ndarray, near: float) -> float:
    """The highest point within 1%."""
    return axis[np.argmax(gaussian_filter1d(counts, 2) * (np.abs(axis / near - 1) < 0.01))]


def positions(report: Report) -> None:
    table = np.genfromtxt(DATA / "powder" / "rockjock_cu_kalpha.csv", delimiter=",", names=True)
    axis = np.sin(np.radians(table["two_theta_deg"] / 2)) / WAVELENGTH
    for name in table.dtype.names[1:]:
        q, areas = twin.Material(name).bragg_peaks(0.98 * axis[-1])
        errors = [abs(summit(axis, table[name], each) / each - 1) for each in q[areas > 0.2 * areas.max()]]
        report.figure(f"{name.lower()}: worst of {len(errors)} strong peaks' q, %", 100 * max(errors), most=0.5)
    _, energies, counts = np.loadtxt(DATA / "powder" / "nacl_energy_dispersive.csv", delimiter=",", skiprows=1).T
    lines = np.array([summit(energies, counts, each) for each in (30.55, 43.37, 53.15, 61.06)])
    ratios = (
        lines / twin.Material("salt").bragg_peaks(0.36)[0][[1, 2, 4, 5]]
    )  # 200, 220, 222, 400; the angle is unknown
    report.figure(
        "salt, energy-dispersive: worst of 4 lines, %", 100 * np.abs(ratios / ratios.mean() - 1).max(), most=0.5
    )


def strengths(report: Report) -> None:
    for name, file in FILES.items():
        path = DATA / "crystals" / f"{file}.cif"
        material = twin.Material.from_cif(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            crystal = Structure.from_file(path)
        thermal = {site.element: 8 * np.pi**2 * site.displacement for site in material.order.lattice.sites}
        q, ours = material.bragg_peaks(0.6)
        cases = {"": thermal} | ({", pymatgen without heat": {}} if any(thermal.values()) else {})
        for how, factors in cases.items():
            pattern = XRDCalculator(0.7, debye_waller_factors=factors).get_pattern(
                crystal, two_theta_range=(0, 2 * np.degrees(np.arcsin(0.6 * 0.7)))
            )
            theta = np.radians(pattern.x / 2)
            lorentz_polarisation = (1 + np.cos(2 * theta) ** 2) / (np.sin(theta) ** 2 * np.cos(theta))
            their_q = np.sin(theta) / 0.7
            theirs = np.bincount(
                np.abs(their_q[:, None] - q).argmin(axis=1), pattern.y / lorentz_polarisation / their_q**2, len(q)
            )
            worst = 100 * np.abs(ours / ours.max() - theirs / theirs.max()).max()
            report.figure(f"{name}{how}: worst of {len(q)} strengths, % of the strongest", worst, most=5)


def run(report: Report) -> None:
    positions(report)
    strengths(report)
