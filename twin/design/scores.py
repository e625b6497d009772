"""How near a reconstruction comes to the truth."""

import numpy as np
import xarray as xr
from skimage.metrics import structural_similarity

from twin.base.errors import DataError, unknown
from twin.physics.basis import REFERENCE_ENERGY
from twin.reconstruct.result import Reconstruction
from twin.scene.phantom import Phantom


def true_map(result: Reconstruction, name: str, phantom: Phantom | None = None) -> xr.DataArray:
    """What one of a result's maps should be."""
    phantom = phantom or result.phantom
    if phantom is None:
        raise DataError("This result does not come from a simulated scan. Give the phantom to compare it with.")
    if name not in result.maps:
        raise unknown("map", name, map(str, result.maps))
    if name == "scatter":
        return phantom.scatter(result.grid, result.maps.q.values)
    return phantom.truth(result.grid, energy=result.maps[name].attrs.get("energy_keV", REFERENCE_ENERGY))[name]


def score(result: Reconstruction, phantom: Phantom | None = None, *, name: str | None = None) -> dict[str, float]:
    """`mse`, `nmse` = ‖f − f₀‖²/‖f₀‖² and `ssim` of a map, by default the main one. SSIM's range is the truth's."""
    name = name or result.main
    truth = true_map(result, name, phantom).values
    image = result.maps[name].values.astype(float)
    if not truth.any():
        raise DataError(f"The phantom's {name} is zero all over this grid, so there is nothing to score against.")
    if truth.ndim > 2 and truth.shape[-2] == 1:  # a single line, whose picture is (q, x)
        image, truth = image[..., 0, :], truth[..., 0, :]
    if truth.ndim > 2 and min(truth.shape[:-2]) < 7:  # too thin for a window in depth: go slice by slice
        image, truth = (each.reshape(-1, *each.shape[-2:]) for each in (image, truth))
        layers: dict[str, int] = {"channel_axis": 0}
    else:
        layers = {}
    window = min(7, (min(truth.shape[-2:]) - 1) // 2 * 2 + 1)
    span = float(truth.max() - min(truth.min(), 0))
    similarity = (
        structural_similarity(truth, image, win_size=window, data_range=span, **layers) if window > 1 else np.nan
    )
    error = float(((image - truth) ** 2).mean())
    return {"mse": error, "nmse": error / float((truth**2).mean()), "ssim": float(similarity)}
