"""Density from Compton scatter that is seen from one side, and sorted by its energy."""

from itertools import product

import numpy as np

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import warn
from twin.base.limits import require_memory
from twin.data.measurement import Measurement
from twin.models.compton.model import ScatterData
from twin.models.compton.multiple_scatter import air_scatter, beyond_compton
from twin.models.compton.nonlinear import ComptonProblem, compton_problem
from twin.models.problem import Iterates, Problem
from twin.operators.compton import ComptonMap
from twin.operators.scatter_spectra import TYPICAL
from twin.physics.attenuation_basis import TWO_EFFECTS
from twin.reconstruct.differences import Differences
from twin.reconstruct.quasi_newton import Term, minimised
from twin.reconstruct.reconstructor import Reconstructor
from twin.scene.grid import Grid

_MODEL_ERROR, _OF_THE_PEAK = 0.02, 0.003  # of a reading, and of the largest in its exposure
_DOUBT = 0.2  # of a block's share of tightly bound electrons, and of the multiple scatter
_BLOCKS = 4  # along each axis
_TAILS = 0.02, 0.065  # of the energy: the Doppler widths of such electrons
_EDGE, _SOFTNESS = 0.3, 0.02  # of water's density: a step that begins to cost less, and the rounding of a zero one
_PLAIN_ROUNDS, _STEPS, _HISTORIES, _UNSETTLED = 2, 200, 10**6, 0.15


class OneSided(Reconstructor):
    """Density from Compton scatter alone, where each voxel is seen from few directions and deep ones only faintly.

    Each round builds the dense system matrix with the attenuation so far. It then minimises the weighted misfit plus a
    total variation, over non-negative images. A voxel's penalty goes with its Fisher information, so depth costs no
    contrast. Later rounds spare the edges that they find. Doppler broadening that differs from water's is fitted out.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.translational_compton(physical=True, pixels=6, step=8.0)
        >>> scan = scanner.acquire(phantoms.water_cylinder(8), twin.Analytic(scatter_points=256), seed=0)
        >>> twin.OneSided().reconstruct(scan).maps["density"].shape
        (6, 6)
    """

    iterations: int = setting(default=6, doc="Rounds.", least=1)
    strength: float = setting(default=2.0, doc="The penalty's weight, in units of the noise.", least=0)

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        return compton_problem(scan, grid, "OneSided")

    def solve(self, problem: Problem) -> Iterates:
        assert isinstance(problem, ComptonProblem)
        scatter, height = problem.model.scatter_data(problem.scan, problem.grid), problem.model.object_height
        model, voxels, water = scatter.model, problem.grid.size, TWO_EFFECTS.coefficients(TYPICAL).astype(np.float32)
        require_memory(
            voxels * (12.0 * model.rows + 24.0 * voxels), "OneSided's matrices", "Use a coarser grid, or tv."
        )
        weights, differences = _weights(scatter), Differences(problem)
        density, background, misfit = np.zeros((voxels, 1)), np.zeros(model.rows), 1.0
        for turn in range(self.iterations):
            images = density.astype(np.float32) * water
            if turn % 2 and not model.coherent:
                histories = max(problem.model.histories, _HISTORIES // len(model.rig.exposures.beam))
                background = beyond_compton(model.rig, model, images, height, histories)
            matrix = model.linearised(images).jacobian(water, attenuating=False) @ np.eye(voxels, dtype=np.float32)
            doubts = _DOUBT * weights[:, None] * np.column_stack([*_broadened(model, matrix, density), background])
            matrix *= weights[:, None]
            data = ((scatter.counts - background - air_scatter(model, images, height)) * weights).astype(np.float32)
            # The doubts have normal priors, so they can be integrated out.
            inverse, shared = (
                np.linalg.inv(doubts.T @ doubts + np.eye(doubts.shape[1])),
                matrix.T @ doubts.astype(np.float32),
            )
            fisher = matrix.T @ matrix - shared @ inverse @ shared.T
            target = matrix.T @ data - shared @ inverse @ (doubts.T @ data)
            information = np.maximum(np.diag(fisher), 0)
            penalties = self.strength * max(misfit, 1) * np.sqrt(information)[:, None]
            if turn >= _PLAIN_ROUNDS:
                penalties *= _EDGE / (_EDGE + np.linalg.norm(differences.of(density), axis=0))
            scales = (information > 0) / np.sqrt(information + 0.05 * np.median(information[information > 0]))
            terms = _quadratic(fisher, target), _total_variation(differences, penalties)
            before, density = density, minimised(terms, density, scales, _STEPS)[0]
            residual = data - matrix @ density[:, 0].astype(np.float32)
            misfit = float(
                np.sqrt(((residual - doubts @ (inverse @ (doubts.T @ residual))) ** 2).sum() / scatter.mask.sum())
            )
            change = float(np.linalg.norm(density - before) / (np.linalg.norm(density) or 1))
            yield density.astype(np.float32) * water, {"misfit": misfit, "last_step": change}
        if change > _UNSETTLED:
            warn(f"OneSided's last round still changed the image by {change:.0%}. Raise iterations, or strength.")


def _weights(scatter: ScatterData) -> Array:
    peaks = np.empty_like(scatter.size)
    for own, size in zip(*(scatter.model.by_detector(each).values() for each in (peaks, scatter.size)), strict=True):
        own[:] = size.max(axis=(1, 2), keepdims=True)
    return (
        scatter.mask / np.sqrt(scatter.variance + (_MODEL_ERROR * scatter.size) ** 2 + (_OF_THE_PEAK * peaks) ** 2)
    ).astype(np.float32)


def _broadened(model: ComptonMap, matrix: Array, density: Array) -> list[Array]:
    """For each block of the image, how its counts would change if all its electrons were tightly bound."""
    shape, changes = model.grid.shape, []
    for block in product(*(np.array_split(np.arange(count), min(_BLOCKS, count)) for count in shape)):
        own = np.zeros(shape, np.float32)
        own[np.ix_(*block)] = density.reshape(shape)[np.ix_(*block)]
        changes.append(matrix @ own.ravel())
    for detector in model.rig.detectors:
        summing, energies = model.channels[detector.name], detector.chain.channel_energies
        spread = np.eye(summing.shape[1])
        if energies is not None:
            middles, widths = energies @ summing / summing.sum(axis=0), summing.sum(axis=0)
            apart = middles / middles[:, None] - 1
            each = [np.exp(-0.5 * (apart / width) ** 2) * widths for width in _TAILS]
            spread = np.mean([own / own.sum(axis=1, keepdims=True) for own in each], axis=0)
        for counts in (model.by_detector(change)[detector.name] for change in changes):
            counts[:] = counts @ spread - counts
    return changes


def _quadratic(curvature: Array, target: Array) -> Term:
    def term(images: Array) -> tuple[float, Array]:
        bent = curvature @ images[:, 0]
        return float(images[:, 0] @ (bent / 2 - target)), (bent - target)[:, None]

    return term


def _total_variation(differences: Differences, penalties: Array) -> Term:
    def term(images: Array) -> tuple[float, Array]:
        slopes = differences.of(images)
        sizes = np.sqrt((slopes**2).sum(axis=0) + _SOFTNESS**2)
        return float((penalties * sizes).sum()), differences.adjoint(slopes * (penalties / sizes))

    return term
