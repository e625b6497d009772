"""The limited-view testbed. The distances to the detectors, the slit, the filter and the dose are ours."""

import math

import twin
from twin.kit import convert, sample

_SETS = {3: (90.0, 45.0, -22.5), 4: (90.0, 45.0, 0.0, -22.5), 6: (90.0, 67.5, 45.0, 22.5, 0.0, -22.5)}
_RADIUS, _PITCH = 762.0, 0.8
_CURRENT = 2.0  # mA
_LONG, _SHORT = 1152, 640  # pixels in the arms of the L, which meet in a corner


@sample(
    "three_targets",
    {
        "sources": 4,
        "motion.steps": 35,
        "motion.step_deg": 0.7,
        "detectors.layout.groups": 16,
        "detectors.response.bins": 8,
        "grid.shape": (30, 40),
        "grid.spacing": 8.0,
        "engine.scatter_points": 64,
    },
)
def limited_view_compton(sources: int | tuple[float, ...] = 6, grouped: bool = True, mas: float = 2.0) -> twin.Scanner:
    """A swept 160 kVp pencil from a few positions, and an L of energy-resolving pixels that see scatter too.

    sources: 3, 4 or 6 for the paper's sets, or any angles in degrees: 0 faces the long arm, and 90 the short one.
    grouped: read the 1792 pixels as 200 groups, as the paper does for scatter.
    mas: the tube's charge for each beam.

    Examples:
        >>> import scanners
        >>> scanner = scanners.limited_view_compton(sources=3)
        >>> len(scanner.sources), scanner.method
        (3, 'joint')
    """
    chosen = convert(sources, int | tuple[float, ...])
    if isinstance(chosen, int) and chosen not in _SETS:
        raise twin.SettingError(f"The paper has sets of 3, 4 and 6 sources, not {chosen}. Give any others as angles.")
    tubes = tuple(
        twin.Source(
            name=f"{angle:g}".replace(".", "_") + "deg",
            spectrum=twin.Spectrum.tube(160, filters={"Al": 1.9}),
            position=(-_RADIUS * math.sin(math.radians(angle)), -_RADIUS * math.cos(math.radians(angle)), 0),
            collimator=twin.PencilBeam(diameter=1.5),
            mas=mas,
        )
        for angle in (_SETS[chosen] if isinstance(chosen, int) else chosen)
    )
    arms = {
        "long": twin.Panel(
            center=(0, _SHORT * _PITCH / 2, 0), shape=(1, _LONG), pitch=_PITCH, groups=128 if grouped else None
        ),
        "short": twin.Panel(
            center=(_LONG * _PITCH / 2, 0, 0), shape=(1, _SHORT), pitch=_PITCH, groups=72 if grouped else None
        ),
    }
    slit, response = twin.Slit(width=2.0, distance=20.0), twin.response("me100")
    return twin.Scanner(
        name="limited_view_compton",
        sources=tubes,
        detectors=tuple(
            twin.Detector(name=name, layout=arm, response=response, collimator=slit) for name, arm in arms.items()
        ),
        motion=twin.Sweep(steps=141, step_deg=0.4),
        exposure_time=mas / _CURRENT,
        grid=twin.Grid(shape=(100, 150), spacing=4.0),
        model=twin.ComptonScatter(),
        method="joint",
    )
