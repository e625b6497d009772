"""The analytic engine: expected counts from exact path lengths, with noise drawn afterwards."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import SettingError, warn
from twin.base.progress import progress_bar
from twin.data.measurement import Measurement
from twin.data.readings import by_beam, shaped
from twin.engines import workings
from twin.engines.engine import Engine
from twin.hardware.detectors.detector import Detector
from twin.hardware.detectors.noise import poisson
from twin.hardware.rig import Rig
from twin.photons.primary import DirectPhotons
from twin.photons.rays import is_open_to_beam, never_reached, reaches
from twin.photons.single_scatter import SingleScatter
from twin.scene.phantom import Phantom


class Analytic(Engine):
    """Polychromatic transmission and single scatter, in the phantom's exact shapes.

    It sums the photons along rays, with no random histories, and then draws the detector's noise. It is the default
    engine.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), twin.Analytic(noise=False))
        >>> scan.counts["panel"].dims
        ('source', 'view', 'row', 'column')
    """

    samples: int | None = setting(
        default=None,
        doc="Rays per pixel, over its face, the spot and the exposure; by default from 4 to 1,024, by its need.",
        least=1,
        most=4096,
    )
    scatter: bool | None = setting(
        default=None,
        doc="Add single scatter; by default if the scanner's model uses it, and outside the direct beam's detectors.",
    )
    scatter_points: int | None = setting(
        default=None,
        doc="Scattering points per exposure; by default from 65,536 down to 128 in large scans.",
        least=1,
        most=2**22,
    )
    doppler: bool = setting(default=True, doc="Broaden Compton energies by the electrons' motion.")

    def _acquire(self, scanner: Rig, phantom: Phantom, seed: int) -> Measurement:
        ideal = scanner.purpose.ideal_readings(scanner, phantom) if self.scatter is None else None
        counts, air = self._physical(scanner, phantom, seed) if ideal is None else self._ideal(scanner, ideal, seed)
        return Measurement(
            scanner=scanner, counts=counts, air=air, noisy=self.noise, phantom=phantom, engine=self, seed=seed
        )

    def _declares_scatter(self, scanner: Rig, detector: Detector) -> bool:
        """Whether this engine or the scanner's model asks for scatter in a detector."""
        return scanner.purpose.reads_scatter(detector) if self.scatter is None else self.scatter

    def adds_scatter(self, scanner: Rig, detector: Detector) -> bool:
        """If it is asked for, or else if the detector would read nothing."""
        return self._declares_scatter(scanner, detector) or (self.scatter is None and not reaches(scanner, detector))

    def single_scatter(self, scanner: Rig, detector: Detector, phantom: Phantom) -> SingleScatter | None:
        if not self.adds_scatter(scanner, detector):
            return None
        other = workings.current().other
        return SingleScatter(scanner, detector, phantom, self.scatter_points, doppler=self.doppler, other=other)

    def _ideal(self, scanner: Rig, means: Mapping[str, Array], seed: int) -> tuple[dict[str, Array], dict[str, float]]:
        counts = {}
        for index, (name, mean) in enumerate(means.items()):
            random = self._random(seed, index)
            counts[name] = shaped(scanner, name, mean if random is None else poisson(mean, random))
        return counts, dict.fromkeys(counts, 0.0)

    def _physical(self, scanner: Rig, phantom: Phantom, seed: int) -> tuple[dict[str, Array], dict[str, Any]]:
        counts, air, complaints, silent = {}, {}, [], 0
        exposures = len(scanner.exposures.beam)
        with progress_bar("Acquiring", exposures * len(scanner.detectors), self.progress) as report:
            for index, detector in enumerate(scanner.detectors):
                declared = self._declares_scatter(scanner, detector)
                lit = reaches(scanner, detector)
                readings, empty, signal = self._read(
                    scanner,
                    detector,
                    phantom,
                    self._random(seed, index),
                    lambda done, index=index: report(index * exposures + done),
                )
                counts[detector.name], air[detector.name] = (
                    shaped(scanner, detector.name, readings),
                    by_beam(scanner, detector.name, empty),
                )
                signal = signal or (lit and not is_open_to_beam(scanner, detector))  # a shield is meant to hide it
                silent += not signal
                if complaint := _complaint(detector, lit, signal, declared):
                    complaints.append(complaint)
        if silent == len(scanner.detectors):
            raise SettingError(" ".join(complaints))
        for complaint in complaints:
            warn(complaint)
        return counts, air

    def _read(
        self,
        scanner: Rig,
        detector: Detector,
        phantom: Phantom,
        random: np.random.Generator | None,
        report: Callable[..., None],
    ) -> tuple[Array, Array, bool]:
        """Readings by exposure, air readings by pattern of beams, and whether any photon is counted at all."""
        own, key = (
            workings.current(),
            (self.samples, self.scatter, self.scatter_points, self.doppler, scanner, phantom, detector),
        )
        rays: Any = "other" if own.other else "usual"
        direct = own.kept(("direct", key), lambda: DirectPhotons(scanner, detector, [phantom], self.samples, rays=rays))
        scatter, done, signal = (
            own.kept(("scatter", key), lambda: self.single_scatter(scanner, detector, phantom)),
            0,
            False,
        )

        def computed(some: Array) -> Array:
            found = direct.tallies(some)[0]
            for at, exposure in enumerate(some if scatter else ()):
                found[at] += scatter.tallies(exposure).sum(axis=0)  # type: ignore[union-attr]
                report(done + at)  # scatter is slow, and a watcher may be waiting to cancel
            return found

        def tallies(some: Array) -> Array:
            nonlocal done, signal
            found = own.kept((key, some.tobytes()), lambda: computed(some))
            signal = signal or bool(scatter and found[:, detector.chain.pixel_map.gain > 0].any())
            report(done := done + len(some))
            return found

        readings, empty = scanner.read(detector, tallies, random), direct.air_readings()
        return readings, empty, signal or bool(empty.sum(axis=(0, 2))[detector.chain.pixel_map.dark == 0].any())


def _complaint(detector: Detector, lit: bool, signal: bool, declared: bool) -> str:
    if not signal and lit:
        return f"Detector {detector.name!r} is in the beam but reads nothing. Check its bins, collimator and faults."
    if not signal:
        return never_reached([detector]) + " No scatter is counted there either." * declared
    if not (lit or declared):
        return (
            f"The beam never reaches detector {detector.name!r}, so it reads scatter alone. If that is meant, give the "
            "Scanner a model= that uses scatter, or acquire with Analytic(scatter=True)."
        )
    return ""
