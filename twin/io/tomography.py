"""Projections with flats and darks, in the Data Exchange and NXtomo layouts of HDF5."""

from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError, SettingError, warn
from twin.io import arrays, units

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # NXtomo's image keys; any other marks a frame to leave out


class Frames(NamedTuple):
    """Arrays (frames, rows, columns). Lengths are in mm, and what the file does not state is None."""

    projections: Array
    flats: Array | None
    darks: Array | None
    angles_deg: Array | None
    pitch: tuple[float | None, float | None]  # of rows and of columns
    energy: float | None
    rows_off_center: float  # how far the middle of the rows that were read lies from the detector's
    axis: float | None = None  # the column that the rotation axis falls on
    distances: tuple[float | None, float | None] = (None, None)  # from the axis to the source, and to the detector


def holds_a_scan(file: h5py.File) -> bool:
    return "exchange" in file or bool(_nxtomo_entries(file))


def read(file: h5py.File, rows: slice) -> Frames | None:
    """None if the file has neither layout."""
    if entries := _nxtomo_entries(file):
        if len(entries) > 1:
            warn(f"{file.filename!r} holds {len(entries)} NXtomo entries, and only {entries[0].name} is read.")
        return _nxtomo(entries[0], rows)
    return _exchange(file, rows) if "exchange" in file else None


def _exchange(file: h5py.File, rows: slice) -> Frames:
    if (data := _dataset(file, "exchange/data")) is None:
        raise FileError(f"{file.filename!r} has no exchange/data.")
    flats, darks = (_dataset(file, f"exchange/data_{kind}") for kind in ("white", "dark"))
    instrument = "measurement/instrument"

    def pitch(dim: str) -> float | None:
        """At the sample, if the file has optics in between."""
        lens = f"{instrument}/detection_system/objective"
        effective = f"{instrument}/detector/actual_pixel_size_{dim}", f"{lens}/resolution"
        physical = f"{instrument}/detector/pixel_size_{dim}", f"{instrument}/detector/{dim}_pixel_size"
        size = _number(file, "length", *physical, f"{instrument}/detector/pixel_size")
        gain = _number(file, "", f"{lens}/magnification", f"{instrument}/objective/magnification") or 1
        return _number(file, "length", *effective) or (size and size / gain)

    return Frames(
        projections=_frames(data, rows),
        flats=None if flats is None else _frames(flats, rows),
        darks=None if darks is None else _frames(darks, rows),
        angles_deg=_angles(_dataset(file, "exchange/theta")),
        pitch=(pitch("y"), pitch("x")),
        energy=_number(file, "energy", f"{instrument}/monochromator/energy"),
        rows_off_center=_off_center(data, rows),
    )


def _nxtomo_entries(file: h5py.File) -> list[h5py.Group]:
    def groups(parent: h5py.Group) -> list[h5py.Group]:
        return [child for name in parent if isinstance(child := parent.get(name), h5py.Group)]

    entries = [each for top in groups(file) for each in (top, *groups(top))]
    return list(dict.fromkeys(each for each in entries if _text(each.get("definition")).casefold() == "nxtomo"))


def _nxtomo(entry: h5py.Group, rows: slice) -> Frames:
    detector, where = "instrument/detector", f"{entry.name} in {entry.file.filename!r}"
    data, keys = (
        _dataset(entry, f"{detector}/data", "data/data"),
        _dataset(entry, f"{detector}/image_key", "data/image_key"),
    )
    if data is None or keys is None:
        raise FileError(f"{where} needs {detector}/data and {detector}/image_key.")
    # Frames taken for alignment count as projections in the standard's key, and not in this one.
    control = _dataset(entry, f"{detector}/image_key_control")
    frames, keys = _frames(data, rows), np.ravel((keys if control is None else control)[()])
    angles = _angles(_dataset(entry, "sample/rotation_angle", "data/rotation_angle"))
    if len(keys) != len(frames) or (angles is not None and len(angles) != len(frames)):
        raise FileError(f"{where} has {len(frames)} frames, and not one image_key and rotation_angle for each.")
    if not (keys == _PROJECTION).any():
        raise FileError(f"{where} has no frame whose image_key is 0, so no projections.")
    source = _number(entry, "length", "instrument/source/distance")
    return Frames(
        projections=frames[keys == _PROJECTION],
        flats=frames[keys == _FLAT] if _FLAT in keys else None,
        darks=frames[keys == _DARK] if _DARK in keys else None,
        angles_deg=None if angles is None else angles[keys == _PROJECTION],
        pitch=(
            _number(entry, "length", "sample/y_pixel_size" * (source is None), f"{detector}/y_pixel_size"),
            _number(entry, "length", "sample/x_pixel_size" * (source is None), f"{detector}/x_pixel_size"),
        ),
        energy=_number(entry, "energy", *(f"{at}beam/incident_energy" for at in ("", "instrument/"))),
        rows_off_center=_off_center(data, rows),
        axis=_number(entry, "", f"{detector}/x_rotation_axis_pixel_position"),
        distances=(source, _number(entry, "length", f"{detector}/distance")),
    )


def _dataset(group: h5py.Group, *paths: str) -> h5py.Dataset | None:
    """The first of these that is there. A link that leads nowhere is an error, and not an absence."""
    for path in filter(None, paths):
        if isinstance(found := group.get(path), h5py.Dataset):
            return found
        parent = group.get(path.rpartition("/")[0] or ".")
        link = parent.get(path.rpartition("/")[2], getlink=True) if isinstance(parent, h5py.Group) else None
        for _ in range(8):
            if isinstance(link, h5py.SoftLink) and (following := parent.get(link.path, getlink=True)) is not None:
                link = following
        if isinstance(link, h5py.ExternalLink | h5py.SoftLink):
            target = f"{link.path} in the file {link.filename!r}" if isinstance(link, h5py.ExternalLink) else link.path
            raise FileError(
                f"In {group.file.filename!r}, {group.name.rstrip('/')}/{path} is a link to {target}, which is missing. "
                "Put that file beside this one."
            )
    return None


def _frames(dataset: h5py.Dataset, rows: slice) -> Array:
    here = Path(dataset.file.filename)
    if dataset.is_virtual:  # HDF5 would fill a missing part with zeros
        for source in {each.file_name for each in dataset.virtual_sources()} - {"."}:
            if not any(each.exists() for each in (here.parent / source, here.parent / Path(source).name)):
                raise FileError(f"In {str(here)!r}, {dataset.name} links to {source!r}, which is missing.")
    if dataset.ndim == 2:
        return dataset[rows][None]
    if dataset.ndim != 3:
        raise FileError(f"{dataset.name} in {str(here)!r} has the shape {dataset.shape}, not (frames, rows, columns).")
    order = _order(dataset)
    count, height, width = (dataset.shape[axis] for axis in order)
    if not (chosen := len(range(height)[rows])):
        raise SettingError(f"rows= chooses none of the {height} rows in {str(here)!r}.")
    arrays.require_room((count, chosen, width), here, "Read a part, with rows=(first, stop).")
    return dataset[tuple(rows if axis == order[1] else slice(None) for axis in range(3))].transpose(order)


def _order(dataset: h5py.Dataset) -> list[int]:
    """Which of a dataset's axes are the frames, rows and columns."""
    labels = _text(dataset.attrs.get("axes")).casefold().split(":")
    order = [labels.index("y"), labels.index("x")] if len(labels) == 3 and {"x", "y"} < set(labels) else [1, 2]
    return [3 - sum(order), *order]


def _off_center(dataset: h5py.Dataset, rows: slice) -> float:
    height = dataset.shape[_order(dataset)[1] if dataset.ndim == 3 else 0]
    return float(np.mean(range(height)[rows]) - (height - 1) / 2)


def _angles(dataset: h5py.Dataset | None) -> Array | None:
    if dataset is None:
        return None
    angles, unit = np.ravel(dataset[()]).astype(float), _unit(dataset)
    if not unit and np.ptp(angles) < 2.1 * np.pi:
        warn(f"{dataset.name} states no unit and spans only {np.ptp(angles):.3g}, so it is read as radians.")
        unit = "rad"
    return angles * units.factor(unit or "deg", "angle")


def _number(group: h5py.Group, quantity: str, *paths: str) -> float | None:
    """The first of these that is a number other than zero, with a unit if it needs one."""
    for path in filter(None, paths):
        found = group.get(path)
        if isinstance(found, h5py.Dataset) and found.dtype.kind in "iuf" and 0 < found.size < 10**6:
            value = abs(float(np.median(found[()])))
            if 0 < value < np.inf and (_unit(found) or not quantity):
                return value * (units.factor(_unit(found), quantity) if quantity else 1)
            if 0 < value < np.inf and path.endswith("distance"):
                warn(f"{found.name} has no units, so it is not used and the beam is taken to be parallel. Add them.")
    return None


def _unit(dataset: h5py.Dataset) -> str:
    return _text(dataset.attrs.get("units", dataset.attrs.get("unit")))


def _text(value: Any) -> str:
    if isinstance(value, h5py.Dataset):
        value = value[()] if value.size == 1 else None
    first = next(iter(np.ravel(value)), None)
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first or "")).strip()
