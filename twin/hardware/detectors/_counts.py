"""The kernel that turns correlated Gaussian numbers into whole counts."""

import math

from twin.base.arrays import Array
from twin.base.kernels import kernel

_MANY = 25.0  # counts, from which a series gives the quantile


@kernel
def quantiles(start: int, stop: int, normal: Array, means: Array, dispersions: Array, out: Array) -> None:
    """Each count is as far up its distribution as `normal` is up the Gaussian's.

    The distribution is binomial, Poisson or negative binomial, as the variance over the mean is below, at or above 1.
    """
    for at in range(start, stop):
        z, mean, ratio = normal[at], means[at], dispersions[at]
        if mean >= _MANY:  # Cornish and Fisher's, less the variance that its second term and the rounding add
            skew = (2.0 * ratio - 1.0) / 6.0
            sigma = math.sqrt(max(mean * ratio - 2.0 * skew * skew - 1 / 12, 0.0))
            out[at] = max(round(mean + sigma * z + skew * (z * z - 1.0), 0), 0.0)
        elif mean > 0.0:  # Panjer's recursion holds for all three
            a, first = 1.0 - 1.0 / ratio, mean / ratio
            chance = math.exp(-mean if abs(a) < 1e-9 else first / a * math.log1p(-a))
            left, count = 0.5 * math.erfc(-z * 0.7071067811865476) - chance, 0
            while left > 0.0 and count < 1000:
                chance *= (a * count + first) / (count + 1)
                if chance <= 1e-300:
                    break
                left, count = left - chance, count + 1
            out[at] = count
        else:
            out[at] = 0.0
