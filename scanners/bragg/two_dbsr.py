"""Webber and Miller's two-dimensional Bragg scatter reconstruction."""

from collections.abc import Callable

import numpy as np

import twin
from scanners.bragg.exchange import UNSEEN, Exchange
from scanners.bragg.poisson import Likelihood, LineByLine, LineIterates, descend
from twin.kit import Array, public

_FEW = 80  # intervals


@public("iterations")
class TwoDBSR(LineByLine):
    """2DBSR: a few intervals from a library, each with one sparse profile.

    It minimises  deviance(Σ aⱼ yⱼ χⱼ) + λ Σ‖yⱼ‖₁ + α Σ aⱼ(1 − aⱼ) + γ Σ_{i<j} Gᵢⱼ aᵢ aⱼ  over switches 0 ≤ a ≤ 1 and
    profiles y ≥ 0, by turns. G holds the intervals' overlaps. Exchanges of intervals then lower the same sum further.
    A second pass goes on at 10λ.

    Examples:
        >>> import phantoms, scanners.bragg
        >>> scanner = scanners.bragg_scatter(sources=3, columns=40, bare=True).with_changes({"model.q_count": 40})
        >>> scan = scanner.acquire(phantoms.bragg_analytic(), seed=0)
        >>> method = scanners.bragg.TwoDBSR(spacing=50, rounds=2, steps=3, exchanges=0, second_pass=False)
        >>> "q" in method.reconstruct(scan).maps["scatter"].dims
        True
    """

    strength: float = twin.setting(default=0.001, doc="λ, over the most counts that a unit of one y gives.", least=0)
    multibang: float = twin.setting(default=1e6, doc="α, which drives the switches to 0 or 1.", least=0)
    overlap: float = twin.setting(default=1e10, doc="γ, which keeps intervals apart.", above=0)
    widths: tuple[float, ...] = twin.setting(
        default=(10.0, 15.0, 20.0, 25.0, 30.0), doc="Full widths.", unit="mm", above=0
    )
    spacing: float = twin.setting(default=5.0, doc="Between the intervals' centres.", unit="mm", least=0.1)
    rounds: int = twin.setting(default=3, doc="Turns at profiles and switches.", least=2)
    steps: int = twin.setting(default=4, doc="Iterations of L-BFGS-B in each turn.", least=1)
    exchanges: int = twin.setting(default=3, doc="Places at which each pass tries other intervals.", least=0)
    second_pass: bool = twin.setting(default=True, doc="Go on at 10λ.")
    refit_background: bool = twin.setting(
        default=True,
        doc="With `background`, fit the floor anew with the profiles. Turn it off if the clutter scatters little.",
    )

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
        for turn, weights in enumerate([*rising, (self.multibang, self.overlap)], 1):
            if turn == self.rounds:
                fit.break_ties()
            fit.update_profiles(sparsity)
            fit.update_switches(*weights)
            yield fit.image(), {"pass": 1, "intervals": int((fit.switches > 0).sum()), "deviance": fit.deviance}
        chosen = {int(each): fit.profiles[:, each] * fit.switches[each] for each in np.flatnonzero(fit.switches)}
        free_floor = self.background and self.refit_background
        yield from self._passes(Exchange(likelihood, fit.library, chosen, free_floor), sparsity)

    def _passes(self, search: Exchange, sparsity: float) -> LineIterates:
        search.settle(sparsity)
        for number, weight in enumerate([sparsity, 10 * sparsity][: 1 + self.second_pass], 1):
            search.exchange(weight, self.exchanges)
            search.settle(weight, sweeps=2)
            profiles, deviance = search.state.profiles, search.state.deviance
            yield search.image(profiles), {"pass": number, "intervals": len(profiles), "deviance": deviance}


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
        seen = self.sensitivity > UNSEEN * self.sensitivity.max()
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
