"""What the single-Compton model on a grid leaves out, estimated by the engines on the images so far."""

import numpy as np
import xraylib
from scipy import ndimage

from twin.base.arrays import Array
from twin.engines.monte_carlo.simulation import Simulation
from twin.hardware.rig import Rig
from twin.operators.compton import ComptonMap
from twin.photons.single_scatter import SingleScatter
from twin.physics import two_effects
from twin.physics.materials import Material
from twin.scene.phantom import Phantom
from twin.scene.shapes import Voxels

_STAND_INS = (5, 6, 7, 8, 10, 12, 14, 17, 20, 26, 29)  # atomic numbers
_AIR_POINTS = 128  # per exposure


def as_phantom(model: ComptonMap, images: Array, height: float) -> Phantom:
    """Voxels of the elements that attenuate most like the images."""
    grid, (numbers, electrons) = model.grid, two_effects.atomic_number_and_electrons(*images.T.astype(float))
    materials = tuple(Material(xraylib.AtomicNumberToSymbol(number), 1.0) for number in _STAND_INS)
    indices = np.abs(numbers[:, None] - _STAND_INS).argmin(axis=1)
    density = np.clip(electrons / np.array([each.electron_density for each in materials])[indices], 0, 25)
    (x, y, z), shape = grid.spacing_xyz, grid.counts_xyz[::-1]
    voxels = Voxels(
        indices=indices.reshape(shape),
        materials=materials,
        spacing=(z if len(grid.shape) == 3 else height, y, x),
        density=density.reshape(shape),
        center=tuple(grid.center_xyz),
    )
    return Phantom((voxels,))


def _simulated(scanner: Rig, model: ComptonMap, images: Array, height: float, histories: int) -> list[Array]:
    """Each detector's counts in the model's channels, as (shots, kinds, pixels, channels)."""
    changes: dict[str, object] = {}
    for detector in scanner.detectors:
        if (thresholds := detector.chain.thresholds) is not None:
            used = model.channels[detector.name]
            edges = thresholds[[*used.argmax(axis=0), np.flatnonzero(used.any(axis=1))[-1] + 1]]
            changes[f"detectors.{detector.name}.response"] = detector.chain.rebinned(edges)
    binned = scanner.with_changes(changes)
    simulation = Simulation(
        binned,
        as_phantom(model, images, height),
        0,
        max_scatters=None,
        doppler=True,
        reduce_variance=True,
        pixel_samples=12,
        dose_grid=None,
    )
    estimates = simulation.run(0, histories * len(scanner.exposures.beam), lambda done: None)
    return [scanner.shots.summed(estimates.of(binned, detector.name)[0]) for detector in scanner.detectors]


def beyond_compton(scanner: Rig, model: ComptonMap, images: Array, height: float, histories: int) -> Array:
    """For each row, the counts that are not single Compton scatter. They lie far from the beam, and so are smooth."""
    each = (means[:, 2:].sum(axis=1, dtype=float) for means in _simulated(scanner, model, images, height, histories))
    smooth = (ndimage.gaussian_filter(own, np.divide(own.shape, 40), mode="nearest") for own in each)
    return np.concatenate([own.ravel() for own in smooth])


def all_over_compton(scanner: Rig, model: ComptonMap, images: Array, height: float, histories: int) -> Array:
    """For each row, all scatter over single Compton scatter."""
    ratios = []
    for means in _simulated(scanner, model, images, height, histories):
        compton, coherent, rest = means[:, 1], means[:, 2], means[:, 3:].sum(axis=1)
        pixels, channels = 1 + means.shape[2] // 8, 1 + means.shape[3] // 16
        # Coherent scatter peaks sharply round the beam, and a wide window would smear that over its neighbours. It is
        # scored along the very paths that Compton scatter is, so it needs none.
        narrow, wide = (3, 1 + pixels // 8, channels), (3, pixels, channels)
        near = _over(_smoothed(coherent, narrow), _smoothed(compton, narrow))
        ratios.append(1 + near + _over(_smoothed(rest, wide), _smoothed(compton, wide)))
    return np.concatenate([each.ravel() for each in ratios]).astype(np.float32)


def _smoothed(values: Array, window: tuple[int, int, int]) -> Array:
    return np.maximum(ndimage.uniform_filter(values.astype(float), window, mode="reflect"), 0)


def _over(values: Array, single: Array) -> Array:
    """Where few photons came, the ratio falls back on the detector's overall one."""
    prior = 0.02 * single.mean() + 1e-300
    usual = np.median((values / (single + prior))[single > 10 * prior]) if single.any() else 0.0
    return (values + prior * usual) / (single + prior)


def air_scatter(model: ComptonMap, images: Array, height: float) -> Array:
    """For each row, the single scatter of the air round the grid, which the images shade on both legs."""
    rig = model.rig
    if rig.medium.density == 0:
        return np.zeros(model.rows, np.float32)
    phantom, rows = as_phantom(model, images, height), []
    for detector in rig.detectors:
        scatter, channels = SingleScatter(rig, detector, phantom, _AIR_POINTS), model.channels[detector.name]
        own = []
        for exposure in range(len(rig.exposures.beam)):
            view = scatter.view(exposure)
            # Points go where the guide is not zero, and the air is the first material.
            view = view._replace(guide=view.guide * (np.arange(len(view.guide)) == 0))
            points = scatter.placed(view, scatter.probed(view, _AIR_POINTS), _AIR_POINTS)[0]
            tallies = scatter.gathered(exposure, view.solids, points)[: 1 + model.coherent].sum(axis=0)
            own.append(tallies[:, : len(channels)] @ channels * detector.chain.pixel_map.gain[:, None])
        rows.append(rig.shots.summed(np.array(own)))
    return np.concatenate([each.ravel() for each in rows]).astype(np.float32)
