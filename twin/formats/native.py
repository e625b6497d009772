"""The native HDF5 format, as docs/formats.md lays it out. It holds JSON text and plain arrays, and never code."""

import json
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from twin.base.component import text_remedy, to_plain
from twin.base.errors import FileError
from twin.base.limits import require_memory, require_shallow
from twin.base.version import __version__
from twin.formats import hdf5, notes, tagged
from twin.formats.atomic import PatientFile, replacing
from twin.formats.lazy import Key, is_lazy, lazy_variable, parts, stays_in_file
from twin.formats.migration import migrated

FORMAT = "scanner-twin"
VERSION = 2
LAZY_BYTES = 2**25  # a smaller array is read at once, if it fits
_CHUNK = 2**16  # values


@contextmanager
def writing(path: str | PathLike[str], kind: str, **descriptions: Any) -> Iterator[h5py.File]:
    """A new file that holds these descriptions, each in a group of its name."""
    if (ending := Path(path).suffix.casefold()) in (".toml", ".tif", ".tiff", ".npy", ".csv", ".mat", ".png"):
        raise FileError(f"A {kind} cannot be written as {ending}. Name the file .twin.h5.")
    with replacing(path) as scratch, PatientFile(scratch, "w+") as raw, h5py.File(raw, "w", track_order=True) as file:
        file.attrs.update(format=FORMAT, format_version=VERSION, kind=kind, written_by=__version__)
        for name, value in descriptions.items():
            write_description(file, name, value)
        yield file


@contextmanager
def reading(path: str | PathLike[str]) -> Iterator[h5py.File]:
    """Any HDF5 file, with whatever goes wrong inside it reported as a FileError."""
    with hdf5.opened(path) as file:
        if is_native(file):
            require_known_version(int(file.attrs["format_version"]), path)
        yield file


def require_known_version(found: Any, path: str | PathLike[str]) -> None:
    if not isinstance(found, int):
        raise FileError(f"In {str(path)!r}, format_version must be a whole number, not {found!r}.{text_remedy(found)}")
    if found > VERSION:
        raise FileError(
            f"{str(path)!r} has format version {found}, and this release reads up to {VERSION}. Upgrade scanner-twin."
        )


def is_native(file: h5py.File) -> bool:
    return isinstance(found := file.attrs.get("format"), str) and found == FORMAT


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
        if isinstance(item, np.generic) and item.dtype.kind in "biufU":
            item = item.item()
        if item is None or isinstance(item, bool | int | float | str):
            return item
        if isinstance(item, list):
            return list(map(set_aside, item))
        if isinstance(item, dict) and item.keys() != {"dataset"} and all(isinstance(key, str) for key in item):
            return {key: set_aside(each) for key, each in item.items()}
        if isinstance(item, np.ndarray) and item.dtype.kind in "biufc":
            return {"dataset": _write_values(group, f"array{len(group)}", item).name.rpartition("/")[2]}
        return {"dataset": [tagged.dumps(item)]}  # what JSON has no form for, or what would pass for an array

    group["description"] = json.dumps(set_aside(to_plain(value)), indent=1)


def read_description(group: h5py.Group) -> Any:
    def fetched(table: dict[str, Any]) -> Any:
        if table.keys() != {"dataset"}:
            return table
        link = table["dataset"]
        return read_values(group[link]) if isinstance(link, str) else tagged.loads(link[0])

    found = json.loads(read_values(group["description"]), object_hook=fetched)
    require_shallow(found, f"The description {group.name!r}")
    return migrated(found, int(group.file.attrs.get("format_version", VERSION)))


def write_arrays(parent: h5py.Group, name: str, arrays: Mapping[Any, xr.DataArray]) -> None:
    """Labelled arrays, or a Dataset, in one group. Their shared coordinates become HDF5 dimension scales."""
    group = parent.create_group(notes.free_link(parent, name), track_order=True)
    axes = _Axes(group.create_group("axes"))
    if isinstance(arrays, xr.Dataset):
        notes.write(group, name, arrays.attrs, **axes.add(arrays))
    else:
        notes.write(group, name, {})
    for key, array in arrays.items():
        coords = axes.add(array)
        dataset = _write_variable(group, key, array.variable, **coords)
        for link, coordinate in zip(coords["coords"], axes.stored(array), strict=True):
            if coordinate.dims == (coordinate.name,):
                dataset.dims[array.dims.index(coordinate.name)].attach_scale(group["axes"][link])


def read_arrays(group: h5py.Group, *, lazy: bool = False) -> dict[Any, xr.DataArray]:
    """With `lazy`, large arrays stay in the file, and each part is read when it is used."""
    arrays = {}
    for name, dataset in _datasets(group):
        variable, note = _read_variable(dataset, lazy), notes.read(dataset)
        note.setdefault("coords", [dim for dim in variable.dims if "coords" not in note and dim in group["axes"]])
        arrays[name] = _with_coordinates(xr.DataArray(variable), group["axes"], note)
    return arrays


def read_dataset(group: h5py.Group, *, lazy: bool = False) -> xr.Dataset:
    """As `read_arrays`, with the attributes and coordinates that belong to no one array."""
    whole = xr.Dataset(read_arrays(group, lazy=lazy), attrs=notes.attributes(group))
    return _with_coordinates(whole, group["axes"], notes.read(group))


def members(group: h5py.Group) -> dict[Any, Any]:
    """What a group holds, by the names that were given to `write_arrays`."""
    return {notes.read(each).get("name", link): each for link, each in group.items()}


def stamp(path: str | PathLike[str]) -> tuple[int, ...] | None:
    """Something that changes whenever the file does; None if there is no file."""
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def reader(dataset: h5py.Dataset, *sources: Path) -> Callable[[Key], np.ndarray]:
    """Reads parts of a dataset after its file is closed. `sources` are other files that it draws on.

    The file is open only during a read, so that it can be saved over on any system.
    """
    path, place = Path(dataset.file.filename).absolute(), dataset.ref
    stamps = {each.absolute(): stamp(each) for each in (path, *sources)}

    def check_unchanged() -> None:
        for each, opened in stamps.items():
            if stamp(each) != opened:  # new values on the old axes would look right, and be wrong
                raise FileError(f"{str(each)!r} was changed or removed after it was opened. Open it again.")

    def read(key: Key) -> np.ndarray:
        check_unchanged()
        with reading(path) as file:
            check_unchanged()
            return file[place][key]

    return read


class _Axes:
    """The coordinates of a group's arrays, each written once."""

    def __init__(self, group: h5py.Group) -> None:
        self._group = group
        self._written: dict[str, tuple[Hashable, xr.Variable]] = {}

    @staticmethod
    def _stacked(owner: xr.DataArray | xr.Dataset) -> dict[Hashable, list[Hashable]]:
        """The levels of each stacked axis, from which it is built again."""
        indexes = {dim: owner.indexes[dim] for dim in owner.dims if dim in owner.indexes}
        return {dim: list(index.names) for dim, index in indexes.items() if hasattr(index, "levels")}

    def stored(self, owner: xr.DataArray | xr.Dataset) -> list[xr.DataArray]:
        stacked = self._stacked(owner)
        return [each for name, each in owner.coords.items() if name not in stacked]

    def add(self, owner: xr.DataArray | xr.Dataset) -> dict[str, Any]:
        """Returns what the owner's note must say for its coordinates to be found."""
        links = [self._link(each.name, each.variable) for each in self.stored(owner)]
        return {"coords": links} | ({"stacked": stacked} if (stacked := self._stacked(owner)) else {})

    def _link(self, name: Hashable, variable: xr.Variable) -> str:
        for link, (other_name, other) in self._written.items():
            if name == other_name and (variable is other or variable.identical(other)):
                return link
        dataset = _write_variable(self._group, name, variable)
        self._written[link := dataset.name.rpartition("/")[2]] = name, variable
        if variable.dims == (name,):
            dataset.make_scale(link)
        return link


def _with_coordinates(owner: Any, axes: h5py.Group, note: Mapping[str, Any]) -> Any:
    found = {notes.read(axes[link]).get("name", link): axes[link] for link in note.get("coords", ())}
    missing = {name: _read_variable(each, alone=name) for name, each in found.items() if name not in owner.coords}
    owner = owner.assign_coords(missing)
    stacked = {dim: levels for dim, levels in note.get("stacked", {}).items() if dim not in owner.indexes}
    return owner.set_index(stacked) if stacked else owner


def _datasets(group: h5py.Group, prefix: str = "") -> Iterator[tuple[Hashable, h5py.Dataset]]:
    for link, each in group.items():
        name = notes.read(each).get("name", link)
        if isinstance(each, h5py.Dataset):
            yield (prefix + name if prefix else name), each
        elif prefix or link != "axes":  # release 0.1 let HDF5 split a name at its slashes
            yield from _datasets(each, f"{prefix}{name}/")


def _write_variable(group: h5py.Group, name: Hashable, variable: xr.Variable, **note: Any) -> h5py.Dataset:
    link = notes.free_link(group, name)
    if is_lazy(variable) and variable.dtype.kind in "biufc" and stays_in_file(variable.nbytes):
        dataset = _write_in_parts(group, link, variable)
    else:
        dataset = _write_values(group, link, _storable(variable.values, note))
    for axis, dim in zip(dataset.dims, variable.dims, strict=True):
        if notes.is_plain_text(dim) and dim:
            axis.label = dim
        else:
            note["dims"] = variable.dims
    notes.write(dataset, name, variable.attrs, **note)
    return dataset


def _storable(values: np.ndarray, note: dict[str, Any]) -> np.ndarray:
    """In a type that HDF5 has. The note gets what is needed to turn them back."""
    if values.dtype.kind in "mM":
        note["dtype"], values = values.dtype.str, values.astype(np.int64)
    elif values.dtype.kind in "UOT":
        items = values.ravel().tolist()
        if values.dtype.kind != "U":
            note["dtype"] = "O"
        if not all(map(notes.is_plain_text, items)):
            note["tagged"], items = True, list(map(tagged.dumps, items))
        values = tagged.objects(values.shape, items)
    return values


def _write_in_parts(group: h5py.Group, name: str, variable: xr.Variable) -> h5py.Dataset:
    """A chunk spans only the last axes, so that reading a few views reads no others."""
    chunks, room = [], _CHUNK
    for size in reversed(variable.shape):
        chunks.append(max(min(size, room), 1))
        room //= size
    dataset = group.create_dataset(name, variable.shape, variable.dtype, chunks=tuple(chunks[::-1]), fletcher32=True)
    for key in parts(variable.shape):
        dataset[key] = variable[key].values
    return dataset


def _read_variable(dataset: h5py.Dataset, lazy: bool = False, alone: Hashable = "") -> xr.Variable:
    """alone: the axis of a dimension scale that has no label."""
    note, attributes = notes.read(dataset), notes.attributes(dataset)
    dims = note.get("dims") or [axis.label or alone for axis in dataset.dims]
    large = dataset.nbytes > LAZY_BYTES or stays_in_file(dataset.nbytes)
    if lazy and large and dataset.dtype.kind in "biufc" and "dtype" not in note:
        variable = lazy_variable(dims, dataset.shape, dataset.dtype, reader(dataset))
        variable.attrs = attributes
        return variable
    values = np.asarray(read_values(dataset))
    if note.get("tagged"):
        values = tagged.objects(values.shape, list(map(tagged.loads, values.ravel())))
        note.setdefault("dtype", str)
    return xr.Variable(dims, values.astype(note["dtype"]) if "dtype" in note else values, attributes)


def _write_values(group: h5py.Group, name: str, values: np.ndarray) -> h5py.Dataset:
    if values.dtype.kind == "O":
        return group.create_dataset(name, data=values, dtype=h5py.string_dtype())
    # The checksum turns silent damage into an error. Masks and labels shrink greatly; noisy floats do not.
    packing: dict[str, Any] = {"fletcher32": True} if values.ndim and values.size else {}
    if packing and values.dtype.kind in "biu":
        packing |= {"compression": "gzip", "compression_opts": 1}
    return group.create_dataset(name, data=values, **packing)
