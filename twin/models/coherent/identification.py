"""Naming the material of a region by the photons that came from it.

A reconstruction on spectral bases can only look like its library, so its profile cannot show that a material is new.
The counts can: each candidate is put in the region, and must then explain their spectrum.
"""

from collections.abc import Callable

import numpy as np
from scipy.stats import chi2

from twin.base.arrays import Array
from twin.base.errors import DataError
from twin.models.coherent.problem import Spectra
from twin.models.coherent.profile_library import library_profiles
from twin.models.identity import Identity
from twin.physics.materials import Material

_INSIDE = 0.8  # the share of a reading's scatter that must come from the region
_FEWEST = 10.0  # photons in a group of bins, for χ² to hold
_RISK = 1e-3  # that noise alone has a true material rejected


def identify(
    spectra: Spectra,
    region: Array,
    profiles: Callable[[Array], Array],
    materials: tuple[Material, ...],
    tolerance: float,
    *,
    compton: bool,
) -> Identity:
    """`profiles` gives the reconstruction at flat indices. With `compton`, candidates add their Compton scatter."""
    operator, counts, q = spectra
    centers, inside = operator.centers, region.ravel().astype(np.float32)
    shares = centers.spread @ inside
    chosen = np.bincount(centers.reading, shares * centers.shares) >= _INSIDE
    observed = np.asarray(counts[chosen].sum(axis=0, dtype=float))
    if observed.sum() < 10 * _FEWEST:
        raise DataError(
            f"Only {observed.sum():.0f} photons come from scatter centres that lie inside this region, too few to name "
            "it. Take a larger region, or raise the exposure."
        )
    # The ends of those centres reach out of the region, and there the reconstruction is taken at its word.
    touching = centers.spread[chosen[centers.reading]]
    voxels = np.unique(touching.indices[inside[touching.indices] == 0])
    beyond = np.zeros((len(centers.reading), len(q)), np.float32)
    beyond[chosen[centers.reading]] = touching[:, voxels] @ profiles(voxels).astype(np.float32)
    others = np.maximum(operator.from_centers(beyond)[chosen].sum(axis=0, dtype=float), 0)

    coherent, incoherent = library_profiles(materials, q)
    predicted = (coherent + compton * incoherent) @ operator.pooled(shares * chosen[centers.reading]).T
    groups = np.unique((observed.cumsum() - observed / 2) // _FEWEST, return_inverse=True)[1]
    seen, freedom, fits = np.bincount(groups, observed), groups.max(), []
    for material, spectrum in zip(materials, predicted, strict=True):
        scale = max(observed.sum() - others.sum(), 0) / max(spectrum.sum(), 1e-300)
        expected = np.bincount(groups, scale * spectrum + others)
        # Square roots steady the variance, and forgive a few stray photons where hardly any are expected.
        fits.append((4 * ((np.sqrt(seen + 0.375) - np.sqrt(expected + 0.375)) ** 2).sum(), material.name, scale))
    fits.sort()
    limit = chi2.isf(_RISK, max(freedom, 1)) + tolerance**2 * observed.sum()
    misfits: dict[str, float] = {}
    for squares, name, _ in fits:  # of namesakes, the best counts
        misfits.setdefault(name, float(np.sqrt(max(squares - freedom, 0) / observed.sum())))
    squares, best, scale = fits[0]
    return Identity(
        "unknown" if squares > limit else best,
        bool(squares > limit),
        misfits[best],
        float(scale),
        float(observed.sum()),
        misfits,
        tuple(name for other, name, _ in fits[1:] if other <= limit),
    )
