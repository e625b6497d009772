"""Resolution patterns."""

import math

import twin

# For each of the six sectors: its rods' radius, as a share of the pattern's width.
_RADII = (0.040, 0.031, 0.024, 0.018, 0.014, 0.010)


def derenzo(size: float = 256.0, material: str = "water", height: float = 100.0) -> twin.Phantom:
    """Six sectors of rods, each of one diameter and two diameters apart, inside a square of side `size`.

    It tests resolution. Lengths are in mm.

    Examples:
        >>> import phantoms
        >>> rods = phantoms.derenzo(size=100).shapes
        >>> len({rod.radius for rod in rods})
        6
    """
    rods = []
    for sector, share in enumerate(_RADII):
        radius, turn = share * size, math.radians(60 * sector + 30)
        pitch, first = 4 * radius, 0.05 * size + 2 * radius
        for row in range(20):
            for place in range(row + 1):
                outward, sideways = first + row * pitch * math.sqrt(3) / 2, (place - row / 2) * pitch
                if math.hypot(outward, row / 2 * pitch) + radius <= 0.49 * size:
                    x, y = (
                        outward * math.cos(turn) - sideways * math.sin(turn),
                        outward * math.sin(turn) + sideways * math.cos(turn),
                    )
                    rods.append(
                        twin.Cylinder(
                            material=twin.Material(material),
                            radius=radius,
                            height=height,
                            center=(x, y, 0),
                            label=f"sector {sector}",
                        )
                    )
    return twin.Phantom(tuple(rods), name="derenzo")
