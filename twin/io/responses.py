"""Detector response matrices from MATLAB, NumPy or text files, in either axis order."""

import re
from os import PathLike
from typing import Any, Literal

import numpy as np

from twin.base.arrays import Array, real_array
from twin.base.errors import FileError
from twin.io import arrays, spectra, tables

Rows = Literal["incident", "detected"]
_NAMES = {"incident": r"^evec|incid|^e_?in|photon|true", "detected": r"^dvec|detec|^e_?out|pulse|measur|depos"}


def read(
    path: str | PathLike[str], given: dict[str, Any], rows: Rows | None, decimal: tables.Decimal | None
) -> tuple[Array, Array, Array]:
    """Incident energies, pulse heights, and counts as [incident, detected]. `given` may hold the first two, in keV."""
    name = repr(str(path))
    axes = {key: real_array(each, key).ravel() for key, each in given.items() if each is not None}
    sides = None  # energies down the rows and along the columns, in a file that does not say which is which
    if arrays.kind_of(path) is None:
        table = tables.read_table(path, decimal, matrix=True)
        matrix = table.rows
        if table.corner is not None:
            sides, matrix = (matrix[:, 0], table.corner), matrix[:, 1:]
        elif min(matrix.shape) > 3 and all((np.diff(each) > 0).all() for each in (matrix[0, 1:], matrix[1:, 0])):
            sides, matrix = (matrix[1:, 0], matrix[0, 1:]), matrix[1:, 1:]
    else:
        held = {
            key: np.squeeze(each) for key, each in arrays.read_variables(path).items() if isinstance(each, np.ndarray)
        }
        if len(found := [key for key, each in held.items() if each.ndim == 2]) != 1:
            raise FileError(f"{name} must hold one matrix, and holds {', '.join(found) or 'none'}.")
        matrix = real_array(held[found[0]], "The response")
        for key, pattern in _NAMES.items():
            for label, each in held.items():
                if each.ndim == 1 and re.search(pattern, label, re.I):
                    axes.setdefault(key, _in_kev(each, name))
    if len(axes) == 2:
        options = {"incident": (*map(axes.get, _NAMES), matrix), "detected": (*map(axes.get, _NAMES), matrix.T)}
    elif sides is not None:
        down, along = (_in_kev(each, name) for each in sides)
        options = {"incident": (down, along, matrix), "detected": (along, down, matrix.T)}
    else:
        raise FileError(f"{name} does not give the matrix's energies. Give incident= and detected=, in keV.")
    return _upright({key: each for key, each in options.items() if rows in (None, key)}, name)


def _in_kev(energies: Array, name: str) -> Array:
    return real_array(energies, "The energies") * spectra.KEV[spectra.unit_by_size(energies.max(), name)]


def _upright(options: dict[str, Any], name: str) -> tuple[Array, Array, Array]:
    """A photon can leave less than its energy, and hardly more."""
    fitting = [each for each in options.values() if each[2].shape == (len(each[0]), len(each[1]))]
    if not fitting:
        incident, detected, matrix = next(iter(options.values()))
        raise FileError(f"{name} has a matrix {matrix.shape} for {len(incident)} and {len(detected)} energies.")
    if len(fitting) == 1:
        return fitting[0]
    gained = [(counts * np.maximum(detected - incident[:, None], 0)).sum() for incident, detected, counts in fitting]
    one, other = (each[2] for each in fitting)
    alike = one.shape == other.shape and np.abs(one - other).sum() < 1e-3 * one.sum()
    if max(gained) < 2 * min(gained) and not alike:
        raise FileError(f"{name} does not show which axis is which. Give rows='incident' or rows='detected'.")
    return fitting[int(np.argmin(gained))]
