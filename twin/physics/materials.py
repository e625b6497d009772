"""Materials and their cross sections, from xraylib."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xraylib
from numpy.typing import ArrayLike

from twin.base.arrays import Array, real_array
from twin.base.component import Component, convert, setting
from twin.base.errors import SettingError, warn
from twin.base.given import Given, Many, Named
from twin.base.memo import by_energies
from twin.base.plotting import Summarised, plot
from twin.base.promises import public
from twin.physics import amorphous, atoms, catalog, two_effects
from twin.physics.constants import AVOGADRO, ELECTRON_RADIUS, HC, HIGHEST_ENERGY, LOWEST_ENERGY
from twin.physics.crystals import built_in
from twin.physics.crystals.powder import Powder
from twin.physics.structure import IndependentAtoms, Structure, cell_middles
from twin.physics.xray_tables import tabulated

Process = Literal["total", "photoelectric", "compton", "coherent"]
_CROSS_SECTIONS = {"total": "CS_Total", "photoelectric": "CS_Photo", "compton": "CS_Compt", "coherent": "CS_Rayl"}
_Q_EDGES = np.linspace(0, np.sqrt(HIGHEST_ENERGY / HC), 16385) ** 2
_GAS = 0.02  # g/cm³: anything lighter is taken to be a gas


@public(
    "attenuation bragg_peaks coherent_profile electron_density from_cif incoherent_profile",
    "effective_atomic_number mean_coherent_profile mixture plot",
)
class Material(Component, Summarised):
    """A substance: `Material("water")`, `Material("C2H3Cl", density=1.4)` or `Material.mixture(...)`.

    It gives attenuation coefficients and scatter profiles. Wherever a material is needed, its name will do.

    Examples:
        >>> import twin
        >>> round(float(twin.Material("water").attenuation(60)), 4)  # 1/mm at 60 keV
        0.0206
        >>> twin.Material.mixture({"water": 0.9, "salt": 0.1}, density=1.07).density
        1.07
    """

    name: str = setting(
        doc="An everyday name, an element, a NIST compound or a formula.",
        kw_only=False,
        fixed="set the material itself, so that its density follows.",
    )
    density: Given[float, float | None] = setting(
        default=None, doc="Mass density; by default the usual one.", unit="g/cm³", kw_only=False
    )
    parts: "Many[Part]" = setting(default=(), doc="For a mixture, what it is made of.")
    structure: Structure | None = setting(
        default=None, doc="Order between its atoms; by default the one that its name implies, if any."
    )

    if not TYPE_CHECKING:  # checkers take the arguments from the settings

        def __init__(self, name: str = "", density: float | None = None, **settings: Any) -> None:
            if not name:
                raise SettingError("A Material needs a name or a formula, such as 'water' or 'C2H3Cl'.")
            recipe = None if settings.get("parts") else catalog.recipe(convert(name, str))
            doubt = ""
            if recipe and recipe.doubt and settings.get("structure") is None:  # a crystal's name is its formula
                doubt = (
                    f"{name!r} is read as a chemical formula, though it looks like {recipe.doubt}. For that, give "
                    f"Material.mixture its parts by mass. If it is a formula, write it in brackets: '({name})'."
                )
            if density is None and recipe:
                density = recipe.density
            if density is None:
                remedy = f"Give one: Material({name!r}, density=…). {doubt}"
                raise SettingError(f"The material {name!r} has no usual density. {remedy}".strip())
            super().__init__(name, density, **settings)
            if doubt:
                warn(doubt)

    def _check(self) -> None:
        if not 0 <= self.density <= 25:
            self._refuse(f"the density of {self.name!r} must be 0 to 25 g/cm³, not {self.density:g}. Is it in kg/m³?")
        if self.parts and abs((total := sum(part.fraction for part in self.parts)) - 1) > 0.005:
            self._refuse(f"the mass fractions of {self.name!r} must sum to 1, not {total:g}.")
        self.composition  # noqa: B018 - an unknown name must fail here, not at first use

    @classmethod
    def _from_shorthand(cls, value: Any) -> Component:
        return cls(value) if isinstance(value, str) else super()._from_shorthand(value)

    @classmethod
    def mixture(
        cls, fractions: "Mapping[Any, float]", density: float | None = None, *, name: str | None = None
    ) -> "Material":
        """Mix materials, names or formulas by mass fraction. Without `density`, their volumes add."""
        parts = []
        for material, fraction in fractions.items():
            if isinstance(material, str) and density is not None:
                material = cls(material, catalog.recipe(material).density or density)
            parts.append(Part(material=material, fraction=fraction))
        if not parts:
            raise SettingError("A mixture needs at least one part.")
        name = name or " + ".join(f"{part.fraction:g} {part.material.name}" for part in parts)
        if density is None:
            lightness = {part.material.density < _GAS for part in parts}
            if len(lightness) > 1 or any(part.material.density == 0 for part in parts):
                raise SettingError(f"{name!r} mixes gases with denser matter, so volumes do not add. Give its density.")
            density = sum(part.fraction for part in parts) / sum(
                part.fraction / part.material.density for part in parts
            )
        return cls(name, density, parts=parts)

    @classmethod
    def from_cif(cls, path: str | PathLike[str], **options: Any) -> "Material":
        """A powder of the crystal in a CIF file. `crystals.cif.from_cif` lists the options."""
        from twin.physics.crystals import cif  # slow to load

        return cif.from_cif(cls, path, **options)

    def bragg_peaks(self, q_max: float = 2.0) -> tuple[Array, Array]:
        """A powder's peaks, one for each distinct q: q in 1/Å, and the area of each in its coherent profile."""
        if not (q_max := convert(q_max, float)) > 0:
            raise SettingError(f"q_max must be more than 0, in 1/Å, not {q_max:g}.")
        if not (found := self._peaks(q_max)):
            raise SettingError(
                f"{self.name!r} has no lattice, so it has no list of peaks. Use Material.from_cif, a built-in crystal "
                "such as 'salt', or its coherent_profile."
            )
        q, areas = np.concatenate(found, axis=1)
        _, first, which = np.unique(q.round(9), return_index=True, return_inverse=True)
        return q[first], np.bincount(which, areas, len(first))

    def _peaks(self, q_max: float) -> list[tuple[Array, Array]]:
        if self.order is not None:
            return [self.order.peaks(self, q_max)] if isinstance(self.order, Powder) else []
        return [(q, share * areas) for share, part in self._volume_shares() for q, areas in part._peaks(q_max)]

    @cached_property
    def composition(self) -> Mapping[int, float]:
        """Mass fractions by atomic number."""
        fractions: dict[int, float] = defaultdict(float)
        for part in self.parts:
            for element, share in part.material.composition.items():
                fractions[element] += part.fraction * share
        found = fractions or catalog.recipe(self.name).fractions
        return {element: share / sum(found.values()) for element, share in sorted(found.items()) if share > 0}

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        """Atomic numbers, and atoms of each per mm³."""
        moles = [share / xraylib.AtomicWeight(element) for element, share in self.composition.items()]
        return np.array(list(self.composition)), np.array(moles) * self.density * AVOGADRO / 1000

    @property
    def electron_density(self) -> float:
        """Electrons in mol/cm³. Water has 0.555."""
        elements, per_volume = self.atoms
        return float(elements @ per_volume * 1000 / AVOGADRO)

    @property
    def effective_atomic_number(self) -> float:
        """The element, by interpolation, with the same ratio of photoelectric to Compton attenuation.

        It is the number in the map of this name, fitted from 30 to 150 keV. An element has its own, and a vacuum 0.
        A compound with a strong K edge in that range attenuates like no element, so it gives NaN and a warning.

        >>> import twin
        >>> round(twin.Material("water").effective_atomic_number, 1)
        7.5
        """
        if self.density == 0:
            return 0.0
        if len(self.composition) == 1:
            return float(next(iter(self.composition)))
        if np.isnan(found := two_effects.atomic_number_of(self.attenuation(two_effects.FIT_ENERGIES))):
            warn(
                f"{self.name!r} has a K edge between 30 and 150 keV, so it has no effective atomic number. "
                "Compare its attenuation at the energies that you use."
            )
        return found

    def plot(self) -> Any:
        """A Matplotlib figure of its attenuation by energy and process, and of its coherent profile.

        >>> import twin
        >>> figure = twin.Material("water").plot()
        """
        return plot("material_figure", self)

    def attenuation(self, energy: ArrayLike, process: Process = "total") -> Any:
        """The linear attenuation coefficient in 1/mm, at one or many energies in keV."""
        energies = real_array(energy, "The energy").astype(float)
        if not (within := (energies >= LOWEST_ENERGY) & (energies <= HIGHEST_ENERGY)).all():
            raise SettingError(
                f"Cross sections cover {LOWEST_ENERGY:g} to {HIGHEST_ENERGY:g} keV, "
                f"not {energies[~within].flat[0]:g}. Give energies in keV."
            )
        process = convert(process, Process)
        values = self._tabulated(energies.ravel(), process)
        if self.order is None and self._sets_total:  # each part of a mixture keeps its own cross section
            each = [share * part.attenuation(energies.ravel(), process) for share, part in self._volume_shares()]
            values = np.sum(each, axis=0)
        elif process in ("total", "coherent") and self._sets_total:
            own = atoms.coherent_cross_section(_Q_EDGES, self._fine_profile, energies.ravel())
            values += own - self._tabulated(energies.ravel(), "coherent")
        return _shaped(values, energies)

    @by_energies(512)
    def _tabulated(self, energies: Array, process: str) -> Array:
        per_mass = tabulated(_CROSS_SECTIONS[process], self.atoms[0], energies)
        return np.array(list(self.composition.values())) @ per_mass * self.density / 10

    @cached_property
    def order(self) -> Structure | None:
        """The structure in effect, or None for independent atoms."""
        if self.structure is None and not self.parts:
            return amorphous.usual_structure(self.name) or built_in.usual_structure(self.name)
        return None if isinstance(self.structure, IndependentAtoms) else self.structure

    @property
    def _sets_total(self) -> bool:
        return self.order.sets_total if self.order else any(part.material._sets_total for part in self.parts)

    @cached_property
    def _fine_profile(self) -> Array:
        return self.mean_coherent_profile(_Q_EDGES)

    @property
    def has_structure(self) -> bool:
        """Whether it, or any part of it, scatters as more than independent atoms."""
        return self.order is not None or any(part.material.has_structure for part in self.parts)

    def coherent_profile(self, q: ArrayLike) -> Any:
        """Coherent scatter per mm and steradian, before the polarisation factor, at q = sin(θ/2)/λ in 1/Å."""
        transfers = _transfers(q)
        if self.order is not None:
            return _shaped(self.order.profile(self, transfers.ravel()), transfers)
        if self.has_structure:
            return sum(share * part.coherent_profile(transfers) for share, part in self._volume_shares())
        return _shaped(self.independent_profile(transfers.ravel()), transfers)

    def mean_coherent_profile(self, edges: Array) -> Array:
        """The profile's mean over q² between edges in q. A sharp ring keeps its strength."""
        if self.order is not None:
            return self.order.mean_profile(self, edges)
        if self.has_structure:
            return np.sum([share * part.mean_coherent_profile(edges) for share, part in self._volume_shares()], axis=0)
        return self.independent_profile(cell_middles(edges))

    def _volume_shares(self) -> list[tuple[float, "Material"]]:
        """A mixture scatters as separate grains of its parts."""
        parts = [part for part in self.parts if part.material.density]
        return [(part.fraction * self.density / part.material.density, part.material) for part in parts]

    def independent_profile(self, q: Array) -> Array:
        """The coherent profile that its atoms would have without any order."""
        elements, per_volume = self.atoms
        return ELECTRON_RADIUS**2 * per_volume @ tabulated("FF_Rayl", elements, q) ** 2

    def incoherent_profile(self, q: ArrayLike) -> Any:
        """Compton scatter per mm and steradian, before the Klein-Nishina factor. Binding lowers it at small q."""
        transfers = _transfers(q)
        elements, per_volume = self.atoms
        return _shaped(ELECTRON_RADIUS**2 * per_volume @ tabulated("SF_Compt", elements, transfers.ravel()), transfers)


class Part(Component):
    """One ingredient of a mixture."""

    material: Named[Material] = setting(doc="The ingredient.")
    fraction: float = setting(doc="Its share of the mass.", least=0)


def transmitted(layers: Mapping[str, float], energies: Array) -> Array:
    """The share of photons that cross layers, given as {material: thickness in mm}, without interacting."""
    depth = sum((Material(name).attenuation(energies) * thickness for name, thickness in layers.items()), 0 * energies)
    return np.exp(-depth)


def without_synonyms(changed: list[list[str]], replaced: Mapping[str, Any]) -> dict[str, Any]:
    """For `_implied`: a changed filter replaces one of the same material under another name, as "cu" does "Cu"."""

    def substance(name: str) -> tuple[Any, ...]:
        return *(material := Material(name)).composition.items(), material.density

    given = {steps[1] for steps in changed if len(steps) == 2 and steps[0] == "filters"}
    if not given:
        return {}
    anew = set(map(substance, given))
    kept = {name: each for name, each in replaced["filters"].items() if name in given or substance(name) not in anew}
    return {"filters": kept}


def _transfers(q: ArrayLike) -> Array:
    transfers = real_array(q, "q").astype(float)
    if not (transfers >= 0).all():
        raise SettingError("The momentum transfer q must be zero or more, in 1/Å.")
    return transfers


def _shaped(values: Array, like: Array) -> Any:
    return values.reshape(like.shape) if like.ndim else float(values[0])
