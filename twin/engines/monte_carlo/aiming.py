"""Spending histories where they lower the pixels' errors most.

A survey of each exposure finds what a first collision is worth, by direction, depth and energy. Photons are then drawn
in proportion to the root of the variance that they bring, and their weights make up for it.
"""

import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from twin.base import frames
from twin.base.arrays import Array, ratio, unit
from twin.engines.monte_carlo import _emission, _worth
from twin.engines.monte_carlo._state import World
from twin.engines.monte_carlo._worth import GROUP
from twin.hardware.rig import Rig
from twin.hardware.sources.collimators import Collimator, triangle_sizes
from twin.physics._lookup import BINDING_STEP, COHERENT, COHERENT_NORM, COMPTON, ENERGY_STEP, TOTAL, Tables
from twin.scene._solids import workspace
from twin.scene.matter import Matter

_CELLS = 3 * 10**6  # rays times steps, over all exposures
_STEPS, _STEPS_OUTSIDE = 56, 4  # along a ray: across the phantom; before it, and after it
_ENERGIES, _Q_BINS = 8, 32
_UNAIMED = 0.1  # the share of directions, and of energies, that is drawn as nature would; it bounds the weights
_MOST_FAVOUR = 30.0
_ONWARDS = 0.2  # what a collision that no pixel sees brings by later ones, over the beam's mean
_NEIGHBOURS = 10
_FAINT = 1.0  # of the typical score. Fainter ones play roulette, which adds at most this share to the variance.


class _Aim(NamedTuple):
    directions: Array  # each triangle's chance, over its natural one
    energies: Array  # the same for the spectrum's lines
    stretches: Array  # (triangles, 3): from which distance to which collisions are favoured, and how much
    faint: float
    variances: tuple[float, float]  # as nature would draw, and aimed


class Aiming:
    """Gives each exposure a world whose source is aimed."""

    def __init__(self, rig: Rig, matter: Matter, world: World, read: list[bool]) -> None:
        """read: for each detector, whether its errors are to be lowered."""
        self._rig, self._matter, self._world = rig, matter, world
        self._read = np.flatnonzero(np.array(read)[world.pixels.detector])
        self._rays = int(np.clip(_CELLS / len(rig.exposures.beam) / (_STEPS + 2 * _STEPS_OUTSIDE), GROUP, 2048))
        self._moments, self._root_step = _moments(world.tables)
        self._aims: dict[int, _Aim | None] = {}
        self._lock = threading.Lock()

    def gain(self) -> float:
        """About how many times aiming lowers the variance, from a few of the exposures."""
        some = np.unique(((np.arange(5) + 0.5) / 5 * len(self._rig.exposures.beam)).astype(int)).tolist()
        variances = np.array([aim.variances for exposure in some if (aim := self._aim_of(exposure))] or [(1, 1)])
        return float(variances[:, 0].sum() / variances[:, 1].sum())

    def world(self, exposure: int) -> World:
        world, number = self._world, int(self._rig.exposures.source[exposure])
        if (aim := self._aim_of(exposure)) is None:
            return world
        corners, shares, _ = _refined(self._rig.sources[number].collimator, self._rays)
        emitters = _emission.aimed(world.emitters, number, corners, shares, aim.directions, aim.energies, aim.stretches)
        return world._replace(emitters=emitters, rules=world.rules._replace(faint_score=aim.faint))

    def _aim_of(self, exposure: int) -> _Aim | None:
        with self._lock:
            if exposure not in self._aims:
                self._aims[exposure] = self._surveyed(exposure)
            return self._aims[exposure]

    def _surveyed(self, exposure: int) -> _Aim | None:
        """None if no pixel sees a first collision."""
        source = self._rig.sources[number := int(self._rig.exposures.source[exposure])]
        corners, shares, neighbours = _refined(source.collimator, self._rays)
        spectrum, lines = source.spectrum.energies, _emission.line_shares(self._world.emitters, number)
        energies = np.unique(np.linspace(spectrum[lines > 0].min(), spectrum[-1], _ENERGIES))
        spread = np.array([np.interp(spectrum, energies, each) for each in np.eye(len(energies))])
        natural, rays = spread @ lines, self._rays_of(exposure, corners)
        edges, solids = self._edges(exposure, rays), self._rig.placed(self._matter, exposure)
        attenuation = self._world.tables.sections[:, np.round(energies / ENERGY_STEP).astype(int), TOTAL]
        matter = _worth.Substances(energies, np.ascontiguousarray(attenuation), self._moments, self._root_step)
        colliding, scores, squares = _worth.survey(
            solids, workspace(solids), self._world.pixels, self._read, matter, rays, edges
        )
        if not (mean_score := shares @ scores.sum(axis=1, dtype=float) @ natural) > 0:
            return None
        squares /= np.float32(scale := float(squares.max()) or 1.0)
        by_ray, chances = squares.sum(axis=1, dtype=float), colliding.sum(axis=1, dtype=float)
        onwards = _ONWARDS * ratio(shares @ by_ray, shares @ chances)
        by_line = _bounded(np.sqrt(shares @ (chances * (by_ray + onwards * chances)) @ spread), lines)
        # Each of these is (rays, steps), for the energies as they will be drawn.
        drawn, variances = (
            colliding @ each.astype(np.float32)
            for each in (spread @ (lines * by_line), onwards * (spread @ (lines / by_line)))
        )
        variances = _with_neighbours(variances + squares @ (spread @ (lines / by_line)).astype(np.float32))
        stretches, variance = _stretches(_with_neighbours(drawn), variances, np.repeat(edges, GROUP, axis=0))
        # An object's edge may cut a triangle whose own ray misses it.
        by_direction = _bounded(np.sqrt(np.maximum(variance, variance[neighbours].max(axis=1) / 4)), shares)
        typical = scale * shares @ (variance / by_direction) / mean_score
        unaimed = scale * shares @ (chances * (by_ray + onwards * chances)) @ natural
        return _Aim(by_direction, by_line, stretches, _FAINT * float(typical), (unaimed, typical * mean_score))

    def _rays_of(self, exposure: int, corners: Array) -> Array:
        """Through the triangles' middles, as `_worth.survey` takes them."""
        exposures = self._rig.exposures
        source, frame = self._rig.sources[exposures.source[exposure]], exposures.beam_frame[exposures.beam[exposure]]
        middles = corners.mean(axis=1)
        offsets, headings = (middles, np.eye(3)[2]) if source.collimator.parallel else (np.zeros(3), unit(middles))
        return np.stack(np.broadcast_arrays(offsets @ frame + source.position, headings @ frame), axis=1)

    def _edges(self, exposure: int, rays: Array) -> Array:
        """Each group's steps. They are fine across the box round the phantom."""
        pose, rules = self._rig.exposures.poses[exposure], self._world.rules
        starts, headings = frames.moved(pose, rays[:, 0]), rays[:, 1] @ pose[:, :3].T
        crossings = (self._matter.phantom.bounds[:, None] - starts) / np.where(headings, headings, 1e-12)
        enter, leave = np.maximum(crossings.min(axis=0).max(axis=1), 0), crossings.max(axis=0).min(axis=1)
        offsets = rays[:, 0] - rules.world_center
        along = (offsets * rays[:, 1]).sum(axis=1)
        ends = np.sqrt(np.maximum(along**2 + rules.world_radius**2 - (offsets**2).sum(axis=1), 0)) - along
        groups, meets = np.arange(0, len(rays), GROUP), enter < leave
        end, far = np.maximum.reduceat(ends, groups), np.maximum.reduceat(np.where(meets, leave, 0), groups)
        near = np.minimum(np.minimum.reduceat(np.where(meets, enter, np.inf), groups), far)
        near, far = (np.where(far > 0, each, otherwise) for each, otherwise in ((near, 0), (far, end)))
        parts = (0 * near, near, _STEPS_OUTSIDE), (near, far, _STEPS), (far, end, _STEPS_OUTSIDE)
        return np.vstack([*(np.linspace(*part, endpoint=False) for part in parts), end]).T.copy()


def _bounded(worth: Array, natural: Array) -> Array:
    return _UNAIMED + (1 - _UNAIMED) * worth / (natural @ worth)


def _with_neighbours(values: Array) -> Array:
    """A ray stands for a whole triangle, so what lies beside it counts too."""
    return ndimage.uniform_filter1d(values.astype(float), 3, axis=0).clip(0)


def _stretches(colliding: Array, variances: Array, edges: Array) -> tuple[Array, Array]:
    """Each ray's stretch whose collisions are worth more than its mean, and its variance once that is favoured."""
    rays, steps = np.arange(len(colliding)), np.arange(colliding.shape[1])
    mean = ratio(variances.sum(axis=1), colliding.sum(axis=1))
    above = variances > 1.001 * mean[:, None] * colliding
    first, last = above.argmax(axis=1), steps[-1] - above[:, ::-1].argmax(axis=1)
    within = (first[:, None] <= steps) & (steps <= last[:, None])
    (chance_in, variance_in), (chance_out, variance_out) = (
        ((colliding * part).sum(axis=1), (variances * part).sum(axis=1)) for part in (within, ~within)
    )
    favour = np.sqrt(ratio(variance_in * chance_out, variance_out * chance_in)).clip(1, _MOST_FAVOUR)
    variance = (favour * chance_in + chance_out) * (variance_in / favour + variance_out)
    return np.column_stack([edges[rays, first], edges[rays, last + 1], favour]), variance


def _moments(tables: Tables) -> tuple[Array, float]:
    """`Substances.moments`, and their step. Peaks weigh heavily in the mean square, as they do in the errors."""
    cells, top = tables.profile.shape[1], tables.sections[:, -1]
    q = ((np.arange(cells) + 0.5) * tables.root_step) ** 2
    binding = np.array([np.interp(q, np.arange(len(each)) * BINDING_STEP, each) for each in tables.binding])
    compton = top[:, [COMPTON]] * 3 / (8 * np.pi) * binding
    scatter = compton + top[:, [COHERENT]] * top[:, [COHERENT_NORM]] * tables.profile
    binned = [each.reshape(len(top), _Q_BINS, -1).mean(axis=2) for each in (scatter, scatter**2)]
    return ndimage.gaussian_filter1d(np.dstack(binned), 1.0, axis=1), tables.root_step * cells / _Q_BINS


@lru_cache(maxsize=4)
def _refined(collimator: Collimator, count: int) -> tuple[Array, Array, Array]:
    """The beam as about so many triangles, with near ones next to each other; their shares of it; their neighbours."""
    corners = collimator.triangles[0]
    while len(corners) < count:
        sides = np.linalg.norm(corners - np.roll(corners, -1, axis=1), axis=2)
        longest = sides.max(axis=1)
        cut = np.argsort(-longest, kind="stable")[: min(count - len(corners), (longest > longest.max() / 2).sum())]
        one, two, third = (corners[cut, (sides[cut].argmax(axis=1) + turn) % 3] for turn in range(3))
        middle = (one + two) / 2 if collimator.parallel else unit(one + two)
        halves = [np.stack(each, axis=1) for each in ((one, middle, third), (middle, two, third))]
        corners = np.concatenate([np.delete(corners, cut, axis=0), *halves])
    corners = corners[KDTree(corners.mean(axis=1), leafsize=1).indices]
    sizes = triangle_sizes(corners, parallel=collimator.parallel)
    middles = corners.mean(axis=1)
    return corners, sizes / sizes.sum(), KDTree(middles).query(middles, _NEIGHBOURS)[1]
