"""All that photons meet: a phantom, and the matter that moves with the scanner."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from twin.base.arrays import Array
from twin.physics._lookup import COMPTON, FLUORESCENCE, Tables
from twin.physics.materials import Material
from twin.physics.tables import interaction_tables
from twin.scene import packing
from twin.scene._solids import Solids
from twin.scene.phantom import Phantom
from twin.scene.shapes import Shape, Voxels

GAS = 0.02  # g/cm³: what is no denser makes a hole


def lying_beneath(fixtures: Sequence[Shape]) -> int:
    """How many of the first fixtures lie under a phantom: those up to the last bore, which must not erase it."""
    hollow = (
        any(material.density <= GAS for material in shape.made_of) or _has_thin_voxels(shape) for shape in fixtures
    )
    return max((place for place, each in enumerate(hollow, 1) if each), default=0)


def _has_thin_voxels(shape: Shape) -> bool:
    return isinstance(shape, Voxels) and shape.density is not None and bool(shape.density.min() <= GAS)


class Matter:
    """Materials are the world's, then the phantom's, the fixtures' and the absorbers'. Each part has its own.

    An absorber is a detector's sensor. What it scatters is in that detector's response, so here it scatters nothing.
    """

    def __init__(
        self, medium: Material, phantom: Phantom, fixtures: Sequence[Shape], absorbers: Sequence[Shape]
    ) -> None:
        beneath = lying_beneath(fixtures) if phantom.shapes else 0
        groups = phantom.shapes, fixtures[:beneath], fixtures[beneath:], absorbers
        materials = [phantom.materials, *map(packing.materials_of, groups[1:])]
        self.phantom, self.fixed = phantom, (*fixtures, *absorbers)
        self.shapes = *groups[1], *phantom.shapes, *groups[2], *absorbers  # from the bottom to the top
        self.moving = slice(beneath, beneath + len(phantom.shapes))
        self.materials = medium, *chain(*materials)
        self.first_fixed_material, self._absorbing = 1 + len(materials[0]), len(self.materials) - len(materials[-1])
        self.solids = packing.packed(groups, materials, (1, 0, 2, 3)) if self.fixed else phantom.solids

    def placed(self, pose: Array) -> Solids:
        """In the scanner's frame, from which `pose` leads to the phantom's."""
        return packing.placed(self.solids, self.moving, pose)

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
