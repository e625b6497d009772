"""Steps of Kronecker sequences (after Roberts). Their multiples, modulo one, spread evenly over so many dimensions."""

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import SettingError

GOLDEN = 0.6180339887498949
PLANE_STEPS = 0.7548776662466927, 0.5698402909980532
FOUR_STEPS = 0.8566748838545029, 0.7338918566271260, 0.6287067210378087, 0.5385972572236101


def evenly_spread(count: int, dimensions: int) -> Array:
    """Points (count, dimensions) in the unit cube of 1, 2 or 4 dimensions. Any run of them covers it evenly.

    Examples:
        >>> from twin import kit
        >>> points = kit.evenly_spread(1000, 2)
        >>> points.shape, points.mean(axis=0).round(2).tolist()
        ((1000, 2), [0.5, 0.5])
    """
    steps = {1: (GOLDEN,), 2: PLANE_STEPS, 4: FOUR_STEPS}
    if dimensions not in steps:
        raise SettingError(f"Points are spread in 1, 2 or 4 dimensions, not {dimensions}.")
    return (np.arange(count)[:, None] * np.array(steps[dimensions]) + 0.5) % 1
