"""Figures of a scanner's geometry and of its system matrix."""

import numpy as np
import xarray as xr
from scipy.sparse.linalg import LinearOperator, eigsh

from twin.base.arrays import Array
from twin.base.errors import SettingError
from twin.base.limits import require_memory
from twin.design.merit.estimate import Estimate, mean_of
from twin.hardware.rig import Rig
from twin.models.problem import Problem
from twin.operators.illumination import lit_voxels
from twin.scene.grid import Grid

_SECTORS = 36  # of 180°
_PROBES = 32
_DENSE = 2500  # unknowns, up to which all singular values are found at once


def coverage(rig: Rig, grid: Grid) -> xr.Dataset:
    x, y = np.ascontiguousarray(grid.points().T[:2])
    exposures, sectors = np.zeros(grid.size, int), np.zeros(grid.size, np.uint64)
    for lit, origin, _ in lit_voxels(rig, grid):
        at = np.flatnonzero(lit[:, 0] > 0)
        exposures[at] += 1
        turns = np.arctan2(y[at] - origin[1], x[at] - origin[0]) / np.pi
        sectors[at] |= np.uint64(1) << (np.rint(turns * _SECTORS) % _SECTORS).astype(np.uint64)
    directions = np.bitwise_count(sectors) / _SECTORS
    return xr.Dataset({"exposures": grid.label(exposures, ""), "directions": grid.label(directions, "")})


def sensitivity(problem: Problem, seed: int) -> Estimate:
    """√diag(AᵀWA), from back projections of random signs."""
    random, roots, squares = np.random.default_rng(seed), np.sqrt(problem.weights[:, -1:]), []
    for _ in range(_PROBES // 4):
        signs = random.integers(0, 2, (len(roots), 4), np.int8) * 2 - 1
        probed = problem.backward(roots * signs).astype(float) ** 2
        squares.append(probed.mean(axis=1).reshape(-1, problem.grid.size).sum(axis=0))
    mean, error = mean_of(squares)
    error = np.divide(error, 2 * np.sqrt(mean), out=np.zeros_like(mean), where=mean > 0)
    return Estimate(*(problem.grid.label(each, "", map=problem.maps[-1]) for each in (np.sqrt(mean), error)))


def singular_values(problem: Problem, count: int | None) -> xr.DataArray:
    """Of √W·A, from the eigenvalues of AᵀWA."""
    size, weights = problem.operator.shape[1], problem.weights[:, -1:].astype(float)
    count = count or (size if size <= _DENSE else 20)
    if not 0 < count <= size:
        raise SettingError(f"There are {size:,} unknowns, and so at most that many singular values, not {count}.")

    def normal(images: Array) -> Array:
        return problem.backward(weights * problem.forward(images.reshape(size, -1)))

    dense = count > size // 4
    require_memory(24.0 * size * (size if dense else count), f"{count:,} singular values", "Use a coarser grid.")
    if dense:
        squares = np.linalg.eigvalsh(np.hstack([normal(np.eye(size, 16, -at)) for at in range(0, size, 16)])[:, :size])
    else:
        start = np.random.default_rng(0).standard_normal(size)
        operator = LinearOperator((size, size), normal, dtype=float)
        squares = eigsh(operator, count, v0=start, tol=1e-4, return_eigenvectors=False)
    values = np.sqrt(np.maximum(np.sort(squares)[::-1][:count], 0))
    return xr.DataArray(values, {"index": np.arange(1, count + 1)}, "index", attrs={"map": problem.maps[-1]})
