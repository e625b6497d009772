"""The hybrid engine as users meet it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import warn
from twin.base.progress import progress_bar
from twin.data.measurement import Measurement
from twin.data.readings import by_beam, shaped
from twin.engines import workings
from twin.engines.analytic import Analytic
from twin.engines.engine import Engine
from twin.engines.hybrid.scatter import CoarseScatter, Share
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.photons.primary import DirectPhotons
from twin.scene.phantom import Phantom

_USUAL_HISTORIES = 6 * 10**6


class Hybrid(Engine):
    """The analytic direct beam, and scatter of every order by Monte Carlo on few pixels and views, interpolated.

    It chooses how few. The scan's `scatter_error` says how far its scatter may be off.

    Examples:
        >>> import phantoms, scanners, twin
        >>> engine = twin.Hybrid(precision=0.2, histories=20_000)
        >>> scan = scanners.dual_energy_ct(views=4, columns=8).acquire(phantoms.water_cylinder(), engine, seed=0)
        >>> list(scan.scatter_error)
        ['panel']
    """

    precision: float = setting(
        default=0.02, doc="The error to aim for: a root mean square, over that of the scatter.", above=0, most=1
    )
    histories: int | None = setting(
        default=None, doc="The most photons to follow; by default 6·10⁶.", least=1000, most=10**10
    )
    samples: int | None = setting(
        default=None, doc="Direct rays per pixel; by default by its need.", least=1, most=4096
    )
    analytic: Analytic | None = setting(
        default=None,
        doc="An engine for the detectors whose signal is single scatter; by default they are like the rest.",
    )

    def _left_to_analytic(self, scanner: Rig) -> list[bool]:
        return [self.analytic is not None and self.analytic.adds_scatter(scanner, each) for each in scanner.detectors]

    def scatter(
        self, scanner: Rig, phantom: Phantom, seed: int, beyond_single: Sequence[bool] | None = None
    ) -> CoarseScatter:
        """beyond_single: for each detector, whether its single scatter is to be left out."""
        shares: list[Share] = [
            "none" if skipped else "multiple" if beyond_single and beyond_single[at] else "all"
            for at, skipped in enumerate(self._left_to_analytic(scanner))
        ]
        with progress_bar("Scatter", most := self.histories or _USUAL_HISTORIES, self.progress) as report:
            return CoarseScatter(scanner, phantom, seed, self.precision, most, report, shares)

    def _warn_of_errors(self, scanner: Rig, found: CoarseScatter) -> None:
        for detector, errors in zip(scanner.detectors, found.errors, strict=True):
            if errors.total > 2 * self.precision:
                causes = "is noisy", "is not smooth from pixel to pixel", "is not smooth from exposure to exposure"
                warn(
                    f"The scatter in detector {detector.name!r} {causes[errors.index(max(errors))]}, and is off by "
                    f"about {errors.total:.0%} rms. Give Hybrid more histories=, or use twin.MonteCarlo."
                )

    def _single(self, scanner: Rig, detector: Detector, phantom: Phantom) -> Any:
        return self.analytic and self.analytic.single_scatter(scanner, detector, phantom)

    def _acquire(self, scanner: Rig, phantom: Phantom, seed: int) -> Measurement:
        own, key = workings.current(), (self.with_changes({"noise": False}), scanner, phantom)
        scatter = own.kept(key, lambda: self.scatter(scanner, phantom, seed))
        self._warn_of_errors(scanner, scatter)
        counts, air, shots, rays = {}, {}, len(scanner.exposures.beam), cast(Any, "other" if own.other else "usual")
        with progress_bar("Acquiring", shots * len(scanner.detectors), self.progress) as report:
            done = 0
            for index, detector in enumerate(scanner.detectors):
                name, single = (
                    detector.name,
                    own.kept((key, index, "single"), partial(self._single, scanner, detector, phantom)),
                )
                made = partial(
                    DirectPhotons, scanner, detector, [phantom], self.samples, unturned=not single, rays=rays
                )
                direct = own.kept((key, index), made)
                computed = partial(_tallies, direct, single, partial(scatter.tallies, index))

                def tallies(some: Array, index: int = index, computed: Any = computed) -> Array:
                    nonlocal done
                    report(done := done + len(some))
                    return own.kept((key, index, some.tobytes()), partial(computed, some))

                counts[name] = shaped(scanner, name, scanner.read(detector, tallies, self._random(seed, index)))
                air[name] = by_beam(scanner, name, direct.air_readings())
                if not counts[name].any():
                    warn(f"No photon was counted by detector {name!r}. Check its place, normal, collimator and bins.")
        errors = {name: each.total for name, each in zip(counts, scatter.errors, strict=True)}
        return Measurement(
            scanner=scanner,
            counts=counts,
            air=air,
            noisy=self.noise,
            phantom=phantom,
            engine=self,
            seed=seed,
            scatter_error=errors,
        )


def _tallies(direct: DirectPhotons, single: Any, simulated: Callable[[Array], Array], some: Array) -> Array:
    found = direct.tallies(some)[0]
    found += [single.tallies(at).sum(axis=0) for at in some] if single else simulated(some)
    return found
