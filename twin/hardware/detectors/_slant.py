"""What a slant does in a sensor: a photon crosses more of it, and is stopped further along."""

import math

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import index, inline, kernel

# Columns of a layer's table by energy: the optical depth in front of it and in it, and 1/(the share that it stops).
IN_FRONT, WITHIN, PER_STOPPED = range(3)
STEEPEST = 12.0  # secant. A flatter photon would leave by the sensor's side
_MOST_DEPTHS = 48


@inline
def gain(layers: Array, layer: int, energy: int, secant: float) -> float:
    """The photons that a layer stops at a slant, over those at normal incidence."""
    secant, at = min(secant, STEEPEST), (index(layer), index(energy))
    in_front, within = layers[at[0], at[1], IN_FRONT], layers[at[0], at[1], WITHIN]
    stopped = (1.0 - simd.exp(-within * secant)) * layers[at[0], at[1], PER_STOPPED]
    return stopped * simd.exp(-in_front * (secant - 1.0)) if layer else stopped


@kernel
def gains(layers: Array, secants: Array) -> Array:
    """As (secants, layers, energies), from layers[layer, energy, column]."""
    out = np.empty((len(secants), layers.shape[0], layers.shape[1]))
    for at in range(len(secants)):
        for layer in range(layers.shape[0]):
            for energy in range(layers.shape[1]):
                out[at, layer, energy] = gain(layers, layer, energy, secants[at])
    return out


@kernel
def carry_along(
    start: int, stop: int, images: Array, slopes: Array, depths: tuple[float, float, float], secants: Array, out: Array
) -> None:
    """Add images[exposure, line, pixel, column] to `out`, moved along the lines to where their photons are stopped.

    slopes[line, pixel] is in pixels for each mm of depth. `depths` are the layer's top, thickness and attenuation.
    The signal is taken to rise through a pixel as its neighbours allow, or every small shift would also blur it.
    """
    top, thickness, attenuation = depths
    pixels, columns = images.shape[2], images.shape[3]
    for line in range(images.shape[1]):
        for pixel in range(pixels):
            slope, rate = slopes[line, pixel], attenuation * secants[line, pixel]
            count, stopped = min(int(abs(slope) * thickness * 3) + 1, _MOST_DEPTHS), -math.expm1(-rate * thickness)
            before, after, upper = max(pixel - 1, 0), min(pixel + 1, pixels - 1), 0.0
            for level in range(count):
                # Equal shares of the photons, each at its mean depth.
                lower = thickness if level + 1 == count else -math.log1p(-stopped * (level + 1) / count) / rate
                span = max(rate * (lower - upper), 1e-6)
                depth, upper = upper + (1.0 - span / math.expm1(min(span, 500.0))) / rate, lower
                near = math.floor(pixel + slope * (top + depth))
                over = pixel + slope * (top + depth) - near
                for exposure in range(start, stop):
                    for column in range(columns):
                        value = images[exposure, line, pixel, column]
                        left = value - images[exposure, line, before, column]
                        right = images[exposure, line, after, column] - value
                        rise = max(min(left, right), 0.0) + min(max(left, right), 0.0)
                        further = over * (value + 0.5 * rise * (1.0 - over))
                        if 0 <= near < pixels:
                            out[exposure, line, near, column] += (value - further) / count
                        if -1 <= near < pixels - 1:
                            out[exposure, line, near + 1, column] += further / count
