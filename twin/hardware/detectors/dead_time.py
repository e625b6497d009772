"""A non-paralysable dead time, during the first part of which pulses add up; and the way back from it."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from twin.base.arrays import Array, ratio
from twin.hardware.detectors.noise import Statistics

_HEIGHTS = 160  # steps from zero to the last threshold, on which piled-up pulses are summed
_LEAST_LIVE = 0.02  # a pixel that seems to have been dead for longer tells no rate
_MOST_PILED = 1.5  # pulses that join each trigger, beyond which very different spectra are recorded alike
_MOST_STEPS = 40
_EMPTY = 1e-6  # of the fullest bin. One that the beam fills less holds only piled-up pulses
_KEPT_STEPS = 5  # from which the next one is extrapolated


class Timing(NamedTuple):
    """Times are in s. Tallies are the counts at low flux, and then the pulses between the `height_edges`."""

    dead: float
    piling: float
    thresholds: Array

    @property
    def _steps(self) -> Array:
        """Edges of steps that are centred on multiples of their width, so that sums of pulses fall on steps too."""
        return (np.arange(_HEIGHTS + 2) - 0.5) * self.thresholds[-1] / _HEIGHTS

    @property
    def height_edges(self) -> Array:
        return np.array([-1e6, *(self._steps[1:] if self.piling else ()), 1e6])

    @property
    def _overlap(self) -> Array:
        """The share of each step that lies in each bin."""
        edges = self._steps
        return np.diff(np.clip((self.thresholds - edges[:-1, None]) / np.diff(edges)[:, None], 0, 1))

    def recorded(self, tallies: Array, exposure_time: Array) -> Statistics:
        mean, heights = np.split(tallies, [len(self.thresholds) - 1], axis=-1)
        pulses = heights.sum(axis=-1, keepdims=True)
        live = 1 / (1 + pulses * self.dead / exposure_time)
        if self.piling:
            # A recorded pulse is the trigger plus a Poisson number of others. Damping keeps high sums from wrapping.
            window, steps = self.piling / exposure_time, _HEIGHTS + 1
            damping, length = 1e-3 ** (np.arange(steps) / steps), fft.next_fast_len(4 * steps, real=True)
            spectrum, untouched = fft.rfft(heights[..., :-1] * damping, length), np.exp(-pulses * window)
            summed = fft.irfft(spectrum * (np.exp((spectrum - pulses) * window) - untouched), length)
            mean = mean * untouched + np.maximum(summed[..., :steps] / damping, 0) @ self._overlap
        # The variance of a pixel's total is its mean times live².
        return Statistics(mean * live, mean * live, live, ratio(1 - live**2, pulses * live))

    def corrected(self, counts: Array, beam: Array, exposure_time: Array) -> Array:
        """The counts at low flux that would be recorded as these; NaN where no rate explains them.

        Counts do not tell how pulses lie within a bin, or outside the bins. There they follow the `beam`'s tallies.
        """
        in_bins, heights = np.split(beam, [counts.shape[-1]])
        belonging = np.ones((1, len(in_bins)))
        if self.piling:
            belonging = np.vstack([self._overlap, 0 * in_bins])
            below = np.append(self._steps[1:], np.inf) <= self.thresholds[1]
            outside = 1 - belonging.sum(axis=1)
            belonging[:, 0] += outside * below
            belonging[:, np.flatnonzero(in_bins > 1e-3 * in_bins.max())[-1]] += outside * ~below
            to_heights = ratio((belonging * heights[:, None]).T, in_bins[:, None])
        else:
            to_heights = belonging.T * heights.sum() / in_bins.sum()
        busy = (counts @ to_heights).sum(axis=-1, keepdims=True) * self.dead / exposure_time
        found = counts / np.maximum(1 - busy, _LEAST_LIVE)
        if self.piling:
            flat, times = counts.reshape(-1, len(in_bins)), np.broadcast_to(exposure_time, busy.shape).reshape(-1, 1)
            start, filled = found.reshape(flat.shape), in_bins > _EMPTY * in_bins.max()
            for some in (slice(at, at + 4096) for at in range(0, len(flat), 4096)):
                start[some] = self._unpiled(flat[some], start[some] * filled, to_heights, filled, times[some])
            found = start.reshape(counts.shape)
        pulses = (found @ to_heights).sum(axis=-1, keepdims=True)
        return np.where(pulses * self.dead / exposure_time < 1 / _LEAST_LIVE - 1.01, found, np.nan)

    def _unpiled(self, counts: Array, found: Array, to_heights: Array, filled: Array, times: Array) -> Array:
        """A fixed-point iteration with Anderson's acceleration, on the pixels (n, channels) not yet settled."""
        per_count = to_heights.sum(axis=1) * self.dead / times  # the dead share that one true count of each bin costs
        left, gaps = np.flatnonzero(np.isfinite(counts).all(axis=1)), np.full(counts.shape, np.inf)
        places, steps = np.zeros((2, 0, *counts[left].shape))
        for _ in range(_MOST_STEPS):
            now = found[left]
            mean, _, live, *_ = self.recorded(np.hstack([now, now @ to_heights]), times[left])
            assert live is not None
            gaps[left] = gap = counts[left] - mean
            # The total tells the rate. What is left of a bin is its own, dimmed by a known share.
            total = np.maximum(mean.sum(axis=1, keepdims=True), 1e-300)
            common, untouched = gap.sum(axis=1, keepdims=True) / total, np.exp((1 - 1 / live) * self.piling / self.dead)
            change = (gap - common * mean) * filled / (live * np.sqrt(untouched))
            change -= now * ratio(change.sum(axis=1), now.sum(axis=1))[:, None]
            change /= np.maximum(2 * ratio(np.abs(change).sum(axis=1), now.sum(axis=1)), 1)[:, None]
            step = np.maximum(now * np.clip(common / live, -0.5, 1) + change, -now)
            going = (np.abs(step) > 1e-6 * total).any(axis=1)
            places, steps = (
                np.concatenate([old[1 - _KEPT_STEPS :], new[None]])[:, going]
                for old, new in ((places, now), (steps, step))
            )
            if not len(left := left[going]):
                break
            after = np.maximum(_extrapolated(places, steps), 0)
            found[left] = after / np.maximum((after * per_count[left]).sum(axis=1, keepdims=True) * _LEAST_LIVE, 1)
        noise = 5 * np.sqrt(np.maximum(counts, 0) + 1) + 0.02 * counts.sum(axis=1, keepdims=True)
        explained = (np.abs(gaps) <= noise).all(axis=1)
        explained &= (found * per_count).sum(axis=1) * self.piling / self.dead < _MOST_PILED
        if len(left):
            explained[left] &= (np.abs(steps[-1]) <= 1e-3 * found[left].sum(axis=1, keepdims=True)).all(axis=1)
        return np.where(explained[:, None], found, np.nan)


def _extrapolated(places: Array, steps: Array) -> Array:
    """The mix of the last iterates (iterates, pixels, channels) whose step is least, moved on by that step."""
    plain = places[-1] + steps[-1]
    if len(steps) == 1:
        return plain
    changes = steps[-1] - steps[:-1]
    normal = np.einsum("ipc,jpc->pij", changes, changes)
    normal += (1e-8 * np.einsum("pii->p", normal) + 1e-300)[:, None, None] * np.eye(len(changes))
    weights = np.linalg.solve(normal, np.einsum("ipc,pc->pi", changes, steps[-1])[..., None])[..., 0]
    leap = -np.einsum("pi,ipc->pc", weights, plain - places[:-1] - steps[:-1])
    return plain + leap / np.maximum(4 * ratio(np.abs(leap).sum(axis=1), plain.sum(axis=1)), 1)[:, None]
