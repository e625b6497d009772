"""Built-in sets of materials with known diffraction profiles."""

from functools import cache
from typing import Literal

from twin.base.component import convert
from twin.physics.crystals.built_in import NAMES
from twin.physics.liquids import SYNTHETIC_NAMES, synthetic
from twin.physics.materials import Material

Kind = Literal["crystals", "measured", "synthetic"]


@cache
def library(kind: Kind) -> tuple[Material, ...]:
    """The built-in "crystals", the liquids and plastics with "measured" profiles, or those with "synthetic" ones.

    Examples:
        >>> from twin import kit
        >>> "salt" in [material.name for material in kit.library("crystals")]
        True
    """
    if (kind := convert(kind, Kind)) == "synthetic":
        return tuple(map(synthetic, SYNTHETIC_NAMES))
    return tuple(map(Material, NAMES if kind == "crystals" else ("water", "pmma", "polycarbonate", "fat")))
