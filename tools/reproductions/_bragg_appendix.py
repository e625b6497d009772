"""The mean counts of the single-scatter code in Webber and Miller's appendix, by quadrature.

It shares only the materials' tables with the product: no engine, no geometry and no part of the Bragg transform.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

import twin
from twin.kit import HC, Array

ENERGIES = np.arange(1.0, 30.0)  # keV
SOURCES = np.stack(np.broadcast_arrays(np.linspace(-300, 300, 31), -410.0, 0.0), axis=-1)
PIXELS = np.stack(np.broadcast_arrays(np.arange(-300.0, 300), 410.0, 37.5), axis=-1)  # 1 mm² each
FLUENCE = 2.94e13  # photons of each energy in a steradian: 2.94 × 10⁹ in a cm² at 1 m
_HALF_BOX, _ELECTRON = 150.0, 511.0  # mm, keV
_Q_STEP, _PEAK_WIDTH = 1e-4, 1e-3  # 1/Å; the second is σ of equation 3.5
_Q = np.arange(0, 2.4, _Q_STEP)
_ANGLES = (np.arange(40_000) + 0.5) * np.pi / 40_000
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Assumptions:
    """By default, what the paper states."""

    clutter: float = 0.15  # g/cm³ of cellulose, which only attenuates
    depth: float = 0.0  # mm of y over which the sites are spread
    scaled_to_tables: bool = True  # bare peaks and Klein-Nishina share out the tabulated totals; else our profiles
    step_3: bool = True  # a 1 mm site interacts with the chance 1 − exp(−μ), not μ
    per_angle: bool = False  # step 4 draws the polar angle from the profile itself, without its sine
    packing: float = 1.0  # of the spheres: scales their scatter and their attenuation
    paths: float = 1.0  # scales the spheres' attenuation along the rays alone
    salt_paths: float = 1.0  # the same for salt alone


def _klein_nishina(cosines: Array, energy: float) -> tuple[Array, Array]:
    """The share of its energy that a photon keeps, and the cross section over rₑ²."""
    kept = 1 / (1 + energy / _ELECTRON * (1 - cosines))
    return kept, kept**2 * (kept + 1 / kept - 1 + cosines**2) / 2


class _Powder:
    """Scatter per mm and steradian, as tables (energies, q)."""

    def __init__(self, material: twin.Material, assumed: Assumptions) -> None:
        cosines = np.maximum(1 - 2 * (HC * _Q / ENERGIES[:, None]) ** 2, -1)
        polarised, total = (1 + cosines**2) / 2, assumed.packing * material.attenuation(ENERGIES)
        self.along_rays = total * assumed.paths * (assumed.salt_paths if material.name == "salt" else 1)
        self.kept, compton = _klein_nishina(cosines, ENERGIES[:, None])
        if assumed.scaled_to_tables:
            listed = zip(*material.bragg_peaks(), strict=True)
            peaks = sum(area * np.exp(-(((_Q - q) / _PEAK_WIDTH) ** 2)) for q, area in listed)
            tables = [
                self._shared_out(shape, material.attenuation(ENERGIES, process), cosines, assumed.per_angle)
                for shape, process in ((polarised * peaks, "coherent"), (compton, "compton"))
            ]
        else:
            profile = material.mean_coherent_profile(np.append(_Q, _Q[-1] + _Q_STEP))
            tables = [polarised * profile, compton * material.incoherent_profile(_Q)]
        chance = -np.expm1(-total) / total if assumed.step_3 else np.ones(len(ENERGIES))
        self.coherent, self.compton = (assumed.packing * chance[:, None] * each for each in tables)

    @staticmethod
    def _shared_out(shape: Array, totals: Array, cosines: Array, per_angle: bool) -> Array:
        if per_angle:
            shape = shape / np.sqrt(np.maximum(1 - cosines**2, 1e-6))
        cells = (np.outer(ENERGIES, np.sin(_ANGLES / 2)) / HC / _Q_STEP + 0.5).astype(int)
        whole = np.take_along_axis(shape, cells, axis=1) @ (2 * np.pi * np.sin(_ANGLES)) * np.pi / len(_ANGLES)
        return shape * np.divide(totals, whole, out=np.zeros(len(whole)), where=whole > 1e-30)[:, None]


def _sites(sphere: twin.Sphere, depth: float, per_mm: int) -> Iterator[tuple[Array, float]]:
    """Points in the sphere, each of which stands for 1/per_mm mm³, and the place on the pixels that each aims at."""
    for index in range(round(2 * sphere.radius * per_mm)):
        offset = np.array([(index + 0.5) / per_mm - sphere.radius, depth * (index * 2**0.5 % 1 - 0.5), 0])
        if offset @ offset < sphere.radius**2:
            yield sphere.center + offset, index * _GOLDEN % 1 - 0.5


def _leg(site: Array, ends: Array, spheres: Sequence[twin.Sphere], attenuations: Array) -> tuple[Array, Array, Array]:
    """Rays from a site: directions, lengths, and what passes as (energies, rays). The clutter's attenuation is last."""
    lengths = np.linalg.norm(ends - site, axis=1)
    directions, chords = (ends - site) / lengths[:, None], []
    for sphere in spheres:
        nearest = directions @ (offset := sphere.center - site)
        half = np.sqrt(np.maximum(sphere.radius**2 - offset @ offset + nearest**2, 0))
        chords.append(np.maximum(nearest + half, 0) - np.maximum(nearest - half, 0))
    in_box = ((_HALF_BOX - np.sign(directions) * site) / np.maximum(np.abs(directions), 1e-12)).min(axis=1)
    return directions, lengths, np.exp(-attenuations.T @ np.array([*chords, in_box - sum(chords)]))


def mean_counts(spheres: Sequence[twin.Sphere], assumed: Assumptions, per_mm: int = 8) -> Array:
    """What each sphere scatters into the row, as (spheres, sources, columns, energies)."""
    powders = [_Powder(sphere.material, assumed) for sphere in spheres]
    clutter = assumed.clutter * twin.Material("cellulose", 1.0).attenuation(ENERGIES)
    attenuations = np.array([*(each.along_rays for each in powders), clutter])
    counts = np.zeros((len(spheres), len(ENERGIES), len(SOURCES), len(PIXELS)))
    for own, sphere, powder in zip(counts, spheres, powders, strict=True):
        for number, (site, aim) in enumerate(_sites(sphere, assumed.depth, per_mm)):
            back, near, reaching = _leg(site, SOURCES, spheres, attenuations)
            onward, far, leaving = _leg(site, PIXELS + np.array([aim, 0, 0]), spheres, attenuations)
            arriving, solid_angles = FLUENCE / per_mm * reaching / near**2, onward[:, 1] / far**2
            half_sines = np.sqrt((1 + back @ onward.T) / 2)
            for index in np.flatnonzero(arriving.max(axis=1) * (leaving * solid_angles).max(axis=1) > 1e-6):
                cells = (half_sines * (ENERGIES[index] / HC / _Q_STEP) + 0.5).astype(np.intp)
                own[index] += np.outer(arriving[index], leaving[index] * solid_angles) * powder.coherent[index][cells]
                if number % 4 == 1:  # Compton scatter is smooth, so fewer sites do
                    scattered = np.outer(4 * arriving[index], solid_angles) * powder.compton[index][cells]
                    lost = ENERGIES[index] * (1 - powder.kept[index][cells])  # keV, under 1.5
                    softer = leaving[index - 1] / np.maximum(leaving[index], 1e-300)
                    scattered *= leaving[index] * softer**lost
                    own[index] += scattered * (lost < 0.5)
                    own[index - 1] += scattered * (lost >= 0.5)
    return counts.transpose(0, 2, 3, 1)
