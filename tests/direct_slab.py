"""Photons in a pixelated slab, followed one by one from xraylib's data. It shares no code or table with the product.

Unlike the product it has coherent scatter, and its Compton photons come from free electrons' angles.
"""

import numpy as np
import xraylib
import xraylib_np
from scipy.special import ndtr

# Formula, density, and for the charge cloud: field in V/mm, permittivity and pairs per keV.
CRYSTALS = {
    "CdTe": ("CdTe", 5.85, 400, 10.3, 226),
    "CZT": ("Cd0.9Zn0.1Te", 5.78, 400, 10.3, 226),
    "Si": ("Si", 2.33, 300, 11.7, 276),
}
LINES = xraylib.KL3_LINE, xraylib.KL2_LINE, xraylib.KM3_LINE, xraylib.KM2_LINE, xraylib.KN3_LINE
SIDE = 1024  # pixels, of the grid in whose middle the photons enter


def turned(headings, cosines, random):
    aside = np.cross(headings, random.normal(size=headings.shape))
    aside /= np.linalg.norm(aside, axis=1, keepdims=True)
    return cosines[:, None] * headings + np.sqrt(1 - cosines**2)[:, None] * aside


def drawn_cosines(energies, element, coherent, random):
    cosines, left = np.empty(len(energies)), np.arange(len(energies))
    while len(left):
        tried, energy = random.uniform(-1, 1, len(left)), energies[left]
        q = np.maximum(np.sqrt((1 - tried) / 2) * energy / 12.398, 1e-3)
        if coherent:
            chance = (1 + tried**2) / 2 * (xraylib_np.FF_Rayl(np.array([element]), q)[0] / element) ** 2
        else:
            kept = 1 / (1 + energy / 511 * (1 - tried))
            chance = kept**2 * (kept + 1 / kept - 1 + tried**2) / 2
        taken = random.random(len(left)) < chance
        cosines[left[taken]], left = tried[taken], left[~taken]
    return cosines


def deposits(crystal, thickness, energy, count, random):
    """Rows of the photon's number, x, y, depth and energy."""
    formula, density = CRYSTALS[crystal][:2]
    parsed = xraylib.CompoundParser(formula)
    elements, shares = np.array(parsed["Elements"]), np.array(parsed["massFractions"])[:, None] * density / 10
    number, places, energies = np.arange(count), np.zeros((count, 3)), np.full(count, float(energy))
    headings, found = np.tile([0.0, 0, 1], (count, 1)), []
    while len(number):
        each = (xraylib_np.CS_Photo, xraylib_np.CS_Compt, xraylib_np.CS_Rayl)
        below = np.concatenate([shares * section(elements, energies) for section in each]).cumsum(axis=0)
        places = places + headings * (random.exponential(size=len(number)) / below[-1])[:, None]
        inside = (places[:, 2] > 0) & (places[:, 2] < thickness)
        process, atom = np.divmod((random.random(len(number)) * below[-1] > below).sum(axis=0), len(elements))
        after, cosines = np.zeros(len(number)), random.uniform(-1, 1, len(number))
        for index, element in enumerate(elements.tolist()):
            for kind in 1, 2:
                own = inside & (atom == index) & (process == kind)
                cosines[own] = drawn_cosines(energies[own], element, kind == 2, random)
                after[own] = energies[own] / (1 + (kind == 1) * energies[own] / 511 * (1 - cosines[own]))
            own = inside & (atom == index) & (process == 0) & (energies > xraylib.EdgeEnergy(element, 0))
            if element > 20 and own.any():
                z, lines = np.array([element]), np.array(LINES)
                in_k = xraylib_np.CS_Photo_Partial(z, np.array([0]), energies[own]).ravel()
                chance = in_k / xraylib_np.CS_Photo(z, energies[own])[0] * xraylib.FluorYield(element, 0)
                rates = xraylib_np.RadRate(z, lines)[0]
                line = random.choice(xraylib_np.LineEnergy(z, lines)[0], own.sum(), p=rates / rates.sum())
                after[own] = line * (random.random(own.sum()) < chance)
        found.append(np.column_stack([number, places, energies - after])[inside & (energies > after)])
        on = inside & (after > 1)
        number, places, energies, headings = (
            number[on],
            places[on],
            after[on],
            turned(headings[on], cosines[on], random),
        )
    return np.concatenate(found)


def cloud(crystal, drift, energies):
    """The manual's width, at the usual field."""
    _, density, field, permittivity, pairs = CRYSTALS[crystal]
    repelled = (3 * 1.44e-6 * pairs * energies * drift / (field * permittivity)) ** (2 / 3) / 5
    return np.sqrt((1e-5 * energies**1.75 / density) ** 2 + 2 * 0.02585 * drift / field + repelled)


def pulses(crystal, thickness, found, pitch, random, clouds=True):
    """For each pulse: its photon, its row and column from the pixel that was entered, and its height."""
    number, energies = found[:, 0].astype(int), found[:, 4]
    places = random.random((number.max() + 1, 2))[number] + found[:, 1:3] / pitch
    widths = np.maximum(cloud(crystal, thickness - found[:, 3], energies) * clouds / pitch, 1e-9)
    near = np.floor(places)[..., None] + np.arange(-2, 4)
    shares = np.diff(ndtr((near - places[..., None]) / widths[:, None, None]))
    cells = (near[..., :-1].astype(int) + SIDE // 2).clip(0, SIDE - 1)
    keys = (number[:, None, None] * SIDE + cells[:, 0, :, None]) * SIDE + cells[:, 1, None]
    parts = energies[:, None, None] * shares[:, 0, :, None] * shares[:, 1, None]
    keys, which = np.unique(keys[parts > 1e-4], return_inverse=True)
    return (
        keys // SIDE**2,
        keys // SIDE % SIDE - SIDE // 2,
        keys % SIDE - SIDE // 2,
        np.bincount(which, parts[parts > 1e-4]),
    )


def flat_field(found, photons, side, per_pixel, edges, random):
    """Counts (side, side, bins) of a wrapped field, each of whose photons is one of those simulated."""
    number, rows, columns, heights = (each[found[3] >= edges[0]] for each in found)
    first, drawn = (
        np.searchsorted(number, np.arange(photons + 1)),
        random.integers(photons, size=random.poisson(per_pixel * side**2)),
    )
    sizes = np.diff(first)[drawn]
    own = np.repeat(first[drawn] - sizes.cumsum() + sizes, sizes) + np.arange(sizes.sum())
    row, column = (np.repeat(random.integers(side, size=len(drawn)), sizes) + each[own] for each in (rows, columns))
    bins = np.searchsorted(edges[1:-1], heights[own], "right")
    cells = (row % side * side + column % side) * (len(edges) - 1) + bins
    return np.bincount(cells, minlength=side**2 * (len(edges) - 1)).reshape(side, side, -1)
