"""Drawing what a twin leaves unexplained of a scan."""

from collections.abc import Mapping
from os import PathLike

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from twin.plots.lettering import literal
from twin.plots.pictures import save_figure


def residuals(stages: Mapping[str, Mapping[str, xr.DataArray]]) -> Figure:
    """A row for each detector and a column for each stage. The two longest axes are shown, and the others averaged."""
    names = list(next(iter(stages.values())))
    figure = Figure((5.5 * len(stages) + 1, 3.6 * len(names)), layout="constrained")
    for name, row in zip(names, figure.subplots(len(names), len(stages), squeeze=False, sharey="row"), strict=True):
        shown = {title: _reduced(each[name]) for title, each in stages.items()}
        top = float(np.nanquantile(np.abs(np.nan_to_num(next(iter(shown.values())))), 0.995)) or 1.0
        for (title, values), panel in zip(shown.items(), row, strict=True):
            unit = literal(stages[title][name].attrs["units"])
            if values.ndim == 2:
                mesh = values.plot.pcolormesh(ax=panel, vmin=-top, vmax=top, cmap="RdBu_r", add_colorbar=False)
                panel.set(xlabel=literal(panel.get_xlabel()), ylabel=literal(panel.get_ylabel()))
            else:
                panel.plot(np.ravel(values), ".-")
                panel.set(xlabel="reading", ylabel=unit)
            panel.set_title(f"{title}: {name}", parse_math=False)
            panel.label_outer()
        if values.ndim == 2:
            figure.colorbar(mesh, ax=row, label=f"measured less modelled, {unit}", extend="both")
    return figure


def _reduced(values: xr.DataArray) -> xr.DataArray:
    kept = sorted((dim for dim in values.dims if values.sizes[dim] > 1), key=lambda dim: -values.sizes[dim])[:2]
    mean = values.mean([dim for dim in values.dims if dim not in kept])
    return mean.drop_vars(
        [dim for dim in kept if mean[dim].dtype.kind not in "iuf" or not mean.indexes[dim].is_monotonic_increasing]
    )


def save_residuals(stages: Mapping[str, Mapping[str, xr.DataArray]], path: str | PathLike[str]) -> None:
    save_figure(residuals(stages), path)
