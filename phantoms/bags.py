"""Packed bags."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import twin
from twin.kit import checked_seed

_WALL = 2.5  # of the case, in mm
_CLEARANCE = 2.0  # between items
_CLUTTER = ("delrin", "pvc", "nylon", "hdpe", "pmma", "paper", "wax", "sugar", "polystyrene", "glass")

_Item = Callable[..., list[Any]]  # takes center= and rotation_deg=, and gives shapes


def luggage(seed: int = 0, metal: bool = True) -> twin.Phantom:
    """A cluttered cabin bag, packed differently for each seed. Every item crosses the slice z = 0.

    It holds shapes labelled "water", "doped water" (a tenth salt), "rubber", "teflon" and, unless `metal` is false,
    "metal"; the rest are "case", "clothes", "bottle" and "clutter".

    Examples:
        >>> import phantoms
        >>> bag = phantoms.luggage(seed=1, metal=False)
        >>> sorted({shape.label for shape in bag.shapes})
        ['bottle', 'case', 'clothes', 'clutter', 'doped water', 'rubber', 'teflon', 'water']
    """
    random = np.random.default_rng(checked_seed(seed))
    uniform, material = random.uniform, twin.Material
    width, depth, length = uniform(330, 370), uniform(220, 260), uniform(450, 550)
    inside = width - 2 * _WALL, depth - 2 * _WALL, length - 2 * _WALL
    shapes: list[Any] = [
        twin.Box(material=material("polypropylene"), size=(width, depth, length), label="case"),
        twin.Box(material=material("cotton", round(uniform(0.08, 0.16), 3)), size=inside, label="clothes"),
    ]
    brine = material.mixture({"water": 0.9, "salt": 0.1}, density=1.071, name="doped water")
    metals = [
        _rod(material("steel"), uniform(3, 6), uniform(40, 120), "metal"),
        _block(material("steel"), (uniform(20, 40), uniform(2, 4), uniform(60, 150)), "metal"),
        _rod(material(str(random.choice(["brass", "copper", "steel"]))), uniform(2, 4), uniform(20, 80), "metal"),
        _block(material("aluminium"), (uniform(30, 70), uniform(5, 12), uniform(60, 150)), "metal"),
    ]
    required = [
        _block(material("rubber"), (uniform(110, 160), uniform(8, 13), uniform(150, 250)), "rubber"),
        _bottle(material("water"), uniform(28, 42), uniform(150, 240), "water"),
        _bottle(brine, uniform(24, 36), uniform(120, 200), "doped water"),
        _block(material("teflon"), (side := uniform(30, 50), side, side), "teflon"),
        *metals,
    ]
    clutter = []
    for _ in range(random.integers(8, 14)):
        stuff, long = material(str(random.choice(_CLUTTER))), uniform(40, 200)
        rod, block = (
            _rod(stuff, uniform(6, 20), long, "clutter"),
            _block(stuff, (uniform(20, 70), uniform(8, 30), long), "clutter"),
        )
        clutter.append(rod if random.random() < 0.4 else block)
    # Metal is packed either way and left out afterwards, so that the bag is otherwise the same.
    shapes += [shape for shape in _packed(required, clutter, inside, random) if metal or shape.label != "metal"]
    return twin.Phantom(tuple(shapes), name="luggage")


def _block(material: twin.Material, size: tuple[float, float, float], label: str) -> _Item:
    return lambda **place: [twin.Box(material=material, size=size, label=label, **place)]


def _rod(material: twin.Material, radius: float, height: float, label: str) -> _Item:
    return lambda **place: [twin.Cylinder(material=material, radius=radius, height=height, label=label, **place)]


def _bottle(liquid: twin.Material, radius: float, height: float, label: str) -> _Item:
    wall = _rod(twin.Material("PET"), radius + 0.5, height + 1, "bottle")
    return lambda **place: wall(**place) + _rod(liquid, radius, height, label)(**place)


def _packed(
    required: list[_Item], optional: list[_Item], inside: tuple[float, float, float], random: np.random.Generator
) -> list[Any]:
    """Drop items at random where their outlines touch nothing. If a required one finds no room, start again."""
    shapes: list[Any] = []
    outlines: list[np.ndarray] = []
    for item in required + optional:
        outer = item()[0]
        for _ in range(200):
            center, angle = random.uniform(-0.5, 0.5, 2) * inside[:2], random.uniform(0, 180)
            outline = _outline(outer, center, angle)
            if (np.abs(outline) < np.divide(inside[:2], 2)).all() and all(_apart(outline, other) for other in outlines):
                z = random.uniform(-0.4, 0.4) * outer.half_size[2]
                shapes += item(center=(*center, z), rotation_deg=angle)
                outlines.append(outline)
                break
        else:
            if item in required:
                return _packed(required, optional, inside, random)
    return shapes


def _outline(shape: Any, center: np.ndarray, angle_deg: float) -> np.ndarray:
    """A convex polygon round the shape's cross section, with clearance."""
    sides = 4 if isinstance(shape, twin.Box) else 12
    turns = (np.arange(sides) + 0.5) * 2 * np.pi / sides
    corners = np.column_stack([np.cos(turns), np.sin(turns)]) / math.cos(math.pi / sides)
    cos, sin = math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))
    return center + (corners * (shape.half_size[:2] + _CLEARANCE / 2)) @ np.array([(cos, sin), (-sin, cos)])


def _apart(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether some edge of two convex polygons separates them."""
    edges = np.concatenate([np.roll(polygon, 1, axis=0) - polygon for polygon in (one, other)])
    along_one, along_other = (polygon @ (edges[:, ::-1] * (1, -1)).T for polygon in (one, other))
    return bool(((along_one.max(0) < along_other.min(0)) | (along_other.max(0) < along_one.min(0))).any())
