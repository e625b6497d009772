"""Model-based iterative reconstruction (Sridhar, Kisner, Skatter and Bouman)."""

from collections.abc import Iterator, Sequence
from itertools import islice

import attrs
import numpy as np

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.given import Given
from twin.data.measurement import Measurement
from twin.models.problem import Iterates, Problem
from twin.physics.materials import Material
from twin.reconstruct.descent import DataTerm, coordinate_descent
from twin.reconstruct.prior import QGGMRF
from twin.reconstruct.reconstructor import Reconstructor
from twin.scene.grid import Grid

_UNIT = 0.04  # of water's scatter strength: what the prior measures differences in
_NOISE_UNIT = 0.1  # the same for Gaussian data, as a share of a voxel's noise
_STRAY = 1e-3  # of the mean count: photons that the model cannot explain then have a finite cost


class MBIR(Reconstructor):
    """The maximum a posteriori estimate under a q-GGMRF prior, by coordinate descent. Its images are never negative.

    Where the data are few photons, as in coherent scatter, the likelihood is Poisson and the unknowns are coefficients
    of spectral bases. Elsewhere it is Gaussian, on the sparse system matrix.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> result = twin.MBIR(iterations=2).reconstruct(scan)
        >>> bool(result.maps["compton"].min() >= 0)
        True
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
    library: Given[tuple[Material, ...] | None, Sequence[Material | str] | None] = setting(
        default=None, doc="The materials that the bases come from; by default four measured and four synthetic ones."
    )

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        return super().problem(scan, grid).on_bases(self.library, self.bases)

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
        if (photons := problem.photons()) is not None:
            stray, strength = (
                _STRAY * float(photons.counts.data.sum(dtype=float)) / len(problem.data),
                photons.typical.sum(),
            )
            data = DataTerm.poisson(
                photons.spread, photons.counts, photons.reading, photons.gains, photons.totals, stray
            )
            if photons.on_bases:
                return [(data, attrs.evolve(prior, unit=_UNIT * strength))]
            # Bins are finer than the scanner resolves, so they are tied together about as firmly as the photons of a
            # voxel of water hold each. Its strength is shared among many components, which calls for a smaller unit.
            information = data.linear.mean() / photons.typical.mean()
            coupling = self.q_smoothing**2 * information / 2
            return [
                (data, attrs.evolve(prior, unit=_UNIT * strength / len(photons.typical) ** 0.25, coupling=coupling))
            ]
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
