"""The attenuation at any energy, from maps that tell how it goes with energy."""

import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.hardware.rig import Rig
from twin.models.model import model_of
from twin.physics.attenuation_basis import TWO_EFFECTS, material_basis


def attenuation_at(maps: xr.Dataset, scanner: Rig, energy: float) -> Array | None:
    """From the maps of materials, or else of the two effects. None if there are neither."""
    materials = model_of(scanner).material_maps()
    basis = material_basis(list(materials.values())) if materials else TWO_EFFECTS
    if not set(basis.names) <= maps.keys():
        return None
    terms = zip(basis.functions(energy), basis.names, strict=True)
    return np.asarray(np.sum([value * maps[name].values for value, name in terms], axis=0))
