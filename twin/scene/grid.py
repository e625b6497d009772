"""The regular grid on which images live."""

import math
from itertools import product

import numpy as np
import xarray as xr

from twin.base import frames
from twin.base.arrays import Array
from twin.base.component import Component, setting
from twin.base.given import Numeric
from twin.base.limits import require_memory
from twin.base.promises import public


@public("axis corners counts_xyz dims first_xyz label points size spacing_xyz")
class Grid(Component):
    """Voxels in array order, ([z,] y, x). A 2-D grid is the slice through its centre.

    Examples:
        >>> import twin
        >>> grid = twin.Grid(shape=(2, 4), spacing=10)
        >>> grid.dims, grid.axis("x").tolist()
        (('y', 'x'), [-15.0, -5.0, 5.0, 15.0])
    """

    shape: Numeric[tuple[int, ...]] = setting(doc="Voxels along ([z,] y, x).", least=1)
    spacing: Numeric[float | tuple[float, ...]] = setting(
        doc="Voxel size: one number, or ([z,] y, x).", unit="mm", above=0
    )
    center: Numeric[tuple[float, ...]] = setting(
        default=(0.0, 0.0, 0.0), doc="Its middle, as a point (x, y[, z]).", unit="mm"
    )

    def _check(self) -> None:
        if len(self.shape) not in (2, 3):
            self._refuse(f"shape must be (y, x) or (z, y, x), not {self.shape}.")
        if isinstance(self.spacing, tuple) and len(self.spacing) != len(self.shape):
            self._refuse(f"spacing must be one number, or {len(self.shape)} like the shape, not {self.spacing}.")
        if len(self.center) not in (2, 3):
            self._refuse(f"center must be (x, y) or (x, y, z), not {self.center}.")
        require_memory(8.0 * self.size, f"One image of shape {self.shape}", "Use a coarser grid.")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dims(self) -> tuple[str, ...]:
        return ("z", "y", "x")[-len(self.shape) :]

    @property
    def counts_xyz(self) -> Array:
        """Voxels along x, y and z."""
        return np.array([*self.shape[::-1], 1][:3])

    @property
    def spacing_xyz(self) -> Array:
        """Voxel size along x, y and z. A slice is nominally as thick as its pixels are wide."""
        sizes = np.broadcast_to(self.spacing, len(self.shape))[::-1]
        return np.array([*sizes, sizes[0]][:3])

    @property
    def center_xyz(self) -> Array:
        return np.array([*self.center, 0.0][:3])

    @property
    def first_xyz(self) -> Array:
        """The centre of the first voxel."""
        return self.center_xyz - (self.counts_xyz - 1) / 2 * self.spacing_xyz

    @property
    def corners(self) -> Array:
        """The eight corners of its box, with z changing fastest."""
        return self.center_xyz + np.array(list(product((-0.5, 0.5), repeat=3))) * self.counts_xyz * self.spacing_xyz

    @property
    def to_voxels(self) -> Array:
        """The affine map (3, 4) from a point to its place in voxels, whose whole part is the index."""
        return frames.poses(np.diag(1 / self.spacing_xyz), 0.5 - self.first_xyz / self.spacing_xyz)

    def axis(self, dim: str) -> Array:
        """Voxel centres along "x", "y" or "z"."""
        index = "xyz".index(dim)
        return self.first_xyz[index] + np.arange(self.counts_xyz[index]) * self.spacing_xyz[index]

    def points(self) -> Array:
        """Every voxel's centre (x, y, z), in array order."""
        z, y, x = np.meshgrid(*(self.axis(dim) for dim in "zyx"), indexing="ij")
        return np.column_stack([x.ravel(), y.ravel(), z.ravel()])

    def label(self, values: Array, units: str, **attributes: float | str) -> xr.DataArray:
        """An image with this grid's coordinates."""
        coords = {dim: (dim, self.axis(dim), {"units": "mm"}) for dim in self.dims}
        return xr.DataArray(values.reshape(self.shape), coords, self.dims, attrs={"units": units, **attributes})
