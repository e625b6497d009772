"""Running histories on all cores, and turning their sums into estimates."""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np

from twin.base import frames
from twin.base.arrays import Array
from twin.base.kernels import map_threads
from twin.base.limits import require_memory
from twin.engines.monte_carlo import _collisions, _detection, _emission, _flight, _transport
from twin.engines.monte_carlo._detection import IN_CHANNELS, IN_FURTHER, Scores
from twin.engines.monte_carlo._state import PHOTON, Bank, Rules, Scratch, World
from twin.engines.monte_carlo._transport import DOSE_UNIT
from twin.hardware.rig import Rig
from twin.physics.tables import interaction_tables
from twin.scene._solids import workspace
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom
from twin.transport import KINDS, LEDGER, Estimates

_SINGLE_PRECISION_FROM = 2**24  # numbers in the tallies
_BANK = 128  # photons that plain transport follows at a time
_Workplace = tuple[Bank, Scores, Scratch]


class _Sums(NamedTuple):
    sums: Array
    squares: Array
    further: Array
    ledgers: Array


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
            _flight.blocks(phantom),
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
        workplaces: dict[int, _Workplace] = {}

        def pieces() -> Iterator[tuple[int, int, int]]:
            for exposure, count in enumerate(counts):
                for done in range(0, count, self._piece):
                    yield exposure, done, min(self._piece, count - done)

        def work(piece: tuple[int, int, int]) -> _Sums:
            exposure, done, count = piece
            if threading.get_ident() not in workplaces:
                workplaces[threading.get_ident()] = self._workplace(self.dose_grid, 0)
            scale = each[exposure] / each.max() / DOSE_UNIT
            return self._follow(
                exposure, starts[exposure] + done * len(counts), count, scale, workplaces[threading.get_ident()]
            )

        finished = 0
        with closing(map_threads(work, pieces())) as results:
            for (exposure, done, count), result in zip(pieces(), results, strict=True):
                if done == 0:
                    whole = result
                else:
                    for total, part in zip(whole, result, strict=True):
                        total += part
                report(finished := finished + count)
                if done + count == counts[exposure]:
                    sums, number, weight = whole.sums, counts[exposure], each[exposure]
                    means[exposure], further[exposure] = sums * weight, whole.further * weight
                    errors[exposure] = (
                        _error_of_sum(np.vstack([sums, sums.sum(axis=0)]), whole.squares, number) * weight
                    )
                    ledger[:, exposure] = (
                        whole.ledgers[0] * weight,
                        _error_of_sum(whole.ledgers[0], whole.ledgers[1], number) * weight,
                    )
        dose = sum(scratch.dose for _, _, scratch in workplaces.values()) * (DOSE_UNIT * each.max())
        return Estimates(counts, means, errors, further, ledger[0], ledger[1], dose)

    def events(self, first: int, histories: int) -> Array:
        """Rows as in `Scratch.events`, in the phantom's frame, with weights in photons."""
        starts, counts = self._shares(first, histories)
        bank, scores, scratch = self._workplace(None, 4096)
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
            rows[:, 2:5] = frames.moved(self.rig.exposures.poses[exposure], rows[:, 2:5])
            rows[:, 6] *= self._photons[exposure] / counts[exposure]
            listed.append(rows)
        return np.concatenate(listed)

    def _workplace(self, grid: Grid | None, events: int) -> _Workplace:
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
            np.zeros(max(detector.response.channel_count for detector in self.rig.detectors)),
            np.zeros(grid.counts_xyz[::-1] if grid else (0, 0, 0), np.int64),
            np.empty((events, 9)),
            np.zeros(2, int),
        )
        pending = np.zeros((len(KINDS), self._readings))
        scores = Scores(nothing, nothing, nothing, pending, np.zeros(pixels + 1, int), np.zeros((pixels, 3), int))
        return bank, scores, scratch

    def _follow(self, exposure: int, first: int, count: int, dose_scale: float, workplace: _Workplace) -> _Sums:
        bank, scores, scratch = workplace
        pose, solids, to_dose = self.rig.exposures.poses[exposure], self.phantom.solids, np.zeros((1, 3, 4))
        if (grid := self.dose_grid) is not None:
            to_voxels = frames.poses(np.diag(1 / grid.spacing_xyz), 0.5 - grid.first_xyz / grid.spacing_xyz)
            to_dose[0] = frames.chained(to_voxels, pose)
        result = _Sums(
            np.zeros((len(KINDS), self._readings)),
            np.zeros((len(KINDS) + 1, self._readings)),
            np.zeros(self._further),
            np.zeros((2, bank.ledger.shape[1])),
        )
        scores = scores._replace(sums=result.sums, squares=result.squares, further=result.further)
        moved = solids._replace(to_unit=frames.chained(solids.to_unit, pose))
        beam = self.rig.exposures.beam[exposure]
        _transport.run(
            self.world,
            moved,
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
