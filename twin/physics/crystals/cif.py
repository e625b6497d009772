"""Powders from CIF files, checked against the contents that the files declare."""

import math
import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import gemmi
import numpy as np
import xraylib

from twin.base.component import convert
from twin.base.errors import FileError, SettingError, warn
from twin.formats.cif import Block, read_block
from twin.physics.crystals import cif_sites, cif_symmetry, contacts
from twin.physics.crystals.lattice import Lattice, cell_density
from twin.physics.crystals.powder import Powder

_Material = TypeVar("_Material")
_AGREES = 0.02
_MEASURED = 0.1  # how far a density that was weighed may lie from the cell's
_CROWDED = 0.9  # of the closest contact in the roomiest setting, below which another setting is ruled out


def from_cif(
    material_class: Callable[..., _Material],
    path: str | PathLike[str],
    *,
    name: str | None = None,
    block: str | None = None,
    packing: float = 1.0,
    displacement: float = 0.0,
    trust_sites: bool = False,
    **powder: Any,
) -> _Material:
    """A powder of the crystal in a CIF file.

    name: its name in reports; by default its formula.
    block: the data block, if several hold a structure.
    packing: its density over the crystal's.
    displacement: U in Å², for sites to which the file gives none.
    trust_sites: take the sites as they are, whatever contents the file declares.
    peak_width, strain: as for `Powder`.
    """
    if not 0 < (packing := convert(packing, float)) <= 1:
        raise SettingError(f"packing is the filled share of the volume, above 0 and at most 1, not {packing:g}.")
    data, file = read_block(Path(path), block), repr(str(path))
    try:
        lattice = _lattice(data, convert(displacement, float), file)
    except (SettingError, RuntimeError, ValueError) as error:
        raise FileError(f"{str(path)!r} holds no usable crystal. {error}") from None
    if not trust_sites:
        lattice = _reconciled(lattice, data, file)
    formula, density = _formula(lattice.contents, reduced=True), packing * lattice.density
    if density > 25:
        raise FileError(f"The sites of {str(path)!r} give {density:.3g} g/cm³. Check its cell and occupancies.")
    vouched = trust_sites or math.isclose(lattice.density, _stated_density(data, lattice), rel_tol=_AGREES)
    vouched = vouched or math.isclose(lattice.density, data.number("_exptl_crystal_density_meas"), rel_tol=_MEASURED)
    if not vouched and (reason := contacts.implausibility(lattice)):
        warn(
            f"{file} gives {formula} at a density of {lattice.density:.3g} g/cm³, far from plausible: {reason}. "
            "Check its cell, its space group and origin, and its sites' elements; or pass trust_sites=True."
        )
    parts = [{"material": material_class(formula, density), "fraction": 1.0}] if name else []
    return material_class(name or formula, density, parts=parts, structure=Powder(lattice=lattice, **powder))


def _lattice(block: Block, usual_displacement: float, file: str) -> Lattice:
    lengths = [block.number(f"_cell_length_{edge}") for edge in "abc"]
    angles = [block.number(f"_cell_angle_{angle}") for angle in ("alpha", "beta", "gamma")]
    cell: Any = (*lengths, *np.nan_to_num(angles, nan=90.0))
    if not all(length > 0 for length in lengths):
        raise SettingError("Each of _cell_length_a, b and c must be a finite number above 0, in Å.")
    if not (0 < min(cell[3:]) <= max(cell[3:]) < 180 and gemmi.UnitCell(*cell).volume > 1):
        raise SettingError(f"{tuple(map(float, cell))} is no cell. Give its edges in Å and its angles in degrees.")
    listed = cif_sites.listed_sites(block, cell, set(_declared(block)), usual_displacement, file)
    sites = tuple(each.site for each in listed)
    options = [Lattice(cell=cell, symmetry=each, sites=sites) for each in cif_symmetry.settings(block, cell, file)]
    lattice = cif_sites.identified(_likeliest(options, listed, block, file), listed, file)
    if not _declared(block) and 1 not in lattice.contents and any(each.hydrogens > 0 for each in listed):
        warn(f"{file} has _atom_site_attached_hydrogens with no sites of their own. The material lacks them.")
    return lattice


def _likeliest(options: list[Lattice], listed: list[cif_sites.Listed], block: Block, file: str) -> Lattice:
    """The origin and axes, from the stated multiplicities, else the declared contents, else the atoms' distances."""

    def wrong_multiplicities(lattice: Lattice) -> int:
        pairs = zip(listed, lattice.orbits, strict=True)
        return sum(each.multiplicity > 0 and each.multiplicity != len(orbit.positions) for each, orbit in pairs)

    def contradictions(lattice: Lattice) -> int:
        declared, density = _expected(lattice, block)
        return bool(_differing(lattice.contents, declared, 1) - {1}) + (abs(lattice.density / density - 1) > 0.1)

    if len(options) == 1:
        return options[0]
    for faults in wrong_multiplicities, contradictions:
        counts = [faults(each) for each in options]
        options = [each for each, count in zip(options, counts, strict=True) if count == min(counts)]
    room = [contacts.closest_contact(each)[0] for each in options]
    left = [pair for pair in zip(options, room, strict=True) if pair[1] >= _CROWDED * min(max(room), 1)]
    # Authors put atoms on the most special positions, and the wrong origin moves them off.
    best, best_room = min(left, key=lambda pair: round(sum(pair[0].contents.values()), 3))
    if rivals := [each for each, own in left if each.contents != best.contents or not math.isclose(own, best_room)]:
        warn(
            f"{file} does not state its space group's setting. {best.symmetry!r} is used ({best.density:.3f} g/cm³), "
            f"but {rivals[0].symmetry!r} fits too ({rivals[0].density:.3f} g/cm³). Write the right one in the file."
        )
    return best


def _stated_density(block: Block, lattice: Lattice) -> float:
    """NaN if there is none. X-rays see deuterium as hydrogen, so its extra mass is taken off."""
    pairs = zip(lattice.sites, lattice.orbits, strict=True)
    deuterium = sum(orbit.occupancy * len(orbit.positions) for site, orbit in pairs if site.element == "D")
    return block.number("_exptl_crystal_density_diffrn") - cell_density({1: deuterium}, lattice.volume)


def _expected(lattice: Lattice, block: Block) -> tuple[dict[int, float], float]:
    """The cell's contents and density as the file declares them. What it leaves out follows the sites."""
    found, formula = lattice.contents, _declared(block)
    units, stated = block.number("_cell_formula_units_z"), _stated_density(block, lattice)
    heavy = [element for element in formula if element > 1] or list(formula)
    if formula and not units > 0:
        units = sum(found.get(element, 0) for element in heavy) / sum(formula[element] for element in heavy)
    declared = {element: count * units for element, count in formula.items()} or found
    return declared, stated if stated > 0 else max(cell_density(declared, lattice.volume), 1e-300)


def _declared(block: Block) -> dict[int, float]:
    counts: dict[int, float] = {}
    formula = block.text("_chemical_formula_sum")
    if " " in formula and all(re.fullmatch(r"[A-Za-z]{1,2}[\d.]*", word) for word in formula.split()):
        formula = formula.title()  # each word is one element, whatever its case
    for symbol, count in re.findall(r"([A-Z][a-z]?)(\d*\.?\d+)?", formula):
        if element := gemmi.Element(symbol).atomic_number:
            counts[element] = counts.get(element, 0) + float(count or 1)
    return counts


def _reconciled(lattice: Lattice, block: Block, file: str) -> Lattice:
    """The lattice, if its sites give the declared formula and density; mended if they can be; else an error."""
    found, stated = lattice.contents, _stated_density(block, lattice)
    declared, density = _expected(lattice, block)
    differing = _differing(found, declared, 1)
    if not differing and math.isclose(lattice.density, density, rel_tol=_AGREES):
        return lattice
    message = (
        f"The sites of {file} contradict its declared contents: they expand to {_formula(found)} in a cell "
        f"({lattice.density:.3f} g/cm³), but it declares {_formula(declared)} ({density:.3f} g/cm³)."
    )
    excess = lattice.density / max(cell_density(declared, lattice.volume), 1e-300)
    in_proportion = not _differing(found, declared, excess)
    if differing == {1} and found.get(1, 0) < declared.get(1, 0):
        warn(f"{message} Only hydrogen is missing. The material has the sites' density.")
        return lattice
    if in_proportion and stated > 0 and math.isclose(lattice.density, stated, rel_tol=_AGREES):
        warn(f"{message} Its stated density agrees with the sites, so they are used and its Z is ignored.")
        return lattice
    if in_proportion and excess > 1 + _AGREES and _overlaps(lattice):
        warn(f"{message} Its atoms overlap, as in disorder, so each occupancy is divided by {excess:.3g}.")
        thinned = [site.with_changes({"occupancy": site.occupancy / excess}) for site in lattice.sites]
        return lattice.with_changes({"sites": thinned})
    raise FileError(f"{message} Correct its symmetry or occupancies, or pass trust_sites=True.")


def _differing(found: dict[int, float], declared: dict[int, float], factor: float) -> set[int]:
    return {
        element
        for element in {*found, *declared}
        if not math.isclose(found.get(element, 0), factor * declared.get(element, 0), rel_tol=_AGREES, abs_tol=0.05)
    }


def _overlaps(lattice: Lattice) -> bool:
    """Whether atoms other than hydrogen are nearer than any bond."""
    orbits = [orbit for orbit in lattice.orbits if orbit.element > 1] or lattice.orbits
    every = np.concatenate([orbit.positions for orbit in orbits])
    return any((lattice.distances(orbit.positions[:1], every) < 1.0).sum() > 1 for orbit in orbits)


def _formula(contents: dict[int, float], *, reduced: bool = False) -> str:
    whole = all(abs(count - round(count)) < 1e-6 for count in contents.values())
    divisor = math.gcd(*map(round, contents.values())) if reduced and whole else 1
    amounts = (np.format_float_positional(count / divisor, 5, trim="-") for count in contents.values())
    return "".join(
        xraylib.AtomicNumberToSymbol(element) + ("" if amount == "1" else amount)
        for element, amount in zip(contents, amounts, strict=True)
    )
