"""Molecular interference in liquids and plastics: built-in fits, and users' own form factors."""

from os import PathLike
from typing import Any, Literal

import numpy as np

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import warn
from twin.base.given import Numeric
from twin.base.promises import public
from twin.formats.tables import Decimal, read_table
from twin.physics import catalog
from twin.physics._liquid_fits import FITS
from twin.physics.constants import AVOGADRO, ELECTRON_RADIUS
from twin.physics.matter import Matter
from twin.physics.structure import Structure

# What each convention's numbers are, as multiples of sin(θ/2)/λ in 1/Å.
_CONVENTIONS = {"sin/lambda": 1.0, "2sin/lambda": 2.0, "4pi*sin/lambda": 4 * np.pi}
_UNITS = {"1/A": 1.0, "1/nm": 10.0}
_CELL_SAMPLES = 8


class _Amorphous(Structure):
    def mean_profile(self, material: Matter, edges: Array) -> Array:
        squares = edges[:-1, None] ** 2 + np.diff(edges**2)[:, None] * (np.arange(_CELL_SAMPLES) + 0.5) / _CELL_SAMPLES
        return self.profile(material, np.sqrt(squares).ravel()).reshape(squares.shape).mean(axis=1)


class Interference(_Amorphous):
    """Independent atoms times exp(Σ a·exp(−(q − centre)²/2·width²)), which is positive and tends to 1."""

    terms: Numeric[tuple[tuple[float, float, float], ...]] = setting(
        doc="Each term's amplitude, and centre and width in 1/Å."
    )
    synthetic: bool = setting(default=True, doc="Whether it is made up, and not fitted to a measurement.")

    def _check(self) -> None:
        if not self.terms or min(width for _, _, width in self.terms) <= 0:
            self._refuse("needs one or more terms (amplitude, centre, width), each with a width above zero.")

    def profile(self, material: Matter, q: Array) -> Array:
        exponent = sum(size * np.exp(-0.5 * ((q - center) / width) ** 2) for size, center, width in self.terms)
        return material.independent_profile(q) * np.exp(exponent)


@public("read")
class FormFactor(_Amorphous):
    """A material's coherent form factor, from a user's table. It gives a liquid or a plastic its diffraction profile.

    It is linear between its points, level below the first, and that of independent atoms past the last.

    Examples:
        >>> import twin
        >>> table = twin.FormFactor(
        ...     q=[0.05, 0.15, 0.3], values=[0.2, 1.5, 1.0], convention="sin/lambda", quantity="interference"
        ... )
        >>> liquid = twin.Material("ethanol", structure=table)
        >>> free = twin.Material("ethanol", structure=twin.IndependentAtoms())
        >>> round(float(liquid.coherent_profile(0.15) / free.coherent_profile(0.15)), 2)
        1.5
    """

    q: Numeric[np.ndarray] = setting(doc="Rising momentum transfers, in the stated convention and unit.", least=0)
    values: Numeric[np.ndarray] = setting(doc="The stated quantity at each.", least=0)
    convention: Literal["sin/lambda", "2sin/lambda", "4pi*sin/lambda"] = setting(
        doc="What q is: 'sin/lambda' for sin(θ/2)/λ, '2sin/lambda' for 1/d, or '4pi*sin/lambda'."
    )
    unit: Literal["1/A", "1/nm"] = setting(default="1/A", doc="The unit of q.")
    quantity: Literal["amplitude", "interference"] = setting(
        default="amplitude", doc="The form factor F in electrons, or the ratio of F² to that of independent atoms."
    )
    molecular_weight: float = setting(
        default=1.0, doc="Of the unit that F belongs to; 1 for tables of F/√(molecular weight).", unit="g/mol", above=0
    )
    synthetic: bool = setting(default=False, doc="Whether it is made up, and not measured.")

    def _check(self) -> None:
        if self.q.ndim != 1 or self.q.shape != self.values.shape or len(self.q) < 2:
            self._refuse(f"needs two or more q and a value for each, not {self.q.shape} and {self.values.shape}.")
        if (np.diff(self.q.astype(float)) <= 0).any():
            self._refuse("q must rise from each row to the next. Sort the table, and check that q is its first column.")

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        *,
        column: int | str | None = None,
        decimal: Decimal | None = None,
        **settings: Any,
    ) -> "FormFactor":
        """Read a table whose first column is q. State `convention=`, and `unit=` if it is not 1/Å."""
        table = read_table(path, decimal).whole()
        if table.matching("nm")[:1] == [0]:
            settings.setdefault("unit", "1/nm")
        return cls(q=table.rows[:, 0], values=table.rows[:, table.column(column)], **settings)

    def profile(self, material: Matter, q: Array) -> Array:
        known = self.q / (_CONVENTIONS[self.convention] * _UNITS[self.unit])
        independent = material.independent_profile(q)
        if self.quantity == "interference":
            return independent * np.interp(q, known, self.values, right=1.0)
        scale = ELECTRON_RADIUS**2 * AVOGADRO * material.density / 1000 / self.molecular_weight
        # Interference has died down in this range, so a slip of convention, unit or weight shows there.
        far = (known >= 0.4) & (known <= 2)
        if far.any() and scale:
            ratio = np.median(scale * self.values[far] ** 2 / material.independent_profile(known[far]))
            if not 0.6 < ratio < 1.6:
                warn(
                    f"Past q = 0.4 /Å the form factor of {material.name!r} scatters {ratio:.2g} times as much as its "
                    "atoms can. Check its convention=, unit= and molecular_weight=."
                )
        return np.where(q <= known[-1], scale * np.interp(q, known, self.values) ** 2, independent)


def usual_structure(name: str) -> Structure | None:
    """The fit to a measurement that a material's name implies, under any of its aliases."""
    recipe = catalog.recipe(name)
    for known, terms in FITS.items():
        if recipe is catalog.recipe(known) or (known == "water" and recipe is catalog.recipe("h2o")):
            return Interference(terms=terms, synthetic=False)
    return None
