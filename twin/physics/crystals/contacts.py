"""How near a crystal's atoms come to each other, and whether its density is one that matter can have."""

import itertools
from collections.abc import Iterator

import gemmi
import numpy as np
import xraylib

from twin.base.arrays import Array
from twin.physics.crystals.lattice import Lattice

NOBLE_GASES = {2, 10, 18, 36, 54, 86}
_NEIGHBOURING_CELLS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
_SMALL_CELL = 9.0  # Å: below this, two images of one atom can both be neighbours
_CLASH = 0.6  # of the sum of covalent radii; the shortest multiple bonds have 0.66
_FULLEST = 1.4  # covalent spheres' volume over the cell's; caesium fluoride has 1.14
_ALLOTROPES = (0.55, 1.9)  # over an element's usual density: grey tin has 0.79, and diamond 1.76


def radius(element: int) -> float:
    """Covalent, in Å."""
    return float(gemmi.Element(element).covalent_r)


def neighbours(lattice: Lattice) -> Iterator[tuple[Array, Array]]:
    """For each site, the distances in Å to the atoms that must be there with it, and their atomic numbers."""
    sizes = [len(orbit.positions) for orbit in lattice.orbits]
    positions = np.concatenate([orbit.positions for orbit in lattice.orbits])
    elements = np.repeat([orbit.element for orbit in lattice.orbits], sizes)
    occupancies = np.repeat([site.occupancy for site in lattice.sites], sizes)
    edges = np.array(gemmi.UnitCell(*lattice.cell).orth.mat.tolist())
    cells = _NEIGHBOURING_CELLS if min(lattice.cell[:3]) < _SMALL_CELL else np.zeros((1, 3))
    for site, orbit in zip(lattice.sites, lattice.orbits, strict=True):
        together = occupancies + site.occupancy > 1.05  # others may be alternatives, as in disorder
        gaps = positions[together] - orbit.positions[0]
        distances = np.linalg.norm(((gaps - gaps.round())[:, None] + cells) @ edges.T, axis=-1).ravel()
        apart = distances > 0.03
        yield distances[apart], np.repeat(elements[together], len(cells))[apart]


def closest_contact(lattice: Lattice) -> tuple[float, float]:
    """The least distance over the sum of covalent radii, and that distance in Å. Hydrogen is left out."""
    radii, closest = np.array([radius(element) for element in range(99)]), (np.inf, np.inf)
    for site, (distances, elements) in zip(lattice.sites, neighbours(lattice), strict=True):
        if site.atomic_number > 1 and (heavy := elements > 1).any():
            shares = distances[heavy] / (radii[site.atomic_number] + radii[elements[heavy]])
            closest = min(closest, (float(shares.min()), float(distances[heavy][shares.argmin()])))
    return closest


def implausibility(lattice: Lattice) -> str | None:
    """Why no crystal would have this density, if so."""
    contents, density = lattice.contents, lattice.density
    usual = xraylib.ElementDensity(next(iter(contents)))
    if len(contents) == 1 and usual > 0.5 and not _ALLOTROPES[0] < density / usual < _ALLOTROPES[1]:  # not for gases
        return f"the element usually has {usual:.3g}"
    filled = sum(count * 4 / 3 * np.pi * radius(element) ** 3 for element, count in contents.items()) / lattice.volume
    if density > 23 or filled > _FULLEST:
        return "its atoms do not fit in its cell"
    share, distance = closest_contact(lattice)
    if share < _CLASH:
        return f"two of its atoms are only {distance:.2f} Å apart"
    if 1.3 < share < np.inf and distance > 3.3 and not contents.keys() & {1, *NOBLE_GASES}:
        return f"its atoms are at least {distance:.2f} Å apart, and do not touch"
    return "its cell is nearly empty" if density < 0.4 else None
