"""All that a reconstructor is told."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from twin.base.arrays import Array, ratio
from twin.base.helping import Plain
from twin.base.promises import public
from twin.hardware.rig import Rig
from twin.models.derived_maps import from_two_effects
from twin.physics.attenuation_basis import TWO_EFFECTS
from twin.physics.materials import Material
from twin.scene import maps as scene_maps
from twin.scene.grid import Grid

Iterates = Iterator[tuple[Array, Mapping[str, float]]]  # what a solver yields: images, and values to record
FAINT = 0.1  # as a line integral, and as a share of the deepest: a drifting flat field leaves less beside an object
GENERAL_METHODS = "cgls, sirt, mlem and tv work on any geometry."  # ends the message of a method that does not


class Photons(NamedTuple):
    """Data that are few photons, in the form of a Poisson likelihood.

    mean[event] = Σ_centres Σ_components gains[centre, event, component] · Σ_voxels spread[centre, voxel] · image
    """

    spread: Any  # sparse (centres, voxels)
    counts: Any  # sparse (readings, bins); each entry is an event
    reading: Array  # of each centre
    gains: Array  # (each centre's events in turn, components)
    totals: Array  # (centres, components): the gains summed over all bins, empty or not
    typical: Array  # (q,): the image of ordinary matter, for the scale of a prior
    on_bases: bool  # whether components are coefficients of bases, and not neighbouring values of q


class Linearised(NamedTuple):
    """The likelihood of each row's readings, near some line integrals of the maps."""

    scores: Array  # (rows, maps): the gradient of its logarithm
    information: Array  # (rows, maps, maps): Fisher's matrix
    weights: Array  # (rows,): the inverse variance of the row's attenuation, from all its channels


class Likelihood(NamedTuple):
    """How transmission readings depend on the line integrals of the maps, through their spectra."""

    linearised: Callable[[Array], Linearised]  # at line integrals (rows, maps)
    steepness: Array  # (rows,): how much the row's `depth` differs from that of the pixels beside it
    water: Array  # (maps,): what the maps read in water
    by_ray: bool  # whether each ray's own channels tell the maps apart


@public(
    "backward data depth energy forward grid labelled labeller main maps mask misfit operator q refined rig",
    "shape shown variance weights zeros",
)
@attrs.frozen(kw_only=True, slots=False, eq=False)
class Problem(metaclass=Plain):
    """Find images with operator @ images ≈ data. There is one column for each map, and all share the operator.

    data, variance: (rows, maps). The variance is that of the noise in each datum.
    mask: (rows,), true for the rows that hold data. The others are zero.
    energy: the energy in keV that an attenuation map belongs to, where known.
    depth: (rows,), the line integral in the most penetrating channel, for transmission data.
    rig: the hardware, only for methods that are tied to a geometry.
    q: if each image has a first axis of momentum transfer, its values.
    labeller, main: how images become named maps, and the one to score, if not simply `maps` and its last.
    refined: for a model that was made linear, the better problem that follows from this one's solution.
    shown: the grid that was asked for, if `grid` has more slices, to hold matter beyond its ends.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> problem = twin.CGLS().problem(scan, scanner.default_grid)
        >>> problem.maps, problem.data.shape, problem.zeros().shape
        (('photoelectric', 'compton'), (768, 2), (256, 2))
    """

    operator: Any
    data: Array
    variance: Array
    mask: Array
    grid: Grid
    maps: tuple[str, ...]
    energy: float | None = None
    depth: Array | None = None
    rig: Rig | None = None
    q: Array | None = None
    labeller: Callable[["Problem", Array], xr.Dataset] | None = None
    main: str | None = None
    refined: Callable[[Array], "Problem"] | None = None
    shown: Grid | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one image."""
        return self.grid.shape if self.q is None else (len(self.q), *self.grid.shape)

    @property
    def unknowns(self) -> int:
        """The length of one image."""
        return int(self.operator.shape[1])

    @property
    def leading(self) -> int:
        """The column of the map that shows all of the object, as that of a contrast agent does not."""
        return self.maps.index(self.main) if self.main in self.maps else len(self.maps) - 1

    @cached_property
    def weights(self) -> Array:
        """The inverse variance, and zero where masked."""
        known = self.mask[:, None] & (self.variance > 0)
        return np.divide(1, self.variance, out=np.zeros_like(self.data), where=known)

    def zeros(self) -> Array:
        """Empty images, as (voxels, maps)."""
        return np.zeros((self.operator.shape[1], len(self.maps)), self.data.dtype)

    def forward(self, images: Array) -> Array:
        return self.operator @ images

    def backward(self, rows: Array) -> Array:
        return self.operator.T @ rows

    def misfit(self, residual: Array) -> float:
        """‖residual‖/‖data‖ over the rows that hold data, averaged over the maps."""
        ratios = column_dots(residual * self.mask[:, None], residual) / np.maximum(self._squared_size, 1e-300)
        return float(np.sqrt(ratios).mean())

    def labelled(self, images: Array) -> xr.Dataset:
        """A solver's images (voxels, maps) as named maps, with those that follow from them."""
        if (shown := self.shown) is not None:
            first = round((shown.first_xyz[2] - self.grid.first_xyz[2]) / shown.spacing_xyz[2])
            images = images[first * shown.size // shown.shape[0] :][: shown.size]
            return attrs.evolve(self, grid=shown, shown=None).labelled(images)
        if self.labeller is not None:
            return self.labeller(self, images)
        if self.q is not None:
            return xr.Dataset({"scatter": scene_maps.scatter(self.grid, self.q, images)})
        named = {name: np.array(column) for name, column in zip(self.maps, images.T, strict=True)}
        if self.maps == TWO_EFFECTS.names:
            return from_two_effects(self.grid, **named)
        return scene_maps.dataset(self.grid, named, self.energy)

    # What a model's own kind of problem may do better. Solvers ask for these, and so need not know the kind.

    def information(self, images: Array) -> Array:
        """For each voxel, about the inverse variance that it would have, were the others known. It has no unit."""
        if self.q is not None:  # with few photons, that goes with how many a voxel gives
            return self.backward(self.mask[:, None].astype(self.data.dtype)).reshape(-1, self.grid.size).sum(axis=0)
        return np.square(self.backward(np.sqrt(self.weights)), dtype=float).sum(axis=1)

    def usual_voxels(self, images: Array) -> Array:
        """How much each counts towards the usual `information`. Empty space is seen far better than any object."""
        return np.maximum(images[:, -1], 0).reshape(-1, self.grid.size).sum(axis=0, dtype=float)

    def blocks(self, rows: int) -> Iterator[Callable[[], tuple[Array, Array]]]:
        """The data and the mask, so many rows at a time. Each block comes from a call, which any thread may make."""
        for at in range(0, len(self.mask), rows):
            yield lambda some=slice(at, at + rows): (self.data[some], self.mask[some])  # type: ignore[misc]

    def check_blocks(self) -> None:
        """Say what is wrong with the data, if that shows only when all `blocks` have been made."""

    def on_bases(self, library: tuple[Material, ...] | None, count: int) -> "Problem":
        """The problem in the coefficients of so many profiles that span a library, if its unknowns are profiles."""
        return self

    def photons(self) -> Photons | None:
        """The data as counted photons, if they are too few for Gaussian noise."""
        return None

    def likelihood(self) -> Likelihood | None:
        """That of the readings themselves, if `data` are only a first estimate of the line integrals."""
        return None

    def laid_back(self, *, normalised: bool) -> Array:
        """Each datum spread over where it came from; with `normalised`, over what a uniform object would give."""
        images, mask = self.backward(self.data), self.mask[:, None]
        return ratio(images, self.backward(mask * self.forward(np.ones_like(images[:, :1])))) if normalised else images

    def for_laying_back(self, *, normalised: bool) -> "Problem":
        """The problem with the `labeller` that suits those images."""
        return self

    @cached_property
    def _squared_size(self) -> Array:
        return column_dots(self.data, self.data)


def column_dots(one: Array, other: Array) -> Array:
    """Dot products of matching columns, in double precision: squares of counts overflow single."""
    return np.array([np.einsum("i,i", a, b, dtype=float) for a, b in zip(one.T, other.T, strict=True)])
