"""The names and units of maps, which truth and reconstructions share."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.physics.two_effects import REFERENCE_ENERGY
from twin.scene.grid import Grid

UNITS = {
    "attenuation": "1/mm",
    "photoelectric": "1/mm",
    "compton": "1/mm",
    "density": "g/cm³",
    "electron_density": "mol/cm³",
    "effective_atomic_number": "",
}


def dataset(grid: Grid, images: Mapping[str, Array], energy: float | None) -> xr.Dataset:
    """Images as labelled maps. `energy` is the one that the attenuation map belongs to, if it is known."""
    energies = {"attenuation": energy, "photoelectric": REFERENCE_ENERGY, "compton": REFERENCE_ENERGY}
    labelled = {name: grid.label(image, UNITS.get(name, "")) for name, image in images.items()}
    for name, image in labelled.items():
        if energies.get(name) is not None:
            image.attrs["energy_keV"] = energies[name]
    return xr.Dataset(labelled)


def scatter(grid: Grid, q: Array, values: Array) -> xr.DataArray:
    """Coherent profiles as a map (q, [z,] y, x)."""
    like = grid.label(np.zeros(grid.shape, bool), "")
    coords = {"q": ("q", q, {"units": "1/Å"}), **like.coords}
    return xr.DataArray(
        np.reshape(values, (len(q), *grid.shape)), coords, ("q", *like.dims), attrs={"units": "1/(mm sr)"}
    )
