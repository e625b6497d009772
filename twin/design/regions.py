"""Figures measured inside and across a phantom's objects."""

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.optimize import curve_fit
from scipy.special import ndtr

from twin.base.arrays import Array
from twin.base.errors import DataError
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom

_TEN_TO_NINETY = 2.563  # of a Gaussian edge, in standard deviations


def interior(phantom: Phantom, grid: Grid, label: str, margin: int = 2) -> Array:
    """A labelled object without its outer `margin` pixels, where edges blur."""
    return eroded(phantom.mask(grid, label).values, margin)


def eroded(mask: Array, margin: int) -> Array:
    """Each slice of a region without its outer pixels. The grid's own border is no edge."""
    in_plane = ndimage.generate_binary_structure(2, 1).reshape(*[1] * (mask.ndim - 2), 3, 3)
    return ndimage.binary_erosion(mask, in_plane, margin, border_value=1) if margin else mask


def signal_to_noise(image: xr.DataArray, region: Array) -> float:
    """The mean over the standard deviation."""
    values = image.values[region].astype(float)
    if len(values) < 2:
        raise DataError("The region holds fewer than two pixels. Use a finer grid.")
    return float(values.mean() / values.std()) if values.std() else np.inf


def edge_width(image: xr.DataArray, center: tuple[float, ...], radius: float, reach: float) -> float:
    """The 10–90% width in mm of a round edge in a slice, from a fit to the pixels within `reach` of it."""
    depth = radius - np.hypot(image.x.values - center[0], image.y.values[:, None] - center[1])
    near = np.abs(depth) < reach
    values = image.values[near].astype(float)

    def edge(depth: Array, low: float, high: float, place: float, sigma: float) -> Array:
        return low + (high - low) * ndtr((depth - place) / sigma)

    guess = values[depth[near] < 0].mean(), values[depth[near] > 0].mean(), 0, reach / 5
    bounds = (-np.inf, -np.inf, -reach, 1e-3 * reach), (np.inf, np.inf, reach, reach)
    fitted = curve_fit(edge, depth[near], values, guess, bounds=bounds, x_scale="jac")[0]
    return float(_TEN_TO_NINETY * fitted[3])
