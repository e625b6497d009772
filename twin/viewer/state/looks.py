"""The layers that show one map: the map itself, the shade that gives it brightness, and the veil over it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.formats.lazy import lazy_variable
from twin.loading.exhibits import Exhibit
from twin.plots import material_colours, unseen
from twin.plots.material_colours import MOST_ATOMIC_NUMBER, MOST_ELECTRONS
from twin.plots.volumes import ATOMIC_NUMBER
from twin.viewer.state.pages import Axis, Layer

Q_AGAINST_X = "scatter, q against x"
SIGNED = {"name": "blue-black-red", "colors": ["#9fd8ff", "#1f6fe0", "#000000", "#e03a1f", "#ffd29f"]}
STEPS = np.linspace(0, 1, 241)  # of a colour map
_HUES = material_colours.coloured_by_atomic_number(STEPS * MOST_ATOMIC_NUMBER, 0.5)
_STYLES: dict[str, dict[str, Any]] = {
    "scatter": {"colormap": "inferno"},
    "strength": {"colormap": "inferno"},
    Q_AGAINST_X: {"colormap": "inferno", "gamma": 0.5},  # or only the strongest peaks would show
    "hounsfield": {"contrast_limits": (-1000.0, 1000.0)},
    unseen.MAP: {"contrast_limits": (0.0, 1.0)},
    ATOMIC_NUMBER: {
        "colormap": {"name": "screening", "colors": _HUES, "nan_color": _HUES[0]},
        "contrast_limits": (0.0, MOST_ATOMIC_NUMBER),
    },
}


def image_layer(
    title: str,
    image: xr.DataArray,
    axes: Sequence[Axis],
    top: float,
    name: str,
    *,
    role: str = "",
    exhibit: Exhibit | None = None,
    **options: Any,
) -> Layer:
    # Given limits also keep napari from reading the whole array to find its own.
    usual = {"colormap": "gray", "contrast_limits": (0.0, top), **_STYLES.get(name, {})}
    return Layer("image", title, image.variable, axes, usual | options, role, exhibit)


def shade_layer(title: str, values: xr.DataArray, under: Layer, scale: tuple[str, float, Array] | None = None) -> Layer:
    """It darkens or lightens hues. `scale` has a name, the top value, and the brightness at `STEPS` of it."""
    name, top, brightness = scale or ("density", MOST_ELECTRONS, material_colours.brightness_of(STEPS * MOST_ELECTRONS))
    options = {
        "colormap": {"name": f"shade from {name}", "colors": material_colours.shading(brightness)},
        "contrast_limits": (0.0, top),
        "blending": "translucent_no_depth",
        "visible": under.options.get("visible", True),
    }
    return Layer("image", title, values.variable, under.axes, options, "shade", under.exhibit, under)


def veil_layer(title: str, values: xr.DataArray | None, under: Layer) -> Layer:
    """On the last axes of a layer. Without values it is empty, and only fills its place in a row of pictures."""
    axes = under.axes[-3:]
    data = lazy_variable(
        [axis.dim for axis in axes],
        shape := [len(axis.values) for axis in axes],
        np.uint8,
        lambda key: np.broadcast_to(0, shape)[key] if values is None else unseen.veil(values.variable[key].values),
    )
    options = {
        "colormap": {0: "transparent", 1: unseen.COLOUR, None: "transparent"},
        "features": {"data": ["good", "say little"]},
        "opacity": unseen.OPACITY,
        "blending": "translucent_no_depth",
        "visible": values is not None,
    }
    return Layer("labels", title, data, axes, options, "veil", under.exhibit, None if values is None else under)


def selection_layer(axes: Sequence[Axis], name: str = "region") -> Layer:
    axes = axes[-3:]
    options = {
        "ndim": len(axes),
        "edge_color": "cyan",
        "face_color": "transparent",
        "edge_width": len(axes[-1].values) / 250 if len(axes) == 3 else 0.25,
        "opacity": 1.0,
    }
    return Layer("shapes", name, np.zeros((0, 4, len(axes))), axes, options, "selection")
