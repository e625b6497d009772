"""Opening any HDF5 file, and saying what is really the matter when that fails."""

import errno
import os
import re
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike

import h5py

from twin.base.errors import FileError, TwinError

# The file system has no locks, or this program has the file open without one.
_NO_LOCKS = re.compile(r"locking disabled|locking flag|No locks available|errno = (524|95|38)\b")
_LOCKED = re.compile(r"unable to lock file|already open for", re.IGNORECASE)
_NO_FILTER = re.compile(r"plugin|not registered|can't open directory", re.IGNORECASE)


@contextmanager
def opened(path: str | PathLike[str]) -> Iterator[h5py.File]:
    """The file for reading, with whatever goes wrong inside it reported as a FileError."""
    import hdf5plugin  # noqa: F401 - it registers Blosc, bitshuffle, LZ4, Zstandard and more

    with ExitStack() as stack:  # the diagnosis needs the file still open
        try:
            yield stack.enter_context(_open(path))
        except TwinError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            raise FileError(_diagnosis(str(path), error)) from error


def _open(path: str | PathLike[str]) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if not _NO_LOCKS.search(str(error)):
            raise
    return h5py.File(path, "r", locking=False)


def _diagnosis(path: str, error: Exception) -> str:
    text, number = str(error), getattr(error, "errno", None)
    if _LOCKED.search(text):
        return (
            f"{path!r} is in use by another program, which has it open for writing. Close it there, or open a copy. "
            "If that program has crashed, `h5clear -s` frees the file."
        )
    if number == errno.ENOENT and not os.path.exists(path):  # noqa: PTH110 - Path.exists may raise
        return f"There is no file {path!r}. Check its name, and that its drive is connected."
    if number in (errno.EACCES, errno.EPERM):
        return f"Cannot read {path!r}: permission is denied. Ask its owner for the right to read it."
    if number and number not in (errno.EINVAL, errno.EOVERFLOW, errno.ENOENT):  # a bad address in the file gives these
        return f"Cannot read {path!r}: {os.strerror(number)}. The fault lies with its drive or path, so check those."
    if (missing := _missing_filter(error)) or _NO_FILTER.search(text):
        return (
            f"{path!r} is compressed with {missing or 'an HDF5 filter'}, which neither h5py nor hdf5plugin has. Set "
            "HDF5_PLUGIN_PATH to a folder with that filter, or repack the file with gzip where it was written."
        )
    return f"{path!r} is damaged or incomplete: {error}. Copy or write it again."


def _missing_filter(error: Exception) -> str | None:
    """HDF5's message names neither the dataset nor its filter, but the failed call still holds the dataset."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if isinstance(dataset := frame.f_locals.get("self"), h5py.Dataset) and dataset.id.valid:
            settings = dataset.id.get_create_plist()
            for number, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
                if not h5py.h5z.filter_avail(number):
                    return f"the HDF5 filter {number}" + (f" ({name.decode(errors='replace')})" if name else "")
    return None
