"""A scanner that has the rays of ASTRA's vectors, with the plainest motion that gives them."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.spatial import transform

from twin.base import frames
from twin.base.arrays import Array, unit
from twin.base.errors import DataError
from twin.base.limits import require_memory
from twin.formats import astra_vectors
from twin.formats.astra_vectors import Views
from twin.hardware.detectors.detector import Detector
from twin.hardware.detectors.layouts import Panel
from twin.hardware.motion import Motion, Poses, Rotation, SwitchedSources, Together
from twin.hardware.sources.collimators import Collimator, ParallelBeam, RectangularBeam
from twin.hardware.sources.source import Source
from twin.physics.spectra import Spectrum
from twin.physics.two_effects import REFERENCE_ENERGY
from twin.scanner import Scanner
from twin.scene.grid import Grid

_SLACK = 0.01  # of a pixel or a voxel, by which a ray may move. Vectors are often kept in single precision
_MARGIN = 1.05  # round the volume, and round the detector
_WIDEST_DEG = 170.0  # of a RectangularBeam
_EDGE_ON = 1e-6  # as a cosine


class _Hardware(NamedTuple):
    """Arrays (views, 3). A parallel beam's source is the start of the ray to the detector's centre."""

    sources: Array
    centers: Array
    across: Array
    upward: Array

    def before(self, poses: Array) -> "_Hardware":
        """In the scanner's frame, if it has these poses."""
        points = (self.sources - poses[..., 3], self.centers - poses[..., 3])
        return _Hardware(*(np.einsum("vji,vj->vi", poses[..., :3], each) for each in (*points, *self[2:])))


def from_astra(projection_geometry: Mapping[str, Any], volume_geometry: Mapping[str, Any]) -> Scanner:
    """A scanner with the rays of parallel_vec, fanflat_vec, parallel3d_vec or cone_vec, and that volume as its grid.

    Lengths are taken to be in mm. Its readings are (view, row, column). ASTRA says nothing of the physics, so the
    source has one line at 60 keV and the detector is ideal. A detector inside the volume is moved back along its rays.

    Examples:
        >>> import scanners, twin
        >>> geometry, volume = twin.to_astra(scanners.dual_energy_ct(views=24, columns=32))
        >>> twin.from_astra(geometry, volume).default_grid.shape
        (16, 16)
    """
    views = astra_vectors.views_of(projection_geometry)
    counts, low, high = astra_vectors.box_of(volume_geometry, views.dimensions)
    grid = Grid(shape=counts[::-1], spacing=tuple((high - low) / counts)[::-1], center=tuple((low + high) / 2))
    views = _facing(views)
    placed = _parallel(views, grid) if views.parallel else _spreading(views, grid)
    _check_pixels(placed, views)

    pitch = min(np.linalg.norm(placed.across[0]), np.linalg.norm(placed.upward[0]))
    sizes, near_enough = np.array([1, *views.shape[::-1]]), _SLACK * min(pitch, grid.spacing_xyz.min())
    for motion in _motions(placed):
        own = placed.before(np.asarray(motion.sequence([]).poses))
        source_strays, *panel_strays = (np.linalg.norm(each - each.mean(axis=0), axis=1).max() for each in own)
        if (rigid := source_strays <= near_enough) and sizes @ panel_strays <= 2 * _SLACK * pitch:
            break
    center, across, upward = (each.mean(axis=0).round(12) + 0.0 for each in own[1:])
    panel = Panel(
        center=tuple(center),
        normal=tuple(unit(np.cross(across, upward))),
        up=tuple(unit(upward)),
        shape=views.shape,
        pitch=(float(np.linalg.norm(upward)), float(np.linalg.norm(across))),
    )
    places = own.sources.mean(axis=0, keepdims=True) if rigid else own.sources
    if not rigid:
        what = f"A source that moves against the detector, in {len(places):,} views of {views.shape} pixels,"
        require_memory(200.0 * len(places) * panel.count, what, "Use fewer views, or bin the detector.")
        motion = Together((motion, SwitchedSources()))
    return Scanner(
        sources=tuple(_source(place.round(12) + 0.0, panel, views.parallel) for place in places),
        detectors=(Detector(name="panel", layout=panel),),
        motion=motion,
        grid=grid,
    )


def _facing(views: Views) -> Views:
    """With a panel's front, across × upward, towards the beam."""
    upward = views.upward if views.dimensions == 3 else np.outer(np.linalg.norm(views.across, axis=1), frames.Z)
    rays, fronts = views.sources if views.parallel else views.centers - views.sources, np.cross(views.across, upward)
    if not (areas := np.linalg.norm(fronts, axis=1)).all():
        _refuse(areas.argmin(), "the pixels have no area")
    if not (lengths := np.linalg.norm(rays, axis=1)).all():
        _refuse(lengths.argmin(), "the rays have no direction")
    if (np.abs(cosines := -(rays * fronts).sum(axis=1) / (areas * lengths)) < _EDGE_ON).any():
        _refuse(np.abs(cosines).argmin(), "the rays run along the detector's face")
    signs = np.sign(cosines)[:, None]
    if views.parallel:  # a line integral is the same both ways
        return views._replace(sources=unit(rays) * signs, upward=upward)
    if views.shape[0] > 1 and (signs < 0).any():
        _refuse(
            signs.argmin(),
            "the detector is mirrored: seen from the source with v upwards, u runs to the left. Negate v, which is "
            "Vectors[:, 9:12], and reverse the rows of your projections",
        )
    return views._replace(upward=upward * signs)


def _parallel(views: Views, grid: Grid) -> _Hardware:
    """ASTRA's rays are whole lines, and ours run from a source to a pixel. Both are put well clear of the volume."""
    rays = views.sources
    nearest = views.centers - rays * (views.centers * rays).sum(axis=1, keepdims=True)
    sides = views.shape[0] * views.upward, views.shape[1] * views.across
    slant = sum(np.abs((each * rays).sum(axis=1)).max() / 2 for each in sides)
    reach = 2 * np.linalg.norm(grid.corners, axis=1).max() + slant
    return _Hardware(nearest - reach * rays, nearest + reach * rays, views.across, views.upward)


def _spreading(views: Views, grid: Grid) -> _Hardware:
    """Scaled about its source, a detector keeps its rays. That gives all views one pitch, and clears the volume."""
    runs, inwards = views.centers - views.sources, -unit(np.cross(views.across, views.upward))
    scales = np.linalg.norm(views.across[0]) / np.linalg.norm(views.across, axis=1)
    if np.ptp(scales) * max(views.shape) < _SLACK:
        scales[:] = 1
    deepest = np.einsum("vcx,vx->vc", grid.corners - views.sources[:, None], inwards).max(axis=1)
    if (deepest <= 0).any():
        _refuse(deepest.argmin(), "the volume lies behind the source")
    if (needed := (deepest / (scales * (runs * inwards).sum(axis=1))).max()) > 1:
        scales *= _MARGIN * needed
    by = scales[:, None]
    return _Hardware(views.sources, views.sources + by * runs, by * views.across, by * views.upward)


def _check_pixels(placed: _Hardware, views: Views) -> None:
    """The detector is one rigid panel of rectangles."""
    (rows, columns), across, upward = views.shape, placed.across, placed.upward
    widths, heights = np.linalg.norm(across, axis=1), np.linalg.norm(upward, axis=1)
    shears = np.abs((across * upward).sum(axis=1)) / (widths * heights)
    if shears.max() * max(rows, columns) / 2 > _SLACK:
        angle = np.degrees(np.arccos(shears.max()))
        _refuse(shears.argmax(), f"u and v meet at {angle:.6g}°, and a panel's rows and columns are at right angles")
    changes = np.maximum(columns * np.abs(widths / widths[0] - 1), rows * np.abs(heights / heights[0] - 1))
    if changes.max() / 2 > _SLACK:
        what = "size" if views.parallel else "shape"
        _refuse(changes.argmax(), f"the pixels have another {what} than in view 0, and a scanner keeps its detector")


def _motions(placed: _Hardware) -> Iterator[Motion]:
    """From the plainest to one that always holds the detector still."""
    right, up = unit(placed.across), unit(placed.upward)
    forward = unit(np.cross(up, right))
    level = np.hypot(*forward[:, :2].T).min() > 0.1
    x, y = (forward[:, 1], -forward[:, 0]) if level else right[:, :2].T
    yield (rotation := Rotation(angles_deg=np.degrees(np.unwrap(np.arctan2(y, x))).round(10) + 0.0))

    turned = placed.before(np.asarray(rotation.sequence([]).poses)).centers
    shifts = turned - turned.mean(axis=0)
    shifts[:, np.abs(shifts).max(axis=0) < _SLACK / 10 * np.linalg.norm(placed.across[0])] = 0  # so a helix stays one
    yield Together((rotation, Poses(shifts=shifts)))

    turns = np.stack([right, forward, np.cross(right, forward)], axis=2)
    center = np.einsum("vji,vj->i", turns, placed.centers) / len(turns)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # any of the equivalent turns will do
        angles = transform.Rotation.from_matrix(turns).as_euler("xyz", degrees=True)
    yield Poses(shifts=placed.centers - turns @ center, rotations_deg=angles, dim="view")


def _source(place: Array, panel: Panel, parallel: bool) -> Source:
    """It lights the whole panel."""
    center, across, upward = (part[0] for part in panel.plates)
    frame = frames.looking_along(unit(center - place), panel.up, "The source")
    corners = (center - place + np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)]) @ [across, upward] / 2) @ frame.T
    collimator: Collimator
    if parallel:
        width, height = 2 * _MARGIN * np.abs(corners[:, :2]).max(axis=0)
        collimator = ParallelBeam(width=width, height=height)
    else:
        wide, tall = 2 * np.degrees(np.arctan2(_MARGIN * np.abs(corners[:, :2]), corners[:, 2:])).max(axis=0)
        if max(wide, tall) > _WIDEST_DEG:
            raise DataError(f"The detector needs a beam of {max(wide, tall):.0f}°, and one may have {_WIDEST_DEG:g}°.")
        collimator = RectangularBeam(width_deg=wide, height_deg=tall)
    return Source(
        spectrum=Spectrum.line(REFERENCE_ENERGY),
        position=tuple(place),
        direction=tuple(frame[2]),
        up=panel.up,
        collimator=collimator,
        photons=1e9,
    )


def _refuse(view: Any, cause: str) -> NoReturn:
    raise DataError(f"No scanner has these vectors. In view {view} {cause}.")
