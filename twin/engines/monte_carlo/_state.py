"""What the transport kernels share: the fixed world, the photons in flight, and a thread's records."""

from typing import NamedTuple

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import helper, index, inline
from twin.base.simd import Lanes
from twin.engines.monte_carlo._blocks import Blocks
from twin.engines.monte_carlo._collisions import Atoms
from twin.engines.monte_carlo._detection import PixelTable
from twin.engines.monte_carlo._emission import Emitters
from twin.engines.monte_carlo._layers import Layers
from twin.engines.monte_carlo._random import LANES, WIDTH
from twin.physics._lookup import Tables
from twin.scene._solids import Triple, Workspace

# The kinds of tally, and the events, are numbered like the columns COMPTON, COHERENT and FLUORESCENCE of the tables.
PRIMARY, MULTIPLE, FROM_FIXTURE = 0, 4, 5
EVENTS = ("emission", "compton", "coherent", "fluorescence", "absorption", "escape", "detection")
EMISSION, ABSORPTION, ESCAPE, DETECTION = 0, 4, 5, 6

SLOTS = 1024  # histories whose ledgers and records are kept at a time
FLYING = 256  # photons in a `Bank`
ROOM = FLYING + LANES  # the length of one of its fields, so that a field's name is where it starts
RECORDS = 2**16


def fields(count: int) -> range:
    return range(0, count * ROOM, ROOM)


# In float32: a photon's heading, and so on. LIGHT is the weight below which it plays roulette. DENSITY is that with
# which its heading was drawn, per sr, or zero if no other estimate covers it. Then the step under way: the flight's
# optical depth; the angle turned through, as 1 − its cosine; and the energy after the collision.
U, V, W, ENERGY, WEIGHT, LIGHT, DENSITY, DEPTH, VERSINE, AFTER = fields(10)
# In float64: its place and its flight's length, for a foil may be a millionth of the scanner's size; and weight times
# energy before the collision, so that the ledger balances exactly.
X, Y, Z, DISTANCE, ARRIVING = fields(5)
# In int32. The SLOT is that of its history, and the KIND that of the tally which it would be scored in. The
# TRIANGLE is the part of the beam that it left by, and holds only until its first collision.
SLOT, KIND, SCATTERS, SHAPE, MATERIAL, PROCESS, ENTRY, TRIANGLE = fields(8)
# In uint64: its random stream's counter, and then what it adds to the dose map.
_, VOXEL, AMOUNT = fields(3)


class Rules(NamedTuple):
    seed: int
    stride: int  # from one history of an exposure and instant to the next
    first_shape: int  # of the phantom; the others are fixed to the scanner
    phantom_shapes: int
    most_scatters: int
    doppler: bool
    reduce_variance: bool
    later_share: float  # of the collisions after a history's first, that are scored
    world_center: Triple
    world_radius: float
    faint_score: float = 0.0  # a path that would score less, even unattenuated, plays roulette before it is traced


class World(NamedTuple):
    """All that is fixed in a run."""

    rules: Rules
    tables: Tables
    atoms: Atoms
    emitters: Emitters
    blocks: Blocks
    layers: Layers
    pixels: PixelTable


class Bank(NamedTuple):
    """Photons in flight, field by field. Those that are alive stand at the front."""

    reals: Array
    exact: Array
    wholes: Array
    streams: Array

    @staticmethod
    def empty(reals: int = 10, wholes: int = 8) -> "Bank":
        return Bank(
            np.ones(reals * ROOM, np.float32),
            np.ones(5 * ROOM),
            np.zeros(wholes * ROOM, np.int32),
            np.zeros(3 * ROOM, np.uint64),
        )


# What is to be scored at the pixels: a collision, or a flight that may cross some, whose material is −1.
RECORD = np.dtype(
    [
        *((name, float) for name in ("x", "y", "z", "u", "v", "w", "energy", "weight", "density", "distance")),
        *((name, np.int64) for name in ("material", "kind", "before")),  # the last is its history's previous record
        ("stream", np.uint64),
    ]
)


class Scratch(NamedTuple):
    """One thread's working memory."""

    work: Workspace
    paths: Array
    chords: Array  # for `_layers`
    met: Array
    ledger: Array  # (slots, entries)
    touched: Array  # the number of its cells for shapes that are not zero, then each as its slot and entry
    records: Array
    latest: Array  # each slot's last record or −1, and then the number of records
    dose: Array  # (z, y, x), or empty
    events: Array  # (room, 9), or empty: slot, event, x, y, z, energy, weight, pixel, kind
    event_count: Array  # the number of events, the history in slot 0, and the step from slot to slot


@inline
def lanes_of(array: Array, field: int, at: int) -> Lanes:
    return simd.load(array, field + at, WIDTH)


@inline
def triples_of(array: Array, field: int, at: int) -> tuple[Lanes, Lanes, Lanes]:
    return lanes_of(array, field, at), lanes_of(array, field + ROOM, at), lanes_of(array, field + 2 * ROOM, at)


@inline
def triple_of(array: Array, field: int, at: int) -> Triple:
    return np.float64(array[field + at]), np.float64(array[field + ROOM + at]), np.float64(array[field + 2 * ROOM + at])


@inline
def present(at: int, alive: int, bank: Bank) -> Lanes:
    return simd.numbered(lanes_of(bank.wholes, 0, 0)) < alive - at


@helper
def record(bank: Bank, at: int, material: int, kind: int, records: Array, latest: Array) -> None:
    reals, slot, new = bank.reals, index(bank.wholes[SLOT + at]), records[index(latest[SLOTS])]
    new.x, new.y, new.z = triple_of(bank.exact, X, at)
    new.u, new.v, new.w = triple_of(reals, U, at)
    new.energy, new.weight = reals[ENERGY + at], reals[WEIGHT + at]
    new.density, new.distance, new.stream = reals[DENSITY + at], bank.exact[DISTANCE + at], bank.streams[at]
    new.material, new.kind, new.before, latest[slot] = material, kind, latest[slot], latest[SLOTS]
    latest[SLOTS] += 1


@helper
def note(
    events: Array,
    count: Array,
    slot: int,
    event: int,
    place: Triple,
    energy: float,
    weight: float,
    pixel: int,
    kind: int,
) -> None:
    at = count[0]
    count[0] += 1
    if at < len(events):
        out = events[at]
        out[0], out[1], out[2], out[3], out[4] = count[1] + slot * count[2], event, place[0], place[1], place[2]
        out[5], out[6], out[7], out[8] = energy, weight, pixel, kind
