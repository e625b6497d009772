"""The hardware of a scanner as a whole, and the table of exposures that follows from it."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import numpy as np

from twin.base import frames
from twin.base.arrays import Array, Vector, unit
from twin.base.component import Component, setting
from twin.base.errors import DataError, unknown
from twin.base.limits import require_memory
from twin.base.promises import public
from twin.hardware.detectors.chain import Incidence
from twin.hardware.detectors.detector import Detector
from twin.hardware.motion import Motion, Steps, SwitchedSources, joined
from twin.hardware.sources.source import Source
from twin.physics.materials import Material
from twin.scene._solids import Solids
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom

_STEEPEST_SLOPE = 3.0  # of a ray in a sensor, up to which its signal is carried along


@public("axes beam beam_frame beam_source poses shape source")
class Exposures(NamedTuple):
    """All exposures, flattened over the motions' axes. In each, one beam is on: one source with one aim."""

    axes: dict[str, Steps]
    poses: Array  # (exposures, 3, 4), from the scanner's frame to the phantom's
    beam: Array  # (exposures,), into the two tables below
    beam_source: Array  # (beams,)
    beam_frame: Array  # (beams, 3, 3): rows right, up and forward, in the scanner's frame

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(steps.coordinates) for steps in self.axes.values())

    @property
    def source(self) -> Array:
        return self.beam_source[self.beam]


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


@public("detector enclosing_ball exposures medium read to_phantom")
class Rig(Component):
    """Sources, detectors and their motion. Engines, operators and models take this; `Scanner` adds what users do."""

    sources: tuple[Source, ...] = setting(doc="The sources. One fires at a time.")
    detectors: tuple[Detector, ...] = setting(doc="The detectors. All read every exposure.")
    motion: Motion | tuple[Motion, ...] = setting(
        default=(), doc="A motion, or several as nested loops, outermost first."
    )
    world: Literal["vacuum", "air"] = setting(default="vacuum", doc="What surrounds the phantom.")
    exposure_time: float | None = setting(
        default=None, doc="Duration of one exposure; dead time needs it.", unit="s", above=0
    )
    name: str = setting(default="", doc="A name for reports.")
    grid: Grid | None = setting(default=None, doc="The grid to reconstruct on; by default, one that fits the rays.")

    def _check(self) -> None:
        if not self.sources or not self.detectors:
            self._refuse("needs at least one source and one detector.")
        for kind, names in ("source", self.source_names), ("detector", [item.name for item in self.detectors]):
            if repeated := [name for name in names if names.count(name) > 1]:
                self._refuse(f"more than one {kind} is named {repeated[0]!r}. Give each its own name=.")
        dims = [motion.dim for motion in self._motions]
        for detector in self.detectors:
            self._check_detector(detector, dims)
        if self.exposure_time is None and any(source.power_limit for source in self.sources):
            self._refuse("a source has a power limit, so the scanner needs exposure_time=, in s.")
        self.exposures  # noqa: B018

    def _check_detector(self, detector: Detector, motion_dims: list[str]) -> None:
        chain = detector.chain
        dims = [*motion_dims, *detector.layout.axes(), *(chain.channels or [])[:1]]
        if repeated := [dim for dim in dims if dims.count(dim) > 1 or dim in ("", "x", "y", "z", "kind")]:
            self._refuse(f"the axis name {repeated[0]!r} is taken. Give the motion another dim=.")
        if chain.saturates and self.exposure_time is None:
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
    def _motions(self) -> tuple[Motion, ...]:
        motions = self.motion if isinstance(self.motion, tuple) else (self.motion,)
        switching = sum(motion.sequence(self.source_names).sources is not None for motion in motions)
        if switching > 1:
            self._refuse("only one motion may switch the sources.")
        return motions if switching or len(self.sources) == 1 else (SwitchedSources(), *motions)

    @cached_property
    def exposures(self) -> Exposures:
        axes = {motion.dim: motion.sequence(self.source_names) for motion in self._motions}
        shape = [len(steps.coordinates) for steps in axes.values()]
        count = math.prod(shape)
        require_memory(600.0 * count, f"A table of {count:,} exposures", "Use fewer steps.")
        indices = np.indices(shape).reshape(len(shape), count)
        whole = joined(Steps(np.empty(0)), list(zip(axes.values(), indices, strict=True)))
        # A beam is told by its steps on the axes that aim or switch.
        key = np.zeros(count, int) if whole.sources is None else whole.sources
        for steps, index, length in zip(axes.values(), indices, shape, strict=True):
            if steps.aims is not None:
                key = key * length + index
        _, first, beam = np.unique(key, return_index=True, return_inverse=True)
        beam_source = np.zeros(len(first), int) if whole.sources is None else whole.sources[first]
        beam_frame = np.array([source.frame for source in self.sources])[beam_source]
        if whole.aims is not None:
            beam_frame = beam_frame @ whole.aims[first].transpose(0, 2, 1)
        poses = frames.poses(shifts=np.zeros((count, 3))) if whole.poses is None else whole.poses
        return Exposures(axes, poses, beam, beam_source, beam_frame)

    def exposures_by_beam(self, detector: Detector, most: int = 256) -> Iterator[tuple[int, list[Array]]]:
        """Each beam with its exposures, in blocks that bound memory and the wait after Ctrl-C."""
        beams, block = self.exposures.beam, int(np.clip(2**18 // detector.layout.count, 1, min(most, 256)))
        for beam, members in enumerate(np.split(np.argsort(beams, kind="stable"), np.cumsum(np.bincount(beams))[:-1])):
            yield beam, np.split(members, range(block, len(members), block))

    def incidence(self, beam: int, detector: Detector) -> Incidence:
        """Pixels outside the beam get photons from all sides, so theirs are taken to land where they enter."""
        source, frame = self.sources[self.exposures.beam_source[beam]], self.exposures.beam_frame[beam]
        if not detector.chain.has_depth:
            return Incidence(source.spectrum)
        pixels = detector.layout.pixels
        offsets = pixels.centers - source.position
        lit = source.may_light(np.stack([offsets, pixels.across, pixels.upward], axis=1) @ frame.T)
        headings = frame[2] if source.collimator.parallel else offsets
        inward = -(headings * pixels.normals).sum(axis=1) * (lit & (offsets @ frame[2] > 0))
        runs = np.column_stack([(headings * unit(edge)).sum(axis=1) for edge in (pixels.upward, pixels.across)])
        slopes = np.divide(runs, inward[:, None], out=np.zeros_like(runs), where=inward[:, None] > 0)
        return Incidence(source.spectrum, slopes.clip(-_STEEPEST_SLOPE, _STEEPEST_SLOPE) if slopes.any() else None)

    def read(
        self, detector: Detector, tallies: Array | Callable[[Array], Array], random: np.random.Generator | None = None
    ) -> Array:
        """A whole scan's readings (exposures, pixels, channels): the means, or with `random` a noisy draw.

        tallies: sums of `chain.tally_matrix` over the photons that enter each pixel, as (exposures, pixels, columns).
        A function may give them for some exposures at a time, all of one beam.
        """
        chain = detector.chain
        readings = np.empty((len(self.exposures.beam), detector.layout.count, chain.channel_count))
        if not callable(tallies) and (np.ndim(tallies) != 3 or np.shape(tallies)[:2] != readings.shape[:2]):
            raise DataError(
                f"The tallies must be {readings.shape[:2]} exposures and pixels by columns, not {np.shape(tallies)}."
            )
        for beam, blocks in self.exposures_by_beam(detector, max(2**22 // readings[0].size, 1)):
            incidence = self.incidence(beam, detector)
            for some in blocks:
                own = tallies(some) if callable(tallies) else np.asarray(tallies[some], float)
                readings[some] = chain.read_together(own, self.exposure_time, incidence, random)
        chain.remember(readings, self.exposure_time, random)
        return readings

    def in_sequence(self, detector: Detector, air: Array) -> Array:
        """Air readings by beam, with what the beams before each leave of theirs."""
        beams = self.exposures.beam
        if len(air) == 1 or not detector.chain.remembers(self.exposure_time):
            return air
        detector.chain.remember(readings := air[beams], self.exposure_time, None)
        return np.array([np.median(readings[beams == beam], axis=0) for beam in range(len(air))])

    def restored(self, detector: Detector, readings: Array, *, steady: bool = False) -> Array:
        """Readings (exposures, pixels, channels), less lag and as much of the sensor's spread as noise allows.

        `steady` ones, such as those in air, have no trace of the change from one beam to the next.
        """
        chain, beams, found = detector.chain, self.exposures.beam, readings
        if chain.remembers(self.exposure_time) and not (steady and len(self.exposures.beam_source) == 1):
            chain.forget(found := readings.astype(float), self.exposure_time)
            for own in (beams == beam for beam in range(beams.max() + 1 if steady else 0)):
                found[own] = readings[own] + np.median(found[own] - readings[own], axis=0)
        for beam, blocks in self.exposures_by_beam(detector, max(2**22 // readings[0].size, 1)):
            if chain.coupling(spectrum := self.sources[self.exposures.beam_source[beam]].spectrum) is None:
                continue
            found = readings.astype(float) if found is readings else found
            for some in blocks:
                alike = steady and (found[some] == found[some[0]]).all()
                found[some] = chain.sharpened(found[some[:1] if alike else some], spectrum)
        return found

    def reading_axes(self, name: str) -> dict[str, tuple[Any, str]]:
        """The axes of a detector's readings, in order, each with its coordinates and unit."""
        detector = self.detector(name)
        axes = {dim: (steps.coordinates, steps.unit) for dim, steps in self.exposures.axes.items()}
        axes |= {dim: (values, "" if dim == "pixel" else "mm") for dim, values in detector.layout.axes().items()}
        if channels := detector.chain.channels:
            axes[channels[0]] = channels[1], "keV" if channels[0] == "energy" else ""
        return axes

    def to_phantom(self, exposures: Any, points: Any) -> Array:
        """Points (…, 3) that move with the scanner, in the phantom's frame. They broadcast against the exposures."""
        return frames.moved(self.exposures.poses[exposures], points)

    def placed(self, phantom: Phantom, exposure: int) -> Solids:
        """The phantom where the scanner sees it in one exposure, in the form that kernels take."""
        solids = phantom.solids
        return solids._replace(to_unit=frames.chained(solids.to_unit, self.exposures.poses[exposure]))

    def enclosing_ball(self, bounds: Array) -> tuple[Vector, float]:
        """The world: a ball round the hardware and, at every pose, a phantom's bounds, with a tenth to spare."""
        points = [np.array([source.position for source in self.sources])]
        for detector in self.detectors:
            centers, across, upward = detector.layout.pixels
            points += [centers + sign * (np.abs(across) + np.abs(upward)) / 2 for sign in (-1, 1)]
        every = np.concatenate(points)
        center = (every.min(axis=0) + every.max(axis=0)) / 2
        spreads = [
            np.linalg.norm(source.emitter.extent)
            + source.collimator.parallel * 1.5 * np.abs(source.collimator.triangles[0]).max()
            for source in self.sources
        ]
        hardware = np.linalg.norm(every - center, axis=1).max() + max(spreads)
        low, high = bounds
        travel = np.linalg.norm(self.to_phantom(..., center) - (low + high) / 2, axis=1).max()
        return (center[0], center[1], center[2]), 1.1 * float(max(hardware, travel + np.linalg.norm(high - low) / 2))


AnyRig = TypeVar("AnyRig", bound=Rig)  # scans and results hand back the very Scanner that they were given
