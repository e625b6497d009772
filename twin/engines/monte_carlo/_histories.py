"""The life of a photon. Everything is in the scanner's frame, and the phantom is moved into it for each exposure.

Plain transport follows each photon as nature would. With variance reduction the first collision is forced, and
absorption lowers the weight, with roulette for light photons.

A bank of photons goes through each stage together. One photon's steps all wait on each other, while the processor can
overlap those of neighbours in the bank.
"""

import math

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import index, inline, lean
from twin.data.tallies import LEDGER
from twin.engines.monte_carlo import _detection
from twin.engines.monte_carlo._collisions import coherent_cosine, compton_cosine, compton_energy, k_line
from twin.engines.monte_carlo._detection import Scores
from twin.engines.monte_carlo._emission import emit
from twin.engines.monte_carlo._estimators import list_direct_photon, score_crossings, score_next_event
from twin.engines.monte_carlo._flight import ESCAPED, fly, fly_within
from twin.engines.monte_carlo._random import Photon, boxes_meet, deflected, dot, plus, start_stream, uniform
from twin.engines.monte_carlo._state import (
    ABSORPTION,
    EMISSION,
    ESCAPE,
    FROM_FIXTURE,
    MULTIPLE,
    PRIMARY,
    Bank,
    Rules,
    Scratch,
    World,
    note,
)
from twin.physics._lookup import COHERENT, COMPTON, FLUORESCENCE, TOTAL, at_energy, optical_depth, per_steradian
from twin.physics.constants import LOWEST_ENERGY
from twin.scene._solids import Solids, Triple, path_lengths, point_under

_EMITTED, _PHANTOM, _WORLD, _LEFT, _CUT_OFF = range(len(LEDGER))
DOSE_UNIT = 2.0**-20  # keV; the dose map holds integers, whose sum does not depend on their order
_ENTRY_BITS = 32
_LIGHT = 0.25  # of a history's first weight: below it a photon plays roulette
# A photon's `process` is COMPTON, COHERENT or FLUORESCENCE, which follow each other, or one of the next two.
_ABSORBED = FLUORESCENCE + 1
_GONE = _ABSORBED + 1  # it has left the world, or was dropped


@inline
def _place(photon: Photon) -> Triple:
    return photon.x, photon.y, photon.z


@inline
def _heading(photon: Photon) -> Triple:
    return photon.u, photon.v, photon.w


@inline
def _to_world_edge(rules: Rules, place: Triple, heading: Triple) -> float:
    offset = plus(place, -1.0, rules.world_center)
    along = dot(offset, heading)
    return math.sqrt(max(along * along + rules.world_radius**2 - dot(offset, offset), 0.0)) - along


@inline
def _emit(world: World, beam: int, first: int, count: int, bank: Bank, scratch: Scratch) -> None:
    for slot in range(count):
        photon = bank.photons[slot]
        history = scratch.event_count[1] = first + slot * world.rules.stride
        start_stream(photon, world.rules.seed, history)
        place, heading, photon.energy, photon.weight = emit(photon, world.emitters, beam)
        photon.x, photon.y, photon.z = place
        photon.u, photon.v, photon.w = heading
        photon.heading_density, photon.shape, photon.kind, bank.alive[slot] = 0.0, -1, PRIMARY, slot
        bank.ledger[slot, _EMITTED] = photon.weight * photon.energy
        note(scratch, EMISSION, place, photon.energy, photon.weight)


@inline
def _force_collision(world: World, solids: Solids, bank: Bank, scratch: Scratch) -> None:
    photon = bank.photons[0]
    place, heading = _place(photon), _heading(photon)
    length = _to_world_edge(world.rules, place, heading)
    if len(scratch.events):
        list_direct_photon(world, solids, scratch, place, heading, length, photon.energy, photon.weight)
    path_lengths(solids, place, heading, length, scratch.work, scratch.paths)
    colliding = -math.expm1(-optical_depth(world.tables.sections, scratch.paths, photon.energy))
    bank.ledger[0, _LEFT] += photon.weight * (1.0 - colliding) * photon.energy
    photon.depth = -math.log1p(-uniform(photon) * colliding) if colliding > 0.0 else math.inf
    photon.weight *= colliding
    photon.light = _LIGHT * photon.weight


@inline
def _fly(
    world: World, solids: Solids, alive: int, forced: bool, clear: bool, bank: Bank, scores: Scores, scratch: Scratch
) -> None:
    """Move each photon to its next collision. If no hardware is near the phantom (`clear`), short cuts cross none."""
    sections, waiting = world.tables.sections, 0
    for at in range(0 if forced else alive):
        photon = bank.photons[bank.alive[at]]
        photon.depth = -simd.log(uniform(photon))
    for at in range(alive):
        photon = bank.photons[bank.alive[at]]
        place, heading = _place(photon), _heading(photon)
        distance, photon.depth, photon.material = fly_within(
            photon,
            solids,
            world.blocks,
            sections,
            photon.shape if clear else -1,
            place,
            heading,
            photon.energy,
            photon.depth,
        )
        photon.x, photon.y, photon.z = plus(place, distance, heading)
    for at in range(alive):
        bank.chosen[index(waiting)] = bank.alive[at]
        waiting += bank.photons[bank.alive[at]].material < 0
    for at in range(waiting):
        photon = bank.photons[bank.chosen[at]]
        place, heading = _place(photon), _heading(photon)
        length = _to_world_edge(world.rules, place, heading)
        distance, photon.shape, photon.material = fly(
            photon,
            solids,
            world.blocks,
            sections,
            place,
            heading,
            length,
            photon.energy,
            photon.depth,
            forced,
            scratch.work,
        )
        photon.x, photon.y, photon.z = plus(place, distance, heading)
        if not forced and boxes_meet(world.pixels.boxes, 1, place, _place(photon)):
            _cross_pixels(world, photon, place, distance, scores, scratch)


@inline
def _cross_pixels(
    world: World, photon: Photon, start: Triple, distance: float, scores: Scores, scratch: Scratch
) -> None:
    pixels, heading = world.pixels, _heading(photon)
    count = _detection.crossed(pixels.boxes, pixels.order, pixels.geometry, start, heading, distance, scratch.found)
    if count:
        origin = photon.origin_x, photon.origin_y, photon.origin_z
        score_crossings(
            pixels,
            scores,
            scratch,
            count,
            origin if photon.heading_density else start,
            heading,
            photon.energy,
            photon.weight,
            photon.kind,
            photon.heading_density,
        )
        if not world.rules.reduce_variance:  # a plain photon all but never crosses one pixel's front twice
            _detection.close_history(pixels.layout, pixels.detector, scores, scratch.total)


@inline
def _process_at(draw: float, compton: float, scattering: float, surviving: float) -> int:
    """The processes' coefficients lie end to end: Compton, coherent, fluorescence, then absorption.

    The arguments are where the first three end. Counting the ends that a draw has passed needs no branch.
    """
    ends_passed = (draw >= compton) + (draw >= scattering) + (draw >= surviving)
    return COMPTON + ends_passed


@inline
def _in_phantom(rules: Rules, shape: int) -> int:
    """A shape's place in the phantom; one past the last for a fixed one. The world and ESCAPED stay as they are."""
    own = shape - rules.first_shape
    return shape if shape < 0 else own if 0 <= own < rules.phantom_shapes else rules.phantom_shapes


@inline
def _kind_after(rules: Rules, photon: Photon, first: bool, process: int) -> int:
    in_phantom = process if first else MULTIPLE
    return (
        FROM_FIXTURE
        if (_in_phantom(rules, photon.shape) == rules.phantom_shapes) | (photon.kind == FROM_FIXTURE)
        else in_phantom
    )


@inline
def _choose_processes(
    world: World, solids: Solids, alive: int, scatters: int, bank: Bank, scores: Scores, scratch: Scratch
) -> None:
    sections, last = world.tables.sections, scatters == world.rules.most_scatters
    for at in range(alive):
        photon = bank.photons[bank.alive[at]]
        material, energy = photon.material, photon.energy
        total, compton = at_energy(sections, material, energy, TOTAL), at_energy(sections, material, energy, COMPTON)
        scattering = compton + at_energy(sections, material, energy, COHERENT)
        surviving = scattering + at_energy(sections, material, energy, FLUORESCENCE)
        photon.arriving, gone = photon.weight * energy, (photon.shape == ESCAPED) | last
        draw = uniform(photon) * total
        if world.rules.reduce_variance and surviving > 0.0 and not gone:
            # The photon is never absorbed. Its weight pays for that, and the draw falls among the other processes.
            photon.weight *= surviving / total
            photon.per_survival, draw = 1.0 / surviving, draw * surviving / total
            score_next_event(
                world,
                solids,
                scores,
                scratch,
                photon,
                _place(photon),
                _heading(photon),
                energy,
                photon.weight,
                material,
                _kind_after(world.rules, photon, scatters == 0, -1),
            )
        photon.process = _GONE if gone else _process_at(draw, compton, scattering, surviving)
        photon.after, photon.line_draw = 0.0, draw - scattering


@inline
def _undergoing(bank: Bank, alive: int, lowest: int, highest: int) -> int:
    """List the photons whose process lies in a range in `bank.chosen`, without a branch, and count them."""
    count = 0
    for at in range(alive):
        process = bank.photons[bank.alive[at]].process
        bank.chosen[index(count)] = bank.alive[at]
        count += (process >= lowest) & (process <= highest)
    return count


@inline
def _collide(world: World, alive: int, bank: Bank) -> None:
    """Draw each photon's new angle and energy."""
    count = _undergoing(bank, alive, COMPTON, COMPTON)
    for at in range(count):
        photon = bank.photons[bank.chosen[at]]
        photon.cosine = compton_cosine(photon, world.tables, world.atoms, photon.material, photon.energy)
    for at in range(count):
        photon = bank.photons[bank.chosen[at]]
        photon.after = compton_energy(
            photon, world.tables, photon.material, photon.energy, photon.cosine, world.rules.doppler
        )
    for at in range(_undergoing(bank, alive, COHERENT, FLUORESCENCE)):
        photon = bank.photons[bank.chosen[at]]
        if photon.process == COHERENT:
            photon.cosine, photon.after = (
                coherent_cosine(photon, world.tables, world.atoms, photon.material, photon.energy),
                photon.energy,
            )
        else:
            photon.after = k_line(world.atoms, photon.material, photon.energy, photon.line_draw)
            photon.cosine = 2.0 * uniform(photon) - 1.0


@inline
def _ledger_entry(shape: int, phantom_shapes: int, gone: bool) -> int:
    """Where the energy that a photon loses is entered. The compiler turns these short choices into selections."""
    if_gone = _LEFT if shape == ESCAPED else _CUT_OFF
    if_absorbed = len(LEDGER) + min(shape, phantom_shapes) if shape >= 0 else _WORLD
    return if_gone if gone else if_absorbed


@inline
def _account(rules: Rules, alive: int, to_dose: Array, dose_scale: float, bank: Bank, scratch: Scratch) -> None:
    """Enter in the ledger, and in the dose map, the energy that each photon has lost."""
    (nz, ny, nx), touched, phantom_shapes = scratch.dose.shape, bank.touched[0], rules.phantom_shapes
    for at in range(alive):
        slot = bank.alive[at]
        photon = bank.photons[slot]
        shape, gone, lives = _in_phantom(rules, photon.shape), photon.process == _GONE, photon.after >= LOWEST_ENERGY
        lost, in_shape = photon.arriving - photon.weight * photon.after * lives, (shape >= 0) & (not gone)
        entry, absorbed = index(_ledger_entry(shape, phantom_shapes, gone)), in_shape & (shape < phantom_shapes)
        bank.touched[index(touched + 1)] = np.int64(slot) << _ENTRY_BITS | entry
        touched += in_shape & (bank.ledger[slot, entry] == 0.0) & (lost > 0.0)
        bank.ledger[slot, entry] += lost if lost > 0.0 else 0.0
        x, y, z = point_under(to_dose, 0, _place(photon))
        mapped = absorbed & (x >= 0.0) & (x < nx) & (y >= 0.0) & (y < ny) & (z >= 0.0) & (z < nz)
        photon.voxel, photon.amount = (
            ((int(z) * ny + int(y)) * nx + int(x), int(lost * dose_scale + 0.5)) if mapped else (0, 0)
        )
        photon.process = photon.process if lives else _GONE
        if len(scratch.events):
            ending, energy = (ESCAPE, photon.energy) if shape == ESCAPED else (ABSORPTION, 0.0)
            note(
                scratch,
                photon.process if lives else ending,
                _place(photon),
                photon.after if lives else energy,
                photon.weight,
            )
    dose, bank.touched[0] = scratch.dose.flat, touched
    for at in range(alive if nx else 0):  # in a loop of their own, the cache misses overlap
        photon = bank.photons[bank.alive[at]]
        dose[index(photon.voxel)] += photon.amount


@inline
def _leave(world: World, alive: int, first: bool, bank: Bank) -> int:
    """Turn the photons that live on, and return their number."""
    kept = 0
    for at in range(_undergoing(bank, alive, COMPTON, FLUORESCENCE)):
        photon = bank.photons[bank.chosen[at]]
        if world.rules.reduce_variance:
            if photon.weight < photon.light:
                if uniform(photon) * 2.0 * photon.light >= photon.weight:
                    continue
                photon.weight = 2.0 * photon.light
            strength = per_steradian(world.tables, photon.process, photon.material, photon.energy, photon.cosine)
            turned = photon.cosine < 1.0  # scatter through no angle has no density, and no other estimate
            photon.heading_density = photon.per_survival * (strength + 1e-200) * turned
            photon.origin_x, photon.origin_y, photon.origin_z = _place(photon)
        photon.u, photon.v, photon.w = deflected(photon, _heading(photon), photon.cosine)
        photon.energy, photon.kind = photon.after, _kind_after(world.rules, photon, first, photon.process)
        bank.alive[index(kept)] = bank.chosen[at]
        kept += 1
    return kept


@inline
def _close_ledger(phantom_shapes: int, started: int, bank: Bank, ledgers: Array) -> None:
    """Add each history's entries and their squares to `ledgers`. Of many shapes, a history touches few."""
    ledger = bank.ledger
    for at in range(bank.touched[0]):
        slot, entry = index(bank.touched[at + 1] >> _ENTRY_BITS), bank.touched[at + 1] & (2**_ENTRY_BITS - 1)
        value, ledger[slot, entry] = ledger[slot, entry], 0.0
        ledger[slot, _PHANTOM] += value * (entry < len(LEDGER) + phantom_shapes)
        ledgers[0, entry] += value
        ledgers[1, entry] += value * value
    bank.touched[0] = 0
    for entry in range(len(LEDGER)):
        total = square = 0.0
        for slot in range(started):
            value, ledger[slot, entry] = ledger[slot, entry], 0.0
            total, square = total + value, square + value * value
        ledgers[0, entry] += total
        ledgers[1, entry] += square


@lean
def run(
    world: World,
    solids: Solids,
    beam: int,
    first: int,
    count: int,
    clear: bool,
    to_dose: Array,
    dose_scale: float,
    bank: Bank,
    scores: Scores,
    ledgers: Array,
    scratch: Scratch,
) -> None:
    """Follow `count` histories of one exposure, from the one numbered `first`. `ledgers` gets sums and squares.

    Variance reduction and photon lists need a bank of one slot, since their records go history by history.
    """
    rules, ledger = world.rules, bank.ledger
    for done in range(0, count, len(ledger)):
        started = alive = min(len(ledger), count - done)
        _emit(world, beam, first + done * rules.stride, started, bank, scratch)
        if rules.reduce_variance:
            _force_collision(world, solids, bank, scratch)
        scatters = 0
        while alive:
            forced = rules.reduce_variance and scatters == 0
            _fly(world, solids, alive, forced, clear, bank, scores, scratch)
            _choose_processes(world, solids, alive, scatters, bank, scores, scratch)
            _collide(world, alive, bank)
            _account(rules, alive, to_dose, dose_scale, bank, scratch)
            alive, scatters = _leave(world, alive, scatters == 0, bank), scatters + 1
        if scores.touched[0]:
            _detection.close_history(world.pixels.layout, world.pixels.detector, scores, scratch.total)
        _close_ledger(rules.phantom_shapes, started, bank, ledgers)
