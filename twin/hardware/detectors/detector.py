"""Detectors: pixels, their energy response, their collimator and their faults."""

from functools import cached_property

from twin.base.component import Component, setting
from twin.base.promises import public
from twin.hardware.detectors.chain import DetectionChain
from twin.hardware.detectors.collimators import DetectorCollimator
from twin.hardware.detectors.faults import PixelFaults
from twin.hardware.detectors.layouts import PixelLayout
from twin.hardware.detectors.responses import IdealCounter, Response


@public("chain")
class Detector(Component):
    """An array of pixels. Detectors do not shade each other, and do not scatter."""

    layout: PixelLayout = setting(doc="Where its pixels are.")
    response: Response = setting(default=IdealCounter(), doc="How a pixel answers a photon.")
    collimator: DetectorCollimator | None = setting(default=None, doc="A grid or a slit in front of it.")
    faults: PixelFaults | None = setting(default=None, doc="Its bad pixels.")
    name: str = setting(default="detector", doc="Its name in paths and in a measurement's counts.")

    def _check(self) -> None:
        if not self.name or set(self.name) & set("./"):
            self._refuse(f"the name {self.name!r} must not be empty, nor hold '.' or '/'.")
        if self.response.saturates and self.layout.count != self.layout.physical_count:
            self._refuse("dead time belongs to single pixels, so it cannot be modelled for groups.")
        self.chain.check()

    @cached_property
    def chain(self) -> DetectionChain:
        """From the photons that arrive to the readings."""
        return DetectionChain(self.layout, self.collimator, self.response, self.faults)
