"""The objects that Segments found, and their names."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import twin
from twin.kit import Array, PeakView, public

_BLUR = 1.5  # cells of q: enough that a peak which falls in the next cell still matches
_PLAIN = 10.0  # deviations of the noise


@public("center material number packing q_range score size")
class Found(NamedTuple):
    """One object. `number` is its value in the map `object`; lengths are in mm.

    material, score: its best match in the library, or "unknown"; the share of its profile which that explains.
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
    """What a reconstruction by Segments holds, largest first.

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
        raise twin.DataError("Only a reconstruction by Segments lists objects. Reconstruct with it.")
    rows = json.loads(result.maps["object"].attrs["objects"])
    return [Found(**{key: _frozen(item) for key, item in row.items()}) for row in rows]


def _frozen(item: Any) -> Any:
    return tuple(item) if isinstance(item, list) else item


def listed(objects: Sequence[Found]) -> str:
    """As text, which files can hold."""
    return json.dumps([each._asdict() for each in objects])


def match(
    q: Array, profile: Array, precision: Array, library: Sequence[twin.Material], least_score: float, cells: int
) -> Any:
    """Name a profile that is resolved to about so many `cells` of q. `precision` is 0 where it was not measured."""
    view = PeakView(q, precision > 0, max(_BLUR, cells / 2))
    best = view.named(profile, library, least_score)
    if best.name == "unknown":
        return best
    # One shared line can carry the score, as graphite's and quartz's strongest do. A plainly missing one overrules it.
    expected = view.expected(best)
    due = (expected * precision > _PLAIN) & (expected > 0.1 * (expected * (precision > 0)).max())
    return best._replace(name="unknown") if (view.blurred(profile) < view.blurred(expected) / 4)[due].any() else best
