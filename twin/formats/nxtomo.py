"""NeXus's NXtomo, with the fields that it inherits from NXdetector and those that the ESRF's writer adds."""

import re

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

from twin.base.arrays import Array
from twin.base.errors import FileError, warn
from twin.formats import hdf_fields as fields
from twin.formats import units
from twin.formats.image_stack import ImageStack
from twin.formats.scan_frames import Frames, Series, Travel, unsaturated

_PROJECTION, _FLAT, _DARK, _INVALID = 0, 1, 2, 3  # image keys; any but the first three marks a frame to leave out
_DETECTOR = "instrument/detector"
_REJECTING_BITS = 0xFFFF  # of a pixel mask; the higher ones only tag a pixel
_RATE = re.compile(r"[pnuµμm]?a|.*amp(ere)?s?|.*(/s|/sec|s\^?-1|hz)|cps")


def scans(file: h5py.File) -> list[h5py.Group]:
    entries = [each for top in fields.groups(file) for each in (top, *fields.groups(top))]
    return list(dict.fromkeys(each for each in entries if fields.text(each.get("definition")).casefold() == "nxtomo"))


def read(entry: h5py.Group, rows: slice) -> Frames:
    where = f"{entry.name} in {entry.file.filename!r}"
    data = fields.dataset(entry, f"{_DETECTOR}/data", "data/data")
    keys = fields.values(fields.dataset(entry, f"{_DETECTOR}/image_key", "data/image_key"))
    if data is None or not keys.size:
        raise FileError(f"{where} needs {_DETECTOR}/data and {_DETECTOR}/image_key.")
    # Frames taken for alignment count as projections in the standard's key, and not in this one.
    if (control := fields.values(fields.dataset(entry, f"{_DETECTOR}/image_key_control"))).shape == keys.shape:
        keys = np.where(keys == _INVALID, keys, control)
    images, views = fields.readings(data, rows), keys == _PROJECTION
    count = images.shape[0]
    angles, have_unit = fields.angles(fields.dataset(entry, "sample/rotation_angle", "data/rotation_angle"))
    if len(keys) != count or (angles is not None and len(angles) not in (count, views.sum())):
        raise FileError(f"{where} has {count} frames, and not one image_key and rotation_angle for each.")
    if not views.any():
        raise FileError(f"{where} has no frame whose image_key is 0, so no projections.")

    images, flagged = _masked(images, _masks(entry, data, rows))
    monitor = entry.get(f"{_member(entry, 'control', 'NXmonitor')}/data")
    sequence = fields.values(entry.get(f"{_DETECTOR}/sequence_number"))
    everything = Series(
        images,
        seconds=fields.per_frame(entry.get(f"{_DETECTOR}/count_time"), count),
        monitor=fields.per_frame(monitor, count),
        order=sequence if len(set(sequence)) == len(sequence) == count else np.arange(count),
    )
    projections = everything.chosen(views)
    flats, darks = (everything.chosen(keys == key) if key in keys else None for key in (_FLAT, _DARK))

    source = _member(entry.get("instrument"), "source", "NXsource")
    near, far = (fields.number(entry, "length", f"{at}/distance") for at in (f"instrument/{source}", _DETECTOR))
    _, height, width = fields.image_shape(data)
    pitch = _pitch(entry, "y"), _pitch(entry, "x")
    directions = _directions(entry)
    _name_what_is_unused(entry)
    frames = Frames(
        projections=projections,
        flats=flats,
        darks=darks,
        rows=range(height)[rows],
        height=height,
        angles=angles[views] if angles is not None and len(angles) == len(views) else angles,
        angles_have_unit=have_unit,
        detector_pitch=pitch,
        sample_pitch=(_sample_pitch(entry, "y", near, far), _sample_pitch(entry, "x", near, far)),
        energy=fields.number(
            entry,
            "energy",
            *(f"{at}beam/incident_energy" for at in ("", "instrument/", "sample/")),
            "instrument/monochromator/energy",
        ),
        axis=_axis(entry, width),
        distances=(near, far),
        beam_row=_beam_row(entry, pitch[0] or pitch[1]) if near else None,
        flipped=_flips(entry, directions),
        travels=_travels(entry, directions, views),
        monitor_is_rate=monitor is not None and bool(_RATE.fullmatch(fields.unit(monitor).casefold())),
        flagged=int(flagged[views].sum()),
    )
    return unsaturated(
        frames,
        bits=[fields.number(entry, "", f"{_DETECTOR}/bit_depth_readout"), fields.bits(data)],
        limit=fields.number(entry, "", f"{_DETECTOR}/saturation_value"),
        floor=fields.signed(entry, f"{_DETECTOR}/underload_value"),
    )


def _member(parent: h5py.Group | None, usual: str, kind: str) -> str:
    """The name of a group: the usual one, or else that of the only group of its class."""
    if parent is None or usual in parent:
        return usual
    children = {name: child for name in parent if isinstance(child := parent.get(name), h5py.Group)}
    names = [name for name, child in children.items() if fields.text(child.attrs.get("NX_class")) == kind]
    return names[0] if len(names) == 1 else usual


def _masked(images: ImageStack, masks: list[ImageStack]) -> tuple[ImageStack, Array]:
    """With NaN where any mask rejects a pixel; and how many those are in each frame."""
    count, always = images.shape[0], np.zeros((1, *images.shape[1:]), bool)
    for mask in (each for each in masks if each.shape[0] == 1):
        always |= _rejects(mask.read(mask.frames))
    changing = [each for each in masks if each.shape[0] > 1]

    def bad(frames: Array) -> Array:
        found = np.repeat(always, len(frames), axis=0)
        for mask in changing:
            found |= _rejects(mask.read(frames))
        return found

    def blank(values: Array, frames: Array) -> Array:
        values[bad(frames)] = np.nan
        return values

    flagged = np.full(count, np.count_nonzero(always))
    for found, frames in ImageStack(images.shape, bad).blocks() if changing else ():
        flagged[frames] = np.count_nonzero(found, axis=(1, 2))
    return images.changed(blank) if masks else images, flagged


def _rejects(mask: Array) -> Array:
    return mask.astype(np.int64) & _REJECTING_BITS != 0


def _masks(entry: h5py.Group, data: h5py.Dataset, rows: slice) -> list[ImageStack]:
    """The pixel masks. Each has one image for all frames, or one for each."""
    masks, shape = [], fields.image_shape(data)
    for name in entry.get(_DETECTOR, ()):
        if not re.fullmatch(r"pixel_mask(_\d+)?", name):
            continue
        if (mask := fields.dataset(entry, f"{_DETECTOR}/{name}")) is None:
            continue
        if mask.dtype.kind in "biuf" and mask.shape and fields.image_shape(mask) in (shape, (1, *shape[1:])):
            masks.append(fields.images(mask, rows))
        elif mask.shape == shape[2:] and shape[1] == 1:
            masks.append(ImageStack.of(fields.values(mask)[None, None]))
        else:
            warn(f"{mask.name} has the shape {mask.shape} and the frames have {shape[1:]}, so it is not used.")
    return masks


def _pitch(entry: h5py.Group, dim: str) -> float | None:
    return fields.number(entry, "length", f"{_DETECTOR}/{dim}_pixel_size")


def _sample_pitch(entry: h5py.Group, dim: str, near: float | None, far: float | None) -> float | None:
    if stated := fields.number(entry, "length", f"sample/{dim}_pixel_size", f"{_DETECTOR}/{dim}_magnified_pixel_size"):
        return stated
    camera = fields.number(entry, "length", f"{_DETECTOR}/real_{dim}_pixel_size") or _pitch(entry, dim)
    if not (camera and (gain := fields.number(entry, "", f"{_DETECTOR}/magnification"))):
        return None
    cone = (near + far) / near if near and far else 1.0
    # The magnification is that of the optics, unless it only repeats what the distances say.
    return camera / cone / (1 if abs(gain / cone - 1) < 0.01 else gain)


def _axis(entry: h5py.Group, width: int) -> float | None:
    stated = fields.signed(entry, f"{_DETECTOR}/x_rotation_axis_pixel_position")
    from_middle = fields.signed(entry, f"{_DETECTOR}/estimated_cor_from_motor")
    return (width - 1) / 2 + from_middle if stated is None and from_middle is not None else stated


def _beam_row(entry: h5py.Group, pitch: float | None) -> float | None:
    path = f"{_DETECTOR}/beam_center_y"
    if not (place := fields.signed(entry, path)):
        return None
    unit = fields.unit(entry[path])
    return units.length(place, unit) / pitch if units.is_length(unit) and pitch else place


def _directions(entry: h5py.Group) -> tuple[str, str, str]:
    """What x, y and z are. The ESRF's writer had axes of its own, until it began to declare NeXus's."""
    steps = entry.get(f"{_DETECTOR}/transformations")
    if isinstance(steps, h5py.Group) and "NeXus_Coordinate_System" not in entry.attrs:
        falls_along_z = "gravity" in steps and np.ravel(steps["gravity"].attrs.get("vector", 0))[-1]
        if falls_along_z or fields.text(steps.attrs.get("NX_class")) == "NX_transformations":  # its own spelling
            return "beam", "across", "up"
    return "across", "up", "beam"


def _transformations(entry: h5py.Group, owner: str, kind: str) -> list[tuple[h5py.Dataset, Array]]:
    """The rotations or the translations of a component, each with its direction."""
    steps, found = entry.get(f"{owner}/transformations"), []
    for step in (steps.get(name) for name in steps) if isinstance(steps, h5py.Group) else ():
        if fields.values(step).size and fields.text(step.attrs.get("transformation_type")) == kind:
            vector = np.ravel(step.attrs.get("vector", 0))
            if vector.shape == (3,) and vector.dtype.kind in "iuf" and vector.any():
                found.append((step, vector / np.linalg.norm(vector)))
    return found


def _flips(entry: h5py.Group, directions: tuple[str, ...]) -> tuple[bool, bool]:
    """Half turns of the detector are flips. A file may say the same in both ways, and it counts once."""
    signs = np.ones(3)
    for step, vector in _transformations(entry, _DETECTOR, "rotation"):
        angle = fields.values(step)[0] * units.factor(fields.unit(step) or "deg", "angle")
        turn = Rotation.from_rotvec(vector * np.nan_to_num(angle), degrees=True).as_matrix()
        if np.abs(turn - np.diag(np.diag(turn).round())).max() < 1e-4:
            signs *= np.diag(turn).round()
        else:
            warn(f"{step.name} turns the detector by {angle:.3g}°, which is not used. Give scanner= with that tilt.")
    rows, columns = (
        bool(fields.flag(entry, f"{_DETECTOR}/{dim}_flipped") or signs[directions.index(direction)] < 0)
        for dim, direction in (("y", "up"), ("x", "across"))
    )
    return rows, columns


def _travels(entry: h5py.Group, directions: tuple[str, ...], views: Array) -> tuple[Travel, ...]:
    """The stages that move between projections. One that stands still only sets where the axis falls."""
    stages = {
        index: (field, 1.0) for index, dim in enumerate("xyz") if (field := entry.get(f"sample/{dim}_translation"))
    }
    for step, vector in _transformations(entry, "sample", "translation"):
        if np.ptp(fields.values(step)) > 0:
            stages.setdefault(index := int(np.abs(vector).argmax()), (step, vector[index]))
    found = []
    for index, (field, sign) in stages.items():
        only_views = len(fields.values(field)) == views.sum()
        if (positions := fields.per_frame(field, views.sum() if only_views else len(views))) is None:
            continue
        positions, unit = sign * (positions if only_views else positions[views]), fields.unit(field)
        if not np.fmax.reduce(positions) > np.fmin.reduce(positions):
            continue
        if units.is_length(unit):
            found.append(Travel(field.name, directions[index], positions * units.factor(unit, "length")))
        elif unit.casefold() in ("px", "pixel", "pixels"):
            found.append(Travel(field.name, directions[index], positions, in_pixels=True))
        else:
            warn(f"{field.name} moves during the scan and has no unit of length, so it is not used. Add its units.")
    return tuple(found)


def _name_what_is_unused(entry: h5py.Group) -> None:
    for step, _ in _transformations(entry, "sample", "rotation"):
        if (angles := fields.values(step))[0] and not np.ptp(angles):
            warn(f"{step.name} turns the sample's stage, which is not used. If it tilts the axis, give scanner=.")
    for step, _ in _transformations(entry, _DETECTOR, "translation"):
        if np.ptp(fields.values(step)) > 0:
            warn(f"{step.name} moves the detector during the scan, which is not used. Give scanner= with that motion.")
    uncorrected = fields.flag(entry, f"{_DETECTOR}/countrate_correction_applied") is False
    if uncorrected and fields.signed(entry, f"{_DETECTOR}/dead_time"):
        warn(f"{entry.name}/{_DETECTOR}/dead_time is not used, so bright readings are low. Correct the frames first.")
