"""Source collimators: ideal apertures that pass or stop a photon.

A collimator is only a list of convex openings, in the source's frame (right, up, forward). Both engines and the system
matrix work from that list, so a new shape needs no kernel.
"""

from abc import abstractmethod
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np

from twin.base.arrays import Array, unit
from twin.base.component import Component, setting
from twin.base.promises import public

# A circle is a polygon of equal area. With this many sides its radius is right to 0.02%.
_SIDES = 128
_AROUND = (np.arange(_SIDES) + 0.5) * 2 * np.pi / _SIDES
_UNIT_DISC = np.stack([np.cos(_AROUND), np.sin(_AROUND)], axis=1) / np.sqrt(np.sinc(2 / _SIDES))
_UNIT_SQUARE = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])


def triangle_sizes(corners: Array, *, parallel: bool) -> Array:
    """The solid angles between unit vectors (n, 3, 3); for a parallel beam, the areas between points."""
    a, b, c = corners.transpose(1, 0, 2)
    if parallel:
        return np.abs(np.cross(b - a, c - a)[:, 2]) / 2
    volume = np.abs((a * np.cross(b - a, c - a)).sum(axis=1))
    return 2 * np.arctan2(volume, 1 + (a * b + b * c + c * a).sum(axis=1))  # Van Oosterom and Strackee


@public("openings parallel size")
class Collimator(Component):
    """The base of beam shapes, such as `FanBeam`. A new one writes `openings`: the polygons that photons pass.

    Examples:
        >>> import numpy as np, twin
        >>> class Wedge(twin.Collimator):
        ...     def openings(self):
        ...         return [np.array([(-0.01, 0, 1), (0.01, 0, 1), (0, 0.01, 1)])]
        >>> round(Wedge().size, 6)  # sr
        0.0001
    """

    parallel: ClassVar[bool] = False

    @abstractmethod
    def openings(self) -> list[Array]:
        """Convex polygons that do not overlap, each (corners, 3) and anticlockwise in (right, up).

        Corners are directions from the focal spot; for a parallel beam they are points (right, up, 0) in mm.
        """

    @cached_property
    def triangles(self) -> tuple[Array, Array]:
        """The openings as triangles (n, 3, 3), and the solid angle of each (its area, for a parallel beam)."""
        corners = np.array(
            [(shape.mean(axis=0), shape[k - 1], shape[k]) for shape in self.openings() for k in range(len(shape))],
            float,
        )
        corners = corners if self.parallel else unit(corners)
        sizes = triangle_sizes(corners, parallel=self.parallel)
        kept = sizes > 1e-12 * sizes.max()
        return corners[kept], sizes[kept]

    def spread(self, count: int) -> tuple[Array, Array]:
        """Points or unit directions that cover the beam evenly, and the share of its photons that each stands for."""
        corners, sizes = self.triangles
        place = np.interp(
            (np.arange(count) + 0.5) / count, np.cumsum([0, *sizes]) / sizes.sum(), np.arange(len(sizes) + 1)
        )
        which = np.minimum(place.astype(int), len(sizes) - 1)
        root, along = np.sqrt((np.arange(count) * 0.4142135623730951 + 0.5) % 1), place - which
        points = np.einsum("nc,ncx->nx", np.column_stack([1 - root, root * along, root * (1 - along)]), corners[which])
        if self.parallel:
            return points, np.full(count, 1 / count)
        # The points are even on flat triangles, and the photons in solid angle.
        first, second, third = corners.transpose(1, 0, 2)
        volumes = np.abs((first * np.cross(second - first, third - first)).sum(axis=1))
        shares = (volumes / sizes)[which] / np.linalg.norm(points, axis=1) ** 3
        return unit(points), shares / shares.sum()

    @property
    def size(self) -> float:
        """The beam's solid angle in sr; for a parallel beam, its cross section in mm²."""
        return float(self.triangles[1].sum())


class _Parallel(Collimator):
    parallel: ClassVar[bool] = True

    distance: float | None = setting(
        default=None,
        doc="The beam has the fluence that the tube gives this far away; by default, as far as the origin.",
        unit="mm",
        above=0,
    )


class PencilBeam(_Parallel):
    """A round beam that does not spread. For one that does, use a narrow ConeBeam.

    Examples:
        >>> import twin
        >>> round(twin.PencilBeam(diameter=2).size, 2)  # mm²
        3.14
    """

    diameter: float = setting(doc="Beam diameter.", unit="mm", above=0)

    def openings(self) -> list[Array]:
        return [_at_depth(_UNIT_DISC * self.diameter / 2, 0)]


class ParallelBeam(_Parallel):
    """A rectangular beam of parallel rays, as from a synchrotron or after rebinning.

    Examples:
        >>> import twin
        >>> twin.ParallelBeam(width=200, height=2).size  # mm²
        400.0
    """

    width: float = setting(doc="Extent across the imaging plane.", unit="mm", above=0)
    height: float = setting(doc="Extent along the source's up direction.", unit="mm", above=0)

    def openings(self) -> list[Array]:
        return [_at_depth(_UNIT_SQUARE * (self.width, self.height), 0)]


class RectangularBeam(Collimator):
    """A beam in the shape of a pyramid, as four flat jaws make. It suits a flat panel.

    Examples:
        >>> import twin
        >>> round(twin.RectangularBeam(width_deg=20, height_deg=10).size, 4)  # sr
        0.0605
    """

    width_deg: float = setting(doc="Full angle between the left and right jaws.", above=0, most=170)
    height_deg: float = setting(doc="Full angle between the upper and lower jaws.", above=0, most=170)

    def openings(self) -> list[Array]:
        return [_at_depth(_UNIT_SQUARE * 2 * np.tan(np.radians([self.width_deg, self.height_deg]) / 2), 1)]


class FanBeam(Collimator):
    """A fan that is equally thick, in angle, across its whole opening.

    Examples:
        >>> import twin
        >>> round(twin.FanBeam(opening_deg=30, thickness_deg=0.5).size, 5)  # sr
        0.00457
    """

    opening_deg: float = setting(doc="Full angle in the fan's plane.", above=0, most=360)
    thickness_deg: float = setting(doc="Full angle across that plane.", above=0, most=90)

    def openings(self) -> list[Array]:
        edges = np.radians(np.linspace(-0.5, 0.5, int(np.ceil(self.opening_deg / 2)) + 1) * self.opening_deg)
        rise = np.tan(np.radians(self.thickness_deg / 2)) * np.sinc((edges[1] - edges[0]) / np.pi) ** 0.5
        return [
            np.array(
                [(np.sin(a), up, np.cos(a)) for a, up in ((left, -rise), (right, -rise), (right, rise), (left, rise))]
            )
            for left, right in pairwise(edges)
        ]


class ConeBeam(Collimator):
    """A round cone. An opening of 360° is a bare, isotropic source.

    Examples:
        >>> import twin
        >>> round(twin.ConeBeam(opening_deg=360).size, 2)  # 4π sr
        12.57
    """

    opening_deg: float = setting(doc="Full angle of the cone.", above=0, most=360)

    def openings(self) -> list[Array]:
        half = np.radians(self.opening_deg / 2)
        if self.opening_deg <= 90:
            return [_at_depth(_UNIT_DISC * np.tan(half), 1)]
        polar = np.linspace(0, half, int(np.ceil(self.opening_deg / 90)) + 1)
        rings = [_at_depth(unit(_UNIT_DISC) * np.sin(angle), np.cos(angle)) for angle in polar]
        quadrangles = [
            np.array([inner[k - 1], outer[k - 1], outer[k], inner[k]])
            for inner, outer in pairwise(rings[1:])
            for k in range(_SIDES)
        ]
        return [rings[1], *quadrangles]


def _at_depth(outline: Array, depth: float) -> Array:
    return np.column_stack([outline, np.full(len(outline), depth)])
