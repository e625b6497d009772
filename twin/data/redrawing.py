"""A scan with one more draw of its detectors' noise. It knows only the readings, and not the object."""

from collections.abc import Iterator

import attrs
import numpy as np

from twin.base.arrays import Array, ratio
from twin.base.errors import DataError
from twin.data.measurement import Measurement
from twin.hardware.detectors.detector import Detector
from twin.physics.materials import Material

_PATHS = np.linspace(0, 1, 65) ** 2 * 800  # mm of water


def with_more_noise(scan: Measurement, random: np.random.Generator, share: float = 1.0) -> Iterator[Measurement]:
    """Any number of them. The noise is the detection chain's, so pixels and channels share it as they really do.

    share: of the noise's amplitude.
    """
    if not scan.absolute:
        raise DataError("Noise can be predicted only from true counts. Load the scan with values='counts'.")
    scan.require_whole()
    rig, at_low_rate = scan.scanner, scan.without_dead_time()
    tallies = {detector.name: _tallies(at_low_rate, detector) for detector in rig.detectors}
    means = {detector.name: rig.read(detector, tallies[detector.name]) for detector in rig.detectors}
    while True:
        counts = {}
        for detector in rig.detectors:
            own, noise = scan.counts[detector.name], rig.read(detector, tallies[detector.name], random)
            counts[detector.name] = own + share * (noise - means[detector.name]).reshape(own.shape)
        yield attrs.evolve(scan, counts=counts, noisy=True)


def _tallies(scan: Measurement, detector: Detector) -> Array:
    """Those that give the readings, as (exposures, pixels, columns).

    The further columns, such as an integrator's variance, depend on the spectrum. That is taken as hardened by water.
    """
    rig, chain, channels = scan.scanner, detector.chain, detector.chain.channel_count
    counts, air = (scan.by_shot(detector.name, each[detector.name]) for each in (scan.counts, scan.air))
    signal, found = np.maximum(np.nan_to_num(rig.restored(detector, counts)), 0).astype(float), None
    for pattern in range(len(rig.shots.beams)):
        spectrum, own = rig.spectrum_on(pattern, detector), rig.shots.pattern == pattern
        passing = spectrum.weights * np.exp(-np.outer(_PATHS, Material("water").attenuation(spectrum.energies)))
        table = passing @ chain.tally_matrix(spectrum.energies)
        totals = table[:, :channels].sum(axis=1)
        passed = ratio(signal[own].sum(axis=2), np.nan_to_num(air[own]).sum(axis=2, dtype=float))
        further = table[np.minimum(np.searchsorted(-totals, -passed * totals[0]), len(totals) - 1)]
        usual, further = further[..., :channels], further[..., channels:]
        if chain.unit == "counts":
            further = further * ratio(signal[own].sum(axis=2), usual.sum(axis=2))[..., None]
        else:
            further = further * ratio(signal[own], usual)
        found = np.zeros((*signal.shape[:2], table.shape[1])) if found is None else found
        found[own] = np.concatenate([signal[own], further], axis=2)
    assert found is not None
    return ratio(found, chain.pixel_map.gain[:, None])[rig.shots.of_exposure] / rig.shots.exposures.shape[1]
