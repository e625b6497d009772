"""Ready phantoms. Each is a function that returns a `twin.Phantom`."""

from phantoms.bags import luggage
from phantoms.bottles import two_bottles
from phantoms.cabin.bag import cabin_bag
from phantoms.classic import shepp_logan, water_cylinder
from phantoms.lumps import lumpy_parcel
from phantoms.parcels import bragg_analytic, parcel
from phantoms.resolution import derenzo
from phantoms.rods import coaxial, packed_box, reference_rod, three_targets
from phantoms.samples import powder_carton, powder_jar
from phantoms.screening import screening_kit

__all__ = [
    "bragg_analytic",
    "cabin_bag",
    "coaxial",
    "derenzo",
    "luggage",
    "lumpy_parcel",
    "packed_box",
    "parcel",
    "powder_carton",
    "powder_jar",
    "reference_rod",
    "screening_kit",
    "shepp_logan",
    "three_targets",
    "two_bottles",
    "water_cylinder",
]
