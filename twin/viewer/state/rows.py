"""The row of the system matrix that belongs to one reading."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import DataError
from twin.hardware.detectors.detector import Detector
from twin.loading.exhibits import Exhibit
from twin.models.coherent.model import CoherentScatter
from twin.models.compton.model import ComptonScatter
from twin.models.model import Model, Transmission
from twin.operators.operator import Operator
from twin.photons.lighting import light
from twin.photons.rays import direct_rays
from twin.scanner import Scanner
from twin.scene.grid import Grid
from twin.viewer.state.images import SIGNED
from twin.viewer.state.pages import Layer, Page, space_axes
from twin.viewer.state.readings import Reading

_GLOW = {"name": "row", "colors": ["#000000", "#39ff6a"]}


class Row(NamedTuple):
    """`values` is (q, z, y, x), with one q if the unknown has none. `meaning` says what a value is."""

    values: Array
    grid: Grid
    exposure: int
    meaning: str
    signed: bool


class _Place(NamedTuple):
    detector: Detector
    exposure: int
    pixel: int
    channel: int


def matrix_row(exhibit: Exhibit, reading: Reading) -> Row:
    """A direct ray's row if the beam lights the pixel, else the row of the scanner's own model."""
    scanner = exhibit.scanner
    assert scanner is not None
    grid = exhibit.result.grid if exhibit.result else scanner.default_grid
    model, place = scanner.chosen_model, _place(scanner, reading)
    lit = place.pixel in light(scanner, scanner.exposures.beam[place.exposure], place.detector).pixels
    general = isinstance(model, Transmission | ComptonScatter | CoherentScatter)
    if isinstance(model, Transmission) or (lit and (general or not model.reads_scatter(place.detector))):
        if not lit:
            raise DataError("The beam does not reach this pixel, so the system matrix has no entry for it.")
        operator, index = _operator(scanner, Transmission(), grid, None), _ray(scanner, place)
        meaning = "The ray's path in each voxel, in mm."
    elif isinstance(model, ComptonScatter):
        at = exhibit.phantom or (exhibit.result if exhibit.result and "compton" in exhibit.result.maps else None)
        index, merged = _broken_ray(scanner, model, place)
        operator = _operator(scanner, model, grid, at)
        meaning = (
            "The change of the counts for each g/cm³ of water added to a voxel: red where it scatters more, blue where "
            "it only shades." + f" The model sums {merged} energy bins into this row." * (merged > 1)
        )
    elif isinstance(model, CoherentScatter):
        operator = _operator(scanner, model, grid, exhibit.phantom or exhibit.scan)
        index, meaning = _scatter_center(operator, place), "Counts in this reading's bin of q, for each 1/(mm sr)."
    else:
        operator = _operator(scanner, model, grid, exhibit.phantom)
        index, meaning = _in_reading_order(scanner, operator, place), "The weight of each voxel in this reading."
    chosen = np.zeros(operator.shape[0], np.float32)
    chosen[index] = 1
    values = (operator.T @ chosen).reshape(-1, *grid.counts_xyz[::-1])
    if not values.any():
        raise DataError("This reading sees no voxel of the grid: its row is zero. Choose another.")
    return Row(
        values,
        grid,
        place.exposure,
        meaning,
        bool(values.min() < -0.3 * values.max()) or (isinstance(model, ComptonScatter) and not lit),
    )


def row_layer(row: Row, page: Page) -> tuple[Layer, dict[str, int]]:
    """The row on a page's axes, and the index of its largest entry. A page without q gets the sum over q."""
    name, values, axes = "matrix row", row.values, space_axes(row.grid)
    if len(values) > 1 and page.dims[0] == "q" and len(page.axes[0].values) <= len(values):
        values = values[: len(page.axes[0].values)]
        axes = list(page.axes)
    else:
        name, values = name + ", summed over q" * (len(values) > 1), values.sum(axis=0)
    values = values.reshape([len(axis.values) for axis in axes])
    sizes = np.abs(values)
    top = float(np.quantile(sizes[sizes >= 1e-3 * sizes.max()], 0.98)) or 1.0
    options = {
        "colormap": SIGNED if row.signed else _GLOW,
        "contrast_limits": (-top if row.signed else 0.0, top),
        "blending": "additive",
    }
    peak = np.unravel_index(sizes.argmax(), sizes.shape)
    return Layer("image", name, values, axes, options, "row"), {
        axis.dim: int(at) for axis, at in zip(axes, peak, strict=True)
    }


@lru_cache(maxsize=2)
def _operator(scanner: Scanner, model: Model, grid: Grid, at: Any) -> Operator:
    return model.system_matrix(scanner, grid, at)


def _place(scanner: Scanner, reading: Reading) -> _Place:
    detector, axes = scanner.detector(reading.detector), scanner.reading_axes(reading.detector)
    flat = np.ravel_multi_index([reading.place[dim] for dim in axes], [len(values) for values, _ in axes.values()])
    shape = len(scanner.exposures.beam), detector.layout.count, detector.chain.channel_count
    return _Place(detector, *map(int, np.unravel_index(flat, shape)))


def _ray(scanner: Scanner, place: _Place) -> int:
    station = next(
        each
        for each in direct_rays(scanner)[1]
        if each.detector.name == place.detector.name and place.exposure in each.exposures
    )
    view = np.argwhere(station.exposures == place.exposure)[0, 0]
    return int(station.rows.start + view * place.detector.layout.count + place.pixel)


def _broken_ray(scanner: Scanner, model: ComptonScatter, place: _Place) -> tuple[int, int]:
    """The row, and the number of channels that share it."""
    first = 0
    for detector in scanner.detectors:
        groups = model._channels(scanner, detector)
        if detector.name == place.detector.name:
            break
        first += len(scanner.exposures.beam) * detector.layout.count * groups.shape[1]
    if not groups[place.channel].any():
        raise DataError("This energy bin lies below the model's lowest_energy, so it has no row. Choose a higher one.")
    group = int(groups[place.channel].argmax())
    row = first + (place.exposure * detector.layout.count + place.pixel) * groups.shape[1] + group
    return row, int(groups[:, group].sum())


def _scatter_center(operator: Any, place: _Place) -> int:
    for at, sight in enumerate(operator.centers.sights):
        if (sight.detector, sight.pixel) == (place.detector.name, place.pixel) and place.exposure in sight.exposures:
            if (q_bin := operator.responses[at].bin_of_channel[place.channel]) < 0:
                raise DataError("This energy falls outside the model's q_range, so it has no row. Choose another.")
            reading = operator.centers.first_reading[at] + np.flatnonzero(sight.exposures == place.exposure)[0]
            return int(reading * operator.bins + q_bin)
    raise DataError("This pixel sees no part of this beam, so the system matrix has no row for it. Choose another.")


def _in_reading_order(scanner: Scanner, operator: Operator, place: _Place) -> int:
    """Any other model has a row for each reading of all detectors, or of those whose scatter it reads."""
    shapes = {
        each.name: (len(scanner.exposures.beam), each.layout.count, each.chain.channel_count)
        for each in scanner.detectors
    }
    read = [each.name for each in scanner.detectors if scanner.chosen_model.reads_scatter(each)]
    for names in list(shapes), read:
        sizes = [math.prod(shapes[name]) for name in names]
        if sum(sizes) == operator.shape[0] and place.detector.name in names:
            before = sum(sizes[: names.index(place.detector.name)])
            return before + int(np.ravel_multi_index(place[1:], shapes[place.detector.name]))
    raise DataError(
        f"The {type(scanner.chosen_model).__name__} model has no row for each reading of detector "
        f"{place.detector.name!r}, so none can be shown."
    )
