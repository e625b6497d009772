"""Small objects that all five scanners can take."""

from typing import Any

import numpy as np

import twin
from twin.kit import checked_seed, convert


def powder_jar(powder: twin.Material | str = "salt", density: float = 1.2, diameter: float = 20.0) -> twin.Phantom:
    """A jar of loose powder beside a PMMA rod, in a 70 mm carton. They are labelled "powder", "rod" and "carton".

    With the powder "calcite" it is a look-alike: the density is the same, and the atomic number nearly so.

    The powder's density is in g/cm³, and the jar's diameter in mm.

    Examples:
        >>> import phantoms
        >>> sorted({shape.label for shape in phantoms.powder_jar(powder="calcite").shapes})
        ['carton', 'powder', 'rod']
    """
    loose = convert(powder, twin.Material).with_changes({"density": density})
    cardboard = twin.Material("cardboard", structure=twin.IndependentAtoms())
    shapes = (
        twin.Box(material=cardboard, size=(70, 50, 30), label="carton"),
        twin.Cylinder(material=loose, radius=diameter / 2, height=24, center=(-14, 0, 0), label="powder"),
        twin.Cylinder(material=twin.Material("pmma"), radius=10, height=24, center=(18, 0, 0), label="rod"),
    )
    return twin.Phantom(shapes, name="powder_jar")


def powder_carton(seed: int = 0, look_alike: bool = False) -> twin.Phantom:
    """A 70 mm carton with a pouch of quartz sand among plastics, water and aluminium, packed anew for each seed.

    The pouch is labelled "powder". Its place, size and packing vary, but it always crosses y = 0. With `look_alike` it
    holds periclase and potassium chloride, whose attenuation is the sand's within 0.03% from 20 to 160 keV.

    Examples:
        >>> import phantoms
        >>> sand, look_alike = (phantoms.powder_carton(seed=1, look_alike=flag) for flag in (False, True))
        >>> len(sand.shapes) == len(look_alike.shapes), sand == look_alike
        (True, False)
    """
    random = np.random.default_rng(checked_seed(seed))
    density = round(random.uniform(1.2, 1.6), 2)
    powder = twin.Material("quartz", density)
    if convert(look_alike, bool):
        powder = twin.Material.mixture({"periclase": 0.929, "kcl": 0.071}, density=1.0088 * density, name="look-alike")
    cardboard = twin.Material("cardboard", structure=twin.IndependentAtoms())
    shapes: list[Any] = [twin.Box(material=cardboard, size=(70, 50, 30), label="carton")]
    items = [(powder, random.uniform(8, 11), "powder")]
    for name in random.choice(["pmma", "water", "polycarbonate", "aluminium"], 8):
        items.append((twin.Material(str(name)), random.uniform(3, 5 if name == "aluminium" else 9), "clutter"))
    taken: list[tuple[np.ndarray, float]] = []
    for material, radius, label in items:
        places = random.uniform(-1, 1, (20, 2)) * (np.array([34, 24 if taken else 12]) - radius)
        if free := [each for each in places if all(np.hypot(*(each - at)) > radius + size + 1 for at, size in taken)]:
            taken.append((free[0], radius))
            shapes.append(
                twin.Cylinder(
                    material=material, radius=radius, height=24, center=(free[0][0], free[0][1], 0), label=label
                )
            )
    return twin.Phantom(tuple(shapes), name="powder_carton")
