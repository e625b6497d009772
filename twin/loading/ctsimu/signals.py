"""The mean energy in keV that each pixel of a scenario collects, in the order of its pictures."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from twin.base.arrays import Array
from twin.engines.analytic import Analytic
from twin.loading.ctsimu.scene import Scene
from twin.scene.phantom import Phantom

_AT_A_TIME = 2**25  # readings
_FORGOTTEN = 1e-6  # the share of an earlier frame that lag may leave out
_ENGINE = Analytic(noise=False, scatter=False)


class Signals:
    def __init__(self, scene: Scene) -> None:
        self._scene, self._description = scene, scene.description
        self._free_per_mas: Array | None = None

    def free_beam(self) -> Array:
        """In the first frame, without any sample."""
        if self._free_per_mas is None:
            scan = _ENGINE.acquire(self._scene.scanner([0], 1.0, for_images=True, free=True), Phantom(()), 0)
            self._free_per_mas = self._scene.as_pictures(scan.air["detector"].values, 0)
        return self._free_per_mas * self._description.readout(0).mas

    def of(self, wanted: Sequence[int]) -> Iterator[tuple[int, Array]]:
        """By rising frame. The first frame of the scan starts from a steady state."""
        averaged, chosen = self._description.acquisition.averaged, set(wanted)
        last, held = -2, np.zeros(())
        for frame, signal in self._without_lag(self._with_their_past(chosen)):
            lag = self._description.readout(frame).lag
            excess = held - signal if lag and frame == last + 1 else 0.0
            # Each of the exposures that are averaged keeps `lag` of what the one before it was off by.
            last, held = frame, signal + excess * lag**averaged
            if frame in chosen:
                yield frame, signal + excess * lag * (1 - lag**averaged) / (1 - lag) / averaged

    def _with_their_past(self, wanted: set[int]) -> list[int]:
        needed, weight = [], 0.0
        for frame in range(max(wanted), -1, -1):
            if (weight := 1.0 if frame in wanted else weight) > _FORGOTTEN:
                needed.append(frame)
                weight *= self._description.readout(frame).lag
        return needed[::-1]

    def _without_lag(self, wanted: list[int]) -> Iterator[tuple[int, Array]]:
        scene, longest = self._scene, max(_AT_A_TIME // math.prod(self._description.optics(0).panel.shape), 1)
        for run in scene.runs(wanted, longest):
            scan = _ENGINE.acquire(scene.scanner(run, 1.0, for_images=True), scene.phantom(run[0]), 0)
            if run[0] == 0 and self._free_per_mas is None and not scene.has_fixed_samples:
                self._free_per_mas = scene.as_pictures(scan.air["detector"].values, 0)
            for frame, readings in zip(run, scene.as_pictures(scan.counts["detector"].values, run[0]), strict=True):
                yield frame, readings * self._description.readout(frame).mas
