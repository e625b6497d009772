"""Writes that either finish or leave the old file as it was."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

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
