"""Fitting settings of a twin to a measured scan of a known object."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import attrs
import numpy as np
import xarray as xr
from scipy.optimize import least_squares

from twin.base import paths
from twin.base.arrays import Array
from twin.base.component import convert
from twin.base.errors import DataError, SettingError, collected_warnings, warn
from twin.base.plotting import plot
from twin.base.promises import public
from twin.data.measurement import Measurement
from twin.design.merit.estimate import Estimate
from twin.design.merit.information import lowest_deviations
from twin.engines.analytic import Analytic
from twin.engines.engine import Engine
from twin.loading import recipes
from twin.scanner import Scanner
from twin.scene.phantom import Phantom

_STEP = 3e-3  # of a finite difference, as a share of the value; or in its unit, for one that starts at zero


@public("draw phantom residual rms rms_before scanner values")
@attrs.frozen(kw_only=True, eq=False, repr=False)
class Calibration:
    """The fitted twin. The errors of `values` take the residual for independent noise, so they are the least.

    residual: by detector, measured less modelled: counts in units of their noise, or line integrals if the scan's
        gain is unknown. `rms` is its size, and `rms_before` was at the start.
    """

    scanner: Scanner
    phantom: Phantom
    values: dict[str, Estimate]
    residual: dict[str, xr.DataArray]
    rms: float
    rms_before: float
    _before: dict[str, xr.DataArray]

    def draw(self, path: str | PathLike[str]) -> None:
        """Draw the residual before and after, on one colour scale."""
        plot("save_residuals", {"Before": self._before, "After": self.residual}, path)

    def __repr__(self) -> str:
        values = ", ".join(f"{path} = {value:.5g} ± {error:.2g}" for path, (value, error) in self.values.items())
        return f"<Calibration: {values}; rms residual {self.rms_before:.3g} → {self.rms:.3g}>"


@public()
def calibrate(
    scan: Measurement,
    phantom: Phantom,
    settings: Sequence[str] | Mapping[str, float | None],
    engine: Engine | None = None,
) -> Calibration:
    """Fit numbers of the scan's scanner, or with `phantom.` of the object, by least squares.

    It returns the fitted `scanner`, and the `values` with their errors.

    settings: their paths, or a dict from paths to starting values. The fit is local, so start near.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=4, columns=32)
        >>> built = scanner.with_changes({"detectors.layout.offset.1": 2.0})
        >>> scan = built.acquire(phantoms.water_cylinder(), seed=0).with_scanner(scanner)
        >>> fit = twin.calibrate(scan, phantoms.water_cylinder(), ["detectors.layout.offset.1"])
        >>> round(fit.values["detectors.layout.offset.1"].value)  # mm
        2
    """
    parts: dict[str, Any] = {"scanner": scan.scanner, "phantom": phantom}
    given = dict(settings) if isinstance(settings, Mapping) else dict.fromkeys(convert(settings, tuple[str, ...]))
    if not given:
        raise SettingError("Name one or more settings to fit, such as 'detectors.layout.offset.1'.")
    engine = convert(engine or Analytic(), Engine).with_changes({"noise": False, "progress": False})

    def built(values: Array) -> list[Any]:
        changes = recipes.sorted_changes(dict(zip(given, values.tolist(), strict=True)), "phantom")
        return [part.with_changes(changes[owner]) for owner, part in parts.items()]

    def residual(values: Array) -> dict[str, xr.DataArray]:
        scanner, target = built(values)
        return _residual(scan, scanner.acquire(target, engine, seed=0))

    start = np.array([_start(parts, path) if value is None else convert(value, float) for path, value in given.items()])
    before, scales = residual(start), np.where(start != 0, np.abs(start), 1.0)
    usable = np.isfinite(_joined(before))
    if usable.sum() <= len(start):
        raise DataError("The scan has too few usable readings for this fit.")

    def misfit(values: Array) -> Array:
        return np.nan_to_num(_joined(residual(values))[usable])

    def slopes(values: Array) -> Array:
        here, steps = misfit(values), np.diag(_STEP * np.maximum(scales, np.abs(values)))
        return np.column_stack([(misfit(values + step) - here) / step.sum() for step in steps])

    lowest = [0 if _stays_positive(built, start, index) else -np.inf for index in range(len(start))]
    with collected_warnings():  # they were shown at the start
        inside = np.maximum(start, np.add(lowest, 0.05 * (start == 0)))
        fit = least_squares(misfit, inside, slopes, (lowest, np.inf), x_scale=scales, ftol=1e-5, xtol=1e-5, max_nfev=40)
        after = residual(fit.x)
    rms = float(np.sqrt(np.mean(fit.fun**2)))
    # Rounding alone gives a slope to a setting that has no effect.
    acting = np.abs(fit.jac).max(axis=0) * scales > 1e-7 * max(np.abs(_joined(before)[usable]).max(), 1e-3)
    deviations = lowest_deviations((fit.jac * acting).T @ (fit.jac * acting))
    if blind := [path for path, each in zip(given, deviations, strict=True) if np.isinf(each)]:
        raise DataError(
            f"This scan does not determine {', '.join(blind)}. Fit fewer settings"
            + ("." if scan.absolute else "; and flux needs readings on their true scale, not over a flat field.")
        )
    if not fit.success:
        warn("The fit did not settle. Start nearer, or fit fewer settings.")
    scanner, phantom = built(fit.x)
    return Calibration(
        scanner=scanner,
        phantom=phantom,
        values={
            path: Estimate(float(x), float(rms * each)) for path, x, each in zip(given, fit.x, deviations, strict=True)
        },
        residual=after,
        rms=rms,
        rms_before=float(np.sqrt(np.mean(_joined(before)[usable] ** 2))),
        before=before,
    )


def _start(parts: Mapping[str, Any], path: str) -> float:
    own = recipes.sorted_changes({path: None}, "phantom")
    found = [
        value for owner, each in own.items() for rest in each for value in paths.reached(parts[owner], rest).values()
    ]
    if any(isinstance(value, int | str) for value in found):
        raise SettingError(f"{path!r} does not vary smoothly, so it cannot be fitted.")
    if not all(isinstance(value, float) for value in found) or len(set(found)) > 1:
        raise SettingError(f"{path!r} is not one number. Name one, such as {path}.1, or give a value to start from.")
    return found[0]


def _stays_positive(built: Any, start: Array, index: int) -> bool:
    try:
        built(np.where(np.arange(len(start)) == index, -1e-9, start))
    except SettingError:
        return True
    return False


def _residual(scan: Measurement, model: Measurement) -> dict[str, xr.DataArray]:
    """Plain values are subtracted, since a fitted offset moves the model's coordinates."""
    found = {}
    for detector in scan.scanner.detectors:
        name, chain = detector.name, detector.chain
        measured, expected = scan.counts[name], model.counts[name].values
        if expected.shape != measured.shape:
            raise SettingError("A setting that changes the number of readings cannot be fitted.")
        if scan.absolute:
            quantum = chain.quantum(scan.scanner.sources[0].spectrum.mean_energy)
            # Square roots steady the variance, and favour neither low nor high readings.
            floor = chain.read_noise**2 / quantum**2 + 0.25
            roots = [np.sqrt(np.maximum(each / quantum + floor, 0)) for each in (measured.values, expected)]
            working = scan.by_shot(name, xr.ones_like(measured, bool)) & detector.chain.pixel_map.working[:, None]
            gap = np.where(working.reshape(measured.shape), 2 * (roots[0] - roots[1]), np.nan)
        else:
            gap = scan.line_integrals(name).values - model.line_integrals(name).values
        found[name] = measured.copy(data=gap).assign_attrs(units="σ" if scan.absolute else "line integral")
    return found


def _joined(residual: Mapping[str, xr.DataArray]) -> Array:
    return np.concatenate([each.values.ravel() for each in residual.values()]).astype(float)
