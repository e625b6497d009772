"""Webber and Miller's two-dimensional Bragg scatter reconstruction."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from scanners.bragg.poisson import Likelihood, LineByLine, LineIterates, descend
from twin.base.arrays import Array
from twin.base.component import setting

_FEW = 80  # intervals
_SHARPENED = 3  # intervals at most, since the cost goes with the square
_UNSEEN = 1e-3  # of the highest sensitivity


class TwoDBSR(LineByLine):
    """2DBSR: a few intervals from a library, each with one sparse profile.

    It minimises  deviance(Σ aⱼ yⱼ χⱼ) + λ Σ‖yⱼ‖₁ + α Σ aⱼ(1 − aⱼ) + γ Σ_{i<j} Gᵢⱼ aᵢ aⱼ  over switches 0 ≤ a ≤ 1 and
    profiles y ≥ 0, by turns. G holds the intervals' overlaps. A second pass repeats that at 10λ.
    """

    strength: float = setting(default=0.001, doc="λ, over the most counts that a unit of one y gives.", least=0)
    multibang: float = setting(default=1e6, doc="α, which drives the switches to 0 or 1.", least=0)
    overlap: float = setting(default=1e10, doc="γ, which keeps intervals apart.", least=0)
    widths: tuple[float, ...] = setting(default=(10.0, 15.0, 20.0, 25.0, 30.0), doc="Full widths.", unit="mm", above=0)
    spacing: float = setting(default=5.0, doc="Between the intervals' centres.", unit="mm", least=0.1)
    rounds: int = setting(default=5, doc="Turns at profiles and switches in the first pass.", least=2)
    steps: int = setting(default=8, doc="Iterations of L-BFGS-B in each turn.", least=1)
    second_pass: bool = setting(default=True, doc="Go on at 10λ.")

    def _check(self) -> None:
        if not self.widths:
            self._refuse("the library needs at least one width.")

    @property
    def iterations(self) -> int:
        return self.rounds + 1 + self.second_pass

    def library(self, x: Array, voxel: float) -> Array:
        """The share of each voxel that each interval covers, as (intervals, x)."""
        count = int(self.half_width / self.spacing + 1e-9)
        centers, widths = (
            each.reshape(-1, 1) for each in np.meshgrid(np.arange(-count, count + 1) * self.spacing, self.widths)
        )
        return np.clip(np.minimum((widths / 2 - np.abs(x - centers)) / voxel + 0.5, widths / voxel), 0, 1)

    def _solve_line(self, likelihood: Likelihood) -> LineIterates:
        library = self.library(likelihood.transform.x, likelihood.transform.width)
        fit = _Fit(likelihood, library[library.any(axis=1)], self.steps)
        sparsity = self.strength * fit.sensitivity.max()
        # At full weight from the start, α and γ would pick intervals before the data had any say. So they rise.
        rising = [
            (0.0, min(self.overlap, share * likelihood.total)) for share in np.geomspace(3e-6, 1e-2, self.rounds - 1)
        ]
        turns = [(1, *weights) for weights in rising] + [(1, self.multibang, self.overlap)] * 2
        turns += [(2, self.multibang, self.overlap)] * self.second_pass
        for turn, (number, multibang, overlap) in enumerate(turns, 1):
            if turn == self.rounds and self.overlap:
                fit.break_ties()
            fit.update_profiles(sparsity * 10 ** (number - 1))
            fit.update_switches(multibang, overlap)
            if turn in (self.rounds + 1, len(turns)):
                fit.sharpen_profiles(sparsity * 10 ** (number - 1))
            yield fit.image(), {"pass": number, "intervals": int((fit.switches > 0).sum()), "deviance": fit.deviance}


class _Fit:
    """Switches (intervals,) and profiles (q, intervals)."""

    def __init__(self, likelihood: Likelihood, library: Array, steps: int) -> None:
        self.likelihood, self.library, self.steps, self.deviance = likelihood, library, steps, np.nan
        self.overlaps = library @ library.T * (1 - np.eye(len(library)))
        self.sensitivity = likelihood.sensitivity @ library.T
        self.profiles = likelihood.first_guess(library.max(axis=0) > 0, 4) @ library.T / library.sum(axis=1)
        self.switches = np.full(len(library), 1 / max(library.sum(axis=0).max(), 1))

    def image(self) -> Array:
        return (self.profiles * self.switches) @ self.library

    def _data_term(self, profiles: Array, switches: Array) -> tuple[float, Array]:
        """The deviance, and its gradient by the product of each profile and its switch."""
        wanted = self.library[(self.switches > 0) & self.profiles.any(axis=0)].any(axis=0)
        self.deviance, gradient = self.likelihood((profiles * switches) @ self.library, wanted)
        return self.deviance, gradient @ self.library.T

    def update_profiles(self, sparsity: float) -> None:
        def objective(profiles: Array) -> tuple[float, Array]:
            value, gradient = self._data_term(profiles, self.switches)
            # While switches are fractions, the full λ on each would charge a shared peak many times over.
            return value + sparsity * profiles.sum(axis=0) @ self.switches, (gradient + sparsity) * self.switches

        # An interval that is switched off has only its L1 term left, whose minimum is zero.
        self.profiles *= self.switches > 0
        # The scaling of expectation maximisation, which makes bright and faint peaks converge alike.
        seen = self.sensitivity > _UNSEEN * self.sensitivity.max()
        level = self.profiles + 0.01 * self.profiles.max(axis=0)
        scale = (
            seen * self.profiles.any(axis=0) * np.sqrt(level / ((self.sensitivity + sparsity) * self.switches + 1e-30))
        )
        self.profiles = descend(objective, self.profiles * seen, scale, self.steps)
        self.switches *= self.profiles.any(axis=0)

    def break_ties(self) -> None:
        """Of intervals that still overlap, keep the brightest. The full γ would switch off both, and for good."""
        products, kept = self.profiles * self.switches, np.zeros(len(self.switches))
        counts = (products * self.sensitivity).sum(axis=0)
        for each in np.argsort(-counts)[: np.count_nonzero(counts)]:
            kept[each] = not self.overlaps[each] @ kept
        # The survivors take over what the image holds within them.
        self.profiles = kept * (self.image() @ self.library.T) / (self.library**2).sum(axis=1)
        self.switches = kept

    def sharpen_profiles(self, sparsity: float) -> None:
        """The brightest profiles, far more closely: L-BFGS-B runs on quadratic models, whose steps cost little.

        A peak's width shows only in the edges of its ring, which takes hundreds of steps to undo.
        """
        likelihood, transform = self.likelihood, self.likelihood.transform
        peaks = (self.profiles * self.sensitivity).max(axis=0) * self.switches / self.library.sum(axis=1)
        on = np.argsort(-peaks)[: min(_SHARPENED, np.count_nonzero(peaks > 0.1 * peaks.max()))]
        if not len(on):
            return
        shapes = self.library[on] * self.switches[on, None]
        voxels, stride = np.flatnonzero(shapes.any(axis=0)), 1 + len(transform.portal.pixel_x) // 70
        summing = sparse.kron(sparse.eye_array(len(transform.q)), sparse.csr_array(shapes[:, voxels].T), "csr")
        columns = [slice(source % stride, None, stride) for source in range(len(likelihood.counts))]
        # A sample of the rows gives the curvature. The gradient is exact, so the minimum stays where it is.
        rows = sparse.vstack(
            [transform.block(source, some, voxels) @ summing for source, some in enumerate(columns)], "csr"
        )
        seen = (self.sensitivity[:, on] > _UNSEEN * self.sensitivity.max()).ravel()
        weights = stride * likelihood.gains**2 / (likelihood.mean(self.image()) + 0.05 * likelihood.counts.mean())
        weights = np.concatenate([own[some].ravel() for own, some in zip(weights, columns, strict=True)])
        curvature = sparse.csr_array(rows.T @ (sparse.diags_array(weights) @ rows))
        for _ in range(2):
            value, gradient = self._data_term(self.profiles, self.switches)
            start, slope = self.profiles[:, on].ravel(), ((gradient + sparsity) * self.switches)[:, on].ravel()
            diagonal = curvature.diagonal()
            scale = seen * (diagonal > 0) / np.sqrt(diagonal + 1e-300)
            step = descend(partial(_quadratic, curvature, slope, start), start, scale, 200) - start
            for share in 1, 0.5, 0.2, 0:
                self.profiles[:, on] = (start + share * step).reshape(-1, len(on))
                self.deviance = likelihood.deviance(likelihood.mean(self.image()))[0]
                if (
                    self.deviance + sparsity * share * step.reshape(-1, len(on)).sum(axis=0) @ self.switches[on]
                    <= value
                ):
                    break

    def _by_switches(self) -> Callable[[Array], tuple[float, Array]]:
        """The deviance and its gradient for fixed profiles. Once few intervals are on, their counts are kept."""
        likelihood, on = self.likelihood, np.flatnonzero(self.switches)

        def through_image(switches: Array) -> tuple[float, Array]:
            value, gradient = self._data_term(self.profiles, switches)
            return value, (gradient * self.profiles).sum(axis=0)

        if not 0 < len(on) <= _FEW:
            return through_image
        images = (np.outer(self.profiles[:, each], self.library[each]).astype(np.float32) for each in on)
        counts = np.array([(likelihood.gains * likelihood.transform.forward(image)).ravel() for image in images])

        def directly(switches: Array) -> tuple[float, Array]:
            mean = (switches[on].astype(np.float32) @ counts).reshape(likelihood.counts.shape) + likelihood.background
            (self.deviance, slopes), gradient = likelihood.deviance(mean), np.zeros(len(switches))
            gradient[on] = counts @ slopes.ravel()
            return self.deviance, gradient

        return directly

    def update_switches(self, multibang: float, overlap: float) -> None:
        data_term = self._by_switches()

        def objective(switches: Array) -> tuple[float, Array]:
            (value, gradient), crowding = data_term(switches), self.overlaps @ switches
            value += multibang * switches @ (1 - switches) + overlap * switches @ crowding / 2
            return value, gradient + multibang * (1 - 2 * switches) + overlap * crowding

        counts = (self.sensitivity * self.profiles).sum(axis=0)
        scale = np.sqrt(self.switches / (counts + overlap * self.overlaps @ self.switches + 1e-30))
        self.switches = descend(objective, self.switches, scale, self.steps, most=1)
        # Only the products matter to the data. Moving size into the switches, until they fill the line, lowers L1.
        filled = (self.library * (self.switches @ self.library)).max(axis=1)
        self.switches = np.divide(self.switches, filled, out=np.zeros_like(filled), where=filled > 0)
        self.profiles *= filled


def _quadratic(curvature: sparse.csr_array, slope: Array, start: Array, values: Array) -> tuple[float, Array]:
    bent = curvature @ (values - start)
    return float((slope + bent / 2) @ (values - start)), slope + bent
