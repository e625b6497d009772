"""Running histories on all cores, and turning their sums into estimates."""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from twin.base import frames
from twin.base.arrays import Array
from twin.base.cluster import Cluster, chosen_cluster
from twin.base.kernels import map_threads
from twin.base.limits import require_memory
from twin.data.tallies import KINDS, LEDGER, Estimates
from twin.engines.monte_carlo import _blocks, _collisions, _detection, _emission, _histories
from twin.engines.monte_carlo._detection import IN_CHANNELS, IN_FURTHER, Scores
from twin.engines.monte_carlo._histories import DOSE_UNIT
from twin.engines.monte_carlo._state import PHOTON, Bank, Rules, Scratch, World
from twin.hardware.rig import Rig
from twin.physics.tables import interaction_tables
from twin.scene._solids import workspace
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom

_SINGLE_PRECISION_FROM = 2**24  # numbers in the tallies
_BANK = 128  # photons that plain transport follows at a time
_PIECES = 32  # in a batch
_LARGE_RUN = 10**9  # histories, from which a run starts local workers unasked
_Workplace = tuple[Bank, Scores, Scratch]


class _Sums(NamedTuple):
    sums: Array
    squares: Array
    further: Array
    ledgers: Array


class _Batch(NamedTuple):
    """Histories of one exposure. They are summed first, so that the order of sums is the same wherever they run."""

    exposure: int
    first: int
    histories: int
    dose_scale: float


def _added(parts: Iterator[_Sums]) -> _Sums:
    whole = _Sums(*(np.require(each, requirements="W") for each in next(parts)))
    for part in parts:
        for total, more in zip(whole, part, strict=True):
            total += more
    return whole


class Simulation:
    """One scanner, phantom and seed. History h belongs to exposure h modulo the number of exposures."""

    def __init__(
        self,
        rig: Rig,
        phantom: Phantom,
        seed: int,
        *,
        max_scatters: int | None,
        doppler: bool,
        reduce_variance: bool,
        pixel_samples: int | None,
        dose_grid: Grid | None,
    ) -> None:
        self.rig, self.phantom, self.dose_grid = rig, phantom, dose_grid
        self._dose_shape = tuple(dose_grid.counts_xyz[::-1]) if dose_grid else (0, 0, 0)
        self._settings: dict[str, Any] = {
            "seed": seed,
            "max_scatters": max_scatters,
            "doppler": doppler,
            "reduce_variance": reduce_variance,
            "pixel_samples": pixel_samples,
            "dose_grid": dose_grid,
        }
        highest = max(float(source.spectrum.energies[-1]) for source in rig.sources)
        materials, count = (rig.medium, *phantom.materials), len(rig.exposures.beam)
        rules = Rules(
            seed,
            count,
            -1 if max_scatters is None else max_scatters,
            doppler,
            reduce_variance,
            *rig.enclosing_ball(phantom.bounds),
        )
        self.world = World(
            rules,
            tables := interaction_tables(materials, highest),
            _collisions.atom_tables(materials, tables, highest),
            _emission.emitters(rig),
            _blocks.blocks(phantom),
            _detection.pixels(rig, highest, pixel_samples),
        )
        self._readings, self._further = self.world.pixels.layout[-1, [IN_CHANNELS, IN_FURTHER]]
        numbers = count * (11 * self._readings + self._further)
        self._kind = np.float32 if numbers > _SINGLE_PRECISION_FROM else np.float64
        require_memory(
            6.0 * numbers + 1000.0 * self._readings, "The tallies", "Use fewer views, pixels or energy bins."
        )
        self._clear = _clear_of_pixels(rig, phantom)
        self._photons = np.array([source.emitted_photons for source in rig.sources])[rig.exposures.source]
        # A piece of work takes well under a second, so Ctrl-C is prompt. Its size must not depend on the threads.
        tried = sum(
            -(-detector.layout.count // stride)
            for detector, stride in zip(rig.detectors, self.world.pixels.stride, strict=True)
        )
        cost = (2 + len(phantom.shapes) + phantom.solids.voxel_counts.sum() / 30) * (
            2 + tried if reduce_variance else 1
        )
        self._piece = int(np.clip(2**21 / cost, 64, 2**16))

    def _shares(self, first: int, histories: int) -> tuple[Array, Array]:
        """For each exposure, its first history among those asked for, and how many it has."""
        count = len(self._photons)
        starts = first + (np.arange(count) - first) % count
        return starts, np.maximum(-((starts - first - histories) // count), 0)

    def run(self, first: int, histories: int, report: Callable[[float], None]) -> Estimates:
        starts, counts = self._shares(first, histories)
        each = self._photons / counts  # the photons that one history stands for
        shape, entries = (len(counts), len(KINDS), self._readings), len(LEDGER) + len(self.phantom.shapes)
        means, errors = np.empty(shape, self._kind), np.empty((shape[0], shape[1] + 1, shape[2]), self._kind)
        further, ledger = np.empty((len(counts), self._further), self._kind), np.empty((2, len(counts), entries))
        dose = np.zeros(self._dose_shape, np.int64)

        def batches() -> Iterator[_Batch]:
            for exposure, count in enumerate(counts.tolist()):
                scale = each[exposure] / each.max() / DOSE_UNIT
                for done in range(0, count, size := _PIECES * self._piece):
                    yield _Batch(exposure, starts[exposure] + done * len(counts), min(size, count - done), scale)

        with chosen_cluster(needed=histories >= _LARGE_RUN) as cluster:
            if cluster.is_this_process:
                results = self._sums(batches(), dose, report)
            else:
                results = self._sums_from(cluster, batches(), dose, report)
            with closing(results):
                for exposure, group in groupby(zip(batches(), results, strict=True), lambda pair: pair[0].exposure):
                    whole, number, weight = _added(sums for _, sums in group), counts[exposure], each[exposure]
                    means[exposure], further[exposure] = whole.sums * weight, whole.further * weight
                    with_total = np.vstack([whole.sums, whole.sums.sum(axis=0)])
                    errors[exposure] = _error_of_sum(with_total, whole.squares, number) * weight
                    ledger[0, exposure] = whole.ledgers[0] * weight
                    ledger[1, exposure] = _error_of_sum(whole.ledgers[0], whole.ledgers[1], number) * weight
        return Estimates(counts, means, errors, further, ledger[0], ledger[1], dose * (DOSE_UNIT * each.max()))

    def _sums(
        self, batches: Iterable[_Batch], dose: Array, report: Callable[[float], None]
    ) -> Generator[_Sums, None, None]:
        """Each batch's sums, from this process's threads. At the end their energy is added to `dose`."""
        workplaces: dict[int, _Workplace] = {}
        finished = 0

        def pieces() -> Iterator[tuple[_Batch, int]]:
            return ((batch, done) for batch in batches for done in range(0, batch.histories, self._piece))

        def work(piece: tuple[_Batch, int]) -> tuple[_Batch, int, _Sums]:
            batch, done = piece
            if (thread := threading.get_ident()) not in workplaces:
                workplaces[thread] = self._workplace(self._dose_shape, 0)
            first, count = batch.first + done * len(self._photons), min(self._piece, batch.histories - done)
            return batch, count, self._follow(batch.exposure, first, count, batch.dose_scale, workplaces[thread])

        def counted(results: Iterable[tuple[_Batch, int, _Sums]]) -> Iterator[_Sums]:
            nonlocal finished
            for _, count, sums in results:
                report(finished := finished + count)
                yield sums

        with closing(map_threads(work, pieces())) as results:
            for _, group in groupby(results, lambda result: result[0]):
                yield _added(counted(group))
        for _, _, scratch in workplaces.values():
            dose += scratch.dose

    def _sums_from(
        self, cluster: Cluster, batches: Iterable[_Batch], dose: Array, report: Callable[[float], None]
    ) -> Generator[_Sums, None, None]:
        """The same to the last bit, from Dask workers."""

        def jobs() -> Iterator[list[_Batch]]:
            job: list[_Batch] = []
            for batch in batches:
                job.append(batch)
                if len(job) == _PIECES or sum(each.histories for each in job) >= _PIECES * self._piece:
                    yield job
                    job = []
            yield job

        remote, finished = cluster.submit(Simulation, self.rig, self.phantom, **self._settings), 0
        for sums, energy, histories in cluster.in_order(Simulation._job, jobs(), remote):
            dose += energy
            report(finished := finished + histories)
            yield from sums

    def _job(self, batches: list[_Batch]) -> tuple[list[_Sums], Array, int]:
        dose = np.zeros(self._dose_shape, np.int64)
        return list(self._sums(batches, dose, lambda done: None)), dose, sum(each.histories for each in batches)

    def events(self, first: int, histories: int) -> Array:
        """Rows as in `Scratch.events`, in the phantom's frame, with weights in photons."""
        starts, counts = self._shares(first, histories)
        bank, scores, scratch = self._workplace((0, 0, 0), 4096)
        listed = []
        for exposure in np.flatnonzero(counts).tolist():
            while True:
                scratch.event_count[0] = 0
                self._follow(exposure, starts[exposure], counts[exposure], 0.0, (bank, scores, scratch))
                if (needed := scratch.event_count[0]) <= len(scratch.events):
                    break
                require_memory(300.0 * needed * len(counts), "The photon lists", "List fewer histories.")
                scratch = scratch._replace(events=np.empty((2 * needed, 9)))
            rows = scratch.events[:needed].copy()
            rows[:, 2:5] = self.rig.to_phantom(exposure, rows[:, 2:5])
            rows[:, 6] *= self._photons[exposure] / counts[exposure]
            listed.append(rows)
        return np.concatenate(listed)

    def _workplace(self, dose_shape: tuple[int, ...], events: int) -> _Workplace:
        pixels, nothing = len(self.world.pixels.detector), np.empty((0, 0))
        slots = 1 if events or self.world.rules.reduce_variance else _BANK
        ledger = np.zeros((slots, len(LEDGER) + len(self.phantom.shapes)))
        bank = Bank(np.zeros(slots, PHOTON), np.zeros(slots, np.uint32), np.zeros(slots, np.uint32), ledger)
        ends, owner = workspace(self.phantom.solids)
        scratch = Scratch(
            ends,
            owner,
            np.empty(len(self.phantom.materials) + 1),
            np.empty(pixels, int),
            np.zeros(max(detector.chain.channel_count for detector in self.rig.detectors)),
            np.zeros(dose_shape, np.int64),
            np.empty((events, 9)),
            np.zeros(2, int),
        )
        pending = np.zeros((len(KINDS), self._readings))
        scores = Scores(nothing, nothing, nothing, pending, np.zeros(pixels + 1, int), np.zeros((pixels, 3), int))
        return bank, scores, scratch

    def _follow(self, exposure: int, first: int, count: int, dose_scale: float, workplace: _Workplace) -> _Sums:
        bank, scores, scratch = workplace
        to_dose = np.zeros((1, 3, 4))
        if (grid := self.dose_grid) is not None:
            to_dose[0] = frames.chained(grid.to_voxels, self.rig.exposures.poses[exposure])
        result = _Sums(
            np.zeros((len(KINDS), self._readings)),
            np.zeros((len(KINDS) + 1, self._readings)),
            np.zeros(self._further),
            np.zeros((2, bank.ledger.shape[1])),
        )
        scores = scores._replace(sums=result.sums, squares=result.squares, further=result.further)
        beam = self.rig.exposures.beam[exposure]
        _histories.run(
            self.world,
            self.rig.placed(self.phantom, exposure),
            int(beam),
            int(first),
            int(count),
            self._clear[exposure],
            to_dose,
            float(dose_scale),
            bank,
            scores,
            result.ledgers,
            scratch,
        )
        return result


def _clear_of_pixels(rig: Rig, phantom: Phantom) -> list[bool]:
    """For each exposure, whether every pixel lies outside the box round the phantom. Groups of pixels go together."""
    (low, high), poses, clear = phantom.bounds, rig.exposures.poses, np.ones(len(rig.exposures.beam), bool)
    for detector in rig.detectors:
        centers, across, upward = detector.layout.pixels
        for group in np.array_split(np.arange(len(centers)), min(len(centers), 32)):
            reach = (np.abs(across[group]) + np.abs(upward[group])) / 2
            corners = (centers[group] - reach).min(axis=0), (centers[group] + reach).max(axis=0)
            middle, half = (
                frames.moved(poses, np.mean(corners, axis=0)),
                np.abs(poses[..., :3]) @ (corners[1] - corners[0]) / 2,
            )
            clear &= ((middle - half > high) | (middle + half < low)).any(axis=1)
    return clear.tolist()


def _error_of_sum(sums: Array, squares: Array, count: int) -> Array:
    return np.sqrt(np.maximum(squares - sums**2 / count, 0) * count / (count - 1))
