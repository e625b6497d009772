"""Units as files spell them."""

import math
import re

from twin.base.errors import FileError

_LENGTHS = {"nm": 1e-6, "um": 1e-3, "micron": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3, "in": 25.4, "inch": 25.4}
_LENGTHS |= {"pm": 1e-9, "å": 1e-7, "angstrom": 1e-7, "dm": 100.0, "inches": 25.4, "thou": 0.0254, "ft": 304.8}
_OTHERS = {
    "angle": {"deg": 1.0, "degree": 1.0, "°": 1.0, "rad": 180 / math.pi, "radian": 180 / math.pi},
    "energy": {"ev": 1e-3, "kev": 1.0, "mev": 1e3},
    "time": {"us": 1e-6, "ms": 1e-3, "s": 1.0},
    "current": {"ua": 1e-3, "ma": 1.0, "a": 1e3},
    "voltage": {"v": 1e-3, "kv": 1.0, "kvp": 1.0},
}


def factor(unit: str, quantity: str) -> float:
    """What turns a value into mm, degrees, keV, s, mA or kV."""
    known = _LENGTHS if quantity == "length" else _OTHERS[quantity]
    for spelling in _spellings(unit):
        if spelling in known:
            return known[spelling]
    raise FileError(f"{unit!r} is no known unit of {quantity}. These are: {', '.join(known)}.")


def length(value: float, unit: str) -> float:
    return value * factor(unit, "length")


def is_length(unit: str) -> bool:
    return any(spelling in _LENGTHS for spelling in _spellings(unit))


def _spellings(unit: str) -> tuple[str, ...]:
    """As it stands, and as the singular of a word. "ms" is no plural of "m"."""
    short = _short(unit)
    return (short, short.removesuffix("s")) if len(short) > 2 else (short,)


def _short(unit: str) -> str:
    short = re.sub(r"met(er|re)s?$", "m", unit.strip().casefold())
    short = re.sub(r"sec(ond)?s?$", "s", short)
    for prefix, letter in ("[µμ]|micro(?=[ms])", "u"), ("milli", "m"), ("centi", "c"), ("nano", "n"):
        short = re.sub(prefix, letter, short)
    return short
