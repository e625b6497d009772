"""A task that all five scanners can take."""

import twin
from twin.kit import convert


def powder_jar(powder: twin.Material | str = "salt", density: float = 1.2, diameter: float = 20.0) -> twin.Phantom:
    """A jar of loose powder beside a PMMA rod, in a 70 mm carton. They are labelled "powder", "rod" and "carton".

    With the powder "calcite" it is a look-alike: the density is the same, and the atomic number nearly so.
    """
    loose = convert(powder, twin.Material).with_changes({"density": density})
    cardboard = twin.Material("cardboard", structure=twin.IndependentAtoms())
    shapes = (
        twin.Box(material=cardboard, size=(70, 50, 30), label="carton"),
        twin.Cylinder(material=loose, radius=diameter / 2, height=24, center=(-14, 0, 0), label="powder"),
        twin.Cylinder(material=twin.Material("pmma"), radius=10, height=24, center=(18, 0, 0), label="rod"),
    )
    return twin.Phantom(shapes, name="powder_jar")
