"""EGSnrc's tabulated spectra: a title, then "rows, lowest edge, mode", then pairs of an energy in MeV and a value."""

import re

import numpy as np

from twin.base.errors import FileError, warn
from twin.formats.spectra.listing import Listed, rising
from twin.formats.tables import Line

_PER_BIN, _PER_MEV, _LINES, _CURVE = range(4)
_TITLE_LINES = 8
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.I)


def read(lines: list[Line], name: str) -> Listed | None:
    """None if the file is not of this format."""
    heads = [_leading_numbers(text) for _, text in lines[: _TITLE_LINES + 2]]
    start = next((at for at in range(len(heads) - 1) if _announces(heads[at], heads[at + 1 :])), None)
    if start is None or any(len(each) > 1 for each in heads[1:start]):
        return None
    count, lowest, mode = int(heads[start][0]), heads[start][1], int(heads[start][2])
    numbers: list[float] = []
    for number, text in lines[start + 1 :]:
        row = _leading_numbers(text)
        if len(numbers) >= 2 * count and len(row) != 2:
            break  # notes may follow the table
        if len(row) % 2 or not (row or text.lstrip().startswith("#")):
            raise FileError(
                f"Line {number} of {name} has an empty cell or a word where an energy and its value belong: "
                f"{text[:60]!r}. Mend it."
            )
        numbers += row
    if len(numbers) < 2 * count:
        raise FileError(f"{name} announces {count} rows, and has {len(numbers) // 2}. Is it cut short?")
    if len(numbers) > 2 * count:
        warn(f"{name} announces {count} rows, and has {len(numbers) // 2}. As in EGSnrc, the rest are left out.")
    energies, values = np.reshape(numbers[: 2 * count], (-1, 2)).T
    if mode == _LINES:
        return Listed(energies, values, "MeV", "counts")
    if mode == _CURVE:
        return Listed(rising(energies, name), values, "MeV", "density", "lin")
    return Listed(rising(np.append(lowest, energies), name), values, "MeV", "density" if mode == _PER_MEV else "counts")


def _announces(head: list[float], following: list[list[float]]) -> bool:
    """Unlike the first row of three columns, it is followed by pairs."""
    if len(head) != 3 or not head[0].is_integer() or head[0] < 1 or head[2] not in (_PER_BIN, _PER_MEV, _LINES, _CURVE):
        return False
    return len(following[0]) > 0 and all(len(each) != 3 for each in following[: int(head[0])])


def _leading_numbers(text: str) -> list[float]:
    """As Fortran reads a list, up to the first word. Decimal commas count where something else separates."""
    text = re.sub(r'"([-+]?\d*),(\d[^",]*)"', r"\1.\2", text).replace('"', "")
    if ";" in text or re.fullmatch(r"\s*[-+\d,eE]*\d(\s+[-+\d][-+\d,eE]*)+", text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    numbers = []
    for word in re.findall(r"[^\s,;|]+", text):
        if not _NUMBER.fullmatch(word) or not np.isfinite(value := float(word.casefold().replace("d", "e"))):
            break
        numbers.append(value)
    return numbers
