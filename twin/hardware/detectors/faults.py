"""Dead, hot and uneven pixels."""

from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.component import Component, setting
from twin.base.given import Numeric
from twin.base.promises import public


@public("gain working")
class PixelMap(NamedTuple):
    """For each pixel: its relative efficiency, and the reading that it adds in the dark."""

    gain: Array
    dark: Array

    @property
    def working(self) -> Array:
        return (self.gain > 0) & (self.dark == 0)


class PixelFaults(Component):
    """Dead, hot and uneven pixels. They belong to the hardware, so they have a seed of their own.

    Examples:
        >>> import twin
        >>> row = twin.Panel(center=(0, 500, 0), shape=(1, 4), pitch=2.0)
        >>> detector = twin.Detector(layout=row, faults=twin.PixelFaults(dead=(2,)))
        >>> detector.chain.pixel_map.working.tolist()
        [True, True, False, True]
    """

    dead: Numeric[float | tuple[int, ...]] = setting(
        default=0.0, doc="The share of pixels that read nothing, or their indices.", least=0
    )
    hot: Numeric[float | tuple[int, ...]] = setting(
        default=0.0, doc="The share that fire by themselves, or their indices.", least=0
    )
    hot_reading: float = setting(
        default=1000.0,
        doc="What a hot pixel adds per exposure over all its channels: counts, or an integrator's keV.",
        above=0,
    )
    gain_spread: float = setting(default=0.0, doc="Relative standard deviation of the efficiency.", least=0, most=1)
    masked: Numeric[tuple[int, ...]] = setting(default=(), doc="Pixels that the readout leaves out.", least=0)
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
