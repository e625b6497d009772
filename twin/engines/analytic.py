"""The analytic engine: expected counts from exact path lengths, with noise drawn afterwards."""

from typing import TYPE_CHECKING

import numpy as np

from twin.base.component import setting
from twin.base.errors import SettingError, warn
from twin.base.progress import progress_bar
from twin.engines.base import Engine, exposures_by_beam
from twin.measurement import Measurement
from twin.models.primary import PrimaryModel
from twin.models.rays import never_reached
from twin.readings import by_beam
from twin.scene.phantom import Phantom

if TYPE_CHECKING:
    from twin.scanner import Scanner


class Analytic(Engine):
    """Polychromatic transmission through the phantom's exact shapes."""

    samples: int | None = setting(
        default=None,
        doc="Rays per pixel, over its face and the focal spot; by default 64, down to 4 in large scans.",
        least=1,
        most=4096,
    )

    def _acquire(self, scanner: "Scanner", phantom: Phantom, seed: int) -> Measurement:
        exposures = scanner.exposures
        counts, air, dark, done = {}, {}, [], 0
        with progress_bar("Acquiring", len(exposures.beam) * len(scanner.detectors), self.progress) as report:
            for index, detector in enumerate(scanner.detectors):
                model, random = PrimaryModel(scanner, detector, phantom, self.samples), self._random(seed, index)
                shape = detector.layout.count, detector.response.channel_count
                readings, empty = (
                    np.empty((len(exposures.beam), *shape)),
                    np.empty((len(exposures.beam_source), *shape)),
                )
                for beam, blocks in exposures_by_beam(scanner, detector):
                    empty[beam] = model.air_reading(beam)
                    for some in blocks:
                        readings[some] = detector.read(
                            model.tallies(beam, exposures.poses[some]), scanner.exposure_time, random
                        )
                        report(done := done + len(some))
                counts[detector.name] = readings.reshape(
                    [len(axis[0]) for axis in scanner.reading_axes(detector.name).values()]
                )
                air[detector.name] = by_beam(scanner, detector.name, empty)
                if not empty[:, detector.pixel_map.dark == 0].any():
                    dark.append((detector, model.reached))
        complaints = [
            f"Detector {detector.name!r} is in the beam but reads nothing. Check its bins, collimator and faults."
            if reached
            else never_reached([detector])
            for detector, reached in dark
        ]
        if len(complaints) == len(scanner.detectors):
            raise SettingError(" ".join(complaints))
        for complaint in complaints:
            warn(complaint)
        return Measurement(
            scanner=scanner, counts=counts, air=air, noisy=self.noise, phantom=phantom, engine=self, seed=seed
        )
