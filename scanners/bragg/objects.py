"""The objects that a method found, and their names."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import twin
from scanners.bragg.profiles import Evidence
from twin.kit import Array, public

# In deviations of the noise: a peak that cannot be missed; what a name needs; and its lead over the next
_PLAIN, _SURE, _AHEAD = 10.0, 5.0, 3.0
_TRACE = 0.02  # a packing so low is a neighbour's peaks, which the model has not quite taken away


@public("center material number packing q_range score size")
class Found(NamedTuple):
    """One object. `number` is its value in the map `object`; lengths are in mm.

    material, score: its best match in the library, or "unknown"; the share of its peaks' signal which that explains.
    packing: its profile's strength over the library's, which for a powder is its share of the crystal's density.
    q_range: where its profile could be measured. Elsewhere the map holds zero.
    """

    number: int
    material: str
    score: float
    packing: float
    center: tuple[float, float, float]
    size: tuple[float, float, float]
    q_range: tuple[float, float]


@public()
def found_objects(result: twin.Reconstruction) -> list[Found]:
    """What a reconstruction by Outlines or Segments holds, largest first.

    Examples:
        >>> import phantoms, scanners.bragg, twin
        >>> scanner = scanners.bragg_scatter(sources=5, columns=60).with_changes({"model.q_count": 40})
        >>> ball = phantoms.parcel(materials=("graphite",), centers=(0.0,), clutter=0)
        >>> scan = scanner.acquire(ball, twin.Analytic(scatter_points=256), seed=0)
        >>> result = scanners.bragg.Segments(points=64, iterations=1).reconstruct(scan)
        >>> len(scanners.bragg.found_objects(result))
        1
    """
    if "object" not in result.maps:
        raise twin.DataError("Only a reconstruction by Outlines or Segments lists objects. Reconstruct with one.")
    rows = json.loads(result.maps["object"].attrs["objects"])
    return [Found(**{key: _frozen(item) for key, item in row.items()}) for row in rows]


def _frozen(item: Any) -> Any:
    return tuple(item) if isinstance(item, list) else item


def listed(objects: Sequence[Found]) -> str:
    """As text, which files can hold."""
    return json.dumps([each._asdict() for each in objects])


def match(
    q: Array, evidence: Evidence, library: Sequence[twin.Material], least_score: float
) -> tuple[str, float, float]:
    """The name, score and packing of the material that explains most of the readings.

    The readings also hold peaks that are too faint for the fitted profile, so they name more surely than it does.
    """
    normal, right, fitted = evidence
    edges = np.maximum(np.append(q, 2 * q[-1] - q[-2]) - (q[1] - q[0]) / 2, 0)
    profiles = np.array([material.mean_coherent_profile(edges) for material in library])
    expected = profiles @ normal
    packings = np.maximum(profiles @ right, 0) / np.maximum((expected * profiles).sum(axis=1), 1e-300)
    gains = packings * (profiles @ right)
    best = int(gains.argmax())
    score = float(gains[best] / max(gains[best], 2 * fitted @ right - fitted @ normal @ fitted, 1e-300))
    if gains[best] < _SURE**2 or packings[best] < _TRACE:
        return "unknown", 0.0, 0.0
    rival = max((gain for gain, each in zip(gains, library, strict=True) if each.name != library[best].name), default=0)
    # One shared line can carry the score, as graphite's and quartz's strongest do. A plainly missing one overrules it.
    due = packings[best] * expected[best]
    plain = (due > _PLAIN * np.sqrt(np.abs(np.diag(normal)))) & (
        profiles[best] > 0.1 * profiles[best, due > 0].max(initial=0)
    )
    sure = gains[best] - rival > _AHEAD**2 and not (right < due / 4)[plain].any()
    return (
        (library[best].name, score, float(packings[best])) if sure and score >= least_score else ("unknown", score, 0.0)
    )
