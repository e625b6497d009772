"""What all engines share."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from twin.base import frames
from twin.base.arrays import Array
from twin.base.component import Component, setting
from twin.base.errors import SettingError, warn
from twin.base.limits import require_memory
from twin.base.seeds import checked_seed
from twin.hardware.detectors import Detector
from twin.hardware.rig import Rig
from twin.measurement import Measurement
from twin.scene.phantom import Phantom

if TYPE_CHECKING:
    from twin.scanner import Scanner


class Engine(Component):
    """A way to find what a scanner reads."""

    noise: bool = setting(default=True, doc="Draw photon and electronic noise; if false, give the expected readings.")
    progress: bool | None = setting(default=None, doc="Show a progress bar; by default, on a terminal.")

    def acquire(self, scanner: "Scanner", phantom: Phantom, seed: int | None) -> Measurement:
        if not isinstance(phantom, Phantom):
            raise SettingError(f"acquire needs a Phantom, such as twin.Phantom([shape]), not {phantom!r}.")
        require_room(scanner)
        check_scene(scanner, phantom)
        return self._acquire(scanner, phantom, checked_seed(seed))

    @abstractmethod
    def _acquire(self, scanner: "Scanner", phantom: Phantom, seed: int) -> Measurement: ...

    def _random(self, seed: int, detector: int) -> np.random.Generator | None:
        """Each detector has its own stream, so adding one leaves the others' noise as it was."""
        return np.random.default_rng([seed, detector]) if self.noise else None


def require_room(rig: Rig) -> None:
    each = sum(detector.layout.count * detector.response.channel_count for detector in rig.detectors)
    readings = len(rig.exposures.beam) * each
    require_memory(16.0 * readings, f"A scan of {readings:,} readings", "Use fewer views, pixels or channels.")


def check_scene(scanner: "Scanner", phantom: Phantom) -> None:
    _warn_of_collisions(scanner, phantom)
    if scanner.model is not None:
        scanner.model.inspect(phantom)


def _warn_of_collisions(scanner: "Scanner", phantom: Phantom) -> None:
    """Hardware inside solid matter is nearly always a slip of units or position. A sample of points is tried."""
    poses = scanner.exposures.poses
    poses = poses[:: 1 + len(poses) // 200, None]
    parts = {
        f"Source {name!r}": np.array([source.position])
        for name, source in zip(scanner.source_names, scanner.sources, strict=True)
    }
    for detector in scanner.detectors:
        pixels = detector.layout.pixels
        # A hair behind the face, so that a detector which only touches the phantom passes.
        parts[f"Detector {detector.name!r}"] = (pixels.centers - 1e-6 * pixels.normals)[
            :: 1 + len(pixels.centers) // 200
        ]
    densities = np.array([0, *(material.density for material in phantom.materials)])
    for name, points in parts.items():
        shapes, materials, relative = phantom.locate(frames.moved(poses, points).reshape(-1, 3))
        if (solid := densities[materials] * relative > 0.02).any():
            index = shapes[solid][0]
            warn(f"{name} lies inside the phantom's shape {phantom.shapes[index].label or int(index)!r}. Use mm.")


def exposures_by_beam(rig: Rig, detector: Detector, most: int = 256) -> Iterator[tuple[int, list[Array]]]:
    """Each beam with its exposures, in blocks that bound memory and the wait after Ctrl-C."""
    beams, block = rig.exposures.beam, int(np.clip(2**18 // detector.layout.count, 1, min(most, 256)))
    for beam, members in enumerate(np.split(np.argsort(beams, kind="stable"), np.cumsum(np.bincount(beams))[:-1])):
        yield beam, np.split(members, range(block, len(members), block))
