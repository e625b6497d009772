"""Filtered back projection for circular orbits: parallel, fan and cone beams (Feldkamp), over any arc."""

from typing import Literal

import numpy as np

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import warn
from twin.data.measurement import Measurement
from twin.models.model import model_of
from twin.models.problem import FAINT, GENERAL_METHODS, Problem
from twin.reconstruct.fbp.circle import Circle
from twin.reconstruct.fbp.orbit import NotAnOrbit, Orbit, orbit
from twin.reconstruct.fbp.summing import Slab, add_views
from twin.reconstruct.reconstructor import Reconstructor
from twin.scene.grid import Grid

_MOST_PLANES = 32  # in a slice
_CONE_DEG = 8.0  # a ball loses 1% at this tilt
_LAMINOGRAPHY_DEG = 2.0  # where no ray lies in the source's plane; the objects are then flat, and lose much more


class FBP(Reconstructor):
    """Filtered back projection: parallel, fan or cone beam (FDK), with a full or a short scan.

    Masked rays are filled from their neighbours in the row. Voxels outside the field of view are zero.
    """

    window: Literal["ramp", "shepp-logan", "cosine", "hann"] = setting(
        default="ramp", doc="From sharpest to smoothest."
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
        _warn_of_tilted_rays(path, problem.grid, images[:, -1])
        return images

    def _images(self, problem: Problem, path: Orbit) -> tuple[Array, list[str]]:
        grid, complaints = problem.grid, []
        scale, lift = (1.0, 0.0) if path.parallel else (path.radius, path.source[2])
        levels, xs, ys = np.unique(path.levels), grid.axis("x"), grid.axis("y")
        # A slice that is thicker than the rows is the mean of several planes.
        finest = path.row_height * scale if len(path.rise) > 1 else np.diff(levels).min(initial=np.inf)
        planes = 1 if len(grid.shape) == 2 else int(np.clip(grid.spacing_xyz[2] / finest + 0.5, 1, _MOST_PLANES))
        zs = np.add.outer(grid.axis("z"), ((np.arange(planes) + 0.5) / planes - 0.5) * grid.spacing_xyz[2]).ravel()
        # Each slice comes from the orbit whose middle row passes nearest to it.
        distances = np.abs(zs[:, None] - levels - lift - path.rise.mean() * scale)
        reach = ((np.ptp(path.rise) + path.row_height) * scale + grid.spacing_xyz[2] / planes) / 2
        covered = (distances.min(axis=1) <= reach) | (len(grid.shape) == 2) | (problem.shown is not None)
        if not (shares := covered.reshape(-1, planes).sum(axis=1)).all():
            complaints.append(
                f"{(shares == 0).sum()} of the {len(shares)} slices lie outside the beam, and are left at zero."
            )
        circles, nearest = [], distances.argmin(axis=1)
        for level in np.unique(nearest[covered]):
            views, slices = np.flatnonzero(path.levels == levels[level]), np.flatnonzero(covered & (nearest == level))
            circle = Circle(path, path.angles[views], grid, self.window, self.cutoff)
            circles.append(Slab(circle, views, slices, zs[slices] - levels[level] - lift, xs, ys, len(problem.maps)))
            complaints += [complaint for complaint in circle.complaints if complaint not in complaints]
        profile = add_views(problem, path, circles)
        out = np.zeros((len(shares), len(ys), len(xs), len(problem.maps)), np.float32)
        while circles:
            circles.pop().add_to(out, planes)
        if planes > 1:
            out /= np.maximum(shares, 1)[:, None, None, None]
        if profile[[0, -1]].min() > FAINT * min(profile.max(), 1) > 0:
            complaints.append(
                "The object is wider than the field of view, which raises FBP's values. Widen the detector."
            )
        out[:, np.hypot(xs, ys[:, None]) > np.abs(path.distance_from_axis(path.across)).max()] = 0
        return out.reshape(grid.size, -1), complaints


def _warn_of_tilted_rays(path: Orbit, grid: Grid, image: Array) -> None:
    """Rays that cross the orbit's plane at an angle leave a cone of frequencies unmeasured. No weight mends that."""
    matter = np.array([np.maximum(each, 0).sum() for each in image.reshape(len(grid.axis("z")), -1)], float)
    if path.parallel or not matter.any():
        return
    off_plane = np.abs(grid.axis("z")[:, None] - np.unique(path.levels) - path.source[2]).min(axis=1)
    tangents = off_plane / path.radius if len(grid.shape) == 3 else np.abs(path.rise).mean(axis=1).min(keepdims=True)
    kept = np.average(1 / np.hypot(1, tangents), weights=matter)
    laminography = path.rise.min() * path.rise.max() > 0
    if (tilt := np.degrees(np.arccos(min(kept, 1)))) > (_LAMINOGRAPHY_DEG if laminography else _CONE_DEG):
        warn(
            f"The rays cross the object at about {tilt:.0f}° to the source's plane, as in laminography or a wide cone. "
            f"FBP is then right only for what is uniform along z: a ball comes out {1 - kept:.1%} too low, and a flat "
            f"object lower still. The methods {GENERAL_METHODS}"
        )


def first_guess(problem: Problem) -> Array:
    """Where iterations start: FBP if the geometry suits it without reserve, else zero."""
    try:
        images, complaints = FBP()._images(problem, orbit(problem.rig))
    except NotAnOrbit:
        return problem.zeros()
    return problem.zeros() if complaints else np.maximum(images, 0)
