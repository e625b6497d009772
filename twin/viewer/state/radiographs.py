"""The page of a scan's radiographs, side by side."""

from weakref import WeakKeyDictionary

import xarray as xr

from twin.data.measurement import Measurement
from twin.loading.exhibits import Exhibit
from twin.plots.material_colours import LEGEND
from twin.plots.radiographs import brightness_of, in_colour
from twin.plots.volumes import ATOMIC_NUMBER
from twin.viewer.state.looks import STEPS, image_layer, shade_layer
from twin.viewer.state.pages import Axis, Layer, Page

IN_COLOUR = "in colour"
CHOICES = IN_COLOUR, "transmission", ATOMIC_NUMBER
_SIDES = "across", "along"
_known: WeakKeyDictionary[Measurement, dict[str, xr.Dataset]] = WeakKeyDictionary()


def radiographs_of(scan: Measurement) -> dict[str, xr.Dataset]:
    """They take seconds, so they are kept for as long as the scan is."""
    if scan not in _known:
        _known[scan] = scan.radiographs()
    return _known[scan]


def radiographs_page(exhibit: Exhibit, choice: str) -> Page:
    assert exhibit.scan is not None
    layers, views = [], radiographs_of(exhibit.scan)
    for name, view in views.items():
        title, axes, turned = f"source {name}", [Axis.of(view[dim]) for dim in _SIDES], view.transpose(*_SIDES, ...)
        if choice == IN_COLOUR:
            layers.append(Layer("image", title, in_colour(turned), axes, {"rgb": True}, "radiograph"))
            continue
        layers.append(image_layer(title, turned[choice], axes, 1.0, choice, role="radiograph"))
        if choice == ATOMIC_NUMBER:  # as in colour, with a scale and the value under the mouse
            scale = "transmission", 1.0, brightness_of(STEPS)
            layers.append(shade_layer(f"brightness of {name}", turned["transmission"], layers[-1], scale))
    coloured, per_cell = choice != "transmission", len(layers) // len(views) * (len(views) > 1)
    hint = "Hue shows the effective atomic number, and brightness the transmission." * coloured
    return Page(layers, layers[0].axes, per_cell=per_cell, legend={"": LEGEND} if coloured else {}, hint=hint)
