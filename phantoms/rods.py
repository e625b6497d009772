"""The objects of Desmal et al. Their materials and 2-inch sizes are the paper's; their places and heights are ours."""

import twin

_SIDE, _HEIGHT = 50.8, 152.4


def _round(material: str, x: float, y: float, label: str, diameter: float = _SIDE) -> twin.Cylinder:
    return twin.Cylinder(
        material=twin.Material(material), radius=diameter / 2, height=_HEIGHT, center=(x, y, 0), label=label
    )


def _square(material: str, x: float, y: float, label: str) -> twin.Box:
    return twin.Box(material=twin.Material(material), size=(_SIDE, _SIDE, _HEIGHT), center=(x, y, 0), label=label)


def reference_rod() -> twin.Phantom:
    """A round Delrin rod on the origin, for calibration.

    Examples:
        >>> import phantoms
        >>> [rod] = phantoms.reference_rod().shapes
        >>> rod.material.name, rod.radius
        ('delrin', 25.4)
    """
    return twin.Phantom((_round("delrin", 0, 0, "delrin"),), name="reference_rod")


def three_targets() -> twin.Phantom:
    """A round PVC rod, and a square and a round one of Delrin.

    Examples:
        >>> import phantoms
        >>> sorted({shape.label for shape in phantoms.three_targets().shapes})
        ['pvc', 'round delrin', 'square delrin']
    """
    rods = (
        _round("pvc", -2 * _SIDE, _SIDE, "pvc"),
        _square("delrin", 0, -_SIDE, "square delrin"),
        _round("delrin", 2 * _SIDE, _SIDE, "round delrin"),
    )
    return twin.Phantom(rods, name="three_targets")


def coaxial() -> twin.Phantom:
    """A Delrin rod inside a tube of HDPE.

    Examples:
        >>> import phantoms
        >>> sorted({shape.label for shape in phantoms.coaxial().shapes})
        ['delrin', 'gap', 'hdpe']
    """
    parts = (
        _round("hdpe", 0, 0, "hdpe", 3 * _SIDE),
        _round("air", 0, 0, "gap", 2 * _SIDE),
        _round("delrin", 0, 0, "delrin"),
    )
    return twin.Phantom(parts, name="coaxial")


def packed_box() -> twin.Phantom:
    """Square rods of Delrin and HDPE among cotton shirts, in a cardboard box.

    Examples:
        >>> import phantoms
        >>> sorted({shape.label for shape in phantoms.packed_box().shapes})
        ['cardboard', 'cotton', 'delrin', 'hdpe']
    """
    box = twin.Box(material=twin.Material("cardboard"), size=(360, 230, 250), label="cardboard")
    shirts = twin.Box(material=twin.Material("cotton"), size=(352, 222, 242), label="cotton")
    return twin.Phantom(
        (box, shirts, _square("delrin", -76.2, 25.4, "delrin"), _square("hdpe", 76.2, -25.4, "hdpe")), name="packed_box"
    )
