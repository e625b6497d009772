"""The colours of baggage screening: hue from the effective atomic number, and brightness from density."""

import numpy as np
from matplotlib.colors import to_rgb
from numpy.typing import ArrayLike

LEGEND = {"organic": "#f08a14", "light inorganic": "#35a83c", "metal": "#2468e0", "not known": "#808080"}
WATER_ELECTRONS = 0.555  # mol/cm³
MOST_ATOMIC_NUMBER, MOST_ELECTRONS = 30.0, 8 * WATER_ELECTRONS  # the ends of the scales
_ATOMIC_NUMBERS = (8.5, 11.5, 16.0, 20.0)  # the hue turns between the first two, and between the last two
# By electron density over water's. Most of the range goes to what bags and bodies hold, and steel keeps its hue.
_BRIGHTNESS = {0.0: 0.0, 0.2: 0.1, 1.0: 0.42, 1.6: 0.56, 8.0: 0.68}


def coloured_by_atomic_number(atomic_number: ArrayLike, brightness: ArrayLike) -> np.ndarray:
    """Colours (…, 3) from 0 to 1. Brightness runs from black at 0, through the full hue at ½, to white at 1.

    An atomic number that is NaN or zero gives grey. The two arrays broadcast.
    """
    number, light = np.broadcast_arrays(np.nan_to_num(atomic_number), np.nan_to_num(brightness).clip(0, 1))
    organic, inorganic, metal, grey = map(to_rgb, LEGEND.values())
    parts = zip(organic, inorganic, inorganic, metal, strict=True)
    hue = np.stack([np.interp(number, _ATOMIC_NUMBERS, part) for part in parts], axis=-1)
    hue, light = np.where(number[..., None] > 0, hue, grey), light[..., None]
    return np.where(light < 0.5, 2 * light * hue, 1 - 2 * (1 - light) * (1 - hue)).astype(np.float32)


def brightness_of(electron_density: ArrayLike) -> np.ndarray:
    """From mol/cm³."""
    return np.interp(np.divide(electron_density, WATER_ELECTRONS), list(_BRIGHTNESS), list(_BRIGHTNESS.values()))


def shading(brightness: np.ndarray) -> np.ndarray:
    """Translucent black and white (…, 4). Laid over full hues, they give `coloured_by_atomic_number`."""
    return np.stack([*[brightness > 0.5] * 3, np.abs(2 * brightness - 1)], axis=-1)
