"""The map of where a scatter scanner's data say little."""

import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.models.problem import Problem

_NOISIER = 10.0  # times the well-seen voxels' noise, at which the map reads ½
_WELL_SEEN = 0.9  # the quantile of the information that stands for those


def unseen_map(problem: Problem, images: Array) -> xr.DataArray:
    """From 0, where the data are good, to 1, where they say nothing. It compares voxels, so the dose plays no part."""
    information = np.maximum(problem.information(images), 0).astype(float)
    well_seen = np.quantile(information[information > 0], _WELL_SEEN) if information.any() else 1.0
    return problem.grid.label((1 / (1 + _NOISIER**2 * information / well_seen)).astype(np.float32), "")
