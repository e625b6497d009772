"""Sums over energy, which cost far more than a ray does. Rays that cross much the same matter share one."""

import math
from typing import NamedTuple

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import index, inline
from twin.scene._many_rays import Paths, add_path

# A pool's range of optical depth for soft photons. It widens with the root of the depth beyond the clearest ray's.
_WIDTH = 0.1
_CLASSES = 512
_WEIGHT, _PASSING, _DEPTH, _FIRST_DEPTH = range(4)  # the first three are sums; depths are at the typical energy


class Pools(NamedTuple):
    """One thread's room."""

    of_class: Array  # −1 for none
    classes: Array
    sums: Array  # (pools, 4)
    paths: Paths
    spectra: Array
    depth: Array

    @staticmethod
    def empty(rays: int, materials: int, energies: int) -> "Pools":
        classes = np.full(_CLASSES, -1, np.int64), np.empty(rays, np.int64)
        spectra = np.empty((rays, energies)), np.empty(energies)
        return Pools(*classes, np.empty((rays, 4)), Paths.empty(rays, materials), *spectra)


@inline
def add_passing(photons: Array, scale: float, depth: Array, out: Array) -> None:
    for energy in range(len(out)):  # a vacuum in air has a negative depth
        out[energy] += photons[energy] * scale * simd.exp(min(-depth[energy], 600.0))


@inline
def set_depth(paths: Paths, ray: int, scale: float, rates: Array, depth: Array) -> None:
    for energy in range(len(depth)):
        depth[energy] = 0.0
    for at in range(paths.counts[ray]):
        material, length = index(paths.materials[ray, at]), paths.lengths[ray, at] * scale
        for energy in range(len(depth)):
            depth[energy] += length * rates[material, energy]


@inline
def add_pooled(
    room: Pools,
    paths: Paths,
    depths: Array,
    first: int,
    count: int,
    weights: Array,
    shared: bool,
    arriving: Array,
    spectra: Array,
    rates: Array,
    out: Array,
) -> None:
    """Add the photons that pass along `count` rays. A pool goes by its mean paths, and is exact at the typical energy.

    `depths` is (3, rays): the optical depth at the typical and the soft energy, and the share that passes the first.
    If `shared`, each ray has its weight of the `arriving` spectrum. Otherwise it has its own of the `spectra`.
    """
    least, least_soft, used, sums = np.inf, np.inf, 0, room.sums
    for at in range(count):
        least, least_soft = min(least, depths[0, index(first + at)]), min(least_soft, depths[1, index(first + at)])
    for at in range(count):
        ray, weight = index(first + at), weights[at]
        # Where no soft photons are left, the others decide.
        root = math.sqrt(1.0 + min(depths[1, ray] - least_soft, 3.0 + 2.0 * (depths[0, ray] - least)))
        kind = index(int(min((root - 1.0) * (2 / _WIDTH), _CLASSES - 1)))
        pool = room.of_class[kind]
        # Unlike materials may be equally deep at one energy.
        if pool < 0 or abs(depths[0, ray] - sums[index(pool), _FIRST_DEPTH]) > _WIDTH * root:
            pool, used = used, used + 1
            room.of_class[kind], room.classes[pool], room.paths.counts[pool] = pool, kind, 0
            sums[pool, _WEIGHT] = sums[pool, _PASSING] = sums[pool, _DEPTH] = 0.0
            sums[pool, _FIRST_DEPTH] = depths[0, ray]
            if not shared:
                room.spectra[pool] = 0.0
        pool = index(pool)
        sums[pool, _WEIGHT] += weight
        sums[pool, _PASSING] += weight * depths[2, ray]
        sums[pool, _DEPTH] += weight * depths[0, ray]
        for path in range(paths.counts[ray]):
            add_path(room.paths, pool, paths.materials[ray, path], weight * paths.lengths[ray, path])
        for energy in range(0 if shared else len(out)):
            room.spectra[pool, energy] += spectra[at, energy]
    for pool in range(used):
        weight, room.of_class[room.classes[pool]] = sums[pool, _WEIGHT], -1
        set_depth(room.paths, pool, 1.0 / weight, rates, room.depth)
        optical = sums[pool, _DEPTH] / weight
        scale = sums[pool, _PASSING] * simd.exp(optical) if optical < 100.0 else weight
        add_passing(arriving if shared else room.spectra[pool], scale if shared else scale / weight, room.depth, out)
