"""Scoring photons at the pixels.

A photon that crosses a pixel is scored there. With variance reduction each collision is also scored at a sample of
pixels, by its chance of getting there (next-event estimation). The two estimates share each path by the balance
heuristic, which bounds the variance both for tiny pixels and for collisions right in front of large ones.
"""

import math

from twin.base.kernels import helper
from twin.engines.monte_carlo import _detection
from twin.engines.monte_carlo._collisions import compton_energy, k_line
from twin.engines.monte_carlo._detection import ACROSS, CENTER, FACE, FIRST_PIXEL, UPWARD, PixelTable, Scores
from twin.engines.monte_carlo._random import Photon, dot, plus, row, scaled, uniform
from twin.engines.monte_carlo._state import DETECTION, PRIMARY, Scratch, World, note
from twin.hardware.detectors import _solid_angle
from twin.physics._lookup import COHERENT, COMPTON, FLUORESCENCE, at_energy, optical_depth, per_steradian
from twin.physics.constants import LOWEST_ENERGY
from twin.scene._solids import Solids, Triple, path_lengths


@helper
def score_crossings(
    pixels: PixelTable,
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
            facing = -dot(heading, row(pixels.geometry, pixel, FACE)) * distance
            odds = density * _solid_angle.at_spot(facing, distance) * pixels.stride[pixels.detector[pixel]]
            share *= odds / (1.0 + odds)
        if share > 0.0:
            _detection.score(pixels, scores, pixel, kind, heading, energy, weight * share)
            note(scratch, DETECTION, plus(place, distance, heading), energy, weight * share, pixel, kind)


@helper
def score_next_event(
    world: World,
    solids: Solids,
    scores: Scores,
    scratch: Scratch,
    photon: Photon,
    place: Triple,
    heading: Triple,
    energy: float,
    weight: float,
    material: int,
    kind_of_all: int,
) -> None:
    """`weight` is that of the photon which leaves the collision. Its kind is its process if `kind_of_all` is −1."""
    tables, pixels = world.tables, world.pixels
    glow = at_energy(tables.sections, material, energy, FLUORESCENCE)
    line = k_line(world.atoms, material, energy, uniform(photon) * glow) if glow > 0.0 else 0.0
    leaving = (
        at_energy(tables.sections, material, energy, COMPTON)
        + at_energy(tables.sections, material, energy, COHERENT)
        + glow
    )
    for detector in range(len(pixels.stride)):
        stride = pixels.stride[detector]
        start = pixels.layout[detector, FIRST_PIXEL] + int(uniform(photon) * stride)
        a, b = uniform(photon) - 0.5, uniform(photon) - 0.5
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
            if chance < 1.0 and (chance == 0.0 or uniform(photon) >= chance):
                continue
            path_lengths(solids, place, towards, distance, scratch.work, scratch.paths)
            cosine, covered = dot(heading, towards), stride * _solid_angle.at_spot(facing, distance)
            for process in range(COMPTON, FLUORESCENCE + 1 if glow > 0.0 else FLUORESCENCE):
                after = line if process == FLUORESCENCE else energy
                if process == COMPTON:
                    after = compton_energy(photon, world.tables, material, energy, cosine, world.rules.doppler)
                depth = optical_depth(tables.sections, scratch.paths, after)
                if depth > 200.0 or after < LOWEST_ENERGY:
                    continue
                odds = per_steradian(tables, process, material, energy, cosine) / leaving * covered
                passing = math.exp(-depth) * _detection.let_through(pixels, pixel, towards, after)
                arriving = weight * odds / (1.0 + odds) * passing / chance
                kind = process if kind_of_all < 0 else kind_of_all
                if arriving > 0.0:
                    _detection.score(pixels, scores, pixel, kind, towards, after, arriving)
                    note(scratch, DETECTION, target, after, arriving, pixel, kind)


@helper
def list_direct_photon(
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
        path_lengths(solids, place, heading, distance, scratch.work, scratch.paths)
        passing = math.exp(-optical_depth(world.tables.sections, scratch.paths, energy))
        arriving = weight * passing * _detection.let_through(pixels, pixel, heading, energy)
        note(scratch, DETECTION, plus(place, distance, heading), energy, arriving, pixel, PRIMARY)
