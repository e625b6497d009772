"""The row of the system matrix that belongs to one reading."""

from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import DataError
from twin.loading.exhibits import Exhibit
from twin.models import rows
from twin.scanner import Scanner
from twin.scene.grid import Grid
from twin.viewer.state.looks import SIGNED
from twin.viewer.state.pages import Layer, Page, space_axes
from twin.viewer.state.readings import Reading

_GLOW = {"name": "row", "colors": ["#000000", "#39ff6a"]}


class Row(NamedTuple):
    """`values` is (q, z, y, x), with one q if the unknown has none. `meaning` says what a value is."""

    values: Array
    grid: Grid
    shot: int
    meaning: str
    signed: bool


def matrix_row(exhibit: Exhibit, reading: Reading) -> Row:
    """A direct ray's row if the beam lights the pixel, else the row of the scanner's own model."""
    scanner = exhibit.scanner
    assert scanner is not None
    grid = exhibit.result.grid if exhibit.result else scanner.default_grid
    place, known = _place(scanner, reading), rows.Known(exhibit.phantom, exhibit.scan, exhibit.result)
    operator, index, meaning, signed = scanner.chosen_model.row(scanner, grid, place, known)
    chosen = np.zeros(operator.shape[0], np.float32)
    chosen[index] = 1
    values = (operator.T @ chosen).reshape(-1, *grid.counts_xyz[::-1])
    if not values.any():
        raise DataError("This reading sees no voxel of the grid: its row is zero. Choose another.")
    return Row(
        values,
        grid,
        int(scanner.shots.of_exposure[place.exposure]),
        meaning,
        signed or bool(values.min() < -0.3 * values.max()),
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


def _place(scanner: Scanner, reading: Reading) -> rows.Reading:
    detector, axes = scanner.detector(reading.detector), scanner.reading_axes(reading.detector)
    flat = np.ravel_multi_index([reading.place[dim] for dim in axes], [len(values) for values, _ in axes.values()])
    shape = len(scanner.shots.pattern), detector.layout.count, detector.chain.channel_count
    shot, pixel, channel = map(int, np.unravel_index(flat, shape))
    each = [rows.Reading(detector, int(exposure), pixel, channel) for exposure in scanner.shots.exposures[shot]]
    return next((one for one in each[1:] if rows.is_lit(scanner, one)), each[0])
