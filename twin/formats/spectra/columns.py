"""Spectra as columns of numbers: plain ones, and those of SpekCalc, SpekPy, MC-GPU, XCIST and Spektr."""

import re
from pathlib import Path

import numpy as np

from twin.base.errors import FileError, warn
from twin.formats.spectra import gate
from twin.formats.spectra.listing import Listed, Meaning, Place, placed, rising, stated_unit
from twin.formats.tables import Decimal, Line, Table, empty_cell, has_empty_cell, table_of

_LOWER, _UPPER = r"low|e_?min|\bmin|from|start", r"high|upper|e_?max|\bmax|\bto\b"
_PER_ENERGY = r"(/|per[ _]?)\W*(1 ?)?[km]?ev|[km]?ev\W*(-1|⁻¹)|\[[km]?ev [^\]]*\]\^-1|dn/de"
_PER_BIN = r"counts?\b|per[ _]bin|/bin|yield"
# Units that leave no doubt even in a title, and then words that do so only at the head of a column.
_BANDWIDTH_UNIT = r"(/|\bper|\bin)\W*\d[\d.,]*\s*%\W*(b\.?w|band)|/\W*0?[.,]1\s*%"
_BANDWIDTH = rf"{_BANDWIDTH_UNIT}|(?<![a-z])b\.?w(?![a-z])|band[ _]?width|brillian|brightness|letharg|d ?(ln|log)\W*e"
_WATT = r"(?<![a-z])([kmuµμn]?w|watts?)"
_POWER_UNIT = rf"{_WATT}(\s*/[^\s,;]*?|[ _]per[ _]|\s*/\s*)[km]?ev(?![a-z])"
_POWER = (
    rf"{_POWER_UNIT}|energy[ _]?(fluence|flux)|power|irradiance|watt"
    r"|[\[(]\s*([kmuµμn]?[wj]|joules?|ergs?)\s*([/\])]|\s[a-z])|[\[(]\s*[km]?ev\s*/|^[kmuµμn]?w/"
)


def read(lines: list[Line], path: Path, decimal: Decimal | None, column: int | str | None, at: Place | None) -> Listed:
    name = repr(str(path))
    # SpekCalc's inputs are rows of numbers too, so its table starts at this heading.
    start = next((index for index, (_, text) in enumerate(lines) if "calculated spectrum" in text.casefold()), 0)
    table = table_of(lines[start:], name, decimal)
    rows, energy = table.rows, _energy_column(table)
    named_unit = stated_unit(table.names[energy]) if table.names else None
    unit = named_unit or next(filter(None, map(stated_unit, filter(_heads_columns, table.header[::-1][:3]))), None)
    if "spekpy" in " ".join(table.header).casefold() or start:
        return Listed(*placed(rows[:, 0], rows[:, table.column(column or 1)], at, name), "keV", "density")
    if named_unit in (None, "MeV") and gate.is_user_spectrum(rows):
        return gate.user_spectrum(rows, name)
    low, high = rows[:, energy], rows[:, min(energy + 1, rows.shape[1] - 1)]
    touching = len(rows) > 1 and np.allclose(low[1:], high[:-1], 1e-6, 0)
    paired = rows.shape[1] > energy + 2 and (touching or energy + 1 in table.matching(_UPPER))
    if paired and column is None and rows.shape[1] == energy + 3:
        column = energy + 2
    if column is None and rows.shape[1] == energy + 2:
        column = energy + 1
    value = table.column(column, energy, r"count|photon|fluence|intens|weight|prob|flux")
    meaning, carries_energy = _meaning(table, value)
    found = Listed(low, rows[:, value], unit, meaning, carries_energy=carries_energy)
    _refuse_empty_first_row(table, low[0])
    if paired:
        return found._replace(energies=rising(np.append(low, high[-1]) if touching else (low + high) / 2, name))
    if at is None and path.suffix.casefold() == ".spectrum" and table.header and unit is None and low.max() < 1:
        warn(
            f"{name} looks like EGSnrc's, without its line 'bins, lowest edge, mode'. Its energies are taken as upper "
            "edges. Restore that line, or give at='upper_edge' or at='center'."
        )
        at = "upper_edge"
    return _binned(found, table, energy, at)


def _binned(found: Listed, table: Table, energy: int, at: Place | None) -> Listed:
    """With edges for energies, where the table shows that they are."""
    energies, values, name = found.energies, found.values, table.name
    if (values < 0).any() and (end := int(np.argmax(values < 0))) == len(values) - 1 and at in (None, "lower_edge"):
        return Listed(rising(energies, name), values[:end], found.unit, "counts")  # MC-GPU ends its last bin so
    counted = table.before and table.before[-1].is_integer() and len(table.after) <= 1  # XCIST counts its rows first
    if not (counted and table.before[-1] == len(values)):
        if counted and table.header[-1].strip(' \t",;').isdigit():
            raise FileError(f"{name} announces {table.before[-1]:g} rows, and has {len(values)}. Is it cut short?")
        edged = at == "lower_edge" or energy in table.matching(f"{_LOWER}|edge")
        if table.below and has_empty_cell(table.below) and not edged:
            raise empty_cell(table.below, name, " If it is the last bin's upper edge, give at='lower_edge'.")
        if len(table.after) == 1 and table.after[0] > energies[-1] and at in (None, "lower_edge"):  # a last edge alone
            return found._replace(energies=rising(np.append(energies, table.after), name))
        if table.after:
            raise FileError(f"{name} ends with the lone number {table.after[0]:g}. Is it cut short? Mend or remove it.")
        if at is None and energy in table.matching(f"{_LOWER}|{_UPPER}"):
            at = "lower_edge" if energy in table.matching(_LOWER) else "upper_edge"
    energies, values = placed(energies, values, at, name)
    return found._replace(energies=energies, values=values)


def _refuse_empty_first_row(table: Table, first_energy: float) -> None:
    """A lone number straight above the rows counts them, or is a row that has lost a cell."""
    if table.above is None or table.above[1] != table.header[-1]:
        return
    lone, padded = table.before[-1], has_empty_cell(table.above)
    if lone == len(table.rows):
        empty = padded and bool(table.matching("energ|ev")) and lone < first_energy
    else:
        empty = bool(table.matching("energ|ev")) or (padded and (lone < first_energy or not lone.is_integer()))
        empty = empty and (padded or lone < first_energy)
    if empty:
        raise empty_cell(table.above, table.name)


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
    if 0 in table.matching("wavelength|lambda|λ"):
        raise FileError(f"{table.name} is against wavelength. Convert it to energies, and to photons in each bin.")
    if 0 in counting or (numbered and not table.names):
        raise FileError(f"The first column of {table.name} only counts its rows. Head the column of energies 'energy'.")
    return 0


def _heads_columns(line: str) -> bool:
    """Unlike a title, which may give a voltage or a mean energy in another unit."""
    return not re.search(r"\d\s*[km]?ev", line, re.I)


def _meaning(table: Table, column: int) -> tuple[Meaning | None, bool]:
    """What the values are per, and whether they count energy. A column's own heading goes before the title."""

    def says(pattern: str, text: str) -> bool:
        return re.search(pattern, text, re.I) is not None

    heading, title = table.names[column] if table.names else "", "\n".join(table.header)
    if says("cumul", heading):
        raise FileError(f"The column {heading!r} of {table.name} is a running sum. Choose another with column=.")
    carries_energy = says(_POWER, heading)
    if says(_BANDWIDTH_UNIT, heading) or (says(_BANDWIDTH, heading) and not says(_PER_ENERGY, heading)):
        return "per_bandwidth", carries_energy
    if says(_PER_ENERGY, heading):
        return "density", carries_energy
    per_bandwidth, power = says(_BANDWIDTH_UNIT, title), says(_POWER_UNIT, title)
    elsewhere = table.matching(f"{_BANDWIDTH_UNIT}|{_POWER_UNIT}")  # then the unit is another column's
    if (per_bandwidth or power) and not elsewhere and not says(_PER_BIN, heading):
        if per_bandwidth and power:  # photons per bandwidth and watts per eV have the same shape
            return "per_bandwidth", False
        in_watts = carries_energy or power or says(rf"{_WATT}\s*/\S*\s*%", title)
        return "per_bandwidth" if per_bandwidth else "density", in_watts
    if says("density", heading):
        return "density", carries_energy
    return "counts" if says(_PER_BIN, heading) else None, carries_energy
