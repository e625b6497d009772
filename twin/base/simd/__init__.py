"""Short vectors for kernels, as portable LLVM vectors that each CPU lowers to its own instructions.

The compiler will not vectorise a walk along a ray by itself, since the addresses depend on the data. A `width`
argument is any tuple of that length: a tuple's length is known at compile time, and an integer is not. A vector will
do as well. Only kernels can call these functions, and none checks an index.

load: (array, index, width) gives the vector that starts at array[index], in a flat, contiguous array.
store: (array, index, vector) writes one there.
splat: (value, like) gives a vector of the same type as `like`, with the value in every lane.
add: (a, b) gives a + b, lane by lane.
multiply: (a, b) gives a·b, lane by lane.
multiply_add: (a, b, c) gives a·b + c, lane by lane.
total: (vector) gives the sum of the lanes, whose number must be a power of two.
exp: (x) gives eˣ of one number below 700. A loop that calls it can still be vectorised.

Examples:
    >>> import numpy as np
    >>> from twin.kit import kernel, simd
    >>> @kernel
    ... def passing(lengths, depths):
    ...     x = simd.load(lengths, 0, (0, 0, 0, 0))
    ...     tenth = simd.splat(0.1, x)
    ...     simd.store(depths, 0, simd.multiply_add(tenth, x, tenth))  # 0.1·x + 0.1
    ...     return simd.exp(-simd.total(simd.multiply(simd.add(x, x), tenth)))  # exp(−Σ 0.2·x)
    >>> depths = np.zeros(4)
    >>> round(passing(np.array([0.0, 1, 2, 2]), depths), 4), depths.round(3).tolist()
    (0.3679, [0.1, 0.2, 0.3, 0.3])
"""

# ruff: noqa: F401

from twin.base.simd.elementary import add, ceil, exp, exponential, floor, log, logarithm, multiply, multiply_add, sqrt
from twin.base.simd.lanes import (
    bits,
    converted,
    first_lane,
    gather,
    lane,
    lane_count,
    larger,
    least,
    load,
    most,
    native_width,
    numbered,
    permute,
    permutes_quickly,
    smaller,
    splat,
    store,
    store_packed,
    total,
    viewed,
    where,
)
from twin.base.simd.vector import Lanes

__all__ = ["add", "exp", "load", "multiply", "multiply_add", "splat", "store", "total"]  # the kit's
