"""A coherent profile from a measurement."""

from os import PathLike
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid

from twin.base.arrays import Array, real_array
from twin.base.component import convert, setting
from twin.base.errors import FileError, SettingError
from twin.base.given import Numeric
from twin.base.promises import public
from twin.formats import patterns
from twin.formats.tables import Decimal
from twin.physics.constants import HC
from twin.physics.matter import Matter
from twin.physics.structure import Structure, cell_middles


@public("from_angles read")
class MeasuredPattern(Structure):
    """A diffraction pattern in any unit, without its background and polarisation factor.

    Order only moves scatter about in q, so the pattern is scaled to the q²-weighted integral of independent atoms
    over its range. Below that range it keeps its first value, and above it the atoms are independent.

    Examples:
        >>> import numpy as np, twin
        >>> q = np.linspace(0.05, 0.4, 71)
        >>> pattern = twin.MeasuredPattern(q=q, intensity=1 + 20 * np.exp(-(((q - 0.2) / 0.01) ** 2)))
        >>> powder = twin.Material("CaCO3", density=1.2, structure=pattern)
        >>> round(float(q[powder.coherent_profile(q).argmax()]), 2)  # 1/Å
        0.2
    """

    sets_total: ClassVar[bool] = True

    q: Numeric[np.ndarray] = setting(doc="Rising values of sin(θ/2)/λ.", unit="1/Å", least=0, most=20)
    intensity: Numeric[np.ndarray] = setting(doc="The pattern at each.", least=0)

    def _check(self) -> None:
        if self.q.ndim != 1 or len(self.q) < 3 or self.q.shape != self.intensity.shape:
            self._refuse(f"needs three or more q with one intensity each, not {self.q.shape}, {self.intensity.shape}.")
        if (np.diff(self.q.astype(float)) <= 0).any():
            self._refuse("q must rise. Sort the pattern, and merge repeated values.")
        if not self.intensity[self.q > 0].any():
            self._refuse("all its intensities are zero.")
        if self.q[-1] < patterns.SHORTEST:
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
        convention: patterns.Convention | None = None,
        unit: patterns.Unit | None = None,
        calibration: tuple[float, float] | None = None,
    ) -> "MeasuredPattern":
        """From a table or an analyser's file. The options supply or replace what the file states.

        wavelength: in Å, for a pattern against 2θ. With it, the polarisation factor is divided out.
        angle_deg: the scattering angle of a pattern against energy. Divide that by its source's spectrum first.
        convention, unit: of a pattern against q, as for `FormFactor`; or "d" with "A" or "nm" for spacings.
        calibration: for an analyser's file, the keV at channel 0 and the keV per channel.
        background: is subtracted.
        """
        wavelength, angle_deg = convert((wavelength, angle_deg), tuple[float | None, float | None])
        convention, unit = convert((convention, unit), tuple[patterns.Convention | None, patterns.Unit | None])
        if wavelength is not None and angle_deg is not None:
            raise SettingError("Give wavelength= in Å for a pattern against 2θ, or angle_deg= for one against energy.")
        expected: patterns.Axis | None = "angle" if wavelength is not None else None
        expected = "q" if convention or unit else "energy" if angle_deg is not None else expected
        calibration = convert(calibration, tuple[float, float] | None)
        found, name = patterns.read(path, expected, convention, unit, column, decimal, calibration), repr(str(path))
        wavelength = found.wavelength if wavelength is None else wavelength
        angle_deg = found.angle_deg if angle_deg is None else angle_deg
        q, counts = found.places, np.maximum(found.counts - background, 0)
        if found.against == "energy":
            if angle_deg is None or expected in ("angle", "q"):
                raise FileError(f"{name} is against energy. Give angle_deg=, and no wavelength= or convention=.")
            return cls(q=q * np.sin(np.radians(angle_deg / 2)) / HC, intensity=counts)
        if found.against == "angle":
            if wavelength is None or expected in ("energy", "q"):
                raise FileError(f"{name} is against 2θ. Give wavelength=, and no angle_deg= or convention=.")
            pattern = cls.from_angles(found.places, counts, wavelength=wavelength)
            return cls(q=pattern.q, intensity=counts) if found.depolarised else pattern
        if wavelength is None or found.depolarised:
            return cls(q=q, intensity=counts)
        if not 0 < q[-1] * wavelength <= 1:
            raise SettingError(
                f"{name} reaches sin(θ/2)/λ = {q[-1]:.3g} 1/Å, which {wavelength:g} Å cannot. "
                "Check wavelength= and unit=."
            )
        return cls.from_angles(2 * np.degrees(np.arcsin(q * wavelength)), counts, wavelength=wavelength)

    def profile(self, material: Matter, q: Array) -> Array:
        measured = self._scale(material) * np.interp(q, self.q, self.intensity)
        return np.where(q <= self.q[-1], measured, material.independent_profile(q))

    def mean_profile(self, material: Matter, edges: Array) -> Array:
        inside = np.minimum(edges, self.q[-1])
        nodes = np.union1d(self.q, inside)
        below = cumulative_trapezoid(np.interp(nodes, self.q, self.intensity), nodes**2, initial=0)
        held = self._scale(material) * np.diff(below[np.searchsorted(nodes, inside)])
        outside = np.maximum(edges, self.q[-1])
        beyond = material.independent_profile(cell_middles(outside)) * np.diff(outside**2)
        return (held + beyond) / np.maximum(np.diff(edges**2), 1e-300)

    def _scale(self, material: Matter) -> float:
        q = self.q.astype(float)
        return float(np.trapezoid(material.independent_profile(q) * q**2, q) / np.trapezoid(self.intensity * q**2, q))
