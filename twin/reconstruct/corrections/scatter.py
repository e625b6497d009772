"""Scatter, from the image itself: reconstruct, simulate that image's scatter as `Hybrid` does, subtract, and repeat."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import attrs
import numpy as np
from scipy import ndimage

from twin.base.arrays import Array, ratio
from twin.base.errors import warn
from twin.base.limits import require_memory
from twin.base.progress import progress_bar
from twin.data.measurement import Measurement
from twin.data.readings import shaped
from twin.engines.analytic import Analytic
from twin.engines.hybrid.scatter import CoarseScatter, Share
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.models.problem import FAINT
from twin.photons.primary import DirectPhotons
from twin.photons.rays import direct_rays
from twin.reconstruct.corrections.likeness import likeness
from twin.reconstruct.corrections.preview import Preview
from twin.reconstruct.corrections.rows import Change, Rows
from twin.scene.phantom import Phantom

ACROSS = 96  # voxels of the preview
# For each round: the precision to aim for, and its share of the histories.
_ROUNDS = *[(0.1, 1 / 16)] * 3, (0.05, 1 / 4), (0.02, 1.0)
_FEWEST_HISTORIES = 5000
_SETTLED = 0.02  # the rms change of the line integrals in the last round, over their own rms
_BY_NOISE = 0.4  # of the error of the round before, which that change may hold too
_DOUBTFUL = 0.015  # the share of the line integrals that the last estimate's error may make
_SEED = 0x5CA77E2  # unlike a scan's, whose own noise would otherwise come back in the estimate
_LEAST_DIRECT = 0.02  # of a reading, since its scatter is known no better
_FOLLOWS = 0.5  # behind thick matter, scatter goes about as this power of the direct beam
_REACH = 0.12  # of a detector's side, over which that is averaged
_UNLIKE = 2.0  # as a line integral: a larger miss is a thin piece of metal, which casts no shadow in the scatter
_LIKENESS = 0.15  # the share by which the phantom may miss the difference of two spectra's line integrals
_NEWTON_STEPS = 8
_BYTES = 100.0  # for each reading


def without_scatter(
    scan: Measurement, preview: Preview, for_preview: Sequence[Change], histories: int, progress: bool | None
) -> tuple[Measurement, list[Change]]:
    """The scan's direct photons, and the change that gives their line integrals the noise of all photons."""
    rig, orders = scan.scanner, _orders_held(scan)
    if orders == 0:
        warn(
            "This scan was simulated without scatter, so correct_scatter does nothing. Acquire it with "
            "engine=twin.Hybrid() to see what the correction gains."
        )
        return scan, []
    require_memory(
        _BYTES * sum(each.size for each in scan.counts.values()),
        "correct_scatter needs the whole scan at once, which",
        "Load fewer rows or views, leave the option out, or set TWIN_MEMORY_GB.",
    )
    lit = {station.detector.name for station in direct_rays(rig)[1]}
    shares: list[Share] = ["all" if each.name in lit else "none" for each in rig.detectors]

    def simulated(phantom: Phantom, precision: float, share: float) -> CoarseScatter:
        most = max(round(histories * share), _FEWEST_HISTORIES)
        with progress_bar("Estimating scatter", most, progress) as report:
            return CoarseScatter(rig, phantom, _SEED, precision, most, report, shares, orders)

    parts = [_Readings(scan, index) for index, each in enumerate(rig.detectors) if each.name in lit]
    if (rig.world == "air" or rig.fixtures) and scan.engine is None and not all(each.air_is_modelled for each in parts):
        of_hardware = simulated(Phantom(()), *_ROUNDS[-2])
        for each in parts:
            each.allow_for_scatter_in_air(of_hardware)

    def so_far() -> Measurement:
        counts = {each.name: shaped(rig, each.name, each.direct * each.air_excess) for each in parts}
        return attrs.evolve(scan, counts={**scan.counts, **counts})

    errors, change = [], 0.0
    for precision, share in _ROUNDS:
        maps = preview.maps(corrected := so_far(), *for_preview)
        phantom = likeness(rig, maps, preview.grid, preview.may_hold_matter(corrected))
        scatter = simulated(phantom, precision, share)
        change = max([each.subtract(phantom, scatter) for each in parts])
        errors.append(max(each.total for each in scatter.errors))
    if change > _SETTLED + _BY_NOISE * errors[-2]:
        warn(
            f"correct_scatter has not settled: its last round changed the line integrals by {change:.0%}, and the "
            "values may be that far off. Raise scatter_histories, or use an anti-scatter grid or a thinner beam."
        )
    for each in parts:
        each.warn_of_misfit(scatter)
    return so_far(), [_noisier(rig, {each.name: each for each in parts})]


def _orders_held(scan: Measurement) -> int | None:
    """How often a simulated scan's photons may have scattered; None for any number of times."""
    if isinstance(scan.engine, Analytic):
        return int(any(scan.engine.adds_scatter(scan.scanner, each.detector) for each in direct_rays(scan.scanner)[1]))
    return getattr(scan.engine, "max_scatters", None)


class _Readings:
    """One detector's, as (shots, pixels, channels)."""

    def __init__(self, scan: Measurement, index: int) -> None:
        self._rig = rig = scan.scanner
        self._index, self._holds_unturned = index, not isinstance(scan.engine, Analytic)
        self._detector = detector = rig.detectors[index]
        self.name = name = detector.name
        self.total, self._air = (scan.by_shot(name, each[name]) for each in (scan.counts, scan.air))
        self.direct: Array = self.total
        self.air_excess: Array = np.ones(())
        self._scatter = np.zeros(())
        photons = DirectPhotons(rig, detector, [Phantom(())])
        firsts = np.unique(rig.shots.pattern, return_index=True)[1]
        by_pattern = [
            _read(rig, detector, firsts[[at]], lambda some: photons.tallies(some)[0]) for at in range(len(firsts))
        ]
        self._modelled_air = np.concatenate(by_pattern)[rig.shots.pattern if len(firsts) > 1 else slice(None)]
        self._usable = (self.total > 0) & (self._air > 0) & (self._modelled_air > 0)
        self._usable &= np.isfinite(self.total + self._air) & detector.chain.pixel_map.working[:, None]

    @property
    def air_is_modelled(self) -> bool:
        return bool(np.allclose(self._air, self._modelled_air, rtol=1e-6, atol=0))

    def allow_for_scatter_in_air(self, of_hardware: CoarseScatter) -> None:
        """A measured flat field holds the scatter of the air and the fixtures."""
        self.air_excess = 1 + ratio(self._simulated(of_hardware), self._modelled_air)

    def subtract(self, phantom: Phantom, simulated: CoarseScatter) -> float:
        """Take a phantom's scatter as the estimate, and return the share by which that changes the line integrals."""
        gain = self._gain()
        direct = self._through(phantom, unturned=self._holds_unturned) * gain
        before, self._scatter = self._depths(), self._followed(self._simulated(simulated) * gain, direct)
        self.direct = self._less(self._scatter)
        self._reconcile(direct, simulated.errors[self._index].total)
        if self._holds_unturned:  # scatter through no angle goes with the direct beam, and not with the smooth rest
            self.direct *= np.where(direct > 0, ratio(self._through(phantom, unturned=False) * gain, direct), 1)
        after = self._depths()
        return float(np.linalg.norm(after - before) / _size(after))

    def _followed(self, scatter: Array, direct: Array) -> Array:
        """The phantom's scatter, scaled by a power of how much direct beam is left here over how much it passes.

        Where less is left the object is thicker than the phantom, and lets less scatter out too. Without this, the
        rounds swing ever wider on a thick object, and the simulation's noise can take all of a reading.
        """
        shape, usable = self._detector.layout.pixel_shape, self._usable & (direct > 0)
        sizes = [2 * round(_REACH * count / 2) + 1 if len(shape) == 2 else 1 for count in shape]

        def blurred(values: Array) -> Array:
            images = np.where(usable, values, 0).astype(np.float32).reshape(len(values), *shape, -1)
            for _ in range(2):
                images = ndimage.uniform_filter(images, (1, *sizes, 1))
            return images.reshape(values.shape)

        weights = blurred(np.ones(usable.shape)).clip(1e-3)
        with np.errstate(all="ignore"):
            level = np.minimum(blurred(np.log(self.total / (direct + scatter))) / weights, 0)
            for _ in range(_NEWTON_STEPS):
                left = self._less(scaled := scatter * np.exp(level))
                wanted = _FOLLOWS * blurred(np.log(left / direct).clip(-_UNLIKE, _UNLIKE)) / weights
                level += (wanted - level) / (1 + _FOLLOWS * blurred(scaled / left) / weights)
        return np.asarray(scatter * np.exp(level))

    def _reconcile(self, modelled: Array, error: float) -> None:
        """Where scatter swamps the direct beam, sources in one place take their ratio partly from the phantom's.

        Each source's estimate has its own relative `error`. A decomposition would turn their difference into streaks.
        """
        for station in direct_rays(self._rig)[1]:
            shots = self._rig.shots.of_exposure[station.exposures].T  # (sources, views)
            if station.detector.name != self.name or len(shots) == 1 or self._rig.shots.together:
                continue
            usable = (self._usable & (modelled > 0))[shots].all(axis=0)
            air, left, passing = (np.where(usable, each[shots], 1.0) for each in (self._air, self.direct, modelled))
            depths, misses = np.log(air / passing).clip(0) + FAINT, np.log(passing / left)
            doubts = (error * np.where(usable, self._scatter[shots], 0) / np.minimum(left, passing)) ** 2
            weights = 1 / (doubts + (_LIKENESS * np.ptp(depths, axis=0) + _LIKENESS * FAINT) ** 2)
            # More or less of the same matter is no conflict.
            thicker = (weights * depths * misses).sum(axis=0) / (weights * depths**2).sum(axis=0)
            self.direct[shots] *= np.exp(doubts * weights * (misses - thicker * depths))

    def warn_of_misfit(self, simulated: CoarseScatter) -> None:
        about, count = f"correct_scatter: in detector {self.name!r}", max(self._usable.sum(), 1)
        if (share := (self._usable & (self._scatter > (1 - _LEAST_DIRECT) * self.total)).sum() / count) > 0.02:
            warn(
                f"{about}, {share:.0%} of the readings hold no more than their estimated scatter, so values along "
                "those rays are wrong. Either the object stops the beam, or the scan has less scatter than its twin."
            )
        over_direct = np.where(self._usable, ratio(self._scatter, self.direct), 0)
        doubt = (error := simulated.errors[self._index].total) * np.linalg.norm(over_direct) / _size(self._depths())
        if doubt > _DOUBTFUL:
            warn(
                f"{about}, the estimate is off by about {error:.0%} rms, and the line integrals by {doubt:.0%}. Near "
                "the axis the image may be off by several times that. Raise scatter_histories."
            )
        brightest = self._brightest()
        if brightest is not None and (read := brightest[0]) < 0.3 * (expected := brightest[1]) and expected > 0.01:
            warn(
                f"{about}, scatter should add {expected:.1%} to the open beam beside the object, and the scan shows "
                f"{read:.1%}. If it holds no scatter, or the object is shorter than the beam is thick, the corrected "
                "values are too high. Else the flat field has drifted."
            )

    def _brightest(self) -> tuple[float, float] | None:
        """Where the object casts no shadow: the shares by which readings and their scatter exceed the direct beam."""
        with np.errstate(all="ignore"):
            read, expected = (each * self.air_excess / self._air for each in (self.total, self._scatter))
        beside = self._usable & (read > 0.9)
        if beside.sum() < 0.02 * self._usable.sum() or not beside.any():
            return None
        return float(np.median(read[beside]) - 1), float(np.median(expected[beside]))

    def _through(self, phantom: Phantom, *, unturned: bool) -> Array:
        photons = DirectPhotons(self._rig, self._detector, [phantom], 1, unturned=unturned)
        return self._readings(lambda some: photons.tallies(some)[0])

    def _simulated(self, scatter: CoarseScatter) -> Array:
        return self._readings(lambda some: scatter.tallies(self._index, some))

    def _readings(self, tallies: Callable[[Array], Array]) -> Array:
        rig, found = self._rig, np.empty(self.total.shape)
        for _, blocks in rig.shots_by_pattern(self._detector, max(2**22 // found[0].size, 1)):
            for shots in blocks:
                found[shots] = _read(rig, self._detector, shots, tallies)
        self._detector.chain.remember(found, rig.duration, None)
        return found

    def _gain(self) -> Array:
        """Readings for each modelled one. The flat field tells it, but not where the beam's edge dims a pixel."""
        gain = ratio(self._air, self._modelled_air * self.air_excess)
        bright = self._usable & (self._modelled_air > 0.02 * self._modelled_air.max(axis=1, keepdims=True))
        return np.where(bright, gain, np.median(gain[bright]) if bright.any() else 1.0)

    def _less(self, scatter: Array) -> Array:
        return np.where(self._usable, np.maximum(self.total - scatter, _LEAST_DIRECT * self.total), self.total)

    def _depths(self) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self._usable, np.log(self._air / self.direct), 0)


def _size(depths: Array) -> float:
    """Their norm, but that of a faint object if there is none."""
    return max(float(np.linalg.norm(depths)), 0.01 * depths.size**0.5)


def _read(rig: Rig, detector: Detector, shots: Array, tallies: Callable[[Array], Array]) -> Array:
    """The mean readings of shots with one pattern of beams. Without a duration there is no dead time, so they add."""
    summed = reduce(np.add, map(tallies, rig.shots.exposures[shots].T))
    return detector.chain.read_together(summed, None, rig.incidence(int(rig.shots.pattern[shots[0]]), detector), None)


def _noisier(rig: Rig, parts: Mapping[str, _Readings]) -> Change:
    """Subtraction leaves the scatter's noise, so a line integral's variance grows as all photons over direct ones."""
    factors = []
    for station in direct_rays(rig)[1]:
        own, shots = parts[station.detector.name], rig.shots.of_exposure[station.exposures]
        total, direct = (np.nansum(each, axis=2)[shots].sum(axis=1) for each in (own.total, own.direct))
        factors.append(ratio(total, direct).clip(1, 1 / _LEAST_DIRECT).astype(np.float32).ravel())
    factor = np.concatenate(factors)[:, None]
    return lambda some, rows: Rows(rows.data, rows.variance * factor[some], rows.mask)
