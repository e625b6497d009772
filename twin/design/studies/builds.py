"""Scanners as they are built: tolerances drawn at random, and scans that the design is taken to have made."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr
from scipy.special import ndtri
from scipy.stats import qmc

from twin.base import paths
from twin.base.component import convert, text_remedy
from twin.base.errors import SettingError
from twin.data.measurement import Measurement
from twin.data.readings import by_beam
from twin.photons.primary import DirectPhotons
from twin.scanner import Scanner

PREFIX = "as_built."
DESIGNED, RANDOM = "as designed", "random"


class Tolerance(NamedTuple):
    size: float
    bounded: bool  # evenly within ± its size, and not normal with that deviation


def tolerances(given: Mapping[str, Any] | None) -> dict[str, Tolerance]:
    found = {}
    for path, value in convert(given or {}, Mapping[str, Any]).items():
        bounded = isinstance(value, Mapping) and set(value) == {"within"}
        size = value["within"] if bounded else value
        if isinstance(size, bool) or not isinstance(size, int | float) or not 0 < size < np.inf:
            raise SettingError(
                f"The tolerance of {path!r} must be a deviation above 0, or {{'within': bound}}; not {value!r}."
                + text_remedy(size)
            )
        found[path] = Tolerance(float(size), bounded)
    return found


class Build(NamedTuple):
    """One way to stray from a design: in no setting, in one tolerance by its whole size, or in all at random."""

    name: str
    path: str | None = None
    sign: int = 0
    seed: int = 0
    number: int | None = None  # of its draw

    def __str__(self) -> str:
        return self.name

    def applied(self, scanner: Scanner, own: Mapping[str, Tolerance]) -> Scanner:
        """A path that reaches several settings moves each by itself."""
        reached = [(path, *each) for path in own for each in paths.reached(scanner, path.removeprefix(PREFIX)).items()]
        for path, _, value in reached:
            if not isinstance(value, float):
                raise SettingError(
                    f"A tolerance is for a real number, and {path!r} is {value!r}. Set it, or name one of its parts."
                )
        if self.number is None or not reached:
            return scanner
        # Builds are spread more evenly than chance would, which steadies the yield.
        shares = qmc.Halton(len(reached), seed=self.seed).fast_forward(self.number).random(1)[0].clip(1e-9, 1 - 1e-9)
        for (path, exact, value), share in zip(reached, shares, strict=True):
            size, bounded = own[path]
            step = 2 * share - 1 if bounded else ndtri(share)
            if self.path not in (None, path):
                continue
            if self.path is not None:  # several settings that strayed alike could cancel, so each takes its own side
                several = sum(each[0] == path for each in reached) > 1
                step = self.sign * (np.sign(step) if several else 1)
            scanner = _moved(scanner, exact, value, float(size * step)) if step else scanner
        return scanner


def _moved(scanner: Scanner, path: str, value: float, step: float) -> Scanner:
    try:
        return scanner.with_changes({path: value + step})
    except SettingError:  # a setting at its limit, such as a spread of zero, can only stray one way
        return scanner.with_changes({path: value - step})


def builds(own: Mapping[str, Tolerance], count: int, seed: int) -> Iterator[Build]:
    yield Build(DESIGNED)
    for path in own:
        yield from (Build(f"{path} {mark}", path, sign, seed, 0) for mark, sign in (("up", 1), ("down", -1)))
    yield from (Build(f"{RANDOM} {at + 1}", seed=seed, number=at) for at in range(count))


def require_same_readings(designed: Scanner, built: Scanner) -> None:
    def shapes(scanner: Scanner) -> dict[str, Any]:
        return {
            each.name: {dim: len(axis[0]) for dim, axis in scanner.reading_axes(each.name).items()}
            for each in scanner.detectors
        }

    if built is not designed and (one := shapes(built)) != (other := shapes(designed)):
        raise SettingError(
            f"As built, the scanner reads {one}, but its design expects {other}. Change those without {PREFIX}"
        )


def as_designed(scan: Measurement, designed: Scanner, calibrated: bool) -> Measurement:
    """The same readings, for a reconstruction that knows only the design. `calibrated` keeps the build's air."""

    def bare(arrays: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
        return {name: each.drop_vars(list(each.coords)) for name, each in arrays.items()}

    if scan.scanner == designed:
        return scan
    same = calibrated or hardware(scan.scanner) == hardware(designed)
    air = bare(scan.air) if same else _air(designed, getattr(scan.engine, "samples", None))
    return attrs.evolve(scan, scanner=designed, counts=bare(scan.counts), air=air, transport=None)


@lru_cache(maxsize=32)
def hardware(scanner: Scanner) -> Scanner:
    """Without what only its reconstruction depends on."""
    grid = {} if scanner.purpose.uses_scatter else {"grid": None}
    return scanner.with_changes({"method": "cgls", "options": {}, "name": "", **grid})


@lru_cache(maxsize=4)
def _air(scanner: Scanner, samples: int | None) -> dict[str, Any]:
    return {
        each.name: by_beam(scanner, each.name, DirectPhotons(scanner, each, (), samples).air_readings())
        for each in scanner.detectors
    }
