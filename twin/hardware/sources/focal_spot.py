"""Where on the anode photons start, and the power that a spot of that size can take."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from twin.base.arrays import Array
from twin.base.component import Component, setting

_SIGMA_PER_FWHM = 1 / (2 * np.sqrt(2 * np.log(2)))
_GAUSSIAN_REACH = 4.0  # full widths, which is 4.7 deviations to each side


class PowerLimit(Component):
    """The most that a tube takes, which grows with its spot: watts · (size/at_spot)^exponent.

    A study with equal="power" runs each tube at this limit.

    Examples:
        >>> import scanners, twin
        >>> limit = twin.PowerLimit(watts=2000, at_spot=1.0, exponent=1.5)
        >>> scanner = scanners.line_scanner().with_changes({"sources.power_limit": limit, "sources.focal_spot": 1.0})
        >>> scanner.sources[0].power_limit.watts
        2000.0
    """

    watts: float = setting(doc="The power that it is rated for.", unit="W", above=0)
    at_spot: float = setting(doc="The spot's size at that rating: √(width · height).", unit="mm", above=0)
    exponent: float = setting(default=1.0, doc="1 for a fixed anode, and 1.5 for a rotating one.", least=0, most=2)
    most: float | None = setting(default=None, doc="What the generator or the cooling allows.", unit="W", above=0)

    def for_spot(self, size: Array) -> float:
        return min(float(self.watts * (np.sqrt(size.prod()) / self.at_spot) ** self.exponent), self.most or np.inf)


class FocalSpot(NamedTuple):
    """Offsets are (right, up) in mm, as seen along the beam."""

    size: Array
    shape: Literal["uniform", "gaussian"] | Array
    off_focus: float
    halo: float  # the diameter of the disc that off-focus photons come from

    @property
    def is_plain(self) -> bool:
        return isinstance(self.shape, str) and self.shape == "uniform" and not self.off_focus

    @property
    def extent(self) -> Array:
        """The width and height that hold all of it."""
        gaussian = isinstance(self.shape, str) and self.shape == "gaussian"
        return np.maximum(self.size * (_GAUSSIAN_REACH if gaussian else 1), self.halo * (self.off_focus > 0))

    @property
    def unsampled(self) -> float:
        """How far the core reaches beyond the outermost of four rays, as far as a thousandth of its photons."""
        plain = isinstance(self.shape, str) and self.shape == "uniform"
        return float(self.size.max()) * (0.125 if plain else 0.8)

    def core(self, evenly: Array) -> Array:
        """Offsets for points (n, 2) that cover the unit square. Few of them still get the spot's centre and width."""
        if isinstance(self.shape, str) and self.shape == "uniform":
            return (evenly - 0.5) * self.size
        if isinstance(self.shape, str):
            points, middle, deviation = ndtri(evenly.clip(2e-6, 1 - 2e-6)), np.zeros(2), _SIGMA_PER_FWHM
        else:
            points, (middle, deviation) = _through(self.shape, evenly), _moments(self.shape)
        return (middle + (points - points.mean(axis=0)) * deviation / np.maximum(points.std(axis=0), 1e-12)) * self.size

    def in_halo(self, evenly: Array) -> Array:
        angles = 2 * np.pi * evenly[:, 1]
        return self.halo / 2 * np.sqrt(evenly[:, :1]) * np.column_stack([np.cos(angles), np.sin(angles)])

    def offsets(self, evenly: Array) -> Array:
        """Of photons of equal weight, from the core and the halo."""
        outside = evenly[:, 0] < self.off_focus
        found = np.empty_like(evenly)
        if not outside.all():
            found[~outside] = self.core((evenly[~outside] - (self.off_focus, 0)) / (1 - self.off_focus, 1))
        found[outside] = self.in_halo(evenly[outside] / (self.off_focus or 1, 1))
        return found


def _through(picture: Array, evenly: Array) -> Array:
    """The inverse of a picture's distribution (up, right), over the square from −½ to ½."""

    def inverse(weights: Array, shares: Array) -> Array:
        return np.interp(shares * weights.sum(), np.append(0, weights.cumsum()), np.arange(len(weights) + 1))

    right, up = inverse(picture.sum(axis=0), evenly[:, 0].clip(1e-9, 1 - 1e-9)), np.empty(len(evenly))
    for column in np.unique(columns := right.astype(int)):
        up[columns == column] = inverse(picture[:, column], evenly[columns == column, 1])
    return np.column_stack([right, up]) / picture.shape[::-1] - 0.5


def _moments(picture: Array) -> Array:
    """The means, then the deviations, along right and up."""
    found = []
    for weights in picture.sum(axis=0), picture.sum(axis=1):
        places = (np.arange(len(weights)) + 0.5) / len(weights) - 0.5
        middle = np.average(places, weights=weights)
        found.append((middle, np.sqrt(np.average((places - middle) ** 2, weights=weights) + len(weights) ** -2 / 12)))
    return np.transpose(found)
