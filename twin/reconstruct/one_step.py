"""One-step polychromatic reconstruction: images that are fitted to the readings, through their spectra."""

from typing import ClassVar

import attrs
import numpy as np
from scipy import ndimage

from twin.base.arrays import Array, ratio
from twin.base.component import setting
from twin.base.errors import DataError
from twin.base.kernels import in_parallel
from twin.data.measurement import Measurement
from twin.models.model import model_of
from twin.models.problem import FAINT, Iterates, Likelihood, Linearised, Problem, column_dots
from twin.reconstruct import _one_step
from twin.reconstruct.boundaries import boundary_field, edge_thresholds, typical_values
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
from twin.reconstruct.whole_objects import WholeObjects
from twin.scene.grid import Grid

# The deviations that a ray's line integrals are allowed, beside noise. Each is (attenuation, composition).
_PLAIN_DOUBT = 0.02, 0.002  # for any ray: voxels cannot follow an edge
_EDGE_DOUBT = 0.1, 0.01  # of the step to the next pixel: the two halves of a pixel then see different things
_METAL_DOUBT = 0.1, 0.03  # of the line integral of metal, which has hundreds of times the signal of its neighbours
_SMOOTHING = 8.0, 30.0
# Where a ray has one spectrum, whatever the attenuation image fails to fit passes for composition.
_SMOOTHING_APART = 1.0, 300.0
_METAL = 5.0  # metal attenuates at least so many times as much as is typical
_LEAKIEST = 30.0  # a larger λ smooths more inside objects, but no more across their boundaries
_COMPOSITION_EDGE = 0.3  # the threshold of a step in composition, over that in attenuation
_EDGE_NOISE, _BOUNDARY_WIDTH = 3.0, 0.5  # as in SPDE
_FINDING_OBJECTS = 0, 2, 6  # the turns. Boundaries change less and less
_ROWS = 2**14  # for a thread at a time


class OneStep(Reconstructor):
    """Maps of two effects or of materials, fitted to the readings. The spectra need not share their rays.

    It maximises the readings' likelihood, less a penalty Σ_j λ_j ‖(1 − s) D u_j‖² with SPDE's boundary field s. The u_j
    are the maps on other axes: first the attenuation, and then how the composition departs from water's. The line
    integrals may differ from the images' by a small error, which is larger at edges and through metal.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> twin.OneStep(iterations=2).reconstruct(scan).maps["compton"].dims
        ('y', 'x')
    """

    noise_share: ClassVar[float] = 0.2  # all of it would move the boundaries

    iterations: int = setting(default=14, doc="Turns. Each makes the model linear and finds the boundaries.", least=1)
    inner_iterations: int = setting(default=5, doc="Conjugate-gradient steps for the images in each turn.", least=1)
    smoothing: float | None = setting(
        default=None, doc="λ of the attenuation, in units of the data term: 8, or 1 if spectra share no rays.", above=0
    )
    composition_smoothing: float | None = setting(
        default=None, doc="λ of the composition, likewise: 30, or 300 if spectra share no rays.", above=0
    )
    edge_contrast: float = setting(
        default=0.1, doc="A step of this share of the typical attenuation is a boundary.", above=0
    )
    metal: float = setting(
        default=0.1, doc="Rays through matter that attenuates more than this count for less.", unit="1/mm", above=0
    )

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        return model_of(scan.scanner).problem_in_readings(scan, grid)

    def _bytes_per_voxel(self, scan: Measurement) -> float:
        return 450.0

    def solve(self, problem: Problem) -> Iterates:
        if (likelihood := problem.likelihood()) is None or problem.depth is None:
            raise DataError("OneStep fits the readings themselves. Give it OneStep().problem(scan, grid).")
        differences, count = Differences(problem), len(problem.maps)
        attenuation = _rough_images(problem, problem.depth[:, None])
        [typical], _ = typical_values(differences, attenuation)
        excess = _widened(problem, np.maximum(attenuation - max(self.metal, _METAL * float(typical)), 0))
        in_metal, data_term = excess > 0, _DataTerm(problem, likelihood, problem.forward(excess))

        # A rough image of the composition has noise and streaks, which would last as boundaries. So all matter starts
        # as water, but for metal, which would take too many turns from there.
        images = problem.zeros()
        images[:, :1] = attenuation
        if in_metal.any():
            both = _rough_images(problem, np.hstack([data_term.integrals, -data_term.integrals]))
            images = np.where(in_metal, both[:, :count] - both[:, count:], images)
        data_term.start_at(images)
        usual = _SMOOTHING if likelihood.by_ray else _SMOOTHING_APART
        smoothing = _by_axis((self.smoothing or usual[0], self.composition_smoothing or usual[1]), count)
        preconditioner = _Preconditioner(problem, data_term.diagonal(), smoothing, in_metal)
        descent = _Descent(data_term, differences)
        for turn in range(self.iterations):
            if turn:
                data_term.linearise()
            threshold = edge_thresholds(differences, images[:, :1] * ~in_metal, self.edge_contrast, _EDGE_NOISE)
            # The composition makes boundaries only once it has all but settled.
            shares = _by_axis((1, (turn >= self.iterations / 2) / _COMPOSITION_EDGE**2), count)
            boundary = boundary_field(differences, images / threshold, shares, _BOUNDARY_WIDTH)
            stiffness = preconditioner.scales * smoothing * (1 - boundary) ** 2
            stiffness /= 1 + np.maximum(smoothing / _LEAKIEST - 1, 0) * boundary
            if turn in _FINDING_OBJECTS:
                preconditioner.objects = WholeObjects(problem, differences, boundary, data_term.curvatures)
            images = descent.run(images, stiffness, preconditioner.given(stiffness), self.inner_iterations)
            yield images @ data_term.axes.T, {"residual": data_term.misfit(), "boundary_share": float(boundary.mean())}


class _DataTerm:
    """The negative log likelihood as a quadratic in the images' line integrals, which are on the `axes`.

    integrals: the best estimate of each ray's own, at which the model is made linear.
    """

    def __init__(self, problem: Problem, likelihood: Likelihood, through_metal: Array) -> None:
        self.problem, self._likelihood, count = problem, likelihood, len(problem.maps)
        self._doubts = (
            _by_axis(_PLAIN_DOUBT, count) ** 2
            + (likelihood.steepness[:, None] * _by_axis(_EDGE_DOUBT, count)) ** 2
            + (through_metal * _by_axis(_METAL_DOUBT, count)) ** 2
        )
        self._linearised = likelihood.linearised(problem.data)
        self.axes = _axes(self._linearised, self._doubts[:, 0], _in_object(problem), likelihood.water)
        self.integrals = problem.data @ np.linalg.inv(self.axes).T
        self._unknowns, self.curvatures = (0,) * count, np.empty((*problem.data.shape, count), np.float32)
        self.pulls, self._projected = np.empty_like(problem.data), np.empty_like(problem.data)

    def start_at(self, images: Array) -> None:
        self._projected = self.problem.forward(images)
        self._make_quadratic()

    def linearise(self) -> None:
        self.integrals = self._projected + self._doubts * self.pulls
        self._linearised = self._likelihood.linearised(self.integrals @ self.axes.T)
        self._make_quadratic()

    def _make_quadratic(self) -> None:
        (scores, information, _), gaps = self._linearised, self.integrals - self._projected
        arguments = information, scores, self.axes, gaps, self._doubts, self.curvatures, self.pulls
        in_parallel(_one_step.with_doubts, len(gaps), self._unknowns, *arguments, grain=_ROWS)

    def weighted(self, rows: Array) -> Array:
        out = np.empty_like(rows)
        in_parallel(_one_step.weighted, len(rows), self._unknowns, self.curvatures, rows, out, grain=_ROWS)
        return out

    def move(self, change: Array, weighted_change: Array) -> None:
        self._projected += change
        self.pulls -= weighted_change

    def diagonal(self) -> Array:
        """Each row's weight on each axis."""
        return np.einsum("rjj->rj", self.curvatures)

    def misfit(self) -> float:
        """The weighted residual of the attenuation, over its weighted size."""
        weights, pulls, projected = (each[:, :1] for each in (self.diagonal(), self.pulls, self._projected))
        residual, size = column_dots(pulls, ratio(pulls, weights)), column_dots(projected, weights * projected)
        return float(np.sqrt(ratio(residual, size))[0])


class _Descent:
    """Conjugate gradients that keep their direction from turn to turn. Starting afresh would halve their speed."""

    def __init__(self, data_term: _DataTerm, differences: Differences) -> None:
        self._data_term, self._differences = data_term, differences
        self._last: tuple[Array, Array, float] | None = None  # a direction, the system's answer, and their product

    def run(self, images: Array, stiffness: Array, precondition: Map, steps: int) -> Array:
        data_term, differences, problem = self._data_term, self._differences, self._data_term.problem

        def penalty(values: Array) -> Array:
            return differences.adjoint(stiffness * differences.of(values))

        residual = problem.backward(data_term.pulls) - penalty(images)
        for _ in range(steps):
            direction = precondition(residual)
            if self._last is not None:
                before, applied, curvature = self._last
                direction -= _dot(direction, applied) / curvature * before
            weighted = data_term.weighted(projected := problem.forward(direction))
            applied = problem.backward(weighted) + penalty(direction)
            if not (curvature := _dot(direction, applied)) > 0:  # nothing is left to gain
                break
            length, self._last = _dot(residual, direction) / curvature, (direction, applied, curvature)
            images, residual = images + length * direction, residual - length * applied
            data_term.move(length * projected, length * weighted)
        return images


class _Preconditioner:
    """A convolution inverts the system where it is smooth. Boundaries and metal are softer, and get steps of their own.

    scales: the data term's usual diagonal on each axis.
    objects: to be set before it is used. They get steps of their own too.
    """

    objects: WholeObjects

    def __init__(self, problem: Problem, weights: Array, smoothing: Array, in_metal: Array) -> None:
        self._differences, self._in_metal = Differences(problem), in_metal
        plain = spectrum_of_data_term(problem, problem.mask[:, None].astype(np.float32))
        usual = weights[_in_object(problem)].mean(axis=0, dtype=float)
        self.scales = (plain.mean() * usual).astype(np.float32)
        # With the full smoothing it would all but freeze small objects.
        self._stiffness = self.scales * (1 + smoothing) / 2
        bending = spectrum_of_bending(self._differences, plain.shape)
        self._convolution = circulant(problem.shape, plain[..., None] * usual + bending[..., None] * self._stiffness)
        self._of_metal = problem.backward(weights * problem.forward(in_metal.astype(np.float32)))

    def given(self, stiffness: Array) -> Map:
        differences, outside = self._differences, ~self._in_metal
        shaped = stiffness.reshape(*differences.shape, -1)
        springs = [scale**2 * (shaped + np.roll(shaped, 1, axis)) for axis, scale in enumerate(differences.scales)]
        local, smooth = np.sum(springs, axis=0).reshape(stiffness.shape), self._stiffness * differences.norm_squared / 2
        softer = np.maximum(1 / (2 * self.scales + local) - 1 / (2 * self.scales + smooth), 0)
        own = np.where(outside, softer, ratio(1, self._of_metal + local))
        whole = self.objects.given(stiffness)
        return lambda residual: self._convolution(residual * outside) * outside + own * residual + whole(residual)


def _by_axis(values: tuple[float, float], count: int) -> Array:
    """One value for the attenuation, and the other for each axis of the composition."""
    return np.array([values[0]] + [values[1]] * (count - 1), np.float32)


def _dot(one: Array, other: Array) -> float:
    return float(column_dots(one, other).sum())


def _widened(problem: Problem, image: Array) -> Array:
    """By a voxel each way, as a column."""
    return ndimage.maximum_filter(image.reshape(problem.shape), 3).reshape(-1, 1)


def _in_object(problem: Problem) -> Array:
    assert problem.depth is not None
    return dimmed if (dimmed := problem.mask & (problem.depth > FAINT)).any() else problem.mask


def _axes(linearised: Linearised, doubts: Array, chosen: Array, water: Array) -> Array:
    """Columns of map values: water, and then what the chosen rays' photons tell from it and from each other.

    A unit of each changes the readings as much as a unit of attenuation does.
    """
    shares = chosen / (1 + linearised.weights * doubts)
    mean = np.einsum("r,rjk->jk", shares, linearised.information) / (shares @ linearised.weights)
    # Behind a thick object, a material's edge may have no photons left.
    root = np.linalg.cholesky(mean + 1e-9 * np.diag(np.diag(mean))).T
    rotation, [[length], *_] = np.linalg.qr(root @ water[:, None], "complete")
    return np.linalg.solve(root, rotation * np.sign(length)).astype(np.float32)


def _rough_images(problem: Problem, data: Array) -> Array:
    """Images of each column of line integrals, none below zero: by FBP, or else by a few steps of least squares."""
    mask = problem.mask[:, None].astype(np.float32)
    linear = attrs.evolve(problem, data=data * mask, maps=tuple(map(str, range(data.shape[1]))))
    if (images := first_guess(linear)).any():
        return images
    spectrum = spectrum_of_data_term(problem, mask)
    spectrum += spectrum.mean() * spectrum_of_bending(Differences(problem), spectrum.shape)

    def system(images: Array) -> Array:
        return problem.backward(mask * problem.forward(images))

    precondition = circulant(problem.shape, spectrum[..., None])
    return np.maximum(conjugate_gradients(system, problem.backward(linear.data), None, precondition, 10), 0)
