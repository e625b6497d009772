"""The maps that follow from photoelectric and Compton images."""

import xarray as xr

from twin.base.arrays import Array
from twin.physics.attenuation_basis import TWO_EFFECTS
from twin.physics.mass_density import mass_density
from twin.physics.materials import Material
from twin.physics.two_effects import REFERENCE_ENERGY, atomic_number_and_electrons
from twin.scene import maps
from twin.scene.grid import Grid

_EMPTY = 0.02  # below this share of water's Compton coefficient, an atomic number is only noise


def from_two_effects(grid: Grid, photoelectric: Array, compton: Array) -> xr.Dataset:
    """The two images, with the attenuation, the electron density and the effective atomic number."""
    atomic_number, electrons = atomic_number_and_electrons(photoelectric, compton)
    atomic_number[compton < _EMPTY * TWO_EFFECTS.coefficients(Material("water"))[1]] = 0
    images = {
        "photoelectric": photoelectric,
        "compton": compton,
        "attenuation": photoelectric + compton,
        "electron_density": electrons.astype(compton.dtype),
        "effective_atomic_number": atomic_number.astype(compton.dtype),
    }
    return maps.dataset(grid, images, REFERENCE_ENERGY)


def with_density(grid: Grid, found: xr.Dataset) -> xr.Dataset:
    """Those maps, and the mass density of everyday matter that has them."""
    electrons = found["electron_density"].values
    density = mass_density(found["effective_atomic_number"].values, electrons)
    return found.assign(density=grid.label(density.astype(electrons.dtype), "g/cm³"))
