"""Unfiltered tube spectra from SpekPy, which is slow to import, so results are cached in memory and on disk."""

import contextlib
import os
import re
import tempfile
import threading
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np
import platformdirs
import xraylib

from twin.base.arrays import Array
from twin.base.errors import SettingError

_MM2_PER_CM2 = 100.0
_DISTANCE = 1000.0  # mm, where SpekPy states its fluence
_FINE_BIN = 0.05  # keV
_LINE_TOLERANCE = 0.02  # keV, between SpekPy's line energies and xraylib's
_spekpy_lock = threading.Lock()


class Emission(NamedTuple):
    """Energies are in keV. Photons are per mAs and steradian on the central axis."""

    edges: Array  # of fine bins
    bremsstrahlung: Array  # in each
    lines: Array
    in_lines: Array


@lru_cache(maxsize=256)
def unfiltered(kvp: float, anode: str, anode_angle_deg: float, bin_width: float) -> Emission:
    """What leaves the anode, resolved at least to `bin_width`."""
    bin_width = min(bin_width, 0.5 if anode == "W" else 0.1)  # SpekPy's time grows with its number of bins
    folder = Path(os.environ.get("TWIN_CACHE") or platformdirs.user_cache_dir("scanner-twin"))
    stored = folder / f"spekpy{version('spekpy')}_{anode}_{kvp!r}_{anode_angle_deg!r}_{bin_width!r}.npz"
    with contextlib.suppress(OSError, ValueError, EOFError, TypeError, BadZipFile), np.load(stored) as arrays:
        return Emission(**arrays)
    table = _computed(kvp, anode, anode_angle_deg, bin_width)
    with contextlib.suppress(OSError):  # the cache only saves time
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            np.savez(file, **table._asdict())
        Path(file.name).replace(stored)
    return table


def _computed(kvp: float, anode: str, anode_angle_deg: float, bin_width: float) -> Emission:
    with _spekpy_lock:
        import spekpy
        from scipy.interpolate import PchipInterpolator

        try:
            model = spekpy.Spek(kvp=kvp, th=anode_angle_deg, dk=bin_width, targ=anode, z=_DISTANCE / 10, mas=1)
            energies, both = model.get_spectrum(diff=False)
            model.state.spectrum_parameters.char = False  # `model.set` would compute everything again
            continuum = model.get_spectrum(diff=False)[1]
        except Exception as error:  # SpekPy raises nothing more specific
            raise SettingError(f"SpekPy cannot model {kvp:g} kV on a {anode} anode: {error}") from None
    per_steradian = _DISTANCE**2 / _MM2_PER_CM2
    edges = np.append(energies - bin_width / 2, kvp)
    in_lines = np.where(both > continuum * (1 + 1e-9), both - continuum, 0)
    lines, photons = _lines(anode, edges, in_lines * per_steradian)
    fine = np.linspace(edges[0], kvp, len(energies) * int(np.ceil(bin_width / _FINE_BIN - 1e-9)) + 1)
    below = PchipInterpolator(edges, np.append(0, np.cumsum(continuum * per_steradian)))(fine)
    return Emission(fine, np.maximum(np.diff(below), 0), lines, photons)


def _lines(anode: str, edges: Array, in_lines: Array) -> tuple[Array, Array]:
    """SpekPy gives its lines' photons by bin. The anode's lines in a bin share them by their radiative rates."""
    element, known = xraylib.SymbolToAtomicNumber(anode), []
    for name in dir(xraylib):
        if re.fullmatch(r"(K|L[123])[LMNOP]\d_LINE", name):
            with contextlib.suppress(ValueError):  # the anode has no such line
                line = getattr(xraylib, name)
                known.append((xraylib.LineEnergy(element, line), xraylib.RadRate(element, line)))
    energies, rates = np.transpose(known)
    lit = np.flatnonzero(in_lines)
    if not len(lit):
        return np.empty(0), np.empty(0)
    outside = np.maximum(edges[lit] - energies[:, None], energies[:, None] - edges[lit + 1])
    # A line by a bin's edge may be on SpekPy's other side of it, so it goes where there are the most photons.
    home = np.where(outside < _LINE_TOLERANCE, in_lines[lit], 0).argmax(axis=1)
    rates = rates * (outside.min(axis=1) < _LINE_TOLERANCE)
    totals = np.bincount(home, rates, len(lit))
    unnamed = lit[totals == 0]
    photons = np.append(in_lines[lit][home] * rates / np.maximum(totals[home], 1e-300), in_lines[unnamed])
    energies = np.append(energies, (edges[unnamed] + edges[unnamed + 1]) / 2)
    kept = (photons > 0) & (energies >= edges[0])
    return energies[kept], photons[kept]
