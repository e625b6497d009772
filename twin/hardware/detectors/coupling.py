"""How neighbouring pixels and channels share signal and noise, for one beam's spectrum.

It is the same all over the detector. A counter's channels are taken in a few bands, and a sandwich's layers are its
bands. The sensor's edges act as mirrors, so an even field stays even, and a cosine transform makes every kernel a
product.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import attrs
import numpy as np
from scipy import fft, ndimage

from twin.base.arrays import Array, ratio
from twin.hardware.detectors.layouts import Cell

MATCHED_AT = 1 / 3  # cycles per pixel, at which a kernel of few taps is given the sensor's transfer
MOST_BANDS = 6
_MOST_TAPS = 81  # of a kernel that is applied directly
_MOST_SHARPENING = 2.0  # by which undoing a blur may raise the noise at any frequency
_WHITE = 1e-3  # the least noise at any frequency, so that rounding in a kernel never passes for information


def bands_of(channels: int) -> Array:
    """The first channel of each band."""
    return np.unique(np.arange(MOST_BANDS) * channels // MOST_BANDS) if channels > MOST_BANDS else np.arange(channels)


def symmetric(quarter: Array) -> Array:
    """A whole kernel (…, rows, columns), from its sums over offsets of equal size."""
    for axis in -2, -1:
        steps = np.abs(np.arange(1 - quarter.shape[axis], quarter.shape[axis]))
        quarter = np.take(quarter, steps, axis) / np.expand_dims(1 + (steps > 0), tuple(range(axis + 1, 0)))
    return quarter


def padded_to(kernel: Array, shape: tuple[int, ...]) -> Array:
    margins = [((new - old) // 2,) * 2 for old, new in zip(kernel.shape[-2:], shape[-2:], strict=True)]
    return np.pad(kernel, [(0, 0)] * (kernel.ndim - 2) + margins)


def summed(*kernels: Array) -> Array:
    """Of kernels of any odd sizes, centre on centre."""
    shape = tuple(np.max([each.shape[-2:] for each in kernels], axis=0))
    return sum(padded_to(each, shape) for each in kernels)  # type: ignore[return-value]


def at_frequencies(kernel: Array, along_rows: Array, along_columns: Array) -> Array:
    """The transform of even kernels (…, rows, columns), at frequencies in cycles per pixel."""
    down, across = (
        np.cos(2 * np.pi * np.outer(np.arange(size) - size // 2, frequencies))
        for size, frequencies in zip(kernel.shape[-2:], (along_rows, along_columns), strict=True)
    )
    return down.T @ kernel @ across


def _cosine_transform(kernel: Array, shape: tuple[int, ...]) -> Array:
    return at_frequencies(kernel, *(np.arange(count) / (2 * count) for count in shape))


def filtered(images: Array, spectrum: Array) -> Array:
    """Images (exposures, rows, columns, …), times a spectrum on the frequencies of the cosine transform."""
    return from_spectra(_to_spectra(images) * spectrum)


def _to_spectra(images: Array) -> Array:
    return fft.dctn(images, axes=_axes(images), norm="ortho")


def from_spectra(spectra: Array) -> Array:
    return fft.idctn(spectra, axes=_axes(spectra), norm="ortho", overwrite_x=True)


def _axes(images: Array) -> list[int]:
    return [axis for axis in (1, 2) if images.shape[axis] > 1] or [1]


@attrs.frozen(eq=False)
class Coupling:
    """Images are (exposures, rows, columns, channels or bands)."""

    spread: Array  # (bands, rows, columns): a pixel's signal goes to these, and they sum to 1
    correlation: Array  # (bands, bands, rows, columns): covariances, over the variances that lone pixels would have
    transfer: Callable[[int, Array], Array]  # of an axis and frequencies in 1/mm: each band's, with a pixel's aperture

    @classmethod
    def of(cls, spread: Array, excess: Array, transfer: Callable[[int, Array], Array]) -> "Coupling":
        """With the correlation that `excess` adds to independent readings."""
        return cls(spread, summed(excess, np.eye(len(spread))[..., None, None]), transfer)

    @classmethod
    def none(cls, cell: Cell, bands: int) -> "Coupling":
        def aperture(axis: int, frequencies: Array) -> Array:
            return np.tile(np.sinc(frequencies * cell.aperture[axis]), (bands, 1))

        return cls.of(np.ones((bands, 1, 1)), np.zeros((1, 1)), aperture)

    def with_pairs(self, excess: Array) -> "Coupling":
        """With more correlation (bands, bands), from pulses that come together in one pixel."""
        return attrs.evolve(self, correlation=summed(self.correlation, excess[..., None, None]))

    def reach(self, least: float) -> tuple[int, int]:
        """The rows and columns within which a pixel gives another at least this share of its signal."""
        rows, columns = np.nonzero(self.spread.max(axis=0) >= least)
        return self.spread.shape[1] // 2 - rows.min(), self.spread.shape[2] // 2 - columns.min()

    def blurred(self, images: Array, band: int) -> Array:
        kernel, shape = self.spread[band], images.shape[1:3]
        kernel = kernel.sum(axis=tuple(axis for axis in (0, 1) if shape[axis] == 1), keepdims=True)
        if kernel.max() > 1 - 1e-12:
            return images
        if kernel.size <= _MOST_TAPS and all(
            size // 2 < count for size, count in zip(kernel.shape, shape, strict=True)
        ):
            return ndimage.correlate(images, kernel[None, :, :, None], mode="reflect")
        blurred = filtered(images, _cosine_transform(kernel, shape)[..., None])
        return np.where(blurred > 1e-13 * images.max(axis=(1, 2), keepdims=True), blurred, 0)  # the rest is rounding

    def sharpened(self, images: Array, band: int) -> Array:
        """Readings that are not finite stay so. For their neighbours they are taken to be like the nearest good one."""
        if (gain := _sharpening(self, band, images.shape[1:3])) is None:
            return images
        if not (missing := ~np.isfinite(images)).any():
            return filtered(images, gain[..., None])
        far = sum(images.shape[1:3])  # so that other exposures and channels are used last
        nearest = ndimage.distance_transform_edt(missing, (far, 1, 1, far), False, True)
        return np.where(missing, images, filtered(np.nan_to_num(images[tuple(nearest)]), gain[..., None]))

    def own_variance(self, shape: tuple[int, ...]) -> Array:
        """Each band's variance in one pixel, over that of a lone one."""
        kernel = np.einsum("aarc->arc", self.correlation)
        kernel = kernel.sum(axis=tuple(1 + axis for axis in (0, 1) if shape[axis] == 1), keepdims=True)
        return kernel[:, kernel.shape[1] // 2, kernel.shape[2] // 2]

    @cached_property
    def _between_pixels(self) -> Array:
        others = self.correlation.copy()
        others[..., others.shape[2] // 2, others.shape[3] // 2] = 0
        return others

    @cached_property
    def with_neighbours(self) -> Array:
        """A root (bands, bands) of the covariance with all other pixels together, as far as that is positive."""
        values, vectors = np.linalg.eigh(self._between_pixels.sum(axis=(2, 3)))
        return vectors * np.sqrt(np.maximum(values, 0))

    def isolation(self, deviations: Array) -> Array:
        """How much darker than each pixel its neighbours are: 0 in an even field, and 1 under a thin beam."""
        if (total := (kernel := self._between_pixels.sum(axis=(0, 1))).sum()) <= 0:
            return np.zeros_like(deviations)
        around = ndimage.correlate(deviations, kernel[None, :, :, None] / total, mode="reflect")
        return np.maximum(ratio(deviations - around, deviations), 0)

    def blur_spectra(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Of independent bands, at each frequency: the blur, and the noise power beyond that of blurred photons."""
        return _blur_spectra(self, shape)

    def correlated(self, images: Array, power: float, share: float = 1.0) -> Array:
        """Images by band, times a power of the correlation. With `share`, the rest of the noise is white."""
        matrices = _powered(self, images.shape[1:3], power, share)
        if matrices.ndim == 3:
            return filtered(images, matrices)
        return from_spectra(np.einsum("rcab,ercb->erca", matrices, _to_spectra(images), optimize=True))


@lru_cache(maxsize=16)
def _sharpening(coupling: Coupling, band: int, shape: tuple[int, ...]) -> Array | None:
    """The gain at each frequency that turns the spread into as high a power of itself as noise allows.

    What is left has no negative lobe, so a bright pixel never drives a dark neighbour below zero.
    """
    kernel = coupling.spread[band].sum(axis=tuple(axis for axis in (0, 1) if shape[axis] == 1), keepdims=True)
    blur = _cosine_transform(kernel, shape)
    for power in (1024, 8, 4, 3, 2.5, 2, 1.7, 1.5, 1.3, 1.2, 1.1, 1.05) if 1e-9 < blur.min() < 1 - 1e-9 else ():
        narrower = (np.maximum(kernel, 0) / kernel.max()) ** power
        if np.abs(gain := _cosine_transform(narrower / narrower.sum(), shape) / blur).max() <= _MOST_SHARPENING:
            return gain
    return None


@lru_cache(maxsize=4)
def _spectra(coupling: Coupling, shape: tuple[int, ...]) -> tuple[Array, Array | None]:
    """At each frequency, the correlation's eigenvalues, and its vectors unless the bands are independent."""
    own = np.einsum("aarc->arc", coupling.correlation)
    if np.count_nonzero(own) == np.count_nonzero(coupling.correlation):
        return np.maximum(np.moveaxis(_cosine_transform(own, shape), 0, -1), _WHITE), None
    values, vectors = np.linalg.eigh(_cosine_transform(coupling.correlation, shape).transpose(2, 3, 0, 1))
    return np.maximum(values, _WHITE), vectors


@lru_cache(maxsize=4)
def _blur_spectra(coupling: Coupling, shape: tuple[int, ...]) -> tuple[Array, Array]:
    blur = np.moveaxis(_cosine_transform(coupling.spread, shape), 0, -1)
    power = _spectra(coupling, shape)[0]
    return blur, np.maximum(power - blur**2, _WHITE * power)


@lru_cache(maxsize=6)
def _powered(coupling: Coupling, shape: tuple[int, ...], power: float, share: float) -> Array:
    values, vectors = _spectra(coupling, shape)
    values = (share * values + 1 - share) ** power
    return values if vectors is None else (vectors * values[..., None, :]) @ vectors.swapaxes(2, 3)
