"""Scans in the MATLAB layout of the University of Helsinki's CT laboratory, version 5 or 7.3."""

import re
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from twin.base.arrays import Array, real_array
from twin.base.errors import FileError
from twin.formats import arrays, units


class HelsinkiScan(NamedTuple):
    """A fan-beam slice. Lengths are in mm, and what the file does not state is None."""

    name: str
    sinogram: Array  # (views, columns), line integrals
    angles_deg: Array
    source_to_axis: float
    source_to_detector: float
    pitch: float
    kvp: float | None
    anode: str
    filters: dict[str, float]
    mas: float | None


def read(path: str | PathLike[str]) -> HelsinkiScan:
    record = _record(path)
    fields = {name.casefold(): value for name, value in record["parameters"].items()}

    def number(name: str, quantity: str, unit_field: str = "", usual_unit: str = "") -> float | None:
        """Numbers may be text, with the unit in it or in a field of its own."""
        found = re.fullmatch(r"\s*([-+]?[\d.,]+(?:e[-+]?\d+)?)\s*([a-zµμ]*)\s*", str(fields.get(name.casefold())), re.I)
        if found is None:
            return None
        unit = found[2] or str(fields.get(unit_field.casefold(), usual_unit)).strip()
        return float(found[1].replace(",", ".")) * (units.factor(unit, quantity) if unit else 1.0)

    def length(*names: str) -> float:
        for name in names:
            if value := number(name, "length", "distanceUnit"):
                return value
        raise FileError(f"{str(path)!r} does not state {names[-1]} among its parameters, so its geometry is unknown.")

    sinogram, angles = real_array(record["sinogram"], "The sinogram"), np.ravel(fields.get("angles", [])).astype(float)
    if sinogram.ndim != 2 or len(angles) not in sinogram.shape:
        raise FileError(
            f"{str(path)!r} has a sinogram of shape {sinogram.shape} and {len(angles)} angles; one slice with the axes "
            "(angle, column) is expected."
        )
    filter_name, thickness = str(fields.get("xrayfilter", "none")).strip(), number("xRayFilterThickness", "length")
    current, time = (
        number("current", "current", "currentUnit"),
        number("exposureTime", "time", "exposureTimeUnit", "ms"),
    )
    return HelsinkiScan(
        name=str(fields.get("projectname", "")),
        sinogram=sinogram if len(sinogram) == len(angles) else sinogram.T,
        angles_deg=angles,
        source_to_axis=length("distanceSourceOrigin"),
        source_to_detector=length("distanceSourceDetector"),
        pitch=length("pixelSizePost", "pixelSize"),
        kvp=number("voltage", "voltage", "voltageUnit"),
        anode=str(fields.get("target", "W")).strip(),
        filters={filter_name: thickness} if thickness and filter_name.casefold() not in ("none", "n/a", "") else {},
        mas=current * time if current and time else None,
    )


def _record(path: str | PathLike[str]) -> dict[str, Any]:
    variables = arrays.read_variables(path)
    for record in (variables, *variables.values()):
        if isinstance(record, dict) and "sinogram" in record and isinstance(record.get("parameters"), dict):
            return record
    raise FileError(
        f"{str(path)!r} holds no structure with the fields 'sinogram' and 'parameters'. A bare array needs scanner=, "
        "and a response matrix opens with MeasuredResponse.read."
    )
