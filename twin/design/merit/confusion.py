"""Naming the material of each labelled shape from a reconstruction's maps, and counting the outcomes."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.base.component import convert
from twin.base.errors import DataError
from twin.design.merit.estimate import Estimate
from twin.design.naming import name_material
from twin.design.regions import eroded
from twin.physics.attenuation_basis import TWO_EFFECTS
from twin.physics.materials import Material
from twin.physics.two_effects import REFERENCE_ENERGY
from twin.reconstruct.result import Reconstruction

_WIDTHS = 1e-6, 0.01, 0.02, 0.04, 0.08  # of peaks, as shares of q: the scanner's own is not known here
_PHOTOELECTRIC_SLACK = 5  # that map errs about so many times as much as the Compton map


def confusion(results: Sequence[Reconstruction], library: Sequence[Material | str] | None) -> xr.DataArray:
    regions = [each for result in results for each in _regions(result)]
    if not regions:
        raise DataError("Naming needs a simulated scan with labelled solids that fill a voxel of the grid.")
    present = [material for _, material, _ in regions]
    # A library knows a material's name, and the phantom how densely it is packed.
    listed = present if library is None else convert(list(library), tuple[Material, ...])
    candidates = list(
        dict.fromkeys(own for each in listed for own in [m for m in present if m.name == each.name] or [each])
    )
    if not candidates:
        raise DataError("The library is empty. Give a list of materials or their names.")
    every = list(dict.fromkeys([*present, *candidates]))
    shared = Counter(each.name for each in every)
    names = {each: each.name if shared[each.name] == 1 else f"{each.name}, {each.density:g} g/cm³" for each in every}
    true, named = (list(dict.fromkeys(map(names.get, listed))) for listed in (present, candidates))
    counts = np.zeros((len(true), len(named)), int)
    for result, material, region in regions:
        counts[true.index(names[material]), named.index(names[nearest_material(result, region, candidates)])] += 1
    return xr.DataArray(counts, {"true": true, "named": named}, ("true", "named"))


def accuracy(matrix: xr.DataArray) -> Estimate:
    """The share that is named rightly. Its binomial error allows for a next one being wrong."""
    total, right = int(matrix.sum()), int(matrix.where(matrix.true == matrix.named, 0).sum())
    share = (right + 1) / (total + 2)
    return Estimate(right / total, float(np.sqrt(share * (1 - share) / total)))


def nearest_material(result: Reconstruction, region: Array, candidates: list[Material]) -> Material:
    if result.main == "scatter":
        profile = result.profile(region)
        matches = [name_material(profile, candidates, blur=_blur(profile.q.values, w), least_score=0) for w in _WIDTHS]
        best = max(matches, key=lambda match: match.score)
        namesakes = [each for each in candidates if each.name == best.name]
        return min(namesakes, key=lambda each: abs(each.density - best.scale * best.nearest.density))

    def mean(name: str) -> float:
        return float(result.maps[name].values[region].mean())

    if result.main == "compton":
        found, scales = [mean("photoelectric"), mean("compton")], [_PHOTOELECTRIC_SLACK, 1]
        expected = [TWO_EFFECTS.coefficients(each) for each in candidates]
    else:
        name = "attenuation" if result.main != "density" and "attenuation" in result.maps else result.main
        energy = result.maps[name].attrs.get("energy_keV", REFERENCE_ENERGY)
        found, scales = [mean(name)], [1]
        expected = [
            np.array([each.density if result.main == "density" else each.attenuation(energy)]) for each in candidates
        ]
    gaps = np.subtract(expected, found) / (np.add(expected, np.abs(found)) + 1e-12) / scales
    return candidates[int(np.linalg.norm(gaps, axis=1).argmin())]


def _blur(q: Array, width: float) -> Callable[[Array], Array]:
    spread = np.exp(-0.5 * ((q[:, None] - q) / (width * q + 1e-9)) ** 2)
    return partial(np.matmul, spread / spread.sum(axis=0))


def _regions(result: Reconstruction) -> list[tuple[Reconstruction, Material, Array]]:
    """The inside of each labelled solid. Walls and others that are thinner than three voxels cannot be judged."""
    if result.phantom is None:
        return []
    owner, found = result.phantom.labels(result.grid).values, []
    for index, shape in enumerate(result.phantom.shapes):
        if shape.label and hasattr(shape, "material") and (core := eroded(owner == index, 1)).any():
            found.append((result, shape.material, core))
    return found
