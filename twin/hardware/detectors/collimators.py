"""Collimators in front of a detector. They absorb, and do not scatter."""

from abc import abstractmethod
from typing import Literal, NamedTuple

import numpy as np

from twin.base import frames
from twin.base.arrays import Array
from twin.base.component import Component, setting
from twin.base.given import Named, Numeric
from twin.base.promises import public
from twin.hardware.detectors._acceptance import LEAKY, OPAQUE
from twin.hardware.detectors.layouts import PixelLayout
from twin.physics.materials import Material

Between = Literal["columns", "rows", "both"]


@public("leaky opaque")
class Plates(NamedTuple):
    """One family of parallel plates, averaged over a pixel. Build it with `opaque` or `leaky`.

    A `DetectorCollimator` returns them from its `plates`.

    Examples:
        >>> from twin import kit
        >>> slats = kit.Plates.opaque(clear=0.0, closed=0.1, share=0.8)  # tangents of the angle, and the open share
        >>> septa = kit.Plates.leaky(gap=1.0, thickness=0.1, height=20.0)  # mm
        >>> isinstance(septa, kit.Plates)
        True
    """

    numbers: tuple[float, float, float, float]  # as `_acceptance` reads them

    @classmethod
    def opaque(cls, clear: float, closed: float, share: float = 1.0) -> "Plates":
        """They pass `share` of the photons up to the tangent `clear`, and then linearly less, to none at `closed`."""
        return cls((OPAQUE, clear, closed, share))

    @classmethod
    def leaky(cls, gap: float, thickness: float, height: float) -> "Plates":
        """Septa of these sizes in mm, which attenuate by the collimator's `wall_attenuation`."""
        return cls((LEAKY, gap, thickness, height))


@public("axes plates sight_lines wall_attenuation")
class DetectorCollimator(Component):
    """Plates that limit the directions from which a pixel is seen.

    A new kind writes `plates` and `sight_lines`. Both engines and all models then follow it.

    Examples:
        >>> import numpy as np, twin
        >>> from twin import kit
        >>> class Louvre(kit.DetectorCollimator):
        ...     def plates(self, layout):
        ...         return None, kit.Plates.opaque(clear=0.0, closed=0.1, share=0.8)
        ...     def sight_lines(self, layout):
        ...         return layout.pixels.normals
        >>> pixel = twin.Panel(center=(0, 500, 0), shape=(1, 1), pitch=2.0)
        >>> chain = twin.Detector(layout=pixel, collimator=Louvre()).chain
        >>> chain.acceptance(np.array([0]), np.array([[0.0, -1, 0]]), np.array([60.0])).round(2).tolist()  # head-on
        [[0.8]]
    """

    @abstractmethod
    def plates(self, layout: PixelLayout) -> tuple[Plates | None, Plates | None]:
        """The family between the columns, and the one between the rows. None leaves that direction open."""

    @abstractmethod
    def sight_lines(self, layout: PixelLayout) -> Array:
        """For each pixel, a vector towards what it looks at."""

    def wall_attenuation(self, energies: Array) -> Array:
        """The plates' attenuation coefficient; only leaky septa use it."""
        return np.ones(len(energies))

    def axes(self, layout: PixelLayout) -> Array:
        pixels, sight = layout.pixels, self.sight_lines(layout)
        if ((sight * pixels.normals).sum(axis=1) <= 0).any():
            self._refuse("it looks behind the detector's face. Put its focus in front.")
        families = []
        for edge in pixels.upward, pixels.across:  # plates between columns run along the pixels' height
            normal = frames.direction(np.cross(edge, sight), "A collimator's line of sight")
            families.append(np.stack([frames.direction(np.cross(normal, edge), "A pixel's edge"), normal], axis=1))
        return np.stack(families, axis=1)


class AntiScatterGrid(DetectorCollimator):
    """Many thin septa, as in an anti-scatter grid or a Soller collimator. They are averaged over each pixel.

    It passes photons from straight ahead, or from its `focus`, and fewer the more they slant.

    Examples:
        >>> import twin
        >>> septa = twin.AntiScatterGrid(height=20, gap=1, thickness=0.1, material="W", focus=(0, -500, 0))
        >>> row = twin.Panel(center=(0, 500, 0), shape=(1, 64), pitch=2.0)
        >>> detector = twin.Detector(layout=row, collimator=septa)
        >>> septa.height / septa.gap  # the grid ratio
        20.0
    """

    height: float = setting(doc="Depth of the septa along the beam.", unit="mm", above=0)
    gap: float = setting(doc="Clear width between septa. The grid ratio is height/gap.", unit="mm", above=0)
    thickness: float = setting(default=0.0, doc="Thickness of a septum.", unit="mm", least=0)
    material: Named[Material | None] = setting(
        default=None, doc="What the septa are made of; without one they are opaque."
    )
    between: Between = setting(default="columns", doc="Which pixels the septa separate.")
    focus: Numeric[np.ndarray | None] = setting(
        default=None,
        doc="The point that the septa aim at, or one for each pixel; by default, straight ahead.",
        unit="mm",
    )

    def _check(self) -> None:
        if self.material is not None and self.thickness * self.material.density == 0:
            self._refuse("septa of a material need a thickness and a density. Leave material= out for opaque ones.")

    def plates(self, layout: PixelLayout) -> tuple[Plates | None, Plates | None]:
        family = Plates.leaky(self.gap, self.thickness, self.height)
        if self.material is None:
            family = Plates.opaque(0.0, self.gap / self.height, self.gap / (self.gap + self.thickness))
        return None if self.between == "rows" else family, None if self.between == "columns" else family

    def sight_lines(self, layout: PixelLayout) -> Array:
        if self.focus is None:
            return layout.pixels.normals
        try:
            return np.broadcast_to(self.focus, (*layout.pixel_shape, 3)).reshape(-1, 3) - layout.pixels.centers
        except ValueError:
            self._refuse(f"focus must have the shape (3,) or {(*layout.pixel_shape, 3)}, not {self.focus.shape}.")

    def wall_attenuation(self, energies: Array) -> Array:
        return super().wall_attenuation(energies) if self.material is None else self.material.attenuation(energies)


class Slit(DetectorCollimator):
    """Opaque jaws in front of each row, which keep out scatter from outside the row's plane.

    Examples:
        >>> import twin
        >>> row = twin.Panel(center=(0, 500, 0), shape=(1, 64), pitch=2.0)
        >>> detector = twin.Detector(layout=row, collimator=twin.Slit(width=2, distance=50))
        >>> detector.collimator.width
        2.0
    """

    width: float = setting(doc="The opening between the jaws.", unit="mm", above=0)
    distance: float = setting(doc="How far the jaws are in front of the pixels.", unit="mm", above=0)

    def plates(self, layout: PixelLayout) -> tuple[None, Plates]:
        height = float(np.linalg.norm(layout.pixels.upward[0]))
        flat, full = abs(self.width - height) / (2 * self.distance), (self.width + height) / (2 * self.distance)
        return None, Plates.opaque(flat, full, min(1.0, self.width / height))

    def sight_lines(self, layout: PixelLayout) -> Array:
        return layout.pixels.normals
