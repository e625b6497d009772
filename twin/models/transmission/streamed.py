"""The problem of a large scan with one beam and one channel, whose line integrals are made a few views at a time."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import DataError
from twin.data.measurement import Measurement
from twin.formats.lazy import is_lazy
from twin.hardware.detectors.memory import State
from twin.models.problem import Problem
from twin.models.transmission.sinogram import (
    NO_SIGNAL,
    DetectedSpectra,
    check_data,
    line_integrals,
    transmission_problem,
)
from twin.operators.ray_transform import require_crossing
from twin.photons.rays import direct_rays, reaches_a_detector
from twin.scene.grid import Grid

_LARGE = 2**22  # readings


def streams(scan: Measurement) -> bool:
    rig = scan.scanner
    if len(rig.detectors) > 1 or len(rig.exposures.beam_source) > 1 or rig.detectors[0].chain.channel_count > 1:
        return False
    [counts], [air] = scan.counts.values(), scan.air.values()
    large = is_lazy(counts.variable) or counts.size >= _LARGE
    return (
        large
        and air.size <= rig.detectors[0].layout.count
        and not set(air.dims) & set(rig.exposures.axes)
        and reaches_a_detector(rig)
    )


class Streamed(Problem):
    """Its `blocks` need little memory. The arrays of a whole problem are made only if they are asked for."""

    _scan: Measurement
    _tallies: list[tuple[int, bool]]  # for each block: its usable readings, and whether any is attenuated

    def __init__(self, scan: Measurement, grid: Grid) -> None:
        rig = scan.scanner
        rays, [station] = direct_rays(rig)
        require_crossing(rays, grid)
        detector, [lighting] = station.detector, station.lighting.values()
        which, _, quanta, energies = DetectedSpectra(rig, station).of(station.exposures[0])
        if not np.isfinite(energies).any():
            raise DataError(NO_SIGNAL)
        sizes = {dim: size for dim, size in scan.counts[detector.name].sizes.items() if dim not in rig.exposures.axes}
        air = scan.air[detector.name].variable.set_dims(sizes).values.reshape(1, -1, 1)
        if scan.absolute:
            air = detector.chain.sharpened(air.astype(float), rig.spectrum_on(0, detector))
        seeing = np.zeros(detector.layout.count, bool)
        seeing[lighting.pixels] = detector.chain.pixel_map.working[lighting.pixels] & (quanta[which, 0] > 0)
        own = {"_scan": scan, "_air": np.where(seeing, air.ravel(), np.nan), "_rays": int(rays.count.sum())}
        unset = dict.fromkeys(("q", "labeller", "main", "refined", "shown"))
        vars(self).update(
            unset | own, _tallies=[], grid=grid, maps=("attenuation",), energy=float(energies[0]), rig=rig
        )

    @cached_property
    def _whole(self) -> Problem:
        return transmission_problem(self._scan, self.grid, whole=False)

    def __getattr__(self, name: str) -> Any:
        if name in ("operator", "data", "variance", "mask", "depth"):
            return getattr(self._whole, name)
        raise AttributeError(name)

    @property
    def unknowns(self) -> int:
        return self.grid.size

    def blocks(self, rows: int) -> Iterator[Callable[[], tuple[Array, Array]]]:
        scan, states = self._scan, dict[int, State]()
        self._tallies.clear()
        [detector], shots = scan.scanner.detectors, len(scan.scanner.shots.pattern)
        for at in range(0, shots, size := rows // detector.layout.count):
            counts = scan.some_shots(detector.name, at, min(at + size, shots))
            if scan.absolute and detector.chain.remembers(scan.scanner.duration):
                detector.chain.forget(counts := counts.astype(float), scan.scanner.duration, states)
            yield partial(self._line_integrals, counts)

    def _line_integrals(self, counts: Array) -> tuple[Array, Array]:
        scan, [detector] = self._scan, self._scan.scanner.detectors
        if scan.absolute:
            counts = detector.chain.sharpened(counts, scan.scanner.spectrum_on(0, detector))
        depths, usable = line_integrals(counts[..., 0], self._air, scan.noise_floor(detector.name))
        self._tallies.append((int(np.count_nonzero(usable)), bool(depths.any())))
        return depths.astype(np.float32).reshape(-1, 1), usable.ravel()

    def check_blocks(self) -> None:
        usable, attenuated = zip(*self._tallies, strict=True)
        check_data(1 - sum(usable) / self._rays, any(attenuated))
