"""Stripes in a sinogram, which become rings in an image: pixels whose gain is not that of the flat field.

Most of an object moves across the detector, so what is sharp and stays through the views is a stripe. The exception is
matter that is centred on the axis. That shows alike on both sides of the axis, as a stripe does not.
"""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import attrs
import numpy as np

from twin.base.arrays import Array
from twin.base.errors import SettingError
from twin.data.measurement import Measurement
from twin.data.readings import by_beam
from twin.formats.lazy import values_at_a_time
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.photons.lighting import mean_rays
from twin.photons.rays import direct_rays
from twin.reconstruct.corrections.single_stripes import Quiet, excess_and_slant
from twin.reconstruct.corrections.stripe_profile import stripes_in

_PARTS = 8  # of the views, in runs
_ONE_IN, _FEWEST_QUIET = 5, 6  # views count as quiet
_FEWEST_VIEWS, _FEWEST_COLUMNS, _LEAST_ARC_DEG = 2 * _PARTS, 16, 120


class _Lines(NamedTuple):
    """A detector's pixels in lines across the axis. Both are (lines, columns)."""

    pixels: Array
    mirrors: Array  # the column, with its fraction, that is as far from the axis on the other side; or NaN


def without_stripes(scan: Measurement) -> Measurement:
    """The gains go into the flat field, so readings that stayed in their file can stay there."""
    rig, air = scan.scanner, dict(scan.air)
    for detector in {each.detector.name: each.detector for each in direct_rays(rig)[1]}.values():
        errors = np.zeros((len(rig.shots.beams), detector.layout.count, detector.chain.channel_count))
        for pattern, own in enumerate(errors):
            if (lines := _lines(rig, detector, pattern)) is not None:
                bends_of, shots = _reader(scan, detector, lines.pixels), _turning_shots(rig, pattern)
                most = max(4 * values_at_a_time() // (lines.pixels.size * own.shape[1]), 3)
                bends, quiet = _typical(bends_of, shots, most), _quiet(bends_of, shots, most)
                for channel in range(own.shape[1]):
                    its_quiet = Quiet(*(each[..., channel] for each in quiet))
                    own[lines.pixels, channel] = stripes_in(bends[..., channel], its_quiet, lines.mirrors)
        air[detector.name] = air[detector.name] * by_beam(rig, detector.name, np.exp(-errors))
    return attrs.evolve(scan, air=air)


def _turning_shots(rig: Rig, pattern: int) -> Array:
    """Those of one pattern of beams, by their angle."""
    shots = np.flatnonzero(rig.shots.pattern == pattern)
    poses = rig.exposures.poses[rig.shots.exposures[shots, 0]]
    angles = np.degrees(np.arctan2(poses[:, 1, 0], poses[:, 0, 0])).round(6) % 360
    distinct = np.unique(angles)
    if len(distinct) < _FEWEST_VIEWS or 360 - np.diff(distinct, append=distinct[0] + 360).max() < _LEAST_ARC_DEG:
        _refuse(f"a turn about z of {_LEAST_ARC_DEG}° or more, with at least {_FEWEST_VIEWS} views by each beam")
    return shots[np.argsort(angles, kind="stable")]


def _lines(rig: Rig, detector: Detector, pattern: int) -> _Lines | None:
    """None if these beams miss the detector."""
    distances = np.full(detector.layout.count, np.nan)
    for beam in rig.shots.beams[pattern]:
        lit = mean_rays(rig, beam, detector)
        # A pixel at the beam's edge has its ray off centre, so go by the pixels themselves.
        runs = (lit.ends - lit.starts)[:, 0, :2]
        centers, source = detector.layout.pixels.centers[lit.pixels, :2], rig.sources[rig.exposures.beam_source[beam]]
        runs = runs if source.collimator.parallel else centers - source.position[:2]
        distances[lit.pixels] = (centers[:, 0] * runs[:, 1] - centers[:, 1] * runs[:, 0]) / np.hypot(*runs.T).clip(
            1e-12
        )
    if np.isnan(distances).all():
        return None
    pixels = np.arange(len(distances)).reshape(-1, detector.layout.pixel_shape[-1])
    pixels = max(pixels, pixels.T, key=lambda each: np.nansum(np.abs(np.diff(distances[each]))))
    if len(detector.layout.pixel_shape) != 2 or pixels.shape[1] < _FEWEST_COLUMNS:
        _refuse(f"rows of {_FEWEST_COLUMNS} or more pixels side by side, which detector {detector.name!r} lacks")
    mirrors = np.full(pixels.shape, np.nan)
    for own, line in zip(mirrors, distances[pixels], strict=True):
        if len(columns := np.flatnonzero(np.isfinite(line))):
            columns = columns[np.argsort(line[columns])]
            own[columns] = np.interp(-line[columns], line[columns], columns, np.nan, np.nan)
    return _Lines(pixels, mirrors)


def _reader(scan: Measurement, detector: Detector, pixels: Array) -> Callable[[int], Array]:
    """What gives the second differences of a shot's line integrals, as (lines, columns − 2, channels)."""
    name = detector.name
    counts = scan.counts[name]
    steps = {dim: size for dim, size in counts.sizes.items() if dim in scan.scanner.exposures.axes}
    air = scan.air[name].variable.set_dims(dict(counts.sizes)).values
    working = detector.chain.pixel_map.working[:, None]

    def bends(shot: int) -> Array:
        [read] = scan.some_shots(name, shot, shot + 1)
        flat = air[np.unravel_index(shot, tuple(steps.values()))].reshape(read.shape)
        with np.errstate(all="ignore"):
            depths = np.log(flat / read)
        usable = np.isfinite(depths) & (read > scan.noise_floor(name)) & working
        return np.diff(np.where(usable, depths, np.nan)[pixels], 2, axis=1).astype(np.float32)

    return bends


def _typical(bends_of: Callable[[int], Array], shots: Array, most: int) -> Array:
    """The medians in each part of the scan, along a first axis. At `most` so many shots are held at a time."""
    found = []
    for part in np.array_split(shots, _PARTS):
        runs = np.array_split(part, -(-len(part) // most))
        medians = [_median(np.array([bends_of(int(shot)) for shot in run])) for run in runs]
        found.append(_median(np.array(medians)))
    return np.array(found)


def _quiet(bends_of: Callable[[int], Array], shots: Array, most: int) -> Quiet:
    """Of a large scan it takes only some views, in sets that each span the turn."""
    size, kept = max(most // 2, _ONE_IN), []
    sets = -(-len(shots) // size)
    for first in range(min(sets, _FEWEST_QUIET)):
        excess, slant = excess_and_slant(np.array([bends_of(int(shot)) for shot in shots[first::sets]]), axis=2)
        count = max(len(excess) // _ONE_IN, -(-_FEWEST_QUIET // sets))
        kept.append(np.take_along_axis(excess, np.argpartition(np.abs(slant), count - 1, axis=0)[:count], 0))
    excess = _median(values := np.concatenate(kept))
    error = 1.86 * _median(np.abs(values - excess)) / len(values) ** 0.5  # that of a median, from the median deviation
    return Quiet(*(np.pad(each, ((0, 0), (2, 2), (0, 0)), constant_values=np.nan) for each in (excess, error)))


def _median(values: Array) -> Array:
    """Along the first axis, of what is not NaN. NumPy's is slower, and warns where there is nothing."""
    ordered, count = np.sort(values, axis=0), np.isfinite(values).sum(axis=0, keepdims=True)
    return np.take_along_axis(ordered, np.concatenate([(count - 1) // 2, count // 2]), 0).mean(axis=0)


def _refuse(need: str) -> NoReturn:
    raise SettingError(f"correct_stripes needs {need}. Only then can a stripe be told from the object.")
