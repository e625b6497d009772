"""All that photons meet: a phantom, and the matter that moves with the scanner."""

from collections.abc import Sequence

import numpy as np

from twin.base.arrays import Array
from twin.physics._lookup import COMPTON, FLUORESCENCE, Tables
from twin.physics.materials import Material
from twin.physics.tables import interaction_tables
from twin.scene import packing
from twin.scene._solids import Solids
from twin.scene.phantom import Phantom
from twin.scene.shapes import Shape


class Matter:
    """The world, then the phantom, the fixtures and the absorbers. Each part has shapes and materials of its own.

    An absorber is a detector's sensor. What it scatters is in that detector's response, so here it scatters nothing.
    """

    def __init__(
        self, medium: Material, phantom: Phantom, fixtures: Sequence[Shape], absorbers: Sequence[Shape]
    ) -> None:
        groups = phantom.shapes, fixtures, absorbers
        materials = [phantom.materials, *map(packing.materials_of, groups[1:])]
        self.phantom, self.fixed = phantom, (*fixtures, *absorbers)
        self.materials = medium, *materials[0], *materials[1], *materials[2]
        self.first_fixed_material, self._absorbing = 1 + len(materials[0]), 1 + len(materials[0]) + len(materials[1])
        self.solids = packing.packed(groups, materials) if self.fixed else phantom.solids

    def placed(self, pose: Array) -> Solids:
        """In the scanner's frame, from which `pose` leads to the phantom's."""
        return packing.placed(self.solids, len(self.phantom.shapes), pose)

    def attenuation(self, energies: Array) -> Array:
        """As (materials, energies)."""
        return np.array([each.attenuation(energies) for each in self.materials])

    def tables(self, highest: float) -> Tables:
        tables = interaction_tables(self.materials, highest)
        tables.sections[self._absorbing :, :, COMPTON : FLUORESCENCE + 1] = 0
        return tables

    def lengths(self, starts: Array, ends: Array) -> Array:
        """Of rays between points (…, 3), in each material but the world's. A phantom is where its own frame has it."""
        return packing.lengths_between(self.solids, len(self.materials) - 1, starts, ends)
