"""From electrons to mass. X-rays measure electrons, so a mass density needs the usual Z/A of such matter."""

from functools import cache

import numpy as np
import xraylib
from scipy import ndimage

from twin.base.arrays import Array
from twin.physics.attenuation_basis import TWO_EFFECTS, usual_z_over_a
from twin.physics.materials import Material
from twin.physics.two_effects import atomic_number_and_electrons

_ALIKE, _STEP = 0.1, 0.02  # in the logarithms of the atomic number and of the electron density
_LOWEST, _SHAPE = np.log([3.0, 0.2]), (130, 190)
_ROUND = 5  # voxels
_DOUBT = 0.3  # compounds' worth of weight for the guess from the atomic number alone


def mass_density(atomic_number: Array, electron_density: Array) -> Array:
    """Of images, in g/cm³. Light matter is rich in hydrogen, so its density says much of its Z/A, beside its Z.

    A voxel takes the Z/A of the matter round it. Its own density may be that of an edge, or mostly noise.
    """
    weights = np.maximum(electron_density, 0).astype(float) ** 2
    whole, *sums = (ndimage.uniform_filter(weights * each, _ROUND) for each in (1, atomic_number, electron_density))
    around = np.maximum(np.array(sums) / np.maximum(whole, 1e-12), 1e-3)
    correction = ndimage.map_coordinates(_corrections(), (np.log(around).T - _LOWEST).T / _STEP, order=1)
    return electron_density / (usual_z_over_a(around[0]) * (1 + correction))


@cache
def _corrections() -> Array:
    """By how much NIST's solid and liquid compounds of each kind differ from `usual_z_over_a`."""
    known = [each for each in map(Material, xraylib.GetCompoundDataNISTList()) if each.density > 0.5]
    numbers = atomic_number_and_electrons(*np.transpose([TWO_EFFECTS.coefficients(each) for each in known]))[0]
    electrons, densities = np.transpose([(each.electron_density, each.density) for each in known])
    misses = electrons / densities / usual_z_over_a(numbers) - 1
    by_number, by_electrons = (
        np.exp(-0.5 * ((low + _STEP * np.arange(count)[:, None] - np.log(values)) / _ALIKE) ** 2)
        for low, count, values in zip(_LOWEST, _SHAPE, (numbers, electrons), strict=True)
    )
    return (by_number * misses) @ by_electrons.T / (by_number @ by_electrons.T + _DOUBT)
