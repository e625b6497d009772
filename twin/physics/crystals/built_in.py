"""Everyday crystals at room temperature, from their lattice constants, Wyckoff positions and typical B factors."""

import math
from functools import cache
from typing import Any

from twin.base.arrays import Vector
from twin.physics.crystals.lattice import Lattice, Site, Six
from twin.physics.crystals.powder import Powder, PowderWithTabulatedTotal

_ORIGIN, _MIDDLE = (0.0, 0.0, 0.0), (0.5, 0.5, 0.5)
_IN_SHEETS = (0.25, 0.25, 1.26, 0.125, 0.0, 0.0)  # graphite's atoms swing five times as much across their sheets


def _cubic(a: float) -> Six:
    return a, a, a, 90, 90, 90


def _hexagonal(a: float, c: float) -> Six:
    return a, a, c, 90, 90, 120


# Names: cell, space group, and for each site its element, position and B in Å².
_Facts = tuple[Six, str, list[tuple[str, Vector, Any]]]
_MINERALS: dict[str, _Facts] = {
    "salt, halite, nacl, sodium chloride": (_cubic(5.6402), "F m -3 m", [("Na", _ORIGIN, 1.7), ("Cl", _MIDDLE, 1.4)]),
    "kcl, sylvite": (_cubic(6.2929), "F m -3 m", [("K", _ORIGIN, 2.1), ("Cl", _MIDDLE, 2.1)]),
    "periclase, magnesia": (_cubic(4.2117), "F m -3 m", [("Mg", _ORIGIN, 0.31), ("O", _MIDDLE, 0.34)]),
    "fluorite": (_cubic(5.4631), "F m -3 m", [("Ca", _ORIGIN, 0.5), ("F", (0.25, 0.25, 0.25), 0.75)]),
    "diamond": (_cubic(3.5668), "F d -3 m:1", [("C", _ORIGIN, 0.15)]),
    "graphite": (
        _hexagonal(2.461, 6.708),
        "P 63/m m c",
        [("C", (0, 0, 0.25), _IN_SHEETS), ("C", (1 / 3, 2 / 3, 0.25), _IN_SHEETS)],
    ),
    "calcite": (
        _hexagonal(4.9896, 17.061),
        "R -3 c:H",
        [("Ca", _ORIGIN, 0.9), ("C", (0, 0, 0.25), 0.8), ("O", (0.2568, 0, 0.25), 1.5)],
    ),
    "corundum, alumina": (
        _hexagonal(4.759, 12.991),
        "R -3 c:H",
        [("Al", (0, 0, 0.3522), 0.22), ("O", (0.3063, 0, 0.25), 0.27)],
    ),
    "quartz": (
        _hexagonal(4.9134, 5.4052),
        "P 32 2 1",
        [("Si", (0.4697, 0, 2 / 3), 0.55), ("O", (0.4135, 0.2669, 0.7858), 1.0)],
    ),
    "rutile": (
        (4.5937, 4.5937, 2.9587, 90, 90, 90),
        "P 42/m n m",
        [("Ti", _ORIGIN, 0.45), ("O", (0.3048, 0.3048, 0), 0.4)],
    ),
}
_METALS: dict[str, _Facts] = {
    "aluminium, aluminum, al": (_cubic(4.0496), "F m -3 m", [("Al", _ORIGIN, 0.85)]),
}
_ALIASES = {alias: names for names in _MINERALS | _METALS for alias in names.split(", ")}
NAMES = tuple(names.partition(",")[0] for names in _MINERALS | _METALS)


def usual_structure(name: str) -> Powder | None:
    """The powder that a material's name implies, if any."""
    names = _ALIASES.get(" ".join(name.replace("_", " ").casefold().split()))
    return None if names is None else _powder(names)


@cache
def _powder(names: str) -> Powder:
    cell, group, atoms = (_MINERALS | _METALS)[names]
    per_b = 1 / (8 * math.pi**2)
    sites = tuple(
        Site(
            element=element,
            position=position,
            displacement=tuple(each * per_b for each in b) if isinstance(b, tuple) else b * per_b,
        )
        for element, position, b in atoms
    )
    kind = PowderWithTabulatedTotal if names in _METALS else Powder
    return kind(lattice=Lattice(cell=cell, symmetry=group, sites=sites))
