"""Chemical formulas as chemists write them, and the names that only look like one."""

import re
import unicodedata
from collections import defaultdict
from fractions import Fraction

import xraylib

from twin.base.errors import SettingError

_HEAVIEST = 98  # the last element with cross sections in xraylib
_SUBSCRIPTS = str.maketrans("₀₁₂₃₄₅₆₇₈₉[]", "0123456789()")
_DOTS = r"\s*[·•∙⋅*×]\s*|\s+[.x]\s*|\.\s+"
_COUNT = r"\d+/\d+|\d*[½¼¾⅓⅔]|\d+(?:[.,]\d+)?"
# A full stop joins two compounds before a solvent or a capital. After a lone 0 or 1 it is a decimal point.
_STOP = re.compile(rf"(?<![A-Za-z)][01])\.(?=(?:{_COUNT})?\s*\(?(?:H2O|NH3|HCl)(?:\)\d*)?(?:$|\.))|\.(?=[A-Z(])")
_MOLECULES = {"H2", "N2", "O2", "O3", "F2", "Cl2", "Br2", "I2", "P4", "S8", "C60", "C70"}
_NOT_IN_ALLOYS = {"H", "B", "C", "N", "O", "F", "P", "S", "Cl", "Se", "Br", "I", "Te", "As"}


def mass_fractions(text: str) -> dict[int, float] | None:
    """By atomic number, or None if the text is no formula. CuSO4.5H2O and CuSO4·5H2O are hydrates."""
    masses: dict[int, float] = defaultdict(float)
    for part in _compounds(text):
        count, formula = re.fullmatch(rf"({_COUNT})?\s*(.*)", part, re.DOTALL).groups()  # type: ignore[union-attr]
        try:
            parsed, units = xraylib.CompoundParser(formula), _number(count or "1")
        except (ValueError, TypeError, ZeroDivisionError):
            return None
        for element, share in zip(parsed["Elements"], parsed["massFractions"], strict=True):
            masses[element] += units * parsed["molarMass"] * share
    if not (total := sum(masses.values())) > 0:
        return None
    if max(masses) > _HEAVIEST:
        raise SettingError(f"{text!r} holds an element past californium, for which there are no cross sections.")
    return {element: mass / total for element, mass in masses.items()}


def _compounds(text: str) -> list[str]:
    """The parts of an addition compound, each with its leading count."""
    parts = []
    for rest in re.split(_DOTS, text.translate(_SUBSCRIPTS)):
        while stop := _STOP.search(rest, re.match(rf"(?:{_COUNT})?", rest).end()):  # type: ignore[union-attr]
            parts.append(rest[: stop.start()])
            rest = rest[stop.end() :]
        parts.append(rest)
    # A lone part has no count: "60Co" is a nuclide, and "316Ti" a steel.
    return [""] if len(parts) == 1 and re.match(_COUNT, parts[0]) else parts


def _number(count: str) -> float:
    if count[-1].isdecimal():
        return float(Fraction(count.replace(",", ".")))
    return int(count[:-1] or 0) + unicodedata.numeric(count[-1])


def other_reading(text: str) -> str | None:
    """What a text that parses as a formula may mean instead, if it is not written as formulas are."""
    if text.startswith("(") and text.endswith(")"):
        return None
    for part in _compounds(text):
        # Al2O3.2SiO2 would have 3.2 atoms of oxygen, and then more of them.
        if re.search(r"([A-Z][a-z]?)(?:[2-9]\d*)?\.\d.*\1(?![a-z])", part):
            return "two compounds, which a '·' joins"
    if not re.fullmatch(r"(?:[A-Z][a-z]?\d*)+", text) or text in _MOLECULES:
        return None
    symbols, counts = zip(*re.findall(r"([A-Z][a-z]?)(\d*)", text), strict=True)
    numbers = [int(count or 1) for count in counts]
    if len(set(symbols)) == 1 and numbers[-1] > 1:
        return "a trade name, a grade or a nuclide"
    if numbers[-1] > 6 and not any(counts[:-1]):
        return "a trade name or a grade"
    if max(numbers) > 3 and not _NOT_IN_ALLOYS.intersection(symbols):
        return "an alloy by per cent of mass"
    return None
