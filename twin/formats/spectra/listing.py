"""What every spectrum reader returns, and the units and bins that they share."""

import re
from typing import Literal, NamedTuple

import numpy as np

from twin.base.arrays import Array, ragged_range
from twin.base.errors import FileError

Unit = Literal["eV", "keV", "MeV"]
Values = Literal["counts", "density"]
Meaning = Literal["counts", "density", "per_bandwidth", "power"]
Place = Literal["center", "lower_edge", "upper_edge"]
Curve = Literal["lin", "log", "exp", "spline"]

KEV = {"eV": 1e-3, "keV": 1.0, "MeV": 1e3}
_UNIT = re.compile(r"(?<![a-z])([km]?)ev(?![a-z])", re.I)
_WIDEST_PIECE = 1.0  # keV
_MOST_PIECES = 2000  # across a curve whose unit is wrong, which is refused later
_LOG_OF_ZERO = 1e-20  # what Geant4 puts for a zero before it takes a logarithm


class Listed(NamedTuple):
    """Energies are the bins' edges if there is one more of them than values, and else their centres."""

    energies: Array
    values: Array
    unit: Unit | None = None
    meaning: Meaning | None = None
    curve: Curve | None = None  # how a density runs between the energies, if they are points of a curve
    carries_energy: bool = False  # the values count energy, and not photons


def unit_by_size(highest: float, name: str) -> Unit:
    """The only unit in which the energies are those of X-rays."""
    ranges: dict[Unit, tuple[float, float]] = {"MeV": (0.005, 0.8), "keV": (8, 800), "eV": (5000, 8e5)}
    for unit, (low, high) in ranges.items():
        if low <= highest <= high:
            return unit
    raise FileError(f"{name} states no unit, and its energies end at {highest:g}. Give unit='eV', 'keV' or 'MeV'.")


def stated_unit(text: str) -> Unit | None:
    found = _UNIT.search(text)
    units: dict[str, Unit] = {"": "eV", "k": "keV", "m": "MeV"}
    return units[found[1].casefold()] if found else None


def placed(energies: Array, values: Array, at: Place | None, name: str) -> tuple[Array, Array]:
    """A row whose value is zero may close the outermost bin; else that bin is as wide as its neighbour."""
    if len(energies) > 1 and (np.diff(energies) < 0).all():
        energies, values = energies[::-1], values[::-1]
    rising(energies, name)
    if at in (None, "center"):
        return energies, values
    if len(energies) < 2:
        raise FileError(f"{name} has one row, which cannot give a bin's two edges.")
    if at == "lower_edge":
        return np.append(energies, 2 * energies[-1] - energies[-2]), values
    return np.append(2 * energies[0] - energies[1], energies), values


def rising(energies: Array, name: str) -> Array:
    if (falls := np.diff(energies) <= 0).any():
        raise FileError(
            f"In {name} the energy {energies[1:][falls][0]:g} does not rise above the one before. Sort the rows, and "
            "check that energy is the first column."
        )
    return energies


def lines_of_curve(points: Array, density: Array, curve: Curve) -> tuple[Array, Array]:
    """The mean energy and the photons of each narrow piece of a density. Energies are in keV."""
    widths = np.diff(points)
    parts = np.ceil(widths / max(_WIDEST_PIECE, widths.sum() / _MOST_PIECES) - 1e-3).clip(1).astype(int)
    which = np.repeat(np.arange(len(parts)), parts)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    steps = (widths / parts)[which, None]
    energies = points[which, None] + (ragged_range(0 * parts, parts)[:, None] + (nodes + 1) / 2) * steps
    photons = _interpolated(energies, points, density, curve) * weights * steps / 2
    total = photons.sum(axis=1)
    return np.divide((photons * energies).sum(axis=1), total, out=energies.mean(axis=1), where=total > 0), total


def _interpolated(energies: Array, points: Array, density: Array, curve: Curve) -> Array:
    if curve == "lin":
        return np.interp(energies, points, density)
    if curve == "spline":
        from scipy.interpolate import CubicSpline

        return np.maximum(CubicSpline(points, density, bc_type="clamped")(energies), 0)  # level ends, as Geant4's
    if curve == "log":
        energies, points = np.log(energies), np.log(np.maximum(points, _LOG_OF_ZERO))
    return np.exp(np.interp(energies, points, np.log(np.where(density > 0, density, _LOG_OF_ZERO))))
