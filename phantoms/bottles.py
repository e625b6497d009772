"""A bag for diffraction imaging."""

from typing import Any

import numpy as np

import twin
from twin import kit
from twin.kit import checked_seed, convert

_CASE, _WALL = (380.0, 220.0, 540.0), 2.0
_COLUMNS, _ROWS = (-122.0, 0.0, 122.0), (-195.0, 0.0, 195.0)  # x and z of the places where things lie


def two_bottles(
    seed: int = 0, liquid_a: twin.Material | str = "water", liquid_b: twin.Material | str = "synthetic spirit"
) -> twin.Phantom:
    """A cluttered cabin bag with two liquids that have nearly the same density and scatter strength.

    Its shapes are labelled "liquid A", "liquid B", "bottle", "case", "clothes", "clutter" and "metal". The seed moves
    them. The profiles of the clothes, of liquid B and of two items of clutter are synthetic.

    Examples:
        >>> import phantoms
        >>> bag = phantoms.two_bottles(seed=1, liquid_b="ethanol")
        >>> [shape.material.name for shape in bag.shapes if shape.label.startswith("liquid")]
        ['water', 'ethanol']
    """
    random = np.random.default_rng(checked_seed(seed))
    uniform, material = random.uniform, twin.Material
    made_up = {each.name: each for each in kit.library("synthetic")}
    inside = (_CASE[0] - 2 * _WALL, _CASE[1] - 2 * _WALL, _CASE[2] - 2 * _WALL)
    shapes: list[Any] = [
        twin.Box(material=material("polycarbonate"), size=_CASE, label="case"),
        twin.Box(material=made_up["synthetic cloth"], size=inside, label="clothes"),
    ]
    for label, liquid, x in ("liquid A", liquid_a, -75.0), ("liquid B", liquid_b, 75.0):
        place: dict[str, Any] = {
            "center": (x + uniform(-15, 15), uniform(-15, 35), uniform(-15, 15)),
            "rotation_deg": (0, uniform(-12, 12), 0),
        }
        filling = made_up[str(liquid)] if liquid in made_up else convert(liquid, material)
        shapes += [
            twin.Cylinder(material=material("polycarbonate"), radius=40.6, height=201.2, label="bottle", **place),
            twin.Cylinder(material=filling, radius=40, height=200, label=label, **place),
        ]
    stuff = [
        *map(material, ("pmma", "pmma", "fat", "polycarbonate")),
        made_up["synthetic fuel"],
        made_up["synthetic syrup"],
    ]
    places = [(x, z) for x in _COLUMNS for z in _ROWS[::2]]
    for (x, z), index in zip(places, random.permutation(len(stuff)), strict=True):
        place = {"center": (x, uniform(-40, 40), z), "rotation_deg": (0, uniform(0, 180), 0), "label": "clutter"}
        shapes.append(
            twin.Box(material=stuff[index], size=(uniform(45, 75), uniform(30, 70), uniform(50, 85)), **place)
            if random.random() < 0.6
            else twin.Cylinder(material=stuff[index], radius=uniform(20, 28), height=uniform(60, 90), **place)
        )
    # A tablet lies under both bottles and a key over one, so that the attenuation correction has work to do.
    atoms = twin.IndependentAtoms()
    x, z = uniform(-20, 20, 2)
    shapes += [
        twin.Box(material=material("pmma"), size=(230, 10, 150), center=(x, -85, z), label="clutter"),
        twin.Box(
            material=material("aluminium", structure=atoms), size=(230, 2, 150), center=(x, -92, z), label="metal"
        ),
        twin.Box(material=material("steel", structure=atoms), size=(20, 2, 60), center=(x - 70, 95, z), label="metal"),
    ]
    return twin.Phantom(tuple(shapes), name="two_bottles")
