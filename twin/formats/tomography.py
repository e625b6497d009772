"""Projections with flats and darks, in the Data Exchange and NXtomo layouts of HDF5."""

import h5py

from twin.base.errors import warn
from twin.formats import data_exchange, nxtomo
from twin.formats.scan_frames import Frames


def holds_a_scan(file: h5py.File) -> bool:
    return bool(data_exchange.scans(file) or nxtomo.scans(file))


def read(file: h5py.File, rows: slice) -> Frames | None:
    """None if the file has neither layout."""
    for layout, kind in (nxtomo, "NXtomo entries"), (data_exchange, "exchange groups"):
        if scans := layout.scans(file):
            if len(scans) > 1:
                warn(f"{file.filename!r} holds {len(scans)} {kind}, and only {scans[0].name} is read.")
            return layout.read(scans[0], rows)
    return None
