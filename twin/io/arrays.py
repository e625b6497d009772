"""Arrays from NumPy, TIFF and MATLAB files. Each is sized up before it is read, and none may hold objects."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import h5py
import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError, TwinError
from twin.base.limits import require_memory
from twin.io import native, units

_Path = str | PathLike[str]
_MARKS = {
    "numpy": (b"\x93NUMPY", b"PK\x03\x04"),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "matlab": (b"MATLAB",),
    "hdf5": (b"\x89HDF",),
}


class Stack(NamedTuple):
    values: Array
    spacing: tuple[float | None, ...] = (None, None, None)  # mm along (z, y, x), where the file states it


def kind_of(path: _Path) -> str | None:
    """By the first bytes; of a folder, by its files."""
    if Path(path).is_dir():
        return next((kind for kind in ("dicom", "tiff") if files_in(path, kind)), None)
    try:
        with Path(path).open("rb") as file:
            head = file.read(132)
    except FileNotFoundError:
        raise FileError(f"There is no file {str(path)!r}.") from None
    except OSError as error:
        raise FileError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    if head[128:] == b"DICM":
        return "dicom"
    return next((kind for kind, marks in _MARKS.items() if head.startswith(marks)), None)


def files_in(folder: _Path, kind: str) -> list[Path]:
    """In the order of the numbers in their names, so that 10 follows 9."""
    found = [each for each in Path(folder).iterdir() if each.is_file() and kind_of(each) == kind]
    return sorted(found, key=lambda each: re.sub(r"\d+", lambda digits: digits[0].zfill(20), each.name.casefold()))


@contextmanager
def damage_named(path: _Path, what: str) -> Iterator[None]:
    """Other libraries raise every kind of error on a damaged file."""
    try:
        yield
    except TwinError:
        raise
    except Exception as error:
        raise FileError(f"{str(path)!r} is damaged, incomplete or no usable {what}: {error}") from error


def require_room(shape: tuple[int, ...], path: _Path, remedy: str = "Bin or crop it first.") -> None:
    require_memory(16.0 * math.prod(shape), f"The array of shape {tuple(shape)} in {str(path)!r}", remedy)


def read_stack(path: _Path) -> Stack:
    """One array from a NumPy file, a TIFF file, or a folder of TIFF images."""
    if (kind := kind_of(path)) == "tiff":
        return _tiff(path)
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


def _tiff(path: _Path) -> Stack:
    import tifffile

    paths, images = files_in(path, "tiff") if Path(path).is_dir() else [Path(path)], []
    for each in paths:
        with damage_named(each, "TIFF"), tifffile.TiffFile(each) as file:
            series = file.series[0]
            # Pages that were written one by one count as a series each.
            by_page = len(file.series) > 1 and not file.is_ome
            require_room((len(paths) * (len(file.series) if by_page else 1), *series.shape), path)
            _check_whole(file, each)
            if series.axes.endswith("S") and not file.is_shaped:
                raise FileError(f"{str(each)!r} is a colour picture. Save it with one value for each pixel.")
            images.append(np.stack([one.asarray() for one in file.series]) if by_page else series.asarray())
            if images[-1].shape != images[0].shape:
                raise FileError(f"{each.name} has the shape {images[-1].shape}, and {paths[0].name} {images[0].shape}.")
            spacing = _spacing(file)
    return Stack(np.stack(images) if Path(path).is_dir() else images[0], spacing)


def _check_whole(file: Any, path: Path) -> None:
    """tifffile only logs that the chain of pages breaks off, and would return those before."""
    handle, layout = file.filehandle, file.tiff
    pages = len(file.pages)
    handle.seek(file.pages.next_page_offset)
    if any(following := handle.read(layout.offsetsize)) or len(following) < layout.offsetsize:
        raise FileError(f"{str(path)!r} is incomplete: it breaks off after {pages} pages. Copy or write it again.")


def _spacing(file: Any) -> tuple[float | None, ...]:
    """From OME's or ImageJ's metadata. Plain TIFF's resolution is nearly always a printer's, and is left alone."""
    if file.is_ome and (pixels := ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")) is not None:
        stated = [(pixels.get(f"PhysicalSize{dim}"), pixels.get(f"PhysicalSize{dim}Unit", "µm")) for dim in "ZYX"]
        return tuple(units.length(float(size), unit) if size else None for size, unit in stated)
    about = file.imagej_metadata or {}
    if units.is_length(unit := str(about.get("unit", "")).replace("\\u00B5", "µ")):
        across, down = file.pages[0].get_resolution()
        sizes = about.get("spacing"), 1 / down, 1 / across
        return tuple(units.length(size, unit) if size else None for size in sizes)
    return None, None, None
