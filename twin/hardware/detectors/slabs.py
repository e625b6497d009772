"""Detectors' sensors as solids, which shade other detectors."""

import warnings
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from twin.base.arrays import Array, unit
from twin.hardware.detectors.detector import Detector
from twin.hardware.detectors.layouts import PixelFaces
from twin.scene.shapes import Box

_BEHIND = 1e-6  # mm


def shading_slabs(detectors: Sequence[Detector], points: Array) -> tuple[Box, ...]:
    """Those that may lie between two of the points, or between one of them and another detector's pixel."""
    found: list[Box] = []
    for detector in (each for each in detectors if len(detectors) > 1 and each.shades and each.response.stack()):
        others = [_corners(each.layout.plates) for each in detectors if each is not detector]
        every, plates = _outermost(np.concatenate([points, *others])), detector.layout.plates
        behind = (every @ plates.normals.T).min(axis=0) < (plates.centers * plates.normals).sum(axis=1) - _BEHIND
        if behind.any():
            found += slabs_of(detector)
    return tuple(found)


@lru_cache(maxsize=16)
def slabs_of(detector: Detector) -> tuple[Box, ...]:
    plates, top, found = detector.layout.plates, 0.0, list[Box]()
    axes = np.stack([unit(plates.across), unit(plates.upward), plates.normals], axis=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # any of the equivalent turns will do
        turns = Rotation.from_matrix(axes).as_euler("xyz", degrees=True)
    sizes = np.linalg.norm([plates.across, plates.upward], axis=2).T
    for material, thickness in detector.response.stack():
        middles, top = plates.centers - (top + thickness / 2) * axes[..., 2], top + thickness
        found += [
            Box(
                material=material,
                size=(width, height, thickness),
                center=middle,
                rotation_deg=turn,
                label=detector.name,
            )
            for (width, height), middle, turn in zip(sizes, middles, turns, strict=True)
        ]
    return tuple(found)


def _corners(faces: PixelFaces) -> Array:
    return np.concatenate([faces.centers + (a * faces.across + b * faces.upward) / 2 for a in (-1, 1) for b in (-1, 1)])


def _outermost(points: Array) -> Array:
    return points[ConvexHull(points, qhull_options="QJ").vertices] if len(points) > 1000 else points
