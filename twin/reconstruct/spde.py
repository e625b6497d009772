"""Structure-preserving dual-energy reconstruction (Martin, Karl and Ishwar)."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft, ndimage

from twin.base.arrays import Array, ratio
from twin.base.component import setting
from twin.base.errors import warn
from twin.models.problem import Iterates, Problem, column_dots
from twin.reconstruct.differences import Differences
from twin.reconstruct.fbp.method import first_guess
from twin.reconstruct.reconstructor import Reconstructor

_Map = Callable[[Array], Array]


class SPDE(Reconstructor):
    """Photoelectric and Compton images that are smooth inside objects and share one boundary field s.

    With W = 1/(z² + c) from the high-energy sinogram z, it minimises, over x ≥ 0 and s,

        Σ_maps [ ‖y − T x‖²_W + λ² ‖(1 − s) D x‖² + λ_r² ‖x‖² ] + λ₅² ‖D s‖² + λ₆² ‖s‖²

    by turns. Each image is measured in units of its own edge threshold, and the λ in units of the data term's
    diagonal, so the defaults hold for any pixel size and dose. In the first stage only the Compton image is smoothed
    and makes boundaries; in the second, both.
    """

    iterations: int = setting(default=10, doc="Turns between the images and the boundary field.", least=1)
    first_stage: float = setting(default=0.5, doc="The share of them in the first stage.", least=0, most=1)
    inner_iterations: int = setting(default=4, doc="Conjugate-gradient steps for the images in each turn.", least=1)
    smoothing: float = setting(
        default=8.0, doc="λ₁² and λ₂² of the second stage; the first has 9/4 of it, as in the paper.", above=0
    )
    edge_contrast: float = setting(
        default=0.1, doc="A step of this share of an image's typical value is a boundary.", above=0
    )
    edge_noise: float = setting(default=3.0, doc="But only a step above this many deviations of the noise.", least=0)
    boundary_width: float = setting(default=0.5, doc="λ₅/λ₆: how far the boundary field spreads, in pixels.", least=0)
    shrinkage: float = setting(
        default=0.01, doc="λ₃² of the second stage, which pulls the photoelectric image to zero.", least=0
    )
    metal_constant: float = setting(default=5.0, doc="c in the weights: rays with z² above it count for less.", above=0)

    def solve(self, problem: Problem) -> Iterates:
        count, kind = len(problem.maps), problem.data.dtype
        if count == 1:
            warn(f"SPDE is made for two or more spectra. These data give only {problem.maps[0]!r}.")
        weights = (
            problem.weights[:, -1:]
            if problem.depth is None
            else 1 / (problem.depth[:, None] ** 2 + self.metal_constant)
        )
        weights = (weights * problem.mask[:, None]).astype(kind)
        spectrum = _spectrum_of_data_term(problem, weights)
        weights /= spectrum.mean()
        spectrum /= spectrum.mean()
        differences, bending = (
            Differences(problem),
            _spectrum_of_bending(Differences(problem), spectrum.shape),
        )

        def data_term(images: Array) -> Array:
            return problem.backward(weights * problem.forward(images))

        def system(penalty: _Map, images: Array) -> Array:
            return data_term(images) + penalty(images)

        def preconditioner(smoothing: Array) -> _Map:
            return _circulant(problem.shape, spectrum[..., None] + bending[..., None] * smoothing)

        target, images = problem.backward(weights * problem.data), first_guess(problem)
        if not images.any():
            images = _conjugate_gradients(
                data_term, target, images, preconditioner(np.ones(count)), 2 * self.inner_iterations
            )
        thresholds = self._thresholds(images, problem)
        is_compton = np.arange(count) == count - 1
        boundary = np.zeros_like(images[:, :1])
        projected = problem.forward(images)
        for turn in range(self.iterations):
            first = turn < self.first_stage * self.iterations and turn < self.iterations - 1
            smoothing = (self.smoothing * (2.25 * is_compton if first else np.ones(count))).astype(kind)
            shrinkage = (self.shrinkage * (~is_compton & (not first))).astype(kind)
            boundary = self._boundary(differences, images / thresholds, smoothing / self.smoothing, boundary)
            stiffness = smoothing * (1 - boundary) ** 2

            penalty = partial(_penalty, differences, stiffness, shrinkage)
            residual = problem.backward(weights * (problem.data - projected)) - penalty(images)
            # Boundaries have no stiffness, so a preconditioner with the full smoothing would all but freeze them.
            softer = preconditioner(0.5 + smoothing / 10)
            step = _conjugate_gradients(partial(system, penalty), residual, None, softer, self.inner_iterations)
            images = np.maximum(images + step, 0)
            projected = problem.forward(images)
            yield (
                images,
                {"residual": problem.misfit(problem.data - projected), "boundary_share": float(boundary.mean())},
            )

    def _thresholds(self, images: Array, problem: Problem) -> Array:
        """For each map, the step between neighbours that counts as a boundary."""
        shaped = images.reshape(*problem.shape, -1)
        blurred = ndimage.uniform_filter(shaped, 5, axes=range(len(problem.shape))).reshape(images.shape)
        if not blurred[:, -1].any():
            return np.ones(images.shape[1], images.dtype)
        # Medians weighted by mass: they ignore the air, and a little metal does not sway them.
        mass = np.maximum(blurred[:, -1], 0)
        steps = np.abs(Differences(problem).of(images)[-1])
        typical, wiggle = (
            np.quantile(part, 0.5, axis=0, weights=mass, method="inverted_cdf") for part in (blurred, steps)
        )
        thresholds = np.maximum(self.edge_contrast * typical, self.edge_noise * wiggle / 0.6745)
        return np.maximum(thresholds, 1e-4 * thresholds.max()).astype(images.dtype)

    def _boundary(self, differences: Differences, scaled: Array, shares: Array, start: Array) -> Array:
        """Equation 9, (B + λ₅² DᵀD) s = B u, divided by λ₆²."""
        steepness = ((differences.of(scaled) ** 2).sum(axis=0) @ shares)[:, None]
        spread = self.boundary_width**2
        diagonal = steepness + 1 + spread * differences.norm_squared / 2

        def system(field: Array) -> Array:
            return (steepness + 1) * field + spread * differences.adjoint(differences.of(field))

        return np.clip(
            _conjugate_gradients(system, steepness, steepness / diagonal, lambda field: field / diagonal, 8), 0, 1
        )


def _penalty(differences: Differences, stiffness: Array, shrinkage: Array, images: Array) -> Array:
    return differences.adjoint(stiffness * differences.of(images)) + shrinkage * images


def _conjugate_gradients(system: _Map, target: Array, start: Array | None, precondition: _Map, steps: int) -> Array:
    """Solves each column on its own, while applying the system to all at once."""
    solution = np.zeros_like(target) if start is None else start.copy()
    residual = target - system(solution) if solution.any() else target.copy()
    direction, previous = np.zeros_like(target), np.zeros(target.shape[1])
    for _ in range(steps):
        downhill = precondition(residual)
        size = column_dots(residual, downhill)
        direction = downhill + ratio(size, previous).astype(target.dtype) * direction
        applied, previous = system(direction), size
        length = ratio(column_dots(residual, direction), column_dots(direction, applied)).astype(target.dtype)
        solution += length * direction
        residual -= length * applied
    return solution


def _spectrum_of_data_term(problem: Problem, weights: Array) -> Array:
    """TᵀWT taken as a convolution, from its answer to a point in the middle."""
    point, middle = np.zeros(problem.shape, weights.dtype), tuple(size // 2 for size in problem.shape)
    point[middle] = 1
    answer = problem.backward(weights * problem.forward(point.reshape(-1, 1))).reshape(problem.shape)
    for axis, size in enumerate(problem.shape):  # a taper keeps the cut at the grid's edge from ringing
        taper = np.cos(np.pi * (np.arange(size) - size // 2) / (size + 1)) ** 2
        answer *= taper.reshape(-1, *[1] * (len(problem.shape) - axis - 1))
    spectrum = fft.rfftn(np.roll(answer, [-at for at in middle], range(len(middle)))).real
    return np.maximum(spectrum, 0.1 * spectrum.mean()) if spectrum.mean() > 0 else np.ones_like(spectrum)


def _spectrum_of_bending(differences: Differences, shape: tuple[int, ...]) -> Array:
    """DᵀD as a convolution, on the frequencies of a real FFT."""
    frequencies = np.meshgrid(
        *(np.arange(kept) / size for kept, size in zip(shape, differences.shape, strict=True)), indexing="ij"
    )
    return np.sum(
        [(2 * scale * np.sin(np.pi * each)) ** 2 for scale, each in zip(differences.scales, frequencies, strict=True)],
        axis=0,
    )


def _circulant(shape: tuple[int, ...], spectra: Array) -> _Map:
    axes, inverse = range(len(shape)), (1 / spectra).astype(np.float32)
    return lambda images: fft.irfftn(fft.rfftn(images.reshape(*shape, -1), axes=axes) * inverse, shape, axes).reshape(
        images.shape
    )
