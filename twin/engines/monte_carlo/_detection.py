"""The pixels as the kernels see them, and finding those that a photon crosses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from twin.base.arrays import Array, unit
from twin.base.kernels import helper, inline
from twin.engines.monte_carlo._random import LANES, dot, plus, row
from twin.hardware.detectors._acceptance import accepted
from twin.hardware.detectors._response_table import EnergyCells, bands, energy_cells, tally_rows
from twin.hardware.detectors.detector import Detector
from twin.hardware.detectors.layouts import PixelFaces
from twin.hardware.rig import Rig
from twin.photons.single_scatter import beam_rays
from twin.physics._lookup import at_energy
from twin.physics.tables import energy_nodes
from twin.scene._solids import Triple

CENTER, ACROSS, UPWARD, FACE = range(4)
_LEAF = 2
CHANNEL_LANES = 8  # of a tally, that are added at a time
_MANY_CHANNELS, _FAINT = 32, 0.25  # with more, a score costs more than its path does
_TRACES = 26  # paths to a detector that a collision is worth
_LIGHT_BESIDE = 0.5
# Columns of `PixelTable.layout`: a detector's first pixel, its channels and its further columns, and where it starts in
# the response table, the channel tallies and the further tallies.
FIRST_PIXEL, CHANNELS, FURTHER, IN_RESPONSE, IN_CHANNELS, IN_FURTHER = range(6)


class PixelTable(NamedTuple):
    """The pixels of all detectors, end to end."""

    geometry: Array  # (pixels, 4, 3); FACE is the normal times the area
    detector: Array
    boxes: Array  # (nodes, 2, 3): a binary tree of bounding boxes, with its root at 1
    order: Array  # pixels in the order of the tree's leaves
    layout: Array  # (detectors + 1, 6)
    stride: Array  # a collision is scored at one pixel in so many
    faint: Array  # the share of a path's Compton score below which its other scores play roulette
    light: Array  # if histories are aimed at other detectors, the weight below which a collision plays roulette
    # (fields, pixels and a vector's room): the geometry, then any collimators' axes. A detector's pixels are sorted by
    # their remainder under its stride, so that those of one collision follow each other.
    tried: Array
    axes: Array
    plates: Array
    walls: Array  # (detectors, energies, 1)
    cells: EnergyCells
    response: Array  # (cells, columns)
    band: Array  # (detectors, cells, 2)
    layers: Array  # of each detector's sensor, if slant matters
    slant: Array  # (detectors, layers, cells, 3)


def pixels(
    rig: Rig,
    highest: float,
    samples: int | None,
    chosen: Sequence[Array] | None = None,
    aimed_at: Sequence[bool] | None = None,
) -> PixelTable:
    """chosen: of each detector's pixels, if not all. aimed_at: for each detector, if the histories are aimed."""
    detectors, cells = rig.detectors, energy_cells(rig.sources, rig.detectors)
    chosen = chosen or [np.arange(detector.layout.count) for detector in detectors]
    each = [
        PixelFaces(*(part[own] for part in detector.layout.pixels))
        for detector, own in zip(detectors, chosen, strict=True)
    ]
    geometry = np.concatenate([np.stack([*part, np.cross(part.across, part.upward)], axis=1) for part in each])
    rows = [tally_rows(detector, cells) for detector in detectors]
    counts = np.array([len(own) for own in chosen])
    channels = np.array([detector.chain.channel_count for detector in detectors])
    further = np.array([table.shape[1] for table in rows]) - channels
    first, in_response, in_channels, in_further = (
        np.cumsum([0, *sizes]) for sizes in (counts, channels + further, counts * channels, counts * further)
    )
    strides = -(
        -counts
        // np.array(
            [samples or _pixels_to_try(rig, each, bool(aimed_at and aimed_at[at])) for at, each in enumerate(detectors)]
        )
    )
    axes = np.ascontiguousarray(
        np.concatenate(
            [
                np.broadcast_to(each.chain.acceptance_tables[0], (each.layout.count, 2, 2, 3))[own]
                for each, own in zip(detectors, chosen, strict=True)
            ]
        )
    )
    collimated = any(detector.collimator is not None for detector in detectors)
    slants = [detector.chain.slant_tables(np.maximum(cells.middles, 1.0)) for detector in detectors]
    layers = np.array([len(each) for each in slants])
    return PixelTable(
        geometry,
        np.repeat(np.arange(len(detectors)), counts),
        *_tree(geometry),
        np.column_stack([first, [*channels, 0], [*further, 0], in_response, in_channels, in_further]),
        strides,
        np.where(channels > _MANY_CHANNELS, _FAINT, 0.0),
        np.where(aimed_at or [True] * len(detectors), 0.0, _LIGHT_BESIDE),
        _by_remainder(np.hstack([geometry.reshape(-1, 12), *[axes.reshape(-1, 12)] * collimated]), counts, strides),
        axes,
        np.array([detector.chain.acceptance_tables[1] for detector in detectors], float),
        np.array([detector.chain.wall_attenuation(energy_nodes(highest))[:, None] for detector in detectors]),
        cells,
        np.pad(np.hstack(rows), ((0, 0), (0, CHANNEL_LANES))),
        np.array([bands(table[:, :count]) for table, count in zip(rows, channels, strict=True)]),
        layers,
        np.array([np.pad(each, ((0, layers.max() - len(each)), (0, 0), (0, 0))) for each in slants]),
    )


def _by_remainder(fields: Array, counts: Array, strides: Array) -> Array:
    firsts = np.cumsum(counts) - counts
    order = [
        first + np.argsort(np.arange(count) % stride, kind="stable")
        for first, count, stride in zip(firsts, counts, strides, strict=True)
    ]
    return np.ascontiguousarray(fields[np.pad(np.concatenate(order), (0, LANES))].T, np.float32)


def _pixels_to_try(rig: Rig, detector: Detector, aimed_at: bool) -> int:
    """A pixel whose collimator refuses a collision costs little, so the more that do, the more are tried."""
    if detector.collimator is None:
        return _TRACES
    exposures, centers, places = rig.exposures, detector.layout.pixels.centers, []
    for beam in np.unique(np.linspace(0, len(exposures.beam_source) - 1, 8).astype(int)):
        source = rig.sources[exposures.beam_source[beam]]
        starts, headings, _, _ = beam_rays(source, exposures.beam_frame[beam], 16)
        places.append(starts + headings * np.linalg.norm(source.position) * np.linspace(0.7, 1.3, 16)[:, None])
    some, points = np.arange(len(centers))[:: 1 + len(centers) // 128], np.concatenate(places)
    towards = unit(points - centers[some, None] + 1e-9).reshape(-1, 3)
    traced = np.minimum(10 * detector.chain.acceptance(np.repeat(some, len(points)), towards, np.array([60.0])), 1)
    return int(_TRACES / max(traced.mean(), 0.04 if aimed_at else 0.1))


def _tree(geometry: Array) -> tuple[Array, Array]:
    order = KDTree(geometry[:, CENTER], leafsize=_LEAF).indices.astype(np.int64)
    reach = np.abs(geometry[order, ACROSS : UPWARD + 1]).sum(axis=1) / 2 + 1e-6
    leaves = 1 << (-(-len(order) // _LEAF) - 1).bit_length()
    corners = np.full((2, leaves * _LEAF, 3), np.inf)
    corners[:, : len(order)] = geometry[order, CENTER] - reach, -(geometry[order, CENTER] + reach)
    levels = [corners.reshape(2, leaves, _LEAF, 3).min(axis=2)]
    while levels[0].shape[1] > 1:
        levels.insert(0, levels[0].reshape(2, -1, 2, 3).min(axis=2))
    return np.ascontiguousarray(np.concatenate([levels[0], *levels], axis=1).transpose(1, 0, 2) * [[1], [-1]]), order


@inline
def _meets_box(boxes: Array, node: int, place: Triple, inverse: Triple, length: float) -> bool:
    enter, leave = 0.0, length
    for axis in range(3):
        low, high = (
            (boxes[node, 0, axis] - place[axis]) * inverse[axis],
            (boxes[node, 1, axis] - place[axis]) * inverse[axis],
        )
        enter, leave = max(enter, min(low, high)), min(leave, max(low, high))
    return enter <= leave and boxes[node, 0, 0] < np.inf


@helper
def crossed(
    boxes: Array, order: Array, geometry: Array, place: Triple, heading: Triple, length: float, found: Array
) -> int:
    """List in `found` the pixels whose front a flight crosses, and return their number."""
    inverse = 1.0 / (heading[0] + 1e-300), 1.0 / (heading[1] + 1e-300), 1.0 / (heading[2] + 1e-300)
    leaves, node, count = len(boxes) // 2, 1, 0
    while node:
        if _meets_box(boxes, node, place, inverse, length):
            if node < leaves:
                node *= 2
                continue
            for pixel in order[(node - leaves) * _LEAF : (node - leaves + 1) * _LEAF]:
                distance = distance_to(geometry, pixel, place, heading)
                if 0.0 < distance <= length:
                    offset = plus(plus(place, distance, heading), -1.0, row(geometry, pixel, CENTER))
                    across, upward = row(geometry, pixel, ACROSS), row(geometry, pixel, UPWARD)
                    if (
                        abs(dot(offset, across)) < dot(across, across) / 2
                        and abs(dot(offset, upward)) < dot(upward, upward) / 2
                    ):
                        found[count] = pixel
                        count += 1
        while node & 1:  # climb until there is a right-hand sibling
            node >>= 1
        node += node > 0
    return count


@inline
def distance_to(geometry: Array, pixel: int, place: Triple, heading: Triple) -> float:
    """To the pixel's plane, or −1 if the photon does not head for its front."""
    face = row(geometry, pixel, FACE)
    closing = dot(heading, face)
    return dot(plus(row(geometry, pixel, CENTER), -1.0, place), face) / closing if closing < 0.0 else -1.0


@inline
def let_through(table: PixelTable, pixel: int, heading: Triple, energy: float) -> float:
    detector = table.detector[pixel]
    wall = at_energy(table.walls, detector, energy, 0)
    return accepted(table.axes, pixel, table.plates[detector], -heading[0], -heading[1], -heading[2], wall)
