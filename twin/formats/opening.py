"""What the readers of binary files share: a file's kind, a folder's images, a size limit, and why a read failed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from twin.base.arrays import Array
from twin.base.errors import FileError, TooLargeError, TwinError
from twin.base.limits import require_memory
from twin.formats import frame_names

_Path = str | PathLike[str]
_MARKS = {
    "numpy": (b"\x93NUMPY", b"PK\x03\x04"),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "matlab": (b"MATLAB",),
    "hdf5": (b"\x89HDF",),
    # Without its preamble, DICOM starts with a group's length, the character set or the image's type.
    "dicom": (b"\2\0\0\0UL", b"\x08\0\0\0UL", b"\x08\0\0\0\4\0\0\0", b"\x08\0\5\0", b"\x08\0\x08\0"),
}
_SUFFIXES = {"tiff": (".tif", ".tiff"), "dicom": (".dcm", ".ima")}


class Stack(NamedTuple):
    values: Array
    spacing: tuple[float | None, ...] = (None, None, None)  # mm along (z, y, x), where the file states it
    axes: str = ""  # a letter for each, if the file has them: Z, Y, X, T(ime), C(hannel), S (colour); Q if unnamed


def kind_of(path: _Path) -> str | None:
    """By the first bytes; of a folder, by its files."""
    if Path(path).is_dir():
        kinds = {kind_of(each) for each in _listed(path) if each.is_file()}
        return next((kind for kind in ("dicom", "tiff") if kind in kinds), None)
    try:
        with Path(path).open("rb") as file:
            head = file.read(132)
    except FileNotFoundError:
        raise FileError(_absence(Path(path))) from None
    except OSError as error:
        raise FileError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    if head[128:] == b"DICM":
        return "dicom"
    return next((kind for kind, marks in _MARKS.items() if head.startswith(marks)), None)


def _absence(path: Path) -> str:
    for link in path, *path.parents:
        if link.is_symlink() and not link.exists():
            return f"{str(link)!r} is a link to {str(link.readlink())!r}, which is missing. Is its drive connected?"
    return f"There is no file {str(path)!r}."


def _listed(folder: _Path) -> list[Path]:
    try:
        return [each for each in Path(folder).iterdir() if not each.name.startswith(".")]
    except OSError as error:
        raise FileError(f"Cannot list the folder {str(folder)!r}: {error.strerror}.") from error


def files_in(folder: _Path, kind: str) -> list[Path]:
    """In the order of the numbers in their names. One that only has the name of such a file is not passed over."""
    found = []
    for each in _listed(folder):
        named_so = each.suffix.casefold() in _SUFFIXES[kind] and not each.is_dir()
        if (named_so or each.is_file()) and kind_of(each) == kind:
            found.append(each)
        elif named_so:
            what = f"no {kind.upper()} file" if each.stat().st_size else "empty"
            raise FileError(f"{str(each)!r} is {what}. Copy it again, or take it out of the folder.")
    return frame_names.ordered(found)


@contextmanager
def damage_named(path: _Path, what: str) -> Iterator[None]:
    """Other libraries raise every kind of error on a damaged file. Those that a sound one can cause are told apart."""
    name = repr(str(path))
    try:
        yield
    except TwinError:
        raise
    except ImportError as error:
        raise FileError(f"{name} needs a library or codec that is not installed: {error}") from error
    except NotImplementedError as error:
        raise FileError(f"{name} is a kind of {what} that is not supported: {error}. Save it more plainly.") from error
    except MemoryError as error:
        raise TooLargeError(f"There is not enough free memory to read {name}. Bin or crop it first.") from error
    except (PermissionError, BlockingIOError, FileNotFoundError, TimeoutError, ConnectionError) as error:
        raise FileError(f"Cannot read {name}: {error.strerror or error}.") from error
    except Exception as error:
        raise FileError(f"{name} is damaged, incomplete or no usable {what}: {error}") from error


def require_room(shape: tuple[int, ...], path: _Path, remedy: str = "Bin or crop it first.") -> None:
    require_memory(16.0 * math.prod(shape), f"The array of shape {tuple(shape)} in {str(path)!r}", remedy)
