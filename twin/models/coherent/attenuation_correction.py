"""The attenuation of scattered photons, taken to be that of the direct beam (Sridhar et al., equations 9 to 11).

A second-order polynomial turns a beam's two line integrals into thicknesses of two basis materials. It is calibrated
on crossed step wedges, simulated with the scanner's own spectrum and response.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array, ratio, unit
from twin.base.errors import warn
from twin.data.measurement import Measurement
from twin.hardware.rig import Rig
from twin.operators.scatter_centers import Layers, ScatterCenters
from twin.photons.lighting import arriving_spectra, mean_rays
from twin.physics.materials import Material

WEDGES = ("polyethylene", "aluminium")
_THICKEST = 300.0, 30.0  # mm
_LOW_ANGLE_DEG = 6.0


class Calibration(NamedTuple):
    """For one spectrum on one detector."""

    halves: Array  # (channels, 2): pools the channels into a low and a high one
    coefficients: Array  # (5, 2): γ
    deepest: float  # the largest line integral of the wedges

    def thickness(self, depths: Array) -> Array:
        """Thicknesses (…, 2) from line integrals (…, 2); NaN well past the wedges, where the polynomial is a guess."""
        found = _terms(depths) @ self.coefficients
        return np.where((depths < 1.3 * self.deepest).all(axis=-1, keepdims=True), found, np.nan)


def _terms(depths: Array) -> Array:
    low, high = np.moveaxis(depths, -1, 0)
    return np.stack([low, high, low * high, low**2, high**2], axis=-1)


def calibrate(energies: Array, photons: Array, response: Array) -> Calibration:
    """`response` is (energies, channels). With one channel, all matter counts as the first wedge's material."""
    detected = photons[:, None] * response
    signal = detected.sum(axis=0)
    order = np.argsort(energies @ detected / np.maximum(signal, 1e-300))
    order = order[signal[order] > 1e-9 * signal.max()]
    split = int(np.abs(signal[order].cumsum() - signal.sum() / 2).argmin()) + 1
    split = min(split, max(len(order) - 1, 1))
    halves = np.zeros((len(signal), 2))
    halves[order[:split], 0] = halves[order[split:] if len(order) > 1 else order, 1] = 1
    # Most paths through a bag are short, so the steps are finer at the thin end.
    steps = np.linspace(0, 1, 16) ** 2
    wedges = np.stack(np.meshgrid(steps, steps * (len(order) > 1)), axis=-1).reshape(-1, 2) * _THICKEST
    passing = np.exp(-wedges @ [Material(name).attenuation(energies) for name in WEDGES])
    depths = np.log(signal @ halves / np.maximum(passing @ detected @ halves, 1e-300))
    # A path counts by the photons that get through it.
    weights = np.exp(-depths[:, 1:] / 2)
    return Calibration(halves, np.linalg.lstsq(_terms(depths) * weights, wedges * weights, 1e-10)[0], depths.max())


class _Path(NamedTuple):
    """A direct ray that is measured."""

    detector: str
    pixel: int
    start: Array
    heading: Array
    calibration: Calibration


@lru_cache(maxsize=2)
def _paths(rig: Rig) -> list[list[_Path]]:
    """For each beam, its rays to pixels; only those that have two energies, if there are any."""
    known: dict[tuple[str, bytes, bytes], Calibration] = {}
    found = []
    for beam, index in enumerate(rig.exposures.beam_source):
        source, paths = rig.sources[index], []
        energies = source.spectrum.energies
        for detector in rig.detectors:
            if not len((lighting := mean_rays(rig, beam, detector)).pixels):
                continue
            spectra, which = arriving_spectra(rig, source, detector, lighting)
            for pixel, start, end, own in zip(*lighting[:3], which, strict=True):
                if not spectra[own].any():
                    continue
                key = detector.name, energies.tobytes(), spectra[own].tobytes()
                if key not in known:
                    slanted = ratio(spectra[own], spectra[own, 0])[detector.chain.layer_of_channel].T
                    known[key] = calibrate(energies, spectra[own, 0], detector.chain.matrix(energies) * slanted)
                paths.append(_Path(detector.name, pixel, start[0], unit(end[0] - start[0]), known[key]))
        found.append([path for path in paths if len(path.calibration.halves) > 1] or paths)
    return found


def measured_layers(scan: Measurement, centers: ScatterCenters) -> Layers:
    """Each centre gets the thicknesses of the measured ray that passes nearest to it."""
    paths, thickness = _paths(centers.rig), np.zeros((len(centers.reading), 2))
    readings = {
        name: (scan.flat(name, scan.counts[name]), scan.flat(name, scan.air[name]))
        for name in {path.detector for some in paths for path in some}
    }
    solved: dict[tuple[int, int], Array] = {}
    blind = 0
    for index, sight in enumerate(centers.sights):
        if not (own := paths[sight.beam]):
            blind += 1
            continue
        offsets = sight.middles[:, None] - [path.start for path in own]
        along = (offsets * [path.heading for path in own]).sum(axis=2)
        columns = []
        for nearest in ((offsets**2).sum(axis=2) - along**2).argmin(axis=1):
            if (sight.beam, nearest) not in solved:
                name, pixel, _, _, calibration = own[nearest]
                counts, air = (each[sight.exposures, pixel] @ calibration.halves for each in readings[name])
                usable = (counts > scan.noise_floor(name)) & (air > 0) & np.isfinite(counts) & np.isfinite(air)
                usable &= centers.rig.detector(name).chain.pixel_map.working[
                    pixel
                ]  # another ray may cross other matter
                depths = np.log(np.divide(air, counts, out=np.full(counts.shape, np.nan), where=usable))
                solved[sight.beam, nearest] = calibration.thickness(depths)
            columns.append(solved[sight.beam, nearest])
        thickness[centers.centers_of(index)] = np.stack(columns, axis=1).reshape(-1, 2)
    remedy = "Give the model the object's attenuation, as CoherentScatter(attenuator=phantom)"
    if blind:
        warn(
            f"For {blind / len(centers.sights):.0%} of the pixels no detector measures the direct beam, so their "
            f"attenuation is not corrected. {remedy}, or add a transmission detector."
        )
    elif (angle := 2 * np.degrees(np.arcsin(np.median([s.half_sine for s in centers.sights])))) > _LOW_ANGLE_DEG:
        warn(f"At {angle:.0f}° scattered photons do not follow the direct beam, whose attenuation is used. {remedy}.")
    return Layers(tuple(map(Material, WEDGES)), thickness)
