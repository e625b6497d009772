"""A CT series in DICOM, by pydicom: which images belong to it, and where they lie."""

from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError, warn
from twin.formats import dicom_codecs, dicom_values, slice_positions
from twin.formats.dicom_values import Frame
from twin.formats.opening import Stack, damage_named, files_in, require_room

_AXIAL = 1, 0, 0, 0, 1, 0


class Series(NamedTuple):
    stack: Stack  # Hounsfield units, as (slices, rows, columns)
    axes: Array  # the unit vectors of (columns, rows, slices) in the patient
    energy: float | None  # keV, of a monoenergetic image


def read(path: str | PathLike[str]) -> Series:
    name, paths = repr(str(path)), files_in(path, "dicom") if Path(path).is_dir() else [Path(path)]
    frames = _slices([frame for each in paths for frame in _frames(each)], name)
    first = frames[0]
    with damage_named(path, "DICOM series"):
        require_room(shape := (len(frames), first.get("Rows"), first.get("Columns")), path)
        _check_alike(frames, name)
        along = np.reshape(first.get("ImageOrientationPatient") or _AXIAL, (2, 3)).astype(float)
        axes = np.vstack([along, np.cross(*along)])
        if not np.allclose(axes @ axes.T, np.eye(3), atol=0.03):
            raise FileError(f"The rows and columns of {name} are not at right angles, by its ImageOrientationPatient.")
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        pixel = [float(each) or None for each in first.get("PixelSpacing") or (0, 0)]
        order, step = _placed(frames, axes, pixel[0], name)
        energy = first.get("MonoenergeticEnergyEquivalent")
    for doubt in dict.fromkeys(filter(None, map(dicom_values.doubt, frames))):
        warn(f"{name} {doubt}. Its values are taken for Hounsfield units. Check the densities that they give.")
    values = np.empty(shape, np.float32)
    by_file: dict[Path, list[tuple[int, Frame]]] = {}
    for place, at in enumerate(order):
        by_file.setdefault(frames[at].path, []).append((place, frames[at]))
    for each, wanted in by_file.items():
        with damage_named(each, "DICOM image"):
            stored = dicom_codecs.stored_values(each).reshape(-1, *shape[1:])
            for place, frame in wanted:
                values[place] = dicom_values.hounsfield(stored[frame.number], frame)
    return Series(Stack(values, (step, *pixel), "ZYX"), axes, float(energy) if energy else None)


def _frames(path: Path) -> list[Frame]:
    import pydicom

    with damage_named(path, "DICOM image"):
        head = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        if "Rows" not in head:
            kind = head.get("SOPClassUID") or head.file_meta.get("MediaStorageSOPClassUID")
            if not kind:
                raise FileError(f"{str(path)!r} has no image, nor says what it is. Copy it again, or remove it.")
            if "CT Image" in kind.name:
                raise FileError(f"{str(path)!r} is incomplete: it breaks off before its image. Copy it again.")
            return []
        require_room((count := int(head.get("NumberOfFrames") or 1), head.Rows, head.Columns), path)
        return [Frame.of(path, head, number) for number in range(count)]


def _slices(frames: list[Frame], name: str) -> list[Frame]:
    """The one series in Hounsfield units. An export also holds localizers, dose reports and derived maps."""
    if not frames:
        raise FileError(f"{name} holds no images. Give the folder that holds the slices themselves.")
    by_series: dict[Any, list[Frame]] = {}
    for frame in [each for each in frames if not dicom_values.is_localizer(each)] or frames:
        by_series.setdefault(frame.get("SeriesInstanceUID"), []).append(frame)
    usable = [series for series in by_series.values() if not all(map(dicom_values.objection, series))]
    if len(usable) > 1:
        listed = "; ".join(
            f"{len(series)} like {series[0].path.name} ({series[0].get('SeriesDescription') or 'unnamed'})"
            for series in usable[:8]
        )
        raise FileError(f"{name} holds {len(usable)} series of images: {listed}. Put one in a folder of its own.")
    chosen = usable[0] if usable else max(by_series.values(), key=len)
    for frame in chosen:
        if objection := dicom_values.objection(frame):
            raise FileError(
                f"{str(frame.path)!r} {objection}, and only CT slices in Hounsfield units give densities. "
                "Export the scan's ordinary series."
            )
    return chosen


def _check_alike(frames: list[Frame], name: str) -> None:
    """To within the rounding of their decimals."""
    fields = "Rows", "Columns", "PixelSpacing", "ImageOrientationPatient", "MonoenergeticEnergyEquivalent"
    for keyword in fields:
        values = [np.array(frame.get(keyword) or 0, float) for frame in frames]
        relative, absolute = {"PixelSpacing": (2e-3, 0), "ImageOrientationPatient": (0, 2e-3)}.get(keyword, (0, 0))
        for frame, value in zip(frames, values, strict=True):
            if not np.allclose(value, values[0], rtol=relative, atol=absolute):
                raise FileError(
                    f"The slices of {name} differ in {keyword}: {frames[0].path.name} has {frames[0].get(keyword)}, "
                    f"and {frame.path.name} {frame.get(keyword)}. Keep only those of one stack in the folder."
                )


def _placed(frames: list[Frame], axes: Array, pixel: float | None, name: str) -> tuple[Array, float | None]:
    """The slices' order, and the distance between them."""
    between, thickness = (abs(float(frames[0].get(each) or 0)) for each in ("SpacingBetweenSlices", "SliceThickness"))
    if len(frames) == 1:
        return np.zeros(1, int), thickness or None
    positions = [frame.get("ImagePositionPatient") for frame in frames]
    unplaced = any(frame.number and "ImagePositionPatient" not in frame.grouped for frame in frames)
    if all(positions) and not unplaced:
        return slice_positions.stacked(np.array(positions, float), axes, [between, thickness], pixel, name)
    heights = [frame.get("SliceLocation") for frame in frames]
    by_height = None not in heights and len(set(heights)) > 1
    warn(
        f"Not every slice of {name} has an ImagePositionPatient. They are stacked by rising "
        f"{'SliceLocation' if by_height else 'number'}. Check that the phantom is not mirrored."
    )
    if by_height:
        return slice_positions.stacked(
            np.outer(np.array(heights, float), axes[2]), axes, [between, thickness], pixel, name
        )
    return np.argsort([int(frame.get("InstanceNumber") or 0) for frame in frames], kind="stable"), between or None
