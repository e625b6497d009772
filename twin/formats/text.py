"""The one place where users' text files are decoded."""

import codecs
from os import PathLike
from pathlib import Path

from twin.base.errors import FileError

LARGEST = 512 * 2**20


def read_text(path: str | PathLike[str], largest: int = LARGEST) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark, or else Latin-1; with any line ending."""
    try:
        if (size := Path(path).stat().st_size) > largest:
            raise FileError(f"{str(path)!r} has {size / 2**20:,.0f} MB, and such a file may have {largest // 2**20}.")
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
        if encoding != "utf-8-sig":
            raise FileError(
                f"{str(path)!r} is cut short or damaged: it is not whole {encoding.upper()} text."
            ) from None
        text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
