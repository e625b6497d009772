"""How beams fall on a detector."""

from collections.abc import Sequence

import numpy as np

from twin.base.arrays import Array, unit
from twin.hardware.detectors.chain import Incidence
from twin.hardware.detectors.detector import Detector
from twin.hardware.sources.source import Source

_STEEPEST_SLOPE = 3.0  # of a ray in a sensor, up to which its signal is carried along


def incidence(detector: Detector, sources: Sequence[Source], frames: Array) -> Incidence:
    """Of beams that are on together, the one that lights the most pixels sets the spectrum, and goes first.

    Pixels outside the beams get photons from all sides, so theirs are taken to land where they enter.
    """
    if not detector.chain.has_depth and len(sources) == 1:
        return Incidence(sources[0].spectrum)
    each = [_slopes(detector, source, frame) for source, frame in zip(sources, frames, strict=True)]
    order = np.argsort([-lit.sum() for lit, _ in each], kind="stable")
    slopes = np.select([each[at][0][:, None] for at in order], [each[at][1] for at in order])
    slanted = detector.chain.has_depth and slopes.any()
    return Incidence(sources[order[0]].spectrum, slopes.clip(-_STEEPEST_SLOPE, _STEEPEST_SLOPE) if slanted else None)


def _slopes(detector: Detector, source: Source, frame: Array) -> tuple[Array, Array]:
    """Whether each pixel may be lit, and the beam's slopes there."""
    pixels = detector.layout.pixels
    offsets = pixels.centers - source.position
    lit = source.may_light(np.stack([offsets, pixels.across, pixels.upward], axis=1) @ frame.T)
    headings = frame[2] if source.collimator.parallel else offsets
    inward = -(headings * pixels.normals).sum(axis=1) * (lit & (offsets @ frame[2] > 0))
    runs = np.column_stack([(headings * unit(edge)).sum(axis=1) for edge in (pixels.upward, pixels.across)])
    return inward > 0, np.divide(runs, inward[:, None], out=np.zeros_like(runs), where=inward[:, None] > 0)
