"""A scenario's JSON as fields that know their path, their unit and their drifts."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError
from twin.base.limits import require_memory, require_shallow
from twin.formats.ctsimu import data_files
from twin.formats.text import read_text

LARGEST_FILE = 16 * 2**20  # bytes
_LARGEST_NUMBER = 1e30

# To mm, degrees, s, kV, mA and g/cm³. The format spells them exactly so, and "MV" is not "mV".
_UNITS: dict[str, dict[str, float]] = {
    "length": {"nm": 1e-6, "um": 1e-3, "mm": 1, "cm": 10, "dm": 100, "m": 1e3},
    "angle": {"deg": 1, "rad": 180 / math.pi},
    "time": {"ms": 1e-3, "s": 1, "min": 60, "h": 3600},
    "voltage": {"V": 1e-3, "kV": 1, "MV": 1e3},
    "current": {"uA": 1e-3, "mA": 1, "A": 1e3},
    "density": {"g/cm^3": 1, "kg/m^3": 1e-3},
    "factor": {"1/J": 1},
    "number": {"px": 1, "relative": 1},
}
_WITHOUT_UNIT = "length", "factor", "number"  # the format's own examples give lengths bare, and mean mm
_REMARKS = "comment", "uncertainty", "name", "model", "manufacturer"


class Document:
    """One file. It notes which of its fields are asked for, so that the others can be named."""

    def __init__(self, path: Path) -> None:
        self.folder, self.content = path.absolute().parent, _parsed(path)
        self.frames = 1
        self.tracks: dict[str, Array] = {}  # of the fields that have drifts, by path: the value in each frame
        self.untold: set[str] = set()  # what is marked as not known to the reconstruction
        self.asked: set[str] = set()
        self.passed_over: set[str] = set()
        self._bytes = 0

    def root(self, frame: int = 0) -> "Field":
        return Field(self, self.content, "", frame)

    @property
    def drifting(self) -> list[str]:
        """The fields read so far whose values change."""
        return [path for path, track in self.tracks.items() if len(track) > 1]

    def reserve(self, bytes_per_frame: int) -> None:
        self._bytes += bytes_per_frame * self.frames
        require_memory(self._bytes, "The scenario's drifts and poses", "Use fewer frames, samples or drifts.")

    def unread(self) -> list[str]:
        """The fields that nobody asked for, if they hold anything."""
        return list(self._unread(self.content, ""))

    def _unread(self, value: Any, path: str) -> Iterator[str]:
        children = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
        for key, child in children:
            if key in _REMARKS or (own := _joined(path, key)) in self.passed_over:
                continue
            if own in self.asked:
                yield from self._unread(child, own)
            elif _holds_something(child):
                yield own


class Field:
    """A value, a group or a list, at one frame. One that is absent is null, and so is all inside it."""

    def __init__(self, document: Document, value: Any, path: str, frame: int) -> None:
        self.document, self.value, self.path, self.frame = document, value, path, frame
        document.asked.add(path)

    def refuse(self, cause: str) -> NoReturn:
        raise FileError(f"{self.path} {cause}")

    def __getitem__(self, key: str) -> "Field":
        if not isinstance(self.value, dict | None):
            self.refuse(f"must be a group in braces, not {_shown(self.value)}.")
        return Field(self.document, (self.value or {}).get(key), _joined(self.path, key), self.frame)

    def members(self) -> list["Field"]:
        """Of a list. A lone value is a list of one."""
        if not isinstance(self.value, list):
            return [] if self.value is None else [self]
        return [Field(self.document, each, _joined(self.path, at), self.frame) for at, each in enumerate(self.value)]

    def pass_over(self) -> bool:
        """Take it as read, and tell whether it holds anything."""
        self.document.passed_over.add(self.path)
        return _holds_something(self.value)

    @property
    def _bare(self) -> Any:
        """A parameter is a bare value, or a group with one."""
        if not isinstance(self.value, dict):
            return self.value
        self["unit"].pass_over()
        if self["value"].value is None and self["drifts"].pass_over():
            self.refuse("has drifts, but no value for them to start from.")
        return self["value"].value

    @property
    def is_null(self) -> bool:
        return self._bare is None

    def flag(self, default: bool = False) -> bool:
        if self._bare not in (None, True, False):
            self.refuse(f"must be true or false, not {_shown(self._bare)}.")
        return default if self._bare is None else bool(self._bare)

    def choice(self, choices: Sequence[str], default: str | None = None) -> str:
        if not (word := self.text()) and default is not None:
            return default
        for each in choices:
            if each.casefold() == word.casefold():
                return each
        self.refuse(f"must be one of {', '.join(choices)}, not {_shown(self._bare)}.")

    def text(self) -> str:
        """Empty if it is null. A drift's text holds until its next one."""
        if (known := self.document.tracks.get(self.path)) is not None:
            return str(known[self.frame % len(known)])
        word = self._word(self._bare)
        for drift in self._drifts():
            listed = [self._word(each.value) for each in drift["value"].members()]
            if not (words := listed or data_files.read_words(drift.list_file())):
                drift.refuse("lists nothing.")
            frames = self.document.frames
            track = np.array(words, object)[np.arange(frames) * (len(words) - 1) // max(frames - 1, 1)]
            word = str(track[self.frame])
            self._kept(track)
            drift.note_if_untold(True, self.path)
        return word

    def _word(self, value: Any) -> str:
        if not isinstance(value, str | None):
            self.refuse(f"must be text in quotes, not {_shown(value)}.")
        return (value or "").strip()

    def file(self) -> Path | None:
        """A file beside the scenario, or at an absolute path."""
        name = self.text()
        for later in dict.fromkeys(self.document.tracks.get(self.path, ())) if self.frame == 0 else ():
            self._existing(later)  # now, and not after hours of frames
        return self._existing(name)

    def _existing(self, name: str) -> Path | None:
        if not name:
            return None
        path = self.document.folder / name.replace("\\", "/")
        try:
            found = path.is_file()  # never a device or a pipe, which may have no end
        except OSError as error:
            self.refuse(f"names {name[:200]!r}, which cannot be opened: {error.strerror}.")
        if not found:
            self.refuse(f"names {name!r}, but there is no file {str(path)!r}.")
        return path

    def list_file(self) -> Path:
        """Of a drift that lists no values itself."""
        return self["file"].file() or self.refuse("needs a value or a file.")

    def number(self, quantity: str = "number", default: float | None = None, *, positive: bool = False) -> float:
        """It may not be negative, unless it is an angle. Without a default it must be given."""
        track = self.track(quantity, default)
        if (lowest := track.min()) <= 0 and (positive or (lowest < 0 and quantity != "angle")):
            where = f" in frame {track.argmin()}" * (len(track) > 1)
            self.refuse(f"must be {'above 0' if positive else '0 or more'}, and is {lowest:g}{where}.")
        return self.now(track)

    def now(self, track: Array) -> float:
        return float(track[self.frame % len(track)])

    def optional(self, quantity: str = "number", *, positive: bool = False) -> float | None:
        return None if self.is_null else self.number(quantity, positive=positive)

    def count(self, default: int | None = None, *, least: int = 1) -> int:
        track = self.track("number", default)
        if len(track) > 1:
            self.refuse("drifts, and only a fixed count is supported.")
        if track[0] % 1 or track[0] < least:
            self.refuse(f"must be a whole number from {least}, not {track[0]:g}.")
        return int(track[0])

    def track(self, quantity: str, default: float | None = None) -> Array:
        """Its value in each frame; or a single one if that does not change."""
        if (known := self.document.tracks.get(self.path)) is not None:
            return known
        if self.is_null:
            return np.array([self.refuse("is missing.") if default is None else default], float)
        track = start = np.array([self.start(quantity)])
        for drift in self._drifts():
            listed = [self._finite(each.value) for each in drift["value"].members()]
            keys = np.array(listed) if listed else data_files.read_numbers(drift.list_file())
            own = drift["unit"].text()
            keys = keys * start if own == "relative" else self._converted(keys, own or self._unit, quantity)
            frames = self.document.frames
            track = track + np.interp(np.linspace(0, len(keys) - 1, frames), np.arange(len(keys)), keys)
            drift.note_if_untold(bool(keys.any()), self.path)
        return track if track is start else self._kept(track)

    def start(self, quantity: str) -> float:
        """Its value without its drifts."""
        return float(self._converted(np.array(self._finite(self._bare)), self._unit, quantity))

    @property
    def _unit(self) -> str:
        return self["unit"].text() if isinstance(self.value, dict) else ""

    def note_if_untold(self, matters: bool, path: str) -> None:
        if not self["known_to_reconstruction"].flag(default=True) and matters:
            self.document.untold.add(path)

    def _drifts(self) -> list["Field"]:
        drifts = self["drifts"].members() if isinstance(self.value, dict) else []
        for drift in drifts:
            for key in "file", "unit", "known_to_reconstruction":
                drift[key].pass_over()
        return [drift for drift in drifts if drift.value is not None]

    def _kept(self, track: Array) -> Array:
        self.document.reserve(8)
        self.document.tracks[self.path] = track if (track != track[0]).any() else track[:1]
        return self.document.tracks[self.path]

    def _finite(self, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < _LARGEST_NUMBER:
            self.refuse(f"must be a finite number without quotes, not {_shown(value)}.")
        return float(value)

    def _converted(self, values: Array, unit: str, quantity: str) -> Array:
        if not unit and (quantity in _WITHOUT_UNIT or not values.any()):
            return values
        return values * self.unit_size(unit, quantity)

    def unit_size(self, unit: str, quantity: str) -> float:
        known = _UNITS[quantity]
        if (size := known.get(re.sub("[µμ]", "u", unit))) is None:
            self.refuse(f"has {f'the unit {unit!r}' if unit else 'no unit'}. Give one of {', '.join(known)}.")
        return size


def _parsed(path: Path) -> dict[str, Any]:
    if path.exists() and not path.is_file():
        raise FileError(f"{str(path)!r} is no plain file. Give the scenario's JSON file.")
    # One of the format's own examples has a comma before a closing bracket.
    text = re.sub(r'("(?:[^"\\]|\\.)*+"?)|,(?=\s*+[\]}])', lambda found: found[1] or " ", read_text(path, LARGEST_FILE))
    try:
        content = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise FileError(f"It is not valid JSON. {error.msg}: line {error.lineno}, column {error.colno}.") from None
    except (RecursionError, ValueError):
        raise FileError("It is nested too deep, or holds an endless number.") from None
    require_shallow(content, "The scenario")
    if not isinstance(content, dict):
        raise FileError("It is no CTSimU scenario, which is one group in braces.")
    return content


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if found.setdefault(key, value) is not value and found[key] != value and key not in _REMARKS:
            raise FileError(f"A group gives {key!r} twice, with different values. Remove one.")
    return found


def _holds_something(value: Any) -> bool:
    if isinstance(value, dict):
        return any(_holds_something(each) for key, each in value.items() if key not in (*_REMARKS, "unit"))
    return any(map(_holds_something, value)) if isinstance(value, list) else bool(value)


def _joined(path: str, key: str | int) -> str:
    return f"{path}.{key}" if path else str(key)


def _shown(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)[:60]
