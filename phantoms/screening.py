"""Test objects for baggage scanners, in the manner of ASTM F792 and ANSI N42.44. They follow neither's drawings."""

from typing import Any

import twin

_GAUGES = (24, 30, 34, 38, 42)  # American wire gauges
_ALUMINIUM = (10.0, 20.0)  # mm before the wires
_BARS = (2.0, 1.6, 1.3, 1.0)  # mm wide, and as far apart
_STEEL = (14.0, 22.0, 30.0, 38.0, 46.0)  # mm before the lead
_ALIKE = {"hdpe": 45.0, "aluminium": 10.0, "steel": 0.8}  # mm that pass about half of a 160 kVp beam
_THINNER = (1.0, 0.5, 0.25)


def screening_kit() -> twin.Phantom:
    """Wires, line pairs, steel steps over lead, and tiles of three materials, in a flat kit of 300 × 420 mm.

    It lies in the plane y = 0. Its labels are "wire", "aluminium", "bar", "steel", "lead" and "tile".

    Examples:
        >>> import phantoms
        >>> sorted({shape.label for shape in phantoms.screening_kit().shapes})
        ['aluminium', 'bar', 'lead', 'steel', 'tile', 'wire']
    """
    return twin.Phantom((*_wires(-150), *_line_pairs(-50), *_steel_steps(30), *_tiles(140)), name="screening_kit")


def _slab(material: str, thickness: float, size: tuple[float, float], x: float, z: float, label: str) -> twin.Box:
    """It stands on the plane y = 0."""
    return twin.Box(
        material=twin.Material(material), size=(size[0], thickness, size[1]), center=(x, thickness / 2, z), label=label
    )


def _wires(z: float) -> list[Any]:
    """Each runs through the open, and then under both steps. They are askew, so as to follow no row of pixels."""
    steps = [_slab("aluminium", each, (90, 110), 90 * at, z, "aluminium") for at, each in enumerate(_ALUMINIUM)]
    return steps + [
        twin.Cylinder(
            material=twin.Material("copper"),
            radius=0.127 * 92 ** ((36 - gauge) / 39) / 2,
            height=270,
            center=(0, -1, z + 18 * (at - 2)),
            rotation_deg=(0, 85, 0),
            label="wire",
        )
        for at, gauge in enumerate(_GAUGES)
    ]


def _line_pairs(z: float) -> list[Any]:
    """For each width, four bars along the belt and four across it."""
    bars = []
    for at, width in enumerate(_BARS):
        for offset in (-3 * width, -width, width, 3 * width):
            x = 70 * at - 120
            bars += [
                _slab("steel", 1, (width, 25), x + offset, z, "bar"),
                _slab("steel", 1, (25, width), x + 30, z + offset, "bar"),
            ]
    return bars


def _steel_steps(z: float) -> list[Any]:
    steps = [_slab("steel", each, (60, 70), 60 * (at - 2), z, "steel") for at, each in enumerate(_STEEL)]
    return [*steps, twin.Box(material=twin.Material("lead"), size=(300, 5, 15), center=(0, -2.5, z), label="lead")]


def _tiles(z: float) -> list[Any]:
    """The tiles of a row look alike in grey."""
    return [
        _slab(material, share * thickness, (60, 40), 90 * (column - 1), z + 48 * (row - 1), "tile")
        for column, (material, thickness) in enumerate(_ALIKE.items())
        for row, share in enumerate(_THINNER)
    ]
