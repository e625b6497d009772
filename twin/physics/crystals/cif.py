"""Powders from CIF files, checked against the contents that the files declare."""

import math
import re
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gemmi
import numpy as np
import xraylib

from twin.base.component import convert
from twin.base.errors import FileError, SettingError, unknown, warn
from twin.io.tables import LARGEST
from twin.io.text import read_text
from twin.physics.crystals.lattice import Lattice, Site, cell_density
from twin.physics.crystals.powder import Powder

if TYPE_CHECKING:
    from twin.physics.materials import Material

_AGREES = 0.02


def from_cif(
    material_class: "type[Material]",
    path: str | PathLike[str],
    *,
    name: str | None = None,
    block: str | None = None,
    packing: float = 1.0,
    displacement: float = 0.0,
    trust_sites: bool = False,
    **powder: Any,
) -> "Material":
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
    data = _chosen_block(Path(path), block)
    try:
        lattice = _lattice(data, convert(displacement, float))
    except (SettingError, RuntimeError, ValueError) as error:
        raise FileError(f"{str(path)!r} holds no usable crystal. {error}") from None
    if not trust_sites:
        lattice = _reconciled(lattice, data, repr(str(path)))
    formula, density = _formula(lattice.contents, reduced=True), packing * lattice.density
    if density > 25:
        raise FileError(f"The sites of {str(path)!r} give {density:.3g} g/cm³. Check its cell and occupancies.")
    parts = [{"material": material_class(formula, density), "fraction": 1.0}] if name else []
    return material_class(name or formula, density, parts=parts, structure=Powder(lattice=lattice, **powder))


def _chosen_block(path: Path, name: str | None) -> Any:
    text = read_text(path, LARGEST)
    if start := re.search(r"^[ \t]*data_", text, re.I | re.M):  # a title may stand above the first block
        text = "\n" * text.count("\n", 0, start.start()) + text[start.start() :]
    try:
        document = gemmi.cif.read_string(_without_repeats(_plain_numbers(text)))
    except (RuntimeError, ValueError) as error:
        raise FileError(f"{str(path)!r} is not valid CIF: {error}. Export or download it again.") from None
    blocks = {block.name: block for block in document if len(block.find_values("_atom_site_fract_x"))}
    if not blocks:
        raise FileError(f"{str(path)!r} lists no atom sites. Use a CIF with _atom_site_fract_x, y and z.")
    if name is None and len(blocks) > 1:
        raise FileError(f"{str(path)!r} holds several structures. Choose one with block=: {', '.join(blocks)}.")
    if name is not None and name not in blocks:
        raise unknown("CIF block", name, blocks)
    return blocks[name or next(iter(blocks))]


def _plain_numbers(text: str) -> str:
    """Decimal commas as points, and only the letters that CIF allows."""
    text = re.sub(r"(?<!\S)([-+]?\d*),(\d+(?:[eE][-+]?\d+)?(?:\(\d+\))?)(?!\S)", r"\1.\2", text)
    return re.sub(r"(?im)^[ \t]*data_", "data_", text.encode("ascii", "replace").decode())


def _without_repeats(text: str) -> str:
    """Some databases repeat a tag with an empty or equal value, which CIF forbids. Other repeats stay errors."""
    seen: dict[str, str] = {}
    lines = []
    for line in text.splitlines():
        if line.startswith("data_"):
            seen = {}
        if pair := re.fullmatch(r"\s*(_\S+)\s+(\S.*?)\s*", line):
            if pair[1] in seen and pair[2] in ("''", '""', "?", ".", seen[pair[1]]):
                continue
            seen[pair[1]] = pair[2]
        lines.append(line)
    return "\n".join([*lines, ""])


def _text(block: Any, *tags: str) -> str:
    values = (gemmi.cif.as_string(value).strip() for tag in tags for value in block.find_values(tag))
    return next(filter(None, values), "")


def _number(block: Any, tag: str) -> float:
    return gemmi.cif.as_number(_text(block, tag) or "?")


def _lattice(block: Any, usual_displacement: float) -> Lattice:
    lengths = [_number(block, f"_cell_length_{edge}") for edge in "abc"]
    angles = [_number(block, f"_cell_angle_{angle}") for angle in ("alpha", "beta", "gamma")]
    cell: Any = (*lengths, *np.nan_to_num(angles, nan=90.0))
    crystal = gemmi.make_small_structure_from_block(block)
    symmetry: Any = tuple(crystal.symops)
    if not symmetry and crystal.spacegroup_hall:
        symmetry = tuple(operation.triplet() for operation in gemmi.symops_from_hall(crystal.spacegroup_hall))
    symmetry = symmetry or crystal.spacegroup_hm
    if not symmetry:
        raise SettingError("It gives neither symmetry operations nor a space group's symbol. Add one of them.")
    sites = []
    for site in crystal.sites:
        tensor = site.aniso
        u: Any = (tensor.u11, tensor.u22, tensor.u33, tensor.u12, tensor.u13, tensor.u23)
        if not min(u[:3]) > 0:
            u = site.u_iso if site.u_iso > 0 else usual_displacement
        sites.append(
            Site(
                element=_element(site),
                position=(site.fract.x, site.fract.y, site.fract.z),
                occupancy=min(site.occ, 1),
                displacement=u,
            )
        )
    return Lattice(cell=cell, symmetry=symmetry, sites=tuple(sites))


def _element(site: Any) -> str:
    # Mineral databases label water and hydroxyl oxygens so, and the letters would pass for tungsten or nothing.
    return "O" if re.match(r"Wat|O-?[HhWw]", site.type_symbol or site.label) else site.element.name


def _declared(block: Any) -> dict[int, float]:
    counts: dict[int, float] = {}
    formula = _text(block, "_chemical_formula_sum")
    if " " in formula and all(re.fullmatch(r"[A-Za-z]{1,2}[\d.]*", word) for word in formula.split()):
        formula = formula.title()  # each word is one element, whatever its case
    for symbol, count in re.findall(r"([A-Z][a-z]?)(\d*\.?\d+)?", formula):
        if element := gemmi.Element(symbol).atomic_number:
            counts[element] = counts.get(element, 0) + float(count or 1)
    return counts


def _reconciled(lattice: Lattice, block: Any, file: str) -> Lattice:
    """The lattice, if its sites give the declared formula and density; mended if they can be; else an error."""
    found, formula = lattice.contents, _declared(block)
    units, stated = _number(block, "_cell_formula_units_Z"), _number(block, "_exptl_crystal_density_diffrn")
    heavy = [element for element in formula if element > 1] or list(formula)
    if formula and not units > 0:
        units = sum(found.get(element, 0) for element in heavy) / sum(formula[element] for element in heavy)
    declared = {element: count * units for element, count in formula.items()} or found
    density = stated if stated > 0 else cell_density(declared, lattice.volume)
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
