"""Samples: for a preset, one small experiment that takes seconds. The viewer offers them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

from twin.base import plugins
from twin.base.errors import SettingError
from twin.engines.engine import Engine
from twin.loading import recipes
from twin.loading.exhibits import Exhibit
from twin.scanner import Scanner
from twin.scene.phantom import Phantom

_Preset = TypeVar("_Preset", bound=Callable[..., Any])


class Sample(NamedTuple):
    phantom: str
    changes: Mapping[str, Any]


SAMPLES: WeakKeyDictionary[Callable[..., Any], Sample] = WeakKeyDictionary()


def sample(phantom: str, changes: Mapping[str, Any]) -> Callable[[_Preset], _Preset]:
    """Give a preset its sample: a phantom's name, and changes as for --set that bring the work down to seconds.

    The viewer offers the sample. The preset itself stays as it is.

    Examples:
        >>> import scanners
        >>> from twin import kit
        >>> @kit.sample("water_cylinder", {"views": 24})
        ... def my_ct(views: int = 720):
        ...     return scanners.dual_energy_ct(views=views)
        >>> my_ct().motion.views
        720
    """

    def decorate(preset: _Preset) -> _Preset:
        SAMPLES[preset] = Sample(phantom, changes)
        return preset

    return decorate


def _of(name: str) -> Sample:
    if (preset := plugins.find("scanner", name)) not in SAMPLES:
        raise SettingError(f"The scanner {name!r} has no sample. Give its function one with twin.kit.sample.")
    return SAMPLES[preset]


def set_up(name: str) -> tuple[Scanner, Phantom, Engine]:
    return recipes.set_up(name, _of(name).phantom, "analytic", _of(name).changes)


def run(name: str) -> Exhibit:
    """Acquired anew, and reconstructed by the preset's own method if there is anything to reconstruct."""
    scanner, phantom, engine = set_up(name)
    scan = scanner.acquire(phantom, engine, seed=0)
    result = None if scanner.has_only_radiographs else scanner.reconstructor().reconstruct(scan)
    return Exhibit(_of(name).phantom, scanner, phantom, scan, result)
