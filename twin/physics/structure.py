"""Order between atoms, which shapes coherent scatter."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from twin.base.arrays import Array, edges_round
from twin.base.component import Component
from twin.base.errors import SettingError
from twin.physics.matter import Matter


class Structure(Component):
    """What turns the scatter of independent atoms into a material's own profile.

    With `sets_total`, the coherent cross section is the profile's integral. Otherwise attenuation stays as tabulated,
    and what the profile lacks of that is scatter through no angle at all.
    """

    sets_total: ClassVar[bool] = False

    @abstractmethod
    def profile(self, material: Matter, q: Array) -> Array:
        """Coherent scatter per mm and steradian, before the polarisation factor."""

    def mean_profile(self, material: Matter, edges: Array) -> Array:
        """Its mean over q² between edges. This default suits profiles that are smooth across a cell."""
        return self.profile(material, cell_middles(edges))


class IndependentAtoms(Structure):
    """A structure with no order at all, in place of a material's usual one. Its coherent scatter has no peaks.

    Examples:
        >>> import twin
        >>> smooth = twin.Material("salt", structure=twin.IndependentAtoms())
        >>> bool(smooth.coherent_profile(0.05) > twin.Material("salt").coherent_profile(0.05))  # below the first peak
        True
    """

    def profile(self, material: Matter, q: Array) -> Array:
        return material.independent_profile(q)


def cell_middles(edges: Array) -> Array:
    return np.sqrt((edges[1:] ** 2 + edges[:-1] ** 2) / 2)


def cell_edges(q: ArrayLike) -> Array:
    """The edges of the cells round rising values of q."""
    middles = np.atleast_1d(np.asarray(q, float))
    if middles.ndim != 1 or len(middles) < 2 or (np.diff(middles) <= 0).any():
        raise SettingError("q must be two or more rising values, in 1/Å.")
    return np.maximum(edges_round(middles), 0)
