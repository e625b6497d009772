"""Data Exchange for tomography, with the fields that the APS's acquisition programs add."""

import re

import h5py
import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError, warn
from twin.formats import hdf_fields as fields
from twin.formats import units
from twin.formats.scan_frames import Frames, Series, Travel, unsaturated

_KINDS = "data", "data_white", "data_dark"
_KEV_PER_JOULE = 6.241509074e15
# A number without a unit is in SI by the standard. Past these it cannot be, and its unit is unknown.
_LARGEST_PIXEL_M, _LARGEST_ENERGY_J = 1e-3, 1e-11


def scans(file: h5py.File) -> list[h5py.Group]:
    """The first exchange group, and any others that hold frames."""
    found = [file.get(name) for name in sorted(file) if re.fullmatch(r"exchange(_\d+)?", name)]
    return [each for each in found if isinstance(each, h5py.Group) and (each is found[0] or "data" in each)]


def read(exchange: h5py.Group, rows: slice) -> Frames:
    file = exchange.file
    stacks = [fields.dataset(exchange, kind) for kind in _KINDS]
    if (data := stacks[0]) is None:
        raise FileError(f"{file.filename!r} has no {exchange.name[1:]}/data.")
    numbered = "measurement" + exchange.name.removeprefix("/exchange")
    instrument = f"{numbered if numbered in file else 'measurement'}/instrument"
    detector = f"{instrument}/detector" + "_1" * (f"{instrument}/detector" not in file)

    images = fields.readings(data, rows)
    count, height, _ = fields.image_shape(data)
    flats, darks = (Series(fields.readings(each, rows)) if each and each.size else None for each in stacks[1:])
    angles, have_unit = fields.angles(fields.dataset(exchange, "theta"))
    if angles is None and (angles := _planned_angles(file, instrument, count)) is not None:
        have_unit = True
    seconds = fields.per_frame(file.get(f"{detector}/exposure_time"), count)
    current = fields.values(file.get(f"{instrument}/source/current"))
    projections = Series(images, seconds, current if len(current) == count else None, np.arange(count))
    if flats is not None:
        flats = flats._replace(
            seconds=_flat_seconds(file, detector, seconds, flats.length),
            order=_flat_order(exchange, count, flats.length),
        )
    if (
        fields.signed(file, *(f"{instrument}/{at}interferometer/number_of_grid_steps" for at in ("", "setup/"))) or 0
    ) > 1:
        warn("The file's interferometer/number_of_grid_steps is not used: phase steps are read as plain projections.")
    frames = Frames(
        projections=projections,
        flats=flats,
        darks=darks,
        rows=range(height)[rows],
        height=height,
        angles=angles,
        angles_have_unit=have_unit,
        detector_pitch=(None, None),
        sample_pitch=(_pitch(exchange, instrument, detector, "y"), _pitch(exchange, instrument, detector, "x")),
        energy=_energy(file, f"{instrument}/monochromator/energy"),
        axis=fields.signed(file, "process/reconstruction/rotation_center", "reconstruction/rotation_center"),
        travels=_travels(exchange, count),
        monitor_is_rate=True,
        half_turn_by_default=True,
    )
    return unsaturated(frames, [fields.number(file, "", f"{detector}/bit_depth"), fields.bits(data)])


def _planned_angles(file: h5py.File, instrument: str, count: int) -> Array | None:
    """From the scan's settings."""
    for first, each in (
        (f"{instrument}/acquisition/rotation_start_angle", f"{instrument}/acquisition/angular_step"),
        ("process/acquisition/rotation/rotation_start", "process/acquisition/rotation/rotation_step"),
        ("process/acquisition/rotation/start", "process/acquisition/rotation/step"),
    ):
        if step := fields.signed(file, each):
            planned = (fields.signed(file, first) or 0) + step * np.arange(count)
            return planned * units.factor(fields.unit(file[each]) or "deg", "angle")
    return None


def _flat_seconds(file: h5py.File, detector: str, seconds: Array | None, count: int) -> Array | None:
    """In the unit of the projections' exposures. None if the file gives the flats no exposure of their own."""
    settings = "process/acquisition/flat_fields"
    if any(fields.text(file.get(f"{at}/different_flat_exposure")).casefold() == "same" for at in (detector, settings)):
        return None
    for path in (
        f"{detector}/exposure_time_flat",
        f"{detector}/brightfield_exposure_time",
        f"{settings}/flat_exposure_time",
    ):
        if (own := fields.per_frame(file.get(path), count)) is None or not (own > 0).all():
            continue
        if seconds is None:
            warn(f"{path} is not used, because the file has no {detector}/exposure_time to compare it with.")
            return None
        ours, theirs = (fields.unit(file[each]) or "s" for each in (path, f"{detector}/exposure_time"))
        return own if ours == theirs else own * units.factor(ours, "time") / units.factor(theirs, "time")
    return None


def _flat_order(exchange: h5py.Group, views: int, flats: int) -> Array | None:
    """When each flat was taken, counted in projections."""
    log = exchange.file.get("defaults/HDF5FrameLocation")  # areaDetector lists where each frame went
    if isinstance(log, h5py.Dataset) and log.ndim == 1 and log.size <= 10 * (views + flats):
        places = np.array([fields.text(each).rpartition("/")[2] for each in log[()]])
        if ((places == "data").sum(), (places == "data_white").sum()) == (views, flats):
            return np.cumsum(places == "data")[places == "data_white"] - 0.5
    theta, white = (fields.angles(exchange.get(name))[0] for name in ("theta", "theta_white"))
    if theta is None or white is None or (len(theta), len(white)) != (views, flats):
        return None
    sign = np.sign(theta[-1] - theta[0])
    return np.interp(sign * white, sign * theta, np.arange(views)) if (sign * np.diff(theta) >= 0).all() else None


def _length(file: h5py.File, *paths: str) -> float | None:
    bare = fields.number(file, "", *paths) or np.inf
    return fields.number(file, "length", *paths) or (1e3 * bare if bare < _LARGEST_PIXEL_M else None)


def _pitch(exchange: h5py.Group, instrument: str, detector: str, dim: str) -> float | None:
    """At the sample, after the optics and the binning."""
    file, scale = exchange.file, exchange.get(dim)
    if len(places := fields.values(scale)) > 1 and units.is_length(fields.unit(scale)):
        return units.length(abs(places[-1] - places[0]) / (len(places) - 1), fields.unit(scale))
    lenses = [
        f"{at}/objective{n}" for at in (f"{instrument}/detection_system", instrument, detector) for n in ("", "_1")
    ]
    gain = fields.number(file, "", *(f"{lens}/magnification" for lens in lenses)) or 1
    binning = fields.number(file, "", f"{detector}/binning_{dim}", f"{detector}/{dim}_binning") or 1
    physical = _length(
        file, *(f"{detector}/{name}" for name in (f"pixel_size_{dim}", f"{dim}_pixel_size", "pixel_size"))
    )
    actual = _length(
        file,
        f"{detector}/actual_pixel_size_{dim}",
        f"{detector}/{dim}_actual_pixel_size",
        *(f"{lens}/resolution" for lens in lenses),
    )
    if not actual:
        return physical and physical * binning / gain
    # Some writers leave the binning out of the size at the sample. The optics show whether this one did.
    physical = physical or _length(file, f"{detector}/pixel_size_x") or np.inf
    return actual * binning if gain != 1 and abs(actual * gain / physical - 1) < 0.1 else actual


def _energy(file: h5py.File, path: str) -> float | None:
    value = fields.number(file, "", path)
    if value and value < _LARGEST_ENERGY_J and fields.unit(file[path]).casefold() in ("", "j", "joule", "joules"):
        return value * _KEV_PER_JOULE
    return fields.number(file, "energy", path)


def _travels(exchange: h5py.Group, count: int) -> tuple[Travel, ...]:
    found = []
    for dim, direction in ("x", "across"), ("y", "up"):
        field = exchange.get(f"data_shift_{dim}") or exchange.file.get(f"process/acquisition/sample_image_shift_{dim}")
        if (shifts := fields.per_frame(field, count)) is not None and np.nanmax(shifts) > np.nanmin(shifts):
            in_pixels = not units.is_length(unit := fields.unit(field))
            factor = 1 if in_pixels else units.factor(unit, "length")
            found.append(Travel(field.name, direction, shifts * factor, in_pixels))
    return tuple(found)
