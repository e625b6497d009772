"""The paper's Algorithm 1."""

import attrs
import numpy as np
from scipy import fft, ndimage

import twin
from scanners.translational import _kernels
from scanners.translational.arcs import Arcs, arcs, in_pass
from scanners.translational.model import DoubleArcs, check_beyond_detector, ideal_integrals
from scanners.translational.transform import ArcTransform, aligned
from twin.kit import TWO_EFFECTS, Array, in_parallel, warn

# The division magnifies up to 1/2ε times whatever is no arc integral, and wide bins and blur leave much of that.
_IDEAL_EPSILON, _PHYSICAL_EPSILON = 0.01, 0.1


@attrs.frozen(kw_only=True, slots=False, eq=False)
class _ArcProblem(twin.Problem):
    arcs: Arcs
    epsilon: float


class ArcFourier(twin.Reconstructor):
    """Direct inversion of the double-arc transform: split the two arcs, back-project, and filter in depth.

    It sees only edges that some arc touches, and takes the others as zero, which leaves shadows.

    Examples:
        >>> import phantoms, scanners.translational
        >>> scanner = scanners.translational_compton(pixels=16, gap=5.0)
        >>> scan = scanner.acquire(phantoms.water_cylinder(8), seed=0)
        >>> scanners.translational.ArcFourier().reconstruct(scan).maps["density"].shape
        (16, 16)
    """

    epsilon: float | None = twin.setting(
        default=None,
        doc="ε, which keeps the division by cos(ξ√(r² − h²)) finite; by default 0.01, or 0.1 with real physics.",
        above=0,
    )

    def problem(self, scan: twin.Measurement, grid: twin.Grid) -> twin.Problem:
        ideal = isinstance(scan.scanner.chosen_model, DoubleArcs)
        geometry = arcs(scan.scanner, exact_bins=ideal)
        if len(geometry.passes) > 1 or len(grid.shape) > 2:
            raise twin.SettingError(
                "arc_fourier needs a single pass and a 2-D grid. The methods cgls, sirt, mlem and tv work on any "
                "geometry."
            )
        if scan.phantom is not None:
            check_beyond_detector(geometry, scan.phantom)
        geometry, data = (geometry, ideal_integrals(scan)) if ideal else _from_counts(scan, grid, geometry)
        data, mask = np.nan_to_num(data)[:, None], np.isfinite(data)
        return _ArcProblem(
            operator=ArcTransform(geometry, grid),
            data=data,
            variance=np.ones_like(data),
            mask=mask,
            grid=grid,
            maps=("density",),
            arcs=geometry,
            epsilon=self.epsilon or (_IDEAL_EPSILON if ideal else _PHYSICAL_EPSILON),
        )

    def solve(self, problem: twin.Problem) -> Array:
        assert isinstance(problem, _ArcProblem)
        geometry, grid = problem.arcs, problem.grid
        xs, depths, pixel = aligned(geometry, geometry.passes[0], grid)
        positions, step = geometry.positions, geometry.positions[1] - geometry.positions[0]
        measured, rising = problem.data.reshape(len(positions), -1)[:, ::-1], geometry.radii[::-1]
        radii = np.arange(rising[0], rising[-1] + pixel / 2, pixel)
        data = np.array([np.interp(radii, rising, row) for row in measured])

        length = fft.next_fast_len(int(len(positions) + 2 * radii[-1] / step), real=True)
        cosines = np.cos(np.outer(2 * np.pi * fft.rfftfreq(length, step), np.sqrt(radii**2 - geometry.half_spacing**2)))
        split = fft.irfft(
            fft.rfft(data, length, axis=0) * cosines / (2 * radii * (problem.epsilon**2 + cosines**2)), length, axis=0
        )
        # The circles' centres lie farther out than the positions, on both sides.
        spare = (length - len(positions)) // 2
        centers, circles = positions[0] + step * np.arange(-spare, length - spare), np.roll(split, spare, axis=0)

        levels = (np.arange(np.ceil(max(radii[-1], depths[-1]) / pixel) + 1) + 0.5) * pixel
        smeared = np.zeros((len(xs), len(levels)))
        in_parallel(_kernels.back_project, len(xs), circles * step, centers, radii[0], pixel, xs, levels, smeared)
        # A cosine transform is the Fourier transform of the even extension. The filter is |σ|/2π.
        count = 4 * len(levels)
        filtered = fft.idct(fft.dct(smeared, n=count) * np.arange(count) / (2 * count * pixel))[:, : len(levels)]
        x, depth, _ = in_pass(geometry.passes[0], grid.points()).T
        return ndimage.map_coordinates(filtered, [(x - xs[0]) / pixel, depth / pixel - 0.5], order=3, mode="nearest")


def _from_counts(scan: twin.Measurement, grid: twin.Grid, geometry: Arcs) -> tuple[Arcs, Array]:
    """Arc integrals from real counts: each is divided by what a thin, uniform object gives per mm of arc.

    That removes the mean weight of distance, cross section and efficiency along an arc, but not attenuation.
    """
    warn(
        "arc_fourier allows for neither attenuation nor the blur in energy, so with real physics its densities are far "
        "too low, and deep objects may vanish. Use one_sided, which allows for both."
    )
    kept = np.isfinite(geometry.radii)
    geometry, scanner = geometry._replace(radii=geometry.radii[kept]), scan.scanner
    thin = twin.ComptonScatter(bins=None).forward_map(scanner, grid).linearised(np.zeros((grid.size, len(TWO_EFFECTS))))
    flat = (
        (thin.jacobian(TWO_EFFECTS.coefficients(twin.Material("water"))) @ np.ones(grid.size))
        .reshape(-1, len(kept))[:, kept]
        .ravel()
    )
    lengths = np.maximum(ArcTransform(geometry, grid) @ np.ones(grid.size), 0)
    counts = scan.counts[scanner.detectors[0].name].values.reshape(-1, len(kept))[:, kept].ravel()
    return geometry, np.divide(counts * lengths, flat, out=np.zeros(len(flat)), where=flat > 1e-6 * flat.max())
