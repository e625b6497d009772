"""Maps of the concentrations of chosen materials, from rays that each have enough channels."""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.base.errors import SettingError, warn
from twin.data.measurement import Measurement
from twin.models.problem import Problem
from twin.models.transmission import likelihood
from twin.models.transmission.sinogram import (
    Channels,
    Sinogram,
    most_penetrating,
    station_channels,
    transmission_problem,
)
from twin.physics.attenuation_basis import material_basis
from twin.physics.materials import Material
from twin.physics.two_effects import REFERENCE_ENERGY
from twin.scene import maps
from twin.scene.grid import Grid

_MOST_MATERIALS = 8  # the first estimate tries every subset of them
_TAKEN = {*maps.UNITS, "scatter", "strength", "hounsfield", "x", "y", "z", "q"}
_ROUNDING = 1e-9  # of a material's density
_FEW_QUANTA = 300  # in a ray. The bias goes as their inverse, and here is some 0.1 to 0.3 mg/ml of iodine
TOO_ALIKE = (
    "Matter without a K edge in the spectrum has only two degrees of freedom, and each further material needs an edge "
    "with a channel on either side. Use fewer materials, or more channels."
)


def fault_in(materials: tuple[Material, ...]) -> str:
    """Why these cannot be a basis on any scanner, or nothing."""
    names = [each.name for each in materials]
    if not 0 < len(names) <= _MOST_MATERIALS:
        return f"give 1 to {_MOST_MATERIALS} materials, not {len(names)}; or none, for the two effects."
    for material in materials:
        if material.density == 0:
            return f"{material.name!r} has no density, so it cannot be one of the materials."
        if names.count(material.name) > 1 or material.name in {*_TAKEN, *(f"{name}_noise" for name in names)}:
            return f"each material names a map, and the name {material.name!r} is taken. Give it another."
    return ""


class MaterialMaps:
    """A map in g/cm³ for each material, and those that follow from them."""

    def __init__(self, materials: tuple[Material, ...]) -> None:
        self.materials, self.basis = materials, material_basis(materials)

    def problem(self, scan: Measurement, grid: Grid, *, whole: bool = True) -> Problem:
        return self.naming(transmission_problem(scan, grid, whole=whole, rows=self.sinogram))

    def naming(self, problem: Problem) -> Problem:
        return attrs.evolve(problem, labeller=self._labelled, main=self.basis.names[0])

    def sinogram(self, scan: Measurement) -> Sinogram:
        """The most likely line integrals, in g/cm³ · mm."""
        self._require_resolved(stations := station_channels(scan, self.basis))
        data, variance = (np.concatenate(part) for part in zip(*map(likelihood.most_likely, stations), strict=True))
        quanta = np.concatenate([each.weights.sum(axis=2).ravel() for each in stations])[variance[:, 0] > 0]
        if len(self.basis) > 1 and (dim := (quanta < _FEW_QUANTA).sum() / max(len(quanta), 1)) > 0.05:
            warn(
                f"{dim:.0%} of the rays hold the signal of under {_FEW_QUANTA} photons. Decomposing each on its own "
                "then biases the maps. Raise the exposure, or use the method one_step."
            )
        return Sinogram(data, variance, variance[:, 0] > 0, most_penetrating(stations), self.basis.names, None)

    def true_value(self, name: str) -> Callable[[Material], float] | None:
        return partial(self._concentration, self.basis.names.index(name)) if name in self.basis.names else None

    def _concentration(self, index: int, material: Material) -> float:
        found = float(self.basis.coefficients(material)[index])
        return found if abs(found) > _ROUNDING * material.density else 0.0

    def _require_resolved(self, stations: list[Channels]) -> None:
        if likelihood.each_ray_resolves(stations):
            return
        fewest = min(int(np.isfinite(each.energies).sum(axis=1).min()) for each in stations if each.energies.size)
        cause = f"A ray's {fewest} channel{'s' * (fewest != 1)} cannot tell {', '.join(self.basis.names)} apart."
        if likelihood.views_resolve(stations):
            raise SettingError(f"{cause} All the rays together can, so use the method one_step.")
        raise SettingError(f"{cause} {TOO_ALIKE}")

    def _labelled(self, problem: Problem, images: Array) -> xr.Dataset:
        grid, electrons = problem.grid, [each.electron_density / each.density for each in self.materials]
        own = {name: grid.label(np.array(image), "g/cm³") for name, image in zip(problem.maps, images.T, strict=True)}
        derived = {
            "attenuation": images @ self.basis.functions(REFERENCE_ENERGY).astype(images.dtype),
            "electron_density": images @ np.array(electrons, images.dtype),
        }
        return xr.Dataset(own).merge(maps.dataset(grid, derived, REFERENCE_ENERGY))
