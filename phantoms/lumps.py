"""Random parcels of crystalline powders, in shapes that belong to no one family."""

from typing import Any

import numpy as np

import twin
from twin.kit import checked_seed, convert, library

_PLACES = (-105.0, 0.0, 105.0)  # x in mm, each give or take 20
_PACKINGS = 0.6, 1.0


def lumpy_parcel(
    seed: int = 0, clutter: float = 0.15, powders: tuple[twin.Material | str, ...] | None = None
) -> twin.Phantom:
    """Two to four powders across the line y = 0: lumps, sheets at any angle, and pairs that touch.

    Each has its own crystal, packed to between 0.6 and 1 of that one's density, and the label "object 1" and so on.

    clutter: the density in g/cm³ of a 300 mm cube of cellulose round them. With 0 there is none.
    powders: four or more crystals to draw from; by default the built-in ones.

    Examples:
        >>> import phantoms
        >>> phantoms.lumpy_parcel(seed=1).shapes[0].label
        'clutter'
    """
    crystals = library("crystals") if powders is None else convert(powders, tuple[twin.Material, ...])
    if len(crystals) < 4:
        raise twin.SettingError(f"lumpy_parcel draws from four or more powders, and got {len(crystals)}.")
    random = np.random.default_rng(checked_seed(seed))
    drawn = enumerate((crystals[each] for each in random.permutation(len(crystals))), 1)

    def next_object() -> dict[str, Any]:
        number, crystal = next(drawn)
        packed = crystal.with_changes({"density": crystal.density * random.uniform(*_PACKINGS)})
        return {"material": packed, "label": f"object {number}"}

    shapes: list[Any] = []
    kinds = random.permutation(["lump", "lump", "sheet", "pair"])[: random.integers(2, 4)]
    for kind, place in zip(kinds, random.permutation(_PLACES), strict=False):
        x, y = place + random.uniform(-20, 20), random.uniform(-2, 2)
        if kind == "sheet":
            size = random.uniform(25, 45), random.uniform(3, 6), 40
            shapes.append(
                twin.Box(size=size, center=(x, y / 2, 0), rotation_deg=random.uniform(0, 180), **next_object())
            )
            continue
        for shift in (-6.5, 6.5) if kind == "pair" else (0.0,):
            shapes += _lump(random, x + shift, y + shift * random.uniform(-0.4, 0.4), next_object())
    cube = twin.Box(material=twin.Material("cellulose", clutter), size=(300, 300, 300), label="clutter")
    return twin.Phantom((cube, *shapes) if clutter else tuple(shapes), name="lumpy_parcel")


def _lump(random: np.random.Generator, x: float, y: float, settings: dict[str, Any]) -> list[Any]:
    """A core with lobes and corners, so that it is not convex. It is about 20 mm across."""
    core = random.uniform(6.5, 8.5)
    parts: list[Any] = [twin.Sphere(radius=core, center=(x, y, 0), **settings)]
    for angle in random.uniform(0, 2 * np.pi) + np.cumsum(random.uniform(1.2, 2.2, 3)):
        reach, half = core * random.uniform(0.6, 0.9), random.uniform(2.5, 5.5, 3)
        placed: dict[str, Any] = settings | {
            "center": (x + reach * np.cos(angle), y + reach * np.sin(angle), random.uniform(-1, 1)),
            "rotation_deg": tuple(random.uniform(0, 180, 3)),
        }
        parts.append(
            twin.Box(size=1.6 * half, **placed) if random.random() < 0.4 else twin.Ellipsoid(radii=half, **placed)
        )
    return parts
