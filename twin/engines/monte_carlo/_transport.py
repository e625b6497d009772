"""The life of a photon. Everything is in the scanner's frame, and the phantom is moved into it for each exposure.

Plain transport follows each photon as nature would. With variance reduction:
- the first collision is forced, and absorption lowers the weight, with roulette for light photons;
- each collision is scored at a sample of pixels, by the chance of scattering there and arriving (next-event estimation);
- a photon that does cross a pixel is scored too. The two estimates share each path by the balance heuristic, which
  bounds the variance both for tiny pixels and for collisions right in front of large ones.
"""

import math
from typing import NamedTuple

from twin.base.arrays import Array
from twin.base.kernels import inline, lean
from twin.engines.monte_carlo import _detection
from twin.engines.monte_carlo._collisions import Atoms, coherent_cosine, compton_cosine, compton_energy, k_line
from twin.engines.monte_carlo._detection import ACROSS, CENTER, FACE, FIRST_PIXEL, UPWARD, Pixels, Scores
from twin.engines.monte_carlo._emission import Emitters, emit
from twin.engines.monte_carlo._flight import ESCAPED, Blocks, fly, optical_depth
from twin.engines.monte_carlo._random import deflected, dot, plus, row, scaled, start_stream, uniform
from twin.physics._lookup import (
    COHERENT,
    COHERENT_NORM,
    COMPTON,
    COMPTON_NORM,
    FLUORESCENCE,
    TOTAL,
    Tables,
    at_energy,
    coherent_shape,
    compton_shape,
)
from twin.physics.constants import LOWEST_ENERGY
from twin.scene._solids import Solids, Triple, material_in, path_lengths, point_under
from twin.transport import LEDGER

# The kinds of tally are numbered like the columns COMPTON, COHERENT and FLUORESCENCE, with these two round them.
PRIMARY, MULTIPLE = 0, 4
_EMITTED, _PHANTOM, _WORLD, _LEFT, _CUT_OFF = range(len(LEDGER))
EVENTS = ("emission", "compton", "coherent", "fluorescence", "absorption", "escape", "detection")
_EMISSION, _ABSORPTION, _ESCAPE, DETECTION = 0, 4, 5, 6
DOSE_UNIT = 2.0**-20  # keV; the dose map holds integers, whose sum does not depend on their order
_LIGHT = 0.25  # of a history's first weight: below it a photon plays roulette
_ISOTROPIC = 1 / (4 * math.pi)


class Rules(NamedTuple):
    seed: int
    exposures: int
    most_scatters: int
    doppler: bool
    reduce_variance: bool
    world_center: Triple
    world_radius: float


class World(NamedTuple):
    """All that is fixed in a run."""

    rules: Rules
    tables: Tables
    atoms: Atoms
    emitters: Emitters
    blocks: Blocks
    pixels: Pixels


class Scratch(NamedTuple):
    """One thread's working memory."""

    state: Array
    ends: Array
    owner: Array
    paths: Array
    found: Array
    total: Array
    ledger: Array  # of the current history
    dose: Array  # (z, y, x), or empty
    events: Array  # (room, 9), or empty: history, event, x, y, z, energy, weight, pixel, kind
    event_count: Array  # the number of events, and the current history


@inline
def _note(
    scratch: Scratch, event: int, place: Triple, energy: float, weight: float, pixel: int = -1, kind: int = -1
) -> None:
    if len(scratch.events):
        at = scratch.event_count[0]
        scratch.event_count[0] += 1
        if at < len(scratch.events):
            out = scratch.events[at]
            out[0], out[1], out[2], out[3], out[4] = scratch.event_count[1], event, place[0], place[1], place[2]
            out[5], out[6], out[7], out[8] = energy, weight, pixel, kind


@inline
def _deposit(scratch: Scratch, to_dose: Array, dose_scale: float, shape: int, place: Triple, energy: float) -> None:
    if shape < 0:
        scratch.ledger[_WORLD] += energy
        return
    scratch.ledger[_PHANTOM] += energy
    scratch.ledger[len(LEDGER) + shape] += energy
    nz, ny, nx = scratch.dose.shape
    x, y, z = point_under(to_dose, 0, place)
    if 0.0 <= x < nx and 0.0 <= y < ny and 0.0 <= z < nz:
        scratch.dose[int(z), int(y), int(x)] += int(energy * dose_scale + 0.5)


@inline
def _to_world_edge(rules: Rules, place: Triple, heading: Triple) -> float:
    offset = plus(place, -1.0, rules.world_center)
    along = dot(offset, heading)
    return math.sqrt(max(along * along + rules.world_radius**2 - dot(offset, offset), 0.0)) - along


@inline
def _per_steradian(tables: Tables, process: int, material: int, energy: float, cosine: float) -> float:
    """The angular density of one process, times its attenuation coefficient."""
    strength = at_energy(tables.sections, material, energy, process)
    if process == COMPTON:
        return (
            strength
            * at_energy(tables.sections, material, energy, COMPTON_NORM)
            * compton_shape(tables, material, energy, cosine)
        )
    if process == COHERENT:
        return (
            strength
            * at_energy(tables.sections, material, energy, COHERENT_NORM)
            * coherent_shape(tables, material, energy, cosine)
        )
    return strength * _ISOTROPIC


@lean
def _score_crossings(
    pixels: Pixels,
    scores: Scores,
    scratch: Scratch,
    count: int,
    place: Triple,
    heading: Triple,
    energy: float,
    weight: float,
    kind: int,
    density: float,
) -> None:
    """`density` is that with which the heading was drawn, per steradian, or zero if no other estimate covers it."""
    for pixel in scratch.found[:count]:
        share = _detection.let_through(pixels, pixel, heading, energy)
        distance = _detection.distance_to(pixels.geometry, pixel, place, heading)
        if density > 0.0:
            solid_angle = -dot(heading, row(pixels.geometry, pixel, FACE)) / distance**2
            odds = density * solid_angle * pixels.stride[pixels.detector[pixel]]
            share *= odds / (1.0 + odds)
        if share > 0.0:
            _detection.score(pixels, scores, pixel, kind, energy, weight * share)
            _note(scratch, DETECTION, plus(place, distance, heading), energy, weight * share, pixel, kind)


@lean
def _score_next_event(
    world: World,
    solids: Solids,
    scores: Scores,
    scratch: Scratch,
    place: Triple,
    heading: Triple,
    energy: float,
    weight: float,
    material: int,
    first: bool,
) -> None:
    """`weight` is that of the photon which leaves the collision."""
    tables, pixels, state = world.tables, world.pixels, scratch.state
    glow = at_energy(tables.sections, material, energy, FLUORESCENCE)
    line = k_line(world.atoms, material, energy, uniform(state) * glow) if glow > 0.0 else 0.0
    leaving = (
        at_energy(tables.sections, material, energy, COMPTON)
        + at_energy(tables.sections, material, energy, COHERENT)
        + glow
    )
    for detector in range(len(pixels.stride)):
        stride = pixels.stride[detector]
        start = pixels.layout[detector, FIRST_PIXEL] + int(uniform(state) * stride)
        a, b = uniform(state) - 0.5, uniform(state) - 0.5
        for pixel in range(start, pixels.layout[detector + 1, FIRST_PIXEL], stride):
            target = plus(
                plus(row(pixels.geometry, pixel, CENTER), a, row(pixels.geometry, pixel, ACROSS)),
                b,
                row(pixels.geometry, pixel, UPWARD),
            )
            offset = plus(target, -1.0, place)
            facing = -dot(offset, row(pixels.geometry, pixel, FACE))
            if facing <= 0.0:
                continue
            distance = math.sqrt(dot(offset, offset))
            towards = scaled(offset, 1.0 / distance)
            # Tracing is the cost, so a direction that the collimator nearly closes is seldom traced.
            chance = min(1.0, 10.0 * _detection.let_through(pixels, pixel, towards, energy))
            if chance < 1.0 and (chance == 0.0 or uniform(state) >= chance):
                continue
            path_lengths(solids, place, towards, distance, scratch.ends, scratch.owner, scratch.paths)
            cosine, covered = dot(heading, towards), stride * facing / distance**3
            for process in range(COMPTON, FLUORESCENCE + 1 if glow > 0.0 else FLUORESCENCE):
                after = line if process == FLUORESCENCE else energy
                if process == COMPTON:
                    after = compton_energy(state, world.atoms, material, energy, cosine, world.rules.doppler)
                depth = optical_depth(tables.sections, scratch.paths, after)
                if depth > 200.0 or after < LOWEST_ENERGY:
                    continue
                odds = _per_steradian(tables, process, material, energy, cosine) / leaving * covered
                passing = math.exp(-depth) * _detection.let_through(pixels, pixel, towards, after)
                arriving, kind = weight * odds / (1.0 + odds) * passing / chance, process if first else MULTIPLE
                if arriving > 0.0:
                    _detection.score(pixels, scores, pixel, kind, after, arriving)
                    _note(scratch, DETECTION, target, after, arriving, pixel, kind)


@inline
def _history(
    world: World, solids: Solids, beam: int, to_dose: Array, dose_scale: float, scores: Scores, scratch: Scratch
) -> None:
    rules, sections, pixels, state, ledger = (
        world.rules,
        world.tables.sections,
        world.pixels,
        scratch.state,
        scratch.ledger,
    )
    place, heading, energy, weight = emit(state, world.emitters, beam)
    ledger[_EMITTED] += weight * energy
    _note(scratch, _EMISSION, place, energy, weight)
    scatters, kind, density, light = 0, PRIMARY, 0.0, 0.0
    while True:
        length, forced = _to_world_edge(rules, place, heading), rules.reduce_variance and scatters == 0
        if forced:
            if len(scratch.events):
                _list_direct_photon(world, solids, scratch, place, heading, length, energy, weight)
            path_lengths(solids, place, heading, length, scratch.ends, scratch.owner, scratch.paths)
            colliding = -math.expm1(-optical_depth(sections, scratch.paths, energy))
            ledger[_LEFT] += weight * (1.0 - colliding) * energy
            depth = -math.log1p(-uniform(state) * colliding) if colliding > 0.0 else math.inf
            weight *= colliding
            light = _LIGHT * weight
        else:
            depth = -math.log(uniform(state))
        distance, shape = fly(
            state,
            solids,
            world.blocks,
            sections,
            place,
            heading,
            length,
            energy,
            depth,
            forced,
            scratch.ends,
            scratch.owner,
        )
        if not forced and _detection.meets_box(pixels.boxes, 1, place, _detection.reciprocal(heading), distance):
            count = _detection.crossed(
                pixels.boxes, pixels.order, pixels.geometry, place, heading, distance, scratch.found
            )
            if count:
                _score_crossings(pixels, scores, scratch, count, place, heading, energy, weight, kind, density)
        place = plus(place, distance, heading)
        if shape == ESCAPED or scatters == rules.most_scatters:
            ledger[_LEFT if shape == ESCAPED else _CUT_OFF] += weight * energy
            _note(scratch, _ESCAPE if shape == ESCAPED else _ABSORPTION, place, energy, weight)
            return

        material, _ = material_in(solids, shape, place)
        total, compton = at_energy(sections, material, energy, TOTAL), at_energy(sections, material, energy, COMPTON)
        scattering = compton + at_energy(sections, material, energy, COHERENT)
        leaving = scattering + at_energy(sections, material, energy, FLUORESCENCE)
        arrived, chosen = weight * energy, uniform(state) * total
        if rules.reduce_variance and leaving > 0.0:
            weight, chosen = weight * leaving / total, chosen * leaving / total
            _score_next_event(world, solids, scores, scratch, place, heading, energy, weight, material, scatters == 0)
        if chosen < compton:
            process, cosine = COMPTON, compton_cosine(state, world.tables.binding, material, energy)
            after = compton_energy(state, world.atoms, material, energy, cosine, rules.doppler)
        elif chosen < scattering:
            process, cosine, after = COHERENT, coherent_cosine(state, world.tables, material, energy), energy
        elif chosen < leaving:
            process, cosine, after = (
                FLUORESCENCE,
                2.0 * uniform(state) - 1.0,
                k_line(world.atoms, material, energy, chosen - scattering),
            )
        else:
            process, cosine, after = _ABSORPTION, 1.0, 0.0
        if after < LOWEST_ENERGY:
            process, after = _ABSORPTION, 0.0
        _deposit(scratch, to_dose, dose_scale, shape, place, arrived - weight * after)
        _note(scratch, process, place, after, weight)
        if process == _ABSORPTION:
            return
        if rules.reduce_variance:
            if weight < light:
                if uniform(state) * 2.0 * light >= weight:
                    return
                weight = 2.0 * light
            density = _per_steradian(world.tables, process, material, energy, cosine) / leaving + 1e-300
        heading, energy = deflected(state, heading, cosine), after
        scatters, kind = scatters + 1, MULTIPLE if scatters else process


@lean
def _list_direct_photon(
    world: World,
    solids: Solids,
    scratch: Scratch,
    place: Triple,
    heading: Triple,
    length: float,
    energy: float,
    weight: float,
) -> None:
    """With variance reduction the tallies get their direct photons from ray tracing; only photon lists need these."""
    pixels = world.pixels
    for pixel in scratch.found[
        : _detection.crossed(pixels.boxes, pixels.order, pixels.geometry, place, heading, length, scratch.found)
    ]:
        distance = _detection.distance_to(pixels.geometry, pixel, place, heading)
        path_lengths(solids, place, heading, distance, scratch.ends, scratch.owner, scratch.paths)
        passing = math.exp(-optical_depth(world.tables.sections, scratch.paths, energy))
        arriving = weight * passing * _detection.let_through(pixels, pixel, heading, energy)
        _note(scratch, DETECTION, plus(place, distance, heading), energy, arriving, pixel, PRIMARY)


@lean
def run(
    world: World,
    solids: Solids,
    beam: int,
    first: int,
    count: int,
    to_dose: Array,
    dose_scale: float,
    scores: Scores,
    ledgers: Array,
    scratch: Scratch,
) -> None:
    """Follow `count` histories of one exposure, from the one numbered `first`. `ledgers` gets sums and squares."""
    ledger = scratch.ledger
    for index in range(count):
        history = scratch.event_count[1] = first + index * world.rules.exposures
        start_stream(scratch.state, world.rules.seed, history)
        _history(world, solids, beam, to_dose, dose_scale, scores, scratch)
        if scores.touched[0]:
            _detection.close_history(world.pixels.layout, world.pixels.detector, scores, scratch.total)
        for entry in range(len(ledger)):
            ledgers[0, entry] += ledger[entry]
            ledgers[1, entry] += ledger[entry] * ledger[entry]
            ledger[entry] = 0.0
