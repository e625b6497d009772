"""Filtered back projection of parallel, fan and cone beams, on circles over any arc and on helices."""

from typing import ClassVar, Literal

import numpy as np

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import warn
from twin.data.measurement import Measurement
from twin.models.model import model_of
from twin.models.problem import GENERAL_METHODS, Problem
from twin.reconstruct.fbp.circular_scan import circular_images
from twin.reconstruct.fbp.helical_scan import helical_images
from twin.reconstruct.fbp.orbit import NotAnOrbit, Orbit, orbit
from twin.reconstruct.fbp.ramp import Ramp
from twin.reconstruct.reconstructor import Reconstructor
from twin.scene.grid import Grid

_CONE_DEG = 8.0  # a ball loses 1% at this tilt
_LAMINOGRAPHY_DEG = 2.0  # where no ray lies in the source's plane; the objects are then flat, and lose much more


class FBP(Reconstructor):
    """Filtered back projection: parallel, fan or cone beam (FDK), with a full, a short or a helical scan.

    Masked rays are filled from their neighbours in the row, and a detector that leans is resampled. Voxels outside the
    field of view are zero. So are those that a helix does not see from every direction, with a warning.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> result = twin.FBP(window="hann").reconstruct(scan)
        >>> round(float(result.attenuation(60).sel(x=0, y=0, method="nearest")), 2)  # water has 0.0206/mm
        0.02
    """

    noise_share: ClassVar[float] = 1.0

    window: Literal["ramp", "shepp-logan", "cosine", "hann"] = setting(
        default="ramp", doc="The filter. The choices run from sharpest to smoothest."
    )
    cutoff: float = setting(
        default=1.0, doc="The window's end, as a share of the detector's Nyquist frequency.", above=0, most=1
    )

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        return model_of(scan.scanner).problem_to_invert(scan, grid)

    def _bytes_per_voxel(self, scan: Measurement) -> float:
        rig = scan.scanner
        one_map = len(rig.sources) == 1 and all(each.chain.channel_count == 1 for each in rig.detectors)
        return 10.0 if one_map and not model_of(rig).uses_scatter else super()._bytes_per_voxel(scan)

    def solve(self, problem: Problem) -> Array:
        images, complaints = self._images(problem, path := orbit(problem.rig))
        for complaint in complaints:
            warn(complaint)
        _warn_of_tilted_rays(path, problem.grid, images[:, problem.leading])
        return images

    def _images(self, problem: Problem, path: Orbit) -> tuple[Array, list[str]]:
        ramp = Ramp(self.window, self.cutoff, problem.grid.spacing_xyz[:2].min())
        images, complaints = (circular_images if path.winding is None else helical_images)(problem, path, ramp)
        return images.reshape(problem.grid.size, -1), complaints


def _warn_of_tilted_rays(path: Orbit, grid: Grid, image: Array) -> None:
    """Rays that cross the orbit's plane at an angle leave a cone of frequencies unmeasured. No weight mends that."""
    matter = np.array([np.maximum(each, 0).sum() for each in image.reshape(len(grid.axis("z")), -1)], float)
    if path.parallel or not matter.any():
        return
    if path.winding is not None:  # every voxel passes through all the rows
        kept = np.mean(1 / np.hypot(1, path.rise[:, path.axis_column]))
    else:
        off_plane = np.abs(grid.axis("z")[:, None] - np.unique(path.levels) - path.lift).min(axis=1)
        nearest_row = np.abs(path.rise).mean(axis=1).min(keepdims=True)
        tangents = off_plane / path.radius if len(grid.shape) == 3 else nearest_row
        kept = np.average(1 / np.hypot(1, tangents), weights=matter)
    laminography = path.rise.min() * path.rise.max() > 0
    if (tilt := np.degrees(np.arccos(min(float(kept), 1)))) > (_LAMINOGRAPHY_DEG if laminography else _CONE_DEG):
        warn(
            f"The rays cross the object at about {tilt:.0f}° to the source's plane, as in laminography or a wide cone. "
            f"FBP is then right only for what is uniform along z: a ball comes out {'up to ' * bool(path.winding)}"
            f"{1 - kept:.1%} too low, and a flat object lower still. The methods {GENERAL_METHODS}"
        )


def first_guess(problem: Problem) -> Array:
    """Where iterations start: FBP if the geometry suits it without reserve, else zero."""
    try:
        images, complaints = FBP()._images(problem, orbit(problem.rig))
    except NotAnOrbit:
        return problem.zeros()
    return problem.zeros() if complaints else np.maximum(images, 0)
