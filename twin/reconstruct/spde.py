"""Structure-preserving dual-energy reconstruction (Martin, Karl and Ishwar)."""

from functools import partial

import numpy as np

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import warn
from twin.models.problem import Iterates, Problem
from twin.reconstruct.boundaries import boundary_field, edge_thresholds
from twin.reconstruct.differences import Differences
from twin.reconstruct.fbp.method import first_guess
from twin.reconstruct.preconditioning import (
    Map,
    circulant,
    conjugate_gradients,
    spectrum_of_bending,
    spectrum_of_data_term,
)
from twin.reconstruct.reconstructor import Reconstructor


class SPDE(Reconstructor):
    """Photoelectric and Compton images that are smooth inside objects and share one boundary field s.

    With W = 1/(z² + c) from the high-energy sinogram z, it minimises, over x ≥ 0 and s,

        Σ_maps [ ‖y − T x‖²_W + λ² ‖(1 − s) D x‖² + λ_r² ‖x‖² ] + λ₅² ‖D s‖² + λ₆² ‖s‖²

    by turns. Each image is measured in units of its own edge threshold, and the λ in units of the data term's
    diagonal, so the defaults hold for any pixel size and dose. In the first stage only the Compton image is smoothed
    and makes boundaries; in the second, both.

    Here y is a map's sinogram, T the projector, x the image, and D takes differences between neighbouring pixels.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> result = twin.SPDE(iterations=2).reconstruct(scan)
        >>> {"photoelectric", "compton"} <= set(result.maps)
        True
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
        spectrum = spectrum_of_data_term(problem, weights)
        weights /= spectrum.mean()
        spectrum /= spectrum.mean()
        differences, bending = (
            Differences(problem),
            spectrum_of_bending(Differences(problem), spectrum.shape),
        )

        def data_term(images: Array) -> Array:
            return problem.backward(weights * problem.forward(images))

        def system(penalty: Map, images: Array) -> Array:
            return data_term(images) + penalty(images)

        def preconditioner(smoothing: Array) -> Map:
            return circulant(problem.shape, spectrum[..., None] + bending[..., None] * smoothing)

        target, images = problem.backward(weights * problem.data), first_guess(problem)
        if not images.any():
            images = conjugate_gradients(
                data_term, target, images, preconditioner(np.ones(count)), 2 * self.inner_iterations
            )
        # Among maps of materials, the main one takes the place of the Compton image.
        thresholds = edge_thresholds(differences, images, self.edge_contrast, self.edge_noise, problem.leading)
        is_compton = np.arange(count) == problem.leading
        projected = problem.forward(images)
        for turn in range(self.iterations):
            first = turn < self.first_stage * self.iterations and turn < self.iterations - 1
            smoothing = (self.smoothing * (2.25 * is_compton if first else np.ones(count))).astype(kind)
            shrinkage = (self.shrinkage * (~is_compton & (not first))).astype(kind)
            boundary = boundary_field(differences, images / thresholds, smoothing / self.smoothing, self.boundary_width)
            stiffness = smoothing * (1 - boundary) ** 2

            penalty = partial(_penalty, differences, stiffness, shrinkage)
            residual = problem.backward(weights * (problem.data - projected)) - penalty(images)
            # Boundaries have no stiffness, so a preconditioner with the full smoothing would all but freeze them.
            softer = preconditioner(0.5 + smoothing / 10)
            step = conjugate_gradients(partial(system, penalty), residual, None, softer, self.inner_iterations)
            images = np.maximum(images + step, 0)
            projected = problem.forward(images)
            yield (
                images,
                {"residual": problem.misfit(problem.data - projected), "boundary_share": float(boundary.mean())},
            )


def _penalty(differences: Differences, stiffness: Array, shrinkage: Array, images: Array) -> Array:
    return differences.adjoint(stiffness * differences.of(images)) + shrinkage * images
