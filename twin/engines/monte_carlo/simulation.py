"""Running histories on all cores, and turning their sums into estimates."""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from twin.base import frames
from twin.base.arrays import Array, ratio
from twin.base.cluster import Cluster, chosen_cluster
from twin.base.kernels import map_threads
from twin.base.limits import require_memory
from twin.data.tallies import LEDGER, Estimates, kinds_of
from twin.engines.monte_carlo import _blocks, _collisions, _detection, _emission, _histories, _layers
from twin.engines.monte_carlo._detection import CHANNEL_LANES, FIRST_PIXEL, IN_CHANNELS, IN_FURTHER
from twin.engines.monte_carlo._estimators import Queue
from twin.engines.monte_carlo._ledger import DOSE_UNIT
from twin.engines.monte_carlo._random import LANES
from twin.engines.monte_carlo._state import RECORD, RECORDS, SLOTS, Bank, Rules, Scratch, World
from twin.engines.monte_carlo._tallies import Scores
from twin.engines.monte_carlo.aiming import Aiming
from twin.hardware.rig import Rig
from twin.physics.tables import leave_out_straight_on
from twin.scene._solids import workspace
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom

_SINGLE_PRECISION_FROM = 2**24  # numbers in the tallies
_INSTANTS = 64  # of an exposure in which the phantom moves on; a power of two
# Where scoring is most of the cost, it goes to the first collisions, whose peaks and rings make most of the noise.
_MANY_PIXELS, _LATER_SHARE = 16, 0.4
_TRACED_IF_AIMED = 30  # about, of a collision's pixels: the others are too faint
_PIECES = 32  # in a batch
_LARGE_RUN = 10**9  # histories, from which a run starts local workers unasked
_Workplace = tuple[Bank, Queue, Scores, Scratch]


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
        pixels: Sequence[Array] | None = None,
        aim: bool = False,
    ) -> None:
        """pixels: some of each detector's, for `sample`. The phantom then has no scatter through no angle."""
        self.rig, self.phantom, self.dose_grid = rig, phantom, dose_grid
        self._dose_shape = tuple(dose_grid.counts_xyz[::-1]) if dose_grid else (0, 0, 0)
        self._settings: dict[str, Any] = {
            "seed": seed,
            "max_scatters": max_scatters,
            "doppler": doppler,
            "reduce_variance": reduce_variance,
            "pixel_samples": pixel_samples,
            "dose_grid": dose_grid,
            "aim": aim,
        }
        highest = max(float(source.spectrum.energies[-1]) for source in rig.sources)
        self.matter, self._kinds, count = rig.matter(phantom), len(kinds_of(rig)), len(rig.exposures.beam)
        self._entries = len(LEDGER) + len(phantom.shapes) + bool(self.matter.fixed)
        self._instants = _instants(_INSTANTS if rig.moves_on else 1)
        read = read_for_scatter(rig) if aim else None
        table = _detection.pixels(rig, highest, pixel_samples, pixels, read)
        self._scored = scored = int((-(-np.diff(table.layout[:, FIRST_PIXEL]) // table.stride)).sum())
        rules = Rules(
            seed,
            count * len(self._instants),
            self.matter.moving.start,
            len(phantom.shapes),
            -1 if max_scatters is None else max_scatters,
            doppler,
            reduce_variance,
            _LATER_SHARE if scored >= _MANY_PIXELS else 1.0,
            *rig.enclosing_ball(phantom.bounds),
        )
        tables = self.matter.tables(highest)
        if pixels is not None:
            leave_out_straight_on(tables.sections[1 : self.matter.first_fixed_material])
        self.world = World(
            rules,
            tables,
            _collisions.atom_tables(self.matter.materials, tables, highest),
            _emission.emitters(rig),
            blocks := _blocks.blocks(self.matter),
            _layers.layers(self.matter.solids, blocks),
            table,
        )
        self.aiming = None if read is None else Aiming(rig, self.matter, self.world, read)
        self._readings, self._further = self.world.pixels.layout[-1, [IN_CHANNELS, IN_FURTHER]]
        numbers = (count if pixels is None else 1) * (11 * self._readings + self._further)
        self._kind = np.float32 if numbers > _SINGLE_PRECISION_FROM else np.float64
        require_memory(
            6.0 * numbers + 1000.0 * self._readings, "The tallies", "Use fewer views, pixels or energy bins."
        )
        self._workplaces: dict[int, _Workplace] = {}
        self._photons = np.array([source.emitted_photons for source in rig.sources])[rig.exposures.source]
        # A piece of work takes well under a second, so Ctrl-C is prompt. Its size must not depend on the threads.
        solids = self.matter.solids
        shapes = min(len(solids.kind), 30) + 10 * bool(len(solids.trees.corners))
        cost = (2 + shapes + (solids.voxel_counts.sum() - 3 * max(len(solids.kind) - 30, 0)) / 30) * (
            2 + min(scored, _TRACED_IF_AIMED if aim else scored) if reduce_variance else 1
        )
        self._piece = int(np.clip(2**22 / cost, 64, 2**16))

    def _shares(self, first: int, histories: int) -> tuple[Array, Array]:
        """For each exposure, its first history among those asked for, and how many it has."""
        count = len(self._photons)
        starts = first + (np.arange(count) - first) % count
        return starts, np.maximum(-((starts - first - histories) // count), 0)

    def run(self, first: int, histories: int, report: Callable[[float], None]) -> Estimates:
        starts, counts = self._shares(first, histories)
        each = self._photons / counts  # the photons that one history stands for
        shape, entries = (len(counts), self._kinds, self._readings), self._entries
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
        for *_, scratch in workplaces.values():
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

    def sample(
        self, exposures: Array, first: int, histories: int, first_kinds: Sequence[int] | None = None
    ) -> list[Array]:
        """Each detector's tallies of scatter as (exposures, pixels, columns). All have the same histories.

        first_kinds: for each detector, the first kind of tally that counts.
        """
        count, layout = len(self._photons), self.world.pixels.layout
        pieces = [(at, done) for at in range(len(exposures)) for done in range(0, histories, self._piece)]

        def work(piece: tuple[int, int]) -> _Sums:
            if (thread := threading.get_ident()) not in self._workplaces:
                self._workplaces[thread] = self._workplace((0, 0, 0), 0)
            own = min(self._piece, histories - piece[1])
            return self._follow(
                int(exposures[piece[0]]), (first + piece[1]) * count, own, 0.0, self._workplaces[thread]
            )

        counted = np.arange(self._kinds)[:, None] >= np.repeat(
            first_kinds or 0, np.diff(layout[:, IN_CHANNELS]) if first_kinds else 1
        )
        some, every = np.zeros((2, len(exposures), self._readings))
        further = np.zeros((len(exposures), self._further))
        with closing(map_threads(work, pieces)) as results:
            for (at, _), sums in zip(pieces, results, strict=True):
                some[at] += sums.sums.sum(axis=0, where=counted)
                every[at] += sums.sums.sum(axis=0)
                further[at] += sums.further
        found = []
        for start, stop in pairwise(layout):
            own, whole, more = (
                each[:, start[column] : stop[column]].reshape(
                    len(exposures), stop[FIRST_PIXEL] - start[FIRST_PIXEL], -1
                )
                for each, column in ((some, IN_CHANNELS), (every, IN_CHANNELS), (further, IN_FURTHER))
            )
            # The further columns are not kept by kind, so they are shared out like the pixel's reading.
            left_out = ratio((whole - own).sum(axis=2), whole.sum(axis=2))[..., None]
            found.append(np.dstack([own, more * (1 - left_out)]) * (self._photons[exposures, None, None] / histories))
        return found

    def events(self, first: int, histories: int) -> Array:
        """Rows as in `Scratch.events`, in the phantom's frame, with weights in photons."""
        starts, counts = self._shares(first, histories)
        bank, queue, scores, scratch = self._workplace((0, 0, 0), 4096)
        listed = []
        for exposure in np.flatnonzero(counts).tolist():
            while True:
                scratch.event_count[0] = 0
                self._follow(exposure, starts[exposure], counts[exposure], 0.0, (bank, queue, scores, scratch))
                if (needed := scratch.event_count[0]) <= len(scratch.events):
                    break
                require_memory(300.0 * needed * len(counts), "The photon lists", "List fewer histories.")
                scratch = scratch._replace(events=np.empty((2 * needed, 9)))
            rows = scratch.events[np.argsort(scratch.events[:needed, 0], kind="stable")]
            instants = rows[:, 0].astype(np.int64) // len(counts) % len(self._instants)
            rows[:, 2:5] = frames.moved(self._poses(exposure)[instants], rows[:, 2:5])
            rows[:, 6] *= self._photons[exposure] / counts[exposure]
            listed.append(rows)
        return np.concatenate(listed)

    def _workplace(self, dose_shape: tuple[int, ...], events: int) -> _Workplace:
        pixels, materials = len(self.world.pixels.detector), len(self.matter.materials)
        scratch = Scratch(
            workspace(self.matter.solids),
            np.empty(materials),
            np.empty(2 * LANES * (_layers.MOST_LAYERS + 1)),
            np.empty(_layers.MOST_LAYERS + 1, np.int64),
            np.zeros((SLOTS, self._entries)),
            np.zeros(SLOTS * self._entries + 2, np.int64),
            np.zeros(RECORDS, RECORD),
            np.array([-1] * SLOTS + [0], np.int64),
            np.zeros(dose_shape, np.int64),
            np.empty((events, 9)),
            np.array([0, 0, self.world.rules.stride], np.int64),
        )
        channels = max(detector.chain.channel_count for detector in self.rig.detectors)
        scores = Scores.empty(pixels, self._scored, self._kinds, channels)
        return Bank.empty(), Queue.empty(materials, pixels), scores, scratch

    def _poses(self, exposure: int) -> Array:
        """At each instant. An exposure's histories take the instants in turn."""
        if len(self._instants) == 1:
            return self.rig.exposures.poses[[exposure]]
        return self.rig.schedule.poses(exposure, self._instants)

    def _follow(self, exposure: int, first: int, count: int, dose_scale: float, workplace: _Workplace) -> _Sums:
        bank, queue, scores, scratch = workplace
        sums, squares = (np.zeros((kinds, self._readings + CHANNEL_LANES)) for kinds in (self._kinds, self._kinds + 1))
        scores, ledgers = (
            scores._replace(sums=sums, squares=squares, further=np.zeros(self._further + CHANNEL_LANES)),
            np.zeros((2, self._entries)),
        )
        beam, poses, exposures = int(self.rig.exposures.beam[exposure]), self._poses(exposure), len(self._photons)
        to_dose = 0 * poses if self.dose_grid is None else frames.chained(self.dose_grid.to_voxels, poses)
        world = self.world if self.aiming is None else self.aiming.world(exposure)
        for done in range(min(count, len(poses))):
            instant = (first // exposures + done) % len(poses)
            solids = self.matter.placed(poses[instant])
            own, start = int(-(-(count - done) // len(poses))), int(first + done * exposures)
            arguments = beam, start, own, to_dose[[instant]], float(dose_scale), bank, queue, scores, ledgers, scratch
            _histories.run(world, solids, *arguments)
        squares[-1] += squares[:-1].sum(axis=0)
        return _Sums(sums[:, :-CHANNEL_LANES], squares[:, :-CHANNEL_LANES], scores.further[:-CHANNEL_LANES], ledgers)


def read_for_scatter(rig: Rig) -> list[bool]:
    """The detectors whose scatter is the signal; all, in a scanner to which it is a nuisance."""
    read = [bool(rig.purpose.reads_scatter(detector)) for detector in rig.detectors]
    return read if any(read) else [True] * len(read)


def _instants(count: int) -> Array:
    """From −½ to ½, in an order in which any run of them is evenly spread: that of their bits reversed."""
    order = np.arange(count).reshape([2] * (count.bit_length() - 1)).T.ravel()
    return (order + 0.5) / count - 0.5


def _error_of_sum(sums: Array, squares: Array, count: int) -> Array:
    return np.sqrt(np.maximum(squares - sums**2 / count, 0) * count / (count - 1))
