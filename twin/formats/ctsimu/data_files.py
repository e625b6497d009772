"""The files that a scenario refers to: curves, lists of drifts, and pictures."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError
from twin.formats import tables, tiff
from twin.formats.opening import damage_named, kind_of, require_room

RAW_TYPES = "uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")  # and not a spreadsheet's error, such as #DIV/0!


class PictureFile(NamedTuple):
    """All but the path is only for a RAW file."""

    path: Path
    shape: tuple[int, int, int]  # slices, rows, columns; 0 where it is not stated
    type: str
    big_endian: bool
    header: int  # bytes


def read_curve(path: Path) -> tuple[Array, Array]:
    """The first two columns, by the rising first. A third is an uncertainty."""
    rows = tables.read_table(path).whole().rows
    if rows.shape[1] > 3:
        raise FileError(f"{str(path)!r} has {rows.shape[1]} columns, and may have 2 or 3. Has it decimal commas?")
    if (rows[:, :2] < 0).any():
        raise FileError(f"{str(path)!r} holds {rows[:, :2].min():g}, and no value in it may be negative.")
    places, values = rows[np.argsort(rows[:, 0], kind="stable"), :2].T
    return places, values


def read_numbers(path: Path) -> Array:
    """A single column. No line is passed over as a heading, since one value less would shift all the others."""
    name, lines = repr(str(path)), tables.read_lines(path)
    values = [line for line in lines if not _COMMENT.match(line[1])]
    table = tables.table_of(values, name, columns=1)
    if table.rows.shape[1] != 1:
        raise FileError(f"{name} has several columns, and a list of drifts has one. Write decimals with a point.")
    if len(table.rows) < len(values):
        number, text = values[0 if table.header else len(table.rows)]
        raise FileError(f"Line {number} of {name} is no number: {text[:60]!r}. Start a remark with '# '.")
    steps = np.diff(numbers := [number for number, _ in lines if values[0][0] <= number <= values[-1][0]])
    if len(set(steps)) > 1:
        raise FileError(f"Line {numbers[steps.argmax()] + 1} of {name} is empty. Fill it in, or remove it.")
    return table.rows[:, 0]


def read_words(path: Path) -> list[str]:
    """One on each line."""
    return [word for _, line in tables.read_lines(path) if not (word := line.strip(' \t"')).startswith("#")]


def read_picture(file: PictureFile) -> Array:
    """As (slices, rows, columns), with the top row first."""
    values = tiff.read(file.path, "readings").values[None] if kind_of(file.path) == "tiff" else _raw(file)
    if values.ndim != 3 or not np.isfinite(values).all():
        raise FileError(f"{str(file.path)!r} must be one grey picture of finite numbers, without colours or pages.")
    return values


def _raw(file: PictureFile) -> Array:
    name = repr(str(file.path))
    if not (file.type and all(file.shape)):
        raise FileError(f"{name} is no TIFF. For a RAW file, the scenario must give its type, dim_x and dim_y.")
    require_room(file.shape, file.path)
    kind = np.dtype(file.type).newbyteorder(">" if file.big_endian else "<")
    with damage_named(file.path, "RAW picture"):
        if (size := file.path.stat().st_size) != (needed := file.header + math.prod(file.shape) * kind.itemsize):
            raise FileError(
                f"{name} has {size:,} bytes, but {' × '.join(map(str, file.shape[::-1]))} values of {file.type} after "
                f"a header of {file.header:,} take {needed:,}. Check its type and size in the scenario."
            )
        return np.fromfile(file.path, kind, offset=file.header).reshape(file.shape)
