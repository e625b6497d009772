"""What a region of a result is made of: its profile or attenuation curve, beside the truth and the best matches."""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.base.component import convert
from twin.design.naming import PeakView, name_material
from twin.models.model import model_of
from twin.physics.liquids import SYNTHETIC_NAMES, synthetic
from twin.physics.materials import Material
from twin.plots import unseen
from twin.plots.volumes import BY_ENERGY, ENERGIES, Truth, has_one_shape, map_names, volume
from twin.reconstruct.result import Reconstruction, at_voxels
from twin.scene.factored_maps import is_factored
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom

_MATCHES = 3
_LEAST_SCORE = 0.8  # of a profile's squares, for a match to be called one
_MOST_MISFIT = 0.1  # of an attenuation curve, likewise
_EVERYDAY = (
    "air, cardboard, cotton, paper, ethanol, hdpe, rubber, water, nylon, pmma, polycarbonate, neoprene, pvc, delrin, "
    "sugar, bone, teflon, salt, graphite, glass, aluminium, titanium, steel, copper"
)
Library = Sequence[Material] | None


class Curve(NamedTuple):
    """A single value has one `y`. Its `x` is empty if it belongs to no place on the axis."""

    label: str
    role: Literal["result", "truth", "match"]
    x: Array
    y: Array


class Chart(NamedTuple):
    """Curves on shared axes. Without an `x_label` they are bars. `note` says how far to trust them."""

    title: str
    x_label: str
    y_label: str
    curves: list[Curve]
    note: str = ""
    logarithmic: bool = False


def library_from(names: str) -> Library:
    """Materials from their names, with commas between; None if there are none."""
    words = [word.strip() for word in names.split(",") if word.strip()]
    return [synthetic(word) if word in SYNTHETIC_NAMES else Material(word) for word in words] or None


def region_chart(regions: Mapping[str, tuple[Reconstruction, Array]], library: Library = None) -> Chart:
    """Each result's mean over some voxels, given as flat indices. The truth and the matches are the last one's."""
    result, voxels = list(regions.values())[-1]
    chart = _chart(regions, library)
    if unseen.MAP not in result.maps:
        return chart
    hidden = unseen.veil(at_voxels(volume(result, unseen.MAP), result.grid, voxels))
    where = "here" if hidden.all() else f"in {hidden.sum():,} of these voxels"
    return chart._replace(note=f"The data say little {where}. {chart.note}".strip()) if hidden.any() else chart


def _chart(regions: Mapping[str, tuple[Reconstruction, Array]], library: Library) -> Chart:
    result, voxels = list(regions.values())[-1]
    name = _spectral_map(result)
    curves = [
        _mean(title, "result", volume(each, name), each.grid, own)
        for title, (each, own) in regions.items()
        if name in map_names(each)
    ]
    found, image = curves[-1], volume(result, name)
    if result.phantom is not None and (truth := truth_of(result.phantom, result.grid).like(name, result)) is not None:
        curves.append(
            _mean(
                f"truth: {_contents(truth_of(result.phantom, result.grid), voxels)}",
                "truth",
                truth,
                result.grid,
                voxels,
            )
        )
    title, y_label = _whereabouts(result.grid, voxels), with_unit(name.removesuffix(" by energy"), image)
    if name == "scatter":
        matches, note = _profile_matches(result, found, library)
        return Chart(title, "q (1/Å)", y_label, curves + matches, note)
    if name == BY_ENERGY or (name == "attenuation" and len(found.x)):
        matches, note = _attenuation_matches(result, found, library or _everyday())
        return Chart(title, "energy (keV)", y_label, curves + matches, note, all((c.y > 0).all() for c in curves))
    if name != "density":
        return Chart(title, "", y_label, curves, "This map cannot be compared with a library.")
    nearest = sorted(library or _everyday(), key=lambda material: abs(material.density - found.y[0]))[:_MATCHES]
    curves += [Curve(each.name, "match", found.x, np.array([each.density])) for each in nearest]
    return Chart(title, "", y_label, curves, "This scan gives density alone, which many materials share.")


@lru_cache(maxsize=3)
def truth_of(phantom: Phantom, grid: Grid) -> Truth:
    """One Truth for the layers and the plots, so that each slice is found once."""
    return Truth(phantom, grid)


def with_unit(name: Any, array: xr.DataArray) -> str:
    return f"{name} ({unit})" if (unit := array.attrs.get("units")) else str(name)


def _spectral_map(result: Reconstruction) -> str:
    return next(name for name in ("scatter", BY_ENERGY, result.main) if name in map_names(result))


def _mean(label: str, role: Any, image: xr.DataArray, grid: Grid, voxels: Array) -> Curve:
    values = np.atleast_1d(at_voxels(image, grid, voxels).mean(axis=0, dtype=float))
    x = image[image.dims[0]].values if image.ndim == 4 else np.array(image.attrs.get("energy_keV", ()), ndmin=1)
    return Curve(label, role, x, values)


def _centers(grid: Grid, voxels: Array) -> Array:
    return (
        grid.first_xyz + np.transpose(np.unravel_index(voxels, tuple(grid.counts_xyz[::-1]))[::-1]) * grid.spacing_xyz
    )


def _whereabouts(grid: Grid, voxels: Array) -> str:
    middle = _centers(grid, voxels).mean(axis=0).round(6)[: len(grid.shape)] + 0.0
    place = ", ".join(f"{dim} = {value:.4g}" for dim, value in zip("xyz", middle, strict=False))
    return f"Voxel at {place} mm" if len(voxels) == 1 else f"Mean of {len(voxels):,} voxels\nround {place} mm"


def _contents(truth: Truth, voxels: Array) -> str:
    """The commonest materials by volume. A voxel's centre alone would miss a foil that rules its signal."""
    shares = truth.filling(voxels)
    ranked = [(name, share) for name, share in sorted(shares.items(), key=lambda each: -each[1]) if share >= 0.005]
    if len(ranked) == 1:
        return ranked[0][0]
    return ", ".join([f"{share:.0%} {name}" for name, share in ranked[:3]] + ["…"] * (len(ranked) > 3))


@cache
def _everyday() -> Sequence[Material]:
    return library_from(_EVERYDAY) or ()


def _profile_matches(result: Reconstruction, found: Curve, library: Library) -> tuple[list[Curve], str]:
    q, measured = found.x, np.flatnonzero(found.y)
    if not len(measured) or not np.isfinite(found.y).all():
        return [], "There is no profile here to match."
    model = model_of(result.scanner)
    if library is None:
        own = result.method.get("library")
        library = convert(own, tuple[Material, ...]) if own else model.usual_library()
    # Past the last value that is not zero, the scanner measured nothing.
    profile, peaks = xr.DataArray(found.y, {"q": q}), PeakView(q, q <= q[measured[-1]])
    fits = [
        (peaks.named(found.y, [each]) if model.resolves_peaks else name_material(profile, [each]), each)
        for each in library
    ]
    fits.sort(key=lambda fit: -fit[0].score)
    matches = [
        Curve(
            f"{material.name} × {fit.scale:.2g}, fit {fit.score:.1%}",
            "match",
            q,
            peaks.expected(fit),
        )
        for fit, material in fits[:_MATCHES]
        if fit.scale > 0
    ]
    note = "" if fits[0][0].score >= _LEAST_SCORE else "No material of the library fits well. "
    if is_factored(result.maps):
        note += "A result on spectral bases always resembles its library; result.identify tests a match on the counts."
    return matches, note.strip()


def _attenuation_matches(result: Reconstruction, found: Curve, library: Sequence[Material]) -> tuple[list[Curve], str]:
    if not (found.y > 0).all():
        return [], "The attenuation here is not above zero, so there is nothing to match."
    solids = [material for material in library if material.density > 0]
    misfits = [float(np.sqrt(np.mean((found.y / each.attenuation(found.x) - 1) ** 2))) for each in solids]
    energies = np.linspace(min(ENERGIES[0], found.x[0]), max(ENERGIES[-1], found.x[-1]), 121)
    matches = [
        Curve(f"{solids[at].name}, {misfits[at]:.1%} off", "match", energies, solids[at].attenuation(energies))
        for at in np.argsort(misfits)[:_MATCHES]
    ]
    note = "" if min(misfits, default=np.inf) <= _MOST_MISFIT else "No material of the library fits well. "
    if len(found.x) == 1:
        return matches, note + "One spectrum gives one value, which many materials share."
    if has_one_shape(result):
        return matches, note + "This method assumes the curve's shape, and finds only its height."
    return matches, note + "The curve follows from the photoelectric and Compton maps, and knows no K edge."
