"""Descent on 2DBSR's objective once its switches are 0 or 1: exact profiles, and exchanges of intervals.

Turns at profiles and switches cannot leave a narrow interval whose peaks have split to mimic a wide one. That takes a
new interval and a new profile in one move.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from scanners.bragg.poisson import Likelihood, descend, splines
from twin.kit import Array, require_memory

UNSEEN = 1e-3  # of the highest sensitivity
_KNOT_SPACING = 60.0  # mm
_FAINT = 0.01  # of the highest gain: such channels add next to nothing to the curvature
_DIM = 0.03  # of the highest worth: lesser intervals keep their places
_KEPT = 100  # curvatures: about as many as a search visits
_STEPS = 150  # of L-BFGS-B on a quadratic model

Profiles = dict[int, Array]  # by the interval's place in the library


class _Quadratic:
    """The deviance near some mean counts, as weighted least squares. A free floor is eliminated from it."""

    def __init__(self, likelihood: Likelihood, mean: Array, library: Array, free_floor: bool) -> None:
        self.likelihood, self.library, self._curvatures = likelihood, library, dict[int, Array]()
        # Empty readings would otherwise rule the curvature.
        self.weights = (likelihood.gains > 0) / (mean + np.float32(0.02 * likelihood.counts.mean()))
        self.seen = likelihood.sensitivity > UNSEEN * likelihood.sensitivity.max()
        self.cells = int(np.flatnonzero(self.seen.any(axis=1))[-1]) + 1
        require_memory(_KEPT * 8.0 * self.cells**2, "2DBSR's curvatures", "Use fewer cells of q.")
        curves = splines(likelihood.transform.portal.pixel_x, _KNOT_SPACING).astype(np.float32)
        self._curves = curves if free_floor else curves[:, :0]
        normal = np.einsum(
            "spc,pkl->sckl", self.weights, self._curves[:, :, None] * self._curves[:, None], optimize=True
        )
        ridge = 1e-5 * self.weights.max() * np.eye(self._curves.shape[1])
        self._whitening = np.linalg.inv(np.linalg.cholesky(normal + ridge)).astype(np.float32)

    def smooth_part(self, weighted_residuals: Array) -> Array:
        """What a free floor takes up of the residuals."""
        whitened = self._whitening @ (weighted_residuals.transpose(0, 2, 1) @ self._curves)[..., None]
        return ((self._whitening.swapaxes(2, 3) @ whitened)[..., 0] @ self._curves.T).transpose(0, 2, 1)

    def pull(self, weighted_residuals: Array, intervals: Array) -> Array:
        """Minus the gradient by the image, within these intervals."""
        left = weighted_residuals - self.weights * self.smooth_part(weighted_residuals)
        wanted = self.library[intervals].sum(axis=0) > 0
        return self.likelihood.transform.backward((self.likelihood.gains * left).astype(np.float32), wanted)

    def curvature(self, interval: int) -> Array:
        if interval not in self._curvatures:
            gains = self.likelihood.gains
            # A pixel's gain differs from its channel's only by being 0, and then so is its weight.
            by_channel = gains.max(axis=(0, 1))
            used = by_channel > _FAINT * by_channel.max()
            square, crossed = self.likelihood.transform.products(
                self.library[interval], self.cells, self.weights * gains**2 * used, self._curves
            )
            whitening = self._whitening[:, used] / by_channel[used, None, None]
            explained = (whitening @ crossed[:, used]).reshape(-1, self.cells)
            # The ridge outweighs single precision's rounding in that difference.
            self._curvatures[interval] = square - explained.T @ explained + 1e-3 * np.diag(np.diag(square))
        return self._curvatures[interval]

    def best_profile(self, interval: int, pull: Array, sparsity: float, start: Array) -> tuple[float, Array]:
        """The change of the objective from `start`, where the deviance has this pull, and the profile that gives it."""
        shares, curvature, profile = self.library[interval], self.curvature(interval), start.copy()
        diagonal, own = np.diag(curvature), slice(self.cells)
        scale = (self.seen[own] @ shares > 0) * (diagonal > 0) / np.sqrt(np.maximum(diagonal, 1e-300))
        objective = partial(_parabola, curvature, sparsity - pull[own] @ shares, start[own])
        profile[own] = descend(objective, start[own], scale, _STEPS)
        return objective(profile[own])[0], profile


def _parabola(curvature: Array, slope: Array, start: Array, values: Array) -> tuple[float, Array]:
    bent = curvature @ (values - start)
    return float((slope + bent / 2) @ (values - start)), slope + bent


class _State(NamedTuple):
    profiles: Profiles
    signal: Array  # the counts that they give
    deviance: float
    slopes: Array  # of the deviance, by each reading

    def objective(self, sparsity: float) -> float:
        return self.deviance + sparsity * sum(each.sum() for each in self.profiles.values())


class Exchange:
    """Intervals that do not overlap, each with its profile. No step raises the objective.

    With `free_floor`, the likelihood's background is only a start: a smooth floor is fitted along with the profiles.
    """

    def __init__(self, likelihood: Likelihood, library: Array, profiles: Profiles, free_floor: bool) -> None:
        self.likelihood, self.library, self.free_floor = likelihood, library, free_floor
        self._centers = library @ likelihood.transform.x / library.sum(axis=1)
        self._overlaps = library @ library.T > 0
        signal = self._signal(profiles)
        self._model = _Quadratic(likelihood, signal + likelihood.background, library, free_floor)
        self.state = self._state(profiles, signal)

    def image(self, profiles: Profiles) -> Array:
        image = np.zeros(self.likelihood.sensitivity.shape, np.float32)
        for interval, profile in profiles.items():
            voxels = np.flatnonzero(self.library[interval])
            image[:, voxels] += np.outer(profile, self.library[interval, voxels])
        return image

    def _signal(self, profiles: Profiles) -> Array:
        return self.likelihood.gains * self.likelihood.transform.forward(self.image(profiles))

    def _state(self, profiles: Profiles, signal: Array) -> _State:
        floor = self.likelihood.background
        if self.free_floor:
            fitted = self._model.smooth_part(self._model.weights * (self.likelihood.counts - signal))
            floor = np.maximum(fitted, floor / 10)
        return _State(profiles, signal, *self.likelihood.deviance(np.maximum(signal, 0) + floor))

    def _worth(self) -> dict[int, float]:
        """About how much each interval lowers the deviance, the most first."""
        cells = self._model.cells
        worth = {
            interval: float(profile[:cells] @ self._model.curvature(interval) @ profile[:cells]) / 2
            for interval, profile in self.state.profiles.items()
        }
        return dict(sorted(worth.items(), key=lambda item: -item[1]))

    def _settled(self, state: _State, intervals: list[int], sparsity: float) -> _State:
        """After a Newton step on each of these profiles in turn. Intervals that are left empty are switched off."""
        for interval in intervals:
            start, pull = state.profiles[interval], self._model.pull(-state.slopes, np.array([interval]))
            step = self._model.best_profile(interval, pull, sparsity, start)[1] - start
            change = self._signal({interval: step})
            for share in 0.4 ** np.arange(6, dtype=np.float32):
                tried = self._state(state.profiles | {interval: start + share * step}, state.signal + share * change)
                if tried.objective(sparsity) <= state.objective(sparsity):
                    state = tried
                    break
        return state._replace(profiles={interval: each for interval, each in state.profiles.items() if each.any()})

    def settle(self, sparsity: float, sweeps: int = 1) -> None:
        """Move all profiles towards their minimum, those of most worth first."""
        for _ in range(sweeps):
            self.state = self._settled(self.state, list(self._worth()), sparsity)

    def exchange(self, sparsity: float, most: int) -> None:
        """At up to `most` places, by their worth, try one new interval for all that lie there."""
        # A misfit interval's ghosts lie along its rings' arms, up to about two widths away.
        reach, visited = 2 * self.library.sum(axis=1).max() * self.likelihood.transform.width, set[int]()
        for _ in range(most):
            worth, profiles = self._worth(), self.state.profiles
            waiting = [each for each in worth if each not in visited]
            if not waiting or worth[waiting[0]] < _DIM * max(worth.values()):
                return
            here = [each for each in waiting if abs(self._centers[each] - self._centers[waiting[0]]) <= reach]
            others = {each: profiles[each] for each in profiles if each not in here}
            rest = self.state.signal - self._signal({each: profiles[each] for each in here})
            # The quadratic model misjudges a Poisson likelihood's tails, so the objective itself chooses the width.
            contenders = {
                each: self._settled(
                    self._state(others | {each: start}, rest + self._signal({each: start})), [each] * 2, sparsity
                )
                for each, start in self._best_of_each_width(waiting[0], list(others), rest, sparsity).items()
            }
            winner = min(contenders, key=lambda each: contenders[each].objective(sparsity))
            # Those that the winner leaves room for start empty, and stay only if they still lower the objective.
            spare = {each: 0 * profiles[each] for each in here if not self._overlaps[winner, each]}
            tried = self._settled(
                contenders[winner]._replace(profiles=contenders[winner].profiles | spare), list(spare), sparsity
            )
            self.state = min(
                tried, self._settled(self.state, here, sparsity), key=lambda each: each.objective(sparsity)
            )
            visited |= {*here, winner}

    def _best_of_each_width(self, start: int, others: list[int], rest: Array, sparsity: float) -> Profiles:
        """Climb from centre to centre, with every width at each: a wrong width can fit worse than a very wrong one."""
        likelihood, free = self.likelihood, ~self._overlaps[others].any(axis=0)
        residuals = likelihood.counts - rest - (0 if self.free_floor else likelihood.background)
        pull = self._model.pull(self._model.weights * residuals, np.flatnonzero(free))
        fit = partial(self._model.best_profile, pull=pull, sparsity=sparsity, start=np.zeros(len(pull)))
        fits, best = {start: fit(start)}, start
        while True:
            distances = np.abs(self._centers - self._centers[best]).round(1)
            step = distances[distances > 0].min(initial=np.inf)
            new = [int(each) for each in np.flatnonzero(free & (distances <= 1.5 * step)) if each not in fits]
            if not new:
                ranked = sorted(fits, key=lambda each: -fits[each][0])
                by_width = {round(float(self.library[each].sum()), 3): each for each in ranked}
                return {each: fits[each][1] for each in by_width.values()}
            fits |= {each: fit(each) for each in new}
            best = min(fits, key=lambda each: fits[each][0])
