"""The problem that coherent scatter poses: few photons in bins of q, from a profile in each voxel."""

from functools import partial
from typing import NamedTuple

import attrs
import numpy as np
import xarray as xr
from scipy import sparse

from twin.base.arrays import Array, ratio
from twin.base.limits import require_memory
from twin.models.coherent.profile_library import library_profiles, spectral_bases, usual_library
from twin.models.problem import Photons, Problem
from twin.operators.coherent import CoherentOperator
from twin.physics.materials import Material
from twin.scene import maps
from twin.scene.factored_maps import UNITS, factored_maps


class Spectra(NamedTuple):
    """A scan as the model sees it."""

    operator: CoherentOperator
    counts: sparse.csr_array  # (readings, bins of q)
    q: Array


@attrs.frozen(kw_only=True, slots=False, eq=False)
class ScatterProblem(Problem):
    """A problem whose data are photons, which are also kept sparsely."""

    q: Array
    counts: sparse.csr_array
    compton: bool  # whether a profile brings its Compton scatter with it
    factored: bool = False  # whether the unknowns are coefficients of bases

    def on_bases(self, library: tuple[Material, ...] | None, count: int) -> Problem:
        """With a count of zero, each value of q stays an unknown of its own."""
        bases = spectral_bases(usual_library() if library is None else library, tuple(self.q), count or None)
        require_memory(50.0 * self.grid.size * len(bases.coherent), "MBIR", "Use a coarser grid or fewer bases.")
        return attrs.evolve(
            self,
            operator=self.operator.on(bases.seen(compton=self.compton)),
            labeller=partial(_from_coefficients, bases.coherent) if count else self.labeller,
            factored=count > 0,
        )

    def photons(self) -> Photons:
        centers, water = self.operator.centers, library_profiles((Material("water"),), self.q)[0]
        gains, totals = self.operator.gains(self.counts.indptr, self.counts.indices)
        return Photons(centers.spread, self.counts, centers.reading, gains, totals, water[0], self.factored)

    def information(self, images: Array) -> Array:
        return self._over_centers(_of_level_profile(self.operator).sum(axis=1, keepdims=True))[:, 0]

    def laid_back(self, *, normalised: bool) -> Array:
        counts = self._over_centers(self.counts.toarray())
        return (ratio(counts, self._sensitivity()) if normalised else counts).T.ravel()

    def for_laying_back(self, *, normalised: bool) -> Problem:
        return attrs.evolve(self, labeller=self._laid_back_maps if normalised else _in_counts)

    def _over_centers(self, readings: Array) -> Array:
        """Hᵀ of (readings, bins). A reading with several centres is shared among them by β."""
        centers = self.operator.centers
        return centers.spread.T @ (readings[centers.reading] * centers.shares[:, None])

    def _sensitivity(self) -> Array:
        """The back-projection (voxels, bins) of a level profile of one."""
        return self._over_centers(_of_level_profile(self.operator))

    def _laid_back_maps(self, _: Problem, images: Array) -> xr.Dataset:
        # A plain sum over q would be ruled by the noise of bins that few photons reach. So all photons count alike, and
        # the scan's mean profile says how many a unit of strength gives.
        scatter, sensitivity = maps.scatter(self.grid, self.q, images), self._sensitivity()
        counts = scatter.values.reshape(len(self.q), -1).T * sensitivity
        profile = ratio(counts.sum(axis=0), sensitivity.sum(axis=0))
        strength = self.grid.label(ratio(counts.sum(axis=1), sensitivity @ (profile / profile.sum())), UNITS)
        return xr.Dataset({"scatter": scatter, "strength": strength})


def scatter_problem(spectra: Spectra, *, compton: bool) -> ScatterProblem:
    operator, counts, q = spectra
    # Most bins are empty, so the variance is each reading's total, shared out as a level profile would be.
    data, level = counts.toarray(), _of_level_profile(operator)
    mask = level > 1e-5 * level.max(axis=1, keepdims=True)
    variance = ratio(level, level.sum(axis=1, keepdims=True)) * (data.sum(axis=1, keepdims=True) + 1)
    return ScatterProblem(
        operator=operator,
        data=(data * mask).reshape(-1, 1),
        variance=variance.reshape(-1, 1),
        mask=mask.ravel(),
        grid=operator.centers.grid,
        maps=("scatter",),
        q=q,
        labeller=_with_strength,
        counts=counts,
        compton=compton,
    )


def _of_level_profile(operator: CoherentOperator) -> Array:
    """The counts (readings, bins) that a profile of one in every voxel gives."""
    return operator.on(np.ones((1, operator.bins))).from_centers(operator.centers.spread.sum(axis=1)[:, None])


def _with_strength(problem: Problem, images: Array, units: str = UNITS) -> xr.Dataset:
    assert problem.q is not None
    scatter = maps.scatter(problem.grid, problem.q, images).assign_attrs(units=units)
    return xr.Dataset({"scatter": scatter, "strength": problem.grid.label(scatter.values.sum(axis=0), units)})


def _in_counts(problem: Problem, images: Array) -> xr.Dataset:
    return _with_strength(problem, images, "counts")


def _from_coefficients(bases: Array, problem: Problem, images: Array) -> xr.Dataset:
    assert problem.q is not None
    return factored_maps(problem.grid, problem.q, bases, images)
