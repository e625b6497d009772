"""Opening files: the project's own, and users' scans."""

from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from twin.base.component import convert
from twin.base.errors import DataError, FileError, SettingError, TwinError, warn
from twin.engines.base import Engine
from twin.hardware.collimators import FanBeam
from twin.hardware.detectors import Detector
from twin.hardware.layouts import Panel
from twin.hardware.motion import Rotation
from twin.hardware.responses import EnergyIntegrating
from twin.hardware.sensors import Sensor
from twin.hardware.sources import Source
from twin.io import descriptions, helsinki, native
from twin.measurement import Measurement
from twin.physics.materials import Material
from twin.physics.spectra import Spectrum
from twin.reconstruct.list_mode import ListMode
from twin.reconstruct.result import Reconstruction, read_maps
from twin.scanner import Scanner
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom
from twin.transport import Transport

_Path = str | PathLike[str]


def load(path: _Path, *more: _Path, lazy: bool = False) -> Any:
    """Open a Scanner, Phantom, Measurement or Reconstruction, or a measured scan. A list-mode file opens as its scan.

    Several scans of one object in one geometry, at different tube settings, open as one multi-energy Measurement.
    With `lazy`, a Reconstruction's large maps stay in the file, and each part is read when it is used.
    """
    if more:
        return _merged([load(each) for each in (path, *more)], [Path(each).stem for each in (path, *more)])
    if not Path(path).is_file():
        raise FileError(f"There is no file {str(path)!r}." + (" That is a folder." if Path(path).is_dir() else ""))
    try:
        return _opened(path, lazy)
    except FileError:
        raise
    except TwinError as error:
        raise type(error)(f"In {str(path)!r}: {error}") from None


def _opened(path: _Path, lazy: bool) -> Any:
    if descriptions.is_toml(path):
        table = descriptions.read_toml(path)
        return convert(table, Phantom if "shapes" in table or table.get("type") == "Phantom" else Scanner)
    try:
        with Path(path).open("rb") as file:
            head = file.read(8)
    except OSError as error:
        raise FileError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    if head.startswith(b"MATLAB"):
        return _from_helsinki(helsinki.read(path))
    if head.startswith(b"\x89HDF"):
        with native.reading(path) as file:
            if native.is_native(file):
                return _from_native(file, lazy)
    raise FileError(f"{str(path)!r} is not in a known format: native HDF5, TOML, or a Helsinki MATLAB scan.")


def _from_native(file: h5py.File, lazy: bool) -> Any:
    def described(name: str, kind: Any) -> Any:
        return convert(native.read_description(file[name]), kind)

    kind = file.attrs["kind"]
    if kind == "Phantom":
        return described("phantom", Phantom)
    if kind == "Scanner":
        return described("scanner", Scanner)
    common = {"scanner": described("scanner", Scanner), "phantom": described("phantom", Phantom | None)}
    if kind == "ListMode":
        return ListMode.read(file, **common).measurement()
    if kind == "Measurement":
        about = native.read_description(file["acquisition"])
        if "transport" in file:
            about["transport"] = Transport.read(file["transport"], common["scanner"], common["phantom"])
        arrays = {name: native.read_arrays(group) for name, group in file["detectors"].items()}
        counts, air = ({name: each[part] for name, each in arrays.items()} for part in ("counts", "air"))
        return Measurement(
            **common, **about | {"engine": convert(about["engine"], Engine | None)}, counts=counts, air=air
        )
    about = native.read_description(file["reconstruction"])
    maps, history = read_maps(file["maps"], lazy=lazy), xr.Dataset(native.read_arrays(file["history"]))
    about["grid"] = convert(about["grid"], Grid)
    return Reconstruction(**common, **about, maps=maps, history=history)


def _from_helsinki(scan: helsinki.HelsinkiScan) -> Measurement:
    columns, beyond = scan.sinogram.shape[1], scan.source_to_detector - scan.source_to_axis
    if beyond <= 0:
        raise DataError("its detector is nearer to the source than the rotation axis is.")
    if scan.kvp is None:
        warn("The file states no tube voltage. 100 kV is assumed, which matters only for dual-energy maps.")
    # The files state neither the inherent filtration nor the panel's make-up, so these are typical values.
    filters = {"Al": 1.0}
    for name, thickness in scan.filters.items():
        filters[name] = filters.get(name, 0) + thickness
    half_angle = np.degrees(np.arctan(np.array([columns + 2, 4]) * scan.pitch / 2 / scan.source_to_detector))
    source = Source(
        name=f"{scan.kvp or 100:g}kV",
        spectrum=Spectrum.tube(scan.kvp or 100, filters=filters, anode=scan.anode),  # type: ignore[arg-type]
        position=(0, -scan.source_to_axis, 0),
        collimator=FanBeam(opening_deg=2 * half_angle[0], thickness_deg=2 * half_angle[1]),
        mas=scan.mas or 1.0,
    )
    panel = Detector(
        name="panel",
        layout=Panel(center=(0, beyond, 0), shape=(1, columns), pitch=scan.pitch),
        response=EnergyIntegrating(sensor=Sensor(material=Material("GOS"), thickness=0.1)),
    )
    scanner = Scanner(
        name=scan.name,
        sources=(source,),
        detectors=(panel,),
        motion=Rotation(angles_deg=scan.angles_deg),
        world="air",
        method="fbp" if np.ptp(scan.angles_deg) >= 180 + 2 * half_angle[0] else "tv",
    )
    return Measurement.from_line_integrals(scanner, scan.sinogram)


def _merged(scans: list[Any], names: list[str]) -> Measurement:
    first = scans[0]
    for scan, name in zip(scans, names, strict=True):
        if not isinstance(scan, Measurement) or len(scan.scanner.sources) > 1:
            raise SettingError(f"Only scans with one source each can be opened together, and {name!r} is not one.")
        for part in "detectors", "motion", "world":
            if getattr(scan.scanner, part) != getattr(first.scanner, part):
                raise DataError(f"{name!r} and {names[0]!r} differ in their {part}, so they cannot be opened together.")
    sources = [scan.scanner.sources[0] for scan in scans]
    if len({source.name for source in sources} - {""}) < len(sources):
        sources = [source.with_changes({"name": str(index)}) for index, source in enumerate(sources)]
    counts, air = (
        {name: xr.concat([getattr(scan, part)[name] for scan in scans], "source") for name in first.counts}
        for part in ("counts", "air")
    )
    return Measurement(
        scanner=first.scanner.with_changes({"sources": sources, "method": "spde", "options": {}}),
        counts=counts,
        air=air,
        noisy=any(scan.noisy for scan in scans),
        absolute=all(scan.absolute for scan in scans),
        phantom=first.phantom if all(scan.phantom == first.phantom for scan in scans) else None,
    )
