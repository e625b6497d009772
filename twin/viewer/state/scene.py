"""The page of a scanner in 3-D round its phantom, with a slider through the exposures."""

from typing import Any

import attrs
import numpy as np
import xarray as xr
from matplotlib.colors import to_rgba_array

from twin.base.arrays import Array
from twin.base.errors import TwinError
from twin.hardware.rig import Rig
from twin.loading.exhibits import Exhibit
from twin.plots import palettes, volumes
from twin.plots.curves import truth_of
from twin.plots.pictures import display_limit
from twin.plots.traces import coordinate_text
from twin.scene.phantom import Phantom
from twin.scene.shapes import Voxels
from twin.viewer.state import geometry, images
from twin.viewer.state.looks import image_layer
from twin.viewer.state.pages import MILLIMETRES, Axis, Layer, Page, space_axes

_SOURCE, _BEAM, _COLLIMATOR, _GRID = "#ff4d4d", "#ffc933", "#ffffff", "#8a8f98"
_FIXTURES = {"fixtures": "#d9864a", "bores": "#3d6bff"}
EVENT_COLOURS = {
    "emission": "#b39324",
    "compton": "#ff5fd2",
    "coherent": "#3df2e0",
    "fluorescence": "#9dff3d",
    "absorption": "#ff7a29",
}
_MOST_TRACKS = 2000


@attrs.define(eq=False, kw_only=True)
class ScenePage(Page):
    """Only one exposure's hardware is held at a time. All of them would be millions of triangles."""

    hardware: geometry.Hardware

    def exposure(self, shot: int) -> int:
        """The first of those that make a step of the slider. Sources that fire together share one."""
        return int(self.hardware.rig.shots.exposures[shot, 0])

    def moving(self, shot: int) -> dict[str, Any]:
        """The data of each layer that moves, by its name."""
        return _moving(self.hardware, self.exposure(shot))


def scene_page(exhibit: Exhibit, _: str = "") -> ScenePage:
    assert exhibit.scanner is not None
    rig, hardware = exhibit.scanner, geometry.Hardware(exhibit.scanner)
    width, layers = hardware.size / 700, []
    colours = dict(zip((each.name for each in rig.detectors), palettes.for_detectors(len(rig.detectors)), strict=True))
    legend = {"source": _SOURCE, "beam": _BEAM, "collimator": _COLLIMATOR}
    for (name, colour), drawn in zip(colours.items(), hardware.drawn, strict=True):
        thinned = f" (1 pixel in {drawn[1]} is drawn)" if drawn[-1] >= len(drawn) else ""
        legend[f"detector {name}{thinned}"] = colour
    hint = "Drag to turn. Click a detector pixel to see its row of the system matrix."
    if exhibit.phantom is not None and exhibit.phantom.shapes:
        layers += _phantom_layers(exhibit.phantom)
    transport = exhibit.scan.transport if exhibit.scan else None
    if transport is not None and transport.dose_grid is not None:
        glow = {"blending": "additive", "opacity": 0.6, "visible": transport.tracks is None}  # it would hide tracks
        layers.append(images.dose_layer(transport.dose["dose"], transport.dose_grid, "dose", **glow))
    try:
        if not rig.has_only_radiographs:
            layers.append(_lines("grid", geometry.grid_edges(rig.default_grid), _GRID, width))
    except TwinError as error:  # this page is how a user finds such a fault
        hint = f"{error} {hint}"
    data = _moving(hardware, first := first_exposure(rig))
    shades = np.concatenate(  # neighbours differ, so that single pixels can be told apart
        [
            to_rgba_array(colour) * np.where(np.arange(len(drawn))[:, None] % 2, (0.6, 0.6, 0.6, 1), 1)
            for colour, drawn in zip(colours.values(), hardware.drawn, strict=True)
        ]
    )
    layers += [
        _layer(
            "surface",
            "beam",
            data,
            colormap={"name": "beam", "colors": [_BEAM, _BEAM]},
            shading="none",
            opacity=0.12,
            blending="additive",
        ),
        _layer("vectors", "rays", data, **_line_style(_BEAM, width), opacity=0.6),
        _layer("vectors", "collimators", data, **_line_style(_COLLIMATOR, 1.3 * width), opacity=0.7),
        _layer("surface", "detector pixels", data, vertex_colors=shades.repeat(4, axis=0), shading="none"),
        _layer("points", "pixel centres", data, **_dot_style(shades, width, 4)),
        _layer("points", "sources", data, **_dot_style("#b35959", 6 * width, 6)),
    ]
    for name in hardware.fixtures(first):
        glow = {"shading": "none", "opacity": 0.2, "blending": "additive"}  # so that a housing hides nothing
        layers.append(_layer("surface", name, data, colormap={"name": name, "colors": [_FIXTURES[name]] * 2}, **glow))
        legend[name] = _FIXTURES[name]
    if transport is not None and transport.tracks is not None:
        layers += track_layers(transport.tracks, transport.phantom, width)
        legend |= {
            "track from the source" if name == "emission" else name: each for name, each in EVENT_COLOURS.items()
        }
        hint += " A track has the colour of the interaction that began it."
        hint += " Each is forced to collide, as the engine's variance reduction does." * bool(
            exhibit.scan and getattr(exhibit.scan.engine, "variance_reduction", False)
        )
    exposure = exposure_axis(rig)
    places = hardware.firing()
    firing = np.column_stack([np.arange(len(places)).repeat(places.shape[1]), places.reshape(-1, 3)[:, ::-1]])
    axes = [exposure, *MILLIMETRES]
    layers.append(Layer("points", "firing source", firing, axes, _dot_style(_SOURCE, 12 * width, 11)))
    start = {"exposure": int(rig.shots.of_exposure[first])}
    return ScenePage(layers, axes, start, solid=True, legend={"": legend}, hint=hint, hardware=hardware)


def first_exposure(rig: Rig) -> int:
    """The middle of a belt or a sweep, where the beam meets the phantom; the start of a rotation."""
    steps = [
        0 if each.poses is not None and each.unit == "deg" else (len(each.coordinates) - 1) // 2
        for each in rig.exposures.axes.values()
    ]
    return int(np.ravel_multi_index(steps, rig.exposures.shape)) if steps else 0


class _ExposureAxis(Axis):
    def text(self, index: int) -> str:
        return f"exposure {index}: {self.values[index]}"


def exposure_axis(rig: Rig) -> Axis:
    words = np.array([""], object)
    for dim, steps in rig.exposures.axes.items():
        values = [" + ".join(map(str, steps.coordinates))] if steps.together else steps.coordinates
        own = np.array([coordinate_text(dim, value, steps.unit) + "   " for value in values], object)
        words = np.add.outer(words, own).ravel()
    return _ExposureAxis(*Axis.of(xr.DataArray(words, dims="exposure")))


def track_layers(tracks: xr.Dataset, phantom: Phantom, width: float) -> list[Layer]:
    """Each flight in the colour of the event that began it, and a dot at each interaction."""
    kept = np.isin(tracks["history"].values, np.unique(tracks["history"].values)[:_MOST_TRACKS])
    points = np.column_stack([tracks[dim].values[kept] for dim in "xyz"])
    history, event, energy = (tracks[name].values[kept] for name in ("history", "event", "energy"))
    flown = np.flatnonzero(history[1:] == history[:-1])
    segments = np.stack([points[flown], points[flown + 1]], axis=1)
    # A scattered photon that escapes flies to the edge of the world, and all those lines would hide the rest.
    leaving = (event[flown + 1] == "escape") & (event[flown] != "emission")
    spans = segments[leaving, 1] - segments[leaving, 0]
    lengths = np.maximum(np.linalg.norm(spans, axis=1, keepdims=True), 1e-9)
    segments[leaving, 1] = segments[leaving, 0] + spans * np.minimum(
        1, np.ptp(phantom.bounds, axis=0)[:2].max() / 2 / lengths
    )
    layers = []
    for name, own, visible in (
        ("tracks from the source", event[flown] == "emission", False),
        ("scattered tracks", event[flown] != "emission", True),
    ):
        if own.any():
            colours = [EVENT_COLOURS[each] for each in event[flown][own]]
            features = {"after": event[flown][own], "keV": energy[flown][own]}
            layers.append(_lines(name, segments[own], colours, 1.1 * width, features=features, visible=visible))
    if (hit := ~np.isin(event, ("emission", "escape"))).any():
        style = _dot_style([EVENT_COLOURS[each] for each in event[hit]], 2 * width, 4)
        features = {"event": event[hit], "keV after": energy[hit]}
        layers.append(Layer("points", "interactions", points[hit, ::-1], MILLIMETRES, style | {"features": features}))
    return layers


def _moving(hardware: geometry.Hardware, exposure: int) -> dict[str, Any]:
    firing = hardware.with_it(exposure)
    return {name: _surface(mesh) for name, mesh in hardware.fixtures(exposure).items()} | {
        "beam": _surface(geometry.joined(map(hardware.beam, firing))),
        "rays": _vectors(np.concatenate([hardware.rays(each) for each in firing])),
        "collimators": _vectors(np.concatenate([hardware.collimators(each) for each in firing])),
        "detector pixels": _surface(hardware.pixel_faces(exposure)),
        "pixel centres": hardware.pixel_centers(exposure)[:, ::-1],
        "sources": hardware.sources(exposure)[:, ::-1],
    }


def _phantom_layers(phantom: Phantom) -> list[Layer]:
    """Every shape glows faintly, so that inner ones show through. Voxels are drawn as a volume."""
    by_material = dict(zip(phantom.materials, images.material_colours(phantom).values(), strict=True))
    meshes = [geometry.shape_mesh(shape) for shape in phantom.shapes]
    colours = to_rgba_array([by_material.get(getattr(shape, "material", None), _GRID) for shape in phantom.shapes])  # type: ignore[arg-type]
    options = {
        "vertex_colors": colours.repeat([len(mesh.vertices) for mesh in meshes], axis=0),
        "shading": "none",
        "blending": "additive",
        "opacity": 0.22,
    }
    layers = [Layer("surface", "phantom", _surface(geometry.joined(meshes)), MILLIMETRES, options)]
    if any(isinstance(shape, Voxels) for shape in phantom.shapes):
        grid = volumes.grid_round(phantom, 64)
        density = truth_of(phantom, grid).map("density").compute()
        top = display_limit(density.values)
        layers.append(image_layer("density (g/cm³)", density, space_axes(grid), top, "density", blending="additive"))
    return layers


def _layer(kind: str, name: str, data: dict[str, Any], **options: Any) -> Layer:
    return Layer(kind, name, data[name], MILLIMETRES, options, "hardware")


def _lines(name: str, segments: Array, colour: Any, width: float, **options: Any) -> Layer:
    return Layer("vectors", name, _vectors(segments), MILLIMETRES, _line_style(colour, width) | options)


def _line_style(colour: Any, width: float) -> dict[str, Any]:
    return {"edge_color": colour, "edge_width": width, "vector_style": "line"}


def _dot_style(colour: Any, size: float, least_on_screen: int) -> dict[str, Any]:
    return {
        "face_color": colour,
        "border_color": colour,  # napari gives a dot that is kept from shrinking a border in any case
        "border_width": 0,
        "size": size,
        "canvas_size_limits": (least_on_screen, 10_000),
        "antialiasing": 0,
    }


def _surface(mesh: geometry.Triangles) -> tuple[Array, Array]:
    return mesh.vertices[:, ::-1], mesh.faces


def _vectors(segments: Array) -> Array:
    return np.stack([segments[:, 0], segments[:, 1] - segments[:, 0]], axis=1)[..., ::-1]
