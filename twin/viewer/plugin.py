"""What napari's manifest names: the reader and the samples."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import napari
from qtpy.QtCore import QTimer

from twin.base import plugins
from twin.design.studies.exhibits import opened
from twin.formats import descriptions, native, tomography
from twin.loading import samples
from twin.loading.exhibits import Exhibit
from twin.viewer.state import catalogue
from twin.viewer.state.pages import Page
from twin.viewer.workbench import Workbench, workbench_of

LayerData = list[tuple[Any, dict[str, Any], str]]
_MARK = "scanner-twin"  # in a layer's metadata


def reader_for(path: str | list[str]) -> Callable[[str | list[str]], LayerData] | None:
    """Other programs' HDF5 and TOML files are left to other readers."""
    return read if all(map(_is_ours, [path] if isinstance(path, str) else path)) else None


def read(path: str | list[str]) -> LayerData:
    exhibits, studies = opened(map(Path, [path] if isinstance(path, str) else path))
    layers: list[Any] = _layers(exhibits) if exhibits else [(None,)]  # napari's word for a file that adds no layer
    if studies and (viewer := napari.current_viewer()) is not None:
        QTimer.singleShot(0, lambda: workbench_of(viewer).open_studies(studies))
    return layers


def _is_ours(path: str) -> bool:
    try:
        if Path(path).suffix.casefold() == ".toml":
            return bool({"sources", "detectors", "shapes"} & set(map(str.casefold, descriptions.read_toml(path))))
        if path.casefold().endswith((".twin.h5", ".mat", ".xtekct")):  # even if damaged, so that the user hears why
            return True
        with h5py.File(path, "r") as file:
            return native.is_native(file) or tomography.holds_a_scan(file)
    except (OSError, ValueError):
        return False


def __getattr__(name: str) -> Callable[[], LayerData]:
    """A manifest offers the sample of any installed preset as `twin.viewer.plugin:NAME`."""
    if name not in plugins.available("scanner"):
        raise AttributeError(f"There is no scanner {name!r}, and so no sample of that name.")
    return partial(_sample, name)


def _sample(name: str) -> LayerData:
    return _layers([samples.run(name)])


def _layers(exhibits: list[Exhibit]) -> LayerData:
    """The first page. A reader is not told its viewer, so the workbench takes the layers over once they are in one."""
    view = catalogue.views_of(exhibits[0])[0]
    page, mark = view.page(view.variants[0]), object()
    if (viewer := napari.current_viewer()) is not None:
        for widget in viewer.window.dock_widgets.values():
            if isinstance(widget, Workbench):
                widget.stage.clear()  # its page may have other axes
        QTimer.singleShot(0, partial(_adopt, viewer, exhibits, page, mark))
    tuples = [layer.as_tuple() for layer in page.layers]
    return [(data, options | {"metadata": {_MARK: mark}}, kind) for data, options, kind in tuples]


def _adopt(viewer: Any, exhibits: list[Exhibit], page: Page, mark: object) -> None:
    if len(made := [layer for layer in viewer.layers if layer.metadata.get(_MARK) is mark]) == len(page.layers):
        workbench_of(viewer).open(exhibits, page, made)
