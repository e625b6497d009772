"""The hybrid engine as users meet it."""

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import warn
from twin.base.progress import progress_bar
from twin.data.measurement import Measurement
from twin.data.readings import by_beam, shaped
from twin.engines.engine import Engine
from twin.engines.hybrid.scatter import CoarseScatter
from twin.hardware.rig import Rig
from twin.photons.primary import DirectPhotons
from twin.scene.phantom import Phantom

_USUAL_HISTORIES = 3 * 10**6


class Hybrid(Engine):
    """The analytic direct beam, and scatter of every order by Monte Carlo on few pixels and views, interpolated.

    It chooses how few. The scan's `scatter_error` says how far its scatter may be off.
    """

    precision: float = setting(
        default=0.02, doc="The error to aim for: a root mean square, over that of the scatter.", above=0, most=1
    )
    histories: int | None = setting(
        default=None, doc="The most photons to follow; by default 3·10⁶.", least=1000, most=10**10
    )
    samples: int | None = setting(
        default=None, doc="Direct rays per pixel; by default by its need.", least=1, most=4096
    )

    def scatter(self, scanner: Rig, phantom: Phantom, seed: int) -> CoarseScatter:
        with progress_bar("Scatter", most := self.histories or _USUAL_HISTORIES, self.progress) as report:
            found = CoarseScatter(scanner, phantom, seed, self.precision, most, report)
        for detector, errors in zip(scanner.detectors, found.errors, strict=True):
            if errors.total > 2 * self.precision:
                causes = "is noisy", "is not smooth from pixel to pixel", "is not smooth from exposure to exposure"
                warn(
                    f"The scatter in detector {detector.name!r} {causes[errors.index(max(errors))]}, and is off by "
                    f"about {errors.total:.0%} rms. Give Hybrid more histories=, or use twin.MonteCarlo."
                )
        return found

    def _acquire(self, scanner: Rig, phantom: Phantom, seed: int) -> Measurement:
        scatter, counts, air, shots = self.scatter(scanner, phantom, seed), {}, {}, len(scanner.exposures.beam)
        with progress_bar("Acquiring", shots * len(scanner.detectors), self.progress) as report:
            done = 0
            for index, detector in enumerate(scanner.detectors):
                direct = DirectPhotons(scanner, detector, [phantom], self.samples, unturned=True)

                def tallies(some: Array, index: int = index, direct: DirectPhotons = direct) -> Array:
                    nonlocal done
                    found = direct.tallies(some)[0]
                    found += scatter.tallies(index, some)
                    report(done := done + len(some))
                    return found

                name = detector.name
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
