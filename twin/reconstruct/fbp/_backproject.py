"""The voxel-driven back projection of FBP."""

import math

from twin.base.arrays import Array
from twin.base.kernels import kernel


@kernel
def backproject(
    start: int,
    stop: int,
    filtered: Array,
    views: Array,
    row_maps: Array,
    parallel: bool,
    xs: Array,
    ys: Array,
    zs: Array,
    out: Array,
) -> None:
    """Add filtered[view, column, row, map] to out[y, x, z, map], for the rows y from `start` to `stop`.

    views[view] holds two affine functions of (x, y): the depth, and the column index times the depth. The row index
    is row_maps[column, 0] + row_maps[column, 1] · z/depth. A parallel beam has depth 1.
    """
    _, columns, rows, maps = filtered.shape
    for view in range(len(views)):
        for j in range(start, stop):
            depth_0, column_0 = (
                views[view, 0, 1] * ys[j] + views[view, 0, 2],
                views[view, 1, 1] * ys[j] + views[view, 1, 2],
            )
            for i in range(len(xs)):
                nearness = 1.0 if parallel else 1.0 / (views[view, 0, 0] * xs[i] + depth_0)
                place = (views[view, 1, 0] * xs[i] + column_0) * nearness
                if not (0.0 <= place < columns - 1 and nearness > 0.0):
                    continue
                column = int(place)
                right = (place - column) * nearness * nearness
                left = nearness * nearness - right
                if rows == 1 and len(zs) == 1:
                    for m in range(maps):
                        out[j, i, 0, m] += (
                            left * filtered[view, column, 0, m] + right * filtered[view, column + 1, 0, m]
                        )
                    continue
                for k in range(len(zs)):
                    height = min(max(row_maps[column, 0] + row_maps[column, 1] * zs[k] * nearness, 0.0), rows - 1.0)
                    row = math.floor(height)
                    above, upper = min(row + 1, rows - 1), height - row
                    for m in range(maps):
                        low = left * filtered[view, column, row, m] + right * filtered[view, column + 1, row, m]
                        high = left * filtered[view, column, above, m] + right * filtered[view, column + 1, above, m]
                        out[j, i, k, m] += low + upper * (high - low)
