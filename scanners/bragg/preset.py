"""The portal of Webber and Miller's section 3.1. The pixels' height, the slats and the transmission row are ours."""

import math
from typing import Any

import numpy as np

import twin
from scanners.bragg.blind import VenetianBlind
from scanners.bragg.model import BraggModel
from twin.kit import convert, sample

_HALF_WIDTH, _HALF_DEPTH = 300.0, 410.0  # mm
_PHOTONS = 6e10  # in each energy and exposure
_FLUENCE = 2.94e9  # the same per cm² at 1 m, which fixes the fan's thickness
_OPENING_DEG = 120.0
_ENERGIES = np.arange(1.0, 30.0)


@sample("parcel", {"sources": 7, "columns": 200, "phantom.radii": (4.5, 10.0), "engine.scatter_points": 16384})
def bragg_scatter(
    line: float = 0.0,
    rows: int = 1,
    belt_steps: int = 1,
    belt_step: float = 5.0,
    kvp: float | None = None,
    bare: bool = False,
    photons: float = _PHOTONS * 29,
    sources: int = 31,
    columns: int = 600,
) -> twin.Scanner:
    """Bragg scatter tomography: 31 switched 120° fans, and 600 pixels of 29 energies behind a Venetian blind.

    line: the y in mm that the middle of the scatter detector looks at.
    rows: its rows. Each further one sees a line 10.9 mm on, and 28 cover a parcel.
    belt_steps, belt_step: positions along z, and their distance in mm.
    kvp: use a tungsten tube of this voltage and CdTe pixels, in place of 29 equal lines and ideal bins.
    bare: make the analytic engine give the Bragg transform alone, without attenuation or Compton scatter.
    photons: from one source in one exposure, over all energies.
    sources, columns: the sampling. The portal's width and each exposure stay as they are.

    Examples:
        >>> import scanners
        >>> scanner = scanners.bragg_scatter(sources=7, columns=150)
        >>> len(scanner.sources), scanner.method
        (7, 'outlines')
    """
    line, (rows, belt_steps, sources, columns) = (
        convert(line, float),
        convert((rows, belt_steps, sources, columns), tuple[int, ...]),
    )
    if min(rows, belt_steps, columns) < 1 or sources < 2:
        raise twin.SettingError("bragg_scatter needs two or more sources, and one or more rows, columns, belt_steps.")
    blind, pitch = VenetianBlind(), 2 * _HALF_WIDTH / columns
    if abs(line) + rows / blind.slope / 2 >= _HALF_DEPTH - 10:
        raise twin.SettingError(
            f"With line={line:g} and rows={rows}, a row looks outside the portal, which spans ±{_HALF_DEPTH:g} mm. "
            f"Use a line nearer to 0{', or fewer rows' * (rows > 1)}."
        )
    spectrum, response = _spectrum_and_response(convert(kvp, float | None))
    thickness = _PHOTONS / (_FLUENCE * 1e4) / math.radians(_OPENING_DEG)
    fan = twin.FanBeam(opening_deg=_OPENING_DEG, thickness_deg=math.degrees(thickness))

    def panel(height: float, count: int) -> twin.Panel:
        center = (-pitch / 2, _HALF_DEPTH, height)
        return twin.Panel(center=center, normal=(0, -1, 0), shape=(count, columns), pitch=(1.0, pitch))

    return twin.Scanner(
        name="bragg_scatter",
        sources=tuple(
            twin.Source(
                spectrum=spectrum,
                position=(x, -_HALF_DEPTH, 0),
                direction=(0, 1, 0),
                collimator=fan,
                photons=photons,
                flat_filters=False,  # the paper's fans are even
            )
            for x in np.linspace(-_HALF_WIDTH, _HALF_WIDTH, sources)
        ),
        detectors=(
            twin.Detector(
                name="scatter", layout=panel(blind.height(line, _HALF_DEPTH), rows), response=response, collimator=blind
            ),
            twin.Detector(name="transmission", layout=panel(0.0, 1), response=response),
        )[: 1 if bare else 2],
        motion=twin.Belt(steps=belt_steps, step=belt_step) if belt_steps > 1 else (),
        exposure_time=photons / _PHOTONS / len(_ENERGIES),  # ours: the paper's exposure takes a second
        model=BraggModel(bare=bare),
        method="2dbsr" if bare else "outlines",
    )


def _spectrum_and_response(kvp: float | None) -> tuple[twin.Spectrum, Any]:
    if kvp is None:
        lines = twin.Spectrum.table(_ENERGIES, np.ones(len(_ENERGIES)))
        return lines, twin.BinnedCounter(edges=(0.5, 29.5), bins=len(_ENERGIES))
    tube, top = twin.Spectrum.tube(kvp, filters={"Al": 0.5}), math.ceil(kvp)
    sensor = twin.Sensor(material=twin.Material("CdTe"), thickness=1.0)
    return tube, twin.BinnedCounter(edges=(3, top + 1), bins=top - 2, sensor=sensor, resolution=0.6)
