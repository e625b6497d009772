"""A scenario's materials, as materials and as filters."""

from collections import defaultdict
from functools import lru_cache
from typing import Literal

import numpy as np
import xraylib

from twin.base.errors import FileError, warn
from twin.formats.ctsimu.settings import Layers, Substance
from twin.physics.materials import Material, Part
from twin.physics.structure import IndependentAtoms

_LIKE_AIR = 0.15  # the share by which its attenuation may differ
_PROBES = np.array([10.0, 30.0, 100.0])  # keV


def elements_of(substance: Substance) -> dict[str, float]:
    """Mass fractions by symbol. A formula is never taken as a name, so "PVC" would be three elements."""
    masses: dict[str, float] = defaultdict(float)
    for formula, share in (part for part in substance.parts if part[1]):
        try:
            parsed = xraylib.CompoundParser("".join(formula.split()))
        except (ValueError, TypeError):
            raise FileError(f"The material {substance.name!r} has {formula!r} as a chemical formula.") from None
        for element, fraction in zip(parsed["Elements"], parsed["massFractions"], strict=True):
            masses[xraylib.AtomicNumberToSymbol(element)] += share * fraction
    if not masses:
        raise FileError(f"The material {substance.name!r} has a density, but no composition.")
    return {symbol: mass / sum(masses.values()) for symbol, mass in masses.items()}


@lru_cache(maxsize=256)
def material_of(substance: Substance) -> Material:
    if not substance.density:
        return Material("vacuum")
    parts = [
        Part(material=Material(symbol, 1.0, structure=IndependentAtoms()), fraction=share)
        for symbol, share in elements_of(substance).items()
    ]
    return Material(substance.name, substance.density, parts=parts)


def filters_of(layers: Layers) -> dict[str, float]:
    """A spectrum's filters go by name, so each layer becomes the same masses of its elements."""
    found: dict[str, float] = defaultdict(float)
    for substance, thickness in layers:
        for symbol, share in elements_of(substance).items():
            found[symbol] += thickness * share * material_of(substance).density / Material(symbol).density
    return dict(found)


def world_of(environment: Substance | None) -> Literal["vacuum", "air"]:
    if environment is None or not environment.density:
        return "vacuum"
    ratios = material_of(environment).attenuation(_PROBES) / Material("air").attenuation(_PROBES)
    world: Literal["vacuum", "air"] = "air" if ratios.mean() > 0.5 else "vacuum"
    if np.abs(ratios - 1).max() > _LIKE_AIR:
        warn(f"environment.material_id is {environment.name!r}, which is not modelled. It is taken as {world}.")
    return world
