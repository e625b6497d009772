"""The Monte Carlo engine as users meet it."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import attrs
import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import DataError, SettingError, warn
from twin.base.progress import progress_bar
from twin.base.promises import public
from twin.data.measurement import Measurement
from twin.data.readings import by_beam
from twin.data.tallies import Estimates, Transport, kinds_of
from twin.engines.engine import Engine
from twin.engines.monte_carlo._detection import FIRST_PIXEL
from twin.engines.monte_carlo._state import DETECTION, EVENTS
from twin.engines.monte_carlo.simulation import Simulation, read_for_scatter
from twin.hardware.rig import Rig
from twin.photons.primary import DirectPhotons
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom

_USUAL_HISTORIES = 10**6
_MOST_HISTORIES = 10**10  # in one run: the dose map's integers hold no more
_WORTH_AIMING = 3.0  # times less variance; an aimed history costs more
_PATIENCE = 10**9  # histories spent on a precision, unless the user says otherwise


@public("merge split")
class MonteCarlo(Engine):
    """Photon transport with every order of scatter. Histories set the precision, and the sources set the exposure.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=4, columns=8).with_changes({"sources.mas": 1e-6})
        >>> scan = scanner.acquire(phantoms.water_cylinder(), twin.MonteCarlo(histories=5000), seed=0)
        >>> scan.transport.parts["panel"].kind.values.tolist()
        ['primary', 'compton', 'coherent', 'fluorescence', 'multiple']
    """

    histories: int | None = setting(
        default=None,
        doc="Photons followed over the whole scan; by default 10⁶. With a precision, the most.",
        least=2,
        most=_MOST_HISTORIES,
    )
    precision: float | None = setting(
        default=None, doc="Run until the relative standard error is this small.", above=0, most=1
    )
    max_scatters: int | None = setting(default=None, doc="Drop a photon at the collision after this many.", least=0)
    doppler: bool = setting(default=True, doc="Broaden Compton energies by the electrons' motion.")
    variance_reduction: bool = setting(default=True, doc="If false, photons are followed plainly, as nature would.")
    aim: bool | None = setting(
        default=None,
        doc="Spend histories on the directions, depths and energies whose scatter the pixels see. By default that is "
        "done where it pays, if the scanner reads scatter and no dose map or photon list is asked for.",
    )
    pixel_samples: int | None = setting(
        default=None,
        doc="Pixels of a detector that each collision is scored at; by default 26, and more if few see it.",
        least=1,
    )
    dose_grid: Grid | None = setting(default=None, doc="A grid for the dose map.")
    listed_histories: int = setting(
        default=0, doc="Keep the tracks and detected photons of this many histories.", least=0
    )
    first_history: int = setting(default=0, doc="The number of the first history; `split` sets it.", least=0)

    def _check(self) -> None:
        if self.aim and not self.variance_reduction:
            self._refuse("aim=True is a kind of variance reduction. Leave out one of the two settings.")

    def _may_aim(self, scanner: Rig) -> bool:
        for_pixels = self.variance_reduction and self.dose_grid is None and not self.listed_histories
        return (for_pixels and scanner.purpose.uses_scatter) if self.aim is None else self.aim

    def split(self, parts: int) -> list["MonteCarlo"]:
        """Engines that share this one's histories. Run each with one seed, anywhere, and `merge` the scans."""
        histories = self.histories or _USUAL_HISTORIES
        if self.precision is not None or not 1 <= parts <= histories // 2:
            raise SettingError(f"To split into {parts} parts, give histories= (two or more for each) and no precision.")
        edges = [self.first_history + histories * part // parts for part in range(parts + 1)]
        listed = [self.listed_histories, *[0] * parts]
        return [
            self.with_changes({"first_history": start, "histories": stop - start, "listed_histories": listed[part]})
            for part, (start, stop) in enumerate(pairwise(edges))
        ]

    @staticmethod
    def merge(scans: Sequence[Measurement]) -> Measurement:
        """Pool scans of one scanner and phantom. Photon noise is drawn anew, from the first one's seed."""
        pooled = [scan.transport for scan in scans if isinstance(scan, Measurement) and scan.transport is not None]
        if not pooled or len(pooled) < len(scans):
            raise DataError("merge needs a list of one or more scans made by twin.MonteCarlo.")
        free = {"histories": None, "precision": None, "first_history": 0, "listed_histories": 0, "progress": None}
        first = scans[0]
        for scan in scans:
            for part, one, other in (
                ("scanner", scan.scanner, first.scanner),
                ("phantom", scan.phantom, first.phantom),
                ("engine settings", scan.engine.with_changes(free), first.engine.with_changes(free)),
            ):
                if one != other:
                    raise DataError(f"These scans differ in their {part}, so they cannot be merged.")
        runs = np.concatenate([each.runs for each in pooled])
        for (seed, start, count), (next_seed, next_start, _) in pairwise(sorted(runs.tolist())):
            if seed == next_seed and next_start < start + count:
                raise DataError(
                    "Two of these scans followed the same histories. Use MonteCarlo.split, or different seeds."
                )
        estimates = pooled[0].estimates
        for each in pooled[1:]:
            estimates = estimates.merged(each.estimates)
        transport = attrs.evolve(pooled[0], estimates=estimates, runs=runs)
        engine = first.engine.with_changes({"histories": min(transport.histories, _MOST_HISTORIES), "precision": None})
        return engine._measurement(first.scanner, transport, dict(first.air), first.seed)

    def _acquire(self, scanner: Rig, phantom: Phantom, seed: int) -> Measurement:
        exposures = len(scanner.exposures.beam)
        most = self.histories or (_PATIENCE if self.precision else max(_USUAL_HISTORIES, 100 * exposures))
        if most < 2 * exposures:
            raise SettingError(f"{most:,} histories are too few for {exposures:,} exposures. Each needs at least two.")
        make = partial(
            Simulation,
            scanner,
            phantom,
            seed,
            max_scatters=self.max_scatters,
            doppler=self.doppler,
            reduce_variance=self.variance_reduction,
            pixel_samples=self.pixel_samples,
            dose_grid=self.dose_grid,
        )
        simulation = make(aim=self._may_aim(scanner))
        if self.aim is None and simulation.aiming and simulation.aiming.gain() < _WORTH_AIMING:
            simulation = make(aim=False)
        estimates = self._simulate(simulation, most)
        done = int(estimates.histories.sum())
        air = _add_direct_photons(scanner, phantom, estimates if self.variance_reduction else None)
        lists = {}
        if self.listed_histories:
            lists = _photon_lists(simulation, simulation.events(self.first_history, min(self.listed_histories, done)))
        runs = np.array([(seed, self.first_history, done)])
        transport = Transport(
            rig=scanner, phantom=phantom, estimates=estimates, runs=runs, dose_grid=self.dose_grid, **lists
        )
        return self._measurement(scanner, transport, air, seed)

    def _simulate(self, simulation: Simulation, most: int) -> Estimates:
        """All histories at once; or, for a precision, rounds whose sizes follow from the error so far."""
        estimates, done = None, 0
        least = 2 * len(simulation.rig.exposures.beam)
        wanted = most if self.precision is None else min(most, max(10_000, 10 * least))
        while True:
            wanted = most if most - wanted < least else wanted
            with progress_bar("Monte Carlo", wanted - done, self.progress) as report:
                more = simulation.run(self.first_history + done, wanted - done, report)
            estimates, done = more if estimates is None else estimates.merged(more), wanted
            if self.precision is None:
                return estimates
            error = estimates.relative_error(simulation.rig, silence_counts=done < _USUAL_HISTORIES)
            if error <= self.precision:
                return estimates
            if done == most:
                warn(f"After {done:,} histories the relative error is {error:.2g}, not {self.precision:g}. Allow more.")
                return estimates
            wanted = min(most, done + max(least, int(done * np.clip(1.1 * (error / self.precision) ** 2 - 1, 0.2, 9))))

    def _measurement(self, scanner: Rig, transport: Transport, air: dict[str, xr.DataArray], seed: int) -> Measurement:
        counts = {}
        # Where aimed histories pass a detector by, its signal is the direct beam, which has no error.
        judged = read_for_scatter(scanner) if self._may_aim(scanner) else [True] * len(scanner.detectors)
        for index, detector in enumerate(scanner.detectors):
            name = detector.name
            counts[name] = transport.readings(name, self._random(seed, index))
            if not transport.estimates.of(scanner, name)[0].any():
                warn(
                    f"No photon was counted by detector {name!r}. Check its place, normal, collimator and energy bins, "
                    "or follow more histories."
                )
            elif self.noise and judged[index] and (excess := transport.variance_over_noise(name)) > 1:
                warn(
                    f"In detector {name!r} the simulation's own error is {excess**0.5:.2g} times the photon noise. "
                    f"About {transport.histories * excess:.1g} histories would make them equal."
                )
        return Measurement(
            scanner=scanner,
            counts=counts,
            air=air,
            noisy=self.noise,
            phantom=transport.phantom,
            engine=self,
            seed=seed,
            transport=transport,
        )


def _add_direct_photons(scanner: Rig, phantom: Phantom, estimates: Estimates | None) -> dict[str, xr.DataArray]:
    """Direct photons need no chance, and ray tracing gives them without noise. Returns the air scans."""
    air = {}
    for detector in scanner.detectors:
        model, channels = DirectPhotons(scanner, detector, [phantom]), detector.chain.channel_count
        for _, blocks in scanner.shots_by_pattern(detector) if estimates is not None else ():
            for some in (some for shots in blocks for some in scanner.shots.exposures[shots].T):
                if estimates is not None and model.lights(scanner.exposures.beam[some[0]]):
                    (means, _, further), tallies = estimates.of(scanner, detector.name), model.tallies(some)[0]
                    means[some, 0] = tallies[..., :channels]
                    further[some] += tallies[..., channels:]
        air[detector.name] = by_beam(scanner, detector.name, model.air_readings())
    return air


def _photon_lists(simulation: Simulation, events: Array) -> dict[str, xr.Dataset]:
    rig, table = simulation.rig, simulation.world.pixels
    history, event, pixel, kind = events[:, [0, 1, 7, 8]].astype(np.int64).T
    columns = {"history": (history, ""), "exposure": (history % len(rig.exposures.beam), "")}
    columns |= {dim: (events[:, 2 + axis], "mm") for axis, dim in enumerate("xyz")}
    columns |= {"energy": (events[:, 5], "keV"), "weight": (events[:, 6], "photons")}
    detector, detected = table.detector[pixel], event == DETECTION
    of_photons = {
        "detector": (np.array([each.name for each in rig.detectors])[detector], ""),
        "pixel": (pixel - table.layout[detector, FIRST_PIXEL], ""),
        "kind": (np.array(kinds_of(rig))[kind], ""),
    }

    def listed(dim: str, rows: Array, more: dict[str, tuple[Array, str]]) -> xr.Dataset:
        return xr.Dataset(
            {name: (dim, values[rows], {"units": unit}) for name, (values, unit) in (columns | more).items()}
        )

    return {
        "photons": listed("photon", detected, of_photons),
        "tracks": listed("vertex", ~detected, {"event": (np.array(EVENTS)[event], "")}),
    }
