"""The hardware of a scanner as a whole, and the table of exposures that follows from it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache, reduce
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np

from twin.base import frames
from twin.base.arrays import Array, Vector
from twin.base.component import Component, setting
from twin.base.errors import DataError, unknown
from twin.base.given import Given, Many
from twin.base.promises import public
from twin.hardware.detectors.chain import Incidence
from twin.hardware.detectors.detector import Detector
from twin.hardware.detectors.slabs import shading_slabs
from twin.hardware.incidence import incidence
from twin.hardware.motion import Motion
from twin.hardware.schedule import Exposures, Schedule, Shots
from twin.hardware.sources.source import Source
from twin.physics.materials import Material
from twin.physics.spectra import Spectrum
from twin.scene._solids import Solids
from twin.scene.grid import Grid
from twin.scene.matter import Matter
from twin.scene.phantom import Phantom
from twin.scene.shapes import Shape, corners_of


@public("ideal_readings inspect reads_scatter uses_scatter")
class Purpose:
    """What the readings are taken for, as far as acquiring them depends on it. By default it is transmission.

    Every `Model` is one. Engines know only this much of it.
    """

    uses_scatter: ClassVar[bool] = False  # whether the analytic engine adds single scatter by default

    def reads_scatter(self, detector: Detector) -> bool:
        """Whether the analytic engine adds single scatter to this detector by default."""
        return self.uses_scatter

    def inspect(self, phantom: Phantom) -> None:
        """Before any engine scans a phantom: warn of what it lacks for this kind of scanner."""

    def ideal_readings(self, scanner: "Rig", phantom: Phantom) -> Mapping[str, Array] | None:
        """For a paper's experiment that is defined without physics: the analytic engine's mean readings."""
        return None


@public("detector duration enclosing_ball exposures fires_together medium moves_on read through_fixtures to_phantom")
class Rig(Component):
    """Sources, detectors and their motion. Engines, operators and models take this; `Scanner` adds what users do.

    Examples:
        >>> import scanners
        >>> from twin import kit
        >>> rig = scanners.dual_energy_ct(views=24, columns=32)
        >>> isinstance(rig, kit.Rig), rig.exposures.shape, rig.detector("panel").layout.count
        (True, (2, 24), 32)
    """

    sources: Many[Source] = setting(doc="The sources. They fire in turn, unless the motion says otherwise.")
    detectors: Many[Detector] = setting(doc="The detectors. All read every exposure.")
    motion: Given[Motion | tuple[Motion, ...], Motion | Sequence[Motion]] = setting(
        default=(), doc="A motion, or several as nested loops, outermost first."
    )
    world: Literal["vacuum", "air"] = setting(default="vacuum", doc="What surrounds the phantom.")
    exposure_time: float | None = setting(
        default=None, doc="Duration of one exposure; by default from a motion's speed or period.", unit="s", above=0
    )
    name: str = setting(default="", doc="A name for reports.")
    grid: Grid | None = setting(default=None, doc="The grid to reconstruct on; by default, one that fits the rays.")
    fixtures: Many[Shape] = setting(
        default=(), doc="Shields, jaws, masks and walls, which move with the sources and detectors."
    )

    def _check(self) -> None:
        if not self.sources or not self.detectors:
            self._refuse("needs at least one source and one detector.")
        for kind, names in ("source", self.source_names), ("detector", [item.name for item in self.detectors]):
            if repeated := [name for name in names if names.count(name) > 1]:
                self._refuse(f"more than one {kind} is named {repeated[0]!r}. Give each its own name=.")
        dims = [motion.dim for motion in self.schedule.motions]
        for detector in self.detectors:
            self._check_detector(detector, dims)
        if self.duration is None and any(source.power_limit for source in self.sources):
            self._refuse("a source has a power limit, so the scanner needs exposure_time=, in s.")
        self.exposures  # noqa: B018

    def _check_detector(self, detector: Detector, motion_dims: list[str]) -> None:
        chain = detector.chain
        dims = [*motion_dims, *detector.layout.axes(), *(chain.channels or [])[:1]]
        if repeated := [dim for dim in dims if dims.count(dim) > 1 or dim in ("", "x", "y", "z", "kind")]:
            self._refuse(f"the axis name {repeated[0]!r} is taken. Give the motion another dim=.")
        if chain.saturates and self.duration is None:
            self._refuse(f"detector {detector.name!r} has a dead time, so the scanner needs exposure_time=, in s.")
        pixels = detector.layout.pixels
        for name, source in zip(self.source_names, self.sources, strict=True):
            if np.abs(pixels.centers - source.position).max(axis=1).min() < 1e-6:
                self._refuse(f"source {name!r} sits on a pixel of detector {detector.name!r}. Move one of them.")
            if math.isfinite(known := chain.highest_energy) and (top := source.spectrum.energies[-1]) > known:
                self._refuse(
                    f"source {name!r} reaches {top:g} keV, but the response of detector {detector.name!r} is known "
                    f"only up to {known:g} keV. Extend the response matrix or lower the voltage."
                )

    @property
    def purpose(self) -> Purpose:
        return Purpose()

    @property
    def source_names(self) -> list[str]:
        """Each source's name, or its index if it has none."""
        return [source.name or str(index) for index, source in enumerate(self.sources)]

    @property
    def medium(self) -> Material:
        return Material(self.world)

    def detector(self, name: str) -> Detector:
        by_name = {detector.name: detector for detector in self.detectors}
        if name not in by_name:
            raise unknown("detector", name, by_name)
        return by_name[name]

    @cached_property
    def schedule(self) -> Schedule:
        motions = self.motion if isinstance(self.motion, tuple) else (self.motion,)
        return Schedule(motions, self.source_names, np.array([each.frame for each in self.sources]), self.exposure_time)

    @property
    def exposures(self) -> Exposures:
        return self.schedule.exposures

    @property
    def shots(self) -> Shots:
        return self.schedule.shots

    @property
    def duration(self) -> float | None:
        """Of one exposure in s: `exposure_time`, or what a motion's speed or period leaves for it."""
        return self.schedule.duration

    @property
    def moves_on(self) -> bool:
        """Whether it moves during its exposures."""
        return self.schedule.goes_on

    @property
    def fires_together(self) -> bool:
        """Whether a reading holds the photons of several sources."""
        return self.shots.together

    def shots_by_pattern(self, detector: Detector, most: int = 256) -> Iterator[tuple[int, list[Array]]]:
        """Each pattern of beams with its shots, in blocks that bound memory and the wait after Ctrl-C."""
        patterns, block = (
            self.shots.pattern,
            int(
                np.clip(max(2**18 // detector.layout.count, min(2**20 // detector.layout.count, 16)), 1, min(most, 256))
            ),
        )
        in_order = np.split(np.argsort(patterns, kind="stable"), np.cumsum(np.bincount(patterns))[:-1])
        for pattern, members in enumerate(in_order):
            yield pattern, np.split(members, range(block, len(members), block))

    def incidence(self, pattern: int, detector: Detector) -> Incidence:
        """How a pattern of beams falls on a detector."""
        beams = self.shots.beams[pattern]
        sources = [self.sources[index] for index in self.exposures.beam_source[beams]]
        return incidence(detector, sources, self.exposures.beam_frame[beams])

    def read(
        self, detector: Detector, tallies: Array | Callable[[Array], Array], random: np.random.Generator | None = None
    ) -> Array:
        """A whole scan's readings (exposures, pixels, channels): the means, or with `random` a noisy draw.

        tallies: sums of `chain.tally_matrix` over the photons that enter each pixel, as (exposures, pixels, columns).
        A function may give them for some exposures at a time, all of one beam.
        The exposures by sources that fire together have one reading.
        """
        chain, shots, expected = detector.chain, self.shots, (len(self.exposures.beam), detector.layout.count)
        readings = np.empty((len(shots.pattern), detector.layout.count, chain.channel_count))
        if not callable(tallies) and (np.ndim(tallies) != 3 or np.shape(tallies)[:2] != expected):
            raise DataError(f"The tallies must be {expected} exposures and pixels by columns, not {np.shape(tallies)}.")
        for pattern, blocks in self.shots_by_pattern(detector, max(2**22 // readings[0].size, 1)):
            falling = self.incidence(pattern, detector)
            for some in blocks:
                each = (
                    tallies(own) if callable(tallies) else np.asarray(tallies[own], float)
                    for own in shots.exposures[some].T
                )
                readings[some] = chain.read_together(reduce(np.add, each), self.duration, falling, random)
        chain.remember(readings, self.duration, random)
        return readings

    def in_sequence(self, detector: Detector, air: Array) -> Array:
        """Air readings by pattern of beams, with what the shots before each leave of theirs."""
        patterns = self.shots.pattern
        if len(air) == 1 or not detector.chain.remembers(self.duration):
            return air
        detector.chain.remember(readings := air[patterns], self.duration, None)
        return np.array([np.median(readings[patterns == each], axis=0) for each in range(len(air))])

    def restored(self, detector: Detector, readings: Array, *, steady: bool = False) -> Array:
        """Readings (shots, pixels, channels), less lag and as much of the sensor's spread as noise allows.

        `steady` ones, such as those in air, have no trace of the change from one beam to the next.
        """
        chain, patterns, found = detector.chain, self.shots.pattern, readings
        if chain.remembers(self.duration) and not (steady and len(self.shots.beams) == 1):
            chain.forget(found := readings.astype(float), self.duration)
            for own in (patterns == each for each in range(len(self.shots.beams) if steady else 0)):
                found[own] = readings[own] + np.median(found[own] - readings[own], axis=0)
        for pattern, blocks in self.shots_by_pattern(detector, max(2**22 // readings[0].size, 1)):
            if not chain.has_neighbours or chain.coupling(spectrum := self.spectrum_on(pattern, detector)) is None:
                continue
            found = readings.astype(float) if found is readings else found
            for some in blocks:
                alike = steady and (found[some] == found[some[0]]).all()
                found[some] = chain.sharpened(found[some[:1] if alike else some], spectrum)
        return found

    def spectrum_on(self, pattern: int, detector: Detector) -> Spectrum:
        """That of the source which lights the most of a detector."""
        if self.shots.together:
            return self.incidence(pattern, detector).spectrum
        return self.sources[self.exposures.beam_source[pattern]].spectrum

    def reading_axes(self, name: str) -> dict[str, tuple[Any, str]]:
        """The axes of a detector's readings, in order, each with its coordinates and unit."""
        detector = self.detector(name)
        axes = {
            dim: (steps.coordinates, steps.unit) for dim, steps in self.exposures.axes.items() if not steps.together
        }
        axes |= {dim: (values, "" if dim == "pixel" else "mm") for dim, values in detector.layout.axes().items()}
        if channels := detector.chain.channels:
            axes[channels[0]] = channels[1], "keV" if channels[0] == "energy" else ""
        return axes

    def to_phantom(self, exposures: Any, points: Any) -> Array:
        """Points (…, 3) that move with the scanner, in the phantom's frame. They broadcast against the exposures."""
        return frames.moved(self.exposures.poses[exposures], points)

    @cached_property
    def obstacles(self) -> Matter:
        """The fixtures, and the sensors that may lie in a direct ray's way."""
        return self.matter(Phantom(()))

    def matter(self, phantom: Phantom) -> Matter:
        """All that photons may meet with this phantom in place."""
        return _matter(self, phantom)

    def placed(self, matter: Matter, exposure: int, instant: float = 0.0) -> Solids:
        """All matter where the scanner sees it at an instant of one exposure, from −½ to ½."""
        return matter.placed(self.schedule.poses(exposure, instant) if instant else self.exposures.poses[exposure])

    def through_fixtures(self, starts: Array, ends: Array, energies: Array) -> Array:
        """The share of photons that passes the fixtures and other detectors, as (…, energies).

        The rays run between points (…, 3) in the scanner's frame.
        """
        return np.exp(-self.obstacles.lengths(starts, ends) @ self.obstacles.attenuation(energies)[1:])

    @cached_property
    def swept_poses(self) -> Array:
        """The exposures' poses; if the motion goes on, also those at their starts and ends."""
        if not self.schedule.goes_on:
            return self.exposures.poses
        return self.schedule.poses(np.arange(len(self.exposures.beam))[:, None], (-0.5, 0, 0.5)).reshape(-1, 3, 4)

    def enclosing_ball(self, bounds: Array) -> tuple[Vector, float]:
        """The world: a ball round the hardware and, at every pose, a phantom's bounds, with a tenth to spare."""
        points = [np.array([source.position for source in self.sources])]
        for detector in self.detectors:
            centers, across, upward = detector.layout.pixels
            points += [centers + sign * (np.abs(across) + np.abs(upward)) / 2 for sign in (-1, 1)]
        if self.fixtures:
            points.append(corners_of(self.obstacles.solids.bounds).reshape(-1, 3))
        every = np.concatenate(points)
        center = (every.min(axis=0) + every.max(axis=0)) / 2
        spreads = [
            np.linalg.norm(source.emitter.extent)
            + source.collimator.parallel * 1.5 * np.abs(source.collimator.triangles[0]).max()
            for source in self.sources
        ]
        hardware = np.linalg.norm(every - center, axis=1).max() + max(spreads)
        low, high = bounds
        travel = np.linalg.norm(frames.moved(self.swept_poses, center) - (low + high) / 2, axis=1).max()
        return (center[0], center[1], center[2]), 1.1 * float(max(hardware, travel + np.linalg.norm(high - low) / 2))


@lru_cache(maxsize=8)
def _matter(rig: Rig, phantom: Phantom) -> Matter:
    points = [np.array([source.position for source in rig.sources])]
    points += [corners_of(shape.bounds) for shape in rig.fixtures]
    if phantom.shapes and len(rig.detectors) > 1:
        poses = rig.swept_poses[np.unique(np.linspace(0, len(rig.swept_poses) - 1, 256).astype(int))]
        points.append(((corners_of(phantom.bounds) - poses[:, None, :, 3]) @ poses[..., :3]).reshape(-1, 3))
    return Matter(rig.medium, phantom, rig.fixtures, shading_slabs(rig.detectors, np.concatenate(points)))


AnyRig = TypeVar("AnyRig", bound=Rig)  # scans and results hand back the very Scanner that they were given
