"""Which pixels get more rays.

A pixel starts with a few, and takes four times as many at each level. The largest jump between the values of its rays
says what its mean may be off by: about that jump over their number. In an even slope it shrinks with each level, and at
an edge it stays. A pixel also answers for its neighbours' jumps, since their edge may cut a corner that no ray met.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from twin.base.arrays import Array
from twin.base.kernels import in_parallel, kernel
from twin.hardware.detectors.detector import Detector
from twin.hardware.sources.source import Source
from twin.photons.lighting import MOST_RAYS
from twin.scene.phantom import Phantom
from twin.scene.shapes import corners_of

_ENOUGH = 2e-5  # a jump over the number of rays
_STARK, _STAYS = 0.4, 0.75  # an edge is a jump of this size, of which a level has left this share
_FINDS_CORNERS = 256  # rays. A corner that so many miss is too small to matter
_FROM_NEIGHBOURS = 0.3  # the share of their jump that a pixel answers for, unless it is an edge


def levels_from(rays: int) -> list[int]:
    return [rays * 4**level for level in range(6) if rays * 4**level <= MOST_RAYS]


def budgets(pixels: int, exposures: int, first: int) -> tuple[float, float]:
    """The further rays in each of so many exposures: for edges and wires, and for all other jumps.

    The first allows several edges across the lit pixels in a scan of any size. A small scan can afford to follow the
    faintest jumps too.
    """
    spare = max(min(6e5 / exposures, 32 * pixels) - first * pixels, pixels / 4, min(6e4 / exposures, 1e4))
    return 16 * pixels + 8 * MOST_RAYS * pixels**0.5 + 2e5 / exposures, spare


def spot_reach(source: Source, detector: Detector, phantoms: Sequence[Phantom], poses: Array) -> int:
    """How many pixels an edge's penumbra may reach beyond those in which a few rays find it."""
    if not (unsampled := source.emitter.unsampled):
        return 1
    corners = np.concatenate([corners_of(each.bounds) for each in phantoms if each.shapes])
    offsets = (corners - poses[:, None, :, 3]) @ poses[..., :3] - source.position
    far = float(np.linalg.norm(detector.layout.pixels.centers[detector.layout.count // 2] - source.position))
    near = max(float((offsets @ source.frame[2]).min()), far / 50)
    spread = far / source.distance if source.collimator.parallel else max(far / near - 1, 0)
    return int(np.ceil(unsampled * spread / min(detector.layout.cell.reading_pitch) + 0.125))


class Refinement:
    """For the lit pixels of one detector, in some exposures. Arrays are (lit pixels, exposures)."""

    def __init__(self, detector: Detector, pixels: Array, budgets: Array, reach: int) -> None:
        """budgets: for these exposures together. reach: how many pixels a jump of the first level is passed on."""
        (self._for_edges, self._spare), self._reach, self._before = budgets, reach, np.zeros((1, 1))
        self._places = np.zeros((0, 2), int)
        if detector.chain.has_neighbours and len(pixels):
            self._places = np.column_stack(np.divmod(pixels, detector.layout.cell.shape[1]))
            self._places -= self._places.min(axis=0)
        self._lit = np.full(self._places.max(axis=0, initial=0) + 1, -1)
        self._lit[*self._places.T] = np.arange(len(self._places))

    def further(self, jumps: Array, means: Array, active: Array, rays: int, wires: Array | None = None) -> Array:
        """Which of the active pixels go on, after so many rays. `wires` marks those that may hide one."""
        before, self._before = np.broadcast_to(self._before, jumps.shape), self._around(jumps, means, active, rays)
        where = np.flatnonzero(active & (self._before > _ENOUGH * rays))
        own, around = jumps.flat[where], self._before.flat[where]
        around = own if rays >= _FINDS_CORNERS else around
        edge = (around > _STARK) & (around > _STAYS * np.minimum(before.flat[where], 1))
        sizes = np.minimum(np.maximum(own, around * np.where(edge, 1, _FROM_NEIGHBOURS)), 1)
        edge, chosen = edge if wires is None else edge | wires.flat[where], np.zeros(len(own), bool)
        chosen[edge], self._for_edges = _afforded(sizes[edge], self._for_edges, rays)
        rest = ~chosen & (sizes > _ENOUGH * rays)
        chosen[rest], self._spare = _afforded(sizes[rest], self._spare, rays)
        found = np.zeros_like(active)
        found.flat[where] = chosen
        return found

    def _around(self, jumps: Array, means: Array, active: Array, rays: int) -> Array:
        """The largest jump near each pixel. More rays reach further into a spot's tail, and so need less of that."""
        reach, self._reach, around = self._reach, (2 * self._reach + 1) // 3, jumps.copy()
        in_parallel(
            _with_neighbours, len(self._places), self._lit, self._places, jumps, means, active, rays, around, grain=4096
        )
        if reach > 1 and len(self._places):
            images = np.zeros((*self._lit.shape, jumps.shape[1]), jumps.dtype)
            images[*self._places.T] = around
            sizes = [min(2 * reach - 1, 2 * count - 1) for count in self._lit.shape]
            around = ndimage.maximum_filter(images, (*sizes, 1))[*self._places.T]
        return around


@kernel
def _with_neighbours(
    start: int, stop: int, lit: Array, places: Array, jumps: Array, means: Array, active: Array, rays: int, out: Array
) -> None:
    """A jump may also lie between two pixels' rays. Then their means differ by more than their slopes explain."""
    for own in range(start, stop):
        for row in range(max(places[own, 0] - 1, 0), min(places[own, 0] + 2, lit.shape[0])):
            for column in range(max(places[own, 1] - 1, 0), min(places[own, 1] + 2, lit.shape[1])):
                other = lit[row, column]
                for view in range(jumps.shape[1] if other >= 0 else 0):
                    jump, one, two = max(jumps[own, view], jumps[other, view]), means[own, view], means[other, view]
                    between = abs(one - two) / math.sqrt(max(one, two) + 1e-30) - 1.5 * rays * jump
                    out[own, view] = max(out[own, view], jump, between * active[other, view])


def _afforded(jumps: Array, budget: float, rays: int) -> tuple[Array, float]:
    """Which jumps get the next level, and what is left of the budget.

    The summed squared error is least if rays go with a jump's size to the power ⅔. A pixel goes on if its part of the
    budget is nearer to the next level than to this one. The smallest claims drop out first, and leave their part.
    """
    claims = np.sort(jumps.astype(float))[::-1] ** (2 / 3)
    count = np.count_nonzero(claims * budget >= 2.5 * rays * claims.cumsum())
    chosen = jumps.astype(float) ** (2 / 3) >= (claims[count - 1] * (1 - 1e-4) if count else np.inf)
    if chosen.sum() * rays > budget:  # equal jumps go on together or not at all
        chosen &= jumps > jumps[chosen].min() * 1.001
    return chosen, max(budget - 4 * rays * chosen.sum(), 0)
