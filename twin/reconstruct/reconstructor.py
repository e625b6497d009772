"""The base of all reconstructors: it sets the problem up, runs the iterations, and labels the result."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
import xarray as xr

from twin.base import plugins
from twin.base.arrays import Array
from twin.base.component import Component, setting, to_plain
from twin.base.errors import DataError, collected_warnings, warn
from twin.base.limits import require_memory
from twin.base.progress import progress_bar
from twin.base.promises import public
from twin.data.measurement import Measurement
from twin.formats.lazy import values_at_a_time
from twin.models.model import model_of
from twin.models.problem import Iterates, Problem
from twin.reconstruct import hounsfield, noise
from twin.reconstruct.corrections.pipeline import Corrections, corrected_problem
from twin.reconstruct.result import Reconstruction
from twin.reconstruct.unseen import unseen_map
from twin.scene.grid import Grid

_NOISE_DRAWS = 4


@public("maps number values")
@attrs.frozen
class Iteration:
    """What a callback receives. `number` counts from 1."""

    number: int
    values: Mapping[str, float]
    _problem: Problem
    _images: Array

    @property
    def maps(self) -> xr.Dataset:
        return self._problem.labelled(self._images)

    @property
    def main(self) -> str:
        return _main(self._problem)

    @property
    def grid(self) -> Grid:
        return self._problem.shown or self._problem.grid


@public("problem reconstruct solve")
class Reconstructor(Component):
    """Turns a measurement into maps. A subclass declares its settings and writes `solve`.

    Examples:
        >>> import phantoms, scanners, twin
        >>> class Smear(twin.Reconstructor):
        ...     def solve(self, problem):
        ...         return problem.backward(problem.data)
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> Smear().reconstruct(scan).maps["compton"].shape
        (16, 16)
    """

    # The share of the readings' noise that is added to see how the maps follow it. Zero is for a method that clips its
    # images or adapts to their noise, where that says little.
    noise_share: ClassVar[float] = 0.0

    progress: bool | None = setting(default=None, doc="Show a progress bar; by default, on a terminal.")
    correct_dead_time: bool = setting(default=False, doc="First undo the counters' dead time and pile-up.")
    correct_stripes: bool = setting(default=False, doc="Even out the pixels' gains, whose errors draw rings.")
    correct_scatter: bool = setting(default=False, doc="Subtract the scatter that a first image would give.")
    correct_hardening: bool = setting(default=False, doc="Undo water's beam hardening, and add a Hounsfield map.")
    correct_metal: bool = setting(default=False, doc="Reduce the streaks of metal, in a scan with one spectrum.")
    scatter_histories: int = setting(
        default=10**6, doc="The most photons in correct_scatter's last estimate.", least=10**4, most=10**10
    )
    predict_noise: bool = setting(
        default=True, doc="In fbp, cgls, sirt and one_step, give each map of a material its noise, by four more runs."
    )

    @abstractmethod
    def solve(self, problem: Problem) -> Array | Iterates:
        """Return the images as (voxels, maps), or yield (images, {name: value}) after each iteration."""

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        """The problem that `solve` gets: by default, the one that the scanner's model poses."""
        return model_of(scan.scanner).problem_to_solve(scan, grid)

    def reconstruct(
        self, scan: Measurement, grid: Grid | None = None, *, callback: Callable[[Iteration], Any] | None = None
    ) -> Reconstruction:
        """Reconstruct on `grid`, by default the scanner's own. A callback that returns True ends the iterations."""
        grid = model_of(scan.scanner).chosen_grid(scan.scanner, grid)
        require_memory(
            self._bytes_per_voxel(scan) * grid.size, f"A reconstruction of shape {grid.shape}", "Use a coarser grid."
        )
        _warn_of_unknown_gain(scan)
        as_read = scan
        if self.correct_dead_time:
            scan = scan.without_dead_time()
        else:
            _warn_of_dead_time(scan)
        problem, pose_noisier = corrected_problem(scan, grid, self.problem, self._corrections())
        history: list[Mapping[str, float]] = []
        problem, images = self._solved(problem, history, callback)
        steps = {"iteration": np.arange(1, len(history) + 1)}
        columns = {
            name: ("iteration", [values.get(name, np.nan) for values in history]) for name in (history or [{}])[-1]
        }
        maps, shown = problem.labelled(images), problem.shown or problem.grid
        if self.correct_hardening and "attenuation" in maps:
            maps["hounsfield"] = hounsfield.scaled(maps, shown, scan.scanner, None, simulated=True, corrected=True)
        if model_of(scan.scanner).uses_scatter and shown == problem.grid:
            maps["unseen"] = unseen_map(problem, images)
        names = list(model_of(scan.scanner).material_maps())
        if names and self.predict_noise and self.noise_share and scan.absolute:
            with collected_warnings():  # they would be those of the first run again
                redrawn = self._redrawn(as_read, pose_noisier, len(history))
                maps = noise.with_deviations(maps, shown, names, redrawn, share=self.noise_share)
        return Reconstruction(
            maps=maps,
            main=_main(problem),
            grid=shown,
            scanner=scan.scanner,
            method=to_plain(self),
            history=xr.Dataset(columns, steps if columns else None),
            phantom=scan.phantom,
            engine=scan.engine,
            seed=scan.seed,
        )

    def _solved(
        self, problem: Problem, history: list[Mapping[str, float]], callback: Callable[[Iteration], Any] | None
    ) -> tuple[Problem, Array]:
        """The last refinement of the problem, and its images."""
        images, stopped = self._run(problem, history, callback)
        while problem.refined is not None and not stopped and np.isfinite(images).all():
            problem = problem.refined(images)
            images, stopped = self._run(problem, history, callback)
        if not np.isfinite(images).all():
            raise DataError(f"{type(self).__name__} gave values that are not finite. Check its settings and the data.")
        return problem, images

    def _redrawn(self, scan: Measurement, pose: Callable[[Measurement], Problem], steps: int) -> Iterator[xr.Dataset]:
        """The maps after so many iterations, for each further draw of the readings' noise."""
        for drawn in noise.drawn_scans(scan, _NOISE_DRAWS, share=self.noise_share):
            problem = pose(drawn.without_dead_time() if self.correct_dead_time else drawn)
            problem, images = self._solved(problem, [], lambda step: step.number >= steps)
            yield problem.labelled(images)

    def _corrections(self) -> Corrections:
        return Corrections(
            stripes=self.correct_stripes,
            scatter=self.correct_scatter,
            hardening=self.correct_hardening,
            metal=self.correct_metal,
            scatter_histories=self.scatter_histories,
            progress=self.progress,
        )

    def _bytes_per_voxel(self, scan: Measurement) -> float:
        return 160.0

    def _run(
        self, problem: Problem, history: list[Mapping[str, float]], callback: Callable[[Iteration], Any] | None
    ) -> tuple[Array, bool]:
        """The last images, and whether the callback stopped the iterations."""
        images, before = None, len(history)
        with progress_bar(type(self).__name__, getattr(self, "iterations", 1), self.progress) as report:
            solution = self.solve(problem)
            for found, values in solution if isinstance(solution, Iterator) else [(solution, {})]:
                images = self._as_columns(found, problem)
                history.append(values)
                report(len(history) - before)
                if callback is not None and callback(Iteration(len(history), values, problem, images.copy())) is True:
                    return images, True
        return self._as_columns(images, problem), False

    def _as_columns(self, images: Any, problem: Problem) -> Array:
        shape = problem.unknowns, len(problem.maps)
        if (
            images is None
            or np.size(images) != shape[0] * shape[1]
            or (shape[1] > 1 and np.shape(images)[-1] != shape[1])
        ):
            raise DataError(f"{type(self).__name__}.solve must give images of shape {shape}, not {np.shape(images)}.")
        return np.reshape(images, shape)


def _warn_of_unknown_gain(scan: Measurement) -> None:
    if not scan.absolute and model_of(scan.scanner).uses_scatter:
        warn(
            "This scan's gain is unknown, and scatter is read in absolute counts, so the maps' scale is not to be "
            "trusted. Calibrate the source's flux, and load the scan with values='counts'."
        )


def _warn_of_dead_time(scan: Measurement) -> None:
    scanner = scan.scanner
    for detector in (each for each in scanner.detectors if each.chain.saturates):
        name, working = detector.name, detector.chain.pixel_map.working
        busiest = max(np.nansum(each, axis=2).max(where=working, initial=0) for each in _counts_and_air(scan, name))
        # Pulses outside the bins take time too, so this is the least.
        if (loss := detector.chain.dead_share(busiest, scanner.duration)) > 0.02:
            warn(
                f"Detector {name!r} loses {loss:.0%} or more of its busiest pixel's counts to dead time. The "
                "reconstruction shows that bias, unless its method has correct_dead_time=True."
            )


def _counts_and_air(scan: Measurement, name: str) -> Iterator[Array]:
    """All of a detector's readings, as (some shots, pixels, channels)."""
    rig, shots = scan.scanner, len(scan.scanner.shots.pattern)
    size = max(values_at_a_time() * shots // scan.counts[name].size, 1)
    for at in range(0, shots, size):
        yield (counts := scan.some_shots(name, at, min(at + size, shots)))
    air = scan.air[name].variable
    sizes = {
        dim: size for dim, size in scan.counts[name].sizes.items() if dim in air.dims or dim not in rig.exposures.axes
    }
    yield air.set_dims(sizes).values.reshape(-1, *counts.shape[1:])


def _main(problem: Problem) -> str:
    return problem.main or problem.maps[-1]


def reconstructor(name: str, **options: Any) -> Reconstructor:
    """Build a reconstructor by its command-line name, such as "fbp" or "spde".

    Keywords are its settings. `twin list` prints the names, with those that other packages add.

    Examples:
        >>> import twin
        >>> twin.reconstructor("cgls", iterations=5) == twin.CGLS(iterations=5)
        True
    """
    return plugins.build("reconstructor", name, options)
