"""Detectors: pixels, their energy response, their collimator and their faults."""

from functools import cached_property

from twin.base.component import Component, convert, setting
from twin.base.given import Named, Numeric
from twin.base.promises import public
from twin.hardware.detectors import measured_sharpness
from twin.hardware.detectors.chain import DetectionChain
from twin.hardware.detectors.collimators import DetectorCollimator
from twin.hardware.detectors.faults import PixelFaults
from twin.hardware.detectors.layouts import PixelLayout
from twin.hardware.detectors.quality import Axis, DetectorQuality, quality_of
from twin.hardware.detectors.responses import IdealCounter, Response
from twin.physics.spectra import Spectrum


@public("chain quality")
class Detector(Component):
    """An array of pixels. Its sensor shades other detectors, and scatters nothing into them.

    Examples:
        >>> import twin
        >>> row = twin.Panel(center=(0, 500, 0), shape=(1, 64), pitch=2.0)
        >>> detector = twin.Detector(name="row", layout=row, response="sandwich")
        >>> detector.layout.count, detector.chain.channel_count, detector.chain.unit
        (64, 2, 'keV')
    """

    layout: PixelLayout = setting(doc="Where its pixels are.")
    response: Named[Response] = setting(
        default=IdealCounter(), doc="How a pixel answers a photon: a Response, or the name of a ready one."
    )
    collimator: DetectorCollimator | None = setting(default=None, doc="A grid or a slit in front of it.")
    faults: PixelFaults | None = setting(default=None, doc="Its bad pixels.")
    name: str = setting(default="detector", doc="Its name in paths and in a measurement's counts.")
    mtf: Numeric[tuple[tuple[float, float], ...] | None] = setting(
        default=None, doc="A measured, presampled MTF as (1/mm, value), in place of the sensor's own blur.", least=0
    )
    basic_spatial_resolution: float | None = setting(
        default=None,
        doc="In place of mtf: the diameter of the duplex wire that shows a dip of 20%.",
        unit="mm",
        above=0,
    )
    shades: bool = setting(default=True, doc="If false, photons on their way to other detectors pass it freely.")

    def _check(self) -> None:
        if not self.name or set(self.name) & set("./"):
            self._refuse(f"the name {self.name!r} must not be empty, nor hold '.' or '/'.")
        if self.mtf is not None and self.basic_spatial_resolution is not None:
            self._refuse("give its measured sharpness as either mtf= or basic_spatial_resolution=.")
        self.chain.check()

    @cached_property
    def chain(self) -> DetectionChain:
        """From the photons that arrive to the readings."""
        blur, aperture = None, self.layout.cell.aperture[1]
        if self.mtf is not None:
            blur = measured_sharpness.from_mtf(self.mtf, aperture)
        elif self.basic_spatial_resolution is not None:
            blur = measured_sharpness.from_duplex_wire(self.basic_spatial_resolution, aperture)
        return DetectionChain(self.layout, self.collimator, self.response, self.faults, blur)

    def quality(self, spectrum: Spectrum, fluence: float = 1e5, along: Axis = "columns") -> DetectorQuality:
        """Its MTF, noise power spectrum and DQE in an even beam at normal incidence, without its collimator.

        fluence: photons per mm² in one exposure. along: the axis of the frequencies.
        """
        spectrum, fluence, along = convert((spectrum, fluence, along), tuple[Spectrum, float, Axis])
        if fluence <= 0:
            self._refuse(f"the fluence must be above 0 photons per mm², not {fluence:g}.")
        return quality_of(self.chain, spectrum, fluence, along)
