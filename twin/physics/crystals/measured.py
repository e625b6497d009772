"""A coherent profile from a measurement."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid

from twin.base.arrays import Array, real_array
from twin.base.component import convert, setting
from twin.base.errors import FileError, SettingError
from twin.io.tables import Decimal, read_table
from twin.physics.constants import HC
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

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        *,
        wavelength: float | None = None,
        angle_deg: float | None = None,
        column: int | str | None = None,
        background: float = 0.0,
        decimal: Decimal | None = None,
    ) -> "MeasuredPattern":
        """From a table against 2θ in degrees, at a `wavelength` in Å; or against keV, at a scattering `angle_deg`.

        An energy-dispersive pattern must be divided by its source's spectrum first. `background` is subtracted.
        """
        table = read_table(path, decimal)
        if (wavelength is None) == (angle_deg is None):
            raise SettingError("Give wavelength= in Å for a pattern against 2θ, or angle_deg= for one against energy.")
        by_energy, by_angle = table.matching("energ|kev"), table.matching("theta|θ|angle|deg")
        if (by_energy if wavelength else by_angle) and not (by_angle if wavelength else by_energy):
            remedy = "energy. Give angle_deg=" if wavelength else "2θ. Give wavelength="
            raise FileError(f"{table.name} is against {remedy}.")
        axis = ((by_angle if wavelength else by_energy) or [0])[0]
        # In a file of .xye type, the third column holds the errors.
        column = 1 if column is None and Path(path).suffix.casefold() == ".xye" else column
        rows = table.rows[np.argsort(table.rows[:, axis], kind="stable")]
        places, counts = rows[:, axis], np.maximum(rows[:, table.column(column, axis, "count|intens")] - background, 0)
        if wavelength is not None:
            return cls.from_angles(places, counts, wavelength=wavelength)
        return cls(q=places * np.sin(np.radians(convert(angle_deg, float) / 2)) / HC, intensity=counts)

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
