"""Ready scanners. Each is a short function that returns a `twin.Scanner`."""

from scanners.dual_energy.preset import dual_energy_ct

__all__ = ["dual_energy_ct"]
