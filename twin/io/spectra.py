"""Spectra from other programs. Each format is told by its content, and says what its numbers mean."""

import re
from os import PathLike
from typing import Literal, NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError, warn
from twin.io.tables import Decimal, Line, Table, read_lines, table_of

Unit = Literal["eV", "keV", "MeV"]
Values = Literal["counts", "density"]
Place = Literal["center", "lower_edge", "upper_edge"]

KEV = {"eV": 1e-3, "keV": 1.0, "MeV": 1e3}
_UNIT = re.compile(r"(?<![a-z])([km]?)ev(?![a-z])", re.I)
_DENSITY = r"(/|per[ _]?)\W*[km]?ev|[km]?ev\W*(-1|⁻¹)|\[[km]?ev [^\]]*\]\^-1|density|dn/de"
_LOWER, _UPPER = r"low|e_?min|\bmin|from|start", r"high|upper|e_?max|\bmax|\bto\b"
_ENERGY_FLUENCE = r"energy[ _]?(fluence|flux)"
_GATE_POINT = re.compile(r"""^[\s"]*\S*/hist/point[\s",;]*""", re.I)


class Listed(NamedTuple):
    """Energies are the bins' edges if there is one more of them than values, and else their centres."""

    energies: Array
    values: Array
    unit: Unit | None = None
    meaning: Values | None = None


def read(
    path: str | PathLike[str],
    unit: Unit | None,
    values: Values | None,
    at: Place | None,
    column: int | str | None,
    decimal: Decimal | None,
    calibration: tuple[float, float] | None,
) -> Listed:
    """In keV, and with the meaning of the values wherever that matters."""
    lines, name = read_lines(path), repr(str(path))
    if any("<<pmca spectrum>>" in text.casefold() for _, text in lines[:50]):
        found = _amptek(lines, name, decimal, calibration)
    elif any(_GATE_POINT.match(text) for _, text in lines):
        found = _gate_macro(lines, name, decimal, at)
    else:
        found = _columns(lines, name, decimal, column, at)
    energies, meaning = found.energies, values or found.meaning
    if (found.values < 0).any():
        raise FileError(f"{name} has negative values, and a spectrum cannot. Set them to zero, or choose column=.")
    steps = np.diff(energies)
    if meaning is None and len(steps) and np.ptp(steps) > 0.02 * steps.mean():
        raise FileError(
            f"{name} has uneven energy steps, so it matters what its values are. Give values='counts' for photons in "
            "each line or bin, or values='density' for photons per unit of energy."
        )
    unit = unit or found.unit or unit_by_size(energies.max(), name)
    return Listed(energies * KEV[unit], found.values, "keV", meaning or "counts")


def unit_by_size(highest: float, name: str) -> Unit:
    """The only unit in which the energies are those of X-rays."""
    ranges: dict[Unit, tuple[float, float]] = {"MeV": (0.005, 0.8), "keV": (8, 800), "eV": (5000, 8e5)}
    for unit, (low, high) in ranges.items():
        if low <= highest <= high:
            return unit
    raise FileError(f"{name} states no unit, and its energies end at {highest:g}. Give unit='eV', 'keV' or 'MeV'.")


def _stated_unit(text: str) -> Unit | None:
    found = _UNIT.search(text)
    units: dict[str, Unit] = {"": "eV", "k": "keV", "m": "MeV"}
    return units[found[1].casefold()] if found else None


def _columns(
    lines: list[Line], name: str, decimal: Decimal | None, column: int | str | None, at: Place | None
) -> Listed:
    # SpekCalc's inputs are rows of numbers too, so its table starts at this heading.
    start = next((index for index, (_, text) in enumerate(lines) if "calculated spectrum" in text.casefold()), 0)
    table = table_of(lines[start:], name, decimal)
    rows, header = table.rows, " ".join(table.header).casefold()
    energy = _energy_column(table)
    named_unit = _stated_unit(table.names[energy]) if table.names else None
    unit = named_unit or next(filter(None, map(_stated_unit, filter(_heads_columns, table.header[::-1][:3]))), None)
    if "spekpy" in header or start:
        return Listed(*_placed(rows[:, 0], rows[:, table.column(column or 1)], at, name), "keV", "density")
    if rows.shape[1] == 2 and len(rows) > 2 and rows[0, 0] in (1, 2, 3) and rows[0, 1] <= rows[1, 0] < rows[2, 0] < 1:
        return _gate_table(rows, name)
    low, high = rows[:, energy], rows[:, min(energy + 1, rows.shape[1] - 1)]
    touching = len(rows) > 1 and np.allclose(low[1:], high[:-1], 1e-6, 0)
    paired = rows.shape[1] > energy + 2 and (touching or energy + 1 in table.matching(_UPPER))
    if paired and column is None and rows.shape[1] == energy + 3:
        column = energy + 2
    if column is None and rows.shape[1] == energy + 2:
        column = energy + 1
    value = table.column(column, energy, r"count|photon|fluence|intens|weight|prob|flux")
    energies, values, meaning = (low + high) / 2 if paired else low, rows[:, value], _meaning(table, value)
    if value in table.matching(_ENERGY_FLUENCE):
        values = np.divide(values, energies, out=0 * values, where=energies > 0)
    if paired:
        return Listed(_rising(np.append(low, high[-1]) if touching else energies, name), values, unit, meaning)
    if (values < 0).any() and (end := int(np.argmax(values < 0))) == len(values) - 1 and at in (None, "lower_edge"):
        return Listed(_rising(energies, name), values[:end], unit, "counts")  # MC-GPU ends its last bin so
    if table.before and table.before[-1].is_integer() and len(table.after) <= 1:  # XCIST counts its rows first
        if table.before[-1] == len(rows):
            return Listed(*_placed(energies, values, at, name), unit, meaning)
        if table.header[-1].strip(' \t",;').isdigit():
            raise FileError(f"{name} announces {table.before[-1]:g} rows, and has {len(rows)}. Is it cut short?")
    if len(table.after) == 1 and table.after[0] > energies[-1] and at in (None, "lower_edge"):  # a last edge alone
        return Listed(_rising(np.append(energies, table.after), name), values, unit, meaning)
    if table.after:
        raise FileError(f"{name} ends with the lone number {table.after[0]:g}. Is it cut short? Mend or remove it.")
    if at is None and energy in table.matching(f"{_LOWER}|{_UPPER}"):
        at = "lower_edge" if energy in table.matching(_LOWER) else "upper_edge"
    return Listed(*_placed(energies, values, at, name), unit, meaning)


def _energy_column(table: Table) -> int:
    """The first, unless that only counts the rows."""
    named = table.matching(r"energ|^\W*e([\W_]|min|max|low|high|$)|(?<![a-z])[km]?ev(?![a-z])")
    counting = table.matching(r"^\W*(ch|chan|channel|bin|index|idx|no|nr|i)?\W*$")
    first, width = table.rows[:, 0], table.rows.shape[1]
    if named and (named[0] < width - 1 or named[0] in table.matching(r"^\W*energy\W*([km]?ev\W*)?$")):
        return named[0]
    numbered = (
        width > 2 and first[0] in (0, 1) and (np.diff(first) == 1).all() and (np.diff(table.rows[:, 1]) > 0).all()
    )
    if 0 in counting or (numbered and not table.names):
        raise FileError(f"The first column of {table.name} only counts its rows. Head the column of energies 'energy'.")
    return 0


def _heads_columns(line: str) -> bool:
    """Unlike a title, which may give a voltage or a mean energy in another unit."""
    return not re.search(r"\d\s*[km]?ev", line, re.I)


def _meaning(table: Table, column: int) -> Values | None:
    if column in table.matching(_DENSITY):
        return "density"
    return "counts" if column in table.matching(r"counts?\b|per[ _]bin|/bin|yield") else None


def _placed(energies: Array, values: Array, at: Place | None, name: str) -> tuple[Array, Array]:
    """A row whose value is zero may close the outermost bin; else that bin is as wide as its neighbour."""
    if len(energies) > 1 and (np.diff(energies) < 0).all():
        energies, values = energies[::-1], values[::-1]
    _rising(energies, name)
    if at in (None, "center"):
        return energies, values
    if len(energies) < 2:
        raise FileError(f"{name} has one row, which cannot give a bin's two edges.")
    if at == "lower_edge":
        return np.append(energies, 2 * energies[-1] - energies[-2]), values
    return np.append(2 * energies[0] - energies[1], energies), values


def _rising(energies: Array, name: str) -> Array:
    if (falls := np.diff(energies) <= 0).any():
        raise FileError(
            f"In {name} the energy {energies[1:][falls][0]:g} does not rise above the one before. Sort the rows, and "
            "check that energy is the first column."
        )
    return energies


def _gate_macro(lines: list[Line], name: str, decimal: Decimal | None, at: Place | None) -> Listed:
    """Geant4's histograms give each bin at its upper edge, and its arbitrary spectra give points of a curve."""
    points = [(number, _GATE_POINT.sub("", text)) for number, text in lines if _GATE_POINT.match(text)]
    energies, values = table_of(points, name, decimal).rows.T[:2]
    kinds = re.findall(r"^[^#\n]*/(?:hist/|ene/|energy)type\W+(\w+)", "\n".join(text for _, text in lines), re.I | re.M)
    kind = {each.casefold() for each in kinds} & {"arb", "energy", "user"}
    if at is None and kind and "arb" not in kind:
        return Listed(_rising(energies, name), values[1:], "MeV", "counts")
    if at is None and not kind:
        warn(
            f"{name} has no hist/type line, so its points are taken as those of a curve. If they are a histogram's, "
            "give at='upper_edge', which lowers each energy by half a step. at='center' accepts them as they are."
        )
    return Listed(*_placed(energies, values, at, name), "MeV", "density" if kind == {"arb"} else None)


def _gate_table(rows: Array, name: str) -> Listed:
    """A user spectrum, whose first row gives its mode (lines, histogram or curve) and the lowest edge."""
    (mode, lowest), (energies, values) = rows[0], rows[1:].T
    energies = np.append(lowest, energies) if mode == 2 else energies
    return Listed(_rising(energies, name), values, "MeV", "counts" if mode == 1 else "density")


def _amptek(lines: list[Line], name: str, decimal: Decimal | None, calibration: tuple[float, float] | None) -> Listed:
    sections: dict[str, list[Line]] = {}
    for number, text in lines:
        if heading := re.fullmatch(r"\W*<<(.+)>>\W*", text):
            sections[heading[1].casefold()] = []
        elif sections:
            sections[next(reversed(sections))].append((number, text))
    if not {"data", "end"} <= sections.keys():
        raise FileError(f"{name} has no <<DATA>> that reaches its <<END>>. Is it cut short?")
    counts = table_of(sections["data"], name, decimal, columns=1).rows[:, 0]
    if calibration is not None:
        return Listed(calibration[0] + calibration[1] * np.arange(len(counts)), counts, "keV", "counts")
    marks = sections.get("calibration", [])
    if len(marks) < 3:
        raise FileError(f"{name} has no energy calibration. Give calibration=(keV at channel 0, keV per channel).")
    table = table_of(marks, name, decimal)
    energies = np.polyval(np.polyfit(table.rows[:, 0], table.rows[:, 1], 1), np.arange(float(len(counts))))
    return Listed(_rising(energies, name), counts, _stated_unit(" ".join(table.header)), "counts")
