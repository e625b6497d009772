"""A phantom in a few planes, coloured by material."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from twin.base.arrays import Array
from twin.base.component import convert
from twin.base.errors import DataError
from twin.physics.materials import Material
from twin.plots.drawing import DENSEST_GAS
from twin.plots.notebook.sections import Plane, Section, section
from twin.plots.notebook.sheet import Sheet, sheet, words
from twin.plots.pictures import display_limit
from twin.scene.phantom import Phantom
from twin.scene.shapes import Voxels

_AXES = {"z": (0, 1, 2), "y": (0, 2, 1), "x": (2, 1, 0)}
_PIXELS = 300  # along each side
_COLOURS = colormaps["tab20"]([1, 2, 4, 6, 8, 10, 12, 16, 18, 0, 3, 5, 7, 9])[:, :3]  # without its greys
_OTHER, _EMPTY = (0.6, 0.6, 0.6), (1.0, 1.0, 1.0)


def phantom_figure(phantom: Phantom, at: Mapping[str, float | None]) -> Sheet:
    if not phantom.shapes:
        raise DataError("This phantom has no shapes, so there is nothing to draw.")
    bounds = np.array([shape.bounds for shape in phantom.shapes])
    low, high = bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)
    places = {dim: convert(at[dim], float) for dim in _AXES if at.get(dim) is not None}
    places = places or {dim: _most_telling(bounds[..., axes[2]]) for dim, axes in _AXES.items()}
    edges = np.linspace(low - 0.02 * (high - low), high + 0.02 * (high - low), _PIXELS + 1).T
    centers = (edges[:, 1:] + edges[:, :-1]) / 2
    planes = [Plane(_AXES[dim], centers[_AXES[dim][0]], centers[_AXES[dim][1]], place) for dim, place in places.items()]
    sections = [section(phantom.shapes, bounds, plane) for plane in planes]

    figure = sheet(9 if len(planes) > 1 else 7.5, 4.4 if len(planes) > 1 else 5.5)
    panels = figure.subplots(1, len(planes), squeeze=False)[0]
    if any(isinstance(shape, Voxels) and shape.density is not None for shape in phantom.shapes):
        top = max(display_limit(each.density) for each in sections)
        for panel, plane, each in zip(panels, planes, sections, strict=True):
            shown = _show(panel, plane, edges, each.density, cmap="gray", vmin=0, vmax=top)
        figure.colorbar(shown, ax=list(panels), label="density (g/cm³)", extend="max", shrink=0.7)
    else:
        colours, key = _key(sections)
        for panel, plane, each in zip(panels, planes, sections, strict=True):
            _show(panel, plane, edges, np.array([*map(colours.get, each.materials), _EMPTY])[each.numbers])
        if key:
            figure.legend(*zip(*key, strict=True), loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    figure.suptitle(words(phantom.name or "Phantom", 60))
    return figure


def _most_telling(spans: Array) -> float:
    """Of the shapes' middles and the whole's, the place that cuts the most shapes; among equals, the most central."""
    middle = (spans[:, 0].min() + spans[:, 1].max()) / 2
    places = np.append(middle, spans.mean(axis=1))
    cut = np.searchsorted(np.sort(spans[:, 0]), places) - np.searchsorted(np.sort(spans[:, 1]), places, "right")
    return float(places[np.lexsort([np.abs(places - middle), -cut])[0]])


def _key(sections: list[Section]) -> tuple[dict[Material, Any], list[tuple[Patch, str]]]:
    """The commonest materials get a colour each, and gases none."""
    areas: Counter[Material] = Counter()
    for each in sections:
        counts = np.bincount(each.numbers.ravel() + 1, minlength=len(each.materials) + 1)[1:]
        areas.update(dict(zip(each.materials, counts.tolist(), strict=True)))
    solids = [material for material, area in areas.most_common() if area and material.density >= DENSEST_GAS]
    named = dict(zip(solids, _COLOURS, strict=False))
    key = [(Patch(color=colour), f"{words(each.name, 26)}, {each.density:.3g} g/cm³") for each, colour in named.items()]
    key += [(Patch(color=_OTHER), f"{len(solids) - len(named)} more")] * (len(solids) > len(named))
    return dict.fromkeys(areas, _EMPTY) | dict.fromkeys(solids, _OTHER) | named, key


def _show(panel: Axes, plane: Plane, edges: Array, image: Array, **style: Any) -> Any:
    across, up, through = plane.axes
    left, right, bottom, top = *edges[across, [0, -1]], *edges[up, [0, -1]]
    aspect: Any = "equal" if 0.1 < (right - left) / (top - bottom) < 10 else "auto"
    panel.set(xlabel=f"{'xyz'[across]} (mm)", ylabel=f"{'xyz'[up]} (mm)")
    panel.set_title(f"{'xyz'[through]} = {round(plane.place, 6) + 0.0:.4g} mm", fontsize="medium")
    return panel.imshow(image, origin="lower", extent=(left, right, bottom, top), aspect=aspect, **style)
