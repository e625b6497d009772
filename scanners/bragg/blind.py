"""The Venetian-blind collimator."""

import numpy as np

import twin
from twin.kit import Array, DetectorCollimator, PixelLayout, Plates


class VenetianBlind(DetectorCollimator):
    """Opaque, parallel slats along x, tilted towards the plane z = 0. Each row of pixels sees one line in that plane.

    A row at the height Φ(y) = slope · (its own y − y) looks at the line y. It accepts a triangle of angles, whose
    half-width has the tangent gap/depth.

    Examples:
        >>> import scanners.bragg
        >>> scanner = scanners.bragg_scatter(sources=3, columns=40)
        >>> narrower = scanner.with_changes({"detectors.scatter.collimator.gap": 0.1})
        >>> isinstance(narrower.detector("scatter").collimator, scanners.bragg.VenetianBlind)
        True
    """

    slope: float = twin.setting(default=75 / 820, doc="The slats' rise in z for each mm along y.", above=0, most=10)
    gap: float = twin.setting(default=0.1, doc="Clear width between slats.", unit="mm", above=0)
    depth: float = twin.setting(default=100.0, doc="Length of the slats along the line of sight.", unit="mm", above=0)
    thickness: float = twin.setting(default=0.0, doc="Thickness of a slat.", unit="mm", least=0)

    def _check(self) -> None:
        if self.acceptance >= self.slope:
            self._refuse("gap/depth must be less than the slope, or a row sees the source. Use deeper slats.")

    @property
    def acceptance(self) -> float:
        """The tangent of the angle at which the slats close."""
        return self.gap / self.depth

    @property
    def open_share(self) -> float:
        return self.gap / (self.gap + self.thickness)

    def plates(self, layout: PixelLayout) -> tuple[None, Plates]:
        return None, Plates.opaque(0.0, self.acceptance, self.open_share)

    def sight_lines(self, layout: PixelLayout) -> Array:
        return np.tile((0.0, -1.0, -self.slope), (layout.count, 1))

    def axes(self, layout: PixelLayout) -> Array:
        if np.abs(layout.pixels.across[:, 1:]).max() > 1e-9:
            self._refuse("its slats run along x, and so must the detector's rows. Use a Panel that faces −y.")
        return super().axes(layout)

    def height(self, line: float, detector_y: float) -> float:
        """Φ: the z of the row that looks at the line y."""
        return self.slope * (detector_y - line)

    def lines(self, heights: Array, detector_y: float) -> Array:
        """Φ⁻¹: the y that rows at these z look at."""
        return detector_y - heights / self.slope
