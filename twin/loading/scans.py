"""Measured scans, each with a twin of the scanner that took it."""

from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from twin.base.arrays import Array, real_array
from twin.base.component import convert
from twin.base.errors import DataError, FileError, SettingError, warn
from twin.hardware.collimators import FanBeam, ParallelBeam, RectangularBeam
from twin.hardware.detectors import Detector
from twin.hardware.layouts import Panel
from twin.hardware.motion import Rotation
from twin.hardware.responses import EnergyIntegrating
from twin.hardware.sensors import Sensor
from twin.hardware.sources import Source
from twin.io import arrays, descriptions, helsinki, native, tomography
from twin.loading import rotation_axis, stored
from twin.measurement import Measurement
from twin.physics.materials import Material
from twin.physics.spectra import Spectrum
from twin.readings import by_beam
from twin.scanner import Scanner
from twin.scene.grid import Grid

_Values = Literal["counts", "line_integrals"]
_USUAL_ENERGY = 30.0  # keV
_NO_FAN_DEG = 0.02  # a narrower fan, as at a synchrotron, moves a ray by under a tenth of a pixel in 1,000
_MOST_VOXELS = 2**26  # for a default grid as fine as the detector


def from_hdf5(
    path: Path,
    pixel_size: float | tuple[float, float] | None = None,
    axis: float | None = None,
    rows: tuple[int, int] | None = None,
    energy: float | None = None,
    angles_deg: Any = None,
    air: Any = None,
    values: _Values | None = None,
) -> Measurement:
    """Data Exchange or NXtomo. Each option takes the place of what the file states."""
    with native.reading(path) as file:
        frames = tomography.read(file, slice(*convert(rows, tuple[int, int] | None) or [None]))
    if frames is None:
        raise FileError(f"{str(path)!r} is HDF5, but not scanner-twin's, Data Exchange or NXtomo.")
    if (angles := frames.angles_deg if angles_deg is None else real_array(angles_deg, "angles_deg")) is None:
        raise FileError("it gives no angles. Give angles_deg=, one for each projection.")
    if np.shape(angles) != frames.projections.shape[:1]:
        raise DataError(
            f"it has {np.size(angles)} angles for frames of the shape {frames.projections.shape}, whose axes must be "
            "(angle, row, column)."
        )
    if convert(values, _Values | None) == "line_integrals":
        counts, flat = np.exp(-frames.projections.astype(float)), np.ones(frames.projections.shape[1:])
    elif air is None and frames.flats is None:
        raise FileError("it has no flat fields. Give air= (1 if it is normalised), or values='line_integrals'.")
    else:
        shape = frames.projections.shape[1:]
        dark = 0 if frames.darks is None else _field(frames.darks, shape, "darks")
        flat = _field(frames.flats if air is None else air, shape, "flats") - dark
        counts = frames.projections.astype(np.float32) - np.float32(dark)
    pitch = convert(pixel_size, float | tuple[float, float] | None) or frames.pitch
    height, width = pitch if isinstance(pitch, tuple) else (pitch, pitch)
    name = path.stem if height or width else f"{path.stem} (1 mm pixels assumed)"
    if not (height or width):
        warn(
            f"{str(path)!r} states no pixel size with a unit. 1 mm is assumed, so lengths are really in pixels and "
            "attenuation is per pixel. Give pixel_size=, in mm."
        )
    sizes, (near, far) = (height or width or 1.0, width or height or 1.0), frames.distances
    if near and far and np.degrees(counts.shape[2] * sizes[1] / (near + far)) < _NO_FAN_DEG:
        sizes, near, far = (sizes[0] * near / (near + far), sizes[1] * near / (near + far)), None, None
    if (axis := convert(axis, float | None) or frames.axis) is None:
        axis = _found_axis(counts, flat, angles, parallel=not (near and far))
    offset = frames.rows_off_center * sizes[0], ((counts.shape[2] - 1) / 2 - axis) * sizes[1]
    scanner = _rotating(name, angles, counts.shape[1:], sizes, offset, (near, far), energy or frames.energy)
    field = xr.DataArray(np.broadcast_to(flat, counts.shape[1:]), dims=("row", "column"))
    return _counted(Measurement(scanner=scanner, counts=counts, air=field, absolute=False), path)  # type: ignore[arg-type]


def _found_axis(counts: Array, flat: Array, angles: Array, *, parallel: bool) -> float:
    some = slice(None, None, 1 + counts.shape[1] // 16)
    with np.errstate(all="ignore"):
        depth = np.log(np.broadcast_to(flat, counts.shape[1:])[some] / counts[:, some])
    try:
        return rotation_axis.axis_of(depth, angles, parallel=parallel)
    except DataError as error:
        warn(f"{error} It is taken to fall on the detector's middle. Give axis=, as a column counted from 0.")
        return (counts.shape[2] - 1) / 2


def _rotating(
    name: str,
    angles: Array,
    shape: tuple[int, ...],
    pitch: tuple[float, float],
    offset: tuple[float, float],
    distances: tuple[float | None, float | None],
    energy: float | None,
) -> Scanner:
    """A cone beam if both distances are known, and else a parallel one."""
    height, width = np.add(shape, 2) * pitch + 2 * np.abs(offset)
    near, far = distances
    collimator: Any = ParallelBeam(width=width, height=height)
    shrink, fan = 1.0, 0.0
    if near and far:
        fan, tall = (2 * np.degrees(np.arctan(each / 2 / (near + far))) for each in (width, height))
        collimator, shrink = RectangularBeam(width_deg=fan, height_deg=tall), near / (near + far)
    else:
        near = far = 2 * width
    grid = None
    if shape[0] * shape[1] ** 2 <= _MOST_VOXELS:
        cut = int(shape[0] == 1)
        grid = Grid(shape=(*shape, shape[1])[cut:], spacing=tuple(shrink * each for each in (*pitch, pitch[1]))[cut:])
        grid = grid.with_changes({"center": (0, 0, offset[0] * shrink)})
    layout = Panel(center=(0, far, 0), shape=(shape[0], shape[1]), pitch=pitch, offset=offset)
    spectrum = Spectrum.line(energy or _USUAL_ENERGY)
    return Scanner(
        name=name,
        sources=(Source(spectrum=spectrum, position=(0, -near, 0), collimator=collimator, photons=1e9),),
        detectors=(Detector(name="panel", layout=layout),),
        motion=Rotation(angles_deg=angles),
        grid=grid,
        **_recommended(angles, fan),
    )


def _recommended(angles: Array, fan_deg: float) -> dict[str, Any]:
    """What a short arc leaves unseen comes from the prior, and that takes many iterations."""
    whole = np.ptp(angles) * (1 + 2 / len(angles)) >= 180 + fan_deg
    return {"method": "fbp"} if whole else {"method": "tv", "options": {"iterations": 500}}


def scanner_from(given: Any) -> Scanner:
    if isinstance(given, str | PathLike):
        given = (stored.from_toml if descriptions.is_toml(given) else stored.from_native)(Path(given))
    return convert(given, Scanner)


def from_array(
    path: Path, scanner: Any, air: Any = None, dark: Any = None, values: _Values | None = None
) -> Measurement:
    """Readings on the scanner's axes. `air` and `dark` are numbers, arrays or files; several frames are averaged."""
    scanner, readings = scanner_from(scanner), real_array(arrays.read_stack(path).values, "The readings")
    if len(scanner.detectors) > 1:
        raise SettingError("one array cannot feed several detectors. Give twin.Measurement a dict of arrays.")
    if (values := convert(values, _Values | None)) == "line_integrals":
        return _counted(Measurement.from_line_integrals(scanner, readings), path)
    if air is None and values is None:
        raise SettingError(
            "say what it holds: air= with the flat field, values='line_integrals', or values='counts' if the scanner "
            "gives their true scale."
        )
    sizes = [len(axis[0]) for axis in scanner.reading_axes(scanner.detectors[0].name).values()]
    shape = tuple(sizes[len(scanner.exposures.shape) :])
    counts = Measurement(scanner=scanner, counts=readings, air=1.0).counts[scanner.detectors[0].name]  # type: ignore[arg-type]
    offset = 0 if dark is None else _field(dark, shape, "dark")
    flat: Any = {}
    if air is not None:
        flat = _flat_field(air, scanner, counts, shape) - offset
    return _counted(Measurement(scanner=scanner, counts=counts - offset, air=flat, absolute=values == "counts"), path)


def _flat_field(given: Any, scanner: Scanner, counts: xr.DataArray, shape: tuple[int, ...]) -> xr.DataArray:
    """Each beam has its own: along the axes on which the beam changes, or for each source if they only take turns."""
    exposures, frames = scanner.exposures, _frames(given, "air")
    dims = [dim for dim, steps in exposures.axes.items() if steps.changes_beam]
    along, own = tuple(counts.sizes[dim] for dim in dims), list(counts.dims[-len(shape) :])
    by_source = len(scanner.sources), *shape
    taking_turns = all(steps.aims is None for steps in exposures.axes.values()) and along != by_source[:1]
    if dims and taking_turns and frames.shape == tuple(size for size in by_source if size > 1):
        return by_beam(scanner, scanner.detectors[0].name, frames.reshape(by_source)[exposures.beam_source])
    return xr.DataArray(_field(frames, (*along, *shape), "air"), dims=dims + own)


def _frames(given: Any, what: str) -> Array:
    return real_array(arrays.read_stack(given).values if isinstance(given, str | PathLike) else given, what).squeeze()


def _field(given: Any, shape: tuple[int, ...], what: str) -> Array:
    """A flat or dark field in the given shape."""
    long, frames = tuple(size for size in shape if size > 1), _frames(given, what)
    if frames.size == 1:
        return np.full(shape, frames.item())
    if frames.shape == long:
        return frames.reshape(shape)
    if frames.shape[1:] != long:
        raise DataError(f"{what} has the shape {frames.shape}, and needs {shape}, or several frames of that.")
    return frames.mean(axis=0, dtype=float).reshape(shape)


def _counted(scan: Measurement, path: Path) -> Measurement:
    if masked := sum(scan.masked.values()):
        warn(f"{masked:,} readings of {str(path)!r} are zero, negative or NaN, or have no flat field. They are masked.")
    return scan


def from_helsinki(path: Path) -> Measurement:
    scan = helsinki.read(path)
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
        **_recommended(scan.angles_deg, 2 * half_angle[0]),
    )
    return _counted(Measurement.from_line_integrals(scanner, scan.sinogram), path)


def merged(scans: list[Any], names: list[str]) -> Measurement:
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
