"""Counts from multichannel analysers: Amptek's text files, and those of EPICS and hpMCA."""

import re
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError
from twin.formats.spectra.listing import Unit, rising, stated_unit
from twin.formats.tables import Decimal, Line, table_of

_UNCALIBRATED = "has no energy calibration. Give calibration=(keV at channel 0, keV per channel)."


class Channels(NamedTuple):
    places: Array  # energies; or 2θ in degrees, if there is a wavelength
    counts: Array
    unit: Unit | None
    angle_deg: float | None = None
    wavelength: float | None = None  # Å


def read(
    lines: list[Line],
    name: str,
    column: int | str | None,
    decimal: Decimal | None,
    calibration: tuple[float, float] | None,
) -> Channels | None:
    """None if the file is no analyser's. `column` chooses among several detectors."""
    head = "\n".join(text for _, text in lines[:50])
    if "<<pmca spectrum>>" in head.casefold():
        return _amptek(lines, name, decimal, calibration)
    if all(re.search(rf"^\W*{tag}:", head, re.I | re.M) for tag in ("elements", "channels")):
        return _epics(lines, name, column, decimal, calibration)
    return None


def _amptek(lines: list[Line], name: str, decimal: Decimal | None, calibration: tuple[float, float] | None) -> Channels:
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
        return Channels(calibration[0] + calibration[1] * np.arange(len(counts)), counts, "keV")
    marks = sections.get("calibration", [])
    if len(marks) < 3:
        raise FileError(f"{name} {_UNCALIBRATED}")
    table = table_of(marks, name, decimal)
    energies = np.polyval(np.polyfit(table.rows[:, 0], table.rows[:, 1], 1), np.arange(float(len(counts))))
    return Channels(rising(energies, name), counts, stated_unit(" ".join(table.header)))


def _epics(
    lines: list[Line],
    name: str,
    column: int | str | None,
    decimal: Decimal | None,
    calibration: tuple[float, float] | None,
) -> Channels:
    """Lines of "TAG: a value for each detector", and then a column of counts for each."""
    start = next((at for at, (_, text) in enumerate(lines) if re.match(r"\W*data:", text, re.I)), None)
    if start is None:
        raise FileError(f"{name} has no line 'DATA:'. Is it cut short?")
    rows = table_of(lines[start + 1 :], name, decimal, columns=1).rows
    detectors = [str(each) for each in range(rows.shape[1])]
    if len(detectors) > 1 and str(column) not in detectors:
        raise FileError(f"{name} has several detectors. Choose one with column=: {', '.join(detectors)}.")
    which = detectors.index(str(column)) if len(detectors) > 1 else 0

    def field(tag: str) -> float:
        for number, text in lines[:start]:
            if found := re.match(rf'\W*{tag}:[\s",;]*(.+)', text, re.I):
                values = table_of([(number, found[1])], name, decimal, columns=1).rows[0]
                return float(values[min(which, len(values) - 1)])
        return 0.0

    if field("channels") > len(rows):
        raise FileError(f"{name} announces {field('channels'):g} channels, and has {len(rows)}. Is it cut short?")
    terms = (*calibration, 0.0) if calibration else (field("cal_offset"), field("cal_slope"), field("cal_quad"))
    if calibration is None and terms in ((0, 0, 0), (0, 1, 0)):
        raise FileError(f"{name} {_UNCALIBRATED}")
    places = rising(np.polyval(terms[::-1], np.arange(float(len(rows)))), name)
    angle = field("two_theta") or None
    return Channels(places, rows[:, which], "keV", angle, None if angle else field("wavelength") or None)
