"""A scenario's detector, and the plates in front of it."""

from pathlib import Path
from typing import Any

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import SettingError, warn
from twin.formats.ctsimu import settings
from twin.formats.ctsimu.data_files import read_curve
from twin.hardware.detectors import measured_sharpness
from twin.hardware.detectors.detector import Detector
from twin.hardware.detectors.layouts import Panel
from twin.hardware.detectors.responses import EnergyIntegrating
from twin.hardware.detectors.sensors import Sensor
from twin.loading.ctsimu.poses import turns_deg
from twin.loading.ctsimu.substances import material_of
from twin.scene.shapes import Box


def detector_of(panel: settings.Panel, pose: Array, source: Array) -> Detector:
    """Its rows rise against v, so they are upright where the format's picture is."""
    layout = Panel(
        center=tuple(pose[:, 3]),
        normal=tuple(_front(pose, source)),
        up=tuple(-pose[:, 1]),
        shape=panel.shape,
        pitch=(panel.pitch[1], panel.pitch[0]),
    )
    # A wide slab has no blur of its own. The scenario states the whole unsharpness.
    sensors = [
        Sensor(material=material_of(each), thickness=depth, wide_slab=True) for each, depth in panel.scintillator
    ]
    response = EnergyIntegrating(sensor=sensors[0] if sensors else None)
    return Detector(layout=layout, response=response, **_sharpness(panel))


def as_pictures(readings: Array, pose: Array, source: Array) -> Array:
    """Readings (…, rows, columns) with the rows along v and the columns along u."""
    return readings[..., ::-1, :: -1 if _front(pose, source) @ pose[:, 2] > 0 else 1]


def plates_of(panel: settings.Panel, pose: Array, source: Array) -> list[Box]:
    """The window and the filters, which overhang so that slanted rays cross them too."""
    plates, depth = [], sum(thickness for _, thickness in panel.front)
    width, height = np.multiply(panel.pitch, panel.shape[::-1]) + 24 * depth
    for at, (substance, thickness) in enumerate(panel.front):
        center = pose[:, 3] + (depth - thickness / 2) * _front(pose, source)
        place: dict[str, Any] = {
            "center": center,
            "rotation_deg": tuple(turns_deg(pose)),
            "label": f"detector filter {at}",
        }
        plates.append(Box(material=material_of(substance), size=(width, height, thickness), **place))
        depth -= thickness
    return plates


def _front(pose: Array, source: Array) -> Array:
    return pose[:, 2] * (1 if pose[:, 2] @ (source[:, 3] - pose[:, 3]) > 0 else -1)


def _sharpness(panel: settings.Panel) -> dict[str, Any]:
    if panel.mtf:
        return {"mtf": _presampled(panel.mtf, panel.pitch[0])}
    if panel.resolution and panel.resolution < panel.pitch[0]:
        warn(
            f"detector.unsharpness.basic_spatial_resolution is {panel.resolution:g} mm, finer than the pixels of "
            f"{panel.pitch[0]:g} mm. Only they blur the image."
        )
        return {}
    return {"basic_spatial_resolution": panel.resolution or None}


def _presampled(path: Path, pitch: float) -> tuple[tuple[float, float], ...]:
    frequencies, values = read_curve(path)
    aperture = np.abs(np.sinc(frequencies * pitch))
    if (values > aperture + 0.05).any():
        warn(f"{str(path)!r} is sharper than pixels of {pitch:g} mm allow. It is taken as the blur before the pixels.")
        values = values * aperture
    points = tuple(zip(frequencies.tolist(), values.tolist(), strict=True))
    try:
        measured_sharpness.from_mtf(points, pitch)
    except SettingError as error:
        raise SettingError(f"detector.unsharpness.mtf, {str(path)!r}: {error}") from None
    return points
