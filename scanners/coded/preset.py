"""A pencil beam, a coded mask and open energy-resolving pixels, after Greenberg, Krishnamurthy and Brady (2013).

The principle is theirs, and every dimension is ours.
"""

import numpy as np
from scipy.signal import max_len_seq

import twin
from twin.kit import convert, sample

_SOURCE_Y, _MASK_Y, _DETECTOR_Y = -500.0, 350.0, 800.0  # mm
_NEAREST, _PIXELS, _PITCH, _WIDTH = 12.0, 96, 0.8, 12.0  # mm, but for the count: the row runs along z, off the beam
_DEPTH, _VOXEL = 200.0, 10.0  # mm along the beam
_CURRENT = 30.0  # mA


@sample("powder_jar", {"lines": 9, "step": 8.0, "phantom.powder": "water", "engine.scatter_points": 1024})
def coded_aperture(mas: float = 300.0, slat: float = 0.8, lines: int = 1, step: float = 5.0) -> twin.Scanner:
    """Diffraction along a pencil beam at 120 kVp. A mask's shadow tells 96 open CZT pixels the depth of each scatter.

    mas: the tube charge for each line.
    slat: the width of the mask's elements, in mm. With 0 there is no mask.
    lines, step: the beam's places across the object, and the mm between them.

    Examples:
        >>> import scanners
        >>> scanner = scanners.coded_aperture(lines=9, step=8.0)
        >>> type(scanner.chosen_model).__name__, len(scanner.fixtures) > 0  # the mask is among the fixtures
        ('CoherentScatter', True)
    """
    (mas, slat, step), lines = convert((mas, slat, step), tuple[float, float, float]), convert(lines, int)
    if slat and not 0.1 <= slat <= 10:
        raise twin.SettingError(f"coded_aperture's slat is from 0.1 to 10 mm, or 0 for no mask; not {slat:g}.")
    spectrum, beam = twin.Spectrum.tube(120, filters={"Al": 2.0}), twin.PencilBeam(diameter=1.0)
    tube = twin.Source(spectrum=spectrum, position=(0, _SOURCE_Y, 0), collimator=beam, focal_spot=0.4, mas=mas)
    middle = 0, _DETECTOR_Y, _NEAREST + _PIXELS * _PITCH / 2
    row = twin.Panel(center=middle, normal=(0, -1, 0), shape=(_PIXELS, 1), pitch=(_PITCH, _WIDTH))
    monitor = twin.Panel(center=(0, _DETECTOR_Y, 0), shape=(1, 1), pitch=6.0)
    return twin.Scanner(
        name="coded_aperture",
        sources=(tube,),
        detectors=(
            twin.Detector(name="scatter", layout=row, response=twin.response("czt", edges=(24, 120), bins=96)),
            twin.Detector(name="transmission", layout=monitor, response=twin.response("sandwich")),
        ),
        fixtures=_mask(slat) if slat else (),
        motion=twin.Belt(steps=lines, step=step, direction=(1, 0, 0)),
        exposure_time=mas / _CURRENT,
        grid=twin.Grid(shape=(round(_DEPTH / _VOXEL), lines), spacing=(_VOXEL, step)),
        model=twin.CoherentScatter(q_range=(0.03, 0.43), q_bins=200),
        method="mbir",
    )


def _mask(slat: float) -> tuple[twin.Box, ...]:
    """Tungsten bars in a maximum-length sequence, which is unlike itself at every shift."""
    tungsten, first = twin.Material("tungsten", structure=twin.IndependentAtoms()), 3.0
    closed = max_len_seq(6, length=int(50 / slat))[0]
    ends = first + slat * np.flatnonzero(np.diff(closed, prepend=0, append=0)).reshape(-1, 2)
    return tuple(
        twin.Box(material=tungsten, size=(2 * _WIDTH, 1.0, high - low), center=(0, _MASK_Y, (low + high) / 2))
        for low, high in ends
    )
