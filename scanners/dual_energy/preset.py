"""The dual-energy CT scanner. The voltages, rays and grid are the paper's; distances, filters and dose are ours."""

import math
from typing import Any, Literal

import twin
from twin.kit import convert, sample

Geometry = Literal["parallel", "fan", "cone"]
Detection = Literal["integrating", "sandwich", "counting"]

_FIELD = 512 * 0.928  # mm across
_SLICE = 1.5  # mm thick
_TO_AXIS, _TO_DETECTOR = 675.0, 1200.0  # mm from the source
_FILTERS = {"Al": 4.0, "Cu": 0.15}
_CHARGES = {95: 400.0, 130: 200.0}  # mAs in a whole scan, by voltage: about equal signals behind a bag


@sample("luggage", {"views": 180, "columns": 256, "phantom.seed": 1})
def dual_energy_ct(
    geometry: Geometry = "parallel",
    detector: Detection = "integrating",
    views: int = 720,
    columns: int = 1024,
    rows: int | None = None,
    pixels: int | None = None,
) -> twin.Scanner:
    """Dual-energy luggage CT: 95 and 130 kVp, 720 × 1024 rays, 512² pixels of 0.928 mm.

    geometry: "parallel", "fan" (a curved row) or "cone" (a flat panel).
    detector: "integrating" scans at both voltages; "sandwich" and "counting" (five bins) scan once, at 130 kVp.
    views, columns, rows, pixels: the sampling. The field of view and the dose stay as they are. There is one row, or 16
        in a cone beam, and half as many pixels across the image as columns.

    Examples:
        >>> import phantoms, scanners
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> dict(scan.counts["panel"].sizes)
        {'source': 2, 'view': 24, 'row': 1, 'column': 32}
    """
    geometry, detector = convert(geometry, Geometry), convert(detector, Detection)
    rotation = twin.Rotation(views=views, arc_deg=180 if geometry == "parallel" else 360)
    rows, columns = convert(((16 if geometry == "cone" else 1) if rows is None else rows, columns), tuple[int, int])
    if min(rows, columns) < 1:
        raise twin.SettingError(f"dual_energy_ct needs one or more rows and columns, not {rows} × {columns}.")
    collimator, layout = _beam_and_pixels(geometry, rows, columns)
    charges = (
        {"low": (95, _CHARGES[95]), "high": (130, _CHARGES[130])}
        if detector == "integrating"
        else {"tube": (130, 350.0)}
    )
    sources = tuple(
        twin.Source(
            name=name,
            spectrum=twin.Spectrum.tube(kvp, filters=_FILTERS),
            position=(0, -_TO_AXIS, 0),
            collimator=collimator,
            mas=charge / views,
            focal_spot=0.8,
        )
        for name, (kvp, charge) in charges.items()
    )
    across = twin.Grid(shape=(pixels or max(columns // 2, 1),) * 2, spacing=1).shape[0]
    spacing = _FIELD / across
    return twin.Scanner(
        name="dual_energy_ct",
        sources=sources,
        detectors=(twin.Detector(name="panel", layout=layout, response=_response(detector)),),
        motion=rotation,
        exposure_time=1.0 / views,  # a second for each turn
        grid=twin.Grid(shape=(across, across), spacing=spacing)
        if rows == 1
        else twin.Grid(shape=(rows, across, across), spacing=(_SLICE, spacing, spacing)),
        method="spde",
    )


def _beam_and_pixels(geometry: Geometry, rows: int, columns: int) -> tuple[Any, Any]:
    center, shape = (0, _TO_DETECTOR - _TO_AXIS, 0), (rows, columns)
    if geometry == "parallel":
        beam = twin.ParallelBeam(width=_FIELD + 2, height=rows * _SLICE + 2)  # the margin holds the penumbra
        return beam, twin.Panel(center=center, shape=shape, pitch=(_SLICE, _FIELD / columns))
    half_fan, row = math.asin(_FIELD / 2 / _TO_AXIS), _SLICE * _TO_DETECTOR / _TO_AXIS
    opening, thickness = (
        math.degrees(2 * half_fan) + 0.2,
        math.degrees(2 * math.atan((rows * row + 2) / 2 / _TO_DETECTOR)),
    )
    if geometry == "fan":
        pitch = row, 2 * half_fan * _TO_DETECTOR / columns
        arc = twin.Arc(focus=(0, -_TO_AXIS, 0), radius=_TO_DETECTOR, shape=shape, pitch=pitch)
        return twin.FanBeam(opening_deg=opening, thickness_deg=thickness), arc
    panel = twin.Panel(center=center, shape=shape, pitch=(row, 2 * math.tan(half_fan) * _TO_DETECTOR / columns))
    return twin.RectangularBeam(width_deg=opening, height_deg=thickness), panel


def _response(detector: Detection) -> Any:
    if detector != "counting":
        return twin.response("sandwich" if detector == "sandwich" else "cdwo4")
    sensor = twin.Sensor(material=twin.Material("CdTe"), thickness=3.0)
    return twin.BinnedCounter(edges=(20, 45, 60, 75, 95, 140), sensor=sensor, resolution=6.0)
