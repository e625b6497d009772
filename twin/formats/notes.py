"""Names and attributes in the native format. What HDF5 cannot hold as it is goes into a note beside the rest."""

from collections.abc import Hashable, Mapping
from itertools import count
from typing import Any, TypeAlias

import h5py
import numpy as np

from twin.formats import tagged

_NOTE = "SCANNER_TWIN"
_RESERVED = {_NOTE, "CLASS", "NAME", "REFERENCE_LIST", "DIMENSION_LIST", "DIMENSION_LABELS"}  # of dimension scales
_LONGEST_NAME, _LARGEST_ARRAY = 1000, 2**15  # HDF5 has 64 kB for an attribute with its name
_Item: TypeAlias = h5py.Group | h5py.Dataset


def is_plain_text(value: Any) -> bool:
    """HDF5's text is UTF-8, and ends at a zero."""
    return isinstance(value, str) and "\0" not in value and value.encode(errors="replace").decode() == value


def free_link(group: h5py.Group, name: Hashable) -> str:
    """The name itself if HDF5 allows it there, and else one like it."""
    like = str(name).encode(errors="replace").decode().replace("/", "_").replace("\0", "_")[:_LONGEST_NAME]
    links = (f"{like}_{number}" if number else like for number in count())
    return next(link for link in links if link not in ("", ".", "..") and link not in group)


def write(item: _Item, name: Hashable, given: Mapping[Any, Any], **note: Any) -> None:
    """Give an item its true name, the `given` attributes, and whatever else its reader must know."""
    if item.name.rpartition("/")[2] != name:
        note["name"] = name
    for key, value in given.items():
        usable = is_plain_text(key) and 0 < len(key) <= _LONGEST_NAME and key not in _RESERVED
        if usable and _is_plain(value):
            item.attrs[key] = str(value) if isinstance(value, str) else value
        else:
            note.setdefault("attributes", {})[key] = value
    if note:
        item.attrs[_NOTE] = tagged.dumps(note)


def read(item: _Item) -> dict[str, Any]:
    return tagged.loads(item.attrs[_NOTE]) if _NOTE in item.attrs else {}


def attributes(item: _Item) -> dict[Any, Any]:
    values = {key: item.attrs[key] for key in item.attrs if key not in _RESERVED}
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in values.items()}
    return plain | read(item).get("attributes", {})


def _is_plain(value: Any) -> bool:
    """Whether it comes back from an HDF5 attribute as it went in, or as the equal Python number."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biufc" and value.ndim > 0 and 0 < value.nbytes <= _LARGEST_ARRAY
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        return True
    return is_plain_text(value) or isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63)
