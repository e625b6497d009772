"""Colours for any number of things, of which no two are the same."""

from collections.abc import Sequence

from matplotlib import colormaps
from matplotlib.colors import hsv_to_rgb, to_hex

_DETECTORS = ("#1f9bf0", "#2fbf5f", "#a56bf0", "#12c9c0", "#f06bc8", "#4f5fe8")
_GOLDEN = 0.618034  # steps of this share of a range never meet, and stay far from the last few


def for_detectors(count: int) -> list[str]:
    """Red and yellow are left to sources and beams."""
    return _continued(_DETECTORS, count, (0.24, 0.9))


def for_materials(count: int) -> list[str]:
    return _continued([to_hex(colormaps["tab20"](at)) for at in (*range(0, 20, 2), *range(1, 20, 2))], count, (0, 1))


def _continued(first: Sequence[str], count: int, hues: tuple[float, float]) -> list[str]:
    more = [
        (hues[0] + at * _GOLDEN % 1 * (hues[1] - hues[0]), *((0.9, 0.62), (0.4, 0.95), (0.75, 0.85))[at % 3])
        for at in range(count - len(first))
    ]
    return [*first[:count], *(to_hex(tuple(hsv_to_rgb(each))) for each in more)]
