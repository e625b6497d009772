"""The kernel that weighs given points in a phantom."""

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import kernel
from twin.scene._solids import Solids, path_lengths, workspace


@kernel
def paths_between(start: int, stop: int, solids: Solids, starts: Array, ends: Array, out: Array) -> None:
    """out[ray, material] is the length of each ray in each material."""
    pieces, owner = workspace(solids)
    for ray in range(start, stop):
        x, y, z = ends[ray, 0] - starts[ray, 0], ends[ray, 1] - starts[ray, 1], ends[ray, 2] - starts[ray, 2]
        length = max(np.sqrt(x * x + y * y + z * z), 1e-12)
        origin, heading = (starts[ray, 0], starts[ray, 1], starts[ray, 2]), (x / length, y / length, z / length)
        path_lengths(solids, origin, heading, length, pieces, owner, out[ray])
