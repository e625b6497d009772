"""The map of where a scatter scanner's data say little."""

import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.models.problem import Problem

_NOISIER = 10.0  # times the usual voxel's noise, at which the map reads ½


def unseen_map(problem: Problem, images: Array) -> xr.DataArray:
    """From 0, where the data are good, to 1, where they say nothing. It compares voxels, so the dose plays no part."""
    information = np.maximum(problem.information(images), 0).astype(float)
    matter = problem.usual_voxels(images) * (information > 0)
    weights = matter if matter.any() else 1.0 * (information > 0)
    usual = np.quantile(information, 0.5, weights=weights, method="inverted_cdf") if weights.any() else 1.0
    return problem.grid.label((1 / (1 + _NOISIER**2 * information / usual)).astype(np.float32), "")
