"""A CIF file's data block, with one spelling for each tag."""

import math
import re
from fractions import Fraction
from pathlib import Path
from typing import Any

import gemmi

from twin.base.errors import FileError, unknown
from twin.formats.tables import LARGEST
from twin.formats.text import read_text


class Block:
    """Tags are in lower case, and have an underscore where DDLm and mmCIF have a dot."""

    def __init__(self, block: gemmi.cif.Block) -> None:
        self._block = block
        items: list[Any] = list(block)
        tags = [tag for item in items for tag in (item.loop.tags if item.loop else (item.pair or ())[:1])]
        self._spellings: dict[str, list[str]] = {}
        for tag in tags:
            plain = re.sub(r"\[(\d)\]\[(\d)\]", r"_\1\2", tag.casefold().replace(".", "_"))
            self._spellings.setdefault(plain.replace("_anisotrop_", "_aniso_"), []).append(tag)

    def column(self, *tags: str) -> list[str]:
        """The values of the first tag that has any. An unknown one is empty."""
        for spelling in (each for tag in tags for each in self._spellings.get(tag, [])):
            if any(values := [gemmi.cif.as_string(each).strip() for each in self._block.find_values(spelling)]):
                return values
        return []

    def text(self, *tags: str) -> str:
        return next(filter(None, self.column(*tags)), "")

    def number(self, *tags: str) -> float:
        return number(self.text(*tags))


def number(text: str) -> float:
    """Without its uncertainty; NaN if it is none. Special positions are sometimes written as fractions."""
    if re.fullmatch(r"[-+]?\d+/[1-9]\d*", text):
        return float(Fraction(text))
    return gemmi.cif.as_number(text) if text else math.nan


def read_block(path: Path, name: str | None) -> Block:
    """The named block, or the only one that lists atoms."""
    text = read_text(path, LARGEST)
    if start := re.search(r"^[ \t]*data_", text, re.I | re.M):  # a title may stand above the first block
        text = "\n" * text.count("\n", 0, start.start()) + text[start.start() :]
    try:
        document = gemmi.cif.read_string(_without_repeats(_plain_numbers(text)))
    except (RuntimeError, ValueError) as error:
        raise FileError(f"{str(path)!r} is not valid CIF: {error}. Export or download it again.") from None
    blocks = {each.name: block for each in document if (block := Block(each)).column("_atom_site_fract_x")}
    if not blocks:
        raise FileError(f"{str(path)!r} lists no atom sites. Use a CIF with _atom_site_fract_x, y and z.")
    if name is None and len(blocks) > 1:
        raise FileError(f"{str(path)!r} holds several structures. Choose one with block=: {', '.join(blocks)}.")
    if name is not None and name not in blocks:
        raise unknown("CIF block", name, blocks)
    return blocks[name or next(iter(blocks))]


def _plain_numbers(text: str) -> str:
    """Decimal commas as points, and only the letters that CIF allows."""
    text = re.sub(r"(?<!\S)([-+]?\d*),(\d+(?:[eE][-+]?\d+)?(?:\(\d+\))?)(?!\S)", r"\1.\2", text)
    return re.sub(r"(?im)^[ \t]*data_", "data_", text.encode("ascii", "replace").decode())


def _without_repeats(text: str) -> str:
    """Some databases repeat a tag with an empty or equal value, which CIF forbids. Other repeats stay errors."""
    seen: dict[str, str] = {}
    lines = []
    for line in text.splitlines():
        if line.startswith("data_"):
            seen = {}
        if pair := re.fullmatch(r"\s*(_\S+)\s+(\S.*?)\s*", line):
            if pair[1] in seen and pair[2] in ("''", '""', "?", ".", seen[pair[1]]):
                continue
            seen[pair[1]] = pair[2]
        lines.append(line)
    return "\n".join([*lines, ""])
