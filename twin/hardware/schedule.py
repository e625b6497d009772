"""What follows from a scanner's motions: the table of exposures, which of them are read as one, and their times."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from twin.base import frames
from twin.base.arrays import Array
from twin.base.errors import SettingError
from twin.base.limits import require_memory
from twin.base.promises import public
from twin.hardware.motion import Motion, Steps, SwitchedSources, joined

_ROUNDING = 1e-3  # by which two statements of one time may differ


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


class Shots(NamedTuple):
    """A shot is what detectors read at one time: one exposure, or one by each of the sources that fire together."""

    exposures: Array  # (shots, sources that fire together)
    beams: Array  # (patterns, the same)
    pattern: Array  # (shots,), into `beams`
    of_exposure: Array

    @property
    def together(self) -> bool:
        return self.exposures.shape[1] > 1

    def summed(self, values: Array) -> Array:
        """Values (exposures, …) as (shots, …)."""
        return values[self.exposures].sum(axis=1) if self.together else values


class Schedule:
    """Motions as nested loops. One that goes on takes its step over all the shots of the loops inside it."""

    def __init__(self, motions: Sequence[Motion], names: list[str], aims: Array, exposure_time: float | None) -> None:
        """`aims` are the sources' frames."""
        self._names, self._aims, steps = names, aims, [motion.sequence(names) for motion in motions]
        if (switching := sum(each.sources is not None for each in steps)) > 1:
            raise SettingError("Scanner: only one motion may switch the sources, or fire them together.")
        if not switching and len(names) > 1:
            motions, steps = (first := SwitchedSources(), *motions), [first.sequence(names), *steps]
        self._shape = [len(each.coordinates) for each in steps]
        self._in_turn = [1 if each.together else len(each.coordinates) for each in steps]
        self._inside = [math.prod(self._in_turn[axis + 1 :]) for axis in range(len(steps))]
        self.shot_time = self._shot_time(motions, exposure_time)  # from one shot to the next
        self.duration = exposure_time or self.shot_time
        self.motions = [
            motion.paced(self.shot_time and self.shot_time * inside)
            for motion, inside in zip(motions, self._inside, strict=True)
        ]
        self.goes_on = any(motion.goes_on for motion in motions)

    def _shot_time(self, motions: Sequence[Motion], exposure_time: float | None) -> float | None:
        stated = [time / inside for each, inside in zip(motions, self._inside, strict=True) for time in each.step_times]
        if stated and max(stated) > (1 + _ROUNDING) * min(stated):
            raise SettingError(
                f"Scanner: one motion's speed or period gives an exposure {min(stated):.4g} s, and another's "
                f"{max(stated):.4g} s. Leave out the belt's step=, or one of the two."
            )
        if stated and (exposure_time or 0) > (1 + _ROUNDING) * stated[0]:
            raise SettingError(
                f"Scanner: the exposure_time of {exposure_time:g} s is longer than the {stated[0]:.4g} s that the "
                "motion's speed or period leaves for it. Shorten it, or leave it out."
            )
        return stated[0] if stated else exposure_time

    @cached_property
    def exposures(self) -> Exposures:
        axes, shape = {motion.dim: motion.sequence(self._names) for motion in self.motions}, self._shape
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
        beam_frame = self._aims[beam_source]
        if whole.aims is not None:
            beam_frame = beam_frame @ whole.aims[first].transpose(0, 2, 1)
        poses = frames.poses(shifts=np.zeros((count, 3))) if whole.poses is None else whole.poses
        return Exposures(
            axes, self.poses(np.arange(count), 0.0) if self.goes_on else poses, beam, beam_source, beam_frame
        )

    @cached_property
    def shots(self) -> Shots:
        exposures = self.exposures
        table = (every := np.arange(len(exposures.beam)))[:, None]
        for axis in (axis for axis, steps in enumerate(exposures.axes.values()) if steps.together):
            table = np.moveaxis(every.reshape(self._shape), axis, -1).reshape(-1, self._shape[axis])
        _, first, pattern = np.unique(exposures.beam[table[:, 0]], return_index=True, return_inverse=True)
        return Shots(table, exposures.beam[table[first]], pattern, np.argsort(table.ravel()) // table.shape[1])

    def poses(self, exposures: Any, instants: Any) -> Array:
        """At instants from −½ to ½ of the exposures, against which they broadcast. Only if the motion `goes_on`."""
        exposures, instants = np.broadcast_arrays(exposures, instants)
        indices, found = np.unravel_index(exposures.ravel(), self._shape), []
        lit = 1.0 if self.shot_time is None else (self.duration or 0) / self.shot_time  # the share of a shot's time
        shot = np.ravel_multi_index(indices, self._in_turn, mode="clip")
        for motion, steps, inside in zip(self.motions, indices, self._inside, strict=True):
            offsets = (shot % inside + 0.5 + lit * instants.ravel()) / inside - 0.5
            if (poses := motion.poses_at(steps, offsets, self._names)) is not None:
                found.append(poses)
        return reduce(frames.chained, found).reshape(*exposures.shape, 3, 4)
