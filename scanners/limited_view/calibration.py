"""The paper's two calibrations: bad pixels, and the beam's flux."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage

import twin
from twin.kit import public


@public()
def find_bad_pixels(
    scan: twin.Measurement, *, deviations: float = 6.0, tolerance: float = 0.15
) -> dict[str, list[int]]:
    """For each detector, the pixels whose scatter total stands out from their neighbours', in a scan of a plain object.

    A pixel is bad if it differs from the running median by `deviations` of its noise, and by `tolerance` of the signal.
    Use a scanner whose pixels are not grouped. A dark scan, with a source too weak to count, finds the hot ones alone.

    Examples:
        >>> import phantoms, scanners.limited_view, twin
        >>> scanner = scanners.limited_view_compton(sources=(0.0,), grouped=False)
        >>> changes = {"motion.steps": 1, "detectors.response.bins": 2, "detectors.0.faults": {"hot": [7]}}
        >>> scanner = scanner.with_changes(changes)
        >>> scan = scanner.acquire(phantoms.reference_rod(), twin.Analytic(scatter_points=64), seed=0)
        >>> 7 in scanners.limited_view.find_bad_pixels(scan)[scanner.detectors[0].name]
        True
    """
    found = {}
    for detector in scan.scanner.detectors:
        if detector.layout.count != detector.layout.physical_count:
            raise twin.DataError(
                f"Detector {detector.name!r} is read in groups, which hides single pixels. Scan it ungrouped."
            )
        counts, air = (scan.flat(detector.name, each[detector.name]).sum(axis=2) for each in (scan.counts, scan.air))
        # Hot pixels count in air too, but as much as with the object. The direct beam counts far more.
        direct = (air > 100 * np.median(counts, axis=1, keepdims=True) + 100) & (
            np.abs(air - counts) > 6 * np.sqrt(air)
        )
        usable = ~ndimage.binary_dilation(direct, np.ones((1, 3), bool))
        usual = ndimage.median_filter(counts, (1, 11), mode="nearest")
        total, expected = (counts * usable).sum(axis=0), (usual * usable).sum(axis=0)
        bad = np.abs(total - expected) > np.maximum(deviations * np.sqrt(expected + 1), tolerance * expected)
        found[detector.name] = np.flatnonzero(bad).tolist()
    return found


@public()
def mask_pixels(scanner: twin.Scanner, pixels: Mapping[str, Sequence[int]]) -> twin.Scanner:
    """The scanner with these pixels left out of its readings, and out of their groups.

    Examples:
        >>> import scanners.limited_view
        >>> scanner = scanners.limited_view_compton()
        >>> masked = scanners.limited_view.mask_pixels(scanner, {scanner.detectors[0].name: [7, 8]})
        >>> masked.detectors[0].faults.masked
        (7, 8)
    """
    changes = {}
    for name, listed in pixels.items():
        faults = scanner.detector(name).faults or twin.PixelFaults()
        changes[f"detectors.{name}.faults"] = faults.with_changes({"masked": sorted({*faults.masked, *listed})})
    return scanner.with_changes(changes)


@public()
def calibrate_flux(scan: twin.Measurement, rod: twin.Phantom | None = None) -> float:
    """The factor that best takes the modelled single scatter of a known rod to the scatter counted from it.

    It absorbs the rod's multiple scatter along with any error of the flux. Give it to `Landweber(flux=...)`.

    Examples:
        >>> import phantoms, scanners.limited_view, twin
        >>> small = {"motion.steps": 1, "detectors.layout.groups": 4, "detectors.response.bins": 2}
        >>> scanner = scanners.limited_view_compton(sources=(0.0,)).with_changes(small)
        >>> scan = scanner.acquire(phantoms.reference_rod(), twin.Analytic(scatter_points=256), seed=0)
        >>> round(scanners.limited_view.calibrate_flux(scan))
        1
    """
    if (rod := rod or scan.phantom) is None:
        raise twin.DataError("Calibrating the flux needs the reference object. Give it as a Phantom.")
    model = scan.scanner.acquire(rod, twin.Analytic(noise=False, scatter=True), seed=0)
    measured, expected = [], []
    for detector in scan.scanner.detectors:
        counts, modelled, air = (
            scan.flat(detector.name, each[detector.name]).sum(axis=2) for each in (scan.counts, model.counts, model.air)
        )
        usable = (air == 0) & detector.chain.pixel_map.working & np.isfinite(counts)
        measured.append(counts[usable])
        expected.append(modelled[usable])
    counted, single = np.concatenate(measured), np.concatenate(expected)
    if not single.any():
        raise twin.DataError("The beam misses the reference object, so there is no scatter to calibrate on.")
    return float(counted @ single / (single @ single))
