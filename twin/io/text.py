"""The one place where users' text files are decoded."""

import codecs
from os import PathLike
from pathlib import Path

from twin.base.errors import FileError

_LARGEST = 512 * 2**20


def read_text(path: str | PathLike[str]) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark, or else Latin-1; with any line ending."""
    try:
        if (size := Path(path).stat().st_size) > _LARGEST:
            raise FileError(f"{str(path)!r} has {size / 2**20:,.0f} MB, and a text file may have {_LARGEST // 2**20}.")
        raw = Path(path).read_bytes()
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    head = raw[:400]
    encoding = "utf-8-sig"
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
