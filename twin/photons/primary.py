"""Photons that go straight from the source to a pixel.

tally[pixel, column] = Σ_rays Σ_E photons(E) · share · exp(−Σ_m μ_m(E)·length_m) · acceptance(E) · response(E, column)
"""

import numpy as np

from twin.base.arrays import Array, unit
from twin.base.kernels import in_parallel
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.photons import _primary
from twin.photons.lighting import Lighting, light
from twin.scene.phantom import Phantom

_NOTHING = Phantom(())


class DirectPhotons:
    """One detector's direct photons, beam by beam. The columns are `DetectionChain.tally_matrix`'s."""

    def __init__(self, rig: Rig, detector: Detector, phantom: Phantom = _NOTHING, samples: int | None = None) -> None:
        self.rig, self.detector, self.phantom = rig, detector, phantom
        readings = len(rig.exposures.beam) * detector.layout.count
        self.samples = samples or int(np.clip(2 ** np.floor(np.log2(2e6 / readings)), 4, 64))
        self._spectral: dict[int, _primary.Spectral] = {}
        self._lit: tuple[int, Lighting] | None = None
        self._secants: tuple[int, Array] | None = None

    def lighting(self, beam: int) -> Lighting:
        if self._lit is None or self._lit[0] != beam:
            self._lit = beam, light(self.rig, beam, self.detector, self.samples)
        return self._lit[1]

    def share_lighting(self, other: "DirectPhotons", beam: int) -> None:
        """Take a beam's lighting, which no phantom changes, from a model of the same hardware."""
        self._lit = beam, other.lighting(beam)

    def tallies(self, beam: int, exposures: Array, *, empty: bool = False) -> Array:
        """Sums over photons as (exposures, pixels, columns); with `empty`, as if the phantom were not there."""
        poses = self.rig.exposures.poses[exposures]  # the rays are moved, which serves many exposures in one pass
        lighting, solids = self.lighting(beam), (_NOTHING if empty else self.phantom).solids
        spectral = self._spectral_tables(self.rig.exposures.beam_source[beam])
        out = np.zeros((len(poses), self.detector.layout.count, len(spectral.response)))
        if self._secants is None or self._secants[0] != beam:
            towards = unit(np.einsum("ps,psx->px", lighting.shares, lighting.starts - lighting.ends))
            self._secants = beam, self.detector.chain.secants(lighting.pixels, towards)
        secants = self._secants[1]
        arguments = lighting, poses, solids, spectral, *self.detector.chain.acceptance_tables, secants, out
        in_parallel(_primary.transmit, len(lighting.pixels), *arguments, grain=1 + 256 // len(poses))
        return out

    def air_reading(self, beam: int) -> Array:
        """The noiseless reading with no phantom, as (pixels, channels)."""
        tallies = self.tallies(beam, np.zeros(1, int), empty=True)
        return self.detector.chain.read_together(
            tallies, self.rig.exposure_time, self.rig.incidence(beam, self.detector), None
        )[0]

    def _spectral_tables(self, index: int) -> _primary.Spectral:
        if index not in self._spectral:
            source = self.rig.sources[index]
            energies, chain = source.spectrum.energies, self.detector.chain
            response = np.ascontiguousarray(chain.tally_matrix(energies).T)
            self._spectral[index] = _primary.Spectral(
                source.photons_before_shading,
                source.shading.rates,
                chain.wall_attenuation(energies),
                np.array([each.attenuation(energies) for each in (self.rig.medium, *self.phantom.materials)]),
                response,
                chain.slant_tables(energies),
                chain.layer_of_column(len(response)),
            )
        return self._spectral[index]
