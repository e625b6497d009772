"""Figures of merit of reconstructions."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from twin.base.arrays import Array
from twin.base.errors import DataError
from twin.base.promises import public
from twin.design.merit.confusion import confusion
from twin.design.merit.estimate import Estimate, jackknife_error, mean_of
from twin.design.regions import eroded
from twin.design.scores import score, true_map
from twin.physics.materials import Material
from twin.reconstruct.result import Reconstruction

_RINGS = 24
_SURROUND = 6  # pixels


@public("confusion contrast_to_noise mtf noise nps scores")
class ImageQuality:
    """Figures of one map, by default the main one, in reconstructions that differ only in their noise.

    Each is an `Estimate` of `value` and `error`; with one reconstruction the error is NaN. A region is a label of the
    phantom or an array of true and false. A scatter map is summed over q, except for scores and naming.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scans = [scanner.acquire(phantoms.water_cylinder(), seed=seed) for seed in (0, 1)]
        >>> quality = twin.ImageQuality([twin.FBP().reconstruct(scan) for scan in scans])
        >>> bool(0 < quality.noise("water").value < 0.001)  # 1/mm
        True
    """

    def __init__(self, results: Reconstruction | Sequence[Reconstruction], *, name: str | None = None) -> None:
        self.results = [results] if isinstance(results, Reconstruction) else list(results)
        if not self.results or not all(isinstance(each, Reconstruction) for each in self.results):
            raise DataError("ImageQuality needs a Reconstruction, or a list of them.")
        self._first = first = self.results[0]
        if any((each.grid, each.main) != (first.grid, first.main) for each in self.results):
            raise DataError("These reconstructions differ in their grid or maps, and may differ only in their noise.")
        self.name = name or first.main
        if self.name not in first.maps:
            raise DataError(f"There is no map {self.name!r}. Choose from {', '.join(map(str, first.maps))}.")

    def scores(self) -> dict[str, Estimate]:
        """`mse`, `nmse` and `ssim`, as `twin.score` gives them."""
        each = [score(result, name=self.name) for result in self.results]
        return {key: mean_of([scores[key] for scores in each]) for key in each[0]}

    def contrast_to_noise(self, region: Any, background: Any = None) -> Estimate:
        """The difference of two regions' means over their rms deviation. By default the background is a ring."""
        mask = self._first.region(region)
        if background is None:
            around = eroded(~mask, 1) & ~eroded(~mask, 1 + _SURROUND)
        else:
            around = self._core(self._first.region(background) & ~mask)
        inside = self._core(mask)
        if min(inside.sum(), around.sum()) < 2:
            raise DataError("The region and its background each need two or more pixels. Use a finer grid.")
        ratios = []
        for image in self._images:
            noise = np.sqrt((image[inside].var(ddof=1) + image[around].var(ddof=1)) / 2)
            ratios.append(float(abs(image[inside].mean() - image[around].mean()) / noise) if noise else np.nan)
        return mean_of(ratios)

    def mtf(self) -> Estimate:
        """The share of the phantom's own detail that comes through at each in-plane frequency, 1 at the lowest."""
        truth = self._spectrum(_summed(true_map(self._first, self.name)))
        power = self._rings(np.abs(truth) ** 2)
        power = power.where(power > 1e-9 * power.max(), drop=True)
        if not len(power):
            raise DataError("The phantom has no detail on this grid, so it shows no MTF.")
        passed = [self._rings((self._spectrum(image) * truth.conj()).real) / power for image in self._images]
        if not 0.3 < (gain := float(np.mean([each[0] for each in passed]))) < 3:
            raise DataError(f"The image holds {gain:.0%} of the phantom's coarsest detail, so it is no blur of it.")
        return mean_of([each / float(each[0]) for each in passed])

    def nps(self, region: Any = None) -> Estimate:
        """The noise power against in-plane frequency, in the box round a region. Its integral is the variance."""
        box = (...,) if region is None else ndimage.find_objects(self._first.region(region).astype(int))[0]
        sizes = self._first.grid.spacing_xyz[1::-1]

        def power(images: Array) -> xr.DataArray:
            noise = (images - images.mean(axis=0))[(slice(None), *box)]
            cell = sizes[np.greater(noise.shape[-2:], 1)].prod() / np.prod(noise.shape[-2:])
            return self._rings((np.abs(fft.fft2(noise)) ** 2).sum(axis=0) * cell / (len(images) - 1))

        return self._of_noise(power)

    def noise(self, region: Any = None) -> Estimate:
        """The rms deviation of a pixel between the reconstructions, in a region or everywhere."""
        where = ... if region is None else self._core(self._first.region(region))
        return self._of_noise(lambda images: float(np.sqrt(images.var(axis=0, ddof=1)[where].mean())))

    def confusion(self, library: Sequence[Material | str] | None = None) -> xr.DataArray:
        """How often each `true` material of the labelled shapes is `named` as each of a library, by default those."""
        return confusion(self.results, library)

    @cached_property
    def _images(self) -> Array:
        return np.array([_summed(result.maps[self.name]) for result in self.results])

    def _of_noise(self, figure: Callable[[Array], Any]) -> Estimate:
        images = self._images
        if len(images) < 2:
            raise DataError(
                "Noise shows between two or more reconstructions. Give more seeds, or a study more repeats."
            )
        made_by = [(each.scanner, each.phantom, each.method["type"]) for each in self.results]
        if any(each != made_by[0] for each in made_by):
            raise DataError("Noise shows between results of one scanner, phantom and method, and these differ.")
        value = figure(images)
        if len(images) == 2:
            return Estimate(value, value * np.nan)
        return Estimate(value, jackknife_error([figure(np.delete(images, at, axis=0)) for at in range(len(images))]))

    def _core(self, mask: Array) -> Array:
        """Without the pixels at its edge, if that leaves enough."""
        return core if (core := eroded(mask, 1)).sum() >= 4 else mask

    def _spectrum(self, image: Array) -> Array:
        return fft.fft2(image - image.mean(axis=(-2, -1), keepdims=True))

    def _rings(self, values: Array) -> xr.DataArray:
        """Means over slices and over rings of equal frequency, up to Nyquist's and without zero."""
        shape, sizes = values.shape[-2:], self._first.grid.spacing_xyz[1::-1]
        rows, columns = (fft.fftfreq(count, size) for count, size in zip(shape, sizes, strict=True))
        frequency, highest = np.hypot(rows[:, None], columns), 0.5 / sizes[np.greater(shape, 1)].max(initial=1e-9)
        kept, rings = (frequency > 0) & (frequency <= highest), int(np.clip(max(shape) // 4, 1, _RINGS))
        ring = np.unique(np.ceil(frequency[kept] / highest * rings), return_inverse=True)[1]
        means, middles = (
            np.bincount(ring, each[kept]) / np.bincount(ring)
            for each in (values.reshape(-1, *shape).mean(axis=0), frequency)
        )
        return xr.DataArray(means, {"frequency": ("frequency", middles, {"units": "1/mm"})}, "frequency")


def half_frequency(mtf: Estimate) -> Estimate:
    """Where an MTF first falls to a half, or its last frequency if it never does."""
    frequencies = mtf.value.frequency.values

    def crossing(curve: Array) -> float:
        if not (below := np.flatnonzero(curve < 0.5)).size:
            return float(frequencies[-1])
        pair = [below[0], max(below[0] - 1, 0)]
        return float(np.interp(0.5, curve[pair], frequencies[pair]))

    low, middle, high = (crossing((mtf.value + side * mtf.error.fillna(0)).values) for side in (-1, 0, 1))
    return Estimate(middle, np.nan if mtf.error.isnull().all() else (high - low) / 2)


def _summed(image: xr.DataArray) -> Array:
    return image.values.sum(axis=0, dtype=float) if "q" in image.dims else image.values.astype(float)
