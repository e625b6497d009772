"""Single Compton scatter from images of attenuation coefficients: a nonlinear map, and its derivative."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from twin.base.arrays import Array, real_array
from twin.base.errors import DataError, SettingError
from twin.base.kernels import in_parallel
from twin.base.limits import require_memory
from twin.base.promises import public
from twin.hardware.rig import Rig
from twin.operators import _broken_rays
from twin.operators._broken_rays import BLOCK, WIDTH, BrokenRays, Entries, Pieces, Views
from twin.operators.illumination import Illumination, illumination
from twin.operators.operator import Operator
from twin.operators.scatter_sites import Sites, distinct_poses, parts_of
from twin.operators.scatter_spectra import SpectralRules, spectral_rules
from twin.operators.site_paths import SitePaths
from twin.physics.attenuation_basis import TWO_EFFECTS, AttenuationBasis
from twin.scene.grid import Grid


@public("forward linearised")
class ComptonMap:
    """Expected counts of single scatter, from images (voxels, functions) of a basis's coefficients.

        counts[exposure, pixel, channel] = Σ_voxels fluence · n_e · Ω · Σ_E w(E, θ, channel) · e^(−in(E) − out(E′))

    The paths in and out depend on the voxel and the source or pixel, but not on the beam, so each is found once. The
    sum over the spectrum is a Gauss rule of a few nodes for each angle and channel. Rows run over detectors,
    exposures, pixels and channels, in that order. Sources that fire together share their rows.

    channels: for each detector, a matrix (its channels, ours) that sums them; by default they are kept.
    support: the voxels that may hold matter, which saves time if they are few.
    basis: by default the photoelectric and Compton functions, in that order.
    """

    def __init__(
        self,
        rig: Rig,
        grid: Grid,
        channels: Mapping[str, Array] | None = None,
        *,
        support: Array | None = None,
        coherent: bool = True,
        doppler: bool = True,
        basis: AttenuationBasis = TWO_EFFECTS,
    ) -> None:
        self.rig, self.grid, self.basis, self.coherent, self.doppler = rig, grid, basis, coherent, doppler
        self.channels = channels or {each.name: np.eye(each.chain.channel_count) for each in rig.detectors}
        self.shapes = {
            each.name: (len(rig.shots.pattern), each.layout.count, self.channels[each.name].shape[1])
            for each in rig.detectors
        }
        self.rows = sum(int(np.prod(shape)) for shape in self.shapes.values())
        self._parts, poses = [parts_of(detector, grid) for detector in rig.detectors], distinct_poses(rig)
        self._require_room(len(poses.first_exposure))

        self.light = illumination(rig, grid, basis)
        sites = Sites(rig, self._parts, poses, self.light.origins)
        self._entry_view, entries, shaded = _entries(self.light, sites.view_of_exposure, support)
        entries = entries._replace(exposure=rig.shots.of_exposure[entries.exposure].astype(np.int32))
        if not len(entries.voxel):
            raise SettingError(f"No beam crosses {grid}. Check its center, and that its spacing is in mm.")
        directions, self._fixed_paths, solid_angles = sites.sight(grid, basis)
        if not solid_angles.any():
            raise SettingError("No pixel sees the grid. Check that the detectors face it, and their collimators.")

        self._paths = SitePaths(sites.places, grid)
        self._fixed_paths[self._entry_view, entries.voxel] += shaded
        rules = spectral_rules(rig, self.channels, basis, coherent=coherent, doppler=doppler)
        rays = self._broken_rays(sites, entries, rules)
        in_parallel(_broken_rays.tabulate, len(rays.pieces.sites), rays, directions, solid_angles)
        self._nodes, self._rays_by_type = rules.nodes, {np.dtype(np.float64): rays}

    def _require_room(self, poses: int) -> None:
        pairs = poses * (sum(len(each.pixel) for each in self._parts) + len(self.rig.sources)) * self.grid.size
        each = (36.0 if len(self.grid.shape) == 2 else 100.0) * len(self.basis)
        require_memory(each * pairs, "The scatter model", "Use a coarser grid, or group the pixels.")

    def _broken_rays(self, sites: Sites, entries: Entries, rules: SpectralRules) -> BrokenRays:
        """The kernels' tables, with `angles` and `seen` still empty."""
        first_view = np.searchsorted(sites.pose_of_view, np.arange(sites.poses + 1))
        blocks = np.arange(0, sites.per_pose, BLOCK)
        pairs = len(blocks), len(entries.voxel), min(sites.per_pose, BLOCK)
        return BrokenRays(
            pieces=Pieces(
                first_view=np.repeat(first_view[:-1], len(blocks)),
                stop_view=np.repeat(first_view[1:], len(blocks)),
                first_site=np.tile(blocks, sites.poses),
                sites=np.tile(np.minimum(sites.per_pose - blocks, BLOCK), sites.poses),
            ),
            views=Views(
                first_entry=np.searchsorted(self._entry_view, np.arange(sites.views + 1)),
                source=sites.source_of_view,
                first_detector_site=sites.views + sites.pose_of_view * sites.per_pose,
            ),
            entries=entries,
            angles=np.zeros(pairs, np.uint16),
            seen=np.zeros(pairs, np.float32),
            table_of=np.repeat(rules.table_of, [len(each.pixel) for each in self._parts], axis=1),
            tables=rules.tables.ravel(),
            groups=rules.tables.shape[2],
        )

    def forward(self, images: Any) -> Array:
        return self.linearised(images).counts()

    def linearised(self, images: Any) -> "Linearised":
        """The map near these images."""
        images = real_array(images, "The images")
        if images.size != len(self.basis) * self.grid.size or images.shape[-1] != len(self.basis):
            raise DataError(
                f"The images must have the shape ({self.grid.size}, {len(self.basis)}), "
                f"{' then '.join(self.basis.names).replace('compton', 'Compton')}, not {images.shape}."
            )
        return Linearised(self, images.reshape(-1, len(self.basis)))

    def by_detector(self, rows: Array) -> dict[str, Array]:
        """Views of a vector of rows, as (exposures, pixels, channels)."""
        ends = np.cumsum([np.prod(shape) for shape in self.shapes.values()])
        return {
            name: part.reshape(shape)
            for (name, shape), part in zip(self.shapes.items(), np.split(rows, ends[:-1]), strict=True)
        }

    def _rays(self, dtype: np.dtype) -> BrokenRays:
        if dtype not in self._rays_by_type:
            exact = self._rays_by_type[np.dtype(np.float64)]
            entries = exact.entries._replace(fluence=exact.entries.fluence.astype(dtype))
            self._rays_by_type[dtype] = exact._replace(tables=exact.tables.astype(dtype), entries=entries)
        return self._rays_by_type[dtype]

    def _empty_lanes(self, rays: BrokenRays) -> Array:
        return np.zeros((len(self.rig.shots.pattern), rays.table_of.shape[1], rays.groups * WIDTH), rays.tables.dtype)

    def _scatter(self, paths: Array, strength: Array, electrons: Array, changes: Array) -> Array:
        rays, functions = self._rays(strength.dtype), (0,) * len(self.basis)
        lanes = self._empty_lanes(rays)
        arguments = rays, functions, _rows(paths), strength, electrons, _rows(changes), _rows(lanes)
        in_parallel(_broken_rays.forward, len(rays.pieces.sites), *arguments)
        rows, at = np.empty(self.rows, strength.dtype), 0
        for counts, parts in zip(self.by_detector(rows).values(), self._parts, strict=True):
            exposures, pixels, channels = counts.shape
            own = lanes[:, at : (at := at + len(parts.pixel)), : channels * self._nodes]
            counts[:] = np.einsum("epscn->epc", own.reshape(exposures, pixels, -1, channels, self._nodes))
        return rows

    def _columns(self, paths: Array) -> Array:
        """The matrix of `_scatter` in `strength`."""
        places, first = [], 0
        for (exposures, pixels, channels), parts in zip(self.shapes.values(), self._parts, strict=True):
            places += [(first + pixel * channels, pixels * channels, channels) for pixel in parts.pixel]
            first += exposures * pixels * channels
        out, functions = np.zeros((self.grid.size, self.rows), paths.dtype), (0,) * len(self.basis)
        _broken_rays.columns(self._rays(paths.dtype), functions, _rows(paths), np.array(places), self._nodes, out)
        return out.T

    def _smear(self, paths: Array, electrons: Array, rows: Array) -> tuple[Array, Array]:
        """The adjoint of `_scatter` in `strength` and in `changes`."""
        rays, functions, at = self._rays(rows.dtype), (0,) * len(self.basis), 0
        lanes = self._empty_lanes(rays)
        for values, parts in zip(self.by_detector(rows).values(), self._parts, strict=True):
            spread = np.repeat(values[:, parts.pixel], self._nodes, axis=2)
            lanes[:, at : (at := at + len(parts.pixel)), : spread.shape[2]] = spread
        by_strength, by_path = np.zeros(rays.angles.shape[:2], rows.dtype), np.zeros_like(paths)
        by_path_in = np.zeros((*by_strength.shape, len(functions)), rows.dtype)
        arguments = (
            rays,
            functions,
            _rows(paths),
            electrons,
            _rows(lanes),
            by_strength,
            _rows(by_path_in),
            _rows(by_path),
        )
        in_parallel(_broken_rays.backward, len(rays.pieces.sites), *arguments)
        voxel = rays.entries.voxel
        by_path[self._entry_view, voxel] = by_path_in.sum(axis=0)
        return np.bincount(voxel, by_strength.sum(axis=0), self.grid.size).astype(rows.dtype), by_path


@public("counts jacobian")
class Linearised:
    """A ComptonMap at one set of images, with its paths found."""

    def __init__(self, model: ComptonMap, images: Array) -> None:
        self.model, self._per_image = model, model.basis.electrons_per_coefficient.astype(images.dtype)
        self._electrons = images @ self._per_image
        self._paths = model._paths.forward(images)
        self._paths += model._fixed_paths

    def counts(self) -> Array:
        return self.model._scatter(self._paths, self._electrons, self._electrons, self._paths[:0])

    def dense(self, direction: Array) -> Array:
        """`jacobian(direction, attenuating=False)` as an array, for about the cost of one product with it."""
        matrix = self.model._columns(self._paths)
        matrix *= direction @ self._per_image
        return matrix

    def jacobian(self, direction: Array | None = None, *, attenuating: bool = True) -> Operator:
        """The derivative in all images, flattened as (voxels, functions); or in one unknown, which adds `direction`.

        Without `attenuating` the paths stay as they are, which leaves a map with no negative entry.
        """
        count = len(self.model.basis)
        return _Jacobian(self, np.eye(count) if direction is None else np.reshape(direction, (1, count)), attenuating)


class _Jacobian(Operator):
    def __init__(self, at: Linearised, directions: Array, attenuating: bool) -> None:
        super().__init__((at.model.rows, at.model.grid.size * len(directions)))
        self._at, self._directions, self._attenuating = at, directions, attenuating

    def _state(self, dtype: np.dtype) -> tuple[Array, ...]:
        parts = self._at._paths, self._at._electrons * self._attenuating, self._at._per_image, self._directions
        return tuple(part.astype(dtype, copy=False) for part in parts)

    def _forward(self, columns: Array) -> Array:
        model, (paths, electrons, per_image, directions) = self._at.model, self._state(columns.dtype)
        out = []
        for column in columns.T:
            change = column.reshape(-1, len(directions)) @ directions
            out.append(
                model._scatter(
                    paths, change @ per_image, electrons, model._paths.forward(change) if electrons.any() else paths[:0]
                )
            )
        return np.column_stack(out)

    def _backward(self, rows: Array) -> Array:
        model, (paths, electrons, per_image, directions) = self._at.model, self._state(rows.dtype)
        out = []
        for values in rows.T:
            by_strength, by_path = model._smear(paths, electrons, np.ascontiguousarray(values))
            images = np.outer(by_strength, per_image) + (model._paths.backward(by_path) if electrons.any() else 0)
            out.append((images @ directions.T).ravel())
        return np.column_stack(out)


def _rows(array: Array) -> Array:
    """A view with all but the first axis flattened, which kernels index faster."""
    return array.reshape(len(array), array.shape[1] * array.shape[2])


def _entries(light: Illumination, view_of: Array, support: Array | None) -> tuple[Array, Entries, Array]:
    """The lit pairs of view and voxel: each one's view, the entries, and what shading adds to each one's paths."""
    lit = sparse.coo_array(light.fluence)
    exposure, voxel = lit.coords
    kept = lit.data > 1e-6 * light.fluence.max(axis=1).toarray().ravel()[exposure]
    if support is not None:
        kept &= support.ravel()[voxel]
    keys = view_of[exposure[kept]] * lit.shape[1] + voxel[kept]
    order = np.flatnonzero(kept)[np.argsort(keys, kind="stable")]
    entries, entry_of, counts = np.unique(np.sort(keys), return_inverse=True, return_counts=True)
    paths = np.zeros((len(entries), len(light.filtered)))
    for column, filtered in zip(paths.T, light.filtered, strict=True):
        if filtered.nnz and len(order):
            column[:] = np.bincount(entry_of, filtered[exposure[order], voxel[order]])
            column /= np.bincount(entry_of, lit.data[order])
    views, voxels = np.divmod(entries, lit.shape[1])
    first_beam = np.concatenate([[0], counts.cumsum()])
    return views, Entries(voxels, first_beam, exposure[order].astype(np.int32), lit.data[order]), paths
