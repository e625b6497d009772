"""The heel effect: what an anode absorbs of its own photons, by the angle at which they leave its face.

SpekPy's off-axis spectra are split into a few terms, each a function of the angle times a function of the energy.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.physics._tube import TAKE_OFF_DEG, by_take_off
from twin.physics.spectra import TubeSpectrum

TERMS = 4
_TILT_STEP = 10.0  # degrees between the directions for which the electrons' radiation is computed
_DARK = 50.0  # the optical depth of a ray that would leave through the anode


class Heel(NamedTuple):
    """The optical depth beyond that of the central ray is paths[angle] @ rates. It is below 0 towards the cathode."""

    sines: Array  # rising, of the angle to the anode's face, from −1 to 1
    paths: Array  # (angles, TERMS)
    rates: Array  # (TERMS, energies); the first is 1 at every energy

    def at(self, sines: Array) -> Array:
        return np.stack([np.interp(sines, self.sines, column) for column in self.paths.T], axis=-1)


@lru_cache(maxsize=32)
def heel(tube: TubeSpectrum, lowest_step: int, highest_step: int) -> Heel:
    """For a beam that reaches so many `tilt_steps` towards the anode and the cathode."""
    face, energies, weights = tube.anode_angle_deg, tube.energies, tube.weights
    tilts = np.unique(np.clip(_TILT_STEP * np.arange(lowest_step, highest_step + 1), -0.9 * face, min(80, 89 - face)))
    tables = [by_take_off(tube.kvp, tube.anode, face, float(tilt)) for tilt in tilts]
    known, logs = tables[0][0], -np.log(np.maximum([rows for _, rows in tables], 1e-250))
    blend = np.array([np.interp(TAKE_OFF_DEG - face, tilts, one) for one in np.eye(len(tilts))])
    depths = np.einsum("ta,tae->ae", blend, logs)
    depths -= [np.interp(np.log(face), np.log(TAKE_OFF_DEG), column) for column in depths.T]
    nearest = np.abs(known[:, None] - energies).argmin(axis=0)  # a line and its bin lie on one side of an edge
    depths = np.clip(depths[:, nearest], -_DARK, _DARK)
    grey = depths @ weights
    # Each angle and energy counts by the photons that it has, but for a floor that keeps the rest near.
    by_angle = np.where(np.abs(TAKE_OFF_DEG - face - tilts.mean()) <= np.ptp(tilts) / 2, 1, 0.02) / (1 + np.abs(grey))
    by_energy, rest = np.sqrt(weights + 1e-6 * weights.max()), depths - grey[:, None]
    shapes = np.linalg.svd(by_angle[:, None] * rest * by_energy, full_matrices=False)[2][: TERMS - 1]
    shapes = np.pad(shapes, ((0, TERMS - 1 - len(shapes)), (0, 0)))
    paths = np.column_stack([grey, (rest * by_energy) @ shapes.T])
    dark = _DARK * np.eye(TERMS)[0]
    return Heel(
        np.concatenate([[-1, 0], np.sin(np.radians(TAKE_OFF_DEG)), [1]]),
        np.vstack([dark, dark, paths, paths[-1]]),
        np.vstack([np.ones(len(energies)), shapes / by_energy]),
    )


def tilt_steps(tube: TubeSpectrum, sines: Array) -> tuple[int, int]:
    """The range that `heel` needs for rays at these angles to the face. It includes the central ray."""
    tilts = (np.degrees(np.arcsin(np.clip(sines, 0, 1))) - tube.anode_angle_deg) / _TILT_STEP
    return min(int(np.floor(tilts.min())), 0), max(int(np.ceil(tilts.max())), 0)
