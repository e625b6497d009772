"""The kernel by which every model asks what a detector's collimator lets through.

A collimator is up to two families of parallel plates: one between the columns and one between the rows. A pixel's
`axes` (2, 2, 3) hold, for each family, the direction along the plates towards what they look at, and their normal.
`plates` (2, 4) hold each family's kind and three numbers. The result is the mean over the pixel's face.
"""

import math

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import inline, kernel
from twin.base.simd import Lanes

OPEN = 0.0
OPAQUE = 1.0  # a trapezoid in the tangent: its flat half-width, its full half-width, its height
LEAKY = 2.0  # gap, thickness and height of the septa
EVEN = 3.0  # no plates, but the weight that makes three crossed pixels read all directions alike


@inline
def _parts(axes: Array, pixel: int, family: int, x: float, y: float, z: float) -> tuple[float, float]:
    """Of a direction, along a family's plates and across them."""
    along = axes[pixel, family, 0, 0] * x + axes[pixel, family, 0, 1] * y + axes[pixel, family, 0, 2] * z
    return along, abs(axes[pixel, family, 1, 0] * x + axes[pixel, family, 1, 1] * y + axes[pixel, family, 1, 2] * z)


@inline
def _by_family(plates: Array, family: int, along: float, aside: float, attenuation: float) -> float:
    kind, first, second, third = plates[family, 0], plates[family, 1], plates[family, 2], plates[family, 3]
    if along <= 0.0 or (kind == OPAQUE and aside >= second * along):
        return 0.0
    if kind == OPAQUE:
        return third * min(1.0, (second - aside / along) / (second - first))
    if kind == EVEN:
        return 1.0 / (along + aside + math.sqrt(max(1.0 - along * along - aside * aside, 0.0)))
    return _through_septa(first, second, third, along, max(aside, 1e-9), attenuation)


@inline
def accepted(axes: Array, pixel: int, plates: Array, x: float, y: float, z: float, attenuation: float) -> float:
    """The share that passes of photons which come from the unit direction (x, y, z), as seen from the pixel."""
    share = 1.0
    for family in range(2):
        if plates[family, 0] != OPEN and share > 0.0:
            along, aside = _parts(axes, pixel, family, x, y, z)
            share *= _by_family(plates, family, along, aside, attenuation)
    return share


@inline
def dim_spectrum(
    axes: Array, pixel: int, plates: Array, x: float, y: float, z: float, attenuation: Array, photons: Array
) -> None:
    """Multiply the photons by what is `accepted` at each energy."""
    share = 1.0
    for family in range(2):
        if plates[family, 0] != OPEN:
            along, aside = _parts(axes, pixel, family, x, y, z)
            if plates[family, 0] != LEAKY or along <= 0.0:
                share *= _by_family(plates, family, along, aside, 0.0)
                continue
            gap, wall, height, aside = plates[family, 1], plates[family, 2], plates[family, 3], max(aside, 1e-9)
            for energy in range(len(photons)):
                photons[energy] *= _through_septa(gap, wall, height, along, aside, attenuation[energy])
    for energy in range(len(photons) if share != 1.0 else 0):
        photons[energy] *= share


@inline
def _through_septa(gap: float, wall: float, height: float, along: float, aside: float, attenuation: float) -> float:
    """Day and Dance's mean transmission: the wall crossed, measured sideways, is a trapezoid in the entry point."""
    period, drift, per_width = gap + wall, height * aside / along, attenuation / aside
    whole = math.floor(drift / period)
    rest = drift - whole * period
    least, most = whole * wall + max(0.0, rest - gap), whole * wall + min(rest, wall)
    best, worst = simd.exp(-per_width * least), simd.exp(-per_width * most)
    return (abs(gap - rest) * best + abs(rest - wall) * worst + 2.0 * (best - worst) / per_width) / period


@inline
def accepted_in_lanes(plates: Array, along: Lanes, aside: Lanes, attenuation: float) -> Lanes:
    """`accepted` by one family that is not open, for the directions' parts along its plates and across them."""
    kind, first, second, third = plates[0], plates[1], plates[2], plates[3]
    if kind == OPAQUE:
        share = simd.where(
            aside < second * along, third * simd.smaller((second - aside / along) / (second - first), 1.0), 0.0
        )
    elif kind == EVEN:
        share = 1.0 / (along + aside + simd.sqrt(simd.larger(1.0 - along * along - aside * aside, 0.0)))
    else:
        gap, wall, aside = first, second, simd.larger(aside, 1e-9)
        drift, per_width = third * aside / along, attenuation / aside
        whole = simd.floor(drift / (gap + wall))
        rest = drift - whole * (gap + wall)
        best = simd.exponential(-per_width * (whole * wall + simd.larger(rest - gap, 0.0)))
        worst = simd.exponential(-per_width * (whole * wall + simd.smaller(rest, wall)))
        share = (abs(gap - rest) * best + abs(rest - wall) * worst + 2.0 * (best - worst) / per_width) / (gap + wall)
    return simd.where(along > 0.0, share, 0.0)


@kernel
def accepted_table(
    axes: Array, plates: Array, pixels: Array, directions: Array, attenuation: Array, out: Array
) -> None:
    """Fill out[ray, energy]."""
    for ray in range(len(pixels)):
        x, y, z = directions[ray, 0], directions[ray, 1], directions[ray, 2]
        for energy in range(len(attenuation)):
            out[ray, energy] = accepted(axes, pixels[ray], plates, x, y, z, attenuation[energy])
