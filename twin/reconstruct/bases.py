"""Spectral bases: a few non-negative profiles whose mixtures stand for a library of materials."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from twin.base.arrays import Array
from twin.base.errors import SettingError
from twin.physics.liquids import SYNTHETIC_NAMES, synthetic
from twin.physics.materials import Material
from twin.physics.structure import cell_edges

_SWEEPS = 2000


class Bases(NamedTuple):
    """Both are (bases, q). At low angles Compton scatter keeps its energy, so the detectors see their sum."""

    coherent: Array  # rows sum to one
    incoherent: Array  # what goes with each row, in the library's materials


@cache
def usual_library() -> tuple[Material, ...]:
    """The four measured materials and the four synthetic ones."""
    return (*map(Material, ("water", "pmma", "polycarbonate", "fat")), *map(synthetic, SYNTHETIC_NAMES))


def library_profiles(library: tuple[Material, ...], q: Array) -> tuple[Array, Array]:
    """Coherent and incoherent profiles, each (materials, q)."""
    if not library or min(material.density for material in library) == 0:
        raise SettingError("A library needs one or more materials, and none of them may be a vacuum.")
    coherent = np.array([material.mean_coherent_profile(cell_edges(q)) for material in library])
    return coherent, np.array([material.incoherent_profile(q) for material in library])


@lru_cache(maxsize=16)
def spectral_bases(library: tuple[Material, ...], q: tuple[float, ...], count: int | None) -> Bases:
    """`count` bases, or with None one for each value of q."""
    coherent, incoherent = library_profiles(library, np.array(q))
    strengths = np.maximum(coherent.sum(axis=1, keepdims=True), 1e-300)
    if count is None:
        return Bases(np.eye(len(q)), np.tile(incoherent.sum(axis=0) / strengths.sum(), (len(q), 1)))
    if count > min(coherent.shape):
        raise SettingError(
            f"{count} bases cannot come from {len(library)} materials on {len(q)} values of q. Ask for fewer, give a "
            "longer library=, or reconstruct every q with bases=0."
        )
    amounts, rows = factorised(coherent / strengths, count)
    return Bases(rows, np.transpose([nnls(amounts, column)[0] for column in (incoherent / strengths).T]))


def factorised(profiles: Array, count: int) -> tuple[Array, Array]:
    """W, T ≥ 0 that minimise ‖profiles − W·T‖, by hierarchical alternating least squares. T's rows sum to one.

    It starts from the most distinct profiles (successive projection), so it needs no seed.
    """
    left, picks = profiles.copy(), []
    for _ in range(count):
        picks.append(pick := int(np.linalg.norm(left, axis=1).argmax()))
        left -= np.outer(left @ left[pick], left[pick]) / max(left[pick] @ left[pick], 1e-300)
    rows = np.maximum(profiles[picks], 1e-12)
    amounts = np.array([nnls(rows.T, profile)[0] for profile in profiles]).T
    for _ in range(_SWEEPS):
        for moving, fixed, target in (rows, amounts, profiles), (amounts, rows, profiles.T):
            products, gram = fixed @ target, fixed @ fixed.T
            for row in range(count):
                step = (products[row] - gram[row] @ moving) / max(gram[row, row], 1e-12)
                moving[row] = np.maximum(moving[row] + step, 1e-12)
    sums, order = rows.sum(axis=1, keepdims=True), np.argsort(rows.argmax(axis=1), kind="stable")
    return (amounts * sums)[order].T, (rows / sums)[order]
