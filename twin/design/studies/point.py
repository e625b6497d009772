"""One design with all that its figures depend on, and what comes of evaluating it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import xarray as xr

from twin.design.merit.exposure import Budget
from twin.engines.engine import Engine
from twin.physics.materials import Material
from twin.reconstruct.reconstructor import Reconstructor
from twin.scanner import Scanner
from twin.scene.phantom import Phantom

Figure = str | Callable[..., Any]


class Point(NamedTuple):
    scanner: Scanner
    phantoms: tuple[Phantom, ...]
    alternatives: tuple[Phantom, ...]  # one for each phantom, or none
    engine: Engine
    method: Reconstructor | None  # None if no figure needs one
    figures: tuple[Figure, ...]
    region: str | None
    materials: tuple[Material, ...]
    equal: Budget | None
    budget: float | None
    repeats: int
    seed: int
    frequency: float
    code: str  # a digest of the framework that made it


class Record(NamedTuple):
    """figures: value and error by column. arrays: the first phantom's curves and maps, each a `value` and `error`."""

    scanner: Scanner  # as it was exposed
    figures: dict[str, tuple[float, float]]
    arrays: dict[str, dict[str, xr.DataArray]]
    notes: list[str]
    exposure: float
    complete: bool = True  # false if a figure lacked memory, so that the next run tries again
