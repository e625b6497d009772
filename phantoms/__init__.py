"""Ready phantoms. Each is a function that returns a `twin.Phantom`."""

from phantoms.bags import luggage
from phantoms.classic import shepp_logan, water_cylinder
from phantoms.parcels import bragg_analytic, parcel

__all__ = ["bragg_analytic", "luggage", "parcel", "shepp_logan", "water_cylinder"]
