"""Crystalline powders: their lattices, their peaks, and where they come from."""

from twin.physics.crystals.built_in import usual_structure
from twin.physics.crystals.cif import from_cif
from twin.physics.crystals.measured import MeasuredPattern
from twin.physics.crystals.powder import Powder, bragg_peaks

__all__ = ["MeasuredPattern", "Powder", "bragg_peaks", "from_cif", "usual_structure"]
