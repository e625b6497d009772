"""Scoring a bank's records at the pixels, history by history.

A photon that crosses a pixel is scored there. With variance reduction each collision is also scored at a sample of
pixels, by its chance of getting there (next-event estimation). The two estimates share each path by the balance
heuristic, which bounds the variance both for tiny pixels and for collisions right in front of large ones.

A collision first tries its pixels, one in each lane. The paths that their collimators leave open wait in a queue, from
which they are traced and weighed, again one in each lane.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import helper, index, inline
from twin.base.simd import Lanes
from twin.engines.monte_carlo import _detection, _layers, _tallies
from twin.engines.monte_carlo._collisions import Atoms, compton_energies, compton_shapes, k_line, rate_of, row_of
from twin.engines.monte_carlo._detection import FACE, FIRST_PIXEL, PixelTable
from twin.engines.monte_carlo._layers import INTRICATE
from twin.engines.monte_carlo._random import (
    LANES,
    WIDTH,
    branch_stream,
    dot,
    double,
    doubles,
    mixed,
    plus,
    row,
    scaled,
    single,
    uniform,
    uniforms,
)
from twin.engines.monte_carlo._state import (
    DETECTION,
    FLYING,
    MULTIPLE,
    PRIMARY,
    ROOM,
    SLOTS,
    Bank,
    Scratch,
    World,
    X,
    fields,
    lanes_of,
    note,
    triple_of,
    triples_of,
)
from twin.engines.monte_carlo._tallies import Scores
from twin.hardware.detectors import _solid_angle
from twin.hardware.detectors._acceptance import LEAKY, accepted_in_lanes
from twin.physics._lookup import (
    COHERENT,
    COHERENT_NORM,
    COMPTON,
    COMPTON_NORM,
    FLUORESCENCE,
    TOTAL,
    Tables,
    at_energy,
    optical_depth,
)
from twin.physics.constants import HC, LOWEST_ENERGY
from twin.scene._solids import Solids, Triple, path_lengths

# The queue's fields. COVERED is the solid angle that a path stands for, and OPEN its collimator's share over the chance
# that it was traced. The last six have one field for each process, which STRENGTH starts with and SCORE ends with.
_U, _, _, _DISTANCE, _VERSINE, _COVERED, _OPEN, _WEIGHT, _ENERGY, _AFTER, _, _, _SCORE, _, _ = fields(15)
_RECORD, _SLOT, _PIXEL, _MATERIAL = fields(4)
_PROCESSES = 3
_DEEPEST = 59.0  # optical depth


class Queue(NamedTuple):
    paths: Bank
    lengths: Array  # (materials, LANES), flat
    found: Array  # pixels
    state: Array  # the paths that wait, and the slot whose history is being scored

    @staticmethod
    def empty(materials: int, pixels: int) -> "Queue":
        return Queue(
            Bank.empty(15, 4),
            np.zeros(materials * LANES, np.float32),
            np.empty(pixels, np.int64),
            np.zeros(2, np.int64),
        )


@helper
def _score_crossings(
    pixels: PixelTable, scores: Scores, found: Array, record: Any, slot: int, events: Array, event_count: Array
) -> None:
    place, heading, energy = (record.x, record.y, record.z), (record.u, record.v, record.w), record.energy
    for pixel in found[
        : _detection.crossed(pixels.boxes, pixels.order, pixels.geometry, place, heading, record.distance, found)
    ]:
        share = _detection.let_through(pixels, pixel, heading, energy)
        distance = _detection.distance_to(pixels.geometry, pixel, place, heading)
        if record.density > 0.0:
            facing = -dot(heading, row(pixels.geometry, pixel, FACE)) * distance
            odds = record.density * _solid_angle.at_spot(facing, distance) * pixels.stride[pixels.detector[pixel]]
            share *= odds / (1.0 + odds)
        if share > 0.0:
            _tallies.score(pixels, scores, pixel, record.kind, heading, energy, record.weight * share)
            if len(events):
                note(
                    events,
                    event_count,
                    slot,
                    DETECTION,
                    plus(place, distance, heading),
                    energy,
                    record.weight * share,
                    pixel,
                    record.kind,
                )


@helper
def _list_direct_photon(
    pixels: PixelTable, sections: Array, solids: Solids, scratch: Scratch, found: Array, record: Any, slot: int
) -> None:
    """With variance reduction the tallies get their direct photons from ray tracing; only photon lists need these."""
    place, heading, energy = (record.x, record.y, record.z), (record.u, record.v, record.w), record.energy
    for pixel in found[
        : _detection.crossed(pixels.boxes, pixels.order, pixels.geometry, place, heading, record.distance, found)
    ]:
        distance = _detection.distance_to(pixels.geometry, pixel, place, heading)
        path_lengths(solids, place, heading, distance, scratch.work, scratch.paths)
        passing = math.exp(-optical_depth(sections, scratch.paths, energy))
        arriving = record.weight * passing * _detection.let_through(pixels, pixel, heading, energy)
        note(
            scratch.events,
            scratch.event_count,
            slot,
            DETECTION,
            plus(place, distance, heading),
            energy,
            arriving,
            pixel,
            PRIMARY,
        )


@inline
def _close_histories(world: World, solids: Solids, stop: int, queue: Queue, scores: Scores, scratch: Scratch) -> None:
    """Those in the slots before `stop`, whose next events have all been scored."""
    pixels = world.pixels
    for slot in range(queue.state[1], stop):
        at, scratch.latest[slot] = scratch.latest[slot], -1
        while at >= 0:
            record = scratch.records[index(at)]
            if record.material < 0 and record.kind == PRIMARY and world.rules.reduce_variance:
                _list_direct_photon(pixels, world.tables.sections, solids, scratch, queue.found, record, slot)
            elif record.material < 0:
                _score_crossings(pixels, scores, queue.found, record, slot, scratch.events, scratch.event_count)
            at = record.before
        _tallies.end_history(pixels, scores)
    queue.state[1] = stop


@inline
def _trace(world: World, solids: Solids, at: int, present: Lanes, queue: Queue, scratch: Scratch) -> None:
    """Set the queue's `lengths` for one vector of its paths."""
    reals, lengths, layers, left = queue.paths.reals, queue.lengths, world.layers, simd.bits(present)
    lengths[:] = 0.0
    if layers.usable:
        length = double(simd.where(present, lanes_of(reals, _DISTANCE, at), 0.0))
        count = _layers.cut(
            layers,
            solids.to_unit,
            triples_of(queue.paths.exact, X, at),
            doubles(triples_of(reals, _U, at)),
            length,
            scratch.chords,
            scratch.met,
        )
        start, left = simd.splat(0.0, length), 0
        while simd.bits(start < length):
            end, _, material, density = _layers.piece(layers, scratch.chords, scratch.met, count, start, length)
            waiting = simd.bits(start < length)
            while waiting:
                own = simd.lane(material, simd.first_lane(waiting))
                alike = material == own
                if own == INTRICATE:
                    left |= waiting & simd.bits(alike)
                else:
                    simd.store(
                        lengths,
                        own * LANES,
                        simd.load(lengths, own * LANES, WIDTH) + simd.where(alike, single(end - start) * density, 0.0),
                    )
                waiting &= ~simd.bits(alike)
            start = end
    while left:
        lane, left = simd.first_lane(left), left & (left - 1)
        own = index(at + lane)
        path_lengths(
            solids,
            triple_of(queue.paths.exact, X, own),
            triple_of(reals, _U, own),
            np.float64(reals[_DISTANCE + own]),
            scratch.work,
            scratch.paths,
        )
        for material_at in range(len(scratch.paths)):
            lengths[material_at * LANES + lane] = scratch.paths[material_at]


@inline
def _passing(atoms: Atoms, lengths: Array, energy: Lanes) -> Lanes:
    depth = simd.splat(0.0, energy)
    for material in range(atoms.first_matter, len(lengths) // LANES):
        length = simd.load(lengths, material * LANES, WIDTH)
        if simd.bits(length > 0.0):
            table_row, within = row_of(atoms, material, energy)
            depth += length * rate_of(atoms, table_row, within, TOTAL)
    return simd.where((depth < _DEEPEST) & (energy >= LOWEST_ENERGY), simd.exponential(-depth), 0.0)


@inline
def _coherent_shapes(tables: Tables, material: Lanes, energy: Lanes, versine: Lanes) -> Lanes:
    cell = simd.converted(simd.sqrt(energy * (1 / HC) * simd.sqrt(0.5 * versine)) / tables.root_step, material)
    profile = single(simd.gather(tables.profile, material * tables.profile.shape[1] + cell))
    return profile * (1.0 - versine + 0.5 * versine * versine)


@inline
def _weigh(world: World, at: int, present: Lanes, queue: Queue) -> None:
    """From each process's strength to its score."""
    reals, atoms, tables = queue.paths.reals, world.atoms, world.tables
    material, energy = (
        simd.where(present, lanes_of(queue.paths.wholes, _MATERIAL, at), 0),
        simd.where(present, lanes_of(reals, _ENERGY, at), 1.0),
    )
    versine = simd.where(present, lanes_of(reals, _VERSINE, at), 0.0)
    after = compton_energies(
        lanes_of(queue.paths.streams, 0, at), atoms, material, energy, versine, present & world.rules.doppler
    )[1]
    simd.store(reals, _AFTER + at, after)
    for process in range(_PROCESSES):
        odds = simd.where(present, lanes_of(reals, _SCORE + process * ROOM, at), 0.0)
        if not simd.bits(odds > 0.0):
            continue
        if process + COMPTON == COMPTON:
            odds *= compton_shapes(atoms, material, energy, versine)
        elif process + COMPTON == COHERENT:
            odds *= _coherent_shapes(tables, material, energy, versine)
        odds *= lanes_of(reals, _COVERED, at)
        passing = _passing(atoms, queue.lengths, simd.where(present, lanes_of(reals, _AFTER + process * ROOM, at), 1.0))
        simd.store(reals, _SCORE + process * ROOM + at, lanes_of(reals, _WEIGHT, at) * odds / (1.0 + odds) * passing)


@helper
def _empty_queue(world: World, solids: Solids, stop: int, queue: Queue, scores: Scores, scratch: Scratch) -> None:
    """Score the paths that wait, and close the histories before the slot `stop`."""
    reals, wholes, pixels, count = queue.paths.reals, queue.paths.wholes, world.pixels, queue.state[0]
    for at in range(0, count, LANES):
        present = simd.numbered(lanes_of(wholes, 0, at)) < count - at
        _trace(world, solids, at, present, queue, scratch)
        _weigh(world, at, present, queue)
    for at in range(count + 1):
        slot = np.int64(wholes[_SLOT + at]) if at < count else stop
        if slot > queue.state[1]:
            _close_histories(world, solids, slot, queue, scores, scratch)
        for process in range(_PROCESSES if at < count else 0):
            arriving, after = reals[_SCORE + process * ROOM + at] * 1.0, reals[_AFTER + process * ROOM + at] * 1.0
            if (
                process
                and 0.0 < arriving < pixels.faint[pixels.detector[index(wholes[_PIXEL + at])]] * reals[_SCORE + at]
            ):
                branch_stream((queue.paths.streams, at), queue.paths.streams[at])
                least = pixels.faint[pixels.detector[index(wholes[_PIXEL + at])]] * reals[_SCORE + at]
                arriving = least if uniform((queue.paths.streams, at)) * least < arriving else 0.0
            if arriving > 0.0:
                pixel, towards, kind = (
                    index(wholes[_PIXEL + at]),
                    triple_of(reals, _U, at),
                    scratch.records[index(wholes[_RECORD + at])].kind,
                )
                plates, kind = pixels.plates[pixels.detector[pixel]], process + COMPTON if kind < 0 else kind
                leaky = plates[0, 0] == LEAKY or plates[1, 0] == LEAKY
                arriving *= _detection.let_through(pixels, pixel, towards, after) if leaky else reals[_OPEN + at]
                _tallies.score(pixels, scores, pixel, kind, towards, after, arriving)
                if len(scratch.events):
                    target = plus(triple_of(queue.paths.exact, X, at), reals[_DISTANCE + at], towards)
                    note(scratch.events, scratch.event_count, slot, DETECTION, target, after, arriving, pixel, kind)
    queue.state[0] = 0


@inline
def _column(table: Array, field: int, at: int) -> tuple[Lanes, Lanes, Lanes]:
    """Three fields of `PixelTable.tried`."""
    step = table.shape[1]
    at += field * step
    return simd.load(table, at, WIDTH), simd.load(table, at + step, WIDTH), simd.load(table, at + 2 * step, WIDTH)


@inline
def _try_pixels(
    world: World,
    detector: int,
    at: int,
    there: Lanes,
    pixel: Lanes,
    spot: tuple[float, float],
    record: Any,
    weight: float,
    strengths: Triple,
    stream: Any,
    paths: Bank,
    to: int,
) -> int:
    """Add to the queue, from `to` on, what varies among the paths to one vector of pixels. Returns their number."""
    pixels, table, reals = world.pixels, world.pixels.tried, paths.reals
    target = plus(plus(_column(table, 0, at), spot[0], _column(table, 3, at)), spot[1], _column(table, 6, at))
    offset = plus(target, -1.0, (record.x, record.y, record.z))
    facing, distance = -dot(offset, _column(table, 9, at)), simd.sqrt(dot(offset, offset))
    nearness, kept = 1.0 / distance, there & (facing > 0.0)
    towards, share = scaled(offset, nearness), simd.splat(1.0, distance)
    for family in range(2):
        plates = pixels.plates[detector, family]
        if plates[0]:
            along, aside = (
                -dot(towards, _column(table, 12 + 6 * family, at)),
                abs(dot(towards, _column(table, 15 + 6 * family, at))),
            )
            wall = at_energy(pixels.walls, detector, record.energy, 0) if plates[0] == LEAKY else 0.0
            share *= accepted_in_lanes(plates, along, aside, wall)
    if not simd.bits(kept & (share > 0.0)):
        return 0
    turn = plus(towards, -1.0, (record.u, record.v, record.w))
    versine = simd.smaller(0.5 * dot(turn, turn), 2.0)
    covered = facing * nearness * nearness * nearness * pixels.stride[detector]
    # Tracing is the cost, so a direction that the collimator nearly closes is seldom traced. Nor is a faint one.
    streams, draw, _ = uniforms(mixed(simd.converted(pixel, np.uint64) + stream))
    chance = simd.smaller(10.0 * share, 1.0)
    if world.rules.faint_score > 0.0 and pixels.light[detector] == 0.0:
        material, energy = simd.splat(record.material, pixel), simd.splat(record.energy, versine)
        coherent = _coherent_shapes(world.tables, material, energy, simd.where(kept, versine, 0.0))
        most = (coherent * strengths[1] + (strengths[0] + strengths[2])) * covered * share
        chance = simd.smaller(chance, most * (weight / world.rules.faint_score))
    kept &= draw < chance
    for axis in range(3):
        simd.store_packed(reals, _U + axis * ROOM + to, towards[axis], kept)
    simd.store_packed(reals, _DISTANCE + to, distance, kept)
    simd.store_packed(reals, _VERSINE + to, versine, kept)
    simd.store_packed(reals, _COVERED + to, covered, kept)
    simd.store_packed(reals, _OPEN + to, share, kept)
    simd.store_packed(reals, _WEIGHT + to, weight / chance, kept)
    simd.store_packed(paths.wholes, _PIXEL + to, pixel, kept)
    simd.store_packed(paths.streams, to, streams, kept)
    return simd.lane_count(simd.bits(kept))


@inline
def _fill(array: Array, at: int, value: Any) -> None:
    simd.store(array, at, simd.splat(value, simd.load(array, at, WIDTH)))


@inline
def _queue_next_events(
    world: World, solids: Solids, slot: int, which: int, queue: Queue, scores: Scores, scratch: Scratch
) -> None:
    """The record's weight is that of the photon which leaves the collision. Its kind is its process if it is −1."""
    pixels, sections, record, paths = world.pixels, world.tables.sections, scratch.records[which], queue.paths
    material, energy, stream = record.material, record.energy, (paths.streams, ROOM - 1)
    branch_stream(stream, record.stream)
    if record.kind == MULTIPLE and world.rules.later_share < 1.0:
        if uniform(stream) >= world.rules.later_share:
            return
        record.weight /= world.rules.later_share
    compton, coherent = at_energy(sections, material, energy, COMPTON), at_energy(sections, material, energy, COHERENT)
    glow = at_energy(sections, material, energy, FLUORESCENCE)
    line = k_line(world.atoms, material, energy, uniform(stream) * glow) if glow > 0.0 else 1.0
    strengths = scaled(
        (
            compton * at_energy(sections, material, energy, COMPTON_NORM),
            coherent * at_energy(sections, material, energy, COHERENT_NORM),
            glow / (4 * math.pi),
        ),
        1.0 / (compton + coherent + glow),
    )
    for detector in range(len(pixels.stride)):
        stride, first = pixels.stride[detector], pixels.layout[detector, FIRST_PIXEL]
        weight = max(record.weight, pixels.light[detector])
        if weight > record.weight and uniform(stream) * weight >= record.weight:
            continue
        start, spot = int(uniform(stream) * stride), (uniform(stream) - 0.5, uniform(stream) - 0.5)
        each, longer = divmod(pixels.layout[detector + 1, FIRST_PIXEL] - first, stride)
        count, listed = each + (start < longer), first + start * each + min(start, longer)
        for done in range(0, count, LANES):
            if queue.state[0] > FLYING - LANES:
                _empty_queue(world, solids, slot, queue, scores, scratch)
            to, steps = queue.state[0], simd.numbered(lanes_of(paths.wholes, 0, 0)) + done
            added = _try_pixels(
                world,
                detector,
                listed + done,
                steps < count,
                steps * stride + (first + start),
                spot,
                record,
                weight,
                strengths,
                paths.streams[ROOM - 1],
                paths,
                to,
            )
            if added:
                for axis in range(3):
                    _fill(paths.exact, X + axis * ROOM + to, (record.x, record.y, record.z)[axis])
                    _fill(paths.reals, _SCORE + axis * ROOM + to, strengths[axis])
                _fill(paths.reals, _ENERGY + to, energy)
                _fill(paths.reals, _AFTER + ROOM + to, energy)
                _fill(paths.reals, _AFTER + 2 * ROOM + to, line)
                _fill(paths.wholes, _RECORD + to, which)
                _fill(paths.wholes, _SLOT + to, slot)
                _fill(paths.wholes, _MATERIAL + to, material)
                queue.state[0] = to + added


@helper
def score_records(world: World, solids: Solids, queue: Queue, scores: Scores, scratch: Scratch) -> None:
    queue.state[1] = 0
    for slot in range(SLOTS if world.rules.reduce_variance else 0):
        at = scratch.latest[slot]
        while at >= 0:
            if scratch.records[index(at)].material >= 0:
                _queue_next_events(world, solids, slot, index(at), queue, scores, scratch)
            at = scratch.records[index(at)].before
    _empty_queue(world, solids, SLOTS, queue, scores, scratch)
    scratch.latest[SLOTS] = 0
