"""Opening files: the project's own, and users' scans and phantoms. A file's content tells its format."""

import inspect
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

from twin.base.errors import FileError, TwinError, unknown
from twin.data.measurement import Measurement
from twin.formats import arrays, descriptions, meshes, native
from twin.formats.nikon import header as nikon_header
from twin.loading import phantoms, scans, stored
from twin.loading.ctsimu.scenario import Scenario, is_scenario

_Path = str | PathLike[str]


def load(path: _Path, *more: _Path, lazy: bool = False, **options: Any) -> Any:
    """Open a Scanner, Phantom, Measurement or Reconstruction, a CTSimU Scenario, or a measured scan or voxel phantom.

    Several scans of one object in one geometry, at different tube settings, open as one multi-energy Measurement.
    With `lazy`, a Reconstruction's large maps stay in the file, and each part is read when it is used.
    The options state what a user's file does not; docs/your-files.md lists them for each format.

    Examples:
        >>> import phantoms, twin
        >>> phantom = phantoms.water_cylinder()
        >>> phantom.save("water.toml")
        >>> twin.load("water.toml") == phantom
        True
    """
    if more:
        paths = path, *more
        return scans.merged([load(each, **options) for each in paths], [Path(each).stem for each in paths])
    if not isinstance(path, str | PathLike):
        raise FileError(f"load needs a file's path, not a {type(path).__name__}. For arrays, see twin.Measurement.")
    path = Path(path).expanduser()
    reader = _reader(path, options)
    known = list(inspect.signature(reader).parameters)[1:]
    if "scanner" in options and "scanner" not in known:
        scanner = scans.scanner_from(options.pop("scanner"))
        if not isinstance(scan := load(path, **options), Measurement):
            raise FileError(f"{str(path)!r} holds a {type(scan).__name__}, and only a scan takes scanner=.")
        return scan.with_scanner(scanner)
    for option in options.keys() - known:
        raise unknown(f"option for {str(path)!r}:", option, known, hint="" if known else "It takes none.")
    try:
        return reader(path, **options, **({"lazy": lazy} if "lazy" in known else {}))
    except TwinError as error:
        if str(path) in str(error):
            raise
        raise type(error)(f"In {str(path)!r}: {error}") from None


def _reader(path: Path, options: dict[str, Any]) -> Callable[..., Any]:
    kind = arrays.kind_of(path)
    if path.is_file() and not path.stat().st_size:
        raise FileError(f"{str(path)!r} is empty. Copy or write it again.")
    if kind == "hdf5":
        with native.reading(path) as file:
            return stored.from_native if native.is_native(file) else scans.from_hdf5
    if kind in ("tiff", "numpy", "matlab") and "scanner" in options:
        return scans.from_array
    as_phantom = options.keys() & {"materials", "material"}
    if path.is_dir() and kind != "dicom" and not as_phantom and nikon_header.headers_in(path):
        return scans.from_nikon
    if kind in ("tiff", "numpy"):
        if not as_phantom:
            raise FileError(
                f"{str(path)!r} is a bare array. For a scan give scanner=, such as its TOML file; for a phantom give "
                "materials= for its labels, or material= if it holds densities."
            )
        return phantoms.from_array
    if kind is not None:
        return scans.from_helsinki if kind == "matlab" else phantoms.from_dicom
    if path.is_dir():
        raise FileError(f"{str(path)!r} is a folder, and holds no DICOM or TIFF images.")
    if nikon_header.is_header(path):
        return scans.from_nikon
    if descriptions.is_toml(path):
        return stored.from_toml
    if is_scenario(path):
        return Scenario.read
    if path.suffix.casefold() in meshes.KINDS:
        return phantoms.from_mesh
    raise FileError(
        f"{str(path)!r} is not in a known format: HDF5, TOML, MATLAB, TIFF, NumPy, DICOM, STL, OBJ, PLY, Nikon's "
        ".xtekct or CTSimU's JSON. Tables open with Spectrum.read, FormFactor.read, MeasuredPattern.read or "
        "MeasuredResponse.read, and CIF with Material.from_cif."
    )
