"""A powder's coherent profile, on the absolute scale."""

from functools import lru_cache
from typing import ClassVar

import numpy as np
import xraylib

from twin.base.arrays import Array, ragged_range
from twin.base.component import setting
from twin.base.errors import SettingError
from twin.physics.constants import ELECTRON_RADIUS
from twin.physics.crystals.lattice import Lattice
from twin.physics.matter import Matter
from twin.physics.structure import Structure, cell_middles

_HIGHEST_PEAK = 2.0  # 1/Å
_MOST_REFLECTIONS = 100_000  # large cells stop earlier; by then their peaks are far denser than any peak is wide
_TAILS = 6.0  # standard deviations
_FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))


class Powder(Structure):
    """Crystallites in every orientation: Gaussian peaks over thermal diffuse scatter.

    A peak's area is rₑ² Σ|F|²/(32π V² q²), times the material's density over the crystal's. Past `last_peak` the
    peaks merge into the scatter of independent atoms.

    It is the `structure` of a crystalline material. `Material.from_cif` makes one from a file.

    Examples:
        >>> import twin
        >>> sodium, chlorine = {"element": "Na", "position": (0, 0, 0)}, {"element": "Cl", "position": (0.5, 0.5, 0.5)}
        >>> lattice = {"cell": (5.64, 5.64, 5.64, 90, 90, 90), "symmetry": "F m -3 m", "sites": [sodium, chlorine]}
        >>> salt = twin.Material("NaCl", density=1.2, structure=twin.Powder(lattice=lattice))
        >>> salt.bragg_peaks(0.2)[0].round(4).tolist()  # q in 1/Å of the planes (111) and (200)
        [0.1536, 0.1773]
    """

    sets_total: ClassVar[bool] = True

    lattice: Lattice = setting(doc="The crystal.")
    peak_width: float = setting(
        default=0.001665,
        doc="Full width at half maximum; for small crystallites, 0.45 over their size in Å.",
        unit="1/Å",
        least=1e-6,
        most=0.05,
    )
    strain: float = setting(default=0.0, doc="A further width, as a share of q.", least=0, most=0.1)

    @property
    def last_peak(self) -> float:
        return min(_HIGHEST_PEAK, (3 * _MOST_REFLECTIONS / (4 * np.pi * self.lattice.volume)) ** (1 / 3) / 2)

    def peaks(self, material: Matter, q_max: float) -> tuple[Array, Array]:
        """Each peak's q, and its area in the profile."""
        q, squares = _reflections(self.lattice, q_max)
        return q.copy(), self._per_cell(material) * squares / (32 * np.pi * self.lattice.volume * q**2)

    def profile(self, material: Matter, q: Array) -> Array:
        order = np.argsort(q)
        rising, (centers, areas, sigmas) = q[order], self._gaussians(material)
        first, last = (np.searchsorted(rising, centers + sign * _TAILS * sigmas) for sign in (-1, 1))
        peak, at = np.repeat(np.arange(len(centers)), last - first), ragged_range(first, last - first)
        heights = (areas / sigmas)[peak] * np.exp(-0.5 * ((rising[at] - centers[peak]) / sigmas[peak]) ** 2)
        return np.bincount(order[at], heights / np.sqrt(2 * np.pi), len(q)) + self._smooth(material, q)

    def mean_profile(self, material: Matter, edges: Array) -> Array:
        from scipy.special import ndtr  # slow to load, and most materials are no powder

        cells, (centers, areas, sigmas) = len(edges) - 1, self._gaussians(material)
        first = np.clip(np.searchsorted(edges, centers - _TAILS * sigmas) - 1, 0, cells)
        last = np.clip(np.searchsorted(edges, centers + _TAILS * sigmas), first, cells)
        peak, at = np.repeat(np.arange(len(centers)), last - first), ragged_range(first, last - first)
        center, sigma = centers[peak], sigmas[peak]

        def below(edge: Array) -> Array:  # ∫ 2q · Gaussian dq
            reduced = (edge - center) / sigma
            return 2 * (center * ndtr(reduced) - sigma * np.exp(-0.5 * reduced**2) / np.sqrt(2 * np.pi))

        held = np.bincount(at, areas[peak] * np.maximum(below(edges[at + 1]) - below(edges[at]), 0), cells)
        return held / np.maximum(np.diff(edges**2), 1e-300) + self._smooth(material, cell_middles(edges))

    def _gaussians(self, material: Matter) -> tuple[Array, Array, Array]:
        centers, areas = self.peaks(material, self.last_peak)
        return centers, areas, np.hypot(self.peak_width, self.strain * centers) / _FWHM_PER_SIGMA

    def _smooth(self, material: Matter, q: Array) -> Array:
        values, resolved = material.independent_profile(q), q <= self.last_peak
        if resolved.any():
            values[resolved] = self._per_cell(material) * self.lattice.diffuse(q[resolved])
        return values

    def _per_cell(self, material: Matter) -> float:
        """From a cell's |F|² to scatter per mm and steradian."""
        masses = {element: count * xraylib.AtomicWeight(element) for element, count in self.lattice.contents.items()}
        for element in {*masses, *material.composition}:
            share, expected = masses.get(element, 0) / sum(masses.values()), material.composition.get(element, 0)
            if abs(share - expected) > 0.02:
                raise SettingError(
                    f"{material.name!r} is {expected:.0%} {xraylib.AtomicNumberToSymbol(element)} by mass, but its "
                    f"Powder's lattice is {share:.0%}. Give the lattice's own formula, or use Material.mixture."
                )
        return ELECTRON_RADIUS**2 * material.density / self.lattice.density / (self.lattice.volume * 1e-21)


class PowderWithTabulatedTotal(Powder):
    """The same peaks, but attenuation stays as NIST tabulates it. Aluminium is such, as filters need."""

    sets_total: ClassVar[bool] = False


@lru_cache(maxsize=64)
def _reflections(lattice: Lattice, q_max: float) -> tuple[Array, Array]:
    return lattice.reflections(q_max)
