"""Pages of maps: a result with its truth, several results side by side, a dose map, a phantom."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from twin.loading.exhibits import Exhibit
from twin.plots import palettes, unseen, volumes
from twin.plots.curves import truth_of, with_unit
from twin.plots.material_colours import LEGEND
from twin.plots.pictures import display_limit
from twin.plots.volumes import ATOMIC_NUMBER, ELECTRONS
from twin.reconstruct.result import Reconstruction
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom
from twin.viewer.state.looks import Q_AGAINST_X, SIGNED, image_layer, selection_layer, shade_layer, veil_layer
from twin.viewer.state.pages import Axis, Layer, Page, picture_sides, space_axes
from twin.viewer.state.volume import Volume, VolumePage

_KEYS = {"shade": LEGEND, "veil": {unseen.MEANING: unseen.COLOUR}}
_IN_COLOUR = "Hue shows the effective atomic number, and brightness the density. "
_ASSUMED = "This method assumes the atomic number, and does not measure it. "
_PHANTOM_SAMPLES = 2  # along each edge of a voxel; its planes need every slice


class Look(NamedTuple):
    """A map, with what shades it and what veils it."""

    image: xr.DataArray
    density: xr.DataArray | None = None
    unseen: xr.DataArray | None = None


def map_choices(result: Reconstruction) -> list[str]:
    """The most telling one is first. One line of voxels makes a poor picture in space."""
    first = [Q_AGAINST_X] * volumes.is_one_line(result) + [ATOMIC_NUMBER] * volumes.tells_atomic_number(result)
    return list(dict.fromkeys(first + volumes.map_names(result)))


def look(result: Reconstruction, name: str) -> Look:
    image, hidden = picture(result, name), volumes.unseen_in(result, name)
    if hidden is not None and name == Q_AGAINST_X:
        hidden = volumes.over(hidden, image)
    return Look(image, volumes.density_beside(result, name), hidden)


def _true_look(result: Reconstruction, name: str) -> Look | None:
    if (image := true_picture(result, name)) is None:
        return None
    return Look(image, None if volumes.density_beside(result, name) is None else true_picture(result, ELECTRONS))


def result_page(exhibit: Exhibit, name: str) -> Page:
    assert exhibit.result is not None
    result = exhibit.result
    own, truth = look(result, name), _true_look(result, name)
    image, axes = own.image, picture_axes(own.image, result.grid)
    start, top = _first_look([truth, own])
    if image.dtype.kind in "iu":
        main = Layer("labels", name, image.variable, axes, {"opacity": 1.0}, "result", exhibit)
    else:
        main = image_layer(_titled(name, image), image, axes, top, name, role="result", exhibit=exhibit)
    layers, legend = [main], dict(_KEYS)
    if own.density is not None:
        layers.append(shade_layer("brightness from density", own.density, main))
    if own.unseen is not None:
        layers.append(veil_layer(unseen.MEANING, own.unseen, main))
    hint = _about(result, name) + "Click a voxel to plot it."
    if truth is not None:
        layers.append(true := image_layer("truth", truth.image, axes, top, name, role="truth", visible=False))
        if truth.density is not None:
            layers.append(shade_layer("brightness of the truth", truth.density, true))
        reach = true.options["contrast_limits"][1] / 4
        signed = {"colormap": SIGNED, "contrast_limits": (-reach, reach), "visible": False}
        layers.append(Layer("image", "result − truth", volumes.difference(image, truth.image).variable, axes, signed))
        hint += " The eyes in the layer list show the truth, the difference and the materials."
    if result.phantom is not None and name != Q_AGAINST_X:
        layers.append(materials_layer(result.phantom, result.grid))
        legend["materials"] = material_colours(result.phantom)
    page = Page([*layers, selection_layer(axes)], axes, start, linked=True, legend=legend, hint=hint)
    return _with_depth(page, {main: own}, result.grid)


def comparison_page(exhibits: Sequence[Exhibit], name: str) -> Page:
    """Each result that has the map, after the truth. Another object or grid brings its own truth."""
    shown: list[tuple[str, Look, Grid, Exhibit | None]] = []
    objects: set[Any] = set()
    for exhibit in exhibits:
        assert exhibit.result is not None
        own, grid = look(exhibit.result, name), exhibit.result.grid
        steps = tuple(own.image[own.image.dims[0]].values)
        what = exhibit.result.phantom, grid, steps, own.image.attrs.get("energy_keV")
        if what not in objects and (truth := _true_look(exhibit.result, name)) is not None:
            shown.append((f"truth of {exhibit.name}" if objects else "truth", truth, grid, None))
        objects.add(what)
        shown.append((exhibit.name, own, grid, exhibit))
    start, top = _first_look([each[1] for each in shown])
    first, first_grid = shown[0][1].image, shown[0][2]
    first_axes, layers, looks = picture_axes(first, first_grid), [], {}
    shaded, veiled = (
        all(each[1].density is not None for each in shown),
        any(each[1].unseen is not None for each in shown),
    )
    for title, own, grid, owner in shown:  # napari gives each cell the same number of layers
        axes = picture_axes(own.image, grid, like=first_axes)
        energy, role = _at_energy(name, own.image) if len(objects) > 1 else "", "result" if owner else "truth"
        layers.append(main := image_layer(title + energy, own.image, axes, top, name, role=role, exhibit=owner))
        looks[main] = own
        if shaded and own.density is not None:
            layers.append(shade_layer(f"brightness of {title}", own.density, main))
        if veiled:
            layers.append(veil_layer(f"veil on {title}", own.unseen, main))
        layers.append(selection_layer(first_axes, f"region on {title}"))
    hint = _IN_COLOUR if shaded else f"{_titled(name, first)}, on one colour scale. "
    hint += "Click a voxel to plot it in every result."
    page = Page(layers, first_axes, start, per_cell=len(layers) // len(shown), linked=True, legend=_KEYS, hint=hint)
    return _with_depth(page, looks, first_grid)


def dose_page(exhibit: Exhibit, name: str) -> Page:
    assert exhibit.scan is not None and exhibit.scan.transport is not None
    transport = exhibit.scan.transport
    assert transport.dose_grid is not None
    dose = dose_layer(transport.dose[name], transport.dose_grid, name)
    layers = [dose, materials_layer(transport.phantom, transport.dose_grid)]
    start = {"z": len(dose.axes[0].values) // 2}
    hint = "Summed over the whole scan. Dose is kerma."
    return Page(layers, dose.axes, start, legend={"materials": material_colours(transport.phantom)}, hint=hint)


def phantom_page(exhibit: Exhibit, name: str) -> Page:
    assert exhibit.phantom is not None
    grid = volumes.grid_round(exhibit.phantom)
    truth, axes = volumes.Truth(exhibit.phantom, grid, _PHANTOM_SAMPLES), space_axes(grid)
    own = Look(truth.map(name), truth.map(ELECTRONS) if name == ATOMIC_NUMBER else None)
    start, top = _first_look([own])
    layers = [main := image_layer(_titled(name, own.image), own.image, axes, top, name)]
    if own.density is not None:
        layers.append(shade_layer("brightness from density", own.density, main))
    layers.append(materials_layer(exhibit.phantom, grid))
    legend = _KEYS | {"materials": material_colours(exhibit.phantom)}
    page = Page(layers, axes, start, legend=legend, hint=_IN_COLOUR * (name == ATOMIC_NUMBER))
    return _with_depth(page, {main: own}, grid)


def _with_depth(page: Page, looks: dict[Layer, Look], grid: Grid) -> Page:
    """A single volume opens in 3-D and in three planes. A thin map in colour gets objects too, if 3-D is asked for."""
    (main, first), deep = next(iter(looks.items())), volumes.is_volume(grid)
    if not (deep or first.density is not None):
        return page
    cut = deep and len(looks) == 1
    fields: dict[str, Any] = attrs.asdict(page, recurse=False) | {"solid": cut and main.kind == "image"}
    fields["hint"] += " The button under the layer list turns from 3-D to a slice." * fields["solid"]
    return VolumePage(**fields, volumes=[Volume(layer, *own) for layer, own in looks.items()], cut=cut)


def _about(result: Reconstruction, name: str) -> str:
    if volumes.density_beside(result, name) is None:
        return ""
    return _IN_COLOUR if volumes.tells_atomic_number(result) else _ASSUMED


def picture(result: Reconstruction, name: str) -> xr.DataArray:
    if name == Q_AGAINST_X:
        return volumes.against_q(volumes.volume(result, "scatter"), result)
    return volumes.volume(result, name)


def true_picture(result: Reconstruction, name: str) -> xr.DataArray | None:
    if result.phantom is None:
        return None
    truth = truth_of(result.phantom, result.grid).like("scatter" if name == Q_AGAINST_X else name, result)
    return volumes.against_q(truth, result) if name == Q_AGAINST_X and truth is not None else truth


def picture_axes(image: xr.DataArray, grid: Grid, like: Sequence[Axis] = ()) -> list[Axis]:
    space = [axis for axis in space_axes(grid) if axis.dim in image.dims]
    if (spectral := volumes.spectral_axis(image)) is None:
        return space
    axis = Axis.of(spectral)
    if len(space) > 1:
        return [axis, *space]
    if not like:
        return picture_sides(axis, space[0])
    factor = like[0].step / np.diff(like[0].values).mean()
    stretched = like[0]._replace(values=axis.values, start=axis.start * factor, step=axis.step * factor)
    return [stretched, space[0]._replace(world_unit=like[1].world_unit)]


def dose_layer(dose: xr.DataArray, grid: Grid, name: str, **options: Any) -> Layer:
    values = dose.values[dose.values > 0]
    top = float(np.quantile(values, 0.99)) if values.size else 1.0
    # napari cannot tell limits apart that are as small as a dose in Gy often is.
    power = int(np.clip(np.floor(np.log10(top) / 3), -4, 0)) if name == "dose" else 0
    unit, factor = ["", "m", "µ", "n", "p"][-power] + dose.attrs["units"], 1000.0**-power
    scaled = volumes.with_depth((dose * factor).astype(np.float32), grid)
    return image_layer(f"{name} ({unit})", scaled, space_axes(grid), top * factor, name, colormap="magma", **options)


def material_colours(phantom: Phantom) -> dict[str, str]:
    names = [material.name for material in phantom.materials]
    return {
        name if names.count(name) == 1 else f"{name} #{at + 1}": colour
        for at, (name, colour) in enumerate(zip(names, palettes.for_materials(len(names)), strict=True))
    }


def materials_layer(phantom: Phantom, grid: Grid) -> Layer:
    colours = material_colours(phantom)
    by_number: dict[int | None, str] = dict(enumerate(["transparent", *colours.values()]))
    options = {
        "colormap": by_number | {None: "transparent"},
        "features": {"material": ["none", *colours]},
        "opacity": 0.5,
        "visible": False,
    }
    return Layer(
        "labels", "materials", truth_of(phantom, grid).materials.variable, space_axes(grid), options, "materials"
    )


def _titled(name: str, image: xr.DataArray) -> str:
    return with_unit(name.partition(",")[0].replace("_", " ") + _at_energy(name, image), image)


def _at_energy(name: str, image: xr.DataArray) -> str:
    return f" at {image.attrs['energy_keV']:.3g} keV" if name == "attenuation" and "energy_keV" in image.attrs else ""


def _first_look(looks: Sequence[Look | None]) -> tuple[dict[Any, int], float]:
    """The sliders' places, a voxel inside something, and a white level, from the first map that is not empty there."""
    places = []
    for image, density, _ in filter(None, looks):
        places.append(volumes.telling_slice(image) if "z" in image.dims else {})
        plane = np.nan_to_num(image.isel(places[-1]).values.astype(float), posinf=0)
        if not (plane > 0).any():
            continue
        if "z" not in image.dims:  # peaks fill few cells of a picture against q, and must not all saturate
            return places[0], 0.6 * float(plane.max())
        matter = plane if density is None else np.nan_to_num(density.isel(places[-1]).values)
        y, x = volumes.inside_something(matter, display_limit(matter))
        return places[0] | {"y": y, "x": x}, display_limit(plane)
    return places[0], 1.0
