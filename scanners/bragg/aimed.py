"""The Monte Carlo engine, with as many histories as the portal needs."""

import attrs
import numpy as np

import twin
from twin.kit import Rig

_USUAL = 3_000_000


class AimedMonteCarlo(twin.MonteCarlo):
    """`twin.MonteCarlo(aim=True)`, with enough histories that the portal's photon noise exceeds the simulation's.

    Examples:
        >>> import phantoms, scanners.bragg
        >>> engine = scanners.bragg.AimedMonteCarlo(histories=1000, per_object=1000, max_scatters=1, noise=False)
        >>> scan = scanners.bragg_scatter(sources=2, columns=8).acquire(phantoms.parcel(), engine, seed=0)
        >>> scan.engine == engine
        True
    """

    histories: int | None = twin.setting(
        default=_USUAL, doc="Photons followed, besides those for small shapes.", least=2
    )
    per_object: int = twin.setting(default=200_000, doc="Further histories for each small shape.", least=8)
    widest: float = twin.setting(default=60.0, doc="A shape up to this size is small.", unit="mm", above=0)
    aim: bool | None = twin.setting(default=True, doc="As for twin.MonteCarlo.")

    def split(self, parts: int) -> list[twin.MonteCarlo]:
        """Engines that share its `histories`. They follow no further ones for small shapes."""
        return self._plain(0).split(parts)

    def _plain(self, more: int) -> twin.MonteCarlo:
        settings = {field.name: getattr(self, field.name) for field in attrs.fields(twin.MonteCarlo)}  # type: ignore[arg-type]
        return twin.MonteCarlo(**settings).with_changes({"histories": (self.histories or _USUAL) + more})

    def _acquire(self, scanner: Rig, phantom: twin.Phantom, seed: int) -> twin.Measurement:
        small = sum(bool(np.ptp(shape.bounds, axis=0)[:2].max() <= self.widest) for shape in phantom.shapes)
        return attrs.evolve(self._plain(small * self.per_object)._acquire(scanner, phantom, seed), engine=self)
