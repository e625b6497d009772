"""From a panel's measured sharpness to a point spread function."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.optimize import brentq, nnls

from twin.base.arrays import Array
from twin.base.errors import SettingError
from twin.hardware.detectors.gaussians import WIDTHS, on_widths, transfer

_POOREST_FIT = 0.05
_DIP = 0.2  # between the two wires of a duplex pair that is just resolved
_SAMPLES = 200  # across a wire


def from_mtf(points: tuple[tuple[float, float], ...], aperture: float) -> Array:
    """The sum of Gaussians that, with the pixel's own aperture, fits a presampled MTF best."""
    frequencies, values = np.transpose(points)
    if len(points) < 2 or (np.diff(frequencies) <= 0).any() or values.max() > 1.05:
        raise SettingError("Detector.mtf needs two or more (frequency in 1/mm, MTF up to 1), with rising frequencies.")
    # Of the sums that fit, the one without needlessly wide terms.
    shapes = transfer(np.eye(len(WIDTHS)), frequencies) * np.abs(np.sinc(frequencies * aperture))
    usable = 0.3 / frequencies[frequencies > 0].min() >= WIDTHS
    weights = np.zeros(len(WIDTHS))
    weights[usable] = nnls(np.vstack([shapes[usable].T, np.full(usable.sum(), 100)]), np.append(values, 100))[0]
    if (gaps := np.abs(weights @ shapes - values)).max() > _POOREST_FIT:
        raise SettingError(
            f"Detector.mtf is {values[gaps.argmax()]:.2g} at {frequencies[gaps.argmax()]:g} /mm, which no blur gives "
            f"pixels of {aperture:g} mm. Give the presampled MTF, with the pixel's aperture, against 1/mm."
        )
    return weights / weights.sum()


def from_duplex_wire(resolution: float, aperture: float) -> Array:
    """The Gaussian with which two wires of this diameter, as far apart, show a dip of a fifth between them."""
    places = np.arange(-6 * _SAMPLES, 6 * _SAMPLES + 1) / _SAMPLES
    shadow = np.sqrt(np.maximum(1 - (2 * (np.abs(places) - 1)) ** 2, 0))
    shadow = uniform_filter1d(shadow, 2 * round(aperture / resolution * _SAMPLES / 2) + 1)

    def dip(sigma: float) -> float:
        profile = gaussian_filter1d(shadow, sigma * _SAMPLES)
        return 1 - profile[len(places) // 2] / profile.max() - _DIP

    if aperture > 1.001 * resolution:
        raise SettingError(
            f"Detector.basic_spatial_resolution is {resolution:g} mm, finer than its pixels of {aperture:g} mm. Use mm."
        )
    return on_widths(np.array(brentq(dip, 0.01, 2.0) * resolution), np.ones(1))
