"""The numbers that the Bragg transform needs, read from a scanner's components."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from scipy.ndimage import gaussian_filter1d

import twin
from scanners.bragg.blind import VenetianBlind
from twin.kit import Array, Rig, warn

_ALIGNED = 1e-6
_ACROSS = (np.arange(8) + 0.5) / 8 - 0.5  # a fan's thickness or a pixel's face, of which a jaw may cover part


def _refuse(cause: str) -> NoReturn:
    raise twin.SettingError(
        f"The Bragg transform does not fit this scanner: {cause}. Restore that; both engines can still acquire."
    )


class Portal:
    """A row of thin fans in the plane z = 0, which face a panel behind a Venetian blind.

    Lines and slices are in rising order of y and z, whatever the order of the rows and the belt's positions.
    """

    def __init__(self, scanner: Rig) -> None:
        self.scanner = scanner
        behind = [each for each in scanner.detectors if isinstance(each.collimator, VenetianBlind)]
        if len(behind) != 1:
            _refuse(f"it needs one detector behind a VenetianBlind, and there are {len(behind)}")
        self.detector = behind[0]
        self.blind: Any = self.detector.collimator
        self._read_sources()
        self._read_pixels()
        self._read_motion()

    def _read_sources(self) -> None:
        sources = [self.scanner.sources[index] for index in np.unique(self.scanner.exposures.source)]
        first, places = sources[0], np.array([source.position for source in sources])
        fan = first.collimator
        if not isinstance(fan, twin.FanBeam) or fan.thickness_deg > 1 or fan.opening_deg >= 180:
            _refuse("each source needs a FanBeam that is at most 1° thick and under 180° wide")
        if any(each.collimator != fan or each.spectrum != first.spectrum or each.bow_tie for each in sources):
            _refuse("all sources need the same fan and spectrum, and no bow-tie")
        frames = self.scanner.exposures.beam_frame
        if np.abs(np.abs(frames[:, 1, 2]) - 1).max() > _ALIGNED or np.abs(frames[:, 2] - (0, 1, 0)).max() > _ALIGNED:
            _refuse("every fan must point along +y and lie in the x–y plane")
        if np.ptp(places[:, 1]) > _ALIGNED or np.abs(places[:, 2]).max() > _ALIGNED:
            _refuse("the sources must stand in a row along x, at z = 0")
        if (spot := max(source.spot.max() for source in sources)) > 1:
            warn(f"The Bragg transform takes each focal spot as a point, so one of {spot:g} mm will blur the peaks.")
        edge = np.radians(fan.opening_deg / 2)
        shades = [
            each.intensity(np.array([(np.sin(a), 0, np.cos(a)) for a in (-edge, 0, edge)])).sum(axis=1)
            for each in sources
        ]
        if (uneven := max(1 - each.min() / each.max() for each in shades)) > 0.05:
            warn(
                f"The Bragg transform takes each fan as even, and these vary by {uneven:.0%}. Give the sources curved "
                "filters, with flat_filters=False, and no anode_side along the fan."
            )
        self.source_x, self.source_y = places[:, 0].copy(), float(places[0, 1])
        self.photons = np.array([source.emitted_photons for source in sources])
        self.opening, self.thickness = np.radians([fan.opening_deg, fan.thickness_deg])
        self.spectrum, self.energies = first.spectrum, first.spectrum.energies

    def _read_pixels(self) -> None:
        layout, chain = self.detector.layout, self.detector.chain
        if not isinstance(layout, twin.Panel) or np.abs(layout.pixels.normals - (0, -1, 0)).max() > _ALIGNED:
            _refuse("the scatter detector must be a Panel that faces −y")
        if (channel_energies := chain.channel_energies) is None:
            _refuse("the scatter detector must count photons in energy bins")
        if np.ptp(layout.pixels.areas) > _ALIGNED:
            _refuse("the scatter detector's groups must be equally wide")
        centers = layout.pixels.centers.reshape(*layout.pixel_shape, 3)
        self.pixel_x, self.pixel_y = centers[0, :, 0].copy(), float(centers[0, 0, 1])
        self.pixel_width, self.pixel_height = abs(layout.pixels.across[0, 0]), abs(layout.pixels.upward[0, 2])
        lines = self.blind.lines(centers[:, 0, 2], self.pixel_y)
        self.row_order = np.argsort(lines)
        self.lines = lines[self.row_order]
        if self.lines[0] <= self.source_y or self.lines[-1] >= self.pixel_y:
            _refuse("every row must look at a line between the sources and the detector")
        self.channel_energies = channel_energies
        # The share of a source's photons in each line, times what one adds to each channel.
        self.mixing = self.spectrum.weights[:, None] * chain.matrix(self.energies)

    def _read_motion(self) -> None:
        exposures = self.scanner.exposures
        if self.scanner.fires_together:
            _refuse("the sources must take turns")
        if np.abs(exposures.poses[:, :2] - np.eye(2, 4)).max() > _ALIGNED:
            _refuse("the only motion besides switching the sources may be a Belt along z")
        self.slices, step = np.unique(exposures.poses[:, 2, 3].round(9), return_inverse=True)
        source = np.unique(exposures.source, return_inverse=True)[1]
        self.exposure = np.full((len(self.slices), len(self.source_x)), -1)
        self.exposure[step, source] = np.arange(len(step))
        if self.exposure.size != len(step) or (self.exposure < 0).any():
            _refuse("each source must fire once at each position of the belt")

    @property
    def reading_shape(self) -> tuple[int, int, int, int]:
        """Exposures, rows, columns and channels."""
        return self.exposure.size, len(self.lines), len(self.pixel_x), len(self.channel_energies)

    def of_line(self, step: int, line: int) -> tuple[Array, int]:
        """The index, in an array of `reading_shape`, of one line's (sources, columns, channels)."""
        return self.exposure[step], self.row_order[line]

    def line_thickness(self, line: float) -> float:
        """The blind's acceptance, integrated over y, in mm."""
        slope = self.blind.slope
        return self.blind.acceptance * self.blind.open_share * (self.pixel_y - line) * (1 + slope**2) / slope

    def line_reach(self, line: float) -> float:
        """How far to either side of its line a row can see, in mm."""
        sizes = self.pixel_height + self.thickness * (line - self.source_y)
        return self.line_thickness(line) / self.blind.open_share + sizes / (2 * self.blind.slope)

    def acceptance(self, line: float, y: Array) -> Array:
        """The share of a row's pixel that sees the fan at each y, averaged over the fan's thickness."""
        slope, within = self.blind.slope, (np.arange(24) + 0.5) / 24 - 0.5
        rises = np.add.outer(within * self.pixel_height, within * self.thickness * (line - self.source_y)).ravel()
        some = np.linspace(-1, 1, 201) * self.line_reach(line)
        depth = self.pixel_y - line
        towards = np.stack(np.broadcast_arrays(0.0, some[:, None] - depth, -rises - slope * depth), axis=-1).reshape(
            -1, 3
        )
        towards /= np.linalg.norm(towards, axis=1, keepdims=True)
        passing = self.detector.chain.acceptance(np.zeros(len(towards), int), towards, self.energies[-1:])
        shares = passing.reshape(len(some), -1).mean(axis=1)
        return np.interp(y - line, some, shares, left=0, right=0)

    def incoming(self, x: Array, y: Any) -> Array:
        """For (points, sources): the ray's unit x and y, and its photons per mm across the fan."""
        across, along = np.broadcast_arrays(x[:, None] - self.source_x, np.reshape(y, (-1, 1)) - self.source_y)
        distance, lit = np.hypot(across, along), np.abs(np.arctan2(across, along)) <= self.opening / 2
        return np.stack([across / distance, along / distance, lit * self.photons / (self.opening * distance)])

    def outgoing(self, x: Array, y: Any, offsets: Any = 0.0) -> Array:
        """For (points, columns): the unit x and y of a ray along the slats, and the pixel's solid angle."""
        across, along = self.pixel_x - np.reshape(x - offsets, (-1, 1)), self.pixel_y - np.reshape(y, (-1, 1))
        from_pixel = -np.stack(np.broadcast_arrays(across, along, along * self.blind.slope), axis=-1)
        distance = np.sqrt(across**2 + along**2 * (1 + self.blind.slope**2))
        return np.stack([across / distance, along / distance, self.detector.layout.pixels.solid_angles(0, from_pixel)])

    def past_hardware_in(self, x: Array, y: Any, energies: Array) -> Array:
        """What the fixtures pass from each source to points in the fan, as (points, sources, energies)."""
        rises = (_ACROSS * self.thickness)[:, None] * np.hypot(
            x[:, None, None] - self.source_x, np.reshape(y, (-1, 1, 1)) - self.source_y
        )
        ends = np.stack(np.broadcast_arrays(x[:, None, None], np.reshape(y, (-1, 1, 1)), rises), axis=-1)
        starts = np.stack(np.broadcast_arrays(self.source_x, self.source_y, 0.0), axis=-1)
        return self._past_fixtures(starts, ends, energies)

    def past_hardware_out(self, line: float, x: Array, y: Any, energies: Array) -> Array:
        """What they pass on to each column of a line's row, times what a slant adds: (points, columns, energies)."""
        heights = self.blind.height(line, self.pixel_y) + _ACROSS[:, None] * self.pixel_height
        spots = self.pixel_x + _ACROSS[np.arange(0, 24, 3) % 8, None] * self.pixel_width
        starts = np.stack(np.broadcast_arrays(x, y, 0.0), axis=-1)[:, None, None]
        ends = np.stack(np.broadcast_arrays(spots, self.pixel_y, heights), axis=-1)
        passing = self._past_fixtures(starts, ends, energies)
        if self.detector.chain.has_depth:
            secants = 1 / self.outgoing(x, y)[1]
            passing = passing * self.detector.chain.slant_gains(secants.ravel(), energies).reshape(*secants.shape, -1)
        return passing

    def _past_fixtures(self, starts: Array, ends: Array, energies: Array) -> Array:
        """The mean over the second axis of the rays (points, across the beam, sources or columns, 3)."""
        if not self.scanner.fixtures:
            return np.ones((1, 1, 1), np.float32)
        by_point = zip(*np.broadcast_arrays(starts, ends), strict=True)
        return np.array(
            [self.scanner.through_fixtures(one, other, energies).mean(axis=0) for one, other in by_point], np.float32
        )

    def separated(self, passing: Callable[[Array, Array], Array], x: Array) -> tuple[Array, Array]:
        """`passing` at these x, as the transform takes it: a weight for each ray, times one spectrum for all."""
        weights = self.mixing.sum(axis=1) / self.mixing.sum()
        some = passing(x[:: 1 + len(x) // 16], self.energies)
        if some.size == 1:
            return np.ones(1), np.ones(len(weights))
        common = some.mean(axis=(0, 1)) + 1e-30
        shares = weights * common / (weights @ common)
        relative = (some / common).reshape(-1, len(weights))
        means = relative @ shares
        if (miss := np.sqrt((relative - means[:, None]) ** 2 @ shares).sum() / (means.sum() + 1e-30)) > 0.05:
            warn(
                f"The Bragg transform takes fixtures and the sensor's depth to pass one spectrum along all rays, which "
                f"is {miss:.0%} off here. Thin the fixtures, thicken the sensor, or use method='segments'."
            )
        picks, counts = np.unique(np.searchsorted(shares.cumsum(), (np.arange(16) + 0.5) / 16), return_counts=True)
        return passing(x, self.energies[picks]) / common[picks] @ (counts / 16), common

    @cached_property
    def grid(self) -> twin.Grid:
        """A voxel for each column, line and slice. A lone line is as thin as a voxel is wide."""
        axes = [self.slices, self.lines, np.sort(self.pixel_x)][len(self.slices) == 1 :]
        width = np.ptp(self.pixel_x) / (len(self.pixel_x) - 1) if len(self.pixel_x) > 1 else self.pixel_width
        grid = twin.Grid(
            shape=tuple(map(len, axes)),
            spacing=tuple(np.ptp(axis) / (len(axis) - 1) if len(axis) > 1 else width for axis in axes),
            center=tuple(round(float(axis.mean()), 9) for axis in (self.pixel_x, self.lines, self.slices)),
        )
        self.check(grid)
        return grid

    def check(self, grid: twin.Grid) -> None:
        for dim, places, what in ("y", self.lines, "line that a row sees"), ("z", self.slices, "belt position"):
            if len(grid.axis(dim)) != len(places) or np.abs(grid.axis(dim) - places).max() > 1e-3:
                raise twin.SettingError(
                    f"A Bragg scanner's grid needs one {dim} for each {what}: {len(places)}, evenly from "
                    f"{places[0]:.4g} to {places[-1]:.4g} mm. Only x is free. Start from scanner.default_grid."
                )

    def counts(self, scan: twin.Measurement) -> tuple[Array, Array]:
        """The scatter readings over each pixel's gain, and where they can be used, both of `reading_shape`."""
        name, faults = self.detector.name, self.detector.chain.pixel_map
        counts = scan.flat(name, scan.counts[name])
        usable = np.isfinite(counts) & faults.working[:, None]
        counts = np.where(usable, np.maximum(counts, 0), 0) / np.where(faults.working, faults.gain, 1)[:, None]
        if not counts.any():
            raise twin.DataError(f"Detector {name!r} counted nothing. Put an object on the line y that it looks at.")
        return counts.reshape(self.reading_shape), usable.reshape(self.reading_shape)


def local_mean(values: Array, usable: Array, pixels: float) -> Array:
    """A Gaussian mean over the usable neighbours along the columns, of arrays (…, columns, channels)."""
    sums, shares = (gaussian_filter1d(each, pixels, axis=-2) for each in (values * usable, usable * 1.0))
    return sums / np.maximum(shares, 1e-9)
