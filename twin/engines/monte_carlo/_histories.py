"""The life of a photon. Everything is in the scanner's frame, and the phantom is moved into it for each exposure.

Plain transport follows each photon as nature would. With variance reduction the first collision is forced, and
absorption lowers the weight, with roulette for light photons.

A bank of photons goes through each stage together, with a photon in each lane of the processor's vectors. What is rare
or intricate is done for one lane at a time. After each collision the living move up to fill the lanes of the dead.
"""

import math

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import helper, index, inline, lean
from twin.base.simd import Lanes
from twin.engines.monte_carlo import _layers, _ledger
from twin.engines.monte_carlo._collisions import (
    SURVIVING,
    Atoms,
    coherent_cosine,
    compton_energies,
    compton_versines,
    k_line,
    rate_of,
    row_of,
)
from twin.engines.monte_carlo._detection import Scores
from twin.engines.monte_carlo._emission import Emitters, emit
from twin.engines.monte_carlo._estimators import Queue, score_records
from twin.engines.monte_carlo._flight import ESCAPED, fly
from twin.engines.monte_carlo._layers import INTRICATE, Triples
from twin.engines.monte_carlo._ledger import ABSORBED, GONE, in_phantom
from twin.engines.monte_carlo._random import LANES, deflected, dot, plus, start_stream, uniform, uniforms
from twin.engines.monte_carlo._state import (
    AFTER,
    ARRIVING,
    DENSITY,
    DEPTH,
    DISTANCE,
    EMISSION,
    ENERGY,
    FROM_FIXTURE,
    KIND,
    LIGHT,
    MATERIAL,
    MULTIPLE,
    PRIMARY,
    PROCESS,
    RECORDS,
    ROOM,
    SHAPE,
    SLOT,
    SLOTS,
    VERSINE,
    WEIGHT,
    Bank,
    Rules,
    Scratch,
    U,
    World,
    X,
    lanes_of,
    note,
    triple_of,
    triples_of,
)
from twin.physics._lookup import (
    COHERENT,
    COMPTON,
    COMPTON_NORM,
    FLUORESCENCE,
    TOTAL,
    Tables,
    optical_depth,
    per_steradian,
)
from twin.scene._solids import Solids, path_lengths

_LIGHT = 0.25  # of a history's first weight: below it a photon plays roulette


@inline
def _present(at: int, alive: int, like: Lanes) -> Lanes:
    return simd.numbered(like) < alive - at


@helper
def _emit(emitters: Emitters, rules: Rules, beam: int, first: int, count: int, bank: Bank, ledger: Array) -> None:
    reals, wholes = bank.reals, bank.wholes
    for slot in range(count):
        start_stream((bank.streams, slot), rules.seed, first + slot * rules.stride)
        place, heading, energy, weight = emit((bank.streams, slot), emitters, beam)
        for axis in range(3):
            reals[X + axis * ROOM + slot], reals[U + axis * ROOM + slot] = place[axis], heading[axis]
        reals[ENERGY + slot], reals[WEIGHT + slot], reals[DENSITY + slot] = energy, weight, 0.0
        wholes[SLOT + slot], wholes[KIND + slot], ledger[slot, _ledger.EMITTED] = slot, PRIMARY, weight * energy


@inline
def _to_world_edge(rules: Rules, place: Triples, heading: Triples) -> Lanes:
    offset = plus(place, -1.0, rules.world_center)
    along = dot(offset, heading)
    return simd.sqrt(simd.larger(along * along + rules.world_radius**2 - dot(offset, offset), 0.0)) - along


@inline
def _fly_in_lanes(
    world: World, solids: Solids, at: int, length: Lanes, depth: Lanes, flying: Lanes, bank: Bank, scratch: Scratch
) -> int:
    """Set the flights' ends. Returns a bit for each lane that has stopped short, with some optical depth left."""
    place, heading, energy = (
        triples_of(bank.reals, X, at),
        triples_of(bank.reals, U, at),
        lanes_of(bank.reals, ENERGY, at),
    )
    count = _layers.cut(
        world.layers, solids.to_unit, place, heading, simd.where(flying, length, 0.0), scratch.chords, scratch.met
    )
    start, distance, struck = simd.splat(0.0, length), length, simd.splat(0, lanes_of(bank.wholes, SHAPE, at))
    shapes, left = struck + ESCAPED, 0
    while simd.bits(flying):
        end, shape, material, density = _layers.piece(world.layers, scratch.chords, scratch.met, count, start, length)
        stops = flying & (material == INTRICATE)
        left, flying, distance = left | simd.bits(stops), flying & ~stops, simd.where(stops, start, distance)
        if simd.bits(flying & (material >= world.atoms.first_matter)):
            row, within = row_of(world.atoms, simd.larger(material, 0), energy)
            rate = rate_of(world.atoms, row, within, TOTAL) * density
            collides = flying & (depth < rate * (end - start))
            distance = simd.where(collides, start + depth / rate, distance)
            shapes, struck = simd.where(collides, shape, shapes), simd.where(collides, material, struck)
            depth, flying = simd.where(flying, depth - rate * (end - start), depth), flying & ~collides
        start, flying = end, flying & (end < length)
    simd.store(bank.reals, DISTANCE + at, distance)
    simd.store(bank.reals, DEPTH + at, depth)
    simd.store(bank.wholes, SHAPE + at, shapes)
    simd.store(bank.wholes, MATERIAL + at, struck)
    return left


@helper
def _force_collisions(sections: Array, solids: Solids, count: int, bank: Bank, scratch: Scratch) -> None:
    reals = bank.reals
    for at in range(count):
        energy, weight = reals[ENERGY + at], reals[WEIGHT + at]
        path_lengths(
            solids, triple_of(reals, X, at), triple_of(reals, U, at), reals[DISTANCE + at], scratch.work, scratch.paths
        )
        colliding = -math.expm1(-optical_depth(sections, scratch.paths, energy))
        scratch.ledger[at, _ledger.LEFT] += weight * (1.0 - colliding) * energy
        reals[DEPTH + at] = -math.log1p(-uniform((bank.streams, at)) * colliding) if colliding > 0.0 else math.inf
        reals[WEIGHT + at], reals[LIGHT + at] = weight * colliding, _LIGHT * weight * colliding


@inline
def _fly(world: World, solids: Solids, alive: int, forced: bool, bank: Bank, scratch: Scratch) -> None:
    """Find each photon's next collision. The distance to the world's edge and the optical depth are set."""
    reals, wholes = bank.reals, bank.wholes
    for at in range(0, alive, LANES):
        length = lanes_of(reals, DISTANCE, at)
        present = _present(at, alive, length)
        left = simd.bits(present)
        if world.layers.usable:
            left = _fly_in_lanes(world, solids, at, length, lanes_of(reals, DEPTH, at), present, bank, scratch)
        while left:
            lane, left = simd.first_lane(left), left & (left - 1)
            own = index(at + lane)
            done, heading = reals[DISTANCE + own] if world.layers.usable else 0.0, triple_of(reals, U, own)
            onwards, wholes[SHAPE + own], wholes[MATERIAL + own] = fly(
                (bank.streams, own),
                solids,
                world.blocks,
                world.tables.sections,
                plus(triple_of(reals, X, own), done, heading),
                heading,
                simd.lane(length, lane) - done,
                reals[ENERGY + own],
                reals[DEPTH + own],
                forced,
                scratch.work,
            )
            reals[DISTANCE + own] = done + onwards


@inline
def _begin_flights(rules: Rules, alive: int, forced: bool, bank: Bank) -> None:
    for at in range(0, alive, LANES):
        simd.store(
            bank.reals,
            DISTANCE + at,
            _to_world_edge(rules, triples_of(bank.reals, X, at), triples_of(bank.reals, U, at)),
        )
        if not forced:
            streams, draw = uniforms(lanes_of(bank.streams, 0, at))
            simd.store(bank.streams, at, streams)
            simd.store(bank.reals, DEPTH + at, -simd.logarithm(draw))


@helper
def _record(bank: Bank, at: int, material: int, kind: int, records: Array, latest: Array) -> None:
    reals, slot, record = bank.reals, index(bank.wholes[SLOT + at]), records[index(latest[SLOTS])]
    record.x, record.y, record.z = triple_of(reals, X, at)
    record.u, record.v, record.w = triple_of(reals, U, at)
    record.energy, record.weight = reals[ENERGY + at], reals[WEIGHT + at]
    record.density, record.distance, record.stream = reals[DENSITY + at], reals[DISTANCE + at], bank.streams[at]
    record.material, record.kind, record.before, latest[slot] = material, kind, latest[slot], latest[SLOTS]
    latest[SLOTS] += 1


@inline
def _move(boxes: Array, alive: int, crossing: bool, bank: Bank, scratch: Scratch) -> None:
    """To the flights' ends. Those that meet the box round all pixels are recorded."""
    for at in range(0, alive, LANES):
        place, heading = triples_of(bank.reals, X, at), triples_of(bank.reals, U, at)
        distance = lanes_of(bank.reals, DISTANCE, at)
        end, near = plus(place, distance, heading), _present(at, alive, distance)
        for axis in range(3):
            near &= (simd.larger(place[axis], end[axis]) >= boxes[1, 0, axis]) & (
                simd.smaller(place[axis], end[axis]) <= boxes[1, 1, axis]
            )
        if crossing and simd.bits(near):
            enter, leave = simd.splat(0.0, distance), distance
            for axis in range(3):
                inverse = 1.0 / (heading[axis] + 1e-300)
                low, high = (boxes[1, 0, axis] - place[axis]) * inverse, (boxes[1, 1, axis] - place[axis]) * inverse
                enter, leave = simd.larger(enter, simd.smaller(low, high)), simd.smaller(leave, simd.larger(low, high))
            left = simd.bits(near & (enter <= leave))
            while left:
                own, left = index(at + simd.first_lane(left)), left & (left - 1)
                _record(bank, own, -1, bank.wholes[KIND + own], scratch.records, scratch.latest)
        for axis in range(3):
            simd.store(bank.reals, X + axis * ROOM + at, end[axis])


@inline
def _kinds_after(rules: Rules, bank: Bank, at: int, in_the_phantom: Lanes) -> Lanes:
    fixed = in_phantom(rules, lanes_of(bank.wholes, SHAPE, at)) == rules.phantom_shapes
    return simd.where(fixed | (lanes_of(bank.wholes, KIND, at) == FROM_FIXTURE), FROM_FIXTURE, in_the_phantom)


@helper
def _collide_rarely(tables: Tables, atoms: Atoms, bank: Bank, at: int, line_draw: float, needs_density: bool) -> None:
    """Coherent scatter or fluorescence."""
    stream, reals = (bank.streams, at), bank.reals
    process, material, energy = bank.wholes[PROCESS + at], bank.wholes[MATERIAL + at], reals[ENERGY + at]
    if process == COHERENT:
        cosine, reals[AFTER + at] = coherent_cosine(stream, tables, atoms, material, energy), energy
    else:
        cosine, reals[AFTER + at] = 2.0 * uniform(stream) - 1.0, k_line(atoms, material, energy, line_draw)
    reals[VERSINE + at] = 1.0 - cosine
    if needs_density:  # scatter through no angle has none, and no other estimate
        reals[DENSITY + at] *= (per_steradian(tables, process, material, energy, cosine) + 1e-200) * (cosine < 1.0)


@inline
def _choose_processes(world: World, alive: int, scatters: int, bank: Bank, scratch: Scratch) -> None:
    """The coefficients lie end to end: Compton, coherent, fluorescence, then absorption. DEPTH gets a line's draw."""
    rules, atoms, reals, wholes = world.rules, world.atoms, bank.reals, bank.wholes
    for at in range(0, alive, LANES):
        energy, weight, shape = lanes_of(reals, ENERGY, at), lanes_of(reals, WEIGHT, at), lanes_of(wholes, SHAPE, at)
        collides = _present(at, alive, shape) & (shape != ESCAPED) & (scatters != rules.most_scatters)
        row, within = row_of(
            atoms, simd.where(collides, lanes_of(wholes, MATERIAL, at), 0), simd.where(collides, energy, 1.0)
        )
        total, scattering = rate_of(atoms, row, within, TOTAL), rate_of(atoms, row, within, COHERENT)
        compton, surviving = (
            rate_of(atoms, row, within, COMPTON),
            rate_of(atoms, row, within, SURVIVING) if atoms.glows else scattering,
        )
        streams, draw = uniforms(lanes_of(bank.streams, 0, at))
        simd.store(bank.streams, at, streams)
        simd.store(reals, ARRIVING + at, weight * energy)
        # With variance reduction the photon is never absorbed. Its weight pays for that.
        spared = collides & (surviving > 0.0) & rules.reduce_variance
        draw *= simd.where(spared, surviving, total)
        process = simd.where(
            draw < scattering,
            simd.where(draw < compton, simd.splat(COMPTON, shape), COHERENT),
            simd.where(draw < surviving, simd.splat(FLUORESCENCE, shape), ABSORBED),
        )
        simd.store(wholes, PROCESS + at, simd.where(collides, process, GONE))
        simd.store(reals, DEPTH + at, draw - scattering)
        if rules.reduce_variance:
            simd.store(reals, WEIGHT + at, simd.where(spared, weight * surviving / total, weight))
            simd.store(
                reals,
                DENSITY + at,
                simd.where(process == COMPTON, rate_of(atoms, row, within, COMPTON_NORM), 1.0) / surviving,
            )
            kinds, left = (
                _kinds_after(rules, bank, at, simd.splat(MULTIPLE if scatters else -1, shape)),
                simd.bits(spared),
            )
            while left:
                lane, left = simd.first_lane(left), left & (left - 1)
                _record(
                    bank,
                    index(at + lane),
                    wholes[MATERIAL + at + lane],
                    simd.lane(kinds, lane),
                    scratch.records,
                    scratch.latest,
                )


@inline
def _collide(world: World, alive: int, bank: Bank) -> None:
    """Draw each photon's new angle and energy."""
    rules, reals, wholes = world.rules, bank.reals, bank.wholes
    for at in range(0, alive, LANES):
        compton = lanes_of(wholes, PROCESS, at) == COMPTON
        material, energy = (
            simd.where(compton, lanes_of(wholes, MATERIAL, at), 0),
            simd.where(compton, lanes_of(reals, ENERGY, at), 1.0),
        )
        streams, versine, strength = compton_versines(
            lanes_of(bank.streams, 0, at), world.atoms, material, energy, compton
        )
        simd.store(bank.streams, at, streams)
        simd.store(reals, VERSINE + at, versine)
        if rules.reduce_variance:
            simd.store(reals, DENSITY + at, lanes_of(reals, DENSITY, at) * simd.where(compton, strength + 1e-200, 1.0))
    for at in range(0, alive, LANES):
        compton = lanes_of(wholes, PROCESS, at) == COMPTON
        material, energy = simd.where(compton, lanes_of(wholes, MATERIAL, at), 0), lanes_of(reals, ENERGY, at)
        streams, after = compton_energies(
            lanes_of(bank.streams, 0, at),
            world.atoms,
            material,
            energy,
            lanes_of(reals, VERSINE, at),
            compton & rules.doppler,
        )
        simd.store(bank.streams, at, streams)
        simd.store(reals, AFTER + at, simd.where(compton, after, 0.0))
    for at in range(0, alive, LANES):
        process = lanes_of(wholes, PROCESS, at)
        left = simd.bits((process == COHERENT) | (process == FLUORESCENCE))
        while left:
            own, left = index(at + simd.first_lane(left)), left & (left - 1)
            _collide_rarely(world.tables, world.atoms, bank, own, reals[DEPTH + own], rules.reduce_variance)


@inline
def _leave(rules: Rules, alive: int, first: bool, bank: Bank) -> int:
    """Turn the photons that live on, move them to the front, and return their number."""
    reals, wholes, kept = bank.reals, bank.wholes, 0
    for at in range(0, alive, LANES):
        process, weight, streams = (
            lanes_of(wholes, PROCESS, at),
            lanes_of(reals, WEIGHT, at),
            lanes_of(bank.streams, 0, at),
        )
        lives = process < ABSORBED
        if rules.reduce_variance:
            streams, draw = uniforms(streams)
            light = lanes_of(reals, LIGHT, at)
            lives &= (weight >= light) | (draw * 2.0 * light < weight)
            weight = simd.where(weight < light, 2.0 * light, weight)
            simd.store(reals, LIGHT + kept, simd.packed(light, lives))
            simd.store(reals, DENSITY + kept, simd.packed(lanes_of(reals, DENSITY, at), lives))
        streams, draw = uniforms(streams)
        place, heading = (
            triples_of(reals, X, at),
            deflected(triples_of(reals, U, at), lanes_of(reals, VERSINE, at), draw),
        )
        kinds = _kinds_after(rules, bank, at, process if first else simd.splat(MULTIPLE, process))
        for axis in range(3):
            simd.store(reals, X + axis * ROOM + kept, simd.packed(place[axis], lives))
            simd.store(reals, U + axis * ROOM + kept, simd.packed(heading[axis], lives))
        simd.store(reals, ENERGY + kept, simd.packed(lanes_of(reals, AFTER, at), lives))
        simd.store(reals, WEIGHT + kept, simd.packed(weight, lives))
        simd.store(wholes, SLOT + kept, simd.packed(lanes_of(wholes, SLOT, at), lives))
        simd.store(wholes, KIND + kept, simd.packed(kinds, lives))
        simd.store(bank.streams, kept, simd.packed(streams, lives))
        kept += simd.lane_count(simd.bits(lives))
    reals[ENERGY + kept : ENERGY + kept + LANES] = 1.0  # spare lanes must look up something
    return kept


@lean
def run(
    world: World,
    solids: Solids,
    beam: int,
    first: int,
    count: int,
    to_dose: Array,
    dose_scale: float,
    bank: Bank,
    queue: Queue,
    scores: Scores,
    ledgers: Array,
    scratch: Scratch,
) -> None:
    """Follow `count` histories of one exposure, from the one numbered `first`. `ledgers` gets sums and squares."""
    rules, reals = world.rules, bank.reals
    for done in range(0, count, SLOTS):
        started = alive = min(SLOTS, count - done)
        scatters, scratch.event_count[1] = 0, first + done * rules.stride
        _emit(world.emitters, rules, beam, first + done * rules.stride, started, bank, scratch.ledger)
        reals[ENERGY + started : ENERGY + started + LANES] = 1.0
        for at in range(started if len(scratch.events) else 0):
            note(
                scratch.events,
                scratch.event_count,
                at,
                EMISSION,
                triple_of(reals, X, at),
                reals[ENERGY + at],
                reals[WEIGHT + at],
                -1,
                -1,
            )
        while alive:
            forced = rules.reduce_variance and scatters == 0
            _begin_flights(rules, alive, forced, bank)
            for at in range(alive if forced and len(scratch.events) else 0):
                _record(bank, at, -1, PRIMARY, scratch.records, scratch.latest)
            if forced:
                _force_collisions(world.tables.sections, solids, alive, bank, scratch)
            _fly(world, solids, alive, forced, bank, scratch)
            _move(world.pixels.boxes, alive, not forced, bank, scratch)
            _choose_processes(world, alive, scatters, bank, scratch)
            _collide(world, alive, bank)
            _ledger.account(rules, alive, to_dose, dose_scale, bank, scratch)
            alive, scatters = _leave(rules, alive, scatters == 0, bank), scatters + 1
            # Histories of over sixty records each are scored in parts, which makes their errors a little too small.
            if scratch.latest[SLOTS] > (RECORDS - 2 * alive if alive else 0):
                score_records(world, solids, queue, scores, scratch)
        _ledger.close(rules.phantom_shapes, started, scratch.ledger, scratch.touched, ledgers)
