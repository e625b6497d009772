"""Density from Compton scatter that is seen from one side, and sorted by its energy."""

from itertools import product

import numpy as np
from scipy import ndimage, sparse
from scipy.linalg.blas import ssymv
from scipy.sparse.linalg import aslinearoperator

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import warn
from twin.base.limits import require_memory
from twin.data.measurement import Measurement
from twin.models.compton.model import ScatterData
from twin.models.compton.multiple_scatter import air_scatter, beyond_compton
from twin.models.compton.nonlinear import ComptonProblem, compton_problem
from twin.models.problem import Iterates, Problem
from twin.operators.compton import ComptonMap, Linearised
from twin.operators.scatter_spectra import TYPICAL
from twin.physics.attenuation_basis import TWO_EFFECTS
from twin.reconstruct.differences import Differences
from twin.reconstruct.quasi_newton import minimised
from twin.reconstruct.reconstructor import Reconstructor
from twin.scene.grid import Grid

_WATER = TWO_EFFECTS.coefficients(TYPICAL).astype(np.float32)
_MODEL_ERROR, _OF_THE_PEAK = 0.02, 0.003  # of a reading, and of the largest in its exposure
# Doppler widths, as shares of the energy, each with the doubt in the share of electrons that has it.
_BROADENINGS = (0.007, 0.3), (0.02, 0.1), (0.065, 0.03)
_BACKGROUND_DOUBT = 0.2  # of the multiple scatter
_BLOCKS, _BLOCK_DOUBT = 4, 0.35  # along each axis; and a block's doubts over a whole object's
_OBJECT_LEVEL, _MOST_OBJECTS = 0.3, 12  # of the largest density: where an object ends
_EDGE, _SOFTNESS = 0.3, 0.02  # of water's density: a step that begins to cost less, and the rounding of a zero one
_HAZE = 0.65  # the cost of faint matter, over that of a small step
_PLAIN_ROUNDS, _STEPS, _HISTORIES, _PROBES = 2, 100, 10**6, 32
_SETTLED, _UNSETTLED, _STALE = 0.03, 0.15, 0.15  # changes of the image
_DENSE_BYTES = 8e8


class OneSided(Reconstructor):
    """Density from Compton scatter alone, where each voxel is seen from few directions and deep ones only faintly.

    Each round takes the attenuation so far, and minimises the weighted misfit plus a total variation, over non-negative
    images. A voxel's penalty goes with its Fisher information, so depth costs no contrast. Later rounds spare the edges
    and the matter that they find, and clear the haze. Doppler broadening that differs from water's is fitted out.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.translational_compton(physical=True, pixels=6, step=8.0)
        >>> scan = scanner.acquire(phantoms.water_cylinder(8), twin.Analytic(scatter_points=256), seed=0)
        >>> twin.OneSided().reconstruct(scan).maps["density"].shape
        (6, 6)
    """

    iterations: int = setting(default=20, doc="The most rounds. It stops once the image has settled.", least=1)
    strength: float = setting(default=3.0, doc="The penalty's weight, in units of the noise.", least=0)
    nonnegative: bool = setting(default=True, doc="Keep the image at or above zero.")

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        return compton_problem(scan, grid, "OneSided")

    def solve(self, problem: Problem) -> Iterates:
        assert isinstance(problem, ComptonProblem)
        scatter, height = problem.model.scatter_data(problem.scan, problem.grid), problem.model.object_height
        model, weights, misfit = scatter.model, reading_weights(scatter), 1.0
        histories = max(problem.model.histories, _HISTORIES // len(model.rig.exposures.beam))
        density = simulated = np.zeros((problem.grid.size, 1))
        background, air = np.zeros(model.rows), air_scatter(model, density * _WATER, height)
        for turn in range(self.iterations):
            images = np.maximum(density, 0).astype(np.float32) * _WATER
            if _change(simulated, density) > _STALE:
                simulated, air = density, air_scatter(model, images, height)
                if not model.coherent:
                    background = beyond_compton(model.rig, model, images, height, histories)
            at = model.linearised(images)
            fit = _Misfit(at, weights, scatter.counts - background - air, density, doubts(at, density, background))
            information = fit.information
            penalties = self.strength * max(misfit, 1) * np.sqrt(information)
            prior = _Prior(Differences(problem), penalties, density if turn >= _PLAIN_ROUNDS else 0 * density)
            scales = (information > 0) / np.sqrt(information + 0.05 * np.median(information[information > 0]))
            before, density = (
                density,
                minimised((fit, prior), density, scales, _STEPS, 0.0 if self.nonnegative else -np.inf)[0],
            )
            misfit, change = (
                float(np.linalg.norm(fit.residual(density)) / np.sqrt(scatter.mask.sum())),
                _change(before, density),
            )
            del fit  # its matrices, before the next are made
            yield density.astype(np.float32) * _WATER, {"misfit": misfit, "last_step": change}
            if turn > _PLAIN_ROUNDS and change < _SETTLED:
                return
        if change > _UNSETTLED:
            warn(f"OneSided's last round still changed the image by {change:.0%}. Raise iterations, or strength.")


def _change(before: Array, after: Array) -> float:
    return float(np.linalg.norm(after - before) / (np.linalg.norm(after) or 1))


def reading_weights(scatter: ScatterData) -> Array:
    """One over each reading's error, which is its noise and the model's own."""
    peaks = np.empty_like(scatter.size)
    for own, size in zip(*(scatter.model.by_detector(each).values() for each in (peaks, scatter.size)), strict=True):
        own[:] = size.max(axis=(1, 2), keepdims=True)
    return (
        scatter.mask / np.sqrt(scatter.variance + (_MODEL_ERROR * scatter.size) ** 2 + (_OF_THE_PEAK * peaks) ** 2)
    ).astype(np.float32)


def doubts(at: Linearised, density: Array, background: Array) -> Array:
    """Columns of the changes of the counts that one standard deviation of each unknown nuisance would make."""
    model = at.model
    parts = _parts(density.reshape(model.grid.shape))
    counts = at.jacobian(_WATER, attenuating=False) @ parts
    columns = [_broadened(model, own, width) * doubt for own in counts.T for width, doubt in _BROADENINGS]
    return np.column_stack([*columns, _BACKGROUND_DOUBT * background])


def _parts(density: Array) -> Array:
    """Columns of matter that may share a material: each object, and for objects that touch, each block of the grid."""
    labels = ndimage.label(density > _OBJECT_LEVEL * density.max())[0]
    labels = labels[tuple(ndimage.distance_transform_edt(labels == 0, return_indices=True)[1])]
    heaviest = np.argsort(np.bincount(labels.ravel(), density.ravel()))[-_MOST_OBJECTS:]
    parts = [density * (labels == label) for label in heaviest]
    for block in product(*(np.array_split(np.arange(count), min(_BLOCKS, count)) for count in density.shape)):
        parts.append(np.zeros(density.shape))
        parts[-1][np.ix_(*block)] = _BLOCK_DOUBT * density[np.ix_(*block)]
    return np.column_stack([part.ravel() for part in parts]).astype(np.float32)


def _broadened(model: ComptonMap, counts: Array, width: float) -> Array:
    """How the counts would change if they were blurred by this share of their energy."""
    change = np.zeros_like(counts)
    for detector in model.rig.detectors:
        name, energies = detector.name, detector.chain.channel_energies
        if energies is not None:
            widths = model.channels[name].sum(axis=0)
            middles, own = energies @ model.channels[name] / widths, model.by_detector(counts)[name]
            spread = np.exp(-0.5 * ((middles / middles[:, None] - 1) / width) ** 2) * widths
            model.by_detector(change)[name][:] = own @ (spread / spread.sum(axis=1, keepdims=True)) - own
    return change


class _Misfit:
    """Half the weighted sum of squares, less a constant. The doubts have normal priors, and are integrated out.

    The Fisher matrix is stored if it fits. Otherwise each step applies the model, which is far slower.
    """

    def __init__(self, at: Linearised, weights: Array, counts: Array, start: Array, doubts: Array) -> None:
        doubts, voxels = doubts * weights[:, None].astype(float), len(start)
        root = np.linalg.cholesky(doubts.T @ doubts + np.eye(doubts.shape[1]))
        self._excused, self._data = np.linalg.solve(root, doubts.T).T, counts * weights
        self._fisher, needed = None, voxels * (4.0 * len(weights) + 8.0 * voxels)
        if needed <= _DENSE_BYTES:
            require_memory(needed, "OneSided's matrices", "Use a coarser grid, or tv.")
            self._matrix = at.dense(_WATER)
            self._matrix *= weights[:, None]
            shared, self._fisher = self._matrix.T @ self._excused.astype(np.float32), self._matrix.T @ self._matrix
            self._fisher -= shared @ shared.T
            self.information = np.maximum(np.diag(self._fisher), 0).astype(float)
        else:
            self._matrix = aslinearoperator(sparse.diags_array(weights)) @ at.jacobian(_WATER, attenuating=False)
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(weights), _PROBES))
            self.information = np.square(self._back(self._unexcused(signs))).mean(axis=1)
        # Sums in single precision are taken about the start, where they are small.
        self._start, self._slope = start, -self._back(self.residual(start))

    def residual(self, density: Array) -> Array:
        return self._unexcused(self._data - self._matrix @ density[:, 0].astype(np.float32))

    def __call__(self, density: Array) -> tuple[float, Array]:
        step = (density - self._start)[:, 0].astype(np.float32)
        if self._fisher is None:
            bent = self._back(self._unexcused(self._matrix @ step))
        else:
            bent = ssymv(1.0, self._fisher.T, step)
        return float(step @ (self._slope + bent / 2)), (self._slope + bent)[:, None]

    def _unexcused(self, rows: Array) -> Array:
        return rows - self._excused @ (self._excused.T @ rows)

    def _back(self, rows: Array) -> Array:
        return (self._matrix.T @ rows.astype(np.float32)).astype(float)


class _Prior:
    """A total variation and a cost of matter. Both are lower where the image `so_far` has an edge, or matter."""

    def __init__(self, differences: Differences, penalties: Array, so_far: Array) -> None:
        self._differences, self._shape = differences, differences.shape
        # Smoothing lets an edge move to the next voxel.
        edges = ndimage.gaussian_filter(self._sizes(self._slopes(so_far), 0).mean(axis=0), 1.0)
        self._of_steps = penalties.reshape(self._shape) * _EDGE / (_EDGE + edges) / 2 ** len(self._shape)
        self._of_matter = _HAZE * penalties[:, None] * _EDGE / (_EDGE + so_far)

    def __call__(self, density: Array) -> tuple[float, Array]:
        slopes = self._slopes(density)
        sizes = self._sizes(slopes, _SOFTNESS)
        pulls = (self._of_steps / sizes).reshape(*[2] * len(slopes), *self._shape)
        for axis, slope in enumerate(slopes):
            ahead, behind = np.moveaxis(pulls, axis, 0).reshape(2, -1, *self._shape).sum(axis=1)
            slope *= ahead + np.roll(behind, -1, axis)
        cost = (self._of_steps * sizes).sum() + (self._of_matter * density).sum()
        return float(cost), self._differences.adjoint(slopes.reshape(len(slopes), -1, 1)) + self._of_matter

    def _slopes(self, density: Array) -> Array:
        return self._differences.of(density).reshape(-1, *self._shape)

    @staticmethod
    def _sizes(slopes: Array, softness: float) -> Array:
        """The gradient's size towards each corner of each voxel. One corner alone would skew the shapes."""
        both_ways = [(square, np.roll(square, 1, axis)) for axis, square in enumerate(slopes**2)]
        return np.sqrt(np.array([sum(corner) for corner in product(*both_ways)]) + softness**2)
