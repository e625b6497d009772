"""Model-based iterative reconstruction (Sridhar, Kisner, Skatter and Bouman), and back-projection as its baseline."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import attrs
import numpy as np
import xarray as xr

from twin.base.arrays import Array, ratio
from twin.base.component import setting
from twin.base.limits import require_memory
from twin.data.measurement import Measurement
from twin.models.coherent.factored import UNITS, factored_maps
from twin.models.coherent.model import CoherentScatter, ScatterProblem
from twin.models.coherent.profile_library import library_profiles, spectral_bases, usual_library
from twin.models.problem import Problem
from twin.physics.materials import Material
from twin.reconstruct.descent import DataTerm, coordinate_descent
from twin.reconstruct.prior import QGGMRF
from twin.reconstruct.reconstructor import Iterates, Reconstructor
from twin.scene import maps
from twin.scene.grid import Grid

_UNIT = 0.04  # of water's scatter strength: what the prior measures differences in
_NOISE_UNIT = 0.1  # the same for Gaussian data, as a share of a voxel's noise
_STRAY = 1e-3  # of the mean count: photons that the model cannot explain then have a finite cost


class MBIR(Reconstructor):
    """The maximum a posteriori estimate under a q-GGMRF prior, by coordinate descent. Its images are never negative.

    On a coherent-scatter scanner the likelihood is Poisson and the unknowns are coefficients of spectral bases.
    On any other it is Gaussian, on the sparse system matrix.
    """

    iterations: int = setting(default=40, doc="The most sweeps through all voxels.", least=1)
    tolerance: float = setting(
        default=1e-5, doc="Stop when a sweep gains less than this share of the fall from a level image.", least=0
    )
    sigma: float = setting(default=0.6, doc="The prior's cost is divided by it, so smaller is smoother.", above=0)
    c: float = setting(default=0.15, doc="Differences past this many of the prior's units count as edges.", above=0)
    q: float = setting(default=1.0, doc="The power at which edges cost: 1 keeps them, 2 blurs them.", least=1, most=2)
    bases: int = setting(default=6, doc="The number of spectral bases; 0 reconstructs every q by itself.", least=0)
    q_smoothing: float = setting(default=1.5, doc="With bases=0, about how many bins of q it smooths over.", least=0)
    library: tuple[Material, ...] | None = setting(
        default=None, doc="The materials that the bases come from; by default four measured and four synthetic ones."
    )

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        problem, model = super().problem(scan, grid), scan.scanner.chosen_model
        if not (isinstance(problem, ScatterProblem) and isinstance(model, CoherentScatter)):
            return problem
        assert problem.q is not None
        library = usual_library() if self.library is None else self.library
        found = spectral_bases(library, tuple(problem.q), self.bases or None)
        require_memory(50.0 * grid.size * len(found.coherent), "MBIR", "Use a coarser grid or fewer bases.")
        return attrs.evolve(
            problem,
            operator=problem.operator.on(model.seen_profiles(found)),
            labeller=partial(_on_bases, found.coherent) if self.bases else problem.labeller,
        )

    def terms(self, problem: Problem) -> list[tuple[DataTerm, QGGMRF]]:
        """The cost, as a data term and a prior for each map."""
        grid = problem.grid
        prior = QGGMRF(
            shape=tuple(grid.counts_xyz[::-1]),
            spacing=tuple(grid.spacing_xyz[::-1]),
            sigma=self.sigma,
            c=self.c,
            q=self.q,
        )
        if isinstance(problem, ScatterProblem):
            assert problem.q is not None
            operator, counts, centers = problem.operator, problem.counts, problem.operator.centers
            gains, totals = operator.gains(counts.indptr, counts.indices)
            stray = _STRAY * float(counts.data.sum(dtype=float)) / operator.shape[0]
            data = DataTerm.poisson(centers.spread, counts, centers.reading, gains, totals, stray)
            water = library_profiles((Material("water"),), problem.q)[0]
            if self.bases:
                return [(data, attrs.evolve(prior, unit=_UNIT * water.sum()))]
            # Bins are finer than the scanner resolves, so they are tied together about as firmly as the photons of a
            # voxel of water hold each. Its strength is shared among many components, which calls for a smaller unit.
            information = data.linear.mean() / water.mean()
            coupling = self.q_smoothing**2 * information / 2
            return [(data, attrs.evolve(prior, unit=_UNIT * water.sum() / len(problem.q) ** 0.25, coupling=coupling))]
        matrix, terms = problem.operator.to_sparse().astype(np.float32).tocsc(), []
        for values, weights in zip(problem.data.T, problem.weights.T, strict=True):
            # The unit follows the noise in one voxel when the others are known, so σ suits any dose and pixel size.
            curvature, matter = matrix.power(2).T @ weights, np.maximum(matrix.T @ values, 0) ** 2
            seen = curvature > 0
            unit = _NOISE_UNIT * np.exp(-np.average(np.log(curvature[seen]), weights=matter[seen] + 1e-30) / 2)
            terms.append((DataTerm.gaussian(matrix, values, weights), attrs.evolve(prior, unit=float(unit))))
        return terms

    def solve(self, problem: Problem) -> Iterates:
        terms, level = self.terms(problem), 0.0
        for data, prior in terms:
            image = data.level_image()
            level += data.cost(image, data.means(image)) + prior.cost(image)
        steps: Iterator[tuple[tuple[Array, float], ...]] = zip(*(coordinate_descent(*t) for t in terms), strict=True)
        before = sum(cost for _, cost in next(steps))
        for found in islice(steps, self.iterations):
            cost = sum(cost for _, cost in found)
            yield np.column_stack([image.T.astype(np.float32, order="C").ravel() for image, _ in found]), {"cost": cost}
            if before - cost < self.tolerance * (level - cost):
                return
            before = cost


def _on_bases(bases: Array, problem: Problem, images: Array) -> xr.Dataset:
    assert problem.q is not None
    return factored_maps(problem.grid, problem.q, bases, images)


class BackProjection(Reconstructor):
    """Each datum is laid back where it came from, with no model of the noise and no sharpening."""

    normalised: bool = setting(default=True, doc="Divide by what a uniform object would give, for true units.")

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        problem = super().problem(scan, grid)
        if isinstance(problem, ScatterProblem):
            return attrs.evolve(problem, labeller=self._labelled)
        return problem

    def solve(self, problem: Problem) -> Array:
        if isinstance(problem, ScatterProblem):
            counts = self._laid_back(problem, problem.counts.toarray())
            return (ratio(counts, self._sensitivity(problem)) if self.normalised else counts).T.ravel()
        images, mask = problem.backward(problem.data), problem.mask[:, None]
        if not self.normalised:
            return images
        return ratio(images, problem.backward(mask * problem.forward(np.ones_like(images[:, :1]))))

    @staticmethod
    def _laid_back(problem: Problem, readings: Array) -> Array:
        """Hᵀ of (readings, bins). A reading with several centres is shared among them by β."""
        centers = problem.operator.centers
        return centers.spread.T @ (readings[centers.reading] * centers.shares[:, None])

    def _sensitivity(self, problem: Problem) -> Array:
        """The back-projection (voxels, bins) of a level profile of one."""
        operator = problem.operator
        level = operator.on(np.ones((1, operator.bins))).from_centers(operator.centers.spread.sum(axis=1)[:, None])
        return self._laid_back(problem, level)

    def _labelled(self, problem: Problem, images: Array) -> xr.Dataset:
        assert problem.q is not None
        scatter = maps.scatter(problem.grid, problem.q, images)
        values = scatter.values.reshape(len(problem.q), -1)
        if not self.normalised:
            strength = problem.grid.label(values.sum(axis=0), "counts")
            return xr.Dataset({"scatter": scatter.assign_attrs(units="counts"), "strength": strength})
        # A plain sum over q would be ruled by the noise of bins that few photons reach. So all photons count alike, and
        # the scan's mean profile says how many a unit of strength gives.
        sensitivity = self._sensitivity(problem)
        counts = values.T * sensitivity
        profile = ratio(counts.sum(axis=0), sensitivity.sum(axis=0))
        strength = problem.grid.label(ratio(counts.sum(axis=1), sensitivity @ (profile / profile.sum())), UNITS)
        return xr.Dataset({"scatter": scatter, "strength": strength})
