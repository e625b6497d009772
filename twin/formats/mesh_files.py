"""The corners and triangles in an STL, OBJ or PLY file.

trimesh reads binary STL and PLY, once they are checked. Text STL and OBJ are read here, because it passes over a solid
that is cut short, and takes an OBJ's index 0 or a relative one for another corner.
"""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError
from twin.formats.tables import Line

_WIDE_TEXT = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
_PADDING = b"\0\x1a \t\r\n"
_STL_HEADER, _STL_TRIANGLE = 84, 50  # bytes
_PLY_SIZES = {
    name: size
    for size, names in (
        (1, "char uchar int8 uint8"),
        (2, "short ushort int16 uint16 float16"),
        (4, "int uint float int32 uint32 float32"),
        (8, "double int64 uint64 float64"),
    )
    for name in names.split()
}
_PLY_WORDS = re.compile("element|property|end_header", re.I)  # after the format, any other line is a comment
_PLY_TYPE = f"({'|'.join(_PLY_SIZES)})"
_PLY_HEADER = re.compile(
    r"ply|end_header|format (ascii|binary_(little|big)_endian) \S+|element \S+ \d+"
    rf"|property (list {_PLY_TYPE} )?{_PLY_TYPE} \S+"
)

Element = tuple[int, list[list[str]]]  # how many there are, and the types of each property


def parsed(content: bytes, kind: str, name: str) -> tuple[Array, Array]:
    if not content.strip(_PADDING):
        raise FileError(f"{name} is empty. Copy or write it again.")
    return {".stl": _stl, ".obj": _obj, ".ply": _ply}[kind](content, name)


def _lines(content: bytes, first: int = 1) -> Iterator[Line]:
    """Those that hold anything. Names and comments may be in any encoding."""
    try:
        text = content.decode("utf-16" if content.startswith(_WIDE_TEXT) else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    text = text.replace("\N{MINUS SIGN}", "-").replace("\0", " ").replace("\x1a", " ")
    lines = enumerate(map(str.strip, io.StringIO(text, newline=None)), first)
    return ((number, line) for number, line in lines if line)


def _fault(line: Line, name: str, expected: str) -> FileError:
    return FileError(f"Line {line[0]} of {name} is not {expected}: {line[1][:80]!r}. Mend it, or export it again.")


def _numbers(cells: list[str], line: Line, name: str, counts: range) -> list[float]:
    """Spaces separate them, so a comma is a decimal one."""
    try:
        if len(cells) in counts:
            return [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        pass
    raise _fault(line, name, f"{counts.start} numbers" if counts.start > 1 else "a row of numbers")


def _by_trimesh(content: bytes, kind: str) -> tuple[Array, Array]:
    import trimesh

    loaded = trimesh.load_mesh(io.BytesIO(content), file_type=kind, skip_materials=True, process=False)
    return loaded.vertices, loaded.faces


def _stl(content: bytes, name: str) -> tuple[Array, Array]:
    stated = int.from_bytes(content[_STL_HEADER - 4 : _STL_HEADER], "little")
    held, spare = divmod(max(len(content) - _STL_HEADER, 0), _STL_TRIANGLE)
    is_text = content.startswith(_WIDE_TEXT) or b"\0" not in content[:_STL_HEADER]
    if is_text and (stated != held or spare or not held):
        return _text_stl(content, name)
    count = held if not stated and not spare else stated  # a program that streams its output may leave it at 0
    end = _STL_HEADER + count * _STL_TRIANGLE
    if len(content) < end or content[end:].strip(_PADDING):
        cause = "cut short" if len(content) < end else "damaged, or was copied as text"
        raise FileError(
            f"{name} is {cause}: as a binary STL of {count:,} triangles it must have {end:,} bytes, "
            f"not {len(content):,}. Copy or export it again."
        )
    return _by_trimesh(bytes(_STL_HEADER - 4) + count.to_bytes(4, "little") + content[_STL_HEADER:end], "stl")


def _text_stl(content: bytes, name: str) -> tuple[Array, Array]:
    corners: list[float] = []
    start, ended = 0, True
    for line in _lines(content):
        word, *cells = line[1].casefold().split()
        if word == "vertex":
            corners += _numbers(cells, line, name, range(3, 4))
        elif word == "endloop":
            if len(corners) - start != 9:
                raise _fault(line, name, "the end of a loop of 3 vertices")
            start = len(corners)
        if word in ("solid", "facet", "vertex") or word.startswith("end"):
            ended = word == "endsolid" or [word, *cells[:1]] == ["end", "solid"]
    if not ended or start != len(corners):
        raise FileError(f"{name} is cut short: its last solid does not end. Copy or export it again.")
    return np.reshape(corners, (-1, 3)), np.arange(len(corners) // 3).reshape(-1, 3)


def _obj(content: bytes, name: str) -> tuple[Array, Array]:
    corners: list[float] = []
    faces: list[int] = []
    highest, held = (0, (0, "")), ""
    for number, text in _lines(content):
        text = held + text.partition("#")[0]
        if held := text[:-1] + " " if text.endswith("\\") and text.split()[0] in ("v", "f") else "":
            continue
        line, (word, *cells) = (number, text), text.casefold().split() or [""]
        if word == "v":  # a weight or a colour may follow
            corners += _numbers(cells, line, name, range(3, 8))[:3]
        elif word == "f":
            try:
                ring = [int(cell.partition("/")[0]) for cell in cells]
            except ValueError:
                ring = []
            ring = [at + len(corners) // 3 + 1 if at < 0 else at for at in ring]
            if len(ring) < 3 or min(ring) < 1:
                raise _fault(line, name, "a face of 3 or more vertices, counted from 1")
            highest = max(highest, (max(ring), line))
            for at in range(2, len(ring)):
                faces += ring[0], ring[at - 1], ring[at]
    if highest[0] > len(corners) // 3:
        raise _fault(highest[1], name, f"a face of the file's {len(corners) // 3:,} vertices")
    return np.reshape(corners, (-1, 3)), np.array(faces, np.int64).reshape(-1, 3) - 1


def _ply(content: bytes, name: str) -> tuple[Array, Array]:
    if content.startswith(_WIDE_TEXT):
        content = content.decode("utf-16").encode()
    if not (end := re.search(rb"[\r\n][ \t]*end_header[ \t]*(\r\n|\r|\n)", content)):
        raise FileError(f"{name} is cut short or no PLY file: it has no line 'end_header'.")
    header: list[str] = []
    elements: list[Element] = []
    for line in _lines(content[: end.end()]):
        word, *cells = line[1].split()
        if (word := word.casefold()) in ("comment", "obj_info") or (len(header) > 1 and not _PLY_WORDS.search(word)):
            continue
        header.append(" ".join([word, *cells]))
        if not _PLY_HEADER.fullmatch(header[-1]) or (word == "property" and not elements):
            raise _fault(line, name, "a line of a PLY header")
        if word == "element":
            elements.append((int(cells[1]), []))
        elif word == "property":
            elements[-1][1].append(cells[:-1])
    head, body = "\n".join([*header, ""]).encode(), content[end.end() :]
    if b"format ascii" in head:
        return _by_trimesh(head + "\n".join(_ply_rows(_lines(body, line[0] + 1), elements, name)).encode(), "ply")
    size = sum(count * sum(map(_bytes_in_triangle, properties)) for count, properties in elements)
    try:
        return _by_trimesh(head + (body if body[size:].strip(_PADDING) else body[:size]), "ply")
    except ValueError as error:
        cause = "is cut short" if len(body) < size else "is damaged, or mixes triangles with other polygons"
        raise FileError(f"{name} {cause}: its data do not fit its header. Export it again, as triangles.") from error


def _bytes_in_triangle(types: list[str]) -> int:
    return _PLY_SIZES[types[1]] + 3 * _PLY_SIZES[types[2]] if types[0] == "list" else _PLY_SIZES[types[0]]


def _ply_rows(lines: Iterator[Line], elements: list[Element], name: str) -> Iterator[str]:
    for count, properties in elements:
        found = 0
        for line in islice(lines, count):
            cells, width, found = line[1].split(), 0, found + 1
            for types in properties:
                listed = types[0] == "list" and width < len(cells) and cells[width].isdecimal()
                width += 1 + (int(cells[width]) if listed else 0)
            _numbers(cells, line, name, range(width, width + 1))
            yield " ".join(cells).replace(",", ".")
        if found < count:
            raise FileError(f"{name} is cut short: it has fewer rows than its header states. Copy or export it again.")
    if (extra := next(lines, None)) is not None:
        raise _fault(extra, name, "among the rows that its header states")
