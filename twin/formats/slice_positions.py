"""An even stack of slices from their positions, which files round."""

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError, warn

_ROUNDING = 0.1  # mm: scanners write at least one decimal
_JITTER = 0.02  # of a step
_EXACT = 1e-6  # mm


def stacked(positions: Array, axes: Array, stated: list[float], pixel: float | None, name: str) -> tuple[Array, float]:
    """The order along `axes[2]`, and the step. A `stated` step is taken only if the positions bear it out."""
    places = positions @ axes.T
    order = np.argsort(places[:, 2], kind="stable")
    rounding = _ROUNDING * np.abs(axes).sum(axis=1)  # each coordinate is rounded by itself
    step = _step(places[order, 2], stated, rounding[2], name)
    drift, length = np.ptp(places[:, :2], axis=0), np.ptp(places[:, 2])
    if (drift > np.minimum(rounding[:2], step) + _EXACT).any():
        if drift.max() > _JITTER * length:
            raise FileError(f"The slices of {name} are sheared, as by a tilted gantry. Resample them first.")
        if drift.max() > (pixel or step) / 2:
            warn(
                f"The slices of {name} are shifted sideways by up to {drift.max():.3g} mm, and are stacked straight. "
                "If that matters, resample them first."
            )
    return order, step


def _step(heights: Array, stated: list[float], rounding: float, name: str) -> float:
    from scipy.optimize import minimize_scalar

    steps = np.diff(heights)
    least, most = float(steps.min()), float(steps.max())

    def misfit(step: float) -> float:
        return float(np.ptp(heights - step * np.arange(len(heights))))

    apart = f"The slices of {name} lie {least:g} to {most:g} mm apart."
    if least < _EXACT or most > 1.75 * least:
        raise FileError(f"{apart} One is missing or repeated, or the folder holds several phases or stacks.")
    if most - least < _EXACT:
        return round(float(steps.mean()), 9)
    # Rounding makes steps differ by one last digit, and keeps all positions in a band that wide about the true line.
    for step in stated:
        if least < step < most and misfit(step) <= most - least + _EXACT:
            return step
    best = minimize_scalar(misfit, bounds=(least, most), method="bounded", options={"xatol": 1e-10}).x
    if misfit(best) > min(rounding, least / 2) + _EXACT and most - least > _JITTER * least:
        raise FileError(f"{apart} That is more uneven than rounding explains. Resample them, or keep an even part.")
    return float(f"{best:.6g}")
