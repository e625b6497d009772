"""The multiple inverse fan-beam scanner. The layout is the paper's; every dimension is ours."""

import math

import numpy as np

import twin
from scanners.diffraction.collimators import DepthCollimator, PencilFan
from twin.kit import convert, sample

_WIDTH, _HEIGHT = 400.0, 240.0  # mm: the tunnel, along x and y
_SLICE = 5.6  # mm: the belt's step, and a fine voxel's length
_SOURCE_Y, _PLATE_Y, _DETECTOR_Y = -900.0, -200.0, 600.0
_ARRAY = 425.0  # mm: the length of the source array
# Where the beams meet, as (x, z). The stagger along the belt hides each fan from its neighbours' detectors.
_TARGETS = np.array([(-200.0, -28.0), (0.0, 0.0), (200.0, 28.0)])
_CURRENT = 30.0  # mA
_SEPTA = 200.0  # mm deep


@sample(
    "two_bottles",
    {
        "length": 90.0,
        "sources": 8,
        "mas": 40.0,
        "voxels": "standard",
        "model.samples": 256,
        "engine.scatter_points": 512,
    },
)
def diffraction_imaging(
    length: float = 560.0,
    angle_deg: float = 2.3,
    aperture: float = 0.2,
    mas: float = 6.0,
    sources: int = 16,
    depths: int = 16,
    voxels: str = "fine",
    diffraction: bool = True,
) -> twin.Scanner:
    """Diffraction imaging of a cabin bag: 16 sources at 140 kVp, 48 pencil beams, 16 depths on each at 40 mrad.

    length: of the bag, in mm. The tunnel is 400 mm wide and 240 mm high.
    angle_deg: the nominal scattering angle.
    aperture: the gap between the scatter detectors' septa, in mm. They are 200 mm deep.
    mas: the tube charge for one source at one place of the belt.
    sources, depths: the sampling across the tunnel, and along each beam.
    voxels: "fine" is 5.6 × 7.5 × 6.25 mm along (z, y, x); "standard" is twice that, near the scatter centres' spacing.
    diffraction: if false, the diffraction detectors are left out, and the pencil beams' transmission is reconstructed.

    Examples:
        >>> import scanners
        >>> scanner = scanners.diffraction_imaging(length=20, sources=4)
        >>> len(scanner.sources), scanner.method
        (4, 'mbir')
    """
    length, angle_deg, aperture = convert((length, angle_deg, aperture), tuple[float, float, float])
    sources, depths = convert((sources, depths), tuple[int, int])
    if min(sources, depths) < 1 or length <= 0 or not 0.5 <= angle_deg <= 6 or voxels not in ("fine", "standard"):
        raise twin.SettingError(
            "diffraction_imaging needs one or more sources and depths, a length above 0 mm, an angle_deg from 0.5 to 6 "
            f"and voxels 'fine' or 'standard', not {sources}, {depths}, {length:g}, {angle_deg:g} and {voxels!r}."
        )
    slices, coarse = 2 * math.ceil(length / _SLICE / 2 - 1e-9), 1 + (voxels == "standard")
    slope = math.tan(math.radians(angle_deg))
    # The neighbours' beams must pass outside the tunnel's image, which grows with the angle.
    targets = _TARGETS * (1, max(1, slope / 0.0402))
    tilt = targets[-1, 1] * (_HEIGHT / 2 - _SOURCE_Y) / (_DETECTOR_Y - _SOURCE_Y)
    per_degree = angle_deg / 2.3
    scanner = twin.Scanner(
        name="diffraction_imaging",
        sources=_sources(sources, targets, mas),
        detectors=(_scatter_detector(depths, targets, slope, aperture), _transmission_detector(targets)),
        motion=twin.Belt(steps=slices + 2 * math.ceil(tilt / _SLICE), step=_SLICE),
        exposure_time=mas / _CURRENT,
        grid=twin.Grid(
            shape=(slices // coarse, 32 // coarse, 64 // coarse),
            spacing=(_SLICE * coarse, _HEIGHT / 32 * coarse, _WIDTH / 64 * coarse),
        ),
        model=twin.CoherentScatter(q_range=(round(0.05 * per_degree, 4), round(0.21 * per_degree, 4)), q_bins=64),
        method="mbir",
    )
    if convert(diffraction, bool):
        return scanner
    return scanner.with_changes({"detectors": scanner.detectors[1:], "model": twin.Transmission(), "method": "tv"})


def _sources(count: int, targets: np.ndarray, mas: float) -> tuple[twin.Source, ...]:
    spectrum, distance = twin.Spectrum.tube(140, filters={"Al": 2.0, "Cu": 0.1}), _PLATE_Y - _SOURCE_Y
    return tuple(
        twin.Source(
            spectrum=spectrum,
            position=(x, _SOURCE_Y, 0),
            direction=(0, 1, 0),
            collimator=PencilFan(
                holes=tuple((targets - (x, 0)) * distance / (_DETECTOR_Y - _SOURCE_Y)),
                width=4.0,
                height=0.3,
                distance=distance,
            ),
            focal_spot=(1.0, 0.2),
            mas=mas,
        )
        for x in _centers(count, _ARRAY)
    )


def _scatter_detector(depths: int, targets: np.ndarray, slope: float, aperture: float) -> twin.Detector:
    """Beside each target, a strip for each depth. Each looks at its depth on the beam from the array's middle."""
    middle, y = np.array([0, _SOURCE_Y, 0]), _centers(depths, _HEIGHT)
    ends = np.insert(targets, 1, _DETECTOR_Y, axis=1)[:, None]
    focus = middle + (ends - middle) * ((y - _SOURCE_Y) / (_DETECTOR_Y - _SOURCE_Y))[:, None]
    centers = ends + np.outer((_DETECTOR_Y - y) * slope, (0, 0, 1))
    strip = slope * min(_HEIGHT / depths, 15.0)
    return twin.Detector(
        name="scatter",
        layout=twin.FreePixels(centers=centers.reshape(-1, 3), size=(strip, 20.0), normals=np.array([0, -1, 0])),
        collimator=DepthCollimator(
            height=_SEPTA, gap=aperture, between="rows", focus=focus.reshape(-1, 3), fan_deg=19.0
        ),
        response=twin.response("czt", edges=(28, 140), bins=112),
    )


def _transmission_detector(targets: np.ndarray) -> twin.Detector:
    centers = np.insert(targets, 1, _DETECTOR_Y, axis=1)
    return twin.Detector(
        name="transmission",
        layout=twin.FreePixels(centers=centers, size=(2.0, 12.0), normals=np.array([0, -1, 0])),
        response=twin.response("sandwich"),
    )


def _centers(count: int, span: float) -> np.ndarray:
    return ((np.arange(count) + 0.5) / count - 0.5) * span
