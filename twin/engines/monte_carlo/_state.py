"""What the transport kernels share: the fixed world, the photons in flight, and a thread's records."""

from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import inline
from twin.engines.monte_carlo._blocks import Blocks
from twin.engines.monte_carlo._collisions import Atoms
from twin.engines.monte_carlo._detection import PixelTable
from twin.engines.monte_carlo._emission import Emitters
from twin.physics._lookup import Tables
from twin.scene._solids import Triple, Workspace

# The kinds of tally, and the events, are numbered like the columns COMPTON, COHERENT and FLUORESCENCE of the tables.
PRIMARY, MULTIPLE, FROM_FIXTURE = 0, 4, 5
EVENTS = ("emission", "compton", "coherent", "fluorescence", "absorption", "escape", "detection")
EMISSION, ABSORPTION, ESCAPE, DETECTION = 0, 4, 5, 6


class Rules(NamedTuple):
    seed: int
    stride: int  # from one history of an exposure and instant to the next
    first_shape: int  # of the phantom; the others are fixed to the scanner
    phantom_shapes: int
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
    pixels: PixelTable


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


PHOTON = np.dtype(
    [
        ("stream", np.uint64),  # of random numbers
        *_fields(float, "x y z u v w energy weight"),  # its place, then its heading
        ("light", float),  # the weight below which it plays roulette
        ("kind", np.int64),  # of tally that it would be scored in
        # The flight under way.
        *_fields(float, "origin_x origin_y origin_z"),
        ("depth", float),  # the optical depth that is left of it
        ("heading_density", float),  # with which its heading was drawn, per sr; zero if no other estimate covers it
        # The collision under way.
        *_fields(np.int64, "shape material process"),
        ("arriving", float),  # weight times energy, before it
        ("per_survival", float),  # 1/(the coefficient of all processes that a photon comes out of), in mm
        ("line_draw", float),  # for fluorescence: chooses the line, between zero and that process's coefficient
        ("cosine", float),  # of the angle that it turns through
        ("after", float),  # its energy
        *_fields(np.int64, "voxel amount"),  # what it adds to the dose map
    ],
    align=True,
)


class Bank(NamedTuple):
    """Photons in flight, one in each slot."""

    photons: Array
    alive: Array  # slots, unsigned
    chosen: Array  # those of them that a stage works on
    ledger: Array  # (slots, entries)
    touched: Array  # the number of its cells for shapes that are not zero, then each as its slot and entry


class Scratch(NamedTuple):
    """One thread's working memory."""

    work: Workspace
    paths: Array
    found: Array
    total: Array
    dose: Array  # (z, y, x), or empty
    events: Array  # (room, 9), or empty: history, event, x, y, z, energy, weight, pixel, kind
    event_count: Array  # the number of events, and the current history


@inline
def note(
    scratch: Scratch, event: int, place: Triple, energy: float, weight: float, pixel: int = -1, kind: int = -1
) -> None:
    if len(scratch.events):
        at = scratch.event_count[0]
        scratch.event_count[0] += 1
        if at < len(scratch.events):
            out = scratch.events[at]
            out[0], out[1], out[2], out[3], out[4] = scratch.event_count[1], event, place[0], place[1], place[2]
            out[5], out[6], out[7], out[8] = energy, weight, pixel, kind
