"""Diffraction patterns in text, against 2θ, energy, momentum transfer or spacing."""

import re
from os import PathLike
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError, SettingError
from twin.formats.spectra import analysers
from twin.formats.spectra.listing import KEV, stated_unit, unit_by_size
from twin.formats.tables import Decimal, Table, read_lines, table_of

Convention = Literal["sin/lambda", "2sin/lambda", "4pi*sin/lambda", "d"]
Unit = Literal["1/A", "1/nm", "A", "nm"]
Axis = Literal["angle", "energy", "q"]

SHORTEST = 0.3  # 1/Å: a pattern must reach this far for its scale to be found
_TIMES_Q = {"sin/lambda": 1.0, "2sin/lambda": 2.0, "4pi*sin/lambda": 4 * np.pi}
_NANOMETRE, _ANGSTROM = r"(?<![a-z])nm|nanomet", r"(?<![a-z])(a|aa|ang)(?![a-z])|[ÅÅå]|angstr"
_INVERSE = rf"(1\s*/\s*|inv\w*\W*)({_NANOMETRE}|{_ANGSTROM})|({_NANOMETRE}|{_ANGSTROM})\W*(-1|⁻¹)"
# What a heading says, in the order in which to try: "sin(theta)/lambda" is no angle.
_HEADINGS = {
    "other": r"^\W*(r_m?m|chi_|log\w*\W*q|tof\b|time.of.flight|radi(us|al)|azimuth|pixel)",
    "4pi*sin/lambda": r"4\W*(pi|π)|2\W*(pi|π)\s*/\s*d|^\W*q_(nm|a)\^-1",  # the last is pyFAI's
    "1/d squared": r"^\W*d\*2|1\s*/\s*d\W*[2²]",
    "2sin/lambda": r"2\W*sin|1\s*/\s*d(?![a-z])|^\W*d\*",
    "sin/lambda": r"(?<![a-z])sin.*(/|over)\W*(l|λ)|^\W*(stol|sintl|sthl)|1\s*/\W*2\W*d",
    "d": r"^\W*d(\W*$|_|\s*[\[(/,]|\s+(in|a|å|nm)\b)|^\W*d\W?(hkl|value)|(?<![a-z])d\W?_?spac|^\W*spacing",
    "q": rf"^\W*q(?![a-z])|momentum|scattering.vector|{_INVERSE}",
    "energy": r"energ|(?<![a-z])[km]?ev(?![a-z])",
    "angle": r"theta|θ|angle|deg|2th|tth",
}
_RECIPROCAL = [each for each in _HEADINGS if each not in ("other", "energy", "angle")]
_AXIS_LABEL = r"\W*([qd](_|\s*[\[(/]|\W*$)|d\W?spac|2\W?th|sin\W)"
_INTENSITY = r"count|^\W*intens|[ _]intens|^\W*i(\W|obs|_obs|$)"


class Pattern(NamedTuple):
    against: Axis
    places: Array  # rising: 2θ in degrees, keV, or sin(θ/2)/λ in 1/Å
    counts: Array
    wavelength: float | None = None  # Å
    angle_deg: float | None = None
    depolarised: bool = False  # whether the file says that the polarisation factor is divided out


def read(
    path: str | PathLike[str],
    expected: Axis | None,
    convention: Convention | None,
    unit: Unit | None,
    column: int | str | None,
    decimal: Decimal | None,
    calibration: tuple[float, float] | None,
) -> Pattern:
    """`expected` is the axis that the user's options point to. It counts where the file leaves a choice."""
    lines, name = read_lines(path), repr(str(path))
    if (channels := analysers.read(lines, name, column, decimal, calibration)) is not None:
        places, counts = channels.places[channels.places >= 0], channels.counts[channels.places >= 0]
        if channels.wavelength is not None:
            return Pattern("angle", places, counts, channels.wavelength)
        energies = places * KEV[channels.unit or unit_by_size(places.max(), name)]
        return Pattern("energy", energies, counts, angle_deg=channels.angle_deg)
    table = table_of(lines, name, decimal).whole()
    axis, kind, heading = _axis(table, expected)
    if column is None and Path(path).suffix.casefold() == ".xye":
        column = 1  # the third holds the errors
    places, counts = table.rows[:, axis], table.rows[:, table.column(column, axis, _INTENSITY)]
    against: Axis = "angle" if kind == "angle" else "energy" if kind == "energy" else "q"
    if against == "q":
        places = _momentum_transfers(places, convention or kind, unit, heading, name)
    elif against == "energy":
        places = places * KEV[stated_unit(heading) or ("eV" if places.max() >= 5000 else "keV")]
    elif re.search(r"(?<![a-z])m?rad", heading, re.I):
        places = np.degrees(places) / (1000 if "mrad" in heading.casefold() else 1)
    order, header = np.argsort(places, kind="stable"), "\n".join(table.header)
    # pyFAI's header gives the wavelength in metres, and a polarisation factor only if it was applied.
    metres = re.search(r"^\W*wavelength:\s*(\d[\d.,]*e-(09|1[012]))", header, re.I | re.M)
    depolarised = re.search(r"^\W*polari[sz]ation.factor:\s*-?\d", header, re.I | re.M) is not None
    wavelength = float(metres[1].replace(",", ".")) * 1e10 if metres else None
    return Pattern(against, places[order], counts[order], wavelength, depolarised=depolarised)


def _kind(heading: str) -> str | None:
    return next((kind for kind, pattern in _HEADINGS.items() if re.search(pattern, heading, re.I)), None)


def _axis(table: Table, expected: Axis | None) -> tuple[int, str, str]:
    """Its column, its kind and its heading."""
    named = [(index, kind, heading) for index, heading in enumerate(table.names) if (kind := _kind(heading))]
    if len(named) > 1 or (named and named[0][0]):  # a column of counts may name a unit too
        named = [each for each in named if each[0] not in table.matching(_INTENSITY)]
    if not named:  # Fit2D names each axis on a line of its own. A title's other words say nothing.
        labels = [line for line in table.header[:-4:-1] if re.match(_AXIS_LABEL, line, re.I)]
        labels = [line for line in labels if not re.search(r"[=:]\s*\d", line)]
        named = [(0, kind, line) for line in labels if (kind := _kind(line))]
    usable = [each for each in named if each[1] != "other"]
    if usable:
        wanted = _RECIPROCAL if expected in (None, "q") else [expected]
        return next((each for each in usable if each[1] in wanted), usable[0])
    if (named and named[0][0] == 0) or 0 in table.matching(r"^\W*(ch|chan|channels?)\W*$"):
        raise FileError(f"{table.name} is against {table.names[0]!r}. Export it against 2θ, energy, q or d.")
    if expected is None:
        raise SettingError(
            "Give wavelength= in Å for a pattern against 2θ, angle_deg= for one against energy, or convention= for "
            "one against q."
        )
    return 0, expected, ""


def _momentum_transfers(places: Array, kind: str, unit: Unit | None, heading: str, name: str) -> Array:
    """As sin(θ/2)/λ in 1/Å."""
    in_nm = "nm" in unit if unit else re.search(_NANOMETRE, heading, re.I) is not None
    unitless = not (unit or in_nm or re.search(_ANGSTROM, heading, re.I))
    if kind in ("d", "1/d squared"):
        if places.min() < 0 or (kind == "d" and places.min() == 0):
            raise FileError(f"{name} has the spacing {places.min():g}. Remove the rows that are not above zero.")
        q = 1 / (2 * places) if kind == "d" else np.sqrt(places) / 2
    else:
        q = places / _TIMES_Q["4pi*sin/lambda" if kind == "q" else kind]
    # Read in nanometres, a shorter pattern would be too short to use, so it can only be in Å.
    if unitless and (kind == "q" or q.max() >= 10 * SHORTEST):
        raise FileError(f"{name} does not state its axis's unit. Give unit='1/A' or '1/nm'; for spacings, 'A' or 'nm'.")
    q = q / 10 if in_nm else q
    # In either other convention, a longer pattern would reach spacings below 0.27 Å.
    if kind == "q" and q.max() < SHORTEST:
        raise FileError(
            f"{name} is against {heading!r}, which has several meanings. Give convention='sin/lambda', "
            "'2sin/lambda' (1/d) or '4pi*sin/lambda'."
        )
    return q
