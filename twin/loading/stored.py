"""The project's own files."""

from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from twin.base.component import convert
from twin.base.errors import FileError
from twin.data.measurement import Measurement
from twin.data.tallies import Transport
from twin.engines.engine import Engine
from twin.formats import descriptions, native
from twin.formats.lazy import stays_in_file
from twin.models.coherent.list_mode import ListMode
from twin.reconstruct.result import Reconstruction
from twin.scanner import Scanner
from twin.scene.factored_maps import with_product
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom


def from_toml(path: Path) -> Scanner | Phantom:
    table = descriptions.read_toml(path)
    top = {key.casefold(): value for key, value in table.items()}
    if top.keys() & {"phantom", "scanners", "task"}:
        raise FileError(f"{str(path)!r} describes a study. Run it with `twin sweep`, or open it with Study.read.")
    for source in top["sources"] if isinstance(top.get("sources"), list) else []:
        if isinstance(source, dict):  # a spectrum's file is found beside this one
            source |= {
                k: str(path.parent / v) for k, v in source.items() if k.casefold() == "spectrum" and isinstance(v, str)
            }
    return convert(table, Phantom if "shapes" in top or str(top.get("type")).casefold() == "phantom" else Scanner)


def from_native(path: Path, lazy: bool = False) -> Any:
    """A list-mode file opens as its scan."""
    with native.reading(path) as file:
        if str(kind := file.attrs["kind"]).startswith("Study"):
            raise FileError(f"{str(path)!r} holds a {kind}. Open a study's results with twin.StudyResults.read.")
        return _from_native(file, lazy)


def _from_native(file: h5py.File, lazy: bool) -> Any:
    def described(name: str, kind: Any) -> Any:
        return convert(native.read_description(file[name]), kind)

    kind = file.attrs["kind"]
    if kind == "Phantom":
        return described("phantom", Phantom)
    if kind == "Scanner":
        return described("scanner", Scanner)
    common = {"scanner": described("scanner", Scanner), "phantom": described("phantom", Phantom | None)}
    if kind == "ListMode":
        return ListMode.read(file.filename).measurement()
    if kind == "Measurement":
        about = native.read_description(file["acquisition"])
        if "transport" in file:
            about["transport"] = Transport.read(file["transport"], common["scanner"], common["phantom"])
        if "scatter_error" in about:
            names = (each.name for each in common["scanner"].detectors)
            about["scatter_error"] = dict(zip(names, about["scatter_error"], strict=True))
        groups = native.members(file["detectors"])
        large = any(stays_in_file(getattr(each.get("counts"), "nbytes", 0)) for each in groups.values())
        arrays = {name: native.read_arrays(group, lazy=large) for name, group in groups.items()}
        counts, air = ({name: each[part] for name, each in arrays.items()} for part in ("counts", "air"))
        return Measurement(
            **common, **about | {"engine": convert(about["engine"], Engine | None)}, counts=counts, air=air
        )
    about = native.read_description(file["reconstruction"])
    about |= {"grid": convert(about["grid"], Grid), "engine": convert(about["engine"], Engine | None)}
    return Reconstruction(**common, **about, maps=_maps(file, lazy), history=native.read_dataset(file["history"]))


def _maps(file: h5py.File, lazy: bool) -> xr.Dataset:
    """`derived` has the place and attributes of a scatter map that was saved as its factors."""
    maps = native.read_dataset(file["maps"], lazy=lazy)
    if "derived" not in file:
        return with_product(maps)
    if (place := native.read_arrays(file["derived"]).get("scatter")) is None:
        return maps
    names = list(maps)
    names.insert(int(place), "scatter")
    scatter = with_product(maps)["scatter"].variable
    scatter.attrs = place.attrs
    whole = {name: scatter if name == "scatter" else maps[name].variable for name in names}
    return xr.Dataset(whole, maps.coords, maps.attrs)
