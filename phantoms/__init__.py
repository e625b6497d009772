"""Ready phantoms. Each is a function that returns a `twin.Phantom`."""

from phantoms.bags import luggage
from phantoms.bottles import two_bottles
from phantoms.classic import shepp_logan, water_cylinder

__all__ = ["luggage", "shepp_logan", "two_bottles", "water_cylinder"]
