"""A scanner drawn to scale."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from scipy.spatial import ConvexHull, QhullError

from twin.base import frames
from twin.base.arrays import Array, unit
from twin.formats.meshes import open_edges
from twin.hardware.rig import Rig
from twin.plots.lettering import legend_entries, literal
from twin.plots.palettes import for_detectors
from twin.scene._solids import BALL, CUBE
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom
from twin.scene.shapes import Shape, Uniform

_MOST_BEAMS = 60
DENSEST_GAS = 0.01  # g/cm³
_PHANTOM = {"facecolor": to_rgba("0.4", 0.12), "edgecolor": "0.4"}
_FIXTURE = {"facecolor": to_rgba("saddlebrown", 0.3), "edgecolor": "saddlebrown", "zorder": 0.5}
_BORE = _FIXTURE | {"facecolor": to_rgba("white", 0.8), "linestyle": ":"}
_CORNERS = np.array([(x, y, z) for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)], float)


def draw(rig: Rig, grid: Grid | None = None, phantom: Phantom | None = None, figure: Figure | None = None) -> Figure:
    """Two views in the scanner's own frame: along z, and along x."""
    figure = figure or Figure((11, 7.5), layout="constrained")
    front, side = figure.subplots(1, 2, sharey=True, width_ratios=(2, 1))
    for panel, axes in (front, [0, 1]), (side, [2, 1]):
        draw_view(panel, axes, rig, grid, phantom)
    figure.legend(*legend_entries(front), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(getattr(rig, "name", "") or "Scanner", parse_math=False)
    return figure


def draw_view(panel: Axes, axes: list[int], rig: Rig, grid: Grid | None, phantom: Phantom | None) -> None:
    exposures = rig.exposures
    shown = np.unique(np.linspace(0, len(exposures.beam_source) - 1, _MOST_BEAMS).round().astype(int))
    beams = [_outline(beam_points(rig, beam)[:, axes]) for beam in shown]
    panel.add_collection(
        PolyCollection(beams, color="goldenrod", alpha=max(0.3 / len(beams) ** 0.5, 0.12), label="beam")
    )
    positions = np.array([source.position for source in rig.sources])
    panel.plot(*positions[:, axes].T, "*", color="crimson", markersize=12, label="source", zorder=4)
    if (exposures.poses != exposures.poses[0]).any():
        path = frames.moved(exposures.poses[:: 1 + len(exposures.poses) // 1500], positions[0])
        panel.plot(*path[:, axes].T, ".", color="crimson", markersize=1.5, label="source's path round the phantom")
    for index, (detector, colour) in enumerate(zip(rig.detectors, for_detectors(len(rig.detectors)), strict=True)):
        centers, across, upward = (part[:: 1 + len(part) // 4000, axes] for part in detector.layout.pixels)
        strokes = [np.stack([centers - edge / 2, centers + edge / 2], axis=1) for edge in (across, upward)]
        label = literal(f"{detector.name} ({detector.layout.count:,} pixels)") if index < 8 else None
        pixels = LineCollection(list(np.concatenate(strokes)), color=colour, linewidth=3, capstyle="projecting")
        pixels.set(label=label, zorder=3)
        panel.add_collection(pixels)
    if grid is not None:
        box = _outline(grid.corners[:, axes])
        panel.add_collection(PolyCollection([box], facecolor="none", edgecolor="0.3", linestyle="--", label="grid"))
    if phantom is not None:
        _draw_shapes(panel, axes, phantom.shapes, _PHANTOM, "phantom")
    labels = {False: "fixtures", True: "bores in fixtures"}
    for empty, run in groupby(rig.fixtures, is_bore):  # in their order, since a later one replaces what it overlaps
        _draw_shapes(panel, axes, list(run), _BORE if empty else _FIXTURE, labels.pop(empty, None))
    panel.set(xlabel=f"{'xyz'[axes[0]]} (mm)", ylabel=f"{'xyz'[axes[1]]} (mm)")
    panel.autoscale()
    panel.set_aspect("equal", adjustable="datalim")


def is_bore(fixture: Shape) -> bool:
    """Whether it takes matter away, being of a gas or a vacuum."""
    return isinstance(fixture, Uniform) and fixture.material.density < DENSEST_GAS


def _draw_shapes(
    panel: Axes, axes: list[int], shapes: Sequence[Shape], style: dict[str, Any], label: str | None
) -> None:
    if not shapes:
        return
    convex = [_outline(surface_points(shape)[:, axes]) for shape in shapes if shape.surface is None]
    panel.add_collection(PolyCollection(convex, linewidth=0.5, label=label, **style))
    for shape, surface in ((each, each.surface) for each in shapes if each.surface is not None):
        # The triangles that face the viewer cover its shadow, and the edges that only one of them has outline it.
        points = surface_points(shape)[:, axes]
        a, b, c = points[surface.faces].transpose(1, 0, 2)
        front = surface.faces[(b - a)[:, 0] * (c - a)[:, 1] - (b - a)[:, 1] * (c - a)[:, 0] > 1e-12]
        shadow = Path.make_compound_path_from_polys(points[front])
        panel.add_artist(PathPatch(shadow, linewidth=0, **style | {"linestyle": "-"}))
        outline = LineCollection(list(points[open_edges(front)[0]]), linewidth=0.5)
        outline.set(**style | {"facecolor": "none"})
        panel.add_collection(outline)


def beam_points(rig: Rig, beam: int) -> Array:
    """Points whose hull is a beam, as far as the detectors that lie ahead of it."""
    corners = np.concatenate(rig.sources[rig.exposures.beam_source[beam]].collimator.openings())
    return np.concatenate(beam_lines(rig, beam, corners[:: 1 + len(corners) // 400]))


def beam_lines(rig: Rig, beam: int, corners: Array) -> tuple[Array, Array]:
    """The starts and ends of a beam's rays through points like those of `Collimator.openings`."""
    source, frame = rig.sources[rig.exposures.beam_source[beam]], rig.exposures.beam_frame[beam]
    corners = corners @ frame
    starts = source.position + corners * source.collimator.parallel
    headings = np.broadcast_to(frame[2], corners.shape) if source.collimator.parallel else unit(corners)
    pixels = np.concatenate([each.layout.pixels.centers[:: 1 + each.layout.count // 500] for each in rig.detectors])
    offsets = pixels - starts[:, None]
    distances = np.linalg.norm(offsets, axis=2)
    alignment = (offsets * headings[:, None]).sum(axis=2) / distances
    reach = distances[np.arange(len(starts)), alignment.argmax(axis=1)]
    reach = np.where(alignment.max(axis=1) > 0.98, reach, max(1.5 * np.linalg.norm(source.position), distances.max()))
    return starts, starts + headings * reach[:, None]


def surface_points(shape: Shape) -> Array:
    """A mesh's vertices, or points whose hull is the shape."""
    if shape.surface is not None:
        return shape.center + (shape.surface.vertices * shape.half_size) @ shape.rotation.T
    around, polar = np.meshgrid(np.linspace(0, 2 * np.pi, 48, endpoint=False), np.linspace(0, np.pi, 17))
    ring = np.sin(polar) if shape.solid == BALL else np.ones_like(polar)
    rounded = np.stack([ring * np.cos(around), ring * np.sin(around), np.cos(polar)], axis=-1).reshape(-1, 3)
    return shape.center + ((_CORNERS if shape.solid == CUBE else rounded) * shape.half_size) @ shape.rotation.T


def _outline(points: Array) -> Array:
    try:
        return points[ConvexHull(points).vertices]
    except QhullError:  # all on one line
        return points
