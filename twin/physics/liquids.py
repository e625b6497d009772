"""Liquids and cloth whose diffraction profiles are made up, for demonstrations."""

from twin.base.errors import unknown
from twin.physics.amorphous import Interference
from twin.physics.materials import Material

# Mass fractions, density, and a hollow at small q followed by the peaks.
_SYNTHETIC: dict[str, tuple[dict[str, float], float, tuple[tuple[float, float, float], ...]]] = {
    "synthetic spirit": ({"water": 0.8, "ethanol": 0.2}, 0.97, ((-2.6, 0.04, 0.06), (0.9, 0.135, 0.027))),
    "synthetic fuel": ({"C8H18": 1.0}, 0.75, ((-2.2, 0.02, 0.05), (1.2, 0.102, 0.017))),
    "synthetic syrup": ({"water": 0.4, "sugar": 0.6}, 1.29, ((-2.2, 0.03, 0.05), (0.5, 0.115, 0.025))),
    "synthetic cloth": ({"cellulose": 1.0}, 0.15, ((-1.6, 0.02, 0.05), (0.5, 0.09, 0.012), (0.8, 0.127, 0.011))),
}
SYNTHETIC_NAMES = tuple(_SYNTHETIC)


def synthetic(name: str, density: float | None = None) -> Material:
    """A material whose profile is made up. Its name and its structure both say so.

    The names are "synthetic spirit", "synthetic fuel", "synthetic syrup" and "synthetic cloth". Density is in g/cm³.

    Examples:
        >>> import twin
        >>> twin.physics.liquids.synthetic("synthetic fuel").density
        0.75
    """
    if name not in _SYNTHETIC:
        raise unknown("synthetic material", name, _SYNTHETIC)
    fractions, usual, terms = _SYNTHETIC[name]
    mixed = Material.mixture(fractions, usual if density is None else density, name=name)
    return mixed.with_changes({"structure": Interference(terms=terms)})
