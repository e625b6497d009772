"""From a measurement's direct beam to a linear problem in line integrals."""

from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import attrs
import numpy as np

from twin.base.arrays import Array, ratio
from twin.base.errors import DataError, warn
from twin.data.measurement import Measurement
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.models.problem import Problem
from twin.models.transmission import coverage, decomposition, k_edges
from twin.models.transmission._decompose import NODES
from twin.operators.ray_transform import direct_transform
from twin.photons.lighting import arriving_spectra, mean_rays
from twin.photons.rays import Station, direct_rays
from twin.physics.attenuation_basis import TWO_EFFECTS, AttenuationBasis
from twin.scene.grid import Grid

# Channels whose mean energies differ by less than this share cannot tell the two effects apart.
DISTINCT = 0.02
NO_SIGNAL = "The direct beam gives no signal in any channel. Check the energy bins against the spectrum."
_TRACE = 1e-12  # of a spectrum. An edge with less below it needs no rule of its own


class Sinogram(NamedTuple):
    """Line integrals for the rows of the system matrix: the fields of `Problem` that need no grid."""

    data: Array
    variance: Array
    mask: Array
    depth: Array
    maps: tuple[str, ...]
    energy: float | None


class Channels(NamedTuple):
    """A station's data. Each pair of a source and a detector channel is one channel here."""

    depths: Array  # (views, pixels, channels)
    weights: Array  # their inverse variance, or zero
    spectrum_of: Array  # (views, pixels), into `rules`, or −1 outside the beam
    rules: Array
    energies: Array  # (beams, channels): mean detected energies in air, or NaN for a channel that sees nothing
    row_length: int  # so many pixels in turn lie side by side
    counted: Array | None  # for a likelihood, as in `_counted`


class Readings(NamedTuple):
    """Arrays (shots, pixels, channels). The first two are `Rig.restored`."""

    counts: Array
    air: Array
    raw: Array


def transmission_problem(
    scan: Measurement, grid: Grid, *, whole: bool = True, rows: Callable[[Measurement], Sinogram] | None = None
) -> Problem:
    """With `whole`, the method needs a grid that holds the whole object. Without, it picks a slice's rays itself.

    rows: what makes the line integrals, in place of `sinogram`.
    """
    scan.require_whole()
    rig = scan.scanner
    operator = direct_transform(rig, grid)
    used = operator.used if whole else direct_rays(rig)[0].rows_with_rays()
    data, variance, mask, depth, maps, energy = (rows or sinogram)(scan)
    lost = 1 - (mask & operator.used).sum() / operator.used.sum()
    mask &= used
    data[~mask] = 0
    check_data(lost, bool(data.any() and depth.any()))
    if whole:
        coverage.warn_of_matter_outside(rig, grid, depth * mask, lengthens=not rig.purpose.uses_scatter)
    if whole and len(grid.shape) == 2:
        coverage.warn_of_thick_slice(rig, grid, used)
    return Problem(
        operator=operator,
        data=data,
        variance=variance,
        mask=mask,
        grid=grid,
        maps=maps,
        energy=energy,
        depth=depth,
        rig=scan.scanner,
    )


def check_data(lost: float, attenuated: bool) -> None:
    """lost: the share of the rays that have no usable reading."""
    if lost == 1:
        raise DataError("No reading is usable: all are zero, negative or NaN. Check the data and the exposure.")
    if lost > 0.2:
        warn(f"{lost:.0%} of the rays are starved or masked, and are left out. Check exposure, voltage and bad pixels.")
    if not attenuated:
        warn("Every line integral is zero, so the image will be empty. Does the phantom lie in the beam?")


def sinogram(scan: Measurement) -> Sinogram:
    """Photoelectric and Compton line integrals if every ray has two distinct channels, else attenuation's."""
    stations = station_channels(scan)
    stations_seen, depth = [each for each in stations if each.energies.size], most_penetrating(stations)
    if all(
        (np.nanmax(each.energies, 1) > (1 + DISTINCT) * np.nanmin(each.energies, 1)).all() for each in stations_seen
    ):
        if any(decomposition.ambiguous(each.rules, float(depth.max())) for each in stations_seen):
            warn(
                "For some rays the spectra are, or harden to be, too alike to tell photoelectric from Compton, so the "
                "maps may be far off. Filter the lower voltage less, or the higher more, bow-ties included."
            )
        solved = [decomposition.decompose(*each[:4]) for each in stations]
        for each, (fitted, _) in zip(stations, solved, strict=True):
            k_edges.warn_of_edge(*each[:4], fitted, each.row_length)
        data, variance = (np.concatenate(part) for part in zip(*solved, strict=True))
        return Sinogram(data, variance, variance[:, -1] > 0, depth, TWO_EFFECTS.names, None)
    energies = np.concatenate([each.energies.ravel() for each in stations_seen])
    if np.nanmax(energies) > 1.15 * np.nanmin(energies):
        warn(
            f"The rays have mean energies from {np.nanmin(energies):.0f} to {np.nanmax(energies):.0f} keV, and one "
            "attenuation map mixes them. For photoelectric and Compton maps, each ray needs two spectra, "
            "or else use the method one_step."
        )
    weights = np.concatenate([each.weights.sum(axis=2).ravel() for each in stations])
    data = ratio(np.concatenate([(each.weights * each.depths).sum(axis=2).ravel() for each in stations]), weights)
    variance = np.minimum(ratio(1, weights), 1e30).astype(np.float32)
    return Sinogram(
        data[:, None].astype(np.float32),
        variance[:, None],
        weights > 0,
        depth,
        ("attenuation",),
        float(np.nanmean(energies)),
    )


def station_channels(scan: Measurement, basis: AttenuationBasis | None = None) -> list[Channels]:
    """In the order of the rows. With a basis, they have what a likelihood in it needs."""
    stations = []
    for detector, own in groupby(direct_rays(scan.scanner)[1], lambda station: station.detector):
        readings = restored_readings(scan, detector)
        stations += [_channels(scan, station, readings, basis) for station in own]
    if not any(each.energies.size for each in stations):
        raise DataError(NO_SIGNAL)
    return stations


def most_penetrating(stations: list[Channels]) -> Array:
    """Each row's line integral in its hardest channel."""
    return np.concatenate([_most_penetrating(each) for each in stations]).astype(np.float32)


def _most_penetrating(channels: Channels) -> Array:
    if channels.depths.shape[2] <= 2 and channels.energies.size:
        return channels.depths[..., np.nanargmax(channels.energies[0])].ravel()
    # With many narrow bins the top one is noise, so weigh them as the decomposition does.
    return ratio((channels.weights * channels.depths).sum(axis=2), channels.weights.sum(axis=2)).ravel()


def restored_readings(scan: Measurement, detector: Detector) -> Readings:
    """Readings of an unknown gain have been through somebody's corrections, and are left as they are."""
    rig, (counts, air) = (
        scan.scanner,
        (scan.by_shot(detector.name, each[detector.name]) for each in (scan.counts, scan.air)),
    )
    if rig.shots.together and (mixed := _lit_twice(rig, detector)).any():
        warn(
            f"Two sources that fire together light {mixed.any(axis=0).sum()} pixels of detector {detector.name!r}. "
            "Those readings are of no one ray, and are left out. Narrow the beams, or let the sources take turns."
        )
        counts = np.where(mixed[rig.shots.pattern, :, None], np.nan, counts)
    if not scan.absolute:
        return Readings(counts, air, counts)
    return Readings(rig.restored(detector, counts), rig.restored(detector, air, steady=True), counts)


def _lit_twice(rig: Rig, detector: Detector) -> Array:
    """As (patterns of beams, pixels)."""
    lit = ([mean_rays(rig, beam, detector).pixels for beam in beams] for beams in rig.shots.beams)
    return np.array([np.bincount(np.concatenate(each), minlength=detector.layout.count) > 1 for each in lit])


def _channels(scan: Measurement, station: Station, readings: Readings, basis: AttenuationBasis | None) -> Channels:
    rig, detector = scan.scanner, station.detector
    views, sources = station.exposures.shape
    per_source = detector.chain.channel_count
    spectrum_of = np.full((views, detector.layout.count), -1, np.int32)
    depths, weights = np.zeros((2, views, detector.layout.count, sources * per_source))
    counted = None if basis is None else np.zeros((*depths.shape, 3), np.float32)
    rules: list[Array] = []
    energies, beam_of_view = [], rig.exposures.beam[station.exposures[:, 0]]
    order = np.argsort(beam_of_view, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(beam_of_view[order])) + 1)
    spectra = DetectedSpectra(rig, station, basis)
    for lighting, members in zip(station.lighting.values(), groups, strict=True):
        working = detector.chain.pixel_map.working[lighting.pixels]
        if not working.any():
            continue
        pixels, exposures = lighting.pixels[working], station.exposures[members]
        which, beam_rules, quanta, means = spectra.of(exposures[0])
        whole = len(members) == views and len(pixels) == detector.layout.count
        where = (slice(None), slice(None)) if whole else np.ix_(members, pixels)
        spectrum_of[where] = sum(map(len, rules)) + which[working]
        rules.append(beam_rules)
        energies.append(means)
        for source in range(sources):
            own = slice(source * per_source, (source + 1) * per_source)
            shots = rig.shots.of_exposure[exposures[:, source]]
            chosen = shots if whole else np.ix_(shots, pixels)
            some = Readings(*(each[chosen] for each in readings))
            found = _weighted(scan, station, some, quanta[which[working], own])
            depths[(*where, own)], weights[(*where, own)] = found
            if counted is not None:
                counted[(*where, own)] = _counted(scan, station, some, quanta[which[working], own], found)
    seen = [means for means in energies if np.isfinite(means).any()]
    unseen = np.zeros((1, sources * per_source, 1 + len(TWO_EFFECTS) if basis is None else 2 + len(basis), NODES))
    all_rules = np.concatenate(rules or [unseen])
    return Channels(depths, weights, spectrum_of, all_rules, np.array(seen), detector.layout.pixel_shape[-1], counted)


def line_integrals(counts: Array, air: Array, floor: float, dtype: type | None = None) -> tuple[Array, Array]:
    """−ln(counts/air), and whether each is usable. It is zero where starved, or where `air` is NaN."""
    with np.errstate(all="ignore"):
        depths = np.log(air / counts, dtype=dtype)
        usable = np.isfinite(depths) & (counts > floor)
    depths[~usable] = 0
    return depths, usable


def _weighted(scan: Measurement, station: Station, readings: Readings, quantum: Array) -> tuple[Array, Array]:
    """The line integrals and their inverse variance, both zero where starved."""
    (counts, air, raw), floor = readings, scan.noise_floor(station.detector.name)
    depths, usable = line_integrals(counts, np.where(quantum > 0, air, np.nan), floor, float)
    with np.errstate(all="ignore"):
        if scan.absolute:
            # What leaked in from other pixels and exposures has left its noise.
            weights = counts / (quantum * np.maximum(raw / counts, 1) + station.detector.chain.read_noise**2 / counts)
        else:
            weights = np.exp(-depths) / unit_variance(np.where(usable, depths, np.nan))
    weights[~usable] = 0
    return depths, weights


def _counted(
    scan: Measurement, station: Station, readings: Readings, quantum: Array, integrals: tuple[Array, Array]
) -> Array:
    """Along a last axis: counts/air; the air reading in quanta, or zero if lost; the electronic variance of the first.

    Unlike a logarithm, this keeps readings of zero and below. They say as much as any other.
    """
    (counts, air, _), (depths, weights) = readings, integrals
    with np.errstate(all="ignore"):
        passed = counts / air
        if scan.absolute:
            photons, white = air / quantum, (station.detector.chain.read_noise / air) ** 2
        else:
            photons, white = 1 / unit_variance(np.where(weights > 0, depths, np.nan)), np.zeros(())
    usable = np.isfinite(passed) & (air > 0) & (quantum > 0) & (scan.absolute or weights > 0)
    return np.stack([np.where(usable, each, 0) for each in (passed, photons, white)], axis=-1)


def unit_variance(depths: Array) -> Array:
    """The variance of a line integral in air, from second differences between views; edges do not sway a median."""
    if len(depths) < 3:
        return np.array(1e-4)
    wiggle = np.abs(np.diff(depths, 2, axis=0)) * np.exp(-depths[1:-1] / 2)
    by_channel = [np.median(each[np.isfinite(each)]) if np.isfinite(each).any() else 0 for each in wiggle.T]
    return np.maximum((np.array(by_channel) / 0.6745) ** 2 / 6, 1e-10)


def _by_channel(spectra: Array, matrix: Array, layer_of_channel: Array) -> Array:
    """Spectra (n, layers, energies) times a matrix (energies, channels)."""
    return (spectra @ matrix)[:, layer_of_channel, np.arange(len(layer_of_channel))]


class DetectedSpectra:
    """What each channel of a station sees in air. Beams of a sweep mostly repeat, so answers are kept.

    The rules are for the two effects. With another `basis` they have a last row: the variance of a unit of signal at
    each node, over its mean in air.
    """

    def __init__(self, rig: Rig, station: Station, basis: AttenuationBasis | None = None) -> None:
        self.rig, self.station = rig, station
        self._basis = basis and attrs.evolve(basis, edges=tuple(filter(self._within_spectra, basis.edges)))
        self._moments: dict[int, tuple[Array, Array]] = {}
        self._known: dict[tuple[int, bytes], tuple[Array, Array, Array]] = {}

    def of(self, exposures: Array) -> tuple[Array, Array, Array, Array]:
        """Each lit pixel's spectrum; for each spectrum its rules and its variance per reading; and mean energies."""
        rig, lighting = self.rig, self.station.lighting[self.rig.exposures.beam[exposures[0]]]
        indices = rig.exposures.beam_source[rig.exposures.beam[exposures]]
        arriving, detector = [], self.station.detector
        for index, beam in zip(indices, rig.exposures.beam[exposures], strict=True):
            # Sources that share their rays may differ in their shading.
            shadings = rig.sources[index].shading, rig.sources[indices[0]].shading
            alike = shadings[0] == shadings[1] or not any(len(each.rates) for each in shadings)
            own = lighting if alike else mean_rays(rig, beam, detector)
            arriving.append(arriving_spectra(rig, rig.sources[index], detector, own))
        _, first, which = np.unique([own for _, own in arriving], axis=1, return_index=True, return_inverse=True)
        parts = [
            self._detected(index, spectra[own[first]]) for index, (spectra, own) in zip(indices, arriving, strict=True)
        ]
        rules, quanta, means = zip(*parts, strict=True)
        return which.ravel(), np.concatenate(rules, axis=1), np.concatenate(quanta, axis=1), np.concatenate(means)

    def _within_spectra(self, edge: float) -> bool:
        spectra = (source.spectrum for source in self.rig.sources)
        return any(each.weights[each.energies < edge].sum() > _TRACE and each.energies[-1] >= edge for each in spectra)

    def _rules(self, energies: Array, detected: Array, mean: Array, square: Array) -> Array:
        if self._basis is None:
            return decomposition.quadrature(energies, detected)
        nodes, weights = decomposition.nodes_between_edges(energies, detected, self._basis.edges)
        quanta = np.ones_like(nodes)
        for channel, (own, spread) in enumerate(zip(mean.T, square.T, strict=True)):
            if (seen := own > 1e-12 * own.max()).any():
                quanta[:, channel] = np.interp(nodes[:, channel], energies[seen], spread[seen] / own[seen])
        quanta = ratio(quanta, (weights * quanta).sum(axis=-1, keepdims=True))
        return np.stack([weights, *self._basis.functions(nodes), quanta], axis=-2)

    def _detected(self, source: int, spectra: Array) -> tuple[Array, Array, Array]:
        energies, chain = self.rig.sources[source].spectrum.energies, self.station.detector.chain
        if source not in self._moments:
            self._moments[source] = chain.matrix(energies), chain.second_moment(energies)
        key, (mean, square) = (source, spectra.tobytes()), self._moments[source]
        if key not in self._known:
            layer = chain.layer_of_channel
            signal = _by_channel(spectra, mean, layer)
            seeing = signal > 1e-12 * signal.max()
            rules = np.concatenate(
                [
                    self._rules(energies, spectra[at : at + 64, layer] * mean.T, mean, square)
                    for at in range(0, len(spectra), 64)
                ]
            )
            typical = ratio(_by_channel(spectra * energies, mean, layer).sum(axis=0), signal.sum(axis=0))
            self._known[key] = (
                rules,
                ratio(_by_channel(spectra, square, layer), signal) * seeing,
                np.where(seeing.any(axis=0), typical, np.nan),
            )
        return self._known[key]
