"""Air kerma at points, such as those outside a scanner's shielding.

A probe is three crossed squares, each read from both sides. A photon along the unit vector u meets |ux| + |uy| + |uz|
times the area of one, and counts by the inverse of that. So the probe reads the fluence from any direction alike.
"""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from twin.base.arrays import Array, real_array
from twin.base.component import setting
from twin.base.errors import SettingError, collected_warnings, warn
from twin.design.merit.estimate import Estimate
from twin.engines.monte_carlo.engine import MonteCarlo
from twin.hardware.detectors._acceptance import EVEN
from twin.hardware.detectors.collimators import DetectorCollimator, Plates
from twin.hardware.detectors.detector import Detector
from twin.hardware.detectors.layouts import PixelFaces, PixelLayout
from twin.hardware.detectors.responses import Response
from twin.hardware.detectors.slabs import slabs_of
from twin.hardware.rig import Rig
from twin.physics.kerma import air_kerma_per_fluence
from twin.scene.phantom import Phantom

_SIDE = 2.0  # mm
_HISTORIES, _MOST_POINTS = 200_000, 2000
_ROUGH = 0.2  # the relative error that gets a warning


class _Probes(PixelLayout):
    centers: np.ndarray = setting(doc="One (x, y, z) for each.", unit="mm")

    def axes(self) -> dict[str, Array]:
        return {"point": np.arange(len(self.centers)), "face": np.arange(6)}

    def _pixels(self) -> PixelFaces:
        edges = _SIDE * np.eye(3)
        return PixelFaces(*np.broadcast_arrays(self.centers[:, None], np.vstack([edges, -edges]), edges[[1, 2, 0] * 2]))


class _Evenly(DetectorCollimator):
    def plates(self, layout: PixelLayout) -> tuple[Plates, None]:
        return Plates((EVEN, 0, 0, 0)), None

    def sight_lines(self, layout: PixelLayout) -> Array:
        return layout.pixels.normals


class _Kerma(Response):
    def matrix(self, energies: Array) -> Array:
        return (air_kerma_per_fluence(energies) / _SIDE**2)[:, None]


def air_kerma(scanner: Rig, phantom: Phantom, points: ArrayLike, histories: int | None, seed: int) -> Estimate:
    places = real_array(points, "The points").astype(float)
    if places.shape[-1:] != (3,) or not 0 < places.size <= 3 * _MOST_POINTS or not np.isfinite(places).all():
        raise SettingError(f"Give from 1 to {_MOST_POINTS:,} points (x, y, z) in mm, not an array {places.shape}.")
    flat, sensors = (
        places.reshape(-1, 3),
        [each for detector in scanner.detectors if detector.shades for each in slabs_of(detector)],
    )
    rig = Rig(
        sources=scanner.sources,
        detectors=(Detector(layout=_Probes(centers=flat), response=_Kerma(), collimator=_Evenly()),),
        motion=scanner.motion,
        world=scanner.world,
        exposure_time=scanner.exposure_time,
        fixtures=(*scanner.fixtures, *sensors),
    )
    engine = MonteCarlo(
        histories=histories or max(_HISTORIES, 20 * len(rig.exposures.beam)), pixel_samples=6 * len(flat), noise=False
    )
    with collected_warnings():  # a probe may well count no photon
        transport = engine.acquire(rig, phantom, seed).transport
    assert transport is not None
    means, spreads, _ = transport.estimates.of(rig, "detector")
    values = means.sum(axis=(0, 1), dtype=float).reshape(-1, 6).sum(axis=1)
    # One history feeds several faces, so their errors are added as if they went together.
    errors = np.linalg.norm(spreads[:, -1].reshape(len(means), -1, 6).sum(axis=2, dtype=float), axis=0)
    if (rough := errors > _ROUGH * values).any():
        warn(
            f"At {rough.sum()} of the {len(flat)} points the air kerma is uncertain by over {_ROUGH:.0%}, and likely "
            "too low. Give the prediction an engine=twin.MonteCarlo(histories=...) with more."
        )
    dims = ["point"] if places.ndim == 2 else None
    return Estimate(
        *(xr.DataArray(each.reshape(places.shape[:-1]), dims=dims, attrs={"units": "Gy"}) for each in (values, errors))
    )
