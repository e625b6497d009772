"""The life of a photon. Everything is in the scanner's frame, and the phantom is moved into it for each exposure.

Plain transport follows each photon as nature would. With variance reduction the first collision is forced, and
absorption lowers the weight, with roulette for light photons.

A bank of photons goes through each stage together, with a photon in each lane of the processor's vectors. What is rare
or intricate is done for one lane at a time. After each collision the living move up, and new photons refill the bank.
"""

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import helper, index, inline, lean
from twin.base.simd import Lanes
from twin.engines.monte_carlo import _ledger, _moving, _tallies
from twin.engines.monte_carlo._collisions import (
    SURVIVING,
    Atoms,
    coherent_cosine,
    compton_energies,
    compton_shapes,
    compton_versines,
    k_line,
    rate_of,
    row_of,
)
from twin.engines.monte_carlo._emission import emit
from twin.engines.monte_carlo._estimators import Queue, score_records
from twin.engines.monte_carlo._flight import ESCAPED
from twin.engines.monte_carlo._ledger import ABSORBED, GONE, in_phantom
from twin.engines.monte_carlo._random import LANES, deflected, double, start_stream, uniform, uniforms
from twin.engines.monte_carlo._state import (
    AFTER,
    ARRIVING,
    DENSITY,
    DEPTH,
    EMISSION,
    ENERGY,
    FLYING,
    FROM_FIXTURE,
    KIND,
    LIGHT,
    MATERIAL,
    MULTIPLE,
    PRIMARY,
    PROCESS,
    RECORDS,
    ROOM,
    SCATTERS,
    SHAPE,
    SLOT,
    SLOTS,
    TRIANGLE,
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
    present,
    record,
    triples_of,
)
from twin.engines.monte_carlo._tallies import Scores
from twin.physics._lookup import COHERENT, COMPTON, COMPTON_NORM, FLUORESCENCE, TOTAL, Tables, per_steradian
from twin.scene._solids import Solids

_NEXT_TO_NOTHING = 1e-20


@helper
def _emit(world: World, beam: int, first: int, slot: int, alive: int, count: int, bank: Bank, scratch: Scratch) -> None:
    """Add `count` photons to the bank, for the slots from `slot` on. The history `first` is that of slot 0."""
    reals, exact, wholes, streams = bank
    for more in range(count):
        at, own = index(alive + more), slot + more
        start_stream((streams, at), world.rules.seed, first + own * world.rules.stride)
        place, heading, energy, weight, wholes[TRIANGLE + at] = emit((streams, at), world.emitters, beam)
        for axis in range(3):
            exact[X + axis * ROOM + at], reals[U + axis * ROOM + at] = place[axis], heading[axis]
        reals[ENERGY + at], reals[WEIGHT + at], reals[DENSITY + at] = energy, weight, 0.0
        wholes[SLOT + at], wholes[KIND + at], wholes[SCATTERS + at] = own, PRIMARY, 0
        scratch.ledger[own, _ledger.EMITTED] = np.float64(reals[WEIGHT + at]) * reals[ENERGY + at]
        if len(scratch.events):
            note(scratch.events, scratch.event_count, own, EMISSION, place, energy, weight, -1, -1)
    reals[ENERGY + alive + count : ENERGY + alive + count + LANES] = 1.0  # spare lanes must look up something


@inline
def _kinds_after(rules: Rules, bank: Bank, at: int, if_first: Lanes) -> Lanes:
    fixed = in_phantom(rules, lanes_of(bank.wholes, SHAPE, at)) == rules.phantom_shapes
    own = simd.where(lanes_of(bank.wholes, SCATTERS, at) == 0, if_first, MULTIPLE)
    return simd.where(fixed | (lanes_of(bank.wholes, KIND, at) == FROM_FIXTURE), FROM_FIXTURE, own)


@inline
def _collide_rarely(tables: Tables, atoms: Atoms, bank: Bank, at: int, line_draw: float, needs_density: bool) -> None:
    """Coherent scatter or fluorescence."""
    stream, reals = (bank.streams, at), bank.reals
    process, material = np.int64(bank.wholes[PROCESS + at]), np.int64(bank.wholes[MATERIAL + at])
    energy = np.float64(reals[ENERGY + at])
    if process == COHERENT:
        cosine, reals[AFTER + at] = coherent_cosine(stream, tables, atoms, material, energy), energy
    else:
        cosine, reals[AFTER + at] = 2.0 * uniform(stream) - 1.0, k_line(atoms, material, energy, line_draw)
    reals[VERSINE + at] = 1.0 - cosine
    if needs_density:  # scatter through no angle has none, and no other estimate
        density = per_steradian(tables, process, material, energy, cosine) + _NEXT_TO_NOTHING
        reals[DENSITY + at] *= density * (cosine < 1.0)


@inline
def _choose_processes(world: World, alive: int, bank: Bank, scratch: Scratch) -> None:
    """The coefficients lie end to end: Compton, coherent, fluorescence, then absorption.

    DEPTH gets the draw for a K line, and VERSINE that for a Compton angle.
    """
    rules, atoms, reals, wholes = world.rules, world.atoms, bank.reals, bank.wholes
    for at in range(0, alive, LANES):
        energy, weight, shape = lanes_of(reals, ENERGY, at), lanes_of(reals, WEIGHT, at), lanes_of(wholes, SHAPE, at)
        collides = present(at, alive, bank) & (shape != ESCAPED)
        collides &= lanes_of(wholes, SCATTERS, at) != rules.most_scatters
        row, within = row_of(
            atoms, simd.where(collides, lanes_of(wholes, MATERIAL, at), 0), simd.where(collides, energy, 1.0)
        )
        total, scattering = rate_of(atoms, row, within, TOTAL), rate_of(atoms, row, within, COHERENT)
        compton, surviving = (
            rate_of(atoms, row, within, COMPTON),
            rate_of(atoms, row, within, SURVIVING) if atoms.glows else scattering,
        )
        streams, draw, angle_draw = uniforms(lanes_of(bank.streams, 0, at))
        simd.store(bank.streams, at, streams)
        simd.store(reals, VERSINE + at, angle_draw)
        simd.store(bank.exact, ARRIVING + at, double(weight) * double(energy))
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
            simd.store(reals, WEIGHT + at, simd.where(spared, weight * simd.smaller(surviving / total, 1.0), weight))
            simd.store(
                reals,
                DENSITY + at,
                simd.where(process == COMPTON, rate_of(atoms, row, within, COMPTON_NORM), 1.0) / surviving,
            )
            kinds, left = _kinds_after(rules, bank, at, simd.splat(-1, shape)), simd.bits(spared)
            while left:
                lane, left = simd.first_lane(left), left & (left - 1)
                material, kind = np.int64(wholes[MATERIAL + at + lane]), np.int64(simd.lane(kinds, lane))
                record(bank, at + lane, material, kind, scratch.records, scratch.latest)


@inline
def _collide(world: World, alive: int, bank: Bank) -> None:
    """Draw each photon's new angle and energy."""
    rules, atoms, reals, wholes = world.rules, world.atoms, bank.reals, bank.wholes
    for at in range(0, alive, LANES):
        compton = lanes_of(wholes, PROCESS, at) == COMPTON
        material, energy = simd.where(compton, lanes_of(wholes, MATERIAL, at), 0), lanes_of(reals, ENERGY, at)
        versine = compton_versines(atoms, material, energy, lanes_of(reals, VERSINE, at))
        simd.store(reals, VERSINE + at, versine)
        if rules.reduce_variance:
            shape = simd.where(compton, compton_shapes(atoms, material, energy, versine) + _NEXT_TO_NOTHING, 1.0)
            simd.store(reals, DENSITY + at, lanes_of(reals, DENSITY, at) * shape)
    for at in range(0, alive, LANES):
        compton = lanes_of(wholes, PROCESS, at) == COMPTON
        material, energy = simd.where(compton, lanes_of(wholes, MATERIAL, at), 0), lanes_of(reals, ENERGY, at)
        streams, versine = lanes_of(bank.streams, 0, at), lanes_of(reals, VERSINE, at)
        streams, after = compton_energies(streams, atoms, material, energy, versine, compton & rules.doppler)
        simd.store(bank.streams, at, streams)
        simd.store(reals, AFTER + at, simd.where(compton, after, 0.0))
    for at in range(0, alive, LANES):
        process = lanes_of(wholes, PROCESS, at)
        left = simd.bits((process == COHERENT) | (process == FLUORESCENCE))
        while left:
            own, left = index(at + simd.first_lane(left)), left & (left - 1)
            _collide_rarely(world.tables, atoms, bank, own, np.float64(reals[DEPTH + own]), rules.reduce_variance)


@inline
def _leave(rules: Rules, alive: int, bank: Bank) -> int:
    """Turn the photons that live on, move them to the front, and return their number."""
    (reals, exact, wholes, streams), kept = bank, 0
    for at in range(0, alive, LANES):
        process, weight = lanes_of(wholes, PROCESS, at), lanes_of(reals, WEIGHT, at)
        moved, luck, azimuth = uniforms(lanes_of(streams, 0, at))
        lives = process < ABSORBED
        if rules.reduce_variance:
            light = lanes_of(reals, LIGHT, at)
            lives &= (weight >= light) | (luck * 2.0 * light < weight)
            weight = simd.where(weight < light, 2.0 * light, weight)
            simd.store_packed(reals, LIGHT + kept, light, lives)
            simd.store_packed(reals, DENSITY + kept, lanes_of(reals, DENSITY, at), lives)
        place, kinds = triples_of(exact, X, at), _kinds_after(rules, bank, at, process)
        heading = deflected(triples_of(reals, U, at), lanes_of(reals, VERSINE, at), azimuth)
        for axis in range(3):
            simd.store_packed(exact, X + axis * ROOM + kept, place[axis], lives)
            simd.store_packed(reals, U + axis * ROOM + kept, heading[axis], lives)
        simd.store_packed(reals, ENERGY + kept, lanes_of(reals, AFTER, at), lives)
        simd.store_packed(reals, WEIGHT + kept, weight, lives)
        simd.store_packed(wholes, SLOT + kept, lanes_of(wholes, SLOT, at), lives)
        simd.store_packed(wholes, SCATTERS + kept, lanes_of(wholes, SCATTERS, at) + 1, lives)
        simd.store_packed(wholes, KIND + kept, kinds, lives)
        simd.store_packed(streams, kept, moved, lives)
        kept += simd.lane_count(simd.bits(lives))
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
    rules = world.rules
    for done in range(0, count, SLOTS):
        slots, started, alive = min(SLOTS, count - done), 0, 0
        scratch.event_count[1] = first + done * rules.stride
        while alive or started < slots:
            more = min(FLYING - alive, slots - started)
            _emit(world, beam, first + done * rules.stride, started, alive, more, bank, scratch)
            started, alive = started + more, alive + more
            fresh = alive - more * rules.reduce_variance
            _moving.begin_flights(rules, alive, bank)
            for at in range(fresh, alive if len(scratch.events) else 0):
                record(bank, at, -1, PRIMARY, scratch.records, scratch.latest)
            _moving.force_collisions(
                world.tables.sections, world.emitters.stretches, solids, fresh, alive, bank, scratch
            )
            _moving.find_collisions(world, solids, fresh, alive, bank, scratch)
            _moving.move(world.pixels.boxes, fresh, alive, bank, scratch)
            _choose_processes(world, alive, bank, scratch)
            _collide(world, alive, bank)
            _ledger.account(rules, alive, to_dose, dose_scale, bank, scratch)
            alive = _leave(rules, alive, bank)
            # Histories of over sixty records each are scored in parts, which makes their errors a little too small.
            if scratch.latest[SLOTS] > (RECORDS - 2 * FLYING if alive or started < slots else 0):
                score_records(world, solids, queue, scores, scratch)
        _ledger.close(rules.phantom_shapes, slots, scratch.ledger, scratch.touched, ledgers)
    _tallies.enter(world.pixels.layout, world.pixels.detector, world.pixels.response, scores)
