"""Motion. Each motion is one axis of the data, and a list of motions is a set of nested loops, outermost first.

Poses take the scanner's own frame into the phantom's, so a moving bag is described as a moving scanner.
"""

from abc import abstractmethod
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from twin.base import frames
from twin.base.arrays import Array, Vector
from twin.base.component import Component, setting
from twin.base.errors import unknown
from twin.base.given import Many, Numeric
from twin.base.promises import public

_MOST_STEPS = 10**7


@public("coordinates poses")
class Steps(NamedTuple):
    """What changes along one axis. Whatever is None stays as it is."""

    coordinates: Array
    unit: str = ""
    poses: Array | None = None
    aims: Array | None = None  # turns of the beam about its focal spot
    sources: Array | None = None  # which source fires
    together: bool = False  # whether all steps are taken at one time, and read as one

    @property
    def changes_beam(self) -> bool:
        return self.sources is not None or self.aims is not None


class Motion(Component):
    """A sequence of exposures."""

    dim: str = setting(doc="The name of its axis in the data.")

    @abstractmethod
    def sequence(self, sources: list[str]) -> Steps:
        """The steps, for a scanner whose sources have these names."""

    @property
    def goes_on(self) -> bool:
        """Whether it moves during the exposures."""
        return False

    @property
    def step_times(self) -> list[float]:
        """The time in s from one step to the next, by each setting that states it."""
        return []

    def paced(self, step_time: float | None) -> "Motion":
        """With the steps that follow from that time."""
        return self

    def slowed(self, factor: float) -> "Motion":
        """With the same steps, in so many times the time."""
        return self

    def poses_at(self, steps: Array, offsets: Array, sources: list[str]) -> Array | None:
        """Its poses at these steps. If it `goes_on`, they are further by `offsets`, from −½ to ½ of a step."""
        poses = self.sequence(sources).poses
        return None if poses is None else poses[steps]


_CONTINUOUS = "Whether it moves through the step during the exposure; by default, if it has a {}."


class Rotation(Motion):
    """Sources and detectors turn together about z, anticlockwise as seen from +z.

    Examples:
        >>> import scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scanner.with_changes({"motion": twin.Rotation(views=90, arc_deg=180)}).exposures.shape  # sources and views
        (2, 90)
    """

    views: int | None = setting(default=None, doc="The number of equal steps.", least=1, most=_MOST_STEPS)
    arc_deg: float = setting(default=360.0, doc="The arc that they divide; its end is left out. Negative is clockwise.")
    start_deg: float = setting(default=0.0, doc="Added to every angle.")
    angles_deg: Numeric[np.ndarray | None] = setting(default=None, doc="Any list of angles, in place of views.")
    dim: str = setting(default="view", doc="The name of its axis in the data.")
    continuous: bool | None = setting(default=None, doc=_CONTINUOUS.format("period"))
    period: float | None = setting(default=None, doc="The time of one whole turn.", unit="s", above=0)

    def _check(self) -> None:
        if (self.views is None) == (self.angles_deg is None):
            self._refuse("give either views= or angles_deg=.")
        if self.angles_deg is not None and (self.angles_deg.ndim != 1 or not len(self.angles_deg)):
            self._refuse(f"angles_deg must be a list of angles, not an array of shape {self.angles_deg.shape}.")
        if self.angles_deg is not None and self.arc_deg != 360:
            self._refuse("arc_deg goes with views=, and would have no effect on angles_deg=. Leave it at 360.")
        if self.arc_deg == 0:
            self._refuse("an arc of 0° repeats one view. Give the arc in degrees.")
        if self.angles_deg is not None and (self.goes_on or self.period):
            rises = np.diff(np.unwrap(self._angles, period=360))
            if not len(rises) or not ((rises > 0).all() or (rises < 0).all()):
                self._refuse("to turn continuously, or with a period, its angles_deg must all rise or all fall.")
            if self.period and np.ptp(rises) > 1e-3 * np.abs(rises).max():
                self._refuse("a period needs evenly spaced angles_deg. Give the scanner an exposure_time instead.")

    @cached_property
    def _angles(self) -> Array:
        listed = self.angles_deg
        return self.start_deg + (np.linspace(0, self.arc_deg, self.views or 0, False) if listed is None else listed)

    @cached_property
    def _steps_deg(self) -> Array:
        if self.views is not None:
            return np.full(self.views, self.arc_deg / self.views)
        return np.gradient(np.unwrap(self._angles, period=360))

    @property
    def goes_on(self) -> bool:
        return self.period is not None if self.continuous is None else self.continuous

    @property
    def step_times(self) -> list[float]:
        return [self.period * abs(float(self._steps_deg.mean())) / 360] if self.period else []

    def slowed(self, factor: float) -> Motion:
        return self.with_changes({"period": self.period * factor}) if self.period else self

    def poses_at(self, steps: Array, offsets: Array, sources: list[str]) -> Array:
        angles = self._angles[steps] + (offsets * self._steps_deg[steps] if self.goes_on else 0)
        return frames.poses(frames.about(frames.Z, angles))

    def sequence(self, sources: list[str]) -> Steps:
        return Steps(self._angles, "deg", poses=frames.poses(frames.about(frames.Z, self._angles)))


class Belt(Motion):
    """Straight travel. The coordinate is the scanner's place along the phantom: at 10 it images z = 10.

    Examples:
        >>> import scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> slices = [twin.Belt(steps=3, step=5.0), twin.Rotation(views=24)]
        >>> scanner.with_changes({"motion": slices}).exposures.shape  # sources, places and views
        (2, 3, 24)
    """

    steps: int = setting(doc="The number of positions.", least=1, most=_MOST_STEPS)
    step: float | None = setting(
        default=None, doc="The distance between them; by default from the speed.", unit="mm", above=0
    )
    center: float = setting(default=0.0, doc="The middle of the travel.", unit="mm")
    direction: Numeric[Vector] = setting(default=frames.Z, doc="The direction of travel.")
    dim: str = setting(default="belt", doc="The name of its axis in the data.")
    continuous: bool | None = setting(default=None, doc=_CONTINUOUS.format("speed"))
    speed: float | None = setting(default=None, doc="How fast it travels.", unit="mm/s", above=0)

    def _check(self) -> None:
        if self.step is None and self.speed is None:
            self._refuse("needs the setting 'step', in mm, or a speed=, in mm/s.")

    @property
    def goes_on(self) -> bool:
        return self.speed is not None if self.continuous is None else self.continuous

    @property
    def step_times(self) -> list[float]:
        return [self.step / self.speed] if self.step and self.speed else []

    def paced(self, step_time: float | None) -> Motion:
        if self.step is not None or self.speed is None:
            return self
        if step_time is None:
            self._refuse("a speed needs step=, or the scanner's exposure_time=, or a rotation's period=.")
        return self.with_changes({"step": self.speed * step_time})

    def slowed(self, factor: float) -> Motion:
        return self.with_changes({"speed": self.speed / factor}) if self.speed else self

    def _places(self, steps: Array) -> Array:
        return self.center + (steps - (self.steps - 1) / 2) * (self.step or np.nan)  # NaN until it is paced

    def poses_at(self, steps: Array, offsets: Array, sources: list[str]) -> Array:
        places = self._places(steps + offsets * self.goes_on)
        return frames.poses(shifts=np.outer(places, frames.direction(self.direction, "Belt.direction")))

    def sequence(self, sources: list[str]) -> Steps:
        steps = np.arange(self.steps)
        return Steps(self._places(steps), "mm", poses=self.poses_at(steps, 0 * steps, sources))


class Sweep(Motion):
    """Each beam turns about its own focal spot, while the detectors stay.

    Examples:
        >>> import scanners, twin
        >>> sweep = twin.Sweep(steps=11, step_deg=2.0)
        >>> scanners.limited_view_compton(3).with_changes({"motion": sweep}).exposures.shape  # sources and beams
        (3, 11)
    """

    steps: int = setting(doc="The number of beams.", least=1, most=_MOST_STEPS)
    step_deg: float = setting(doc="The angle between them.", above=0)
    center_deg: float = setting(default=0.0, doc="The middle of the sweep, from the source's own direction.")
    axis: Numeric[Vector] = setting(default=frames.Z, doc="The axis of the turn.")
    dim: str = setting(default="beam", doc="The name of its axis in the data.")

    def sequence(self, sources: list[str]) -> Steps:
        angles = self.center_deg + _centered(self.steps) * self.step_deg
        return Steps(angles, "deg", aims=frames.about(frames.direction(self.axis, "Sweep.axis"), angles))


class SwitchedSources(Motion):
    """The sources fire in turn. A scanner with several does this by default, as its outermost loop.

    Examples:
        >>> import scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> switching = [scanner.motion, twin.SwitchedSources()]  # both fire at each view
        >>> scanner.with_changes({"motion": switching}).exposures.shape
        (24, 2)
    """

    order: Many[str] = setting(default=(), doc="Names of the sources that fire; by default all.")
    dim: str = setting(default="source", doc="The name of its axis in the data.")

    def sequence(self, sources: list[str]) -> Steps:
        for name in set(self.order) - set(sources):
            raise unknown("source", name, sources)
        order = self.order or sources
        return Steps(np.array(order), sources=np.array([sources.index(name) for name in order]))


class SimultaneousSources(Motion):
    """The sources fire together. A detector has one reading of them all, so this adds no axis to the data.

    Examples:
        >>> import scanners, twin
        >>> scanner = scanners.dual_energy_ct()
        >>> both = scanner.with_changes({"motion": [scanner.motion, twin.SimultaneousSources()]})
        >>> scanner.fires_together, both.fires_together
        (False, True)
    """

    names: Many[str] = setting(default=(), doc="The names of the sources that fire; by default all.")
    dim: str = setting(default="source", doc="What the sources are called in the table of exposures.")

    def _check(self) -> None:
        if len(set(self.names)) < len(self.names):
            self._refuse("a source is named twice, and can fire only once at a time.")

    def sequence(self, sources: list[str]) -> Steps:
        return SwitchedSources(order=self.names).sequence(sources)._replace(together=True)


class Poses(Motion):
    """Any list of rigid poses: the scanner is turned about the origin, then shifted.

    Examples:
        >>> import scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> poses = twin.Poses(shifts=[(0, 0, 0), (5, 0, 0)], rotations_deg=[(0, 0, 0), (0, 0, 90)])
        >>> scanner.with_changes({"motion": poses}).exposures.shape  # sources and poses
        (2, 2)
    """

    shifts: Numeric[np.ndarray | None] = setting(default=None, doc="One (x, y, z) for each pose.", unit="mm")
    rotations_deg: Numeric[np.ndarray | None] = setting(
        default=None, doc="For each pose, turns about x, then y, then z."
    )
    dim: str = setting(default="pose", doc="The name of its axis in the data.")

    def _check(self) -> None:
        shapes = {array.shape for array in (self.shifts, self.rotations_deg) if array is not None}
        if len(shapes) != 1 or any(len(shape) != 2 or shape[1] != 3 or not shape[0] for shape in shapes):
            self._refuse(
                f"give shifts, rotations_deg or both, with one shape (poses, 3). These have {shapes or 'none'}."
            )

    def sequence(self, sources: list[str]) -> Steps:
        rotations = None if self.rotations_deg is None else frames.turned(self.rotations_deg)
        poses = frames.poses(rotations, np.zeros(3) if self.shifts is None else self.shifts)
        return Steps(np.arange(len(poses)), poses=poses)


class Together(Motion):
    """Motions in lock step: a Rotation and a Belt make a helix. Switched sources take turns from step to step.

    Examples:
        >>> import scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> helix = twin.Together([twin.Rotation(views=48, arc_deg=720), twin.Belt(steps=48, step=0.5)])
        >>> scanner.with_changes({"motion": helix}).exposures.shape  # sources and views
        (2, 48)
    """

    motions: Many[Motion] = setting(doc="The motions that move as one. They need equally many steps.", kw_only=False)
    dim: str = setting(default="view", doc="The name of its axis in the data.")

    def _check(self) -> None:
        if any(isinstance(motion, SimultaneousSources) for motion in self.motions):
            self._refuse("SimultaneousSources takes no steps. List it beside this motion, and not in it.")

    @property
    def goes_on(self) -> bool:
        return any(motion.goes_on for motion in self.motions)

    @property
    def step_times(self) -> list[float]:
        return [time for motion in self.motions for time in motion.step_times]

    def paced(self, step_time: float | None) -> Motion:
        """In lock step, what does not say otherwise goes on if the others do."""
        motions = [
            each.with_changes({"continuous": True})
            if self.goes_on and getattr(each, "continuous", False) is None
            else each
            for each in self.motions
        ]
        return self.with_changes({"motions": [motion.paced(step_time) for motion in motions]})

    def slowed(self, factor: float) -> Motion:
        return self.with_changes({"motions": [motion.slowed(factor) for motion in self.motions]})

    def poses_at(self, steps: Array, offsets: Array, sources: list[str]) -> Array | None:
        each = [poses for motion in self.motions if (poses := motion.poses_at(steps, offsets, sources)) is not None]
        return reduce(frames.chained, each) if each else None

    def sequence(self, sources: list[str]) -> Steps:
        parts = [motion.sequence(sources) for motion in self.motions]
        moving = [part for part in parts if part.poses is not None or part.aims is not None]
        counts = {len(part.coordinates) for part in moving}
        if len(counts) != 1:
            self._refuse(f"its motions need equally many steps, but have {sorted(counts) or 'none'}.")
        steps = np.arange(counts.pop())
        return joined(moving[0], [(part, steps % len(part.coordinates)) for part in parts])


def joined(like: Steps, parts: list[tuple[Steps, Array]]) -> Steps:
    """The given step of each part, applied at once."""
    poses = aims = sources = None
    for part, index in parts:
        if part.poses is not None:
            poses = part.poses[index] if poses is None else frames.chained(poses, part.poses[index])
        if part.aims is not None:
            aims = part.aims[index] if aims is None else aims @ part.aims[index]
        if part.sources is not None:
            sources = part.sources[index]
    return Steps(like.coordinates, like.unit, poses, aims, sources)


def _centered(count: int) -> Array:
    return np.arange(count) - (count - 1) / 2
