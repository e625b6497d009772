"""The usual test objects of CT."""

import twin

# Shepp and Logan's head (IEEE Trans. Nucl. Sci. 21, 1974): centre, semi-axes, angle, and the step in value, both
# original and with Toft's raised contrast. The semi-axes along z are Kak and Slaney's.
_HEAD = (
    ((0, 0), (0.69, 0.92, 0.9), 0, 2.0, 1.0),
    ((0, -0.0184), (0.6624, 0.874, 0.88), 0, -0.98, -0.8),
    ((0.22, 0), (0.11, 0.31, 0.22), -18, -0.02, -0.2),
    ((-0.22, 0), (0.16, 0.41, 0.21), 18, -0.02, -0.2),
    ((0, 0.35), (0.21, 0.25, 0.5), 0, 0.01, 0.1),
    ((0, 0.1), (0.046, 0.046, 0.046), 0, 0.01, 0.1),
    ((0, -0.1), (0.046, 0.046, 0.046), 0, 0.01, 0.1),
    ((-0.08, -0.605), (0.046, 0.023, 0.02), 0, 0.01, 0.1),
    ((0, -0.605), (0.023, 0.023, 0.02), 0, 0.01, 0.1),
    ((0.06, -0.605), (0.023, 0.046, 0.02), 0, 0.01, 0.1),
)


def water_cylinder(diameter: float = 200.0, height: float = 200.0) -> twin.Phantom:
    """A cylinder of water on the axis, labelled "water". Its diameter and height are in mm.

    Examples:
        >>> import phantoms
        >>> phantoms.water_cylinder(diameter=160).path_lengths([(-500, 0, 0)], [(500, 0, 0)]).round(3).tolist()
        [[160.0]]
    """
    water = twin.Cylinder(material=twin.Material("water"), radius=diameter / 2, height=height, label="water")
    return twin.Phantom((water,), name="water_cylinder")


def shepp_logan(size: float = 200.0, high_contrast: bool = True) -> twin.Phantom:
    """The Shepp-Logan head in a square of side `size`, as water whose density is the classic value.

    Shapes replace what they overlap, where the original adds, so the small overlaps of inner ellipses differ from it.

    Examples:
        >>> import phantoms, twin
        >>> head = phantoms.shepp_logan(size=200)
        >>> head.truth(twin.Grid(shape=(16, 16), spacing=12.5))["density"].shape
        (16, 16)
    """
    steps = [row[4] if high_contrast else row[3] for row in _HEAD]
    densities = [steps[0], steps[0] + steps[1], *(steps[0] + steps[1] + step for step in steps[2:])]
    shapes = tuple(
        twin.Ellipsoid(
            material=twin.Material("water", max(round(density, 6), 0)),
            center=(x * size / 2, y * size / 2, 0),
            radii=(a * size / 2, b * size / 2, c * size / 2),
            rotation_deg=angle,
        )
        for ((x, y), (a, b, c), angle, _, _), density in zip(_HEAD, densities, strict=True)
    )
    return twin.Phantom(shapes, name="shepp_logan")
