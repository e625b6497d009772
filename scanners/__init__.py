"""Ready scanners. Each is a short function that returns a `twin.Scanner`."""

from scanners.dual_energy.preset import dual_energy_ct
from scanners.limited_view.preset import limited_view_compton
from scanners.translational.preset import translational_compton

__all__ = ["dual_energy_ct", "limited_view_compton", "translational_compton"]
