"""Unfiltered tube spectra from SpekPy, which is slow to import, so results are cached in memory and on disk."""

import contextlib
import os
import re
import tempfile
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple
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
TAKE_OFF_DEG = np.geomspace(0.05, 89.9, 120)  # between a ray and the anode's face


class Emission(NamedTuple):
    """Energies are in keV. Photons are per mAs and steradian on the central axis."""

    edges: Array  # of fine bins
    bremsstrahlung: Array  # in each
    lines: Array
    in_lines: Array


@lru_cache(maxsize=256)
def unfiltered(kvp: float, anode: str, anode_angle_deg: float, bin_width: float, foil: float | None = None) -> Emission:
    """What leaves the anode, resolved at least to `bin_width`. `foil` is a transmission target's thickness in mm."""
    bin_width = min(bin_width, 0.5 if anode == "W" else 0.1)  # SpekPy's time grows with its number of bins
    return Emission(*_stored(_resolved, kvp, anode, anode_angle_deg, bin_width, foil))


@lru_cache(maxsize=64)
def in_bins(kvp: float, anode: str, anode_angle_deg: float, bin_width: float) -> list[Array]:
    """SpekPy's own bins: their centres, and their photons per mAs and steradian."""
    return _stored(_binned, kvp, anode, anode_angle_deg, bin_width)


@lru_cache(maxsize=64)
def by_take_off(kvp: float, anode: str, anode_angle_deg: float, tilt_deg: float) -> list[Array]:
    """Energies, and the photons per steradian that leave at each of `TAKE_OFF_DEG`, as (angles, energies).

    The anode absorbs as it does at each angle. The electrons radiate as they do `tilt_deg` towards the cathode.
    """
    return _stored(_off_axis, kvp, anode, anode_angle_deg, tilt_deg)


def _stored(compute: Callable[..., Sequence[Array]], *settings: Any) -> list[Array]:
    folder = Path(os.environ.get("TWIN_CACHE") or platformdirs.user_cache_dir("scanner-twin"))
    stored = folder / f"spekpy{version('spekpy')}{compute.__name__}_{'_'.join(map(str, settings))}.npz"
    with contextlib.suppress(OSError, ValueError, EOFError, TypeError, BadZipFile), np.load(stored) as arrays:
        return list(arrays.values())
    with _spekpy_lock:
        found = list(compute(*settings))
    with contextlib.suppress(OSError):  # the cache only saves time
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            np.savez(file, *found)
        Path(file.name).replace(stored)
    return found


def _model(kvp: float, anode: str, **settings: Any) -> Any:
    import spekpy

    try:
        return spekpy.Spek(kvp=kvp, targ=anode, z=_DISTANCE / 10, mas=1, **settings)
    except Exception as error:  # SpekPy raises nothing more specific
        raise SettingError(f"SpekPy cannot model {kvp:g} kV on a {anode} anode: {error}") from None


def _binned(kvp: float, anode: str, anode_angle_deg: float, bin_width: float) -> Sequence[Array]:
    energies, per_cm2 = _model(kvp, anode, th=anode_angle_deg, dk=bin_width).get_spectrum(diff=False)
    return energies, per_cm2 / _MM2_PER_CM2 * _DISTANCE**2


def _off_axis(kvp: float, anode: str, anode_angle_deg: float, tilt_deg: float) -> Sequence[Array]:
    tilt, bin_width = np.radians(tilt_deg), 1.0 if kvp > 50 else 0.25
    model, rows = _model(kvp, anode, th=anode_angle_deg, dk=bin_width, x=np.tan(tilt) * _DISTANCE / 10), []
    for angle in TAKE_OFF_DEG:
        model.state.model_parameters.th = angle - tilt_deg  # `model.set` would compute everything again
        energies, photons = model.get_spectrum(diff=False)
        rows.append(photons / np.cos(tilt) ** 2)
    return energies, np.array(rows)


def _resolved(kvp: float, anode: str, anode_angle_deg: float, bin_width: float, foil: float | None) -> Emission:
    from scipy.interpolate import PchipInterpolator

    target: dict[str, Any] = {"th": anode_angle_deg} if foil is None else {"trans": True, "thick": 1e3 * foil}
    model = _model(kvp, anode, dk=bin_width, **target)
    energies, both = model.get_spectrum(diff=False)
    model.state.spectrum_parameters.char = False  # `model.set` would compute everything again
    continuum = model.get_spectrum(diff=False)[1]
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
