"""Tables of numbers in text, as programs, people and spreadsheets write them. Every text reader goes through here."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from os import PathLike
from typing import Literal, NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.component import convert
from twin.base.errors import FileError, SettingError, unknown, warn
from twin.formats.text import read_text

Decimal = Literal[".", ","]
Line = tuple[int, str]  # its number in the file, and its text
LARGEST = 64 * 2**20  # bytes

_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([ed][-+]?\d+)?", re.I)
# What stands where a number was meant, such as 1O.5, nan or #DIV/0!.
_SLIP = re.compile(
    r"[-+<>~]?[\d.,]*\d\S{0,2}[\d.,]*|(\S?|\S+ )[\d.,]*\d|-?(nan|inf\w*)|n/?a|null|none|#\S+|[-?]*", re.I
)
_AMONG_WORDS = re.compile(r"(?<![\w^/])[-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?(?![\d/])", re.I)
_GROUPED = r"[-+]?[1-9]\d{0,2}(%s\d{3})+"
_SAMPLE = 200  # lines
_SEPARATORS = ";\t| ,"


class _Padded(str):
    """The text of a line that ended in empty cells."""


class Table(NamedTuple):
    """`before` and `after` are the lone numbers round the rows; `corner` is a row of column values above them."""

    name: str
    header: list[str]
    names: list[str]  # of the columns, if the header gives one for each
    rows: Array
    before: list[float]
    after: list[float]
    corner: Array | None = None
    above: Line | None = None  # the line of the last number in `before`
    below: Line | None = None  # the line of the first number in `after`

    def whole(self) -> "Table":
        """Itself, unless its first or last row has lost a value to an empty cell."""
        for line in self.above, self.below:
            if line is not None and has_empty_cell(line):
                raise empty_cell(line, self.name)
        return self

    def column(self, which: int | str | None, beside: int = 0, usual: str = "") -> int:
        """The column of values: the one asked for, the only other one, or the only one whose name matches `usual`."""
        others = [index for index in range(self.rows.shape[1]) if index != beside]
        if isinstance(which, str):
            if which.casefold() not in (folded := [name.casefold() for name in self.names]):
                raise unknown(f"column of {self.name}:", which, self.names)
            return folded.index(which.casefold())
        if which is not None:
            if which not in others:
                raise SettingError(f"{self.name} has its values in the columns {others}, counted from 0, not {which}.")
            return which
        if len(others) > 1 and usual and len(named := [at for at in others if at in self.matching(usual)]) == 1:
            return named[0]
        if len(others) > 1:
            choices = ", ".join(self.names[at] if self.names else str(at) for at in others)
            raise FileError(f"{self.name} has several columns of values. Choose one with column=: {choices}.")
        return others[0]

    def matching(self, pattern: str) -> list[int]:
        return [index for index, name in enumerate(self.names) if re.search(pattern, name, re.I)]


def read_lines(path: str | PathLike[str], largest: int = LARGEST) -> list[Line]:
    """Without empty rows, and without the empty cells that a spreadsheet adds at the end."""
    lines = (
        read_text(path, largest).replace("\N{MINUS SIGN}", "-").replace("\N{NARROW NO-BREAK SPACE}", " ").split("\n")
    )
    return [(number, _without_padding(line)) for number, line in enumerate(lines, 1) if line.strip('",; \t\x1a\x00')]


def _without_padding(line: str) -> str:
    text = line.rstrip(" \t;,\x1a\x00").removesuffix(',""')
    return _Padded(text) if line[len(text) :].strip(" \x1a\x00") else text


def has_empty_cell(line: Line) -> bool:
    text = line[1]
    return isinstance(text, _Padded) or text.startswith("\t") or "\t\t" in text


def empty_cell(line: Line, name: str, remedy: str = "") -> FileError:
    return FileError(
        f"Line {line[0]} of {name} has an empty cell where a number belongs: {line[1].strip()[:60]!r}. "
        f"Fill it in, or remove the line.{remedy}"
    )


def read_table(
    path: str | PathLike[str], decimal: Decimal | None = None, largest: int = LARGEST, *, matrix: bool = False
) -> Table:
    return table_of(read_lines(path, largest), repr(str(path)), decimal, matrix=matrix)


def table_of(
    lines: Sequence[Line], name: str, decimal: Decimal | None = None, *, columns: int = 2, matrix: bool = False
) -> Table:
    """The one block of rows with so many numbers or more. Text may stand before and after it, and comments anywhere.

    A `matrix` may have a first row of column values, with a label or nothing in its corner.
    """
    if len(lines) > 10 * _SAMPLE and not matrix and (plain := _plain_table(lines, name, decimal, columns)) is not None:
        return plain
    bare = [re.sub(r'(^[\s"]*|\s)(#(?!N/A|DIV/|VALUE|NUM|REF|NAME)|%|//|!).*', "", text) for _, text in lines]
    separator = _separator(bare)
    cells = [_without_remarks(_cells(text, separator), separator) for text in bare]
    numeric = [at for at, each in enumerate(cells) if _is_row(each)]
    wide = [at for at in numeric if len(_trimmed(cells[at])) >= columns]
    if not wide:
        raise FileError(f"{name} holds no table. It needs {columns} or more columns of numbers.")
    margin = min(len(cells[at]) - len(_trimmed(cells[at])) for at in wide)
    wide = [at for at in numeric if len(cells[at]) - margin >= columns]
    decimal = convert(decimal, Decimal | None) or _decimal(
        [(lines[at][0], cells[at]) for at in numeric], name, separator
    )

    def values(at: int, start: int = margin) -> list[float]:
        return [_value(cell, decimal, f"Line {lines[at][0]} of {name}") for cell in cells[at][start:]]

    width, corner = len(cells[wide[-1]]), None
    top = cells[wide[0]]
    if matrix and sum(bool(_NUMBER.fullmatch(cell)) for cell in top) == width - margin - 1:
        corner, wide = np.array(values(wide[0], margin + 1 - width)), wide[1:]
    whole = [at for at in wide if not has_empty_cell(lines[at])] or wide
    width = Counter(len(cells[at]) for at in whole).most_common(1)[0][0]
    for at in range(wide[0], wide[-1] + 1):
        if 0 < len(cells[at]) < width and _is_row(cells[at]) and has_empty_cell(lines[at]):
            raise empty_cell(lines[at], name)
        if cells[at] and (len(cells[at]) != width or not _is_row(cells[at])):
            raise FileError(
                f"Line {lines[at][0]} of {name} is not {width - margin} numbers like the others: "
                f"{lines[at][1][:60]!r}. Mend or remove it."
            )
    lone = [at for at in numeric if len(only := _trimmed(cells[at])) == 1 and _NUMBER.fullmatch(only[0])]
    last = next((at for at in range(wide[-1] + 1, len(lines)) if cells[at] and at not in lone), len(lines))
    header = [text for _, text in lines[: wide[0]]]
    rows = np.array([values(at) for at in wide])
    above = next((at for at in reversed(range(wide[0])) if cells[at]), None) if corner is None else None
    for beside, inwards in (above, rows), (last if last < len(lines) else None, rows[::-1]):
        if beside is not None and _continues(cells[beside], inwards):
            warn(
                f"Line {lines[beside][0]} of {name} looks like a row with words in it, and is left out: "
                f"{lines[beside][1][:60]!r}. Remove the words, or start the line with # if it is no row."
            )
    return Table(
        name=name,
        header=header,
        names=_names(header, separator, width - margin),
        rows=rows,
        before=[values(at, -1)[0] for at in lone if at < wide[0]],
        after=[values(at, -1)[0] for at in lone if wide[-1] < at < last],
        corner=corner,
        above=next((lines[at] for at in reversed(lone) if at < wide[0]), None),
        below=next((lines[at] for at in lone if wide[-1] < at < last), None),
    )


def _plain_table(lines: Sequence[Line], name: str, decimal: Decimal | None, columns: int) -> Table | None:
    """A long table that goes on as it starts, by numpy's far quicker reader; or None if it has any quirk."""
    with suppress(FileError, ValueError):
        start = table_of(lines[:_SAMPLE], name, decimal, columns=columns)
        texts = [text for _, text in lines[len(start.header) :]]
        separator = _separator(texts[:_SAMPLE])
        rows = np.loadtxt(texts, delimiter=separator.strip() or None, ndmin=2)
        if decimal != "," and np.isfinite(rows).all() and np.array_equal(rows[: len(start.rows)], start.rows):
            return start._replace(rows=rows, after=[], below=None)
    return None


def _separator(lines: list[str]) -> str:
    """By a vote of the lines of numbers. A comma separates only where nothing else does."""
    votes: Counter[str] = Counter()
    for line in lines:
        if re.match(r'[\s";,|]*[-+.]*\d', line):
            outside = re.sub(r'"[^"]*"', "0", line).strip()
            outside = re.sub(r"\s*,\s+|\s+,", ",", outside)
            marks = [mark for mark in _SEPARATORS if mark in outside][:1]
            votes.update(mark for mark in marks if _is_row(_without_remarks(_cells(line, mark), mark)))
    return votes.most_common(1)[0][0] if votes else " "


def _cells(line: str, separator: str) -> list[str]:
    if separator in " \t" and not (separator == "\t" and re.search(r"\d \d{3}\b", line)):
        return line.replace('"', "").split()
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        if '"' in line
        else line.split(separator)
    )
    return [cell.strip() for cell in cells] if line.strip() else []


def _without_remarks(cells: list[str], separator: str) -> list[str]:
    """A last column of words is left out."""
    numbers = next((at for at, cell in enumerate(cells) if not _NUMBER.fullmatch(cell)), len(cells))
    words = not any(_NUMBER.fullmatch(cell) or (cell and _SLIP.fullmatch(cell)) for cell in cells[numbers:])
    return cells[:numbers] if numbers > 1 and words and separator != " " else cells


def _trimmed(cells: list[str]) -> list[str]:
    return cells[next((at for at, cell in enumerate(cells) if cell), len(cells)) :]


def _is_row(cells: list[str]) -> bool:
    """Numbers, or numbers with a slip that must not pass for a header. Over a matrix, a label may lead."""
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    if len(cells) > 3 and all(numbers[1:]):
        return True
    return any(numbers) and all(number or _SLIP.fullmatch(cell) for number, cell in zip(numbers, cells, strict=True))


def _continues(cells: list[str], rows: Array) -> bool:
    """Whether a line of text has a number for each column, and its first is in step with the rows next to it."""
    numbers = [found for cell in cells for found in _AMONG_WORDS.findall(cell)]
    if len(numbers) != rows.shape[1] or len(numbers) < 2 or not any(map(_NUMBER.fullmatch, cells)):
        return False
    first, column = float(numbers[0].replace(",", ".")), rows[:_SAMPLE, 0]
    steps = np.diff(column)
    if len(steps) and ((steps > 0).all() or (steps < 0).all()):
        return bool(0 <= (column[0] - first) / steps[0] <= 5)
    return len(" ".join(cells).split()) <= len(numbers) + 2


def _decimal(rows: list[tuple[int, list[str]]], name: str, separator: str) -> Decimal:
    """The mark that some number shows to be the decimal one. If none does, 1,234 could be either."""
    shown: dict[str, tuple[int, str]] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    for number, cells in rows:
        for cell in cells:
            if (marks := re.findall(r"[.,]", cell)) and _NUMBER.fullmatch(cell):
                if not re.fullmatch(_GROUPED % re.escape(marks[-1]), cell):
                    shown.setdefault(marks[-1], (number, cell))
                elif len(marks) > 1:
                    shown.setdefault(",."[marks[-1] == ","], (number, cell))
                else:
                    doubtful.setdefault(marks[-1], (number, cell))
    if len(shown) == 1:
        return "," if "," in shown else "."
    # Semicolons come from spreadsheets with decimal commas, where a point may group thousands.
    if shown or "," in doubtful or (doubtful and separator == ";"):
        number, cell = (shown or doubtful).get(",") or doubtful["."]
        raise FileError(
            f"Line {number} of {name} has {cell!r}, and the file does not show which mark is the decimal one. "
            "Give decimal=',' or decimal='.'."
        )
    return "."


def _value(cell: str, decimal: str, where: str) -> float:
    whole, point, rest = cell.partition(decimal)
    if re.fullmatch(_GROUPED % "[.,' ]", whole):
        whole = re.sub("[.,' ]", "", whole)
    with suppress(ValueError):
        value = float(f"{whole}{'.' * bool(point)}{rest}".casefold().replace("d", "e"))
        if _NUMBER.fullmatch(cell) and np.isfinite(value) and not (decimal == "," and "." in whole):
            return value
    raise FileError(f"{where} has {repr(cell) if cell else 'an empty cell'} where a number belongs. Mend or remove it.")


def _names(header: list[str], separator: str, width: int) -> list[str]:
    """From the last line of the header that splits into one name for each column."""
    for line in reversed(header[-3:]):
        text = line.strip().lstrip("#%!/ ") or " "
        splits = [_trimmed(_cells(text, mark)) for mark in dict.fromkeys([separator, ",", ";"]) if mark not in " \t"]
        for names in *splits, re.split(r"\s*\t\s*|\s{2,}", text), re.split(r"\s+(?![\s\[(])(?![^\[(]*[\])])", text):
            names = [""] * (text[0] in ",;" and len(names) == width - 1) + names  # over pandas' index
            remarks = len(names) == width + 1 and re.search("note|comment|remark", names[-1], re.I)
            if (len(names) == width or remarks) and any(re.search(r"[^\W\d]", each) for each in names):
                return [each.strip('" ') for each in names[:width]]
    return []
