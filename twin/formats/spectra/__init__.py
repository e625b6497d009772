"""Spectra from other programs. Each format is told by its content, and says what its numbers mean."""

from os import PathLike
from pathlib import Path

import numpy as np

from twin.base.errors import FileError
from twin.formats.spectra import analysers, columns, egsnrc, gate
from twin.formats.spectra.listing import KEV, Listed, Meaning, Place, Unit, Values, lines_of_curve, unit_by_size
from twin.formats.tables import Decimal, read_lines

__all__ = ["KEV", "Listed", "Meaning", "Place", "Unit", "Values", "read", "unit_by_size"]


def read(
    path: str | PathLike[str],
    unit: Unit | None,
    values: Meaning | None,
    at: Place | None,
    column: int | str | None,
    decimal: Decimal | None,
    calibration: tuple[float, float] | None,
) -> Listed:
    """In keV, and as photons: their "counts" or their "density"."""
    lines, name = read_lines(path), repr(str(path))
    if (channels := analysers.read(lines, name, column, decimal, calibration)) is not None:
        if channels.wavelength is not None:
            raise FileError(f"{name} is a diffraction pattern against 2θ. Open it with MeasuredPattern.read.")
        found = Listed(channels.places, channels.counts, channels.unit, "counts")
    elif gate.is_macro(lines):
        found = gate.macro(lines, Path(path), column, decimal, at)
    else:
        found = egsnrc.read(lines, name) or columns.read(lines, Path(path), decimal, column, at)
    if (found.values < 0).any():
        raise FileError(f"{name} has negative values, and a spectrum cannot. Set them to zero, or choose column=.")
    # A flux per bandwidth is a density too, so that word does not overrule the heading.
    meaning = found.meaning if (values, found.meaning) == ("density", "per_bandwidth") else values or found.meaning
    steps = np.diff(found.energies)
    if meaning is None and len(steps) and np.ptp(steps) > 0.02 * steps.mean():
        raise FileError(
            f"{name} has uneven energy steps, so it matters what its values are. Give values='counts' for photons in "
            "each line or bin, or values='density' for photons per unit of energy."
        )
    energies = found.energies * KEV[unit or found.unit or unit_by_size(found.energies.max(), name)]
    return _as_photons(found._replace(energies=energies, meaning=meaning or "counts"), name)


def _as_photons(found: Listed, name: str) -> Listed:
    energies, values = found.energies, found.values
    middles = (energies[1:] + energies[:-1]) / 2 if len(energies) > len(values) else energies
    # A relative bandwidth grows with the energy, and so does what each photon carries.
    if exponent := (found.meaning == "per_bandwidth") + (found.carries_energy or found.meaning == "power"):
        values = np.divide(values, middles**exponent, out=np.zeros(len(values)), where=middles > 0)
    if found.meaning == "counts" or found.curve is None:
        return Listed(energies, values, "keV", "counts" if found.meaning == "counts" else "density")
    if len(energies) < 2:
        raise FileError(f"{name} has one point, and a curve needs two or more.")
    return Listed(*lines_of_curve(energies, values, found.curve), "keV", "counts")
