"""Detectors: pixels, their energy response, their collimator and their faults."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.component import Component, setting
from twin.hardware.detectors import _acceptance
from twin.hardware.detectors.collimators import DetectorCollimator
from twin.hardware.detectors.layouts import Layout
from twin.hardware.detectors.responses import IdealCounter, Response, poisson


class PixelMap(NamedTuple):
    """For each pixel: its relative efficiency, and the reading that it adds in the dark."""

    gain: Array
    dark: Array

    @property
    def working(self) -> Array:
        return (self.gain > 0) & (self.dark == 0)


class PixelFaults(Component):
    """Dead, hot and uneven pixels. They belong to the hardware, so they have a seed of their own."""

    dead: float | tuple[int, ...] = setting(
        default=0.0, doc="The share of pixels that read nothing, or their indices.", least=0
    )
    hot: float | tuple[int, ...] = setting(
        default=0.0, doc="The share that fire by themselves, or their indices.", least=0
    )
    hot_reading: float = setting(
        default=1000.0, doc="What a hot pixel adds per exposure, over all its channels.", above=0
    )
    gain_spread: float = setting(default=0.0, doc="Relative standard deviation of the efficiency.", least=0, most=1)
    masked: tuple[int, ...] = setting(default=(), doc="Pixels that the readout leaves out.", least=0)
    seed: int = setting(default=0, doc="Chooses the pixels.", least=0)

    def pixel_map(self, count: int) -> PixelMap:
        random = np.random.default_rng(self.seed)
        sigma = np.sqrt(np.log1p(self.gain_spread**2))
        gain, dark = np.exp(sigma * random.standard_normal(count) - sigma**2 / 2), np.zeros(count)
        order = random.permutation(count)
        dead, hot = self._chosen(self.dead, order), self._chosen(self.hot, order[::-1])
        dark[hot] = self.hot_reading
        for silent in dead, self._chosen(self.masked, order):
            gain[silent] = dark[silent] = 0
        return PixelMap(gain, dark)

    def _chosen(self, which: float | tuple[int, ...], order: Array) -> Array:
        if isinstance(which, tuple):
            if which and max(which) >= len(order):
                self._refuse(f"pixel {max(which)} does not exist; the detector has {len(order)}.")
            return np.array(which, dtype=int)
        if which > 1:
            self._refuse(f"a share of the pixels is at most 1, not {which:g}. Give indices as a list.")
        return order[: round(which * len(order))]


class Detector(Component):
    """An array of pixels. Detectors do not shade each other, and do not scatter."""

    layout: Layout = setting(doc="Where its pixels are.")
    response: Response = setting(default=IdealCounter(), doc="How a pixel answers a photon.")
    collimator: DetectorCollimator | None = setting(default=None, doc="A grid or a slit in front of it.")
    faults: PixelFaults | None = setting(default=None, doc="Its bad pixels.")
    name: str = setting(default="detector", doc="Its name in paths and in a measurement's counts.")

    def _check(self) -> None:
        if not self.name or set(self.name) & set("./"):
            self._refuse(f"the name {self.name!r} must not be empty, nor hold '.' or '/'.")
        if self.response.saturates and self.layout.count != self.layout.physical_count:
            self._refuse("dead time belongs to single pixels, so it cannot be modelled for groups.")
        if self.collimator is not None:
            self.acceptance_tables  # noqa: B018
        if self.faults is not None:
            self.pixel_map  # noqa: B018

    @cached_property
    def pixel_map(self) -> PixelMap:
        layout = self.layout
        if self.faults is None:
            return PixelMap(np.ones(layout.count), np.zeros(layout.count))
        gain, dark = self.faults.pixel_map(layout.physical_count)
        return PixelMap(layout.summed(gain) / layout.summed(np.ones(len(gain))), layout.summed(dark))

    @cached_property
    def acceptance_tables(self) -> tuple[Array, Array]:
        """The `axes` and `plates` that kernels take."""
        if self.collimator is None:
            return np.zeros((1, 2, 2, 3)), np.zeros((2, 4))
        return self.collimator.axes(self.layout), self.collimator.plates(self.layout)

    def wall_attenuation(self, energies: Array) -> Array:
        return self.collimator.wall_attenuation(energies) if self.collimator else np.ones(len(energies))

    def acceptance(self, pixels: Array, towards: Array, energies: Array) -> Array:
        """The share that passes the collimator, as (rays, energies), for unit vectors from pixels to the origins."""
        shares = np.empty((len(pixels), len(energies)))
        _acceptance.accepted_table(
            *self.acceptance_tables, pixels, np.ascontiguousarray(towards), self.wall_attenuation(energies), shares
        )
        return shares

    def tally_matrix(self, energies: Array) -> Array:
        """What an engine adds up for each photon that reaches a pixel, as (energies, columns)."""
        return self.response.tally_matrix(energies)

    def read(self, tallies: Array, exposure_time: float | None, random: np.random.Generator | None) -> Array:
        """Readings (…, pixels, channels) from tallies (…, pixels, columns): their mean if `random` is None."""
        response, (gain, dark) = self.response, self.pixel_map
        if self.faults is not None:
            tallies = tallies * gain[:, None]
        if random is None:
            readings = response.mean_reading(tallies, exposure_time)
        else:
            readings = response.draw(tallies, exposure_time, random)
        if self.faults is not None:
            false_counts = np.broadcast_to(
                dark[dark > 0, None] / response.channel_count, readings[..., dark > 0, :].shape
            )
            readings[..., dark > 0, :] += false_counts if random is None else poisson(false_counts, random)
            readings[..., gain == 0, :] = 0
        return readings

    def moments(self, tallies: Array, exposure_time: float | None) -> tuple[Array, Array]:
        """`Response.moments` of the signal, with the noise of hot pixels added."""
        (gain, dark), channels = self.pixel_map, self.response.channel_count
        if self.faults is None:
            return self.response.moments(tallies, exposure_time)
        mean, variance = self.response.moments(tallies * gain[:, None], exposure_time)
        return mean, variance + np.outer(dark / channels, np.arange(mean.shape[-1]) < channels)
