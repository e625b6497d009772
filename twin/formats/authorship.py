"""Which release wrote a file."""

import re
from pathlib import Path

from twin.base.errors import FileError
from twin.base.version import DISTRIBUTION
from twin.formats import arrays, descriptions, hdf5, native
from twin.formats.text import read_text


def written_by(path: Path) -> str | None:
    """The version that a native, TOML, OME-TIFF or DICOM file records; None if it records none of ours."""
    kind = arrays.kind_of(path)
    if kind == "hdf5":
        with hdf5.opened(path) as file:  # a format too new to read still tells its writer
            return str(file.attrs["written_by"]) if native.is_native(file) and "written_by" in file.attrs else None
    if kind in ("tiff", "dicom"):
        try:
            return _version_in(_tiff_software(path) if kind == "tiff" else _dicom_software(path))
        except Exception as error:  # each library has many of its own
            raise FileError(f"Cannot read {str(path)!r}: {error}.") from error
    if descriptions.is_toml(path):
        first = read_text(path).partition("\n")[0]
        return _version_in(first.removeprefix(descriptions.WRITTEN_BY))
    return None


def _version_in(text: str) -> str | None:
    return found[1] if (found := re.fullmatch(rf"{DISTRIBUTION} (\S+)\s*", text)) else None


def _tiff_software(path: Path) -> str:
    import tifffile

    with tifffile.TiffFile(min(path.glob("*.tif*")) if path.is_dir() else path) as file:
        return file.pages.first.software


def _dicom_software(path: Path) -> str:
    import pydicom

    first = (
        next(each for each in sorted(path.rglob("*")) if each.is_file() and pydicom.misc.is_dicom(each))
        if path.is_dir()
        else path
    )
    image = pydicom.dcmread(first, stop_before_pixels=True, force=True)
    return f"{image.get('Manufacturer')} {image.get('SoftwareVersions')}"
