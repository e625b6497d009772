"""Maps and their truth in one form, ([q or energy,] z, y, x), computed only where they are looked at."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from twin.base.arrays import Array
from twin.formats.lazy import Key, lazy_variable
from twin.models.model import model_of
from twin.physics.attenuation_basis import TWO_EFFECTS
from twin.physics.materials import Material
from twin.physics.structure import cell_edges
from twin.physics.two_effects import REFERENCE_ENERGY
from twin.plots import unseen
from twin.reconstruct.result import Reconstruction
from twin.scene import maps
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom

SPACE = ("z", "y", "x")
PLANES = {"z": ("y", "x"), "y": ("z", "x"), "x": ("y", "z")}  # by the axis that each cuts: up, and across
BY_ENERGY = "attenuation by energy"
ENERGIES = np.arange(30.0, 151.0, 5.0)  # keV: the range over which the two basis functions are fitted
ATOMIC_NUMBER, ELECTRONS = "effective_atomic_number", "electron_density"
_KEPT_BYTES = 2**26
_LEAST_DEPTH = 4  # voxels along each axis, for there to be something to see in three planes


def map_names(result: Reconstruction) -> list[str]:
    """The maps that are images, the main one first."""
    names = [str(name) for name, image in result.maps.items() if "x" in image.dims and "basis" not in image.dims]
    names.sort(key=lambda name: name != result.main)
    return names + [BY_ENERGY] * ({"photoelectric", "compton"} <= set(names))


def volume(result: Reconstruction, name: str) -> xr.DataArray:
    """One of `map_names`."""
    if name != BY_ENERGY:
        return with_depth(result.maps[name], result.grid)
    parts, functions = (
        [volume(result, each).variable for each in ("photoelectric", "compton")],
        TWO_EFFECTS.functions(ENERGIES),
    )

    def read(key: Key) -> Array:
        return np.tensordot(functions[:, key[0]], [part[key[1:]].values for part in parts], (0, 0))

    energy = xr.DataArray(ENERGIES, dims="energy", attrs={"units": "keV"})
    return _on_grid(result.grid, read, {"units": "1/mm"}, energy)


def density_beside(result: Reconstruction, name: str) -> xr.DataArray | None:
    """What gives a map its brightness, if the map gives only the hue."""
    return volume(result, ELECTRONS) if name == ATOMIC_NUMBER and ELECTRONS in result.maps else None


def unseen_in(result: Reconstruction, name: str) -> xr.DataArray | None:
    """What veils a map. Only the methods that read scatter give it, and older files lack it."""
    return volume(result, unseen.MAP) if unseen.MAP in result.maps and name != unseen.MAP else None


def has_one_shape(result: Reconstruction) -> bool:
    """Whether the photoelectric map is just a multiple of the Compton map."""
    middle = result.grid.counts_xyz[2] // 2
    planes = [volume(result, name)[middle].values.ravel() for name in ("photoelectric", "compton")]
    strengths = np.linalg.svd(np.nan_to_num(np.array(planes, float)), compute_uv=False)
    return bool(strengths[-1] < 1e-6 * strengths[0])


def tells_atomic_number(result: Reconstruction) -> bool:
    """Whether the data gave it, and not an assumption of the method's."""
    return {ATOMIC_NUMBER, ELECTRONS, "photoelectric", "compton"} <= set(result.maps) and not has_one_shape(result)


def is_volume(grid: Grid) -> bool:
    return bool(min(grid.counts_xyz) >= _LEAST_DEPTH)


def with_depth(image: xr.DataArray, grid: Grid) -> xr.DataArray:
    """A slice becomes a volume that is one voxel deep, so that it has its place along z."""
    if "z" in image.dims:
        return image

    def read(key: Key) -> Array:
        part = image.variable[(*key[:-3], *key[-2:])].values
        return np.expand_dims(part, _kept_axes(key[:-3])) if isinstance(key[-3], slice) else part

    return _on_grid(grid, read, image.attrs, spectral_axis(image), image.dtype)


def against_q(image: xr.DataArray, result: Reconstruction) -> xr.DataArray:
    """A volume that is one line of voxels, as (q, x). It ends a little past the last q that the result measured."""
    measured = np.flatnonzero(result.maps["scatter"].values.reshape(image.sizes["q"], -1).any(axis=1))
    return image.isel(z=0, y=0, q=slice(int(1.15 * measured[-1]) + 2 if len(measured) else None))


def over(unseen: xr.DataArray, picture: xr.DataArray) -> xr.DataArray:
    """A map of space on the axes of a flat picture, which may be one line of voxels against q."""
    lacking = {dim: 0 for dim in unseen.dims if dim not in picture.dims}
    return unseen.isel(lacking, drop=True).compute().broadcast_like(picture).transpose(*picture.dims)


def is_one_line(result: Reconstruction) -> bool:
    return "scatter" in result.maps and result.grid.size == result.grid.shape[-1]


def spectral_axis(image: xr.DataArray) -> xr.DataArray | None:
    return None if image.dims[0] in SPACE else image[image.dims[0]]


def difference(image: xr.DataArray, truth: xr.DataArray) -> xr.DataArray:
    def read(key: Key) -> Array:
        return image.variable[key].values - truth.variable[key].values

    return xr.DataArray(lazy_variable(image.dims, image.shape, np.float32, read), image.coords, attrs=image.attrs)


def telling_slice(image: xr.DataArray) -> dict[Any, int]:
    """Where to look first: halfway along z, and at 60 keV or where the scatter is strongest."""
    place: dict[Any, int] = {"z": image.sizes["z"] // 2}
    if (axis := spectral_axis(image)) is None:
        return place
    if axis.dims == ("energy",):
        return place | {"energy": int(np.abs(axis.values - REFERENCE_ENERGY).argmin())}
    stride = 1 + image.isel(place).size // 2**22
    sample = np.nan_to_num(image.isel(place)[::stride].values)
    return place | {axis.dims[0]: stride * int(sample.sum(axis=(1, 2), dtype=float).argmax())}


def inside_something(plane: Array, top: float) -> tuple[int, int]:
    """The voxel that lies deepest in bright matter."""
    bright = np.pad(plane > 0.4 * min(top, plane.max()), [(int(size > 1),) * 2 for size in plane.shape])
    depth = ndimage.distance_transform_edt(bright)[tuple(slice(1, -1) if n > 1 else slice(None) for n in plane.shape)]
    y, x = np.unravel_index(depth.argmax(), plane.shape)
    return int(y), int(x)


class Truth:
    """What a phantom's maps should be on a grid, found one slice at a time."""

    def __init__(self, phantom: Phantom, grid: Grid, samples: int | None = None) -> None:
        """`samples` is as for `Phantom.truth`."""
        self.phantom, self.grid = phantom, grid
        # A picture in colour asks for two maps of each slice.
        self._maps = lru_cache(1)(
            lambda depth, energy: phantom.truth(self._slab(depth), energy=energy, samples=samples)
        )
        slices = max(1, _KEPT_BYTES // (4 * grid.shape[-1] * grid.shape[-2] * max(len(phantom.materials), 1)))
        self._shares = lru_cache(slices)(self._material_shares)

    def like(self, name: str, result: Reconstruction) -> xr.DataArray | None:
        """The truth of one of a result's `map_names`, or None if the phantom does not define it."""
        if name == BY_ENERGY:
            energy = xr.DataArray(ENERGIES, dims="energy", attrs={"units": "keV"})
            return self._mixed(lambda material: material.attenuation(ENERGIES), {"units": "1/mm"}, energy)
        attributes = result.maps[name].attrs
        if name in ("scatter", "strength") and "q" in result.maps.coords:
            edges = cell_edges(result.maps["q"].values)
            if name == "strength":
                return self._mixed(lambda material: material.mean_coherent_profile(edges).sum(), attributes)
            return self._mixed(lambda material: material.mean_coherent_profile(edges), attributes, result.maps["q"])
        if name in maps.UNITS:
            return self.map(name, attributes.get("energy_keV", REFERENCE_ENERGY))
        value = model_of(result.scanner).true_value(name)
        return None if value is None else self._mixed(value, attributes)

    def map(self, name: str, energy: float = REFERENCE_ENERGY) -> xr.DataArray:
        """One of the maps of `Phantom.truth`."""

        @lru_cache(max(1, _KEPT_BYTES // (4 * self.grid.shape[-1] * self.grid.shape[-2])))
        def plane(depth: int) -> Array:
            image = self._maps(depth, energy)[name].values
            return image.reshape(self.grid.shape[-2:]).astype(np.float32)

        attributes = {"units": maps.UNITS[name]} | ({"energy_keV": energy} if name == "attenuation" else {})
        return _on_grid(self.grid, self._by_slice(lambda _, depth, box: plane(depth)[box]), attributes)

    @cached_property
    def materials(self) -> xr.DataArray:
        """At each voxel's centre, the number of its material among the phantom's, from 1; or 0 for none."""

        def plane(_: Key, depth: int, box: Key) -> Array:
            return self.phantom.locate(self._slab(depth).points())[1].reshape(self.grid.shape[-2:])[box]

        return _on_grid(self.grid, self._by_slice(plane), {}, dtype=np.uint16)

    def filling(self, voxels: Array) -> dict[str, float]:
        """The share of these voxels that each material fills. Voxels with their own densities count by mass."""
        found: dict[str, float] = {}
        shares = np.zeros(len(self._listed))
        depths, within = np.divmod(voxels, self.grid.shape[-1] * self.grid.shape[-2])
        for depth in np.unique(depths).tolist():
            shares += self._shares(depth).reshape(-1, len(shares))[within[depths == depth]].sum(axis=0) / len(voxels)
        for material, share in zip(self._listed, shares, strict=True):
            if material.density > 0:
                found[material.name] = found.get(material.name, 0.0) + float(share)
        return found | {"empty": 1 - sum(found.values())}

    def _mixed(
        self, quantity: Callable[[Material], Any], attributes: dict[Any, Any], axis: xr.DataArray | None = None
    ) -> xr.DataArray:
        table = np.array([quantity(material) for material in self._listed], np.float32)

        def plane(spectral: Key, depth: int, box: Key) -> Array:
            return np.tensordot(table[(slice(None), *spectral)], self._shares(depth)[box], (0, -1))

        return _on_grid(self.grid, self._by_slice(plane), attributes, axis)

    @property
    def _listed(self) -> tuple[Material, ...]:
        return self.phantom.materials or (Material("vacuum"),)

    def _material_shares(self, depth: int) -> Array:
        """(y, x, materials): how much of each material, at its own density, a voxel holds."""
        shares = self.phantom.average(self._slab(depth), lambda material: [material == each for each in self._listed])
        return shares.reshape(*self.grid.shape[-2:], -1).astype(np.float32)

    def _slab(self, depth: int) -> Grid:
        grid = self.grid
        if len(grid.shape) == 2:
            return grid
        center = (*grid.center_xyz[:2], grid.axis("z")[depth])
        return Grid(shape=(1, *grid.shape[1:]), spacing=grid.spacing, center=center)

    def _by_slice(self, plane: Callable[[Key, int, Key], Array]) -> Callable[[Key], Array]:
        def read(key: Key) -> Array:
            depths = range(self.grid.counts_xyz[2])[key[-3]]
            if isinstance(depths, int):
                return plane(key[:-3], depths, key[-2:])
            return np.stack([plane(key[:-3], depth, key[-2:]) for depth in depths], _kept_axes(key[:-3]))

        return read


def grid_round(phantom: Phantom, voxels: int = 160) -> Grid:
    """A grid for a phantom that comes without one. It has `voxels` across, and no more along z."""
    low, high = phantom.bounds
    sizes = np.maximum(1.05 * (high - low), 1e-3)
    spacing = np.maximum(sizes[:2].max(), (0, 0, sizes[2])) / voxels
    shape = np.ceil(sizes / spacing - 1e-9).astype(int) | 1
    return Grid(shape=tuple(shape[::-1]), spacing=tuple(spacing[::-1]), center=tuple((low + high) / 2))


def _kept_axes(key: Key) -> int:
    return sum(isinstance(index, slice) for index in key)


def _on_grid(
    grid: Grid,
    read: Callable[[Key], Array],
    attributes: dict[Any, Any],
    spectral: xr.DataArray | None = None,
    dtype: Any = np.float32,
) -> xr.DataArray:
    coords: dict[Any, Any] = {}
    if spectral is not None:
        coords[spectral.dims[0]] = spectral.dims[0], spectral.values, spectral.attrs
    coords |= {dim: (dim, grid.axis(dim), {"units": "mm"}) for dim in SPACE}
    shape = [len(values) for _, values, _ in coords.values()]
    return xr.DataArray(lazy_variable(list(coords), shape, dtype, read), coords, attrs=attributes)
