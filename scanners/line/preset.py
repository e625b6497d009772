"""The cabin-baggage line scanner. Its figures are typical of the kind, and not a maker's."""

import math

import twin
from twin.kit import convert, sample

_WIDTH, _HEIGHT = 620.0, 420.0  # mm: the tunnel, whose middle is the z axis
_RIGHT, _TOP = _WIDTH / 2 + 20, _HEIGHT / 2 + 20  # mm: the faces of the L's arms
_TUBES = {"bottom": (-_RIGHT, -690.0), "side": (-910.0, -_TOP)}  # (x, y) in mm
_APART = 100.0  # mm between the views' planes
_LINE_TIME = 0.004  # s
_SPOT = 0.8  # mm


@sample("luggage", {"pitch": 3.2, "speed": 400.0, "phantom.seed": 1})
def line_scanner(
    views: int = 2,
    kvp: float = 160.0,
    current: float = 1.0,
    pitch: float = 1.6,
    speed: float = 200.0,
    length: float = 700.0,
) -> twin.Scanner:
    """A cabin-baggage line scanner: a tunnel of 620 × 420 mm, 160 kVp fans, and sandwich arrays in an L.

    views: 1 looks up through the belt. 2 adds a view from the side, which fires at the same time.
    kvp, current: each tube's voltage in kV and current in mA.
    pitch: of the square pixels, in mm.
    speed: of the belt, in mm/s. A line takes 4 ms at any speed.
    length: the stretch of the belt that every view sees, in mm. Its middle is z = 0.

    Examples:
        >>> import phantoms, scanners
        >>> scanner = scanners.line_scanner(views=1, pitch=12.8, speed=1600, length=100)
        >>> [view] = scanner.acquire(phantoms.water_cylinder(), seed=0).radiographs().values()
        >>> view["transmission"].dims
        ('along', 'across')
    """
    if convert(views, int) not in (1, 2):
        raise twin.SettingError(f"line_scanner has 1 or 2 views, not {views}.")
    for name, value in {"current": current, "pitch": pitch, "speed": speed, "length": length}.items():
        if not convert(value, float) > 0:
            raise twin.SettingError(f"line_scanner's {name} must be above 0, not {value}.")
    names = list(_TUBES)[: int(views)]
    spread = _APART * (len(names) - 1)
    planes = {name: index * _APART - spread / 2 for index, name in enumerate(names)}
    belt = twin.Belt(steps=math.ceil((length + spread) / (speed * _LINE_TIME)), speed=speed)
    return twin.Scanner(
        name="line_scanner",
        sources=tuple(_tube(name, z, kvp, current, pitch) for name, z in planes.items()),
        detectors=tuple(arm for name, z in planes.items() for arm in _arms(name, z, pitch)),
        motion=(belt, twin.SimultaneousSources()) if len(names) > 1 else belt,
        exposure_time=_LINE_TIME,
    )


def _tube(name: str, z: float, kvp: float, current: float, pitch: float) -> twin.Source:
    """Its fan spans the L from end to end, and is thick enough to light the whole of the nearest pixel."""
    x, y = _TUBES[name]
    ends = (-_RIGHT - x, _TOP - y), (_RIGHT - x, -_TOP - y)
    first, last = (math.atan2(up, across) for across, up in ends)
    nearest, middle = min(math.hypot(*end) for end in ends), (first + last) / 2
    return twin.Source(
        name=name,
        spectrum=twin.Spectrum.tube(kvp, filters={"Al": 3.0}),
        position=(x, y, z),
        direction=(math.cos(middle), math.sin(middle), 0),
        collimator=twin.FanBeam(
            opening_deg=math.degrees(first - last) + 0.2, thickness_deg=math.degrees((pitch + _SPOT) / nearest)
        ),
        mas=current * _LINE_TIME,
        focal_spot=_SPOT,
    )


def _arms(name: str, z: float, pitch: float) -> list[twin.Detector]:
    """Whole pixels, counted from the corner."""
    roof, wall = (max(int(2 * half / pitch), 1) for half in (_RIGHT, _TOP))
    arms = {
        "roof": (roof, (_RIGHT - roof * pitch / 2, _TOP, z), (0, -1, 0)),
        "wall": (wall, (_RIGHT, _TOP - wall * pitch / 2, z), (-1, 0, 0)),
    }
    return [
        twin.Detector(
            name=f"{name}_{arm}",
            layout=twin.Panel(center=center, normal=normal, shape=(1, columns), pitch=pitch, fill=0.9),
            response=twin.response("sandwich"),
        )
        for arm, (columns, center, normal) in arms.items()
    ]
