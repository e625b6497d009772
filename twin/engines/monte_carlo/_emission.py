"""Drawing photons from sources."""

import math
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array, unit
from twin.base.kernels import helper, index, inline
from twin.base.sequences import evenly_spread
from twin.engines.monte_carlo._random import Stream, dot, drawn, plus, row, scaled, uniform
from twin.hardware.rig import Rig
from twin.hardware.sources.heel import TERMS
from twin.hardware.sources.shading import BOW_TIE, HEEL, SLANT
from twin.scene._solids import Triple

_LINES, _TRIANGLES, _BOW_TIE, _HEEL, _SPOTS = range(5)
_SPOT_POINTS = 2**14  # that stand for a spot which is not a uniform rectangle


class Emitters(NamedTuple):
    """All sources, end to end. `first[source]` holds where its rows start in each of the tables."""

    beam_source: Array
    beam_frame: Array
    first: Array
    # (sources, 3, 3): the position; the spot's width and height, and 1/distance of a parallel beam; the anode's normal
    places: Array
    parallel: Array
    shaded: Array
    energies: Array
    line_below: Array
    line_shading: Array  # (lines, terms + 1): `Shading.all_rates`, and 1/(the mean share that passes)
    triangles: Array
    triangle_below: Array
    triangle_nearest: Array  # a lower bound on the distance of its points from the focal spot
    bow_tie: Array  # (nodes, 2): angle in radians, thickness
    heel_sines: Array
    heel_paths: Array
    spots: Array  # (points, 2)
    # These are empty unless the source is aimed. A weight is the natural chance over the one that is used.
    line_weight: Array
    triangle_weight: Array
    stretches: Array  # (triangles, 3): from which distance to which the first collision is favoured, and how much


def emitters(rig: Rig) -> Emitters:
    lines, triangles, bow_ties, heels, spots = [], [], [], [], []
    for source in rig.sources:
        energies, passing = source.spectrum.energies, source.shading.mean_passing
        emitted = np.cumsum(source.photons_before_shading * passing)
        heel, spot = source.shading.heel, source.emitter
        heels.append(np.empty((0, 1 + TERMS)) if heel is None else np.column_stack([heel.sines, heel.paths]))
        spots.append(np.empty((0, 2)) if spot.is_plain else spot.offsets(evenly_spread(_SPOT_POINTS, 2)))
        lines.append(
            np.column_stack(
                [energies, emitted / emitted[-1], source.shading.all_rates.T, 1 / np.maximum(passing, 1e-300)]
            )
        )
        corners, sizes = source.collimator.triangles
        nearest = _nearest(corners, source.collimator.parallel)
        triangles.append(np.column_stack([corners.reshape(-1, 9), sizes.cumsum() / sizes.sum(), nearest]))
        angles = np.empty(0)
        if source.bow_tie is not None:
            angles = np.unique([-181, 181, *source.bow_tie.angles_deg, *np.negative(source.bow_tie.angles_deg)])
        bow_ties.append(
            np.column_stack([np.radians(angles), source.bow_tie.path(angles) if source.bow_tie else angles])
        )
    first = np.cumsum(
        [(0,) * 5, *zip(*(map(len, part) for part in (lines, triangles, bow_ties, heels, spots)), strict=True)], axis=0
    )
    every_line, every_triangle = np.concatenate(lines), np.concatenate(triangles)
    arrays = (
        rig.exposures.beam_source,
        rig.exposures.beam_frame,
        first,
        np.array(
            [
                (each.position, (*each.spot, 1 / (each.distance or 1)), each.shading.anode_normal or (0, 0, 1))
                for each in rig.sources
            ]
        ),
        np.array([each.collimator.parallel for each in rig.sources]),
        np.array([len(each.shading.rates) > 0 for each in rig.sources]),
        every_line[:, 0],
        every_line[:, 1],
        every_line[:, 2:],
        every_triangle[:, :9].reshape(-1, 3, 3),
        every_triangle[:, 9],
        every_triangle[:, 10],
        np.concatenate(bow_ties),
        np.concatenate(heels)[:, 0],
        np.concatenate(heels)[:, 1:],
        np.concatenate(spots),
        np.empty(0),
        np.empty(0),
        np.empty((0, 3)),
    )
    return Emitters(*map(np.ascontiguousarray, arrays))


def _nearest(corners: Array, parallel: bool) -> Array:
    if parallel:
        return np.ones(len(corners))
    normals = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    along_middle = (corners * unit(corners.sum(axis=1))[:, None]).sum(axis=2).min(axis=1)
    return np.maximum(np.abs((normals * corners[:, 0]).sum(axis=1)), along_middle)


def line_shares(table: Emitters, source: int) -> Array:
    return np.diff(table.line_below[slice(*table.first[source : source + 2, _LINES])], prepend=0)


def aimed(
    table: Emitters, source: int, corners: Array, shares: Array, by_triangle: Array, by_line: Array, stretches: Array
) -> Emitters:
    """The table for one source alone, whose triangles and lines are drawn so many times as often as is natural."""
    lines, first = slice(*table.first[source : source + 2, _LINES]), table.first.copy()
    first[:, _TRIANGLES] = (np.arange(len(first)) > source) * len(corners)
    line_below, line_weight = table.line_below.copy(), np.ones(len(table.energies))
    line_below[lines], line_weight[lines] = np.cumsum(line_shares(table, source) * by_line), 1 / by_line
    return table._replace(
        first=first,
        line_below=line_below,
        line_weight=line_weight,
        triangles=corners,
        triangle_below=np.cumsum(shares * by_triangle),
        triangle_nearest=_nearest(corners, table.parallel[source]),
        triangle_weight=1 / by_triangle,
        stretches=stretches,
    )


@inline
def _in_frame(frames: Array, beam: int, vector: Triple) -> Triple:
    across = plus(scaled(row(frames, beam, 0), vector[0]), vector[1], row(frames, beam, 1))
    return plus(across, vector[2], row(frames, beam, 2))


@helper
def _shade(table: Emitters, source: int, line: int, towards: Triple) -> float:
    """What passes in this direction, over the beam's mean."""
    first, rates, direction = table.first, table.line_shading, scaled(towards, 1.0 / math.sqrt(dot(towards, towards)))
    depth, node = rates[line, SLANT] * (1.0 / max(direction[2], 1e-3) - 1.0), first[source, _BOW_TIE]
    if node < first[source + 1, _BOW_TIE]:
        angle, nodes = math.atan2(direction[0], direction[2]), table.bow_tie
        while nodes[node + 1, 0] < angle:
            node += 1
        share = (angle - nodes[node, 0]) / (nodes[node + 1, 0] - nodes[node, 0])
        depth += rates[line, BOW_TIE] * (nodes[node, 1] + share * (nodes[node + 1, 1] - nodes[node, 1]))
    if first[source, _HEEL] < first[source + 1, _HEEL]:
        sine, sines, paths = dot(direction, row(table.places, source, 2)), table.heel_sines, table.heel_paths
        above = np.int64(drawn(sines, first[source, _HEEL] + 1, first[source + 1, _HEEL], min(sine, 1.0 - 1e-12)))
        share = (sines[above] - sine) / (sines[above] - sines[above - 1])
        for term in range(TERMS):
            depth += rates[line, HEEL + term] * (
                paths[above, term] + share * (paths[above - 1, term] - paths[above, term])
            )
    return math.exp(-depth) * rates[line, HEEL + TERMS]


@inline
def emit(stream: Stream, table: Emitters, beam: int) -> tuple[Triple, Triple, float, float, int]:
    """A photon's place, direction, energy, weight and triangle. The weight is 1 unless the beam is shaded or aimed."""
    beam = index(beam)
    source = index(table.beam_source[beam])
    first, parallel = table.first, table.parallel[source]
    line = drawn(table.line_below, first[source, _LINES], first[source + 1, _LINES], uniform(stream))
    chosen, lowest = uniform(stream), first[source, _TRIANGLES]
    triangle = index(lowest + int(chosen * (first[source + 1, _TRIANGLES] - lowest)))  # right if all are equally large
    if table.triangle_below[triangle] <= chosen or (triangle > lowest and table.triangle_below[triangle - 1] > chosen):
        triangle = drawn(table.triangle_below, lowest, first[source + 1, _TRIANGLES], chosen)
    while True:  # points are uniform on the flat triangle; rejection makes them uniform in solid angle
        a, b = uniform(stream), uniform(stream)
        a, b = min(a, b), abs(a - b)
        point = plus(scaled(row(table.triangles, triangle, 0), 1.0 - a - b), a, row(table.triangles, triangle, 1))
        point = plus(point, b, row(table.triangles, triangle, 2))
        if parallel or uniform(stream) * math.sqrt(dot(point, point)) ** 3 < table.triangle_nearest[triangle] ** 3:
            break
    width, height, nearness = row(table.places, source, 1)
    spot = (uniform(stream) - 0.5) * width, (uniform(stream) - 0.5) * height, 0.0
    points = first[source + 1, _SPOTS] - first[source, _SPOTS]
    if points > 0:
        picked = index(first[source, _SPOTS] + int(uniform(stream) * points))
        spot = table.spots[picked, 0], table.spots[picked, 1], 0.0
    offset, heading = (plus(spot, 1.0, point), plus((0.0, 0.0, 1.0), -nearness, spot)) if parallel else (spot, point)
    weight = 1.0
    if table.shaded[source]:
        weight = _shade(table, source, line, (point[0], point[1], 1.0 / nearness) if parallel else point)
    if len(table.line_weight):
        weight *= table.line_weight[line] * table.triangle_weight[triangle]
    place = plus(row(table.places, source, 0), 1.0, _in_frame(table.beam_frame, beam, offset))
    heading = _in_frame(table.beam_frame, beam, scaled(heading, 1.0 / math.sqrt(dot(heading, heading))))
    return place, heading, table.energies[line], weight, triangle
