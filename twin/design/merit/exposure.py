"""What a scan costs: dose, tube load and time. And exposing a design for longer or shorter, to meet a budget."""

from functools import lru_cache
from typing import Any, Literal

import numpy as np
from scipy.stats import qmc

from twin.base.arrays import Array
from twin.base.errors import DataError, SettingError
from twin.data.tallies import LEDGER
from twin.design.merit.estimate import Estimate
from twin.engines.monte_carlo.simulation import Simulation
from twin.hardware.detectors.detector import Detector
from twin.hardware.detectors.layouts import FreePixels
from twin.hardware.rig import Rig
from twin.physics.constants import GRAY
from twin.scanner import Scanner
from twin.scene.phantom import Phantom

Budget = Literal["dose", "tube_load", "scan_time", "power"]
_HISTORIES, _MOST_HISTORIES = 200_000, 10**7
_PRECISION = 0.01


def dose(scanner: Scanner, phantom: Phantom, seed: int, label: str | None = None) -> Estimate:
    """The mean dose in Gy to the whole phantom, or to its shapes with this label."""
    chosen = np.array(range(len(phantom.shapes)) if label is None else phantom.labelled(label), int)
    if not (mass := _masses(phantom)[chosen].sum()):
        raise DataError("There is no matter there, so there is no dose.")
    # Detectors matter only where they shade the phantom, so one pixel stands for them all, and saves the tallies.
    pixel = FreePixels(centers=scanner.detectors[0].layout.pixels.centers[:1], size=1e-3, normals=np.array([1, 0, 0]))
    rig = Rig(
        sources=scanner.sources,
        detectors=(Detector(layout=pixel),),
        motion=scanner.motion,
        world=scanner.world,
        exposure_time=scanner.exposure_time,
        fixtures=scanner.obstacles.fixed,
    )
    simulation = Simulation(
        rig, phantom, seed, max_scatters=None, doppler=True, reduce_variance=False, pixel_samples=1, dose_grid=None
    )
    entries = [LEDGER.index("phantom")] if label is None else len(LEDGER) + chosen
    histories = max(_HISTORIES, 20 * len(rig.exposures.beam))
    while True:
        found = simulation.run(0, histories, lambda done: None)
        energy, error = found.ledger[:, entries].sum(), np.linalg.norm(found.ledger_errors[:, entries])
        if 0 < error <= _PRECISION * energy or histories >= _MOST_HISTORIES:
            return Estimate(float(energy / mass * GRAY), float(error / mass * GRAY))
        wanted = 1.3 * (error / (_PRECISION * energy)) ** 2 if energy else np.inf
        histories = int(min(_MOST_HISTORIES, histories * max(wanted, 2)))


@lru_cache(maxsize=8)
def _masses(phantom: Phantom) -> Array:
    """Of each shape's visible part, in mm³·g/cm³, from points that are spread evenly through that shape."""
    densities = np.array([0, *(material.density for material in phantom.materials)])
    power = int(np.clip(20 - np.log2(len(phantom.shapes) + 1), 12, 18))
    within, masses = 2 * qmc.Sobol(3, seed=0).random_base2(power) - 1, []
    for index, shape in enumerate(phantom.shapes):
        owner, material, relative = phantom.locate(shape.center + (within * shape.half_size) @ shape.rotation.T)
        masses.append(((owner == index) * densities[material] * relative).mean() * 8 * shape.half_size.prod())
    return np.array(masses)


def tube_load(scanner: Scanner) -> float:
    """The energy that the tubes take over the whole scan, in J."""
    loads = []
    for name, source in zip(scanner.source_names, scanner.sources, strict=True):
        if (load := source.tube_load) is None:
            raise SettingError(f"Source {name!r} is no tube, so it has no tube load. Compare by dose or scan time.")
        loads.append(load)
    return float(np.take(loads, scanner.exposures.source).sum())


def scan_time(scanner: Scanner) -> float:
    """From the first exposure's start to the last one's end, in s, with any pauses that a speed or a period makes."""
    if scanner.schedule.shot_time is None:
        raise SettingError("Times and rates need the scanner's exposure_time=, in s.")
    return scanner.schedule.shot_time * len(scanner.shots.pattern)


def power_share(scanner: Scanner) -> float:
    """The power of the tube that is nearest to its limit, over that limit."""
    if scanner.duration is None or not any(source.power_limit for source in scanner.sources):
        raise SettingError("No source has a power limit. Give one power_limit=twin.PowerLimit(watts=..., at_spot=...).")
    return max(source.power_share(scanner.duration) for source in scanner.sources)


def spent(scanner: Scanner, phantoms: list[Phantom], budget: Budget, seed: int) -> Estimate:
    """What one scan takes of a budget. Dose is the mean over the phantoms."""
    if budget != "dose":
        return Estimate({"tube_load": tube_load, "scan_time": scan_time, "power": power_share}[budget](scanner))
    doses, errors = np.transpose([dose(scanner, phantom, seed + index) for index, phantom in enumerate(phantoms)])
    if not doses.any():
        raise DataError("The beam misses the phantom, so no exposure gives it the dose. Check their places.")
    return Estimate(float(doses.mean()), float(np.linalg.norm(errors) / len(doses)))


def exposed(scanner: Scanner, factor: float, *, longer: bool = True) -> Scanner:
    """So many times the photons: from `longer` exposures, at the same count rates, or else from more power."""
    changes: dict[str, Any] = {}
    if longer:
        motion = scanner.motion
        changes["motion"] = (
            [each.slowed(factor) for each in motion] if isinstance(motion, tuple) else motion.slowed(factor)
        )
        changes["exposure_time"] = scanner.exposure_time and scanner.exposure_time * factor
    for index, source in enumerate(scanner.sources):
        output = "photons" if source.mas is None else "mas"
        changes[f"sources.{index}.{output}"] = getattr(source, output) * factor
    return scanner.with_changes(changes)
