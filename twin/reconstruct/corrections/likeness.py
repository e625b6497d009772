"""A phantom of voxels that attenuates as an image does, and so scatters much as the object did."""

from functools import cache
from itertools import product

import numpy as np
import xarray as xr
from scipy import ndimage

from twin.base.arrays import Array, ratio
from twin.hardware.rig import Rig
from twin.photons.single_scatter import beam_rays
from twin.physics.materials import Material
from twin.reconstruct.energies import attenuation_at
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom
from twin.scene.shapes import Voxels

_EMPTY = 0.02  # of water's attenuation, or of the object's if that is less
_THICKEST = 10.0  # as a line integral


@cache
def _ladder() -> tuple[Material, ...]:
    """Matter that rises in both attenuation and atomic number."""
    water, aluminium, iron = map(Material, ("water", "aluminium", "iron"))
    light = [Material.mixture({water: 1 - share, aluminium: share}) for share in (0.2, 0.45, 0.7)]
    heavy = [Material.mixture({aluminium: 1 - share, iron: share}) for share in (0.15, 0.5)]
    return water, *light, aluminium, *heavy, iron


def likeness(rig: Rig, maps: xr.Dataset, grid: Grid, may_hold_matter: Array) -> Phantom:
    """The end slices go on along z, to well past the beam: what lies there has not been seen."""
    (image, energy), shape = _steadiest(rig, maps, grid), tuple(grid.counts_xyz[::-1])
    rates = np.array([float(each.attenuation(energy)) for each in _ladder()])
    image = _cleaned(image.reshape(shape).astype(float) * may_hold_matter, rates[0])
    if not image.any():
        return Phantom(())
    kinds = _nearest(image, rates)  # what is lighter than water is thin water
    density = np.minimum(image * (np.array([each.density for each in _ladder()]) / rates)[kinds], 25)
    kinds, density = np.where(image > 0, kinds + 1, 0), density + rig.medium.density

    [box] = ndimage.find_objects((image > 0).astype(np.int8))
    spacing, (low, high) = grid.spacing_xyz, np.array([(each.start, each.stop) for each in box[::-1]]).T
    center, size = grid.first_xyz + (low + high - 1) / 2 * spacing, (high - low) * spacing

    def voxels(slices: slice, z: float, thickness: float) -> Voxels:
        return Voxels(
            indices=kinds[slices, *box[1:]],
            density=density[slices, *box[1:]].clip(0, 25),
            materials=(rig.medium, *_ladder()),
            spacing=(thickness, spacing[1], spacing[0]),
            center=(center[0], center[1], z),
        )

    further = size[:2].max() / 2 + _beam_height(rig)
    if shape[0] == 1:
        return Phantom((voxels(box[0], center[2], size[2] + 2 * further),))
    ends = [(slice(0, 1), -1), (slice(-1, None), 1)]
    beyond = [
        voxels(end, center[2] + side * (size[2] + further) / 2, further) for end, side in ends if image[end].any()
    ]
    return Phantom((voxels(box[0], center[2], spacing[2]), *beyond))


def _steadiest(rig: Rig, maps: xr.Dataset, grid: Grid) -> tuple[Array, float]:
    """An image of the attenuation, and its energy. Of several spectra it is the mean energy behind the object.

    At any other, and in the composition, the errors of their estimated scatter are magnified. They would then grow from
    round to round.
    """
    image, energy, water = maps["attenuation"].values, maps["attenuation"].attrs["energy_keV"], Material("water")
    paths = np.concatenate([(image.sum(axis=-1 - axis) * grid.spacing_xyz[axis]).ravel() for axis in (0, 1)])
    thickness = np.quantile(paths, 0.9).clip(0, _THICKEST) / water.attenuation(energy)
    sums = np.zeros(2)
    for source, detector in product(rig.sources, rig.detectors):
        energies, photons = source.spectrum.energies, source.spectrum.weights * source.emitted_photons
        signal = (
            photons * np.exp(-thickness * water.attenuation(energies)) * detector.chain.matrix(energies).sum(axis=1)
        )
        sums += signal @ energies, signal.sum()
    there = attenuation_at(maps, rig, mean := float(sums[0] / sums[1])) if sums[1] > 0 else None
    return (image, energy) if there is None else (there, mean)


def _cleaned(image: Array, water: float) -> Array:
    """Without the noise and streaks in empty space. Clipping them would add matter, so each slice keeps its sum."""
    smooth = ndimage.uniform_filter(image, (1, 3, 3))
    kept = np.maximum(image, 0) * (smooth > _EMPTY * min(water, smooth.max()))
    whole, left = (each.sum(axis=(1, 2), keepdims=True) for each in (image, kept))
    return kept * ratio(whole, left).clip(0, 1) * (whole > 0.002 * whole.max())


def _nearest(values: Array, rungs: Array) -> Array:
    return np.searchsorted(np.sqrt(rungs[1:] * rungs[:-1]), values)


def _beam_height(rig: Rig) -> float:
    """How far from the plane z = 0 the beams reach, as far from their source as that is from the axis."""
    heights = []
    for index, frame in zip(rig.exposures.beam_source[:64], rig.exposures.beam_frame, strict=False):
        starts, headings, _, _ = beam_rays(source := rig.sources[index], frame, 256)
        heights.append(np.abs(starts[:, 2] + headings[:, 2] * np.hypot(*source.position[:2])).max())
    return float(max(heights))
