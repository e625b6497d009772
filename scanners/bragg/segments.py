"""A method for objects that are ellipses or rectangles in each slice."""

import twin
from scanners.bragg.by_object import ObjectByObject
from scanners.bragg.ellipses import fitted_bodies
from scanners.bragg.shadows import Body, Shadows, Slice

_SCATTER = 0.03  # of a typical reading. So few numbers need no faint rays, so the floor can be generous.


class Segments(ObjectByObject):
    """Ellipses and rectangles, fitted to the transmission row, each with a profile and a name.

    They give the attenuation of every broken ray, and so a linear model of each object's profile. For objects of other
    shapes use `Outlines`.

    Examples:
        >>> import phantoms, scanners.bragg, twin
        >>> scanner = scanners.bragg_scatter(sources=5, columns=60).with_changes({"model.q_count": 40})
        >>> ball = phantoms.parcel(materials=("graphite",), centers=(0.0,), clutter=0)
        >>> scan = scanner.acquire(ball, twin.Analytic(scatter_points=256), seed=0)
        >>> "q" in scanners.bragg.Segments(points=64, iterations=1).reconstruct(scan).maps["scatter"].dims
        True
    """

    widest: float = twin.setting(
        default=60.0, doc="A wider body is clutter, with a coarse profile.", unit="mm", above=0
    )

    def _bodies(self, shadows: Shadows, step: int) -> list[Body]:
        return [*fitted_bodies(Slice(shadows, step, _SCATTER), self.most_bodies)]

    def _is_clutter(self, body: Body) -> bool:
        return bool(body.box[1, 0] - body.box[0, 0] > self.widest)
