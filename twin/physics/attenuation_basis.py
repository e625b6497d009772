"""A few functions of energy whose sums stand for any material's attenuation.

The usual two are Alvarez and Macovski's, in `two_effects`.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial

import attrs
import numpy as np
import xraylib
from numpy.typing import ArrayLike

from twin.base.arrays import Array
from twin.base.promises import public
from twin.physics.constants import HIGHEST_ENERGY, LOWEST_ENERGY
from twin.physics.materials import Material
from twin.physics.two_effects import FIT_ENERGIES, best_fit, compton_effect, photoelectric_effect

_EVERYDAY = "hdpe", "water", "teflon", "glass", "aluminium", "salt"
_SHELLS = xraylib.K_SHELL, xraylib.L1_SHELL, xraylib.L2_SHELL, xraylib.L3_SHELL


@public("coefficients functions names")
@attrs.frozen(eq=False)
class AttenuationBasis:
    """Functions of energy in keV, by the name of the map that holds each one's coefficient.

    edges: the rising energies at which a function jumps.
    """

    by_name: Mapping[str, Callable[[Array], Array]]
    edges: tuple[float, ...] = ()

    def __len__(self) -> int:
        return len(self.by_name)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.by_name)

    def functions(self, energy: ArrayLike) -> Array:
        """Their values, stacked along a new first axis."""
        energies = np.asarray(energy, dtype=float)
        return np.stack([function(energies) for function in self.by_name.values()])

    def coefficients(self, material: Material) -> Array:
        """The sum of the functions that fits a material's attenuation best."""
        if material.density == 0:
            return np.zeros(len(self))
        return best_fit(self.functions(FIT_ENERGIES), material.attenuation(FIT_ENERGIES))

    def fitted(self, energies: Array, weights: Array, depths: Array) -> Array:
        """Optical depths (…, energies) as a constant and then coefficients, (…, 1 + functions), by least squares.

        Where the energies cannot tell them apart, as for one line, the constant takes all.
        """
        functions, weights = self.functions(energies), weights / weights.sum()
        centred = (functions - (means := functions @ weights)[:, None]) * np.sqrt(weights)
        slopes = (depths * np.sqrt(weights)) @ np.linalg.solve(
            centred @ centred.T + np.diag(1e-9 * means**2), centred
        ).T
        return np.concatenate([(depths @ weights - slopes @ means)[..., None], slopes], axis=-1)

    @cached_property
    def electrons_per_coefficient(self) -> Array:
        """The linear form in the coefficients that best gives the electron density of everyday matter, in mol/cm³."""
        materials = [Material(name) for name in _EVERYDAY]
        relative = [self.coefficients(material) / material.electron_density for material in materials]
        return np.linalg.lstsq(np.array(relative), np.ones(len(materials)), rcond=None)[0]


TWO_EFFECTS = AttenuationBasis({"photoelectric": photoelectric_effect, "compton": compton_effect})


def material_basis(materials: Sequence[Material]) -> AttenuationBasis:
    """Each material's attenuation at 1 g/cm³, so that a coefficient is its concentration in g/cm³."""
    elements = {element for material in materials for element in material.composition}
    edges = {edge for element in elements for edge in _absorption_edges(element)}
    return AttenuationBasis({each.name: partial(_per_density, each) for each in materials}, tuple(sorted(edges)))


def _per_density(material: Material, energies: Array) -> Array:
    return material.attenuation(energies.clip(LOWEST_ENERGY, HIGHEST_ENERGY)) / material.density


def _absorption_edges(element: int) -> list[float]:
    """Those of its K and L shells that lie within the tables."""
    shells = _SHELLS[: 4 if element >= 29 else 1 if element >= 11 else 0]
    return [edge for shell in shells if (edge := xraylib.EdgeEnergy(element, shell)) > LOWEST_ENERGY]


@cache
def two_effects_in_matter() -> AttenuationBasis:
    """The two functions with what they leave out of everyday matter, chiefly coherent scatter.

    At each energy they are the best linear form in a material's true p and c. So they give those back from any band of
    energies, where the plain functions give values that depend on the band.
    """
    materials = [Material(name, 1.0) for name in _EVERYDAY]
    shares = np.linalg.pinv([TWO_EFFECTS.coefficients(each) for each in materials])

    def function(own: Array, energies: Array) -> Array:
        return np.tensordot(own, [_per_density(each, energies) for each in materials], 1)

    return AttenuationBasis({name: partial(function, own) for name, own in zip(TWO_EFFECTS.names, shares, strict=True)})


def usual_z_over_a(atomic_number: Array) -> Array:
    """Electrons per nucleon of everyday matter. X-rays measure electrons, so mass density needs this assumption.

    Light matter is rich in hydrogen; plastics and water lie within 4% of it, and hydrogen-free Teflon 11% below.
    """
    return np.interp(atomic_number, (5.5, 7.5, 14, 26), (0.56, 0.54, 0.495, 0.466))
