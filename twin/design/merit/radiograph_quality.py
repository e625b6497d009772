"""Figures of a radiograph, in the manner of ASTM F792 and ANSI N42.44. They claim no compliance with either.

Each is the size of a test piece at which it is just seen. "Seen" means that the ideal observer's d′ reaches a
threshold. That observer knows the piece and its place, and there is no scatter, so the figures are limits.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from scipy.optimize import brentq

from twin.base import frames
from twin.base.arrays import Array
from twin.base.component import convert
from twin.base.errors import DataError, SettingError, unknown
from twin.base.promises import public
from twin.design.merit.radiograph_bench import Bench
from twin.physics.materials import Material
from twin.scanner import Scanner
from twin.scene.phantom import Phantom
from twin.scene.shapes import Shape

_PIECE = 10.0  # mm: a wire's length, and a tile's side
_COVER = 30.0  # mm: the side of a plate before them
_ALUMINIUM, _LEAD, _BAR = 20.0, 5.0, 1.0  # mm thick
_WIDEST_BAR, _BAR_LENGTH = 16.0, 12.0  # mm, and widths
_DIP = 0.2  # of the bars' full contrast
_PHASES = 17
_TOLERANCE = 0.01


@public()
def radiograph_quality(
    scanner: Scanner, figures: Sequence[str] | None = None, *, source: str | None = None, threshold: float = 5.0
) -> dict[str, float]:
    """The figures of one view of a scanner that does not turn; by default all six, for its first source.

    wire, wire_behind_aluminium: the diameter in mm of the thinnest copper wire seen, or inf.
    steel_penetration: the thickest steel in mm behind which lead is seen, or 0.
    line_pairs_across, line_pairs_along: the finest steel bars resolved, in pairs per mm, or 0.
    organic_thickness: the thinnest polyethylene in mm that is told from aluminium of any thickness, or inf.
    threshold: the d′ from which a piece is seen.

    Examples:
        >>> import scanners, twin
        >>> scanner = scanners.line_scanner(views=1, pitch=6.4, speed=800)
        >>> found = twin.radiograph_quality(scanner, ["steel_penetration"])
        >>> found["steel_penetration"] > 10  # mm
        True
    """
    scanner, threshold = convert(scanner, Scanner), convert(threshold, float)
    if not threshold > 0:
        raise SettingError(f"The threshold is a d′ above 0, not {threshold:g}.")
    names = list(FIGURES if figures is None else [figures] if isinstance(figures, str) else figures)
    for name in names:
        if name not in FIGURES:
            raise unknown("figure of a radiograph", name, FIGURES)
    bench = Bench(scanner, source)
    if not bench.holds(1.4 * _PIECE):
        raise DataError(f"The view has no room for test pieces of {_PIECE:g} mm. Give it a belt, or a larger panel.")
    return {name: FIGURES[name](bench, threshold) for name in names}


def _d_prime(bench: Bench, one: Sequence[Shape], other: Sequence[Shape]) -> float:
    return math.sqrt(max(bench.separation(Phantom(tuple(one)), Phantom(tuple(other)))[0, 0], 0))


def _plate(bench: Bench, material: str, thickness: float) -> Shape:
    """Between the source and a piece, and clear of it."""
    return bench.box(Material(material), (_COVER, _COVER, thickness), (0, 0, -thickness / 2 - _LEAD))


def _wire(bench: Bench, threshold: float, aluminium: float = 0.0) -> float:
    cover = [_plate(bench, "aluminium", aluminium)] if aluminium else []

    def margin(diameter: float) -> float:
        return _d_prime(bench, cover, [*cover, bench.wire(Material("copper"), diameter, _PIECE)]) / threshold

    return _just_seen(margin, 0.1, easiest=_LEAD, hardest=1e-3) or math.inf


def _steel_penetration(bench: Bench, threshold: float) -> float:
    lead = bench.box(Material("lead"), (_PIECE, _PIECE, _LEAD))

    def margin(thickness: float) -> float:
        steel = _plate(bench, "steel", thickness)
        return _d_prime(bench, [steel], [steel, lead]) / threshold

    return _just_seen(margin, 30.0, easiest=0.1, hardest=200.0, factor=1.5) or 0.0


def _organic_thickness(bench: Bench, threshold: float) -> float:
    if all(detector.chain.channel_count == 1 for detector in bench.detectors):
        return math.inf
    organic, aluminium, spectrum = Material("hdpe"), Material("aluminium"), bench.source.spectrum

    def tile(material: Material, thickness: float) -> Phantom:
        return Phantom((bench.box(material, (_PIECE, _PIECE, thickness)),))

    def margin(thickness: float) -> float:
        alike = thickness * float(
            organic.attenuation(spectrum.mean_energy) / aluminium.attenuation(spectrum.mean_energy)
        )
        for _ in range(4):  # Gauss-Newton steps to the aluminium that is most like it
            matrix = bench.separation(tile(aluminium, alike), tile(organic, thickness), tile(aluminium, 1.05 * alike))
            if not matrix[1, 1] > 0:
                return 0.0
            steps = matrix[0, 1] / matrix[1, 1]
            if abs(steps) < 1 or matrix[0, 0] < threshold**2:
                break
            alike *= float(np.clip(1 + 0.05 * steps, 0.5, 2))
        return math.sqrt(max(matrix[0, 0] - steps * matrix[0, 1], 0)) / threshold

    # A thicker tile would be told by the slope of its sides.
    return _just_seen(margin, 2.0, easiest=4 * _PIECE, hardest=1e-3) or math.inf


def _line_pairs(bench: Bench, threshold: float, axis: int) -> float:
    """Resolved if all three gaps show a dip, wherever they fall on the pixels, and noise lets them be seen."""
    steel, turn = Material("steel"), frames.turned((0, 0, 90 * axis))

    def bars(width: float, shift: float = 0.0) -> tuple[list[Shape], Array]:
        """Four, askew by a width and a half over their length; and lines of points on them and on the gaps."""
        length = max(_BAR_LENGTH * width, _PIECE)
        skew = math.degrees(1.5 * width / length)
        frame = turn @ frames.turned((0, 0, skew))
        places = (np.arange(7) - 3 + shift) * width
        shapes = [bench.box(steel, (width, 1.3 * length, _BAR), x * frame[:, 0], 90 * axis + skew) for x in places[::2]]
        lines = np.linspace(-length / 2, length / 2, _PHASES)[:, None, None] * frame[:, 1]
        return [*shapes], lines + places[:, None] * frame[:, 0]

    full = 1 - float(bench.transmission(Phantom((bench.box(steel, (_COVER, _COVER, _BAR)),)), np.zeros((1, 3)))[0])

    def by_dip(width: float) -> float:
        shapes, points = bars(width)
        passed = bench.transmission(Phantom(tuple(shapes)), points)
        dips = passed[:, 1::2] - (passed[:, :-1:2] + passed[:, 2::2]) / 2
        return math.exp(float(dips.min()) / full / _DIP - 1)

    def by_noise(width: float) -> float:
        return _d_prime(bench, bars(width)[0], bars(width, shift=1)[0]) / threshold

    widths = np.geomspace(_WIDEST_BAR, 0.01, 65)
    widest = next(float(each) for each in widths if bench.holds(1.4 * _BAR_LENGTH * each))
    width = _just_seen(by_dip, min(bench.sampling, widest), easiest=widest, hardest=1e-3, factor=1.4)
    if width and by_noise(width) < 1:
        width = _just_seen(by_noise, width, easiest=widest, hardest=width)
    if width is None and widest < _WIDEST_BAR:
        raise DataError(f"Bars of {widest:.2g} mm are not resolved, and the view has no room for wider ones.")
    return 1 / (2 * width) if width else 0.0


def _just_seen(
    margin: Callable[[float], float], start: float, *, easiest: float, hardest: float, factor: float = 2.0
) -> float | None:
    """The size at which the margin, a measure over its threshold, falls to 1. None if even the easiest is not seen."""

    @cache
    def excess(log_size: float) -> float:
        return math.log(max(margin(math.exp(log_size)), 1e-12))

    here = math.log(start)
    seen = excess(here) >= 0
    end = math.log(hardest if seen else easiest)
    while here != end:
        there = end if abs(end - here) <= math.log(factor) else here + math.copysign(math.log(factor), end - here)
        if (excess(there) >= 0) != seen:
            return math.exp(brentq(excess, here, there, xtol=_TOLERANCE))
        here = there
    if seen:
        raise DataError(f"Even the hardest test piece, of {hardest:g} mm, is seen. Raise the threshold.")
    return None


FIGURES: dict[str, Callable[[Bench, float], float]] = {
    "wire": _wire,
    "wire_behind_aluminium": partial(_wire, aluminium=_ALUMINIUM),
    "steel_penetration": _steel_penetration,
    "line_pairs_across": partial(_line_pairs, axis=0),
    "line_pairs_along": partial(_line_pairs, axis=1),
    "organic_thickness": _organic_thickness,
}
