"""A CIF's space group in any spelling, and the settings of it that the file leaves open."""

import re

import gemmi
import numpy as np

from twin.base.errors import SettingError, warn
from twin.formats.cif import Block
from twin.physics.crystals.lattice import Six

Symmetry = str | tuple[str, ...]

_OPERATIONS = "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"
_HALL = "_space_group_name_hall", "_symmetry_space_group_name_hall"
_SYMBOLS = (
    "_space_group_name_h-m_alt",
    "_symmetry_space_group_name_h-m",
    "_space_group_name_h-m_full",
    "_symmetry_pdbx_full_space_group_name_h-m",
    "_space_group_name_h-m",
)
_REFERENCE = "_space_group_name_h-m_ref"  # names the group, and not the setting in use
_NUMBERS = "_space_group_it_number", "_symmetry_int_tables_number"
_CODES = "_space_group_it_coordinate_system_code", "_symmetry_it_coordinate_system_code"
_TRANSFORMS = "_space_group_transform_pp_abc", "_space_group_transform_qq_xyz"
# What may follow a symbol. ICSD writes S and Z for the origins.
_SUFFIXES = {
    "1": r":\s*1|\W*origin\W*(choice)?\W*1\W*|\s+o1|\s*s",
    "2": r":\s*2|\W*origin\W*((choice)?\W*2|at\W*(-1|cent).*)\W*|\s+o2|\s*z",
    "": r"\W*(hex|rhomb)\w*(\W*(axes|setting))?\W*|[:\s]*(hr|h|r)",  # the cell shows these
}


def settings(block: Block, cell: Six, file: str) -> list[Symmetry]:
    """Those that the file allows, with the standard one first."""
    symbols = [text for tag in _SYMBOLS if (text := block.text(tag))]
    if operations := tuple(filter(None, block.column(*_OPERATIONS))):
        named = _named(symbols[0], cell)[0] if symbols else []
        if named and len(operations) < (order := len(named[0].operations())) and not _is_primitive_cell(named, cell):
            warn(
                f"{file} lists {len(operations)} symmetry operations, and its space group {symbols[0]!r} has {order}. "
                "The list is used. If it is incomplete, remove it."
            )
        return [operations]
    if hall := block.text(*_HALL):
        return [tuple(each.triplet() for each in gemmi.symops_from_hall(re.sub("[;_]", " ", hall)))]
    groups = _groups(block, symbols, cell)
    if any(block.text(tag).replace(" ", "") not in ("", "a,b,c", "x,y,z") for tag in _TRANSFORMS):
        warn(f"{file} has a _space_group_transform, which is not applied. List its symmetry operations to be sure.")
    return [group.xhm() for group in _fitting(groups, cell)]


def _groups(block: Block, symbols: list[str], cell: Six) -> list[gemmi.SpaceGroup]:
    code, reference, number = block.text(*_CODES).casefold(), block.text(_REFERENCE), block.number(*_NUMBERS)
    readings = [each for each in (_named(symbol, cell) for symbol in symbols) if each[0]]
    origin = next((origin for _, origin in readings if origin), "")
    if readings:
        groups = readings[0][0]
    else:
        groups, origin = _named(reference, cell) if reference else ([], "")
        if not groups and not number > 0:
            if stated := [*symbols, reference][0]:
                raise SettingError(f"{stated!r} is no space group. Give a symbol such as 'F m -3 m', or operations.")
            raise SettingError("It gives neither symmetry operations nor a space group's symbol. Add one of them.")
        standard = groups
        groups = [
            each for each in gemmi.spacegroup_table_itb() if each.number == (groups[0].number if groups else number)
        ]
        if not groups:
            raise SettingError(f"{number:g} is no space group's number. They run from 1 to 230.")
        axes = re.sub("^[12]|^[hr]$", "", code)
        if axes:
            groups = [each for each in groups if (each.qualifier or "abc") in (axes, axes.rstrip("1"))] or groups
        elif standard and _misfit(standard[0], cell) < 0.01:
            groups = standard
    origin = origin or (code[0] if code[:1] in ("1", "2") else "")
    return [each for each in groups if each.ext == origin] or groups


def _named(symbol: str, cell: Six) -> tuple[list[gemmi.SpaceGroup], str]:
    """Every origin and choice of axes that has this Hermann-Mauguin symbol, and the origin that it states."""
    symbol, origin = re.sub(r"\(\s*(no\.?|#)\s*\d+\s*\)|\(\d{2,3}\)$|#\d+", "", symbol.casefold()).strip(), ""
    for choice, suffix in _SUFFIXES.items():
        if found := re.fullmatch(rf"(..+?)({suffix})", symbol):
            symbol, origin = found[1], choice
            break
    symbol = re.sub(r"[\s_()~{}$]", "", symbol)
    lattice, axes = symbol[:1], symbol[1:]
    # A full symbol also gives the axes normal to its planes, which the short one leaves out.
    main, others = re.fullmatch(r"([2346][1-5]?/)?(.*)", axes).groups("")  # type: ignore[union-attr]
    others = re.sub("21?/", "", others)
    spellings = [symbol, lattice + main + others, lattice + others]
    if re.fullmatch(r"21?(/[a-z])?|[a-z]", axes):  # a short monoclinic symbol does not name its unique axis
        spellings = [f"{lattice} 1 {axes} 1", f"{lattice} 1 1 {axes}", f"{lattice} {axes} 1 1"]
    groups = [group for each in spellings if (group := gemmi.find_spacegroup_by_name(each))]
    if not groups:
        return [], ""
    chosen = min(groups, key=lambda each: round(_misfit(each, cell), 6)) if groups[0].number < 16 else groups[0]
    return [each for each in gemmi.spacegroup_table() if each.hm == chosen.hm], origin


def _misfit(group: gemmi.SpaceGroup, cell: Six) -> float:
    """How much the group's rotations change the cell's metric, as a share of it."""
    edges = np.array(gemmi.UnitCell(*cell).orth.mat.tolist())
    metric, turns = edges.T @ edges, np.array([each.rot for each in group.operations().sym_ops]) / gemmi.Op.DEN
    return float(np.abs(turns.transpose(0, 2, 1) @ metric @ turns - metric).max() / metric.max())


def _fitting(groups: list[gemmi.SpaceGroup], cell: Six) -> list[gemmi.SpaceGroup]:
    """The cell tells hexagonal axes from rhombohedral ones, and shows a monoclinic group's unique axis."""
    misfits = [_misfit(group, cell) for group in groups]
    return [group for group, misfit in zip(groups, misfits, strict=True) if misfit <= min(misfits) + 1e-6]


def _is_primitive_cell(groups: list[gemmi.SpaceGroup], cell: Six) -> bool:
    """Whether the file has left the symbol's own cell, so that fewer operations are right."""
    return _misfit(groups[0], cell) > 0.01
