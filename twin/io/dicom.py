"""A CT series in DICOM, by pydicom."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from twin.base.errors import FileError
from twin.io import arrays
from twin.io.arrays import Stack


def read(path: str | PathLike[str]) -> tuple[Stack, np.ndarray]:
    """Hounsfield units as (slices, rows, columns), and the unit vectors of (columns, rows, slices) in the patient."""
    import pydicom

    name, paths = repr(str(path)), arrays.files_in(path, "dicom") if Path(path).is_dir() else [Path(path)]
    with arrays.damage_named(path, "DICOM series"):
        heads = {each: pydicom.dcmread(each, stop_before_pixels=True) for each in paths}
        heads = {each: head for each, head in heads.items() if "Rows" in head}
        if len(series := {head.get("SeriesInstanceUID") for head in heads.values()}) != 1:
            raise FileError(f"{name} holds {len(series)} series of images. Put one in a folder of its own.")
        first = next(iter(heads.values()))
        if (modality := first.get("Modality", "CT")) != "CT":
            raise FileError(f"{name} is {modality}, and only CT numbers give densities.")
        arrays.require_room((len(heads) * int(first.get("NumberOfFrames") or 1), first.Rows, first.Columns), path)
        along = np.reshape(_field(first, 0, "ImageOrientationPatient") or (1, 0, 0, 0, 1, 0), (2, 3)).astype(float)
        axes, slices, places = np.vstack([along, np.cross(*along)]), [], []
        for each in heads:
            image = pydicom.dcmread(each)
            for frame, stored in enumerate(image.pixel_array.reshape(-1, first.Rows, first.Columns)):
                slope, intercept = (_field(image, frame, f"Rescale{part}") for part in ("Slope", "Intercept"))
                if intercept is None:
                    raise FileError(f"{each.name} has no RescaleIntercept, so its values are not Hounsfield units.")
                slices.append(stored * np.float32(slope or 1) + np.float32(intercept))
                places.append(np.array(_field(image, frame, "ImagePositionPatient") or (0, 0, 0), float) @ axes.T)
        order = np.argsort([place[2] for place in places], kind="stable")
        steps = np.diff(np.array(places)[order], axis=0)
        if len(steps) and (np.ptp(steps[:, 2]) > 0.02 * steps[:, 2].mean() or not steps[:, 2].all()):
            raise FileError(
                f"The slices of {name} lie {steps[:, 2].min():g} to {steps[:, 2].max():g} mm apart. "
                "One is missing or repeated."
            )
        if len(steps) and np.abs(steps[:, :2]).max() > 0.02 * steps[:, 2].mean():
            raise FileError(f"The slices of {name} are sheared, as by a tilted gantry. Resample them first.")
        thickness = steps[:, 2].mean() if len(steps) else _field(first, 0, "SliceThickness")
        spacing = thickness, *(_field(first, 0, "PixelSpacing") or (None, None))
        return Stack(np.array(slices)[order], tuple(float(each) if each else None for each in spacing)), axes


def _field(image: Any, frame: int, keyword: str) -> Any:
    """From the image itself, or from the groups in which a multi-frame image keeps it."""
    groups = [*image.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]]
    groups += image.get("SharedFunctionalGroupsSequence", [])
    inner = (element.value for group in groups for element in group.iterall() if element.keyword == keyword)
    return next(inner, image.get(keyword))
