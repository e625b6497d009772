"""A CTSimU scenario, as users see it."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np

from twin.base.arrays import Array
from twin.base.component import convert
from twin.base.errors import FileError, SettingError, TwinError, collected_warnings, warn
from twin.base.limits import require_memory
from twin.base.promises import public
from twin.base.seeds import checked_seed
from twin.formats.ctsimu.description import Description
from twin.loading.ctsimu import omissions
from twin.loading.ctsimu.grey_values import GreyValues
from twin.loading.ctsimu.scene import Scene
from twin.loading.ctsimu.signals import Signals
from twin.loading.ctsimu.tube import LINE_OUTPUT
from twin.scanner import Scanner
from twin.scene.phantom import Phantom

_PROJECTIONS, _REFERENCES = range(2)  # the streams of noise
_MOST_NAMED = 12


@public("flat_field images phantom read scanner")
class Scenario:
    """A scan in CTSimU's JSON format. Open one with `read`. docs/ctsimu.md says what is modelled.

    The example needs such a file, with the meshes that it names.

    Examples:
        >>> import twin
        >>> scenario = twin.Scenario.read("scenario.json")
        >>> scenario.images(noise=False, frames=[0]).shape  # frames, rows and columns
        (1, 24, 32)
        >>> len(scenario.phantom.shapes), len(scenario.scanner.detectors)
        (1, 1)
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        if not isinstance(path, str | PathLike):
            raise FileError(f"A Scenario needs a file's path, not a {type(path).__name__}.")
        self._path, self._said = Path(path).expanduser(), set[str]()
        with self._naming_the_file():
            self._description = Description(self._path)
            self._scene = Scene(self._description)
            self._signals = Signals(self._scene)
            self._scene.check()
            _warn_of("These fields are not modelled", self._description.not_modelled)

    @classmethod
    def read(cls, path: str | PathLike[str]) -> "Scenario":
        """From a JSON file of the format's versions 1.0 to 1.2, and the files that it names."""
        return cls(path)

    def __repr__(self) -> str:
        rows, columns = self._description.optics(0).panel.shape
        return f"Scenario({self._description.name!r}, {self._description.frames} frames of {rows} × {columns} pixels)"

    @cached_property
    def scanner(self) -> Scanner:
        """The first frame's hardware, moving round the stage. It warns of what it leaves out."""
        description = self._description
        with self._naming_the_file():
            _warn_of("The scanner leaves out what only images() has", omissions.of_scanner(self._scene))
            _warn_of(
                "The scanner is the true one, so a reconstruction is told what it should not know", description.untold
            )
            if description.readout(0).current is None or description.readout(0).integration_time is None:
                self._warn_of_guessed_output()
            mas = description.readout(0).mas * description.acquisition.averaged
            return self._scene.scanner(range(description.frames), mas)

    @cached_property
    def phantom(self) -> Phantom:
        """The samples that the stage carries, along its axes u, v and w. It warns of what it leaves out."""
        with self._naming_the_file():
            _warn_of("The phantom leaves out what only images() has", omissions.of_phantom(self._scene))
            return self._scene.phantom(0)

    def images(self, *, noise: bool = True, seed: int | None = None, frames: Iterable[int] | None = None) -> Array:
        """Grey values as (frame, row, column). Rows run along the detector's v, and columns along its u.

        noise: add that which the scenario states, and round as the detector does. Without it, values are the means.
        frames: the numbers of those that are wanted, from 0; by default all.
        """
        noise, seed, wanted = convert(noise, bool), checked_seed(seed), self._wanted(frames)
        shape = np.floor_divide(self._description.optics(0).panel.shape, self._description.acquisition.binning[::-1])
        size = len(wanted) * math.prod(shape.tolist())
        require_memory(4.0 * size, f"{len(wanted):,} images", "Ask for fewer at a time, with frames=.")
        images, grey = np.empty((len(wanted), *shape), np.float32), None
        with self._naming_the_file():
            for frame, signal in self._signals.of(wanted.tolist()):
                if grey is None:  # only now, since the first frame brings its free beam along
                    grey = self._grey_values()
                    offset, gain = grey.correction(_stream(noise, seed, _REFERENCES))
                random = _stream(noise, seed, _PROJECTIONS, frame)
                images[wanted == frame] = (grey.projection(frame, signal, random) - offset) * gain
        return images

    def flat_field(self, *, noise: bool = True, seed: int | None = None) -> Array:
        """The first frame's free beam as (row, column): the mean of the scenario's flat fields, never corrected."""
        random = _stream(convert(noise, bool), checked_seed(seed), _REFERENCES)
        with self._naming_the_file():
            return self._grey_values().flat_field(random).astype(np.float32)

    def _wanted(self, frames: Iterable[int] | None) -> Array:
        count = self._description.frames
        if frames is None:
            return np.arange(count)
        wanted = np.array(list(frames) if isinstance(frames, Iterable) else None)
        if wanted.ndim != 1 or wanted.dtype.kind not in "iu" or wanted.min() < 0 or wanted.max() >= count:
            raise SettingError(f"frames= takes a list of whole numbers from 0 to {count - 1}, not {frames!r:.60}.")
        return wanted

    def _grey_values(self) -> GreyValues:
        if (readout := self._description.readout(0)).linear or readout.characteristic:
            self._warn_of_guessed_output()
        return GreyValues(self._description, self._signals.free_beam())

    def _warn_of_guessed_output(self) -> None:
        readout, emission = self._description.readout(0), self._description.optics(0).emission
        guesses = {
            "source.current is taken as 1 mA": readout.current is None,
            "detector.integration_time is taken as 1 s": readout.integration_time is None,
            f"the line is taken to have {LINE_OUTPUT:g} photons per mAs and sr": emission.monochromatic
            and not emission.file,
        }
        _warn_of("The source's output is not stated", (guess for guess, made in guesses.items() if made))

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        """In errors and warnings. Each warning comes once, though every frame may give it."""
        name = repr(str(self._path))
        try:
            with collected_warnings() as notes:
                yield
        except TwinError as error:
            if name in str(error):
                raise
            raise type(error)(f"In {name}: {error}") from None
        for note in [each for each in dict.fromkeys(notes) if each not in self._said]:
            warn(f"In {name}: {note}")
            self._said.add(note)


def is_scenario(given: object) -> bool:
    """Whether it is the path of one, by its name."""
    return isinstance(given, str | PathLike) and Path(given).suffix.casefold() == ".json"


def _warn_of(what: str, items: Iterable[str]) -> None:
    if named := list(items):
        more = f"; and {len(named) - _MOST_NAMED} more" * (len(named) > _MOST_NAMED)
        warn(f"{what}: {'; '.join(named[:_MOST_NAMED])}{more}.")


def _stream(noise: bool, seed: int, *purpose: int) -> np.random.Generator | None:
    return np.random.default_rng([seed, *purpose]) if noise else None
