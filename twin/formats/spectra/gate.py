"""GATE's user spectra, and macros for Geant4's general particle source in the new and the old spelling."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast, get_args

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError, unknown, warn
from twin.formats.spectra.listing import KEV, Curve, Listed, Place, placed, rising, stated_unit
from twin.formats.tables import Decimal, Line, read_table, table_of

_LINES, _HISTOGRAM, _CURVE = 1, 2, 3
_OLD_SPELLINGS = {
    "histname": "hist/type",
    "histpoint": "hist/point",
    "arbint": "hist/inter",
    "resethist": "hist/reset",
    "energytype": "ene/type",
    "monoenergy": "ene/mono",
    "energy": "ene/mono",
    "sigmae": "ene/sigma",
    "emin": "ene/min",
    "emax": "ene/max",
    **{each: f"ene/{each}" for each in ("alpha", "ezero", "gradient", "intercept", "diffspec")},
}
_COMMAND = re.compile(
    rf"""[\s"]*(?:/gate/source/(?P<source>[^/\s]+)|[^\s#]*?)(?:/gps)?
    /(?P<verb>(?:hist|ene|source)/\w+|setspectrumfile|{"|".join(_OLD_SPELLINGS)})(?![\w/])[\s",;]*(?P<rest>[^#]*)""",
    re.I | re.X,
)


@dataclass
class _Source:
    """What a macro's commands leave set for one source."""

    settings: dict[str, str] = field(default_factory=dict)
    histograms: dict[str, list[Line]] = field(default_factory=dict)  # by type; angles and biases have their own

    def word(self, verb: str) -> str:
        return re.split(r"[\s,;]", self.settings.get(verb, ""))[0].casefold()

    def obey(self, verb: str, line: Line) -> None:
        self.settings[verb] = line[1].strip('" \t')
        if verb == "hist/point":
            self.histograms.setdefault(self.word("hist/type"), []).append(line)
            if self.word("hist/type") == "energy":  # each point sets the limits anew
                self.settings.pop("ene/min", None)
                self.settings.pop("ene/max", None)
        elif verb == "hist/reset":
            self.histograms.pop(self.word(verb), None)

    def number(self, verb: str, name: str, default: float | None = None) -> float:
        """Energies in MeV. Geant4 takes one without a unit as keV, except `ezero`, which is a plain number."""
        if verb not in self.settings and default is not None:
            return default
        try:
            value = float(self.settings[verb].split()[0].replace(",", "."))
        except (KeyError, IndexError, ValueError):
            raise FileError(f"{name} needs a line gps/{verb} with a number. Add or mend it.") from None
        if verb in ("ene/mono", "ene/sigma", "ene/min", "ene/max"):
            return value * KEV[stated_unit(self.settings[verb]) or "keV"] / KEV["MeV"]
        return value


def is_user_spectrum(rows: Array) -> bool:
    """Its first row gives a mode, so the energies in MeV start again below it."""
    if rows.shape[1] != 2 or len(rows) < 2 or rows[0, 0] not in (_LINES, _HISTOGRAM, _CURVE):
        return False
    steps = np.diff(rows[:, 0])
    return bool(rows[1, 0] < 1 and not (len(steps) > 1 and np.allclose(steps, steps[0])))


def user_spectrum(rows: Array, name: str) -> Listed:
    """The first row gives the mode, and a histogram's lowest edge."""
    (mode, lowest), (energies, values) = rows[0], rows[1:].T
    if mode == _LINES:
        return Listed(energies, values, "MeV", "counts")
    if mode == _HISTOGRAM:
        return Listed(rising(np.append(lowest, energies), name), values, "MeV", "density")
    return Listed(rising(energies, name), values, "MeV", "density", "lin")


def is_macro(lines: list[Line]) -> bool:
    return any(_COMMAND.match(text) for _, text in lines if re.search("/(gps/|gate/|hist/point)", text, re.I))


def macro(lines: list[Line], path: Path, which: int | str | None, decimal: Decimal | None, at: Place | None) -> Listed:
    """Geant4's histograms give each bin at its upper edge, and its arbitrary spectra give points of a curve."""
    name = repr(str(path))
    source = _chosen(_sources(lines), which, name)
    kind = source.word("ene/type") or _implied_kind(source)
    if kind == "userspectrum":
        table = read_table(_named_file(source, "setspectrumfile", path), decimal)
        if not is_user_spectrum(table.rows):
            raise FileError(f"{table.name} must start with its mode, 1, 2 or 3, and go on with energies in MeV.")
        return user_spectrum(table.rows, table.name)
    if kind not in ("arb", "user", ""):
        return _by_formula(source, kind, name)
    if kind == "arb" and "hist/file" in source.settings:
        table = read_table(_named_file(source, "hist/file", path), decimal)
    elif points := source.histograms.get("arb" if kind == "arb" else "energy") or source.histograms.get(""):
        table = table_of(points, name, decimal)
        if table.before or table.after:
            number = (table.above or table.below or points[0])[0]
            raise FileError(f"Line {number} of {name} has an empty cell: a point needs an energy and a weight.")
    else:
        wanted = "arb" if kind == "arb" else "energy"
        raise FileError(f"{name} gives no spectrum. It needs gps/hist/point lines after 'gps/hist/type {wanted}'.")
    energies, values = table.rows.T[:2]
    if at is None and kind == "user":
        return _cut(rising(energies, name), values[1:], source, name)
    if at is None and kind == "arb":
        return _arbitrary(*placed(energies, values, None, name), source, name)
    if at is None:
        warn(
            f"{name} has no hist/type line, so its points are taken as those of a curve. If they are a histogram's, "
            "give at='upper_edge', which lowers each energy by half a step. at='center' accepts them as they are."
        )
    return Listed(*placed(energies, values, at, name), "MeV", "density" if kind == "arb" else None)


def _sources(lines: list[Line]) -> dict[str, _Source]:
    """By GATE's names, or by Geant4's numbers."""
    sources: dict[str, _Source] = {}
    current = added = 0
    for number, text in lines:
        if not (command := _COMMAND.match(text)):
            continue
        verb = _OLD_SPELLINGS.get(verb := command["verb"].casefold(), verb)
        if verb == "source/add":
            current = added = added + 1
        elif verb == "source/set" and command["rest"].strip().isdigit():
            current = int(command["rest"])
        elif verb == "source/clear":
            sources, current, added = {}, 0, -1
        elif not verb.startswith("source/"):
            source = sources.setdefault((command["source"] or str(current)).casefold(), _Source())
            source.obey(verb, (number, command["rest"]))
    return sources


def _chosen(sources: dict[str, _Source], which: int | str | None, name: str) -> _Source:
    if len(sources) < 2:
        return next(iter(sources.values()), _Source())
    if which is None:
        raise FileError(f"{name} has several sources. Choose one with column=: {', '.join(sources)}.")
    if str(which).casefold() not in sources:
        raise unknown(f"source of {name}:", which, sources)
    return sources[str(which).casefold()]


def _implied_kind(source: _Source) -> str:
    if "arb" in source.histograms or {"hist/inter", "hist/file"} & source.settings.keys():
        return "arb"
    if "energy" in source.histograms:
        return "user"
    if "setspectrumfile" in source.settings:
        return "userspectrum"
    return "mono" if "ene/mono" in source.settings and "" not in source.histograms else ""


def _named_file(source: _Source, verb: str, macro_path: Path) -> Path:
    """Macros are often kept in a folder below the one that they run in."""
    named = Path(source.settings.get(verb, ""))
    for path in macro_path.parent / named, macro_path.parent.parent / named, macro_path.parent / named.name:
        if path.is_file():
            return path
    raise FileError(f"{str(macro_path)!r} takes its spectrum from {str(named)!r}, which is missing. Put it beside it.")


def _cut(edges: Array, counts: Array, source: _Source, name: str) -> Listed:
    """A histogram, within the limits that follow its points."""
    inside = edges.clip(source.number("ene/min", name, 0.0), source.number("ene/max", name, np.inf))
    shares = np.diff(inside) / np.diff(edges)
    if not shares.any():
        raise FileError(f"{name} has no bin. It needs two or more points, within gps/ene/min and gps/ene/max.")
    return Listed(np.unique(inside), (counts * shares)[shares > 0], "MeV", "counts")


def _arbitrary(energies: Array, values: Array, source: _Source, name: str) -> Listed:
    if (curve := source.word("hist/inter") or "lin") not in get_args(Curve):
        raise FileError(f"{name} asks for the interpolation {curve!r}. Geant4 has Lin, Log, Exp and Spline.")
    if source.word("ene/diffspec") in ("0", "false", "f", "no", "n"):  # each value counts the photons above it
        energies, values = energies[:-1], -np.diff(values) / np.diff(energies)
    return Listed(energies, values, "MeV", "density", cast(Curve, curve))


def _by_formula(source: _Source, kind: str, name: str) -> Listed:
    def number(setting: str, default: float | None = None) -> float:
        return source.number(f"ene/{setting}", name, default)

    if kind == "mono" or (kind == "gauss" and not number("sigma", 0.0)):
        return Listed(np.array([number("mono")]), np.ones(1), "MeV", "counts")
    if kind == "gauss":
        deviations = np.linspace(-5, 5, 101)
        energies = number("mono") + number("sigma") * deviations
        return Listed(energies[energies > 0], np.exp(-(deviations[energies > 0] ** 2) / 2), "MeV", "density", "exp")
    if kind not in ("lin", "pow", "exp"):
        raise FileError(f"{name} has the energy type {kind!r}, which is not read. List it as gps/hist/point lines.")
    ends = rising(np.array([number("min", None if kind == "pow" else 0.0), number("max")]), name)
    if kind == "lin":
        return Listed(ends, number("gradient", 0.0) * ends + number("intercept", 0.0), "MeV", "density", "lin")
    if not (ends[0] if kind == "pow" else number("ezero")) > 0:
        raise FileError(f"{name} needs gps/ene/{'min' if kind == 'pow' else 'ezero'} above zero.")
    if kind == "pow":
        return Listed(ends, (ends / ends[0]) ** number("alpha", 0.0), "MeV", "density", "log")
    return Listed(ends, np.exp((ends[0] - ends) / number("ezero")), "MeV", "density", "exp")
