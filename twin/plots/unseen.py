"""The veil over those parts of a result of which the data say little."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from twin.base.arrays import Array, edges_round

MAP = "unseen"  # from 0 where the data are good, to 1 where they say nothing
LITTLE = 0.5
MEANING, COLOUR, OPACITY = "the data say little", "#86cfd6", 0.5
STYLE: dict[str, Any] = {"facecolor": to_rgba(COLOUR, OPACITY), "edgecolor": COLOUR, "hatch": "///"}


def veil(unseen: Any) -> Array:
    return np.asarray(unseen) >= LITTLE


def draw_veil(panel: Axes, unseen: xr.DataArray | None) -> list[Patch]:
    """Over a picture with the same two axes. Returns the entry for a legend, if anything is veiled."""
    if unseen is None or not (hidden := veil(unseen)).any():
        return []
    up, across = (_edges(unseen[dim].values) for dim in unseen.dims)
    rows, ends = np.nonzero(np.diff(hidden, axis=1, prepend=False, append=False))  # of each run, in pairs
    xs, ys = across[ends.reshape(-1, 2)], np.column_stack([up[rows[::2]], up[rows[::2] + 1]])
    runs = np.stack([xs[:, [0, 1, 1, 0]], ys[:, [0, 0, 1, 1]]], axis=-1)
    panel.add_artist(PathPatch(Path.make_compound_path_from_polys(runs), linewidth=0, **STYLE))
    return [legend_entry()]


def legend_entry() -> Patch:
    return Patch(label=MEANING, **STYLE)


def _edges(centers: Array) -> Array:
    return edges_round(centers) if len(centers) > 1 else centers[0] + np.array([-0.5, 0.5])
