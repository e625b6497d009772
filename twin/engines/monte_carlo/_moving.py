"""A bank's photons, from one collision to the next.

Those from `fresh` on have just been emitted, and are forced to collide. Without variance reduction there are none.
"""

import math

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import helper, index, inline
from twin.base.simd import Lanes
from twin.engines.monte_carlo import _layers, _ledger
from twin.engines.monte_carlo._collisions import rate_of, row_of
from twin.engines.monte_carlo._flight import ESCAPED, fly
from twin.engines.monte_carlo._layers import INTRICATE
from twin.engines.monte_carlo._random import LANES, dot, double, doubles, plus, uniform, uniforms
from twin.engines.monte_carlo._state import (
    DEPTH,
    DISTANCE,
    ENERGY,
    KIND,
    LIGHT,
    MATERIAL,
    ROOM,
    SHAPE,
    SLOT,
    TRIANGLE,
    WEIGHT,
    Bank,
    Rules,
    Scratch,
    U,
    World,
    X,
    lanes_of,
    present,
    record,
    triple_of,
    triples_of,
)
from twin.physics._lookup import TOTAL, optical_depth
from twin.scene._solids import Solids, path_lengths

_LIGHT = 0.25  # of a history's first weight: below it a photon plays roulette


@inline
def begin_flights(rules: Rules, alive: int, bank: Bank) -> None:
    """Set the distance to the world's edge, and draw the optical depth."""
    for at in range(0, alive, LANES):
        offset = plus(triples_of(bank.exact, X, at), -1.0, rules.world_center)
        along = dot(offset, doubles(triples_of(bank.reals, U, at)))
        reach = simd.sqrt(simd.larger(along * along + rules.world_radius**2 - dot(offset, offset), 0.0))
        streams, draw, _ = uniforms(lanes_of(bank.streams, 0, at))
        simd.store(bank.exact, DISTANCE + at, reach - along)
        simd.store(bank.streams, at, streams)
        simd.store(bank.reals, DEPTH + at, -simd.logarithm(draw))


@helper
def force_collisions(
    sections: Array, stretches: Array, solids: Solids, fresh: int, alive: int, bank: Bank, scratch: Scratch
) -> None:
    """The weight becomes that of the photons which collide. Within a favoured stretch there are more, and lighter."""
    reals, exact = bank.reals, bank.exact
    for at in range(fresh, alive):
        energy, weight, reach = np.float64(reals[ENERGY + at]), np.float64(reals[WEIGHT + at]), exact[DISTANCE + at]
        near, far, favour = 0.0, 0.0, 1.0
        if len(stretches):
            own = index(bank.wholes[TRIANGLE + at])
            near, far, favour = min(stretches[own, 0], reach), min(stretches[own, 1], reach), stretches[own, 2]
        # The chances to have collided before the stretch, by its end, and at all.
        before = by_end = colliding = 0.0
        for part in range(0 if favour > 1.0 else 2, 3):
            length = (near, far, reach)[part]
            path_lengths(solids, triple_of(exact, X, at), triple_of(reals, U, at), length, scratch.work, scratch.paths)
            before, by_end = by_end, colliding
            colliding = max(-math.expm1(-optical_depth(sections, scratch.paths, energy)), by_end)
        added, share, chance = (favour - 1.0) * (by_end - before), 0.0, 1.0
        if colliding > 0.0:
            share = colliding + added
            chance = uniform((bank.streams, at)) * share
            if chance >= by_end + added:
                chance -= added
            elif chance > before:
                chance, share = before + (chance - before) / favour, share / favour
        reals[DEPTH + at] = -math.log1p(-chance) if colliding > 0.0 else math.inf
        reals[WEIGHT + at], reals[LIGHT + at] = weight * share, _LIGHT * weight * share
        # What the favour adds or takes is nothing on average. It is booked as emitted, so that the ledger balances.
        slot, gained = bank.wholes[SLOT + at], weight * (share - colliding)
        scratch.ledger[slot, _ledger.EMITTED] += gained * energy
        scratch.ledger[slot, _ledger.LEFT] += (weight + gained - reals[WEIGHT + at]) * energy


@inline
def _fly_in_lanes(
    world: World, solids: Solids, at: int, length: Lanes, flying: Lanes, bank: Bank, scratch: Scratch
) -> int:
    """Set the flights' ends. Returns a bit for each lane that has stopped short, with some optical depth left."""
    place, heading = triples_of(bank.exact, X, at), doubles(triples_of(bank.reals, U, at))
    energy, depth = lanes_of(bank.reals, ENERGY, at), lanes_of(bank.reals, DEPTH, at)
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
            across = rate * simd.converted(end - start, rate)
            collides = flying & (depth < across)
            distance = simd.where(collides, start + double(depth / rate), distance)
            shapes, struck = simd.where(collides, shape, shapes), simd.where(collides, material, struck)
            depth, flying = simd.where(flying, depth - across, depth), flying & ~collides
        start, flying = end, flying & (end < length)
    simd.store(bank.exact, DISTANCE + at, distance)
    simd.store(bank.reals, DEPTH + at, depth)
    simd.store(bank.wholes, SHAPE + at, shapes)
    simd.store(bank.wholes, MATERIAL + at, struck)
    return left


@inline
def find_collisions(world: World, solids: Solids, fresh: int, alive: int, bank: Bank, scratch: Scratch) -> None:
    reals, exact, wholes, streams = bank
    for at in range(0, alive, LANES):
        length, flying = lanes_of(exact, DISTANCE, at), present(at, alive, bank)
        left = simd.bits(flying)
        if world.layers.usable:
            left = _fly_in_lanes(world, solids, at, length, flying, bank, scratch)
        while left:
            lane, left = simd.first_lane(left), left & (left - 1)
            own = index(at + lane)
            done, heading = exact[DISTANCE + own] if world.layers.usable else 0.0, triple_of(reals, U, own)
            onwards, wholes[SHAPE + own], wholes[MATERIAL + own] = fly(
                (streams, own),
                solids,
                world.blocks,
                world.tables.sections,
                plus(triple_of(exact, X, own), done, heading),
                heading,
                simd.lane(length, lane) - done,
                np.float64(reals[ENERGY + own]),
                np.float64(reals[DEPTH + own]),
                at + lane >= fresh,
                scratch.work,
            )
            exact[DISTANCE + own] = done + onwards


@inline
def move(boxes: Array, fresh: int, alive: int, bank: Bank, scratch: Scratch) -> None:
    """To the flights' ends. Those that meet the box round all pixels are recorded, unless they were forced."""
    for at in range(0, alive, LANES):
        place, heading = triples_of(bank.exact, X, at), doubles(triples_of(bank.reals, U, at))
        distance = lanes_of(bank.exact, DISTANCE, at)
        end, near = plus(place, distance, heading), present(at, fresh, bank)
        for axis in range(3):
            near &= (simd.larger(place[axis], end[axis]) >= boxes[1, 0, axis]) & (
                simd.smaller(place[axis], end[axis]) <= boxes[1, 1, axis]
            )
        if simd.bits(near):
            enter, leave = simd.splat(0.0, distance), distance
            for axis in range(3):
                inverse = 1.0 / (heading[axis] + 1e-300)
                low, high = (boxes[1, 0, axis] - place[axis]) * inverse, (boxes[1, 1, axis] - place[axis]) * inverse
                enter, leave = simd.larger(enter, simd.smaller(low, high)), simd.smaller(leave, simd.larger(low, high))
            left = simd.bits(near & (enter <= leave))
            while left:
                own, left = at + simd.first_lane(left), left & (left - 1)
                record(bank, own, -1, np.int64(bank.wholes[KIND + own]), scratch.records, scratch.latest)
        for axis in range(3):
            simd.store(bank.exact, X + axis * ROOM + at, end[axis])
