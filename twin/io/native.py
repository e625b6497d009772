"""The native HDF5 format, as docs/formats.md lays it out. It holds JSON text and plain arrays, and never code."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from twin.base.component import to_plain
from twin.base.errors import FileError, TwinError
from twin.base.limits import require_memory, require_shallow
from twin.io.atomic import PatientFile, replacing
from twin.io.lazy import Key, lazy_variable

FORMAT = "scanner-twin"
VERSION = 1
LAZY_BYTES = 2**25  # a smaller array is always read at once


@contextmanager
def writing(path: str | PathLike[str], kind: str, **descriptions: Any) -> Iterator[h5py.File]:
    """A new file that holds these descriptions, each in a group of its name."""
    if (ending := Path(path).suffix.casefold()) in (".toml", ".tif", ".tiff", ".npy", ".csv", ".mat", ".png"):
        raise FileError(f"A {kind} cannot be written as {ending}. Name the file .twin.h5.")
    with replacing(path) as scratch, PatientFile(scratch, "w+") as raw, h5py.File(raw, "w", track_order=True) as file:
        file.attrs.update(format=FORMAT, format_version=VERSION, kind=kind, written_by=version("scanner-twin"))
        for name, value in descriptions.items():
            write_description(file, name, value)
        yield file


@contextmanager
def reading(path: str | PathLike[str]) -> Iterator[h5py.File]:
    """Any HDF5 file, with whatever goes wrong inside it reported as a FileError."""
    try:
        with h5py.File(path, "r") as file:
            if is_native(file):
                require_known_version(int(file.attrs["format_version"]), path)
            yield file
    except TwinError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise FileError(f"{str(path)!r} is damaged or incomplete: {error}. Copy or write it again.") from error


def require_known_version(found: Any, path: str | PathLike[str]) -> None:
    if not isinstance(found, int) or found > VERSION:
        raise FileError(
            f"{str(path)!r} has format version {found}, and this release reads up to {VERSION}. Upgrade scanner-twin."
        )


def is_native(file: h5py.File) -> bool:
    return file.attrs.get("format") == FORMAT


def read_values(dataset: h5py.Dataset) -> Any:
    """A dataset in memory, unless it is too large."""
    require_memory(dataset.nbytes, f"The dataset {dataset.name!r}", "Set TWIN_MEMORY_GB if the machine has more.")
    if h5py.check_string_dtype(dataset.dtype):
        text = dataset.asstr()[()]
        return text if isinstance(text, str) else text.astype(str)
    return dataset[()]


def write_description(parent: h5py.Group, name: str, value: Any) -> None:
    """Components and plain values as JSON, with each array as a dataset beside it."""
    group = parent.create_group(name)

    def set_aside(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        return {"dataset": _write_values(group, f"array{len(group)}", item).name.rpartition("/")[2]}

    group["description"] = json.dumps(to_plain(value), default=set_aside, indent=1)


def read_description(group: h5py.Group) -> Any:
    def fetched(table: dict[str, Any]) -> Any:
        return read_values(group[table["dataset"]]) if table.keys() == {"dataset"} else table

    found = json.loads(read_values(group["description"]), object_hook=fetched)
    require_shallow(found, f"The description {group.name!r}")
    return found


def write_arrays(parent: h5py.Group, name: str, arrays: Mapping[Any, xr.DataArray]) -> None:
    """Labelled arrays in one group, with their shared coordinates as HDF5 dimension scales."""
    group = parent.create_group(name, track_order=True)
    axes = group.create_group("axes")
    for key, array in arrays.items():
        dataset = _write_values(group, key, array.values)
        dataset.attrs.update(array.attrs)
        for axis, dim in zip(dataset.dims, array.dims, strict=True):
            axis.label = dim
            if dim in array.coords:
                if dim not in axes:
                    _write_values(axes, str(dim), array[dim].values).attrs.update(array[dim].attrs)
                    axes[dim].make_scale(dim)
                axis.attach_scale(axes[dim])


def read_arrays(group: h5py.Group, *, lazy: bool = False) -> dict[str, xr.DataArray]:
    """With `lazy`, large arrays stay in the file, and each part is read when it is used."""
    arrays = {}
    for key, dataset in group.items():
        if isinstance(dataset, h5py.Dataset):
            dims = [axis.label for axis in dataset.dims]
            scales = {dim: group["axes"][dim] for dim in dims if dim in group["axes"]}
            coords = {dim: (dim, read_values(scale), _own_attributes(scale)) for dim, scale in scales.items()}
            values = _left_in_file(dataset, dims) if lazy and dataset.nbytes > LAZY_BYTES else read_values(dataset)
            arrays[key] = xr.DataArray(values, coords, dims, attrs=_own_attributes(dataset))
    return arrays


def stamp(path: str | PathLike[str]) -> tuple[int, ...] | None:
    """Something that changes whenever the file does; None if there is no file."""
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _left_in_file(dataset: h5py.Dataset, dims: list[str]) -> xr.Variable:
    """The file is open only during a read, so that it can be saved over on any system."""
    path, name = Path(dataset.file.filename).resolve(), dataset.name
    opened = stamp(path)

    def check_unchanged() -> None:
        if stamp(path) != opened:  # new values on the old axes would look right, and be wrong
            raise FileError(f"{str(path)!r} was changed or removed after it was opened. Open it again.")

    def read(key: Key) -> np.ndarray:
        check_unchanged()
        with reading(path) as file:
            check_unchanged()
            return file[name][key]

    return lazy_variable(dims, dataset.shape, dataset.dtype, read)


def _write_values(group: h5py.Group, name: str, values: np.ndarray) -> h5py.Dataset:
    if values.dtype.kind in "UO":
        return group.create_dataset(name, data=values.astype(object), dtype=h5py.string_dtype())
    # The checksum turns silent damage into an error. Masks and labels shrink greatly; noisy floats do not.
    packing: dict[str, Any] = {"fletcher32": True} if values.ndim and values.size else {}
    if packing and values.dtype.kind in "biu":
        packing |= {"compression": "gzip", "compression_opts": 1}
    return group.create_dataset(name, data=values, **packing)


def _own_attributes(dataset: h5py.Dataset) -> dict[str, Any]:
    values = {key: dataset.attrs[key] for key in dataset.attrs if not key.isupper()}  # HDF5's own are in capitals
    return {key: value.item() if isinstance(value, np.generic) else value for key, value in values.items()}
