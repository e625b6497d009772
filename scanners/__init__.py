"""Ready scanners. Each is a short function that returns a `twin.Scanner`."""

from scanners.bragg.preset import bragg_scatter
from scanners.dual_energy.preset import dual_energy_ct

__all__ = ["bragg_scatter", "dual_energy_ct"]
