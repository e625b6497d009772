"""The derivative operator D of the priors: forward differences, which are zero at each far face."""

import numpy as np

from twin.base.arrays import Array
from twin.base.promises import public
from twin.models.problem import Problem


@public("adjoint of")
class Differences:
    """The differences D between neighbouring voxels, for priors on a problem's images (voxels, maps).

    They are per shortest voxel edge, so flat voxels get no extra smoothing.

    Examples:
        >>> import phantoms, scanners, twin
        >>> from twin import kit
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> problem = twin.CGLS().problem(scan, scanner.default_grid)
        >>> slopes = kit.Differences(problem).of(problem.zeros() + 1)
        >>> slopes.shape, bool(slopes.any())  # axes, voxels and maps
        ((2, 256, 2), False)
    """

    def __init__(self, problem: Problem) -> None:
        self.shape, grid = problem.shape, problem.grid
        spacing = np.broadcast_to(grid.spacing, len(grid.shape))
        self.scales = [1.0] * (problem.q is not None) + [float(scale) for scale in spacing.min() / spacing]

    @property
    def norm_squared(self) -> float:
        """A bound on ‖D‖²."""
        return 4 * sum(scale**2 for scale in self.scales)

    def of(self, images: Array) -> Array:
        """(axes, voxels, maps)."""
        shaped = images.reshape(*self.shape, -1)
        out = np.zeros((len(self.shape), *shaped.shape), images.dtype)
        for axis, scale in enumerate(self.scales):
            head, tail = _ends(axis)
            np.subtract(shaped[tail], shaped[head], out=out[axis][head])
            if scale != 1:
                out[axis] *= scale
        return out.reshape(len(self.shape), *images.shape)

    def adjoint(self, slopes: Array) -> Array:
        shaped = slopes.reshape(len(self.shape), *self.shape, -1)
        out = np.zeros(shaped.shape[1:], slopes.dtype)
        for axis, scale in enumerate(self.scales):
            head, tail = _ends(axis)
            slope = shaped[axis][head] if scale == 1 else shaped[axis][head] * scale
            out[tail] += slope
            out[head] -= slope
        return out.reshape(slopes.shape[1:])


def _ends(axis: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    before = (slice(None),) * axis
    return (*before, slice(None, -1)), (*before, slice(1, None))
