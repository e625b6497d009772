"""Lag and afterglow: what one exposure leaves to the later ones, and taking that off again.

`parts` are those of `Sensor.memory`. Readings are one channel's, (exposures, pixels), and are changed in place. A scan
starts in a steady state.
"""

import numpy as np

from twin.base.arrays import Array

Parts = list[tuple[float, float]]
State = tuple[Array, Array]  # the last exposure, and what each part holds


def remember(readings: Array, parts: Parts, read_noise: Array, random: np.random.Generator | None) -> None:
    shares, kept = np.array(parts).T[..., None]
    held = np.tile(readings[0], (len(parts), 1))
    # The electronics' noise is added after the sensor, so what the filter takes of it is put back.
    lost = read_noise * np.sqrt(max(1 - (1 - shares.sum()) ** 2 - (shares**2 * (1 - kept) / (1 + kept)).sum(), 0))
    for exposure in readings:
        now = exposure.copy()
        exposure += (shares * (held - now)).sum(axis=0)
        held += (1 - kept) * (now - held)
        if random is not None and lost.any():
            exposure += random.standard_normal(len(now)) * lost


def forget(readings: Array, parts: Parts, state: State | None = None) -> State:
    """The inverse of `remember`. A reading that is missing is taken to have been like the last one.

    To go on with further exposures, give it the state that it returned.
    """
    shares, kept = np.array(parts).T[..., None]
    if state is None:
        first = readings[np.isfinite(readings).argmax(axis=0), np.arange(readings.shape[1])]
        state = (last := np.nan_to_num(first, posinf=0, neginf=0)), np.tile(last, (len(parts), 1))
    last, held = state
    for exposure in readings:
        exposure[:] = (exposure - (shares * held).sum(axis=0)) / (1 - shares.sum())
        last = np.where(np.isfinite(exposure), exposure, last)
        held += (1 - kept) * (last - held)
    return last, held
