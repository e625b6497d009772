"""Hardware and phantoms as meshes and line segments, with points as (x, y, z) in mm."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from twin.base.arrays import Array, unit
from twin.hardware.rig import Rig
from twin.plots.drawing import beam_lines, is_bore, surface_points
from twin.scene.grid import Grid
from twin.scene.shapes import Shape

MOST_PIXELS = 20_000  # drawn for one detector
_RAYS = 21
_MOST_SIGHT_LINES = 150
_APERTURE = 0.12  # of the way along a beam, for a collimator that states no distance


class Triangles(NamedTuple):
    vertices: Array
    faces: Array


def joined(meshes: Iterable[Triangles]) -> Triangles:
    parts = list(meshes)
    firsts = np.cumsum([0, *(len(part.vertices) for part in parts)])
    faces = [part.faces + first for part, first in zip(parts, firsts, strict=False)]
    return Triangles(np.concatenate([part.vertices for part in parts]), np.concatenate(faces))


def quadrangles(corners: Array) -> Triangles:
    """From (n, 4, 3)."""
    faces = 4 * np.arange(len(corners))[:, None, None] + np.array([(0, 1, 2), (0, 2, 3)])
    return Triangles(corners.reshape(-1, 3), faces.reshape(-1, 3))


def shape_mesh(shape: Shape) -> Triangles:
    points = surface_points(shape)
    if shape.surface is not None:
        return Triangles(points, shape.surface.faces)
    hull = ConvexHull((points - shape.center) @ shape.rotation / shape.half_size)  # well conditioned even for a foil
    kept, faces = np.unique(hull.simplices, return_inverse=True)
    return Triangles(points[kept], faces.reshape(-1, 3))


def grid_edges(grid: Grid) -> Array:
    """Segments (12, 2, 3)."""
    return grid.corners[[(one, one | bit) for one in range(8) for bit in (1, 2, 4) if not one & bit]]


class Hardware:
    """A rig's parts at any exposure, in the phantom's frame."""

    def __init__(self, rig: Rig) -> None:
        self.rig = rig
        self.drawn = [
            np.arange(0, each.layout.count, 1 + (each.layout.count - 1) // MOST_PIXELS) for each in rig.detectors
        ]
        self._sources = np.array([source.position for source in rig.sources])

    @cached_property
    def size(self) -> float:
        """About how far the scene reaches."""
        return float(np.linalg.norm(np.ptp(np.concatenate([self._sources, self._pixels[0], np.zeros((1, 3))]), axis=0)))

    @cached_property
    def _pixels(self) -> Array:
        """Centres and both edges, as (3, pixels, 3)."""
        parts = [
            np.array(each.layout.pixels)[:, drawn] for each, drawn in zip(self.rig.detectors, self.drawn, strict=True)
        ]
        return np.concatenate(parts, axis=1)

    def _moved(self, exposure: int, points: Array) -> Array:
        return self.rig.to_phantom(exposure, points)

    def sources(self, exposure: int) -> Array:
        return self._moved(exposure, self._sources)

    def firing(self) -> Array:
        """The sources that are on, as (shots, sources that fire together, 3)."""
        places = self.rig.to_phantom(..., self._sources[self.rig.exposures.source])
        return places[self.rig.shots.exposures]

    @cached_property
    def _fixtures(self) -> dict[str, Triangles]:
        groups: dict[str, list[Triangles]] = {}
        for each in self.rig.fixtures:
            groups.setdefault("bores" if is_bore(each) else "fixtures", []).append(shape_mesh(each))
        return {name: joined(meshes) for name, meshes in groups.items()}

    def fixtures(self, exposure: int) -> dict[str, Triangles]:
        """The "fixtures" of matter and the "bores" in them, as far as there are any."""
        return {
            name: mesh._replace(vertices=self._moved(exposure, mesh.vertices)) for name, mesh in self._fixtures.items()
        }

    def with_it(self, exposure: int) -> Array:
        """The exposures by all sources that fire together with this one's."""
        return self.rig.shots.exposures[self.rig.shots.of_exposure[exposure]]

    def pixel_centers(self, exposure: int) -> Array:
        return self._moved(exposure, self._pixels[0])

    def pixel_faces(self, exposure: int) -> Triangles:
        centers, across, upward = self._pixels
        corners = [centers + (a * across + b * upward) / 2 for a, b in ((-1, -1), (1, -1), (1, 1), (-1, 1))]
        return quadrangles(self._moved(exposure, np.stack(corners, axis=1)))

    def _lines(self, exposure: int, corners: Array) -> Array:
        lines = np.stack(beam_lines(self.rig, self.rig.exposures.beam[exposure], corners), axis=1)
        return self._moved(exposure, lines)

    def _outlines(self, exposure: int) -> Array:
        """The rays at both ends of each outer edge of the openings, as (edges, 2 rays, start and end, 3)."""
        openings = self.rig.sources[self.rig.exposures.source[exposure]].collimator.openings()
        edges = np.concatenate([np.stack([each, np.roll(each, -1, axis=0)], axis=1) for each in openings])
        _, which, count = np.unique(edges.sum(axis=1).round(9), axis=0, return_inverse=True, return_counts=True)
        outer = count[which.ravel()] == 1  # an edge that two openings share lies inside the beam
        return self._lines(exposure, (edges[outer] if outer.any() else edges).reshape(-1, 3)).reshape(-1, 2, 2, 3)

    def beam(self, exposure: int) -> Triangles:
        """The sides of the beam."""
        return quadrangles(self._outlines(exposure).reshape(-1, 4, 3)[:, [0, 1, 3, 2]])

    def rays(self, exposure: int) -> Array:
        """Some segments inside the beam, which show even one that is too thin to see."""
        collimator = self.rig.sources[self.rig.exposures.source[exposure]].collimator
        return self._lines(exposure, collimator.spread(_RAYS)[0])

    def collimators(self, exposure: int) -> Array:
        """Segments: the outline of the source's aperture, and the direction of the plates before the pixels."""
        source, outlines = self.rig.sources[self.rig.exposures.source[exposure]], self._outlines(exposure)
        starts, spans = outlines[:, :, 0], outlines[:, :, 1] - outlines[:, :, 0]
        plate = None if source.collimator.parallel else getattr(source.collimator, "distance", None)
        if plate is None:
            segments = [starts + unit(spans) * _APERTURE * np.linalg.norm(spans, axis=-1).min()]
        else:
            forward = (
                self.rig.exposures.poses[exposure, :, :3]
                @ self.rig.exposures.beam_frame[self.rig.exposures.beam[exposure], 2]
            )
            segments = [starts + spans * plate / (spans @ forward)[..., None]]
        for detector in self.rig.detectors:
            if (plates := detector.collimator) is not None:
                depth = next(
                    (
                        getattr(plates, name)
                        for name in ("depth", "distance", "height")
                        if isinstance(getattr(plates, name, None), float)
                    ),
                    self.size / 30,
                )
                some = slice(None, None, 1 + detector.layout.count // _MOST_SIGHT_LINES)
                centers, sight = detector.layout.pixels.centers[some], unit(plates.sight_lines(detector.layout)[some])
                segments.append(self._moved(exposure, np.stack([centers, centers + sight * depth], axis=1)))
        return np.concatenate(segments)

    def pixel_on_line(self, exposure: int, point: Array, direction: Array, within: float) -> tuple[str, int] | None:
        """The detector and pixel nearest to a line of sight, if one is near enough."""
        nearest = []
        for detector in self.rig.detectors:
            offsets = self._moved(exposure, detector.layout.pixels.centers) - point
            misses = np.linalg.norm(np.cross(offsets, unit(direction)), axis=1)
            nearest.append((misses.min(), detector.name, int(misses.argmin())))
        miss, name, pixel = min(nearest)
        return (name, pixel) if miss <= within else None
