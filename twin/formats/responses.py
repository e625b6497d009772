"""Detector response matrices from MATLAB, NumPy or text files, in either axis order."""

import re
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from twin.base.arrays import Array, real_array
from twin.base.errors import FileError
from twin.formats import arrays, spectra, tables

Rows = Literal["incident", "detected"]
_NAMES = {"incident": r"^evec|incid|^e_?in|photon|true", "detected": r"^dvec|detec|^e_?out|pulse|measur|depos"}
_XCIST = {"res_mat", "Evec0", "Dvec0"}
_SENSOR_IN_NAME = re.compile(r"([A-Za-z]+)[_ -]?\d[\d.]*x\d[\d.]*x(\d+(?:\.\d+)?)")  # CZT0.25x0.25x1.6, in mm


class Matrix(NamedTuple):
    incident: Array
    detected: Array
    counts: Array  # [incident, detected]
    per_interacting: bool  # whether the file shows that it leaves out the photons that pass through


def sensor_in_name(path: str | PathLike[str]) -> tuple[str, float] | None:
    """The material and the thickness in mm, which XCIST keeps only in a file's name."""
    found = _SENSOR_IN_NAME.search(Path(path).name)
    return (found[1], float(found[2])) if found else None


def read(path: str | PathLike[str], given: dict[str, Any], rows: Rows | None, decimal: tables.Decimal | None) -> Matrix:
    """`given` may hold the incident energies and the pulse heights, in keV."""
    held: dict[str, Array] = {}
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
    incident, detected, counts = _upright({key: each for key, each in options.items() if rows in (None, key)}, name)
    sums = counts.sum(axis=1)
    normalised = sums.any() and np.allclose(sums[sums > 0], 1, atol=1e-3)  # no sensor stops every photon
    return Matrix(incident, detected, counts, bool(normalised) or held.keys() >= _XCIST)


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
