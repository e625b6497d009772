"""The general Monte Carlo engine, with its histories spent where a thin fan meets small objects."""

from itertools import pairwise
from typing import Any

import numpy as np

import twin
from twin.kit import Array, Engine, Rig, collected_warnings, warn

_CELLS = 6000  # across a fan
_FAR = 1e5  # mm: past any phantom
_OPAQUE = 4.0  # optical depth at the highest energy


class _Wedges(twin.Collimator):
    """Parts of a fan."""

    ranges_deg: tuple[tuple[float, float], ...] = twin.setting(doc="Where each part starts and ends.")
    thickness_deg: float = twin.setting(doc="Full angle across the fan's plane.", above=0)

    def openings(self) -> list[Array]:
        rise = np.tan(np.radians(self.thickness_deg / 2))
        return [
            np.array([(np.sin(a), up, np.cos(a)) for a, up in ((one, -rise), (two, -rise), (two, rise), (one, rise))])
            for low, high in self.ranges_deg
            for one, two in pairwise(np.radians(np.linspace(low, high, int((high - low) / 2) + 2)))
        ]


class AimedMonteCarlo(Engine):
    """`twin.MonteCarlo`, run once for each stratum of the fans. The strata's means add up to the whole scan's.

    A 20 mm sphere meets a fortieth of a 120° fan, and of salt only the rim lets photons out. So each small shape has
    two strata, where it is clear and where it is opaque. The rest of the fan is another.

    Examples:
        >>> import phantoms, scanners.bragg
        >>> engine = scanners.bragg.AimedMonteCarlo(histories=1000, per_object=1000, max_scatters=1, noise=False)
        >>> scan = scanners.bragg_scatter(sources=2, columns=8).acquire(phantoms.parcel(), engine, seed=0)
        >>> scan.engine == engine
        True
    """

    histories: int = twin.setting(default=1_500_000, doc="For the rest of the fans.", least=2)
    per_object: int = twin.setting(
        default=200_000, doc="For each clear stratum. An opaque one gets a quarter.", least=8
    )
    widest: float = twin.setting(default=60.0, doc="Shapes up to this size get strata.", unit="mm", above=0)
    max_scatters: int | None = twin.setting(default=None, doc="As for twin.MonteCarlo.", least=0)

    def _acquire(self, scanner: Rig, phantom: twin.Phantom, seed: int) -> twin.Measurement:
        collimated = [detector for detector in scanner.detectors if detector.collimator is not None]
        if (
            not all(isinstance(source.collimator, twin.FanBeam) and not source.bow_tie for source in scanner.sources)
            or len(scanner.exposures.beam_source) != len(scanner.sources)
            or scanner.fires_together
            or any(each.faults or each.chain.saturates or each.chain.unit != "counts" for each in collimated)
        ):
            raise twin.SettingError(
                "AimedMonteCarlo needs fixed, plain fan beams that take turns, and counters without faults or dead "
                "time. Use twin.MonteCarlo."
            )
        exposures = len(scanner.exposures.beam)
        # Open detectors read the direct beam, which is traced exactly, and little else.
        whole = self._run(scanner, phantom, 2000 * exposures, None, seed, 0)
        counts: dict[str, Any] = {name: array.values for name, array in whole.counts.items()}
        means, variances = ({each.name: np.zeros(counts[each.name].shape) for each in collimated} for _ in range(2))
        tallies = {
            name: np.zeros((exposures, scanner.detector(name).layout.count, scanner.detector(name).chain.channel_count))
            for name in means
        }
        first, pixels = 2000 * exposures, max((each.layout.count for each in collimated), default=0)
        for histories, cells in self._strata(scanner, phantom) if collimated else ():
            sources = [_narrowed(source, chosen) for source, chosen in zip(scanner.sources, cells, strict=True)]
            part = scanner.with_changes({"sources": sources, "detectors": collimated})
            scan = self._run(part, phantom, histories, pixels, seed, first)
            assert scan.transport is not None
            first += histories
            for name in means:
                means[name] += scan.counts[name].values
                tallies[name] += scan.transport.tallies(name)
                variances[name] += scan.transport.errors[name].sel(kind="total").values ** 2
        counts |= means
        for name in (name for name, each in counts.items() if not each.any()):
            warn(f"No photon was counted by detector {name!r}. Check its place, collimator and energy bins.")
        for index, detector in enumerate(scanner.detectors if self.noise else ()):
            name, random = detector.name, self._random(seed, index)
            if name not in means:
                counts[name] = whole.transport.readings(name, random)  # type: ignore[union-attr]
                continue
            counts[name] = scanner.read(detector, tallies[name], random).reshape(means[name].shape)
            if (excess := variances[name].sum() / max(means[name].sum(), 1e-300)) > 1:
                warn(
                    f"In detector {name!r} the simulation's own error is {excess**0.5:.2g} times the photon noise. "
                    f"About {excess:.2g} times the histories would make them equal."
                )
        return twin.Measurement(
            scanner=scanner,
            counts=counts,
            air=dict(whole.air),
            noisy=self.noise,
            phantom=phantom,
            engine=self,
            seed=seed,
        )

    def _run(
        self, scanner: Rig, phantom: twin.Phantom, histories: int, pixels: int | None, seed: int, first: int
    ) -> twin.Measurement:
        engine = twin.MonteCarlo(
            histories=histories,
            first_history=first,
            pixel_samples=pixels,
            max_scatters=self.max_scatters,
            noise=False,
            progress=self.progress,
        )
        with collected_warnings():  # the whole scene has been checked, and one stratum may well count no photon
            return engine.acquire(scanner, phantom, seed)

    def _strata(self, scanner: Rig, phantom: twin.Phantom) -> list[tuple[int, Array]]:
        """Histories, and which cells of each fan they are for, as (sources, cells). Each cell is in one stratum."""
        free, strata = np.ones((len(scanner.sources), _CELLS), bool), []
        small = [shape for shape in phantom.shapes if np.ptp(shape.bounds, axis=0)[:2].max() <= self.widest]
        depths = [_least_depths(scanner, twin.Phantom((shape,))) for shape in small]
        for histories, limit in (self.per_object, _OPAQUE), (self.per_object // 4, np.inf):
            for depth in depths:
                strata.append((histories, free & (depth < limit)))
                free = free & ~strata[-1][1]
        return [(histories, cells) for histories, cells in [*strata, (self.histories, free)] if cells.any()]


def _edges_deg(source: Any) -> Array:
    return np.linspace(-0.5, 0.5, _CELLS + 1) * source.collimator.opening_deg


def _least_depths(scanner: Rig, alone: twin.Phantom) -> Array:
    """A shape's optical depth in each cell, at the pose where it is thinnest; infinite where no ray meets it."""
    least = np.full((len(scanner.sources), _CELLS), np.inf)
    for exposure, index in enumerate(scanner.exposures.source):
        source = scanner.sources[index]
        angles = np.radians(_edges_deg(source))
        headings = np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)]) @ source.frame
        start, ends = (scanner.to_phantom(exposure, source.position + reach * headings) for reach in (0, _FAR))
        hardest = np.array([each.attenuation(source.spectrum.energies[-1]) for each in alone.materials])
        depths = alone.path_lengths(start, ends) @ hardest
        met = np.maximum(depths[1:], depths[:-1]) > 0
        least[index] = np.minimum(least[index], np.where(met, np.minimum(depths[1:], depths[:-1]), np.inf))
    return least


def _narrowed(source: Any, cells: Array) -> twin.Source:
    """The source with only these cells open. Without any it gives next to no photons, since it must give some."""
    runs = _edges_deg(source)[np.flatnonzero(np.diff(cells, prepend=False, append=False))].reshape(-1, 2)
    wedges = _Wedges(
        ranges_deg=tuple((low, high) for low, high in runs) or ((0, 0.1),),
        thickness_deg=source.collimator.thickness_deg,
    )
    part, axis = source.with_changes({"collimator": wedges, "photons": 1.0, "mas": None}), np.array([0.0, 0.0, 1.0])
    scale = source.intensity(axis).sum() / part.intensity(axis).sum()
    return part.with_changes({"photons": scale if cells.any() else 1e-30})
