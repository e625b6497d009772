"""The noise of maps, from how they change when the readings get another draw of their own noise."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import xarray as xr
from scipy import ndimage

from twin.data.measurement import Measurement
from twin.data.redrawing import with_more_noise
from twin.scene.grid import Grid

SUFFIX = "_noise"
WINDOW = 7  # voxels
_STREAM = 0x4E015E  # keeps the draws apart from those of a scan with the same seed


def drawn_scans(scan: Measurement, count: int, seed: int = 0, share: float = 1.0) -> Iterator[Measurement]:
    """Each has that `share` of a fresh draw of the noise added."""
    return islice(with_more_noise(scan, np.random.default_rng([seed, _STREAM]), share), count)


def with_deviations(
    maps: xr.Dataset,
    grid: Grid,
    names: Sequence[str],
    redrawn: Iterable[xr.Dataset],
    window: int = WINDOW,
    share: float = 1.0,
) -> xr.Dataset:
    """The maps, and each named one's standard deviation. The variance is averaged over a square `window`."""
    (sums, squares), count = np.zeros((2, len(names), *grid.shape)), 0
    for drawn in redrawn:
        count += 1
        for index, name in enumerate(names):
            sums[index] += (change := drawn[name].values.astype(float) - maps[name].values)
            squares[index] += change**2
    variances = ndimage.uniform_filter((squares - sums**2 / count) / (count - 1), window, axes=(-2, -1))
    deviations = np.sqrt(np.maximum(variances, 0) / share**2, dtype=np.float32)
    return maps.assign(
        {
            name + SUFFIX: grid.label(deviation, maps[name].attrs.get("units", ""))
            for name, deviation in zip(names, deviations, strict=True)
        }
    )
