"""A sensor's construction, and the typical figures that fill in what is not stated."""

from typing import Literal, NamedTuple

import numpy as np
import xraylib

from twin.base.arrays import Array
from twin.base.component import Component, setting
from twin.base.given import Named, Numeric
from twin.physics.constants import LOWEST_ENERGY
from twin.physics.materials import Material

Structure = Literal["cut", "columnar", "powder", "direct"]

_THERMAL_VOLTAGE = 0.02585  # kT/e at 300 K, in V
_COULOMB = 1.439965e-6  # e/4πε₀, in V·mm


class _Semiconductor(NamedTuple):
    field: float  # a usual bias, in V/mm
    permittivity: float
    pairs_per_kev: float


class _Scintillator(NamedTuple):
    structure: Structure
    light_yield: float
    afterglow: tuple[tuple[float, float], ...]


# By the elements that make up more than a tenth of the mass.
_SEMICONDUCTORS = {
    "Cd Te": _Semiconductor(400, 10.3, 226),
    "Si": _Semiconductor(300, 11.7, 276),
    "Ge": _Semiconductor(250, 16.0, 338),
    "As Ga": _Semiconductor(500, 12.9, 238),
    "Se": _Semiconductor(10_000, 6.3, 20),
    "Hg I": _Semiconductor(1000, 8.8, 238),
    "Br Tl": _Semiconductor(200, 30.0, 154),
}
_SCINTILLATORS = {
    "Cs I": _Scintillator("columnar", 35, ((0.01, 20.0),)),
    "Gd": _Scintillator("cut", 20, ((0.001, 3.0),)),
    "Cd O W": _Scintillator("cut", 8, ()),
    "Se Zn": _Scintillator("cut", 25, ()),
}
_ANY_SCINTILLATOR = _Scintillator("cut", 10, ())
_SPREAD = {"columnar": 0.26, "powder": 0.8}
_VARIATION = {"cut": 0.05, "columnar": 0.15, "powder": 0.25, "direct": 0.0}


class Sensor(Component):
    """The layer that stops the photons. Its pixels are those of the detector's layout.

    Photons, their K X-rays and their Compton photons are followed through it. What they leave reaches the pixels as a
    cloud of charge or as light. Each optional setting has a default that is typical of the material.

    Examples:
        >>> import numpy as np, twin
        >>> sensor = twin.Sensor(material="CdTe", thickness=1.0, escape=False)
        >>> counter = twin.BinnedCounter(edges=(20, 200), sensor=sensor)
        >>> counter.matrix(np.array([60.0, 140.0])).round(1).tolist()  # the share that is counted
        [[1.0], [0.3]]
    """

    material: Named[Material] = setting(doc="What it is made of, such as CdTe, CZT, CsI, GOS or germanium.")
    thickness: float = setting(doc="Depth along the beam.", unit="mm", above=0)
    escape: bool = setting(default=True, doc="If false, a photon's whole energy is counted where it first interacts.")
    wide_slab: bool = setting(
        default=False, doc="Take it as one wide pixel at normal incidence: no sharing, light, slant or afterglow."
    )
    bias: float | None = setting(
        default=None, doc="The voltage across a semiconductor; by default a usual field.", unit="V", above=0
    )
    cloud: float | None = setting(
        default=None,
        doc="The charge cloud's standard deviation after the whole drift; by default from the bias.",
        unit="mm",
        least=0,
    )
    structure: Structure | None = setting(
        default=None,
        doc="For integrating: elements that are cut and reflected, a continuous layer, or direct conversion.",
    )
    light_yield: float | None = setting(default=None, doc="Quanta that are detected for each keV absorbed.", above=0)
    light_spread: float | None = setting(
        default=None, doc="In a continuous layer: the light's typical width after a path of 1 mm.", unit="mm", least=0
    )
    light_loss: float = setting(default=0.3, doc="Absorption of the light on its way.", unit="1/mm", least=0)
    light_variation: float | None = setting(
        default=None, doc="Relative standard deviation of the light from equal deposits.", least=0, most=1
    )
    crosstalk: float = setting(
        default=0.02, doc="The share of a cut element's light that each next one gets.", least=0, most=0.2
    )
    lag: float = setting(default=0.0, doc="The share of a reading that stays for the next exposure.", least=0, most=0.9)
    afterglow: Numeric[tuple[tuple[float, float], ...] | None] = setting(
        default=None, doc="Slow parts of the light, each as (share, decay time in ms). It needs exposure_time.", least=0
    )

    def _check(self) -> None:
        if self.material.density == 0:
            self._refuse("a vacuum absorbs nothing. Choose a material such as 'CdTe'.")
        if self.afterglow and (
            sum(share for share, _ in self.afterglow) >= 1 or min(t for _, t in self.afterglow) <= 0
        ):
            self._refuse("the afterglow's shares must sum to less than 1, and its decay times must be above 0 ms.")
        if self.light_spread and self.chosen_structure in ("cut", "direct"):
            self._refuse("light_spread belongs to a continuous layer. Give structure='columnar' or 'powder'.")
        if self.bias is not None and self._semiconductor is None:
            self._refuse(f"{self.material.name!r} is no known semiconductor, so a bias tells nothing. Give cloud=.")

    def stopping(self, energies: Array) -> Array:
        """Attenuation without coherent scatter, which deposits nothing and barely turns the photon."""
        energies = np.maximum(energies, LOWEST_ENERGY)
        return self.material.attenuation(energies) - self.material.attenuation(energies, "coherent")

    def passing(self, energies: Array) -> Array:
        """The share of photons that come out of the back unchanged, at normal incidence."""
        return np.exp(-self.stopping(energies) * self.thickness)

    @property
    def _elements(self) -> str:
        symbols = (xraylib.AtomicNumberToSymbol(z) for z, share in self.material.composition.items() if share > 0.1)
        return " ".join(sorted(symbols))

    @property
    def _semiconductor(self) -> _Semiconductor | None:
        return _SEMICONDUCTORS.get(self._elements)

    @property
    def _scintillator(self) -> _Scintillator:
        return _SCINTILLATORS.get(self._elements, _ANY_SCINTILLATOR)

    def cloud_width(self, depths: Array, energies: Array) -> Array:
        """The standard deviation in mm, at the pixels on the back, of the charge of deposits at these depths.

        The electron's range, diffusion and the charge's own repulsion add in quadrature. Mobility cancels from the last
        two, since it shortens the drift as much as it speeds them.
        """
        drift, crystal = np.clip(self.thickness - depths, 0, None), self._semiconductor
        if self.cloud is not None:
            return self.cloud * np.sqrt(drift / self.thickness)
        if crystal is None or not self.escape:
            return 0 * drift
        per_field = drift / (crystal.field if self.bias is None else self.bias / self.thickness)
        electron_range = 4e-5 * energies**1.75 / self.material.density  # Grün's
        radius = np.cbrt(3 * _COULOMB * crystal.pairs_per_kev * energies * per_field / crystal.permittivity)
        return np.sqrt((electron_range / 4) ** 2 + 2 * _THERMAL_VOLTAGE * per_field + radius**2 / 5)

    @property
    def chosen_structure(self) -> Structure:
        return self.structure or ("direct" if self._semiconductor else self._scintillator.structure)

    @property
    def quanta_per_kev(self) -> float:
        crystal = self._semiconductor if self.chosen_structure == "direct" else None
        return self.light_yield or (crystal.pairs_per_kev if crystal else self._scintillator.light_yield)

    @property
    def chosen_variation(self) -> float:
        return _VARIATION[self.chosen_structure] if self.light_variation is None else self.light_variation

    def light_width(self, paths: Array) -> Array:
        """Light diffuses in a powder, and so spreads with its path. Between columns it takes a random walk."""
        structure = self.chosen_structure
        spread = _SPREAD.get(structure, 0.0) if self.light_spread is None else self.light_spread
        return spread * (paths if structure == "powder" else np.sqrt(paths))

    def memory(self, exposure_time: float | None) -> list[tuple[float, float]]:
        """What one exposure leaves for later ones: for each part its share, and what stays of it in each exposure."""
        if self.wide_slab:
            return []
        parts = [(self.lag, self.lag)] * (self.lag > 0)
        usual = () if self.chosen_structure == "direct" else self._scintillator.afterglow
        for share, decay in (usual if self.afterglow is None else self.afterglow) if exposure_time else ():
            lifetimes = 1e3 * (exposure_time or 0) / decay
            parts.append((share * -np.expm1(-lifetimes) / lifetimes, np.exp(-lifetimes)))
        return [(share, kept) for share, kept in parts if share > 0]
