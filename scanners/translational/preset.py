"""The translational scanner: the paper's ideal experiment, and an instrument that could be built."""

import math

import numpy as np

import twin
from scanners.translational.arcs import energy_of_radius
from scanners.translational.model import DoubleArcs
from twin import kit

_ACTIVITY = 1e11  # Bq of Cs-137
_PHOTONS_PER_DECAY = 0.75  # 0.851 at 662 keV, of which the lead filter passes 88%
_SPEED = 1 / 6  # mm/s
_SLICE = 10.0  # mm: the fan's thickness at the middle of the image


@kit.sample("derenzo", {"pixels": 96, "gap": 20.0, "phantom.size": 96.0})
def translational_compton(
    physical: bool = False,
    pixels: int | None = None,
    spacing: float | None = None,
    gap: float | None = None,
    travel: float | None = None,
    step: float | None = None,
    largest_radius: float | None = None,
    radius_step: float = 1.0,
    rotated_scan: bool = False,
) -> twin.Scanner:
    """A source and a detector that move together past one side of the object, and see its Compton backscatter.

    physical: a Cs-137 source and a germanium detector with full physics, in place of the paper's bare arc integrals.
        The source has 100 GBq, and the pair moves 10 mm a minute, so a longer step gets more photons.
    pixels: across the image; 256 of 1 mm, or 48 of 2 mm if physical.
    spacing: between the source's and the detector's lines, in mm; 2, or 300.
    gap: from the detector's line to the image, the paper's δ; 51, or 10.
    travel, step: the pair goes from −travel to travel; 3 image widths in steps of 1, or 1.5 in steps of 4.
    largest_radius, radius_step: of the ideal experiment's arcs, which set its energy bins; 3 image widths.
    rotated_scan: scan again with the object turned by 90°.

    Examples:
        >>> import scanners
        >>> scanners.translational_compton(pixels=32).default_grid.shape
        (32, 32)
    """
    pixel, across = (2.0, 48) if physical else (1.0, 256)
    grid = twin.Grid(shape=(across if pixels is None else pixels,) * 2, spacing=pixel)
    width = grid.shape[0] * pixel
    usual = (300.0, 10.0, 1.5 * width, 4.0) if physical else (2.0, 51.0, 3 * width, 1.0)
    spacing, gap, travel, step = (
        each if given is None else given for given, each in zip((spacing, gap, travel, step), usual, strict=True)
    )
    if min(spacing, gap, travel, step, radius_step) <= 0:
        raise twin.SettingError("The spacing, gap, travel and steps of translational_compton must be more than 0 mm.")
    if physical and (largest_radius is not None or radius_step != 1):
        raise twin.SettingError(
            "The radii belong to the ideal experiment. With physical=True, set the response's bins."
        )
    line, opening = width / 2 + gap, 2 * math.atan((travel + width / 2) / (gap + spacing))
    size: float | tuple[float, float]
    if physical:
        spectrum, size = twin.Spectrum.isotope("Cs-137", filters={"Pb": 1.0}), (24.0, 8.0)
        response = twin.response("germanium", edges=(176, 266), bins=60, **{"sensor.thickness": 20})
        thickness, seconds = _SLICE / (line + spacing), step / _SPEED
        photons = _ACTIVITY * _PHOTONS_PER_DECAY * seconds * opening * thickness / (4 * math.pi)
    else:
        spectrum, size = twin.Spectrum.line(661.657), 1e-3
        thickness, seconds, photons = math.radians(1), None, 4e8
        largest = 3 * width if largest_radius is None else largest_radius
        radii = np.arange(largest + radius_step / 2, spacing / 2, -radius_step)
        response = twin.BinnedCounter(edges=tuple(energy_of_radius(radii, spacing / 2, 661.657)))
    source = twin.Source(
        spectrum=spectrum,
        position=(0, line + spacing, 0),
        collimator=twin.FanBeam(opening_deg=math.degrees(opening), thickness_deg=math.degrees(thickness)),
        photons=photons,
    )
    detector = twin.Detector(layout=twin.Panel(center=(0, line, 0), shape=(1, 1), pitch=size), response=response)
    belt = twin.Belt(steps=2 * round(travel / step) + 1, step=step, direction=(1, 0, 0), dim="position")
    return twin.Scanner(
        name="translational_compton",
        sources=(source,),
        detectors=(detector,),
        motion=(twin.Rotation(views=2, arc_deg=180), belt) if rotated_scan else belt,
        exposure_time=seconds,
        grid=grid,
        model=twin.ComptonScatter(bins=None) if physical else DoubleArcs(),
        method="one_sided" if physical else "tv",
        options={"iterations": 20 if physical else 100},
    )
