"""A CIF's atom sites: their elements, which a label only hints at, and their thermal factors."""

import re
from typing import Any, NamedTuple

import gemmi
import numpy as np

from twin.base.arrays import Array
from twin.base.errors import SettingError, warn
from twin.formats.cif import Block, number
from twin.physics.crystals.contacts import NOBLE_GASES, neighbours, radius
from twin.physics.crystals.lattice import Lattice, Site, Six

_B_PER_U = 8 * np.pi**2
_PAIRS = "11", "22", "33", "12", "13", "23"
_SHORTEST_BOND = 1.6  # Å: no metal is this near to another atom
_ANIONS = [5, 6, 7, 8, 9, 14, 15, 16, 17, 33, 34, 35, 52, 53]  # B to F, Si to Cl, As to Br, Te and I


class Listed(NamedTuple):
    """A site as the file lists it. Until the cell is filled, it is the lightest of the elements that it may be."""

    label: str
    site: Site
    elements: tuple[str, ...]  # the first holds, unless the site's neighbours rule it out
    multiplicity: float  # NaN if not stated
    hydrogens: float  # attached ones, which have no sites


def listed_sites(block: Block, cell: Six, declared: set[int], usual_displacement: float, file: str) -> list[Listed]:
    count = len(block.column("_atom_site_fract_x"))

    def column(*names: str) -> list[str]:
        values = block.column(*(f"_atom_site_{name}" for name in names))
        return values if len(values) == count else [""] * count

    labels, types = column("label", "id"), column("type_symbol")
    declared = declared or {
        _atomic_number(_elements(each)[0]) for each in block.column("_atom_type_symbol") if _elements(each)
    }
    positions = zip(*(map(number, column(f"fract_{axis}")) for axis in "xyz"), strict=True)
    occupancies = np.nan_to_num([number(each) for each in column("occupancy")], nan=1.0)
    if occupancies.max() > 1.02:
        warn(f"The site {labels[occupancies.argmax()]!r} of {file} has the occupancy {occupancies.max():g}. 1 is used.")
    multiplicities = column("site_symmetry_multiplicity", "symmetry_multiplicity", "wyckoff_symbol")
    flags, hydrogens = column("calc_flag"), column("attached_hydrogens")
    displacements, found = _displacements(block, labels, cell, file), []
    for at, position in enumerate(positions):
        if flags[at].casefold() == "dum":  # a marker, such as a ring's centre
            continue
        elements = _possible_elements(labels[at], types[at], declared)
        if np.isnan(position).any():
            raise SettingError(f"The site {labels[at]!r} lacks a coordinate. Give it three numbers, or remove it.")
        site = Site(
            element=min(elements, key=_atomic_number),
            position=position,
            occupancy=min(occupancies[at], 1),
            displacement=displacements[at] or usual_displacement,
        )
        multiplicity = number(re.sub(r"\s*[a-z]$", "", multiplicities[at]))
        found.append(Listed(labels[at], site, elements, multiplicity, number(hydrogens[at])))
    return found


def _atomic_number(symbol: str) -> int:
    found = gemmi.Element(symbol).atomic_number
    return found if found <= 98 else 0


def _elements(name: str) -> tuple[str, ...]:
    """What a label or a type may stand for, with the most literal reading first."""
    if re.match(r"wat|hoh|dod|o-?[hw]", name, re.I):  # water and hydroxyl, as mineral databases write them
        return ("O",)
    if re.match(r"[hd]2o", name, re.I):  # water, or the hydrogen on O2
        return "O", "H"
    letters = re.match(r"[\d\W_]*([A-Za-z]*)", name)[1].title()  # type: ignore[index]
    if letters in ("W", "Wa", "Wb", "Wc"):
        return "W", "O"
    return tuple(each for each in dict.fromkeys([letters[:2], letters[:1]]) if each and _atomic_number(each))


def _possible_elements(label: str, kind: str, declared: set[int]) -> tuple[str, ...]:
    elements = _elements(kind) or _elements(label)
    if not elements:
        raise SettingError(f"The site {label or kind!r} names no element. Give it an _atom_site_type_symbol.")
    elements = tuple(each for each in elements if _atomic_number(each) in declared) or elements
    # A type is an element, and so is a label spelt like one: Ca1, unlike CA1. Ho1 may still be a hydroxyl's hydrogen.
    typed = bool(_elements(kind)) and kind.casefold() != label.casefold()
    spelt = len(elements[0]) == 2 and elements[0] != "Ho" and label.startswith(elements[0])
    return elements[:1] if typed or spelt else elements


def identified(lattice: Lattice, listed: list[Listed], file: str) -> Lattice:
    """With each doubtful site's element told from its neighbours."""
    if all(len(each.elements) == 1 for each in listed):
        return lattice
    sites = []
    waters: list[str] = []
    for each, (distances, others) in zip(listed, neighbours(lattice), strict=True):
        element, radii = each.elements[0], np.array([radius(other) for other in range(99)])[others]
        if len(each.elements) > 1:
            own = _atomic_number(element)
            least = _SHORTEST_BOND if own in NOBLE_GASES else np.minimum(0.8 * (radius(own) + radii), _SHORTEST_BOND)
            if (distances < least).any() and each.elements != ("O", "H"):
                element = each.elements[1]
            elif each.elements == ("O", "H") and (distances[others > 1] < 1.2).any():
                element = "H"
            elif element == "W" and not _is_tungsten(distances, others, radii, listed):
                element, waters = "O", [*waters, each.label]
        sites.append(each.site.with_changes({"element": element}))
    if waters:
        warn(
            f"In {file}, {', '.join(waters)} lacks the bonds of tungsten, and is taken for the oxygen of water. "
            "Add _atom_site_type_symbol or _chemical_formula_sum to settle it."
        )
    return lattice.with_changes({"sites": sites})


def _is_tungsten(distances: Array, others: Array, radii: Array, listed: list[Listed]) -> bool:
    """It is bonded to an anion, or closely packed in a metal. Water is neither."""
    bonded = np.isin(others, _ANIONS) & (distances < radius(74) + radii)
    dry = not any(each.elements[0] in ("O", "H", "D") for each in listed)
    return bool(bonded.any() or (dry and ((distances < 3.3).sum() >= 8 or not len(distances))))


def _displacements(block: Block, labels: list[str], cell: Six, file: str) -> list[Any]:
    """For each site, U or its tensor in Å²; or None. A file may give U for some sites, and B or β for others."""
    found: list[Any] = [None] * len(labels)
    negative = set()
    for ending in "equiv_geom_mean", "eq", "iso", "iso_or_equiv":  # the later ones overrule
        for letter, scale in ("b", _B_PER_U), ("u", 1.0):
            for at, value in enumerate(map(number, block.column(f"_atom_site_{letter}_{ending}")[: len(labels)])):
                found[at] = value / scale if value > 0 else found[at]
                negative |= {at} if value < 0 else set()
    reciprocal = gemmi.UnitCell(*cell).reciprocal()
    lengths = np.array([reciprocal.a, reciprocal.b, reciprocal.c])
    beta_per_u = 2 * np.pi**2 * lengths[[0, 1, 2, 0, 0, 1]] * lengths[[0, 1, 2, 1, 2, 2]]
    owners = block.column("_atom_site_aniso_label", "_atom_site_aniso_id")
    places = {label.casefold(): at for at, label in enumerate(labels)}
    rows = [places.get(owner.casefold()) for owner in owners] or list(range(len(labels)))
    if strays := [owner for owner, at in zip(owners, rows, strict=False) if at is None]:
        warn(f"{file} has thermal factors for {', '.join(strays)}, and no such site. Make the labels agree.")
    for letter, scales in ("beta", beta_per_u), ("b", _B_PER_U), ("u", 1.0):
        columns = [block.column(f"_atom_site_aniso_{letter}_{pair}") or [""] * len(rows) for pair in _PAIRS]
        for row, *texts in zip(rows, *columns, strict=False):
            tensor = np.nan_to_num([number(text) for text in texts]) / scales
            if row is not None and tensor[:3].min() > 0:
                found[row] = tuple(tensor)
            elif row is not None and tensor[:3].min() < 0:
                negative.add(row)
    if lost := [labels[at] for at in sorted(negative) if found[at] is None]:
        warn(f"{file} has negative thermal factors for {', '.join(lost)}. The option displacement= is used for them.")
    sizes = [np.mean(np.atleast_1d(each)[:3]) for each in found if each]
    if sizes and 0.3 < min(sizes) <= max(sizes) <= 2:
        warn(f"Every U of {file} is above 0.3 Å², as in no crystal. If they are B factors, correct their tag.")
    return found
