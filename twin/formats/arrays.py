"""Arrays from NumPy, TIFF and MATLAB files. Each is sized up before it is read, and none may hold objects."""

from os import PathLike
from typing import Any

import h5py
import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError, SettingError
from twin.formats import native, tiff
from twin.formats.opening import Stack, damage_named, kind_of, require_room

_Path = str | PathLike[str]


def read_stack(
    path: _Path, content: tiff.Content = "readings", angles_deg: Array | None = None, image: int | str | None = None
) -> Stack:
    """One array from a NumPy file, a TIFF file, or a folder of TIFF images. `tiff.read` explains the options."""
    if (kind := kind_of(path)) == "tiff":
        return tiff.read(path, content, angles_deg, image)
    if image is not None:
        raise SettingError("image= chooses among the images of an OME-TIFF, and this file is none.")
    if kind not in ("numpy", "matlab"):
        raise FileError(f"{str(path)!r} is no TIFF, NumPy or MATLAB array.")
    if len(arrays := read_variables(path)) != 1:
        raise FileError(f"{str(path)!r} must hold one array, and holds {', '.join(arrays) or 'none'}.")
    return Stack(np.asarray(*arrays.values()))


def read_variables(path: _Path) -> dict[str, Any]:
    """What a NumPy or MATLAB file holds, by name. MATLAB's structures are dicts."""
    if kind_of(path) == "numpy":
        with damage_named(path, "NumPy array"):
            opened = np.load(path, mmap_mode="r", allow_pickle=False)
            if isinstance(opened, np.ndarray):
                require_room(opened.shape, path)
                return {"array": np.array(opened)}
            with opened:
                require_room((sum(each.file_size for each in opened.zip.infolist()) // 4,), path)
                return dict(opened)
    if h5py.is_hdf5(path):
        with native.reading(path) as file:
            return _plain(file)
    from scipy.io import loadmat, whosmat

    with damage_named(path, "MATLAB file"):
        for _, shape, _ in whosmat(path):
            require_room(shape, path)
        return {name: each for name, each in loadmat(path, simplify_cells=True).items() if not name.startswith("__")}


def _plain(item: h5py.Group | h5py.Dataset) -> Any:
    if isinstance(item, h5py.Group):
        return {name: _plain(child) for name, child in item.items() if not name.startswith("#")}
    if item.attrs.get("MATLAB_empty"):
        return ""
    values = np.asarray(native.read_values(item))
    if item.attrs.get("MATLAB_class") == b"char":
        return "".join(map(chr, values.ravel()))
    return values.item() if values.size == 1 else values.T  # MATLAB stores columns first
