"""A coherent profile from a measurement."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid

from twin.base.arrays import Array, real_array
from twin.base.component import convert, setting
from twin.base.errors import SettingError
from twin.physics.structure import Structure, cell_middles

if TYPE_CHECKING:
    from twin.physics.materials import Material


class MeasuredPattern(Structure):
    """A diffraction pattern in any unit, without its background and polarisation factor.

    Order only moves scatter about in q, so the pattern is scaled to the q²-weighted integral of independent atoms
    over its range. Below that range it keeps its first value, and above it the atoms are independent.
    """

    sets_total: ClassVar[bool] = True

    q: np.ndarray = setting(doc="Rising values of sin(θ/2)/λ.", unit="1/Å", least=0, most=20)
    intensity: np.ndarray = setting(doc="The pattern at each.", least=0)

    def _check(self) -> None:
        if self.q.ndim != 1 or len(self.q) < 3 or self.q.shape != self.intensity.shape:
            self._refuse(f"needs three or more q with one intensity each, not {self.q.shape}, {self.intensity.shape}.")
        if (np.diff(self.q.astype(float)) <= 0).any():
            self._refuse("q must rise. Sort the pattern, and merge repeated values.")
        if not self.intensity[self.q > 0].any():
            self._refuse("all its intensities are zero.")
        if self.q[-1] < 0.3:
            self._refuse(f"it ends at q = {self.q[-1]:g}, too early to fix its scale. Measure to 0.3 1/Å or beyond.")

    @classmethod
    def from_angles(cls, two_theta_deg: ArrayLike, counts: ArrayLike, *, wavelength: float) -> "MeasuredPattern":
        """From a Bragg-Brentano scan of a thick sample with an unpolarised tube. The wavelength is in Å."""
        angles, values = np.radians(real_array(two_theta_deg, "two_theta_deg")), real_array(counts, "counts")
        if not convert(wavelength, float) > 0 or angles.shape != values.shape:
            raise SettingError("A pattern needs a wavelength above 0, in Å, and one count for each angle.")
        return cls(q=np.sin(angles / 2) / wavelength, intensity=2 * values / (1 + np.cos(angles) ** 2))

    def profile(self, material: "Material", q: Array) -> Array:
        measured = self._scale(material) * np.interp(q, self.q, self.intensity)
        return np.where(q <= self.q[-1], measured, material.independent_profile(q))

    def mean_profile(self, material: "Material", edges: Array) -> Array:
        inside = np.minimum(edges, self.q[-1])
        nodes = np.union1d(self.q, inside)
        below = cumulative_trapezoid(np.interp(nodes, self.q, self.intensity), nodes**2, initial=0)
        held = self._scale(material) * np.diff(below[np.searchsorted(nodes, inside)])
        outside = np.maximum(edges, self.q[-1])
        beyond = material.independent_profile(cell_middles(outside)) * np.diff(outside**2)
        return (held + beyond) / np.maximum(np.diff(edges**2), 1e-300)

    def _scale(self, material: "Material") -> float:
        q = self.q.astype(float)
        return float(np.trapezoid(material.independent_profile(q) * q**2, q) / np.trapezoid(self.intensity * q**2, q))
