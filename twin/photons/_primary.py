"""The kernel of polychromatic transmission through exact shapes."""

import math
from typing import NamedTuple

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import inline, kernel
from twin.hardware.detectors._acceptance import accepted
from twin.hardware.detectors._slant import gain
from twin.photons.lighting import Lighting
from twin.scene._solids import Solids, path_lengths, point_under, vector_under, workspace


class Spectral(NamedTuple):
    """Everything that depends on energy, along the last axis."""

    photons: Array
    shading: Array  # (terms, energies)
    walls: Array  # attenuation coefficients, like the next
    materials: Array  # (materials, energies)
    response: Array  # (columns, energies)
    slant: Array  # `DetectionChain.slant_tables`
    layer_of_column: Array


@inline
def _add_transmitted(
    spectrum: Array, attenuation: Array, paths: Array, depth: Array, through: Array, view: int
) -> None:
    for energy in range(len(depth)):
        depth[energy] = 0.0
    for material in range(len(paths)):
        path = paths[material]
        if path > 0.0:
            for energy in range(len(depth)):
                depth[energy] -= path * attenuation[material, energy]
    for energy in range(len(depth)):
        through[view, energy] += spectrum[energy] * simd.exp(depth[energy])


@kernel
def transmit(
    start: int,
    stop: int,
    lighting: Lighting,
    poses: Array,
    solids: Solids,
    spectral: Spectral,
    axes: Array,
    plates: Array,
    secants: Array,
    out: Array,
) -> None:
    """Add to out[view, pixel, column], for the lit pixels from `start` to `stop`."""
    photons, shading, walls, attenuation, response, slant, layer_of_column = spectral
    energies = len(photons)
    spectrum, depth, through = np.empty(energies), np.empty(energies), np.empty((len(poses), energies))
    paths, gains = np.empty(len(attenuation)), np.ones((max(len(slant), 1), energies))
    ends, owner = workspace(solids)
    for lit in range(start, stop):
        pixel = lighting.pixels[lit]
        through[:] = 0.0
        for sample in range(lighting.shares.shape[1]):
            share = lighting.shares[lit, sample]
            if share == 0.0:
                continue
            source, target = lighting.starts[lit, sample], lighting.ends[lit, sample]
            x, y, z = target[0] - source[0], target[1] - source[1], target[2] - source[2]
            length = math.sqrt(x * x + y * y + z * z)
            x, y, z = x / length, y / length, z / length
            depth[:] = 0.0
            for term in range(len(shading)):
                path = lighting.shading[lit, sample, term]
                for energy in range(energies):
                    depth[energy] -= path * shading[term, energy]
            for energy in range(energies):
                spectrum[energy] = photons[energy] * share * simd.exp(depth[energy])
            if plates[0, 0] or plates[1, 0]:
                for energy in range(energies):
                    spectrum[energy] *= accepted(axes, pixel, plates, -x, -y, -z, walls[energy])
            for view in range(len(poses)):
                origin = point_under(poses, view, (source[0], source[1], source[2]))
                path_lengths(solids, origin, vector_under(poses, view, (x, y, z)), length, ends, owner, paths)
                _add_transmitted(spectrum, attenuation, paths, depth, through, view)
        for layer in range(len(slant)):
            for energy in range(energies):
                gains[layer, energy] = gain(slant, layer, energy, secants[lit])
        for view in range(len(poses)):
            for column in range(len(response)):
                total, layer = 0.0, layer_of_column[column]
                for energy in range(energies):
                    total += through[view, energy] * gains[layer, energy] * response[column, energy]
                out[view, pixel, column] += total
