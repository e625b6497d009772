"""Ready scanners. Each is a short function that returns a `twin.Scanner`."""

from scanners.diffraction.preset import diffraction_imaging
from scanners.dual_energy.preset import dual_energy_ct

__all__ = ["diffraction_imaging", "dual_energy_ct"]
