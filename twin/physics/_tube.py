"""Unfiltered tube spectra from SpekPy, which is slow to import, so results are cached in memory and on disk."""

import contextlib
import os
import tempfile
import threading
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
import platformdirs

from twin.base.arrays import Array
from twin.base.errors import SettingError

_MM2_PER_CM2 = 100.0
_DISTANCE = 1000.0  # mm, where SpekPy states its fluence
_spekpy_lock = threading.Lock()


@lru_cache(maxsize=256)
def unfiltered(kvp: float, anode: str, anode_angle_deg: float, bin_width: float) -> Array:
    """Two rows: energies in keV, and photons per mAs and steradian on the central axis."""
    folder = Path(os.environ.get("TWIN_CACHE") or platformdirs.user_cache_dir("scanner-twin"))
    stored = folder / f"spekpy{version('spekpy')}_{anode}_{kvp!r}_{anode_angle_deg!r}_{bin_width!r}.npy"
    with contextlib.suppress(OSError, ValueError, EOFError):
        return np.load(stored, allow_pickle=False)
    table = _computed(kvp, anode, anode_angle_deg, bin_width)
    with contextlib.suppress(OSError):  # the cache only saves time
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            np.save(file, table)
        Path(file.name).replace(stored)
    return table


def _computed(kvp: float, anode: str, anode_angle_deg: float, bin_width: float) -> Array:
    with _spekpy_lock:
        import spekpy

        try:
            model = spekpy.Spek(kvp=kvp, th=anode_angle_deg, dk=bin_width, targ=anode, z=_DISTANCE / 10, mas=1)
            energies, per_cm2 = model.get_spectrum(diff=False)
        except Exception as error:  # SpekPy raises nothing more specific
            raise SettingError(f"SpekPy cannot model {kvp:g} kV on a {anode} anode: {error}") from None
    return np.stack([energies, per_cm2 / _MM2_PER_CM2 * _DISTANCE**2])
