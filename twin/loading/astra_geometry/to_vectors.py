"""A scanner's direct rays as ASTRA's vectors."""

from typing import Any, NoReturn

import numpy as np

from twin.base import frames
from twin.base.arrays import Array, unit
from twin.base.errors import SettingError
from twin.base.promises import public
from twin.formats import astra_vectors
from twin.formats.astra_vectors import Box, Views
from twin.hardware.detectors.detector import Detector
from twin.hardware.detectors.layouts import Arc, Panel
from twin.photons.lighting import light
from twin.photons.rays import never_reached, signal_shifts
from twin.scanner import Scanner
from twin.scene.grid import Grid

_LEVEL_DEG = 2.5  # a ray that climbs so much is 0.1% longer than its shadow in the slice


@public()
def to_astra(
    scanner: Scanner, grid: Grid | None = None, *, detector: str | None = None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """ASTRA's projection geometry and volume geometry, in mm, for one flat detector.

    A 2-D grid gives parallel_vec or fanflat_vec, and a 3-D one parallel3d_vec or cone_vec. By default the grid is the
    scanner's own. There is a view for each reading of the detector, in the order of the scan's counts.
    ASTRA's 2-D images have the highest y in their first row. Its 3-D projections are (row, view, column).

    Examples:
        >>> import scanners, twin
        >>> geometry, volume = twin.to_astra(scanners.dual_energy_ct(views=24, columns=32))
        >>> geometry["type"], geometry["Vectors"].shape
        ('parallel_vec', (48, 6))
    """
    if detector is None and len(scanner.detectors) > 1:
        names = ", ".join(each.name for each in scanner.detectors)
        raise SettingError(f"An ASTRA geometry has one detector. Name it with detector=: one of {names}.")
    views = _views(scanner, scanner.detectors[0] if detector is None else scanner.detector(detector))
    grid = grid or scanner.default_grid
    if (dimensions := len(grid.shape)) == 2:
        _check_in_slice(views, grid)
    box = Box(grid.shape[::-1], grid.corners.min(axis=0), grid.corners.max(axis=0))
    return astra_vectors.projection_geometry(views._replace(dimensions=dimensions)), astra_vectors.volume_geometry(box)


def _views(scanner: Scanner, detector: Detector) -> Views:
    center, across, upward = _lattice(detector)
    exposures, shape = _exposures(scanner, detector), detector.layout.pixel_shape
    beams, which = np.unique(scanner.exposures.beam[exposures], return_inverse=True)
    sources = [scanner.sources[index] for index in scanner.exposures.beam_source[beams]]
    if len(kinds := {each.collimator.parallel for each in sources}) > 1:
        _refuse("one kind of beam, and this scanner has both parallel and spreading ones")
    poses, parallel = scanner.exposures.poses[exposures], kinds.pop()
    # As in the system matrix, a pixel is where its signal is made.
    depths = np.array([signal_shifts(scanner, beam, detector, np.zeros(1, int))[0] for beam in beams])
    if parallel:
        origins = np.einsum("vij,vj->vi", poses[..., :3], scanner.exposures.beam_frame[beams, 2][which])
    else:
        origins = frames.moved(poses, np.array([each.position for each in sources])[which])
    centers = frames.moved(poses, center + depths[which])
    return Views(parallel, 3, (shape[0], shape[1]), origins, centers, poses[..., :3] @ across, poses[..., :3] @ upward)


def _lattice(detector: Detector) -> tuple[Array, Array, Array]:
    """The middle of the readings, and the steps from column to column and from row to row."""
    if not isinstance(layout := detector.layout, Panel):
        what = "is curved" if isinstance(layout, Arc) else "is no Panel"
        _refuse(f"a flat detector with rows and columns, and {detector.name!r} {what}")
    if layout.shape[1] % (groups := layout.groups or layout.shape[1]):
        _refuse(f"evenly spaced readings, and {layout.shape[1]} columns make {groups} groups of unequal width")
    center, across, upward = (part[0] for part in layout.plates)
    return center, across / groups, upward / layout.shape[0]


def _exposures(scanner: Scanner, detector: Detector) -> Array:
    """For each reading of the detector, the exposure whose beam it reads."""
    shots, beams = scanner.shots, range(len(scanner.exposures.beam_source))
    lit = np.array([len(light(scanner, beam, detector).pixels) > 0 for beam in beams])[shots.beams]
    if not lit.any():
        raise SettingError(f"ASTRA's vectors hold only direct rays. {never_reached([detector])}")
    if (lit.sum(axis=1) > 1).any():
        _refuse(f"one source for each view, and several that fire together light {detector.name!r}")
    return shots.exposures[np.arange(len(shots.pattern)), lit.argmax(axis=1)[shots.pattern]]


def _check_in_slice(views: Views, grid: Grid) -> None:
    remedy, (width, height, _) = "Give a 3-D grid", grid.spacing_xyz
    if abs(width / height - 1) > 1e-5:  # ASTRA takes them without a word, and gives rays the wrong length
        _refuse(f"square pixels in a 2-D grid, and these are {width:g} by {height:g} mm. Give the grid one spacing")
    if views.shape[0] > 1:
        _refuse(f"one row for a 2-D grid, and this detector has {views.shape[0]}. {remedy}")
    ends = views.centers + np.multiply.outer([0, -0.5, 0.5], views.shape[1] * views.across)
    rays = unit(np.broadcast_to(views.sources, ends.shape) if views.parallel else ends - views.sources)
    if (climb := np.degrees(np.arcsin(np.abs(rays[..., 2]).max().clip(0, 1)))) > _LEVEL_DEG:
        _refuse(f"level rays for a 2-D grid, and these climb by up to {climb:.3g}°. {remedy}")
    # Where each ray passes the grid's middle. The middle one must be in the slice; the row's ends may tilt as much.
    offsets = ends - grid.center_xyz
    heights = offsets[..., 2] - rays[..., 2] * (offsets * rays).sum(axis=-1)
    reach = max(grid.spacing_xyz[2], np.linalg.norm(views.upward[0])) / 2 * (1 + 1e-6)
    allowed = reach + np.tan(np.radians(_LEVEL_DEG)) * np.linalg.norm(ends - ends[0], axis=-1)
    if (np.abs(heights) > allowed).any():
        _refuse(f"rays in the slice for a 2-D grid, and these pass up to {np.abs(heights).max():.3g} mm off. {remedy}")


def _refuse(need: str) -> NoReturn:
    raise SettingError(f"ASTRA's vectors need {need}.")
