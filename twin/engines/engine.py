"""What all engines share."""

from abc import abstractmethod

import numpy as np

from twin.base.component import Component, setting
from twin.base.limits import require_memory
from twin.base.promises import public
from twin.base.seeds import checked_seed
from twin.data.measurement import Measurement
from twin.engines.checks import check_scene
from twin.hardware.rig import Rig
from twin.scene.phantom import Phantom


@public("acquire _acquire _random")
class Engine(Component):
    """A way to find what a scanner reads. A subclass declares its settings and writes `_acquire`.

    Examples:
        >>> import phantoms, scanners, twin
        >>> from twin import kit
        >>> class Dimmed(kit.Engine):
        ...     def _acquire(self, scanner, phantom, seed):
        ...         scan = twin.Analytic(noise=False).acquire(scanner, phantom, seed)
        ...         return twin.Measurement(scanner=scanner, counts=scan.counts["panel"] / 2, noisy=False)
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> round(float(scanner.acquire(phantoms.water_cylinder(), Dimmed()).line_integrals().min()), 2)  # ln 2
        0.69
    """

    noise: bool = setting(default=True, doc="Draw photon and electronic noise; if false, give the expected readings.")
    progress: bool | None = setting(default=None, doc="Show a progress bar; by default, on a terminal.")

    def acquire(self, scanner: Rig, phantom: Phantom, seed: int | None) -> Measurement:
        require_room(scanner)
        check_scene(scanner, phantom)
        return self._acquire(scanner, phantom, checked_seed(seed))

    @abstractmethod
    def _acquire(self, scanner: Rig, phantom: Phantom, seed: int) -> Measurement:
        """The scan. The scene has been checked, and the same seed must give the same readings."""

    def _random(self, seed: int, detector: int) -> np.random.Generator | None:
        """The noise of the detector with this index, or None without noise. Each has a stream of its own."""
        return np.random.default_rng([seed, detector]) if self.noise else None


def require_room(rig: Rig) -> None:
    each = sum(detector.layout.count * detector.chain.channel_count for detector in rig.detectors)
    readings = len(rig.exposures.beam) * each
    require_memory(16.0 * readings, f"A scan of {readings:,} readings", "Use fewer views, pixels or channels.")
