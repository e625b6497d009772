"""The bag, and the target in it."""

from dataclasses import replace
from typing import Any, Literal

import twin
from phantoms.cabin import belongings
from phantoms.cabin.case import trolley
from phantoms.cabin.draws import Draws
from phantoms.cabin.item import Item
from phantoms.cabin.packing import Space
from twin.kit import checked_seed, convert

Form = Literal["lump", "sheet", "liquid"]
_LEAST, _MOST = 1.0, 1000.0  # cm³ of target


def cabin_bag(
    seed: int = 0,
    target: twin.Material | str | None = None,
    form: Form = "lump",
    volume: float = 200.0,
    in_slice: bool = True,
) -> twin.Phantom:
    """A trolley case that is packed in three dimensions, differently for each seed. Up is +y.

    target: a material or its name. It changes nothing but what the shape labelled "target" is made of. Without one,
        that shape is the loose clothes round it, or a drink in the liquid's bottle.
    form: "lump", "sheet" or "liquid".
    volume: the target's, from 1 to 1,000 cm³.
    in_slice: whether the target is centred on z = 0, where a scanner of one slice sees it. If not, it is anywhere.

    Examples:
        >>> import phantoms
        >>> bag = phantoms.cabin_bag(seed=1, target="salt", volume=100)
        >>> {shape.material.name for shape in bag.shapes if shape.label == "target"}
        {'salt'}
    """
    items = packed_items(seed, target, form, volume, in_slice)
    return twin.Phantom(tuple(shape for shapes in items for shape in shapes), name="cabin_bag")


def packed_items(
    seed: int, target: twin.Material | str | None, form: Form, volume: float, in_slice: bool
) -> list[list[Any]]:
    """The shapes of each item. The first is the case with its loose clothes."""
    material = None if target is None else convert(target, twin.Material)
    form, volume, in_slice = convert(form, Form), convert(volume, float), convert(in_slice, bool)
    if not _LEAST <= volume <= _MOST:
        raise twin.SettingError(f"cabin_bag's volume must be {_LEAST:g} to {_MOST:g} cm³, not {volume:g}.")
    draws = Draws(checked_seed(seed))
    case = trolley(draws)
    hidden = replace(_target(draws, material, form, volume, case.filling.material), in_slice=in_slice)
    while True:  # start again, with other belongings, until all essentials are in
        space, items = Space(case.half_inside, case.fittings), []
        for item in [belongings.laptop(draws), hidden, *belongings.essentials(draws)]:
            if (shapes := space.put(item, draws)) is None:
                break
            items.append(shapes)
        else:
            items += filter(None, (space.put(item, draws) for item in belongings.extras(draws)))
            return [[case.shell, case.filling], *(item.shapes for item in case.fittings), *items]


def _target(draws: Draws, material: twin.Material | None, form: Form, volume: float, filling: twin.Material) -> Item:
    """It takes the same draws whatever its material, so the rest of the bag stays as it is."""
    if form == "liquid":
        drink = belongings.drink(draws)
        # A bottle that is over half full has its middle under the surface, so the slice meets the liquid.
        return belongings.bottle(draws, material or drink, volume, draws.between(0.65, 0.95), "target")
    return (belongings.lump if form == "lump" else belongings.sheet)(draws, material or filling, volume, "target")
