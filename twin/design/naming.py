"""Naming a material by its diffraction profile."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls

from twin.base.arrays import Array
from twin.base.component import convert
from twin.base.errors import DataError
from twin.base.promises import public
from twin.physics.materials import Material
from twin.physics.structure import cell_edges


@public("name nearest scale score scores")
class Match(NamedTuple):
    """`name` is "unknown" if no material fits. `scores` holds every candidate's, best first."""

    name: str
    score: float
    scale: float  # the profile's strength over the best candidate's: 1 at the library's density
    scores: dict[str, float]
    nearest: Material  # the best candidate, also where `name` is "unknown" or shared


def name_material(
    profile: xr.DataArray,
    library: Sequence[Material | str],
    *,
    blur: Callable[[Array], Array] | None = None,
    weights: ArrayLike | None = None,
    background: Sequence[ArrayLike] = (),
    least_score: float = 0.8,
) -> Match:
    """Name the library's material whose coherent profile best fits a profile with the axis q.

    The match has a `name`, which is "unknown" below `least_score`. Its `score` is the share of the profile's weighted
    squares that the fit explains.

    blur: takes a true profile on the same q to what the scanner would make of it.
    weights: the inverse variance at each q; zero leaves a value out.
    background: profiles that may be present too. What they explain alone does not count towards a score.

    Examples:
        >>> import numpy as np, twin
        >>> salt = twin.Phantom([twin.Sphere(material="salt", radius=10)])
        >>> profile = salt.scatter(twin.Grid(shape=(1, 1), spacing=1), np.linspace(0.05, 0.3, 50)).squeeze()
        >>> twin.name_material(profile, ["water", "salt", "graphite"]).name
        'salt'
    """
    if not isinstance(profile, xr.DataArray) or profile.dims != ("q",) or not np.isfinite(profile).all():
        raise DataError("Naming needs one finite profile with the axis q, such as maps['scatter'].sel(x=…, y=…).")
    materials, edges = convert(list(library), tuple[Material, ...]), cell_edges(profile.q.values)
    if not materials:
        raise DataError("The library is empty. Give a list of materials or their names.")
    root = np.sqrt(np.ones(len(profile)) if weights is None else np.asarray(weights, float))
    target, others = profile.values * root, [np.asarray(each, float) * root for each in background]

    def fit(columns: list[Array]) -> tuple[Array, float]:
        sizes = np.maximum(np.linalg.norm(columns, axis=1), 1e-300)
        amounts, misfit = nnls(np.transpose(columns) / sizes, target)
        return amounts / sizes, misfit**2

    unexplained, fits = fit(others)[1] if others else float(target @ target), []
    for material in materials:
        true = material.mean_coherent_profile(edges)
        amounts, misfit = fit([(blur(true) if blur else true) * root, *others])
        fits.append((1 - misfit / unexplained if unexplained > 0 else 0.0, float(amounts[0]), material))
    fits.sort(key=lambda each: -each[0])
    (score, scale, best), scores = fits[0], dict[str, float]()
    for each, _, material in fits:
        scores.setdefault(material.name, each)  # polymorphs may share a name
    return Match(best.name if score >= least_score else "unknown", score, scale, scores, best)


@public("blurred expected named")
class PeakView:
    """Profiles as they are compared when their peaks are sharp, and were measured only at some q.

    A peak that falls in the next cell must still match. And every material scatters some smooth amount, so only what
    stands out from that can tell them apart.

    Examples:
        >>> import numpy as np, twin
        >>> from twin import kit
        >>> q = np.linspace(0.05, 0.4, 200)
        >>> salt, graphite = twin.Material("salt"), twin.Material("graphite")
        >>> profile = salt.mean_coherent_profile(np.linspace(0.049, 0.401, 201))
        >>> kit.PeakView(q, measured=q < 0.35).named(profile, [graphite, salt]).name
        'salt'
    """

    def __init__(self, q: Array, measured: Array, cells: float = 1.5) -> None:
        self._q, self._measured, self._cells = q, measured, cells

    def expected(self, match: Match) -> Array:
        """The profile of a match's nearest material, at the strength that was found."""
        return match.scale * match.nearest.mean_coherent_profile(cell_edges(self._q))

    def blurred(self, values: Array) -> Array:
        """A profile as it is compared."""
        return gaussian_filter1d(values * self._measured, self._cells)

    def named(self, profile: Array, library: Sequence[Material], least_score: float = 0.8) -> Match:
        """`name_material` of the peaks alone."""
        smooth = [self.blurred(np.exp(-((self._q / reach) ** 2))) for reach in (0.3, 0.6, 2.0)]
        seen = xr.DataArray(self.blurred(profile), {"q": self._q})
        return name_material(seen, library, blur=self.blurred, background=smooth, least_score=least_score)
