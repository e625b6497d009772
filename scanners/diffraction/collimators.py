"""The two collimators of the multiple inverse fan-beam layout."""

import math
from itertools import combinations

import numpy as np

import twin
from twin.kit import Array, PixelLayout, Plates

_CORNERS = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])


class PencilFan(twin.Collimator):
    """A plate with rectangular holes, which cuts a source into a fan of pencil beams."""

    holes: tuple[tuple[float, float], ...] = twin.setting(doc="Each hole's middle, to the right and up.", unit="mm")
    width: float = twin.setting(doc="Of a hole, across the fan.", unit="mm", above=0)
    height: float = twin.setting(doc="Of a hole, along the belt.", unit="mm", above=0)
    distance: float = twin.setting(doc="From the focal spot to the plate.", unit="mm", above=0)

    def _check(self) -> None:
        if not self.holes:
            self._refuse("needs at least one hole.")
        for one, other in combinations(self.holes, 2):
            if (np.abs(np.subtract(one, other)) < (self.width, self.height)).all():
                self._refuse(f"the holes at {one} and {other} overlap. Make them smaller, or move them apart.")

    def openings(self) -> list[Array]:
        outlines = [(hole + _CORNERS * (self.width, self.height)) / self.distance for hole in self.holes]
        return [np.column_stack([outline, np.ones(4)]) for outline in outlines]


class DepthCollimator(twin.AntiScatterGrid):
    """Fine septa between the rows, which pick a depth along the beams, and side walls that pass the inverse fan."""

    fan_deg: float = twin.setting(doc="Full angle that the side walls leave open.", above=0, most=170)

    def _check(self) -> None:
        super()._check()
        if self.between != "rows":
            self._refuse("its septa pick a depth, so they lie between='rows'.")

    def plates(self, layout: PixelLayout) -> tuple[Plates, Plates | None]:
        reach = math.tan(math.radians(self.fan_deg / 2))
        walls = Plates.opaque(reach, 1.1 * reach)  # their shadow takes a tenth more to cross a pixel
        return walls, super().plates(layout)[1]
