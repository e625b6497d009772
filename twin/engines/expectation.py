"""The means and variances of a scanner's readings for several phantoms at once, in blocks that bound memory."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import warn
from twin.data.tallies import KINDS, Transport
from twin.engines.analytic import Analytic
from twin.engines.checks import check_scene
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.photons.primary import DirectPhotons
from twin.photons.shared_scatter import SharedScatter
from twin.scene.phantom import Phantom

REPLICAS = 4
_BLOCK = 2**21  # numbers
Background = Callable[
    [Detector, Array, bool], Array | float
]  # tallies in some exposures, with or without single scatter


class Moments(NamedTuple):
    """Arrays (replicas, phantoms, shots, pixels, readings). Without scatter there is one exact replica."""

    detector: Detector
    shots: Array
    mean: Array
    variance: Array
    gram: Callable[[Array, Array], Array] | None = None  # as the detection chain gives it


def moments(
    scanner: Rig, phantoms: Sequence[Phantom], engine: Analytic, background: Background | None, seed: int
) -> Iterator[Moments]:
    """The `background` is added to all phantoms alike."""
    for phantom in phantoms:
        check_scene(scanner, phantom)
    if engine.scatter is None and background is None:
        ideal = [scanner.purpose.ideal_readings(scanner, phantom) for phantom in phantoms]
        if ideal[0] is not None:
            warn(
                "This scanner is a paper's ideal experiment, whose counts have no physical scale. Do not hold its "
                "figures against a real design's; use the preset's physical form."
            )
            everything = np.arange(len(scanner.shots.pattern))
            for detector in scanner.detectors:
                shape = 1, len(phantoms), len(everything), detector.layout.count, -1
                mean = np.reshape([each[detector.name] for each in ideal if each], shape)
                yield Moments(detector, everything, mean, mean)
            return
    for index, detector in enumerate(scanner.detectors):
        direct, scatter = DirectPhotons(scanner, detector, phantoms, engine.samples), None
        if engine.adds_scatter(scanner, detector):
            scatter = SharedScatter(scanner, detector, phantoms, engine.scatter_points, engine.doppler, REPLICAS)
        size = detector.layout.count * detector.chain.channel_count * len(phantoms) * (REPLICAS if scatter else 1)
        for pattern, blocks in scanner.shots_by_pattern(detector, max(_BLOCK // size, 1)):
            incidence = scanner.incidence(pattern, detector)
            for shots in blocks:
                tallies: Any = 0.0
                for some in scanner.shots.exposures[shots].T:
                    tallies = tallies + direct.tallies(some)[None]
                    if scatter is not None:
                        each = [scatter.tallies(at, np.random.default_rng([seed, index, at])) for at in some]
                        tallies = tallies + np.stack(each, axis=2)
                    if background is not None:
                        tallies += background(detector, some, scatter is not None)
                yield Moments(detector, shots, *detector.chain.moments(tallies, scanner.duration, incidence))


def unmodelled(transport: Transport, detector: Detector, exposures: Array, has_single_scatter: bool) -> Array:
    """What a Monte Carlo scan holds beyond the analytic model."""
    means, _, further = (part[exposures] for part in transport.estimates.of(transport.rig, detector.name))
    extra = means[:, KINDS.index("fluorescence" if has_single_scatter else "compton") :].sum(axis=1, dtype=float)
    # The further columns are not kept by kind, so they are shared out like the pixel's reading.
    share = extra.sum(axis=2) / np.maximum(means.sum(axis=(1, 3), dtype=float), 1e-300)
    return np.concatenate([extra, further * share[..., None]], axis=2)
