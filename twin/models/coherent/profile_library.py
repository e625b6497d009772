"""Spectral bases: a few non-negative profiles whose mixtures stand for a library of materials."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from twin.base.arrays import Array
from twin.base.errors import SettingError
from twin.physics import libraries
from twin.physics.materials import Material
from twin.physics.structure import cell_edges

_SWEEPS = 600
_STARTS = 8


class Bases(NamedTuple):
    """Both are (bases, q). At low angles Compton scatter keeps its energy, so the detectors see their sum."""

    coherent: Array  # rows sum to one
    incoherent: Array  # what goes with each row, in the library's materials

    def seen(self, *, compton: bool) -> Array:
        """What the detectors see of each basis, with or without its Compton scatter."""
        return self.coherent + compton * self.incoherent


def usual_library() -> tuple[Material, ...]:
    """The four measured materials and the four synthetic ones."""
    return libraries.library("measured") + libraries.library("synthetic")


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

    One start is the most distinct profiles (successive projection), which keeps the bases like real materials. Fixed
    random ones take its place if it ends in a local minimum.
    """
    left, picks = profiles.copy(), []
    for _ in range(count):
        picks.append(pick := int(np.linalg.norm(left, axis=1).argmax()))
        left -= np.outer(left @ left[pick], left[pick]) / max(left[pick] @ left[pick], 1e-300)
    random = np.random.default_rng(0)
    rows = random.uniform(size=(_STARTS, count, profiles.shape[1])) * profiles.max()
    amounts = random.uniform(size=(_STARTS, count, len(profiles))) / count
    rows[0] = np.maximum(profiles[picks], 1e-12)
    amounts[0] = np.transpose([nnls(rows[0].T, profile)[0] for profile in profiles])
    for _ in range(_SWEEPS):
        for moving, fixed, target in (rows, amounts, profiles), (amounts, rows, profiles.T):
            products, gram = fixed @ target, fixed @ fixed.transpose(0, 2, 1)
            for row in range(count):
                slope = products[:, row] - (gram[:, row, None] @ moving)[:, 0]
                moving[:, row] = np.maximum(moving[:, row] + slope / (gram[:, row, row, None] + 1e-12), 1e-12)
    errors = np.linalg.norm(amounts.transpose(0, 2, 1) @ rows - profiles, axis=(1, 2))
    best = 0 if errors[0] < 1.1 * errors.min() + 1e-9 else errors.argmin()
    sums, order = rows[best].sum(axis=1, keepdims=True), np.argsort(rows[best].argmax(axis=1), kind="stable")
    return (amounts[best] * sums)[order].T, (rows[best] / sums)[order]
