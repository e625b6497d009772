"""The solid angle of a pixel, as seen from a point.

`facing` is the pixel's area times the point's height above its plane. `distance` is to one spot on the pixel.
"""

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import inline, kernel


@inline
def at_spot(facing: float, distance: float) -> float:
    """Its mean over evenly spread spots is exact, but it has no bound. It suits estimates that bound it themselves."""
    return facing / distance**3


@inline
def bounded(facing: float, distance: float) -> float:
    """For a quadrature, in which a point almost on the pixel must not stand for more than a hemisphere."""
    return min(at_spot(facing, distance), 2 * np.pi)


@kernel
def bounded_table(facing: Array, distances: Array) -> Array:
    """`bounded` for flat arrays, and zero for points behind the pixel."""
    out = np.empty(len(facing))
    for at in range(len(out)):
        out[at] = bounded(max(facing[at], 0.0), distances[at])
    return out
