"""What all engines share."""

from abc import abstractmethod

import numpy as np

from twin.base.component import Component, setting
from twin.base.errors import SettingError, warn
from twin.base.limits import require_memory
from twin.base.promises import public
from twin.base.seeds import checked_seed
from twin.data.measurement import Measurement
from twin.hardware.detectors.collimators import AntiScatterGrid, Slit
from twin.hardware.detectors.detector import Detector
from twin.hardware.detectors.layouts import Arc
from twin.hardware.rig import Rig
from twin.photons.lighting import light
from twin.scene.phantom import Phantom


@public("acquire _acquire _random")
class Engine(Component):
    """A way to find what a scanner reads. A subclass declares its settings and writes `_acquire`."""

    noise: bool = setting(default=True, doc="Draw photon and electronic noise; if false, give the expected readings.")
    progress: bool | None = setting(default=None, doc="Show a progress bar; by default, on a terminal.")

    def acquire(self, scanner: Rig, phantom: Phantom, seed: int | None) -> Measurement:
        if not isinstance(phantom, Phantom):
            raise SettingError(f"acquire needs a Phantom, such as twin.Phantom([shape]), not {phantom!r}.")
        require_room(scanner)
        check_scene(scanner, phantom)
        return self._acquire(scanner, phantom, checked_seed(seed))

    @abstractmethod
    def _acquire(self, scanner: Rig, phantom: Phantom, seed: int) -> Measurement:
        """The scan. The scene has been checked, and the same seed must give the same readings."""

    def _random(self, seed: int, detector: int) -> np.random.Generator | None:
        """The noise of the detector with this index, or None without noise. Each has a stream of its own."""
        return np.random.default_rng([seed, detector]) if self.noise else None


def require_room(rig: Rig) -> None:
    each = sum(detector.layout.count * detector.chain.channel_count for detector in rig.detectors)
    readings = len(rig.exposures.beam) * each
    require_memory(16.0 * readings, f"A scan of {readings:,} readings", "Use fewer views, pixels or channels.")


def check_scene(scanner: Rig, phantom: Phantom) -> None:
    _warn_of_collisions(scanner, phantom)
    _warn_of_overload(scanner)
    for detector in scanner.detectors:
        _warn_of_wide_pixels(detector)
        _warn_of_narrow_slit(scanner, detector)
    scanner.purpose.inspect(phantom)


def _warn_of_wide_pixels(detector: Detector) -> None:
    """A pixel, or a group of them, is one flat plate, and the septa in front of it are parallel."""
    layout, grid, (centers, across, upward) = detector.layout, detector.collimator, detector.layout.pixels
    losses = [0.0]
    if isinstance(layout, Arc):
        half = np.linalg.norm(across, axis=1).max() / (2 * layout.radius)
        losses.append(1 - np.arctan(half) / half)
    if isinstance(grid, AntiScatterGrid) and grid.focus is not None and grid.focus.ndim == 1:
        edges = [edge for edge, other in ((across, "rows"), (upward, "columns")) if grid.between != other]
        widths = sum(np.linalg.norm(edge, axis=1) for edge in edges)
        losses.append((widths / np.linalg.norm(grid.focus - centers, axis=1)).max() / 4 * grid.height / grid.gap)
    if max(losses) > 0.02:
        warn(
            f"A pixel or group of detector {detector.name!r} is modelled as flat, behind parallel septa. At its width "
            f"that loses about {min(max(losses), 1):.0%} of the rays from the focus. Use more, and sum their counts."
        )


def _warn_of_narrow_slit(rig: Rig, detector: Detector) -> None:
    """A slit's shadow is averaged over the pixel, which holds only if the pixel's whole height is lit."""
    slit, (centers, _, upward) = detector.collimator, detector.layout.pixels
    if not isinstance(slit, Slit) or slit.width >= 0.98 * (height := float(np.linalg.norm(upward[0]))):
        return
    for beam in range(len(rig.exposures.beam_source)):
        if len((lit := light(rig, beam, detector, 16)).pixels):
            places = np.einsum("psi,pi->ps", lit.ends - centers[lit.pixels, None], upward[lit.pixels]) / height**2
            if np.ptp(places, axis=1).max() < 0.8:
                warn(
                    f"The direct beam lights only part of the height of detector {detector.name!r}, and its Slit is "
                    f"averaged over all of it. So direct counts may be {height / slit.width:.2g} times too low. Make "
                    "the pixels no taller than the slit is wide."
                )
                return


def _warn_of_collisions(scanner: Rig, phantom: Phantom) -> None:
    """Hardware inside solid matter is nearly always a slip of units or position. A sample of points is tried."""
    count = len(scanner.exposures.beam)
    exposures = np.arange(0, count, 1 + count // 200)[:, None]
    parts = {
        f"Source {name!r}": np.array([source.position])
        for name, source in zip(scanner.source_names, scanner.sources, strict=True)
    }
    for detector in scanner.detectors:
        pixels = detector.layout.pixels
        # A hair behind the face, so that a detector which only touches the phantom passes.
        parts[f"Detector {detector.name!r}"] = (pixels.centers - 1e-6 * pixels.normals)[
            :: 1 + len(pixels.centers) // 200
        ]
    densities = np.array([0, *(material.density for material in phantom.materials)])
    for name, points in parts.items():
        shapes, materials, relative = phantom.locate(scanner.to_phantom(exposures, points).reshape(-1, 3))
        if (solid := densities[materials] * relative > 0.02).any():
            index = shapes[solid][0]
            warn(f"{name} lies inside the phantom's shape {phantom.shapes[index].label or int(index)!r}. Use mm.")


def _warn_of_overload(scanner: Rig) -> None:
    for name, source in zip(scanner.source_names, scanner.sources, strict=True):
        if scanner.exposure_time and (share := source.power_share(scanner.exposure_time)) > 1.001:
            warn(
                f"Source {name!r} runs at {share:.3g} times its power limit. Lower its output, or give it a longer "
                "exposure_time or a larger focal_spot."
            )
