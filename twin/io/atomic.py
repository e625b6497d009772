"""Writes that either finish or leave the old file as it was."""

import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from twin.base.errors import FileError, TwinError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a scratch path beside `path`, which takes its place once the block has ended well."""
    target = Path(path).expanduser().resolve()
    scratch = target.with_name(f".{secrets.token_hex(4)}.{target.name[-100:]}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    except TwinError:
        raise
    except (OSError, RuntimeError) as error:  # HDF5 reports a full disk as either
        cause = getattr(error, "strerror", None) or error
        raise FileError(f"Cannot write {str(path)!r}: {cause}. Any earlier file there is unchanged.") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def check_writable(path: str | os.PathLike[str]) -> None:
    """Fail before long work, and not after it."""
    target = Path(path).expanduser().resolve()
    folder = next(parent for parent in target.parents if parent.exists())
    if target.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        cause = "it is a folder" if target.is_dir() else f"{str(folder)!r} is no folder that can be written to"
        raise FileError(f"Cannot write {str(path)!r}: {cause}.")


class PatientFile(io.FileIO):
    """Keeps a failed write to itself until it is closed. HDF5 cannot close a file after one, and crashes at exit."""

    _fault: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and self._fault is None:
                left = left[super().write(left) :]
        except OSError as error:
            self._fault = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._fault = self._fault or error.with_traceback(None)
            return size or 0

    def close(self) -> None:
        super().close()
        if (fault := self._fault) is not None:
            self._fault = None
            raise fault
