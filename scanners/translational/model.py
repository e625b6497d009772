"""The paper's ideal experiment, in which readings are bare arc integrals of the density."""

from typing import Any

import numpy as np

import twin
from scanners.translational import _kernels
from scanners.translational.arcs import Arcs, arcs, in_pass
from scanners.translational.transform import ArcTransform
from twin.kit import Array, Rig, in_parallel, warn

_FINE_PIXELS = 768  # across the phantom, when its shapes have no closed form


class DoubleArcs(twin.Model):
    """The Radon transform on double arcs, with no attenuation, distance or cross section.

    The analytic engine reads the source's photons for each mm·g/cm³ along the arcs, so the photons set the noise.

    Examples:
        >>> import scanners.translational
        >>> scanner = scanners.translational_compton(pixels=16, gap=5.0)
        >>> isinstance(scanner.model, scanners.translational.DoubleArcs), scanner.system_matrix().shape[1]  # 16² pixels
        (True, 256)
    """

    def system_matrix(self, scanner: Rig, grid: twin.Grid, at: Any) -> ArcTransform:
        return ArcTransform(arcs(scanner), grid)

    def problem(self, scan: twin.Measurement, grid: twin.Grid) -> twin.Problem:
        operator, integrals = self.system_matrix(scan.scanner, grid, None), ideal_integrals(scan)
        mask = np.isfinite(integrals) & (operator @ np.ones(grid.size, np.float32) > 2 * grid.spacing_xyz[0])
        data = np.where(mask, integrals, 0).astype(np.float32)[:, None]
        variance = np.full_like(data, max(data[mask].mean(), 1e-6) / scan.scanner.sources[0].emitted_photons)
        return twin.Problem(operator=operator, data=data, variance=variance, mask=mask, grid=grid, maps=("density",))

    def ideal_readings(self, scanner: Rig, phantom: twin.Phantom) -> dict[str, Array]:
        geometry = arcs(scanner)
        source, detector = scanner.sources[0], scanner.detectors[0]
        counter = detector.response if isinstance(detector.response, twin.BinnedCounter) else None
        if counter and (counter.sensor or counter.resolution):
            raise twin.SettingError(
                "The ideal experiment has no energy response. Use physical=True, or model=twin.ComptonScatter()."
            )
        real = detector.faults, detector.chain.saturates, counter is None or counter.charge_sharing
        if (
            any(real)
            or source.bow_tie
            or source.spot.any()
            or source.off_focus
            or source.anode_side
            or scanner.world == "air"
            or scanner.fixtures
            or scanner.moves_on
        ):
            warn(
                "The ideal experiment has no faults, dead time, sharing, bow-tie, spot, air, fixtures or continuous "
                "motion. Use physical=True."
            )
        check_beyond_detector(geometry, phantom)
        if not _always_lit(scanner, phantom.bounds.mean(axis=0)):
            warn("The ideal experiment lights the object from every place, and this beam does not. Use physical=True.")
        integrals = np.zeros((geometry.exposures.size, len(geometry.radii)))
        for frame, exposures in zip(geometry.passes, geometry.exposures, strict=True):
            integrals[exposures] = _integrals(geometry, frame, phantom)
        if not integrals.any():
            raise twin.SettingError(
                "No arc meets the phantom. It must lie in the plane of the travel, within the largest radius."
            )
        return {scanner.detectors[0].name: integrals * scanner.sources[0].emitted_photons}


def _always_lit(scanner: Rig, point: Array) -> bool:
    source, exposures = scanner.sources[0], scanner.exposures
    if (opening := getattr(source.collimator, "opening_deg", None)) is None:
        return not source.collimator.parallel
    seen = np.einsum("eij,ei->ej", exposures.poses[..., :3], point - exposures.poses[..., 3]) - source.position
    cosines = seen[:, :2] @ source.frame[2, :2] / np.linalg.norm(seen[:, :2], axis=1)
    return bool((cosines >= np.cos(np.radians(opening / 2))).all())


def ideal_integrals(scan: twin.Measurement) -> Array:
    if scan.engine is not None and getattr(scan.engine, "scatter", True) is not None:
        raise twin.DataError(
            "This scan has real physics, and the scanner's model is the ideal one. Use physical=True, "
            "or model=twin.ComptonScatter(bins=None)."
        )
    return scan.counts[scan.scanner.detectors[0].name].values.ravel() / scan.scanner.sources[0].emitted_photons


def check_beyond_detector(geometry: Arcs, phantom: twin.Phantom) -> None:
    for frame in geometry.passes:
        for index, shape in enumerate(phantom.shapes):
            if in_pass(frame, np.array(shape.center))[1] - shape.reach(frame[:, 1]) < geometry.half_spacing - 1e-9:
                raise twin.SettingError(
                    f"The phantom's shape {shape.label or index!r} crosses the detector's line. The object must lie "
                    "wholly beyond it: widen the gap, or move the object."
                )


def _integrals(geometry: Arcs, frame: Array, phantom: twin.Phantom) -> Array:
    """In closed form if the slice is made of discs; else from the exact shapes on a fine grid of their own."""
    discs = _discs(frame, phantom)
    if discs is not None:
        out = np.zeros((len(geometry.positions), len(geometry.radii)))
        in_parallel(
            _kernels.through_discs, len(out), geometry.positions, geometry.radii, geometry.half_spacing, discs, out
        )
        return out
    slab = np.array([(*shape.bounds[0, :2], *shape.bounds[1, :2]) for shape in phantom.shapes])
    low, high = slab[:, :2].min(axis=0), slab[:, 2:].max(axis=0)
    pixel = (high - low).max() / _FINE_PIXELS
    fine = twin.Grid(
        shape=tuple(np.ceil((high - low) / pixel)[::-1]), spacing=pixel, center=(*(low + high) / 2, frame[2, 3])
    )
    one_pass = geometry._replace(passes=frame[None], exposures=np.arange(len(geometry.positions))[None])
    density = phantom.average(fine, lambda material: material.density, samples=3).ravel()
    return np.maximum(ArcTransform(one_pass, fine) @ density, 0).reshape(len(geometry.positions), -1)


def _discs(frame: Array, phantom: twin.Phantom) -> Array | None:
    """Rows (x, depth, radius, step in density), if each disc lies wholly inside or outside each earlier one."""
    discs: list[tuple[float, float, float, float]] = []
    for shape in phantom.shapes:
        x, depth, height = in_pass(frame, np.array(shape.center))
        if abs(height) >= shape.reach(frame[:, 2]):
            continue
        upright = (
            isinstance(shape, twin.Cylinder)
            and abs(shape.rotation[2, 2]) > 1 - 1e-12
            and np.ptp(shape.half_size[:2]) == 0
        )
        if not isinstance(shape, twin.Sphere | twin.Cylinder) or not (upright or isinstance(shape, twin.Sphere)):
            return None
        radius, under = float(np.sqrt(shape.half_size[0] ** 2 - height**2 * (not upright))), 0.0
        for other in discs:
            apart = np.hypot(x - other[0], depth - other[1])
            if apart + radius <= other[2]:
                under += other[3]
            elif apart < radius + other[2]:
                return None
        discs.append((x, depth, radius, shape.material.density - under))
    return np.array(discs).reshape(-1, 4)
