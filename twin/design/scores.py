"""How near a reconstruction comes to the truth."""

from functools import lru_cache

import numpy as np
import xarray as xr
from skimage.metrics import structural_similarity

from twin.base.arrays import Array
from twin.base.errors import DataError, unknown
from twin.base.promises import public
from twin.design import radiographs
from twin.models.model import model_of
from twin.physics.two_effects import REFERENCE_ENERGY
from twin.reconstruct.result import Reconstruction
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom

_SLAB, _KEPT = 2**21, 2**20  # voxels


def true_map(result: Reconstruction, name: str, phantom: Phantom | None = None) -> xr.DataArray:
    """What one of a result's maps should be."""
    phantom = phantom or result.phantom
    if phantom is None:
        raise DataError("This result does not come from a simulated scan. Give the phantom to compare it with.")
    if name not in result.maps:
        raise unknown("map", name, map(str, result.maps))
    if radiographs.is_radiograph(result):
        return radiographs.noiseless(result, phantom)[name]
    if name == "scatter":
        return phantom.scatter(result.grid, result.maps.q.values)
    truth = _truth if result.grid.size <= _KEPT else _truth.__wrapped__
    known = truth(phantom, result.grid, result.maps[name].attrs.get("energy_keV", REFERENCE_ENERGY))
    if name in known:
        return known[name].copy()
    if (value := model_of(result.scanner).true_value(name)) is None:
        raise DataError(f"The phantom does not say what the map {name!r} should be, so it has no score.")
    return result.grid.label(phantom.average(result.grid, value), result.maps[name].attrs["units"])


@lru_cache(maxsize=1)
def _truth(phantom: Phantom, grid: Grid, energy: float) -> xr.Dataset:
    return phantom.truth(grid, energy=energy)


@public()
def score(result: Reconstruction, phantom: Phantom | None = None, *, name: str | None = None) -> dict[str, float]:
    """How near a map, by default the main one, is to the phantom's true map: its `mse`, `nmse` and `ssim`.

    `mse` is the mean squared error. `nmse` is ‖f − f₀‖²/‖f₀‖², for the map f and the truth f₀. `ssim` is the structural
    similarity, with the truth's range. The phantom is by default the one that was scanned.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> scores = twin.score(twin.FBP().reconstruct(scan))
        >>> list(scores), scores["nmse"] < 0.1
        (['mse', 'nmse', 'ssim'], True)
    """
    name = name or result.main
    truth = true_map(result, name, phantom).values
    image = result.maps[name].values.astype(float)
    if not truth.any():
        raise DataError(f"The phantom's {name} is zero all over this grid, so there is nothing to score against.")
    if truth.ndim > 2 and truth.shape[-2] == 1:  # a single line, whose picture is (q, x)
        image, truth = image[..., 0, :], truth[..., 0, :]
    by_slice = truth.ndim > 2 and min(truth.shape[:-2]) < 7  # too thin for a window in depth
    window = min(7, (min(truth.shape[-2:]) - 1) // 2 * 2 + 1)
    similarity = _similarity(truth, image, window, by_slice) if window > 1 else np.nan
    error = float(((image - truth) ** 2).mean())
    return {"mse": error, "nmse": error / float((truth**2).mean()), "ssim": float(similarity)}


def _similarity(truth: Array, image: Array, window: int, by_slice: bool) -> float:
    """The mean SSIM, from overlapping slabs: the whole at once would take some twenty copies of a 4-D map."""
    options = {"win_size": window, "data_range": float(truth.max() - min(truth.min(), 0))}
    if by_slice:
        pairs = zip(*(each.reshape(-1, *each.shape[-2:]) for each in (truth, image)), strict=True)
        return float(np.mean([structural_similarity(*pair, **options) for pair in pairs]))
    truth, image = (np.moveaxis(each, int(np.argmax(truth.shape)), 0) for each in (truth, image))
    step, places = max(_SLAB // truth[0].size, window), len(truth) - window + 1
    slabs = [slice(start, min(start + step, places) + window - 1) for start in range(0, places, step)]
    means = [structural_similarity(truth[slab], image[slab], **options) for slab in slabs]
    return float(np.average(means, weights=[slab.stop - slab.start - window + 1 for slab in slabs]))
