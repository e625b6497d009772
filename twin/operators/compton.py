"""Single Compton scatter from photoelectric and Compton images: a nonlinear map, and its derivative."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from twin.base import frames
from twin.base.arrays import Array, real_array
from twin.base.errors import DataError, SettingError
from twin.base.kernels import in_parallel
from twin.base.limits import require_memory
from twin.hardware.detectors._response_table import energy_cells, tally_rows
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.hardware.sources.source import Source
from twin.operators import _broken_rays
from twin.operators._broken_rays import BLOCK, WIDTH, Layout
from twin.operators.illumination import Illumination, illumination
from twin.operators.operator import Operator
from twin.operators.site_paths import SitePaths
from twin.physics import attenuation_basis
from twin.physics.atoms import compton_shift
from twin.physics.materials import Material
from twin.physics.quadrature import gauss_rules
from twin.physics.structure import IndependentAtoms
from twin.physics.tables import interaction_tables
from twin.scene.grid import Grid

# Binding, Doppler broadening and coherent scatter are those of this material, per electron.
TYPICAL = Material("water", structure=IndependentAtoms())


class ComptonMap:
    """Expected counts of single scatter, from images (voxels, 2) of the photoelectric and Compton coefficients.

        counts[exposure, pixel, channel] = Σ_voxels fluence · n_e · Ω · Σ_E w(E, θ, channel) · e^(−in(E) − out(E′))

    The paths in and out depend on the voxel and the source or pixel, but not on the beam, so each is found once. The
    sum over the spectrum is a Gauss rule of a few nodes for each angle and channel. Rows run over detectors,
    exposures, pixels and channels, in that order.

    channels: for each detector, a matrix (its channels, ours) that sums them; by default they are kept.
    support: the voxels that may hold matter, which saves time if they are few.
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
    ) -> None:
        self.rig, self.grid, self.coherent, self.doppler = rig, grid, coherent, doppler
        self.channels = channels or {each.name: np.eye(each.response.channel_count) for each in rig.detectors}
        exposures = rig.exposures
        _, first, pose_of = np.unique(exposures.poses.round(9), axis=0, return_index=True, return_inverse=True)
        self._parts = [_subdivided(detector, grid) for detector in rig.detectors]
        sites = sum(len(pixels) for pixels, _ in self._parts)
        pairs = len(first) * (sites + len(rig.sources)) * grid.size
        require_memory(
            (72.0 if len(grid.shape) == 2 else 200.0) * pairs,
            "The scatter model",
            "Use a coarser grid, or group the pixels.",
        )
        self.light = light = illumination(rig, grid)
        keys = np.column_stack([pose_of.ravel(), exposures.source, light.origins.round(6)])
        views, view_of = np.unique(keys, axis=0, return_inverse=True)
        places = [frames.moved(exposures.poses[first, None], centers) for _, centers in self._parts]
        every = np.concatenate([views[:, 2:], np.concatenate(places, axis=1).reshape(-1, 3)])
        self._paths = SitePaths(every, grid)
        entries, first_beam, exposure, fluence, filtered = _entries(light, view_of.ravel(), support)
        if not len(entries):
            raise SettingError(f"No beam crosses {grid}. Check its center, and that its spacing is in mm.")
        self._entry_view, voxel = np.divmod(entries, grid.size)
        geometry, self._fixed_paths = self._geometry(every, len(views), exposures.poses[first])
        if not geometry[..., 3].any():
            raise SettingError("No pixel sees the grid. Check that the detectors face it, and their collimators.")
        for index, source in enumerate(rig.sources):
            own = views[self._entry_view, 1] == index
            if source.bow_tie is not None:
                coefficients = attenuation_basis.coefficients(source.bow_tie.material)
                self._fixed_paths[self._entry_view[own], voxel[own]] += np.outer(filtered[own], coefficients)
        pose, source_index = views[:, :2].astype(int).T
        bounds = np.searchsorted(pose, np.arange(len(first) + 1))
        work = [
            (*bounds[at : at + 2], site, min(site + BLOCK, sites))
            for at in range(len(first))
            for site in range(0, sites, BLOCK)
        ]
        table = np.column_stack([np.arange(len(views)), len(views) + pose * sites, source_index])
        view = np.column_stack(
            [np.searchsorted(self._entry_view, np.arange(len(views) + 1)), np.vstack([table, table[-1]])]
        )
        table_of, tables = self._tables()
        blocks = -(-sites // BLOCK), len(voxel), min(sites, BLOCK)
        layout = Layout(
            np.array(work),
            view,
            voxel,
            first_beam,
            exposure,
            fluence,
            np.zeros(blocks, np.uint16),
            np.zeros(blocks, np.float32),
            table_of,
            tables.ravel(),
            tables.shape[2],
        )
        in_parallel(_broken_rays.tabulate, len(work), layout, geometry)
        self._layouts: dict[Any, Layout] = {np.dtype(np.float64): layout}
        self.shapes = {
            each.name: (len(exposures.beam), each.layout.count, self.channels[each.name].shape[1])
            for each in rig.detectors
        }
        self.rows = sum(int(np.prod(shape)) for shape in self.shapes.values())

    def forward(self, images: Any) -> Array:
        return self.linearised(images).counts()

    def linearised(self, images: Any) -> "Linearised":
        """The map near these images."""
        images = real_array(images, "The images")
        if images.size != 2 * self.grid.size or images.shape[-1] != 2:
            raise DataError(
                f"The images must have the shape ({self.grid.size}, 2), photoelectric then Compton, not {images.shape}."
            )
        return Linearised(self, images.reshape(-1, 2))

    def by_detector(self, rows: Array) -> dict[str, Array]:
        """Views of a vector of rows, as (exposures, pixels, channels)."""
        ends = np.cumsum([np.prod(shape) for shape in self.shapes.values()])
        return {
            name: part.reshape(shape)
            for (name, shape), part in zip(self.shapes.items(), np.split(rows, ends[:-1]), strict=True)
        }

    def _layout(self, dtype: np.dtype) -> Layout:
        if dtype not in self._layouts:
            exact = self._layouts[np.dtype(np.float64)]
            self._layouts[dtype] = exact._replace(
                tables=exact.tables.astype(dtype), fluence=exact.fluence.astype(dtype)
            )
        return self._layouts[dtype]

    def _geometry(self, sites: Array, sources: int, poses: Array) -> tuple[Array, Array]:
        """Directions and solid angles; and the paths through the world's air."""
        points, air = self.grid.points(), attenuation_basis.coefficients(self.rig.medium)
        geometry, paths = (
            np.zeros((len(sites), len(points), 4), np.float32),
            np.zeros((len(sites), len(points), 2), np.float32),
        )
        owners = [
            (detector, pixel, len(pixels) / detector.layout.count)
            for detector, (pixels, _) in zip(self.rig.detectors, self._parts, strict=True)
            for pixel in pixels
        ]
        energy = np.array([max(source.spectrum.mean_energy for source in self.rig.sources)])
        travel = max(np.linalg.norm(source.position) for source in self.rig.sources)
        for site, place in enumerate(sites):
            distances = np.maximum(np.linalg.norm(place - points, axis=1), self.grid.spacing_xyz.min() / 2)
            geometry[site, :, :3] = towards = (place - points) / distances[:, None]
            paths[site] = np.outer(np.where(distances > 1e5, travel, distances), air)
            if site >= sources:
                pose, own = divmod(site - sources, len(owners))
                (detector, pixel, parts), seen_from = owners[own], -towards @ poses[pose, :, :3]
                face = np.cross(detector.layout.pixels.across[pixel], detector.layout.pixels.upward[pixel]) / parts
                passing = detector.acceptance(np.full(len(points), pixel), seen_from, energy)[:, 0]
                geometry[site, :, 3] = (
                    np.maximum(seen_from @ face, 0) / distances**2 * passing * detector.pixel_map.gain[pixel]
                )
        return geometry, paths

    def _tables(self) -> tuple[Array, Array]:
        rig, widest = self.rig, max(matrix.shape[1] for matrix in self.channels.values())
        lines = max(int((source.spectrum.weights > 1e-3).sum()) for source in rig.sources)
        self._nodes = min(lines, WIDTH if widest == 1 else 4)
        known: dict[Any, Array] = {}
        table_of = []
        for source in rig.sources:
            for detector, (pixels, _) in zip(rig.detectors, self._parts, strict=True):
                key = source.spectrum, detector.response, self.channels[detector.name].tobytes()
                if key not in known:
                    known[key] = self._table(source, detector, -(-widest * self._nodes // WIDTH))
                table_of += [list(known).index(key)] * len(pixels)
        return np.reshape(table_of, (len(rig.sources), -1)), np.array(list(known.values()))

    def _table(self, source: Source, detector: Detector, groups: int) -> Array:
        energies, cells = source.spectrum.energies, energy_cells([source], [detector], steps=1000)
        rows = tally_rows(detector, cells)[:, : detector.response.channel_count] @ self.channels[detector.name]
        tables, electrons = (
            interaction_tables([TYPICAL], float(energies[-1])),
            self.doppler * max(16, 512 // len(energies)),
        )
        counted, carried = (
            _broken_rays.counted_by_angle(tables, energies, cells, rows, electrons, self.coherent)
            * source.spectrum.weights
        )
        nodes, weights = gauss_rules(energies, counted, self._nodes)
        cosines = (1 - 2 * ((np.arange(len(counted)) + 0.5) / len(counted)) ** 2)[:, None, None]
        free = (counted * energies * compton_shift(energies, cosines)).sum(axis=2, keepdims=True)
        after = (
            nodes
            * compton_shift(nodes, cosines)
            * np.divide(carried.sum(axis=2, keepdims=True), free, out=np.ones_like(free), where=free > 0)
        )
        weights *= counted.sum(axis=2, keepdims=True) / TYPICAL.electron_density
        lanes = np.concatenate(
            [weights[None], -attenuation_basis.functions(nodes), -attenuation_basis.functions(after)]
        ).reshape(5, len(counted), -1)
        lanes[0] *= lanes[0] > 1e-12 * lanes[0].max()  # denormal numbers would be slow
        padded = np.pad(lanes, ((0, 0), (0, 0), (0, groups * WIDTH - lanes.shape[2])))
        return padded.reshape(5, len(counted), groups, WIDTH).transpose(1, 2, 0, 3)

    def _empty_lanes(self, layout: Layout) -> Array:
        return np.zeros(
            (len(self.rig.exposures.beam), layout.table_of.shape[1], layout.groups * WIDTH), layout.tables.dtype
        )

    def _scatter(self, paths: Array, strength: Array, electrons: Array, changes: Array) -> Array:
        layout = self._layout(strength.dtype)
        lanes = self._empty_lanes(layout)
        in_parallel(
            _broken_rays.forward,
            len(layout.work),
            layout,
            _rows(paths),
            strength,
            electrons,
            _rows(changes),
            _rows(lanes),
        )
        rows, at = np.empty(self.rows, strength.dtype), 0
        for counts, (sites, _) in zip(self.by_detector(rows).values(), self._parts, strict=True):
            exposures, pixels, channels = counts.shape
            own = lanes[:, at : (at := at + len(sites)), : channels * self._nodes]
            counts[:] = np.einsum("epscn->epc", own.reshape(exposures, pixels, -1, channels, self._nodes))
        return rows

    def _smear(self, paths: Array, electrons: Array, rows: Array) -> tuple[Array, Array]:
        """The adjoint of `_scatter` in `strength` and in `changes`."""
        layout, at = self._layout(rows.dtype), 0
        lanes = self._empty_lanes(layout)
        for values, (pixels, _) in zip(self.by_detector(rows).values(), self._parts, strict=True):
            spread = np.repeat(values[:, pixels], self._nodes, axis=2)
            lanes[:, at : (at := at + len(pixels)), : spread.shape[2]] = spread
        by_entry, by_path = np.zeros((-(-at // BLOCK), len(layout.voxel), 3), rows.dtype), np.zeros_like(paths)
        arguments = layout, _rows(paths), electrons, _rows(lanes), _rows(by_entry), _rows(by_path)
        in_parallel(_broken_rays.backward, len(layout.work), *arguments)
        sums = by_entry.sum(axis=0)
        by_path[self._entry_view, layout.voxel] = sums[:, 1:]
        return np.bincount(layout.voxel, sums[:, 0], self.grid.size).astype(rows.dtype), by_path


class Linearised:
    """A ComptonMap at one pair of images, with its paths found."""

    def __init__(self, model: ComptonMap, images: Array) -> None:
        self.model, self._per_image = model, attenuation_basis.electrons_per_coefficient().astype(images.dtype)
        self._electrons = images @ self._per_image
        self._paths = model._paths.forward(images)
        self._paths += model._fixed_paths

    def counts(self) -> Array:
        return self.model._scatter(self._paths, self._electrons, self._electrons, self._paths[:0])

    def jacobian(self, direction: Array | None = None, *, attenuating: bool = True) -> Operator:
        """The derivative in both images, flattened as (voxels, 2); or in one unknown that moves them along `direction`.

        Without `attenuating` the paths stay as they are, which leaves a map with no negative entry.
        """
        return _Jacobian(self, np.eye(2) if direction is None else np.reshape(direction, (1, 2)), attenuating)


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


def _subdivided(detector: Detector, grid: Grid) -> tuple[Array, Array]:
    """Each site's pixel and place. A pixel much wider than a voxel would blur angles, so it is cut into parts."""
    centers, across, upward = detector.layout.pixels
    counts = [
        int(np.ceil(np.linalg.norm(edge, axis=1).max() / (2.5 * grid.spacing_xyz.min()) + 1e-9))
        for edge in (across, upward)
    ]
    a, b = (
        each.ravel()[:, None] for each in np.meshgrid(*((np.arange(count) + 0.5) / count - 0.5 for count in counts))
    )
    places = centers[:, None] + a * across[:, None] + b * upward[:, None]
    return np.repeat(np.arange(len(centers)), len(a)), places.reshape(-1, 3)


def _entries(light: Illumination, view_of: Array, support: Array | None) -> tuple[Array, ...]:
    """The lit pairs of view and voxel; the beams of each, as a start, exposures and fluences; and its bow-tie path."""
    lit = sparse.coo_array(light.fluence)
    exposure, voxel = lit.coords
    kept = lit.data > 1e-6 * light.fluence.max(axis=1).toarray().ravel()[exposure]
    if support is not None:
        kept &= support.ravel()[voxel]
    keys = view_of[exposure[kept]] * lit.shape[1] + voxel[kept]
    order = np.flatnonzero(kept)[np.argsort(keys, kind="stable")]
    entries, entry_of, counts = np.unique(np.sort(keys), return_inverse=True, return_counts=True)
    filtered = (
        light.filtered[exposure[order], voxel[order]] if light.filtered.nnz and len(order) else np.zeros(len(order))
    )
    paths = np.bincount(entry_of, filtered) / np.bincount(entry_of, lit.data[order])
    return entries, np.concatenate([[0], counts.cumsum()]), exposure[order].astype(np.int32), lit.data[order], paths
